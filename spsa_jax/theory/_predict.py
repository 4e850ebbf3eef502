"""`predict`, `mean_field` and `target_bias`."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from spsa_jax._algorithm._estimators import Estimator
from spsa_jax._algorithm._result import Result
from spsa_jax._util import _checks, _flat, _random, _space, _tree
from spsa_jax._util._template import in_order
from spsa_jax._util._types import PyTree
from spsa_jax.theory import _integration, _root
from spsa_jax.theory._field import CHUNK, Field, Moments
from spsa_jax.theory._integration import Scheme

# Quadrature that is less sure than this, as at a kink, gives way to sampling.
_QUADRATURE_TOLERANCE = 1e-3
# Fewer samples than this for each parameter and replicate leave A* close to singular.
_ROWS_PER_PARAMETER = 32


class _Quantities(NamedTuple):
    root: PyTree
    jacobian: np.ndarray
    noise_cov: np.ndarray
    average_cov: np.ndarray
    step_bias: PyTree
    last_cov: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `predict` returns. Matrices are d × d, in the order of `jax.flatten_util.ravel_pytree`.

    Attributes:
      root: θ*, where the iterates converge, as a pytree like `x0`.
      jacobian: A* = ∂f̄(θ*), which is about −Σ_ξ ∇²Γ.
      noise_cov: Σ_CLT, the long-run covariance of f(θ*, ξ[n]) and the limit of N·Cov(target bias).
      average_cov: A*⁻¹ Σ_CLT A*⁻ᵀ, the limit of N·Cov(mean of N iterates). N counts steps.
      step_bias: How far a step size α holds the mean off the root, to first order: E θ[n] is about
        root + α[n] · step_bias. This goes beyond the paper, and often exceeds the gain's own bias.
      last_cov: The scatter of the last iterate: Cov θ[n] is about α[n] · last_cov. It solves
        A* P + P A*ᵀ + Σ_CLT = 0. A filter adds jolts of order α², which this leaves out.
      hurwitz: Whether every eigenvalue of A* has a negative real part, by more than its error.
        If not, θ* does not attract the iterates, and the last three are NaN.
      error: The numerical error of each entry of the first six fields, under the same names: one
        standard error for sampling, else the gap to a coarser computation.
      integration: How expectations were taken: "enumeration", "quadrature" or "sampling".
    """

    root: PyTree
    jacobian: np.ndarray
    noise_cov: np.ndarray
    average_cov: np.ndarray
    step_bias: PyTree
    hurwitz: bool
    error: _Quantities
    integration: str
    last_cov: np.ndarray = dataclasses.field(kw_only=True)

    def __repr__(self) -> str:
        def show(name: str) -> str:
            part: Any = _flat.ravel if name in ("root", "step_bias") else np.diag
            values, errors = part(getattr(self, name)), part(getattr(self.error, name))
            numbers = ", ".join(f"{value:.6g}" for value in values[:5])
            more = ", …" if len(values) > 5 else ""
            return f"  {name:>11}: {numbers}{more} ± {errors.max():.0e}"

        verdict = "A* is Hurwitz" if self.hurwitz else "A* is NOT Hurwitz, so runs do not settle"
        diagonals = " Matrices show their diagonal." if len(self.jacobian) > 1 else ""
        lines = map(show, _Quantities._fields)
        return "\n".join([f"Prediction by {self.integration}: {verdict}.{diagonals}", *lines])


def predict(
    fun: Callable[..., Any],
    estimator: Estimator,
    x0: PyTree,
    noise_std: float = 0.0,
    key: Any = 0,
    *,
    args: tuple = (),
    samples: int = 2**18,
) -> Prediction:
    """Predict where `descent(estimator, optax.sgd(α))` converges, and how its average scatters.

    The prediction holds in the limit of many steps, for any step size α[n] = min(α₀, n^−ρ) with ρ
    between ½ and 1, without bounds. It costs up to about 10·d·`samples` evaluations of `fun`.

    Args:
      fun: The noise-free objective `fun(x, *args)`, which JAX can trace. It needs no derivative.
      estimator: `one_point(...)` without a baseline or `two_point(...)`, with a constant `eps`.
      x0: Where to start looking. The root is the one to which the mean flow leads from here. If
        it leads to none, a maximum or saddle is looked for instead.
      noise_std: The standard deviation of independent noise in each observation. Where the
        objective gain reads a noisy Γ(θ), that noise is taken to be normal.
      key: Seeds the sampling.
      args: Further arguments of `fun`.
      samples: The most values of ξ for one expectation. Quadrature is used if it fits in that and
        proves accurate. Otherwise the error falls as 1/√samples.

    >>> import spsa_jax as sj
    >>> estimator = sj.one_point(sj.iid("rademacher"), 0.5)
    >>> p = sj.theory.predict(lambda x: (x - 1) ** 2, estimator, 100.0)
    >>> p.hurwitz, round(float(p.root), 6), round(p.average_cov.item(), 6)
    (True, 1.0, 0.0625)
    """
    if _checks.is_traced((estimator, x0, noise_std, key, args)):
        raise TypeError("`predict` works in NumPy; call it outside `jit`, `vmap` and `grad`.")
    with jax.enable_x64(True), np.errstate(all="ignore"):
        params = jax.tree.map(lambda leaf: np.asarray(leaf, float), _space.as_params(x0))
        field = _field(fun, args, estimator, in_order(params, x0), noise_std)
        estimator.gain.check_start(params)
        exploration, size, key = (
            field.estimator.exploration,
            _tree.size(params),
            _random.key_data(key),
        )
        fewest = _ROWS_PER_PARAMETER * size * _integration.REPLICATES
        if _checks.whole("samples", samples) < fewest:
            raise ValueError(
                f"`samples` must be at least {fewest:,} for {size:,} parameters; got {samples:,}. "
                "The cost grows as their product: raise `samples`, or study a smaller problem."
            )
        rows = max(CHUNK, _ROWS_PER_PARAMETER * size)
        rough = Moments(field, _integration.sample(exploration, params, rows, key, 0))
        start = _locate(rough, _flat.ravel(params))
        if scheme := _integration.quadrature(exploration, size, samples):
            prediction = _predict(field, scheme, start)
            if prediction and (scheme.name == "enumeration" or _is_accurate(prediction)):
                return prediction
        scheme = _integration.sampling(exploration, params, samples, key)
        if prediction := _predict(field, scheme, start):
            return prediction
    raise ValueError(
        f"The mean field's root near {start.theta} cannot be resolved. Check that the objective "
        "is finite at every probe there, then raise the gain or `samples`."
    )


def _locate(moments: Moments, theta: np.ndarray) -> _root.Root:
    if not np.isfinite(moments.mean(theta)).all():
        raise ValueError("The objective is not finite at `x0` or a probe around it; move `x0`.")
    for attracting in (True, False):
        if root := _root.approach(moments, theta, attracting=attracting):
            return root
    raise ValueError(
        "Found no root of the mean field from `x0`. The objective may have no minimum, or the "
        "gain may be too small for float64 to resolve it. Start nearer, or raise the gain."
    )


def _predict(field: Field, scheme: Scheme, root: _root.Root) -> Prediction | None:
    answers, remainders = [], []
    for number, rule in enumerate(scheme.rules):
        # The coarse rule takes coarser differences too, so that the error covers both.
        width = _root.WIDTH * (2 if scheme.name != "sampling" and number == 0 else 1)
        moments = Moments(field, rule)
        if (polished := _root.polish(moments, root, width)) is None:
            return None
        root = polished
        answers.append(_analyze(moments, root, width))
        remainders.append(abs(root.remainder))
    stacks = _Quantities(*map(np.stack, zip(*answers, strict=True)))
    best, error = (_Quantities(*part) for part in zip(*map(scheme.pool, stacks), strict=True))
    abscissa, doubt = scheme.pool(np.array([_root.abscissa(a) for a in stacks.jacobian]))
    hurwitz = bool(abscissa < -2 * doubt and np.isfinite(best.average_cov).all())
    # Inverting each replicate's own A* would bias the mean.
    best = best._replace(average_cov=_sandwich(best.jacobian, best.noise_cov))
    error = error._replace(root=error.root + np.mean(remainders, axis=0))

    def finish(part: _Quantities) -> _Quantities:
        known = 1.0 if hurwitz else np.nan
        return part._replace(
            root=field.unravel(part.root),
            average_cov=known * part.average_cov,
            last_cov=known * part.last_cov,
            step_bias=field.unravel(known * part.step_bias),
        )

    fields = finish(best)._asdict()
    return Prediction(**fields, hurwitz=hurwitz, error=finish(error), integration=scheme.name)


def _analyze(moments: Moments, root: _root.Root, width: float) -> _Quantities:
    """Return everything that one rule says about its root."""
    theta, jacobian = root.theta, root.jacobian
    noise_cov = moments.long_run_covariance(theta)
    if _root.abscissa(jacobian) >= -_root.FLAT * abs(jacobian).max():
        return _Quantities(
            theta, jacobian, noise_cov, np.nan * jacobian, np.nan * theta, np.nan * jacobian
        )
    scatter = solve_continuous_lyapunov(jacobian, -noise_cov)
    drift = moments.step_drift(theta, scatter, width * moments.gain(theta))
    step_bias = -np.linalg.solve(jacobian, drift)
    return _Quantities(
        theta, jacobian, noise_cov, _sandwich(jacobian, noise_cov), step_bias, scatter
    )


def _sandwich(jacobian: np.ndarray, noise_cov: np.ndarray) -> np.ndarray:
    inverse = np.linalg.pinv(jacobian)
    covariance = inverse @ noise_cov @ inverse.T
    return (covariance + covariance.T) / 2


def _is_accurate(p: Prediction) -> bool:
    # Σ_CLT can be exactly zero, as for `two_point` on a quadratic, and then holds only rounding.
    rounding = (1e-9 * abs(p.jacobian).max() * (1 + abs(_flat.ravel(p.root)).max())) ** 2
    return bool(
        p.error.jacobian.max() <= _QUADRATURE_TOLERANCE * abs(p.jacobian).max()
        and p.error.noise_cov.max() <= _QUADRATURE_TOLERANCE * abs(p.noise_cov).max() + rounding
    )


def mean_field(
    fun: Callable[..., Any],
    estimator: Estimator,
    x: PyTree,
    *,
    noise_std: float = 0.0,
    key: Any = 0,
    args: tuple = (),
    samples: int = 2**14,
    return_error: bool = False,
) -> PyTree:
    """Return f̄(x), the mean of minus the gradient estimate, as a pytree like `x`.

    It is −Σ_ξ ∇Γ(x) + O(ε²). The arguments are those of `predict`; noise matters only to the
    objective gain. With `return_error`, the result is a pair: f̄(x), and its error as in
    `Prediction.error`.

    It also works under `jit`, `vmap` and `grad`, and there computes in the precision of `x`. Given
    to `run` as `observe`, it makes `Result.observed` the target bias over every step of the window.

    >>> import spsa_jax as sj
    >>> estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1))
    >>> round(float(sj.theory.mean_field(lambda x: x**2, estimator, 3.0)), 6)
    -2.0
    """
    params = _space.as_params(x)
    # Under `jit` even a constant becomes a tracer once JAX touches it.
    traced = _checks.is_traced((params, estimator, args, jax.device_put(0)))
    with contextlib.nullcontext() if traced else jax.enable_x64(True):
        dtype = jax.dtypes.canonicalize_dtype(_tree.working_dtype(params) if traced else float)
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), params)
        field = _field(fun, args, estimator, in_order(like, x), noise_std)
        theta = jnp.concatenate([jnp.asarray(a, dtype).ravel() for a in jax.tree.leaves(params)])
        return _average_field(field, theta[None], samples, key, return_error)


def target_bias(
    fun: Callable[..., Any],
    estimator: Estimator,
    result: Result,
    *,
    average_from: int = 0,
    noise_std: float = 0.0,
    key: Any = 0,
    args: tuple = (),
    samples: int = 2**9,
    return_error: bool = False,
) -> PyTree:
    """Return the empirical target bias of each run: the mean of f̄(θ[n]) over its recorded iterates.

    Over N consecutive iterates, N·Cov(target bias) tends to `Prediction.noise_cov`. A thinned
    history scatters more; to average over every step without storing it, see `mean_field`.

    Args:
      fun, estimator: As they were given to `run`, but `fun` without its noise.
      result: A result with a history, from `record_every=`.
      average_from: The first step that counts.
      noise_std, key, args, samples, return_error: As in `mean_field`. Each iterate costs up to
        `samples` evaluations for the value, and fewer than that for the error.

    Returns:
      A pytree shaped like `result.x`.
    """
    _checks.instance("result", result, Result, "what `run` or `sweep` returned")
    if result.history is None:
        raise ValueError("`result` has no history; pass `record_every=` to `run`.")
    counted = np.asarray(result.history.step) >= _checks.whole("average_from", average_from, 0)
    if not counted.any():
        raise ValueError(f"No iterate was recorded from step {average_from}; lower `average_from`.")
    shape = (*np.shape(result.status), len(counted))
    paths = _flat.ravel(result.history.x, shape)
    with jax.enable_x64(True):
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape[len(shape) :]), result.history.x)
        field = _field(fun, args, estimator, in_order(like, result.x), noise_std)
        return _average_field(field, paths[..., counted, :], samples, key, return_error)


def _average_field(field: Field, paths: Any, samples: int, key: Any, with_error: bool) -> PyTree:
    """Average f̄ over the last axis but one of `paths`."""
    exploration, size = field.estimator.exploration, paths.shape[-1]
    samples = _checks.whole("samples", samples, minimum=4 * _integration.REPLICATES)
    scheme = _integration.quadrature(exploration, size, samples) or _integration.sampling(
        exploration, field.like, samples, _random.key_data(key)
    )
    rules = scheme.rules if with_error or scheme.name == "sampling" else scheme.rules[-1:]
    means = [field.path_means(paths, rule.xi, rule.weights) for rule in rules]
    value, error = scheme.pool(jnp.stack(means) if _checks.is_traced(means) else np.stack(means))
    return (field.unravel(value), field.unravel(error)) if with_error else field.unravel(value)


def _field(fun: Any, args: tuple, estimator: Estimator, like: PyTree, noise_std: float) -> Field:
    _checks.function("fun", fun)
    wanted = "a finite number, 0 or more"
    noise_std = _checks.number("noise_std", noise_std, wanted, lambda v: 0 <= v < np.inf)
    return Field.of(fun, args if isinstance(args, tuple) else (args,), estimator, like, noise_std)
