"""The update direction f(θ, ξ) of an estimator, and its moments over the exploration.

θ and ξ are flat vectors here. f comes from the estimator's own `ask` and `tell`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._custom_estimator import as_estimator
from spsa_jax._algorithm._estimators import OnePoint, TwoPoint, estimate, gain_at, probe
from spsa_jax._algorithm._exploration import Filter
from spsa_jax._algorithm._gains import StateGain
from spsa_jax._algorithm._method import Center, Method, Query
from spsa_jax._util import _flat, _staging
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree, Scalar, node, static
from spsa_jax.theory._integration import Rule, telescopes

# Rows per compiled call. One shape for every rule means one compilation, and bounded memory.
CHUNK = 2048

# Three-point Gauss–Hermite: (standard deviations, weight).
_NORMAL = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))


def covered(estimator: Any) -> Any:
    """Return the estimator if the paper's theory applies to it, or say why it does not."""
    if isinstance(estimator, Method):
        raise TypeError(
            "`estimator` must be `one_point(...)` or `two_point(...)`, not a method. For "
            "`descent(estimator, ...)` pass its estimator. The theory does not cover `auto()`, "
            "whose gain and probes adapt: measure that with `run(..., runs=)`."
        )
    if type(as_estimator(estimator)) not in (OnePoint, TwoPoint):
        raise TypeError("The theory covers only `one_point(...)` and `two_point(...)`.")
    if isinstance(estimator, OnePoint) and estimator.baseline is not None:
        raise ValueError(
            "The theory does not cover a `baseline`, which makes each estimate depend on the whole "
            "past. Pass `baseline=None`, or measure this estimator with `run(..., runs=)`."
        )
    if not isinstance(estimator.exploration, Filter):
        raise ValueError(
            "The theory covers `iid`, `zigzag` and `moving_average`, not `sinusoids` or `markov`, "
            "whose terms are correlated at every lag. Measure those with `run(..., runs=)`."
        )
    if callable(estimator.gain.eps):
        raise ValueError(
            "The theory does not cover a gain that follows a schedule, since the mean field then "
            "changes with every step. Pass a constant `eps`, such as the schedule's last value."
        )
    return estimator


@node
class Field:
    """An objective seen through an estimator.

    Attributes:
      objective: Γ, on pytrees.
      estimator: The estimator, reduced to one probe.
      like: A pytree of the parameters' shapes and dtypes.
      noise_std: The standard deviation σ of independent noise in each observation.
      probes: How many probes the estimator really averages.
      noisy_gain: Whether the gain reads Γ(θ), and that observation is noisy too.
    """

    objective: _staging.Staged
    estimator: Any
    like: PyTree
    noise_std: Scalar
    probes: int
    noisy_gain: bool = static()

    @classmethod
    def of(
        cls, fun: Callable[..., Any], args: tuple, estimator: Any, like: PyTree, noise_std: float
    ) -> Field:
        """Trace `fun(x, *args)` for parameters like `like`."""
        estimator = covered(estimator)
        dtype = jax.tree.leaves(like)[0].dtype
        with _staging.tracing(
            "fun", "The theory needs an objective that JAX can trace: use `jax.numpy`."
        ):
            objective = _staging.stage(lambda x: _step.as_scalar(fun(x, *args), dtype), like)
        noisy_gain = estimator.gain.value_floor() is not None and noise_std > 0
        single: Any = _staging.stage_parts(dataclasses.replace(estimator, probes=1), like)
        if isinstance(estimator.gain, StateGain) and single.gain.function.reads_last_argument():
            raise ValueError(
                "The theory does not cover a `state_gain` that reads `step`, since the mean field "
                "then changes with every step. Pass one that depends on the parameters alone."
            )
        return cls(objective, single, like, noise_std, estimator.probes, noisy_gain)

    def unravel(self, theta: Any) -> PyTree:
        """Return a flat vector as a pytree like the parameters."""
        return _flat.unravel(theta, self.like)

    def center_errors(self) -> list[tuple[Scalar, float]]:
        """Return values of the noise in the Γ(θ) that the gain reads, with their weights."""
        return [(z * self.noise_std, w) for z, w in _NORMAL] if self.noisy_gain else [(0.0, 1.0)]

    def _ask(self, theta: jax.Array, xi: jax.Array, center_value: jax.Array) -> Query:
        params, direction = self.unravel(theta), self.unravel(xi[None].astype(theta.dtype))
        center = Center(params, None, jnp.zeros((), jnp.int32), Space.of(params), center_value)
        return probe(center, gain_at(self.estimator, center), direction, self.estimator.stencil)

    def _tell(self, query: Query, values: jax.Array) -> jax.Array:
        return -ravel_pytree(estimate(self.estimator, None, query, values)[0])[0]

    @jax.jit
    def center(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return Γ(θ) and the gain ε(θ)."""
        value = self.objective(self.unravel(theta))
        return value, self._ask(theta, jnp.zeros_like(theta), value).gain

    @jax.jit
    def directions(self, theta: jax.Array, xi: Any, center_error: Scalar, whole: bool) -> jax.Array:
        """Return f(θ, ξ) for each row of `xi`.

        Unless `whole`, the term −ξ Γ(θ)/ε is left out. Its mean is zero, under zig-zag so is its
        long-run covariance, and it is large enough to swamp everything else.
        """
        value = self.objective(self.unravel(theta))

        def direction(row: jax.Array) -> jax.Array:
            query = self._ask(theta, row, value + center_error)
            values = jax.vmap(self.objective)(query.points)
            return self._tell(query, jnp.where(whole, values, values - value))

        return jax.vmap(direction)(xi)

    @jax.jit
    def noise_responses(self, theta: jax.Array, xi: Any, center_error: Scalar) -> jax.Array:
        """Return what an error of σ in each of the observations adds to f, for each row of `xi`."""
        value = self.objective(self.unravel(theta)) + center_error
        errors = self.noise_std * jnp.eye(len(self.estimator.stencil))
        respond = lambda row: jax.vmap(self._tell, (None, 0))(self._ask(theta, row, value), errors)
        return jax.vmap(respond)(xi)

    @jax.jit
    def path_means(self, paths: jax.Array, xi: Any, weights: Any) -> jax.Array:
        """Return the mean of f̄ along each path, whose iterates are the rows of `paths[...]`."""

        def mean(theta: jax.Array) -> jax.Array:
            rows = sum(w * self.directions(theta, xi, e, False) for e, w in self.center_errors())
            return weights.astype(theta.dtype) @ rows

        thetas = paths.reshape(-1, paths.shape[-1])
        at_once = min(len(thetas), max(1, 8 * CHUNK // len(xi)))
        return jax.lax.map(mean, thetas, batch_size=at_once).reshape(paths.shape).mean(axis=-2)


class Moments:
    """Expectations of f under one rule, in NumPy, a chunk of rows at a time."""

    def __init__(self, field: Field, rule: Rule) -> None:
        self.field, self.rule = jax.device_put(field), rule
        self._telescopes = telescopes(field.estimator.exploration)
        self._center_errors = [(float(error), weight) for error, weight in field.center_errors()]
        padding = -len(rule.xi) % CHUNK
        xi = np.pad(np.asarray(rule.xi), ((0, padding), (0, 0)), mode="edge")
        self._chunks = [jax.device_put(chunk) for chunk in xi.reshape(-1, CHUNK, xi.shape[1])]
        self._weights = np.pad(rule.weights, (0, padding)).reshape(-1, CHUNK)

    def _each(self, function: Any, theta: np.ndarray, *options: Any) -> Iterator[np.ndarray]:
        return (np.asarray(function(theta, chunk, *options)) for chunk in self._chunks)

    def _rows(self, function: Any, theta: np.ndarray, *options: Any) -> np.ndarray:
        return np.concatenate(list(self._each(function, theta, *options)))[: len(self.rule.xi)]

    def _directions(self, theta: np.ndarray, *, whole: bool) -> Any:
        """Return f(θ, ξ) for each row, averaged over the noise in the gain."""
        directions, errors = self.field.directions, self._center_errors
        return sum(weight * self._rows(directions, theta, error, whole) for error, weight in errors)

    def gain(self, theta: np.ndarray) -> float:
        """Return ε(θ), the length over which the mean field is smooth."""
        return float(self.field.center(theta)[1])

    def mean(self, theta: np.ndarray) -> np.ndarray:
        """Return f̄(θ)."""
        self._check_floor(theta)
        total = np.zeros_like(theta)
        for error, weight in self._center_errors:
            chunks = self._each(self.field.directions, theta, error, False)
            total += weight * sum(map(np.matmul, self._weights, chunks))
        return total

    def _check_floor(self, theta: np.ndarray) -> None:
        floor = self.field.estimator.gain.value_floor()
        if floor is None:
            return
        lowest = float(self.field.center(theta)[0]) + min(self._center_errors)[0]
        if lowest < float(floor):
            raise ValueError(
                f"The `floor` of `objective_gain` is {float(floor):g}, but an observation can be "
                f"{lowest:g}. Lower `floor` until it bounds every observation, noise included."
            )

    def jacobian(self, theta: np.ndarray, width: float) -> np.ndarray:
        """Return ∂f̄(θ), by fourth-order central differences.

        Probing smooths f̄ over the length ε even where Γ jumps. Differentiating Γ itself would
        miss the jumps, and would shut out the objectives that have no derivative in JAX.
        """
        slope = lambda h: (self.mean(theta + h) - self.mean(theta - h)) / (2 * h.sum())
        nudges = width * np.eye(len(theta))
        return np.stack([(4 * slope(h) - slope(2 * h)) / 3 for h in nudges], axis=1)

    def long_run_covariance(self, theta: np.ndarray) -> np.ndarray:
        """Return Σ_CLT, the sum over all lags of the covariance of one step's f at θ."""
        field, rule, probes = self.field, self.rule, int(self.field.probes)
        # The probes of all steps form one chain, of which each step averages `probes` terms.
        lags = rule.autocovariances(self._directions(theta, whole=not self._telescopes))
        covariance: Any = sum(lags) / probes
        if field.noise_std > 0:
            for error, weight in self._center_errors:
                for response in self._rows(field.noise_responses, theta, error).swapaxes(0, 1):
                    covariance += weight * rule.second_moment(response) / probes
        if field.noisy_gain:
            # The gain's own noise is new at each step, so its effect does not telescope.
            usual = self._directions(theta, whole=True)
            for error, weight in self._center_errors:
                effect = self._rows(field.directions, theta, error, True) - usual
                lags = rule.autocovariances(effect)
                shared = rule.weights @ effect
                within_step = (
                    sum(max(probes - k, 0) * lag for k, lag in enumerate(lags)) / probes**2
                )
                covariance += weight * (within_step + np.outer(shared, shared))
        return (covariance + covariance.T) / 2

    def step_drift(self, theta: np.ndarray, scatter: np.ndarray, width: float) -> np.ndarray:
        """Return what steps of size α add to the mean of f near the root θ, divided by α.

        Iterates scattered with covariance α · `scatter` feel the curvature of f̄. Under a filter,
        θ[n] also depends on draws that later probes reuse, which adds E[∂f(ξ[n+k]) f(ξ[n])].
        """
        rule, filtered = self.rule, self.rule.sides > 1
        here = self._directions(theta, whole=filtered)
        drift = np.zeros_like(theta)
        variances, axes = np.linalg.eigh(scatter)
        for variance, axis in zip(variances, axes.T, strict=True):
            ahead = self._directions(theta + width * axis, whole=filtered)
            behind = self._directions(theta - width * axis, whole=filtered)
            drift += variance / 2 * rule.weights @ (ahead - 2 * here + behind) / width**2
            for lag in rule.lags:
                # So many pairs of probes this far apart span two steps.
                pairs, probes = min(lag, int(self.field.probes)), int(self.field.probes)
                coupling = rule.lagged_moment((ahead - behind) / (2 * width), here @ axis, lag)
                drift += pairs * coupling[:, 0] / probes**2
        return drift
