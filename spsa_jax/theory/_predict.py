"""`predict`: where the iterates converge, and how they scatter there."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from spsa_jax._core import _random
from spsa_jax._paper._estimators import Estimator
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks, _inputs, _progress
from spsa_jax.theory import _integration, _root
from spsa_jax.theory._field import Field
from spsa_jax.theory._integration import Scheme
from spsa_jax.theory._moments import CHUNK, Moments
from spsa_jax.theory._root import Root

# Quadrature whose relative error is above this, as at a kink, gives way to sampling.
_QUADRATURE_TOLERANCE = 1e-3
# The relative rounding error of f, which is a difference of nearby values.
_FIELD_ROUNDING = 1e-9
# Fewer samples than this for each parameter and replicate leave A* close to singular.
_ROWS_PER_PARAMETER = 32
# A* counts as Hurwitz only if its eigenvalues are this many errors to the left of zero.
_HURWITZ_MARGIN = 2
# The entries of a field that a prediction prints, so that the field fits on a line.
_ENTRIES_PRINTED = 5


class _Quantities(NamedTuple):
    """The numerical fields of a `Prediction`, or their errors."""

    root: PyTree
    jacobian: np.ndarray
    noise_cov: np.ndarray
    average_cov: np.ndarray
    step_bias: PyTree
    last_cov: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `predict` returns.

    With d parameters, each matrix is d × d, in the order of `jax.flatten_util.ravel_pytree`.

    Attributes:
      root: `θ*`, the point to which the iterates converge, as a pytree like `x0`.
      jacobian: `A*`, the Jacobian of the mean field at the root. It is about −Σ_ξ ∇²Γ, where Σ_ξ is
        the covariance of the exploration and ∇²Γ is the Hessian of the objective.
      noise_cov: Σ_CLT, the long-run covariance of the update direction at the root. It is the limit
        of N times the covariance of the target bias over N steps.
      average_cov: `A*⁻¹ Σ_CLT A*⁻ᵀ`, the limit of N times the covariance of the mean of N iterates.
        N counts steps, not evaluations.
      step_bias: How far a step size α holds the mean iterate off the root, to first order: E θ[n]
        is about `root + α[n] * step_bias`. This goes beyond the paper, and often exceeds the bias
        that the gain causes. It is NaN for a filter such as zig-zag with a baseline.
      last_cov: The scatter of the last iterate: Cov θ[n] is about `α[n] * last_cov`. It is the P
        that solves `A* P + P A*ᵀ + Σ_CLT = 0`. Zig-zag and other filters add a term of order α²,
        which can be far larger: see `last_cov_at`.
      hurwitz: Whether every eigenvalue of `A*` has a negative real part, by more than its error.
        If not, the root does not attract the iterates, and `average_cov`, `step_bias` and
        `last_cov` are NaN.
      error: The numerical error of each entry of the six fields from `root` to `last_cov`, under
        the same names. For sampling it is one standard error, and otherwise the gap to a coarser
        computation.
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
    lagged_covs: np.ndarray = dataclasses.field(kw_only=True)  # not public

    def last_cov_at(self, step_size: float) -> np.ndarray:
        """Return the covariance of the last iterate under `optax.sgd(step_size)`, once settled.

        It has the term of order α² that a filter adds. It takes the mean field as linear, and the
        noise as that at the root, so it is low by a share of order α ‖A*‖ d.
        """
        step_size = _checks.positive("step_size", step_size)
        identity = np.eye(len(self.jacobian))
        kept = identity + step_size * self.jacobian
        if not self.hurwitz or abs(np.linalg.eigvals(kept)).max() >= 1:
            raise ValueError(f"Runs do not settle at this root with a `step_size` of {step_size}.")
        forcing = self.noise_cov
        for lag, covariance in enumerate(self.lagged_covs, start=1):
            excess = (np.linalg.matrix_power(kept, lag) - identity) @ covariance.T
            forcing = forcing + excess + excess.T
        return solve_discrete_lyapunov(kept, step_size**2 * forcing)

    def __repr__(self) -> str:
        verdict = "A* is Hurwitz" if self.hurwitz else "A* is NOT Hurwitz, so runs do not settle"
        diagonals = " Matrices show their diagonal." if len(self.jacobian) > 1 else ""
        title = f"Prediction by {self.integration}: {verdict}.{diagonals}"
        return "\n".join([title, *map(self._describe, _Quantities._fields)])

    def _describe(self, name: str) -> str:
        """Return a line with the first entries of a field, and its largest error."""
        entries: Any = _flat.ravel if name in ("root", "step_bias") else np.diag
        values = entries(getattr(self, name))
        if name == "step_bias" and self.hurwitz and np.isnan(values).all():
            return f"  {name:>11}: not derived for this exploration with a baseline"
        errors = entries(getattr(self.error, name))
        numbers = ", ".join(f"{value:.6g}" for value in values[:_ENTRIES_PRINTED])
        more = ", …" if len(values) > _ENTRIES_PRINTED else ""
        return f"  {name:>11}: {numbers}{more} ± {errors.max():.0e}"


def predict(
    fun: Callable[..., Any],
    estimator: Estimator,
    x0: PyTree,
    noise_std: float = 0.0,
    key: Any = 0,
    *,
    args: tuple = (),
    samples: int = 2**18,
    progress: bool | None = None,
) -> Prediction:
    """Predict where `descent(estimator, optax.sgd(α))` converges, and how its average scatters.

    The prediction holds in the limit of many steps, for any step size α[n] = min(α₀, n^−ρ) with ρ
    between ½ and 1, in a run without bounds. With d parameters, it costs up to about
    10 · d · `samples` evaluations of `fun`.

    Args:
      fun: The noise-free objective `fun(x, *args)`, which JAX can trace. It needs no derivative.
      estimator: `one_point(...)` or `two_point(...)`, with a constant `eps`.
      x0: Where to start looking. The root is the one to which the mean flow leads from here. If
        it leads to none, a maximum or saddle is looked for instead.
      noise_std: The standard deviation of independent noise in each observation. Where the
        objective gain reads a noisy Γ(θ), that noise is taken to be normal.
      key: An int or a JAX key, which seeds the sampling.
      args: Further arguments of `fun`.
      samples: The most values of ξ for one expectation. Quadrature is used if it fits in that and
        proves accurate. Otherwise the error falls as 1/√samples.
      progress: Whether to show a bar. By default, long calls show one in a terminal or notebook.

    Returns:
      A `Prediction`.

    Raises:
      TypeError: If `estimator` is not one of the two above, if JAX cannot trace `fun`, or if the
        call is inside `jit`, `vmap` or `grad`.
      ValueError: If the theory does not cover a part of the estimator, if `samples` is too small
        or too large for the number of parameters, or if no root is found.

    >>> import spsa_jax as sj
    >>> estimator = sj.one_point(sj.iid("rademacher"), 0.5)
    >>> p = sj.theory.predict(lambda x: (x - 1) ** 2, estimator, 100.0)
    >>> p.hurwitz, round(float(p.root), 6), round(p.average_cov.item(), 6)
    (True, 1.0, 0.0625)
    """
    if _checks.is_traced((estimator, x0, noise_std, key, args)):
        raise TypeError("`predict` works in NumPy; call it outside `jit`, `vmap` and `grad`.")
    bar = _progress.progress_bar(progress, total=None, done=0, unit="probe")
    with jax.enable_x64(True), np.errstate(all="ignore"), bar:
        params = jax.tree.map(lambda leaf: np.asarray(leaf, float), _inputs.as_params(x0))
        field = Field.of(fun, args, estimator, in_order(params, x0), noise_std)
        estimator.gain.check_start(params)
        source = field.source
        size = _tree.size(params)
        key = _random.key_data(key)
        fewest = _ROWS_PER_PARAMETER * size * _integration.REPLICATES
        samples = _integration.check_samples(samples, source, size, fewest)

        # One small rule is enough to get near the root.
        rows = max(CHUNK, _ROWS_PER_PARAMETER * size)
        rough_rule = _integration.random_rule(source, params, rows, key, index=0)
        bar.set_description_str("Finding the root", refresh=False)
        start = _locate(Moments(field, rough_rule, bar), _flat.ravel(params))

        scheme = _integration.quadrature(source, size, samples)
        prediction = None if scheme is None else _predict_by(scheme, field, start, bar)
        if prediction is None or not _is_accurate(prediction):
            scheme = _integration.sampling(source, params, samples, key)
            prediction = _predict_by(scheme, field, start, bar)
    if prediction is None:
        raise ValueError(
            f"The mean field's root near {start.theta} cannot be resolved. Check that the "
            "objective is finite at every probe there, then raise the gain or `samples`."
        )
    return prediction


def _locate(moments: Moments, theta: np.ndarray) -> Root:
    """Return a point near the root that attracts `theta`, or failing that near any root."""
    if not np.isfinite(moments.mean(theta)).all():
        raise ValueError("The objective is not finite at `x0` or a probe around it; move `x0`.")
    for attracting in (True, False):
        root = _root.approach(moments, theta, attracting=attracting)
        if root is not None:
            return root
    raise ValueError(
        "Found no root of the mean field from `x0`. The objective may have no minimum, or the "
        "gain may be too small for float64 to resolve it. Start nearer, or raise the gain."
    )


def _predict_by(scheme: Scheme, field: Field, root: Root, bar: Any) -> Prediction | None:
    """Return the prediction by one scheme, or None if one of its rules finds no root."""
    answers = []
    remainders = []
    lagged = []
    for number, make_rule in enumerate(scheme.rules):
        bar.set_description_str(f"Estimate {number + 1} of {len(scheme.rules)}", refresh=False)
        # The coarse rule takes coarser differences too, so that the error covers both.
        is_coarse = scheme.name != "sampling" and number == 0
        difference_step = _root.DIFFERENCE_STEP * (2 if is_coarse else 1)
        moments = Moments(field, make_rule(), bar)
        polished = _root.polish(moments, root, difference_step)
        if polished is None:
            return None
        root = polished
        answers.append(_analyze(moments, root, difference_step))
        lagged.append(moments.lagged_covariances(root.theta))
        remainders.append(abs(root.remainder))

    pooled = [scheme.pool(np.stack(by_rule)) for by_rule in zip(*answers, strict=True)]
    best = _Quantities(*(quantity.value for quantity in pooled))
    error = _Quantities(*(quantity.error for quantity in pooled))
    abscissa = scheme.pool(np.array([_root.spectral_abscissa(a.jacobian) for a in answers]))
    is_stable = abscissa.value < -_HURWITZ_MARGIN * abscissa.error
    hurwitz = bool(is_stable and np.isfinite(best.average_cov).all())
    # Inverting each replicate's own A* would bias the mean.
    best = best._replace(average_cov=_sandwich(best.jacobian, best.noise_cov))
    error = error._replace(root=error.root + np.mean(remainders, axis=0))
    if not hurwitz:
        best = _unsettled(best.root, best.jacobian, best.noise_cov)
        error = _unsettled(error.root, error.jacobian, error.noise_cov)
    return Prediction(
        **_with_pytrees(best, field)._asdict(),
        hurwitz=hurwitz,
        lagged_covs=scheme.pool(np.stack(lagged)).value,
        error=_with_pytrees(error, field),
        integration=scheme.name,
    )


def _analyze(moments: Moments, root: Root, difference_step: float) -> _Quantities:
    """Return everything that one rule says about its root."""
    jacobian = root.jacobian
    noise_cov = moments.long_run_covariance(root.theta)
    if _root.spectral_abscissa(jacobian) >= -_root.FLAT * abs(jacobian).max():
        return _unsettled(root.theta, jacobian, noise_cov)
    last_cov = solve_continuous_lyapunov(jacobian, -noise_cov)
    drift = moments.step_drift(root.theta, last_cov, difference_step * moments.gain(root.theta))
    return _Quantities(
        root=root.theta,
        jacobian=jacobian,
        noise_cov=noise_cov,
        average_cov=_sandwich(jacobian, noise_cov),
        step_bias=-np.linalg.solve(jacobian, drift),
        last_cov=last_cov,
    )


def _unsettled(root: np.ndarray, jacobian: np.ndarray, noise_cov: np.ndarray) -> _Quantities:
    """Return the quantities of a root at which runs do not settle, so that no limit exists."""
    return _Quantities(
        root=root,
        jacobian=jacobian,
        noise_cov=noise_cov,
        average_cov=np.full_like(jacobian, np.nan),
        step_bias=np.full_like(root, np.nan),
        last_cov=np.full_like(jacobian, np.nan),
    )


def _with_pytrees(flat: _Quantities, field: Field) -> _Quantities:
    """Give the two vectors the structure of the parameters."""
    return flat._replace(root=field.unravel(flat.root), step_bias=field.unravel(flat.step_bias))


def _sandwich(jacobian: np.ndarray, noise_cov: np.ndarray) -> np.ndarray:
    """Return A*⁻¹ Σ_CLT A*⁻ᵀ."""
    inverse = np.linalg.pinv(jacobian)
    covariance = inverse @ noise_cov @ inverse.T
    return (covariance + covariance.T) / 2


def _is_accurate(prediction: Prediction) -> bool:
    """Tell whether a prediction by product rules is good enough to do without sampling."""
    if prediction.integration == "enumeration":
        return True
    jacobian_size = abs(prediction.jacobian).max()
    root_size = 1 + abs(_flat.ravel(prediction.root)).max()
    # Σ_CLT can be exactly zero, as for `two_point` on a quadratic, and then holds only rounding.
    rounding = (_FIELD_ROUNDING * jacobian_size * root_size) ** 2
    noise_tolerance = _QUADRATURE_TOLERANCE * abs(prediction.noise_cov).max() + rounding
    return bool(
        prediction.error.jacobian.max() <= _QUADRATURE_TOLERANCE * jacobian_size
        and prediction.error.noise_cov.max() <= noise_tolerance
    )
