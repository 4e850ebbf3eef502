"""The update direction f(θ, ξ) of an estimator on an objective.

θ and ξ are flat vectors here. f is computed by the same functions as in a run.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from spsa_jax._core import _step
from spsa_jax._core._directions import Drawn
from spsa_jax._core._method import Center, Method, Query
from spsa_jax._core._space import Space
from spsa_jax._paper._custom_estimator import as_estimator
from spsa_jax._paper._estimators import OnePoint, TwoPoint, differences, probe
from spsa_jax._paper._filters import Filter
from spsa_jax._paper._gains import StateGain
from spsa_jax._tracing import _staging, _user_code
from spsa_jax._trees import _flat
from spsa_jax._trees._types import PyTree, Scalar, node, static
from spsa_jax._user import _checks, _inputs
from spsa_jax.theory import _baseline
from spsa_jax.theory._integration import Source

# `means` evaluates the objective at about this many points at once, which bounds its memory.
_POINTS_AT_ONCE = 2**14

# Three-point Gauss–Hermite quadrature, as pairs of a node and its weight.
_STANDARD_NORMAL = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))


def _check_covered(estimator: Any) -> None:
    """Refuse an estimator to which the paper's theory does not apply, and say why."""
    if isinstance(estimator, Method):
        raise TypeError(
            "`estimator` must be `one_point(...)` or `two_point(...)`, not a method. For "
            "`descent(estimator, ...)` pass its estimator. The theory does not cover `auto()`, "
            "whose gain and probes adapt: measure that with `run(..., runs=)`."
        )
    if type(as_estimator(estimator)) not in (OnePoint, TwoPoint):
        raise TypeError("The theory covers only `one_point(...)` and `two_point(...)`.")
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
      baseline: The rate of the baseline, which `estimator` lacks, or None.
      taps: With a baseline, the weights of a probe's draws in the direction that the mean sees.
    """

    objective: _staging.Staged
    estimator: Any
    like: PyTree
    noise_std: Scalar
    probes: int
    baseline: Any
    taps: Any
    noisy_gain: bool = static()

    @classmethod
    def of(
        cls, fun: Callable[..., Any], args: tuple, estimator: Any, like: PyTree, noise_std: float
    ) -> Field:
        """Check the user's arguments, and trace `fun(x, *args)` for parameters like `like`."""
        _checks.function("fun", fun)
        noise_std = _checks.number(
            "noise_std", noise_std, "a finite number, 0 or more", lambda std: 0 <= std < math.inf
        )
        _check_covered(estimator)
        args = _inputs.as_args(args)
        dtype = jax.tree.leaves(like)[0].dtype
        with _staging.tracing(
            "fun", "The theory needs an objective that JAX can trace: use `jax.numpy`."
        ):
            objective = _staging.stage(lambda x: _step.as_scalar(fun(x, *args), dtype), like)
        noisy_gain = estimator.gain.value_floor() is not None and noise_std > 0
        probes, baseline, taps = estimator.probes, getattr(estimator, "baseline", None), None
        if baseline is not None:
            if noisy_gain:
                raise ValueError(
                    "The theory does not cover a `baseline` with an `objective_gain` that reads "
                    "noise. Use `distance_gain`, or measure it with `run(..., runs=)`."
                )
            weights = estimator.exploration.weights
            taps = _baseline.own_coefficients(weights, baseline, probes).mean(axis=0)
            estimator = dataclasses.replace(estimator, baseline=None)
        single: Any = _user_code.stage_parts(dataclasses.replace(estimator, probes=1), like)
        if isinstance(estimator.gain, StateGain) and single.gain.function.reads_last_argument():
            raise ValueError(
                "The theory does not cover a `state_gain` that reads `step`, since the mean field "
                "then changes with every step. Pass one that depends on the parameters alone."
            )
        return cls(objective, single, like, noise_std, probes, baseline, taps, noisy_gain)

    @property
    def source(self) -> Source:
        """What the rules for this field are made of."""
        return Source(self.estimator.exploration, with_draws=self.baseline is not None)

    def unravel(self, theta: Any) -> PyTree:
        """Return a flat vector as a pytree like the parameters."""
        return _flat.unravel(theta, self.like)

    def center_errors(self) -> list[tuple[Scalar, float]]:
        """Return values of the noise in the Γ(θ) that the gain reads, with their weights."""
        if not self.noisy_gain:
            return [(0.0, 1.0)]
        return [(z * self.noise_std, weight) for z, weight in _STANDARD_NORMAL]

    def _ask(self, theta: jax.Array, xi: jax.Array, center_value: jax.Array) -> Query:
        """Return the points at which the estimator observes the objective."""
        params = self.unravel(theta)
        direction = self.unravel(xi[None].astype(theta.dtype))
        step = jnp.zeros((), jnp.int32)
        center = Center(params, None, step, Space.of(params), value=center_value)
        return probe(self.estimator, center, Drawn(direction)).made()

    def _tell(self, query: Query, values: jax.Array) -> jax.Array:
        """Return f, given the values at the query's points."""
        delta, _ = differences(self.estimator, None, values)
        return -_flat.ravel_in_jax(query.direction.weighted_mean(delta))

    @jax.jit
    def value_and_gain(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return Γ(θ) and the gain ε(θ)."""
        value = self.objective(self.unravel(theta))
        return value, self._ask(theta, jnp.zeros_like(theta), value).gain

    @jax.jit
    def directions(
        self, theta: jax.Array, xi: Any, center_error: Scalar, *, with_level: bool
    ) -> jax.Array:
        """Return f(θ, ξ) for each row of `xi`.

        Unless `with_level`, the term −ξ Γ(θ)/ε is left out. Its mean is zero, under zig-zag so is
        its long-run covariance, and it is large enough to swamp everything else.
        """
        value = self.objective(self.unravel(theta))

        def direction(row: jax.Array) -> jax.Array:
            if self.baseline is not None:
                draws = row[len(theta) :].reshape(-1, len(theta)).astype(theta.dtype)
                along = jnp.sum(self.taps[:, None].astype(theta.dtype) * draws, axis=0)
                rise, gain = self._rise(theta, row, value)
                return -along * rise / gain
            query = self._ask(theta, row, value + center_error)
            values = jax.vmap(self.objective)(query.points.all())
            return self._tell(query, jnp.where(with_level, values, values - value))

        return jax.vmap(direction)(xi)

    def _rise(self, theta: jax.Array, row: jax.Array, value: jax.Array) -> tuple[jax.Array, Any]:
        query = self._ask(theta, row[: len(theta)], value)
        return jax.vmap(self.objective)(query.points.all())[0] - value, query.gain

    @jax.jit
    def rises(self, theta: jax.Array, xi: Any, center_error: Scalar) -> jax.Array:
        """Return Γ(θ + ε ξ) − Γ(θ) for each row of `xi`."""
        value = self.objective(self.unravel(theta))
        return jax.vmap(lambda row: self._rise(theta, row, value)[0])(xi)

    @jax.jit
    def noise_responses(self, theta: jax.Array, xi: Any, center_error: Scalar) -> jax.Array:
        """Return what an error of σ in each of the observations adds to f, for each row of `xi`."""
        value = self.objective(self.unravel(theta)) + center_error
        errors = self.noise_std * jnp.eye(len(self.estimator.stencil))

        def responses(row: jax.Array) -> jax.Array:
            query = self._ask(theta, row, value)
            return jax.vmap(self._tell, in_axes=(None, 0))(query, errors)

        return jax.vmap(responses)(xi)

    @jax.jit
    def means(self, thetas: jax.Array, xi: Any, weights: Any) -> jax.Array:
        """Return f̄ at each row of `thetas`."""

        def mean_field(theta: jax.Array) -> jax.Array:
            rows = sum(
                weight * self.directions(theta, xi, error, with_level=False)
                for error, weight in self.center_errors()
            )
            return jnp.matmul(weights.astype(theta.dtype), rows, precision="highest")

        batch_size = min(len(thetas), max(1, _POINTS_AT_ONCE // len(xi)))
        return jax.lax.map(mean_field, thetas, batch_size=batch_size)
