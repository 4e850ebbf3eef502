"""`mean_field` at a point, and `target_bias`, its mean along a run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _random
from spsa_jax._core._result import Result
from spsa_jax._paper._estimators import Estimator
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks, _inputs, _progress
from spsa_jax.theory import _integration
from spsa_jax.theory._field import Field

# Two antithetic pairs for each replicate.
_FEWEST_SAMPLES = 4 * _integration.REPLICATES
# The probes of one compiled call hold about this many numbers, unless one iterate's hold more.
_NUMBERS_PER_CALL = 2**23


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
    progress: bool | None = None,
) -> PyTree:
    """Return the mean field f̄(x), which is the mean of minus the gradient estimate at `x`.

    It is −Σ_ξ ∇Γ(x) + O(ε²), where Σ_ξ is the covariance of the exploration, Γ is the objective and
    ε is the gain.

    This function also works under `jit`, `vmap` and `grad`, and there computes in the precision of
    `x`. If `run` is given it as `observe`, then `Result.observed` is the target bias over every
    step of the averaging window.

    Args:
      fun: The noise-free objective `fun(x, *args)`, which JAX can trace.
      estimator: `one_point(...)` or `two_point(...)`, with a constant `eps`.
      x: The parameters, as a pytree.
      noise_std: The standard deviation of the noise in each observation. It matters only to the
        objective gain, which reads a noisy Γ(x).
      key: An int or a JAX key, which seeds the sampling.
      args: Further arguments of `fun`.
      samples: The most values of ξ for the expectation. Quadrature is used if it fits in that.
      return_error: Whether to return the numerical error too, as in `Prediction.error`.
      progress: Whether to show a bar. By default, long calls show one in a terminal or notebook.

    Returns:
      f̄(x) as a pytree like `x`. With `return_error`, a pair of that and its error.

    >>> import spsa_jax as sj
    >>> estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1))
    >>> round(float(sj.theory.mean_field(lambda x: x**2, estimator, 3.0)), 6)
    -2.0
    """
    params = _inputs.as_params(x)
    traced = _checks.is_traced((params, estimator, args)) or _checks.is_within_trace()
    with contextlib.nullcontext() if traced else jax.enable_x64(True):
        dtype = jax.dtypes.canonicalize_dtype(_tree.working_dtype(params) if traced else float)
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), params)
        field = Field.of(fun, args, estimator, in_order(like, x), noise_std)
        theta = _flat.ravel_in_jax(params, dtype)
        return _average_field(field, theta[None], samples, key, return_error, progress)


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
    progress: bool | None = None,
) -> PyTree:
    """Return the empirical target bias of each run: the mean of f̄(θ[n]) over its recorded iterates.

    Over N consecutive iterates, N times its covariance tends to `Prediction.noise_cov`. A thinned
    history scatters more. To average over every step without storing it, see `mean_field`.

    Args:
      fun: The objective that was given to `run`, but without its noise.
      estimator: The estimator of the method that was given to `run`.
      result: A result with a history, from `record_every=`.
      average_from: The first step that counts.
      noise_std: The standard deviation of the noise in each observation, as in `mean_field`.
      key: An int or a JAX key, which seeds the sampling.
      args: Further arguments of `fun`.
      samples: The most values of ξ for one iterate. Each iterate costs up to this many evaluations
        for the value, and fewer than that for the error.
      return_error: Whether to return the numerical error too, as in `Prediction.error`.
      progress: Whether to show a bar. By default, long calls show one in a terminal or notebook.

    Returns:
      A pytree shaped like `result.x`. With `return_error`, a pair of that and its error.

    Raises:
      ValueError: If no iterate was recorded at or after `average_from`.
    """
    _checks.instance("result", result, Result, "what `run` or `sweep` returned")
    if result.history is None:
        raise ValueError("`result` has no history; pass `record_every=` to `run`.")
    average_from = _checks.whole("average_from", average_from, minimum=0)
    counted = np.asarray(result.history.step) >= average_from
    if not counted.any():
        raise ValueError(f"No iterate was recorded from step {average_from}; lower `average_from`.")
    shape = (*np.shape(result.status), len(counted))
    paths = _flat.ravel(result.history.x, shape)
    with jax.enable_x64(True):
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape[len(shape) :]), result.history.x)
        field = Field.of(fun, args, estimator, in_order(like, result.x), noise_std)
        return _average_field(field, paths[..., counted, :], samples, key, return_error, progress)


def _average_field(
    field: Field, paths: Any, samples: int, key: Any, with_error: bool, progress: bool | None
) -> PyTree:
    """Average f̄ along each path. `paths` has the axes (..., iterate, coordinate)."""
    source = field.source
    size = paths.shape[-1]
    samples = _integration.check_samples(samples, source, size, _FEWEST_SAMPLES)
    scheme = _integration.quadrature(source, size, samples)
    if scheme is None:
        scheme = _integration.sampling(source, field.like, samples, _random.key_data(key))
    # A coarse rule serves only to measure the error.
    rules = scheme.rules if with_error or scheme.name == "sampling" else scheme.rules[-1:]
    thetas = paths.reshape(-1, size)

    def along_paths(means: Any) -> Any:
        return means.reshape(paths.shape).mean(axis=-2)

    answers: Any
    if _checks.is_traced((field, paths, key)) or _checks.is_within_trace():
        made = (make() for make in rules)
        answers = jnp.stack([along_paths(field.means(thetas, r.xi, r.weights)) for r in made])
    else:
        with _progress.progress_bar(progress, len(rules) * len(thetas), 0, "mean") as bar:
            answers = np.stack([along_paths(_means(field, thetas, make(), bar)) for make in rules])
    pooled = scheme.pool(answers)
    value = field.unravel(pooled.value)
    return (value, field.unravel(pooled.error)) if with_error else value


def _means(field: Field, thetas: Any, rule: _integration.Rule, bar: Any) -> np.ndarray:
    """Return f̄ at each row of `thetas`, in calls of one shape, which are compiled once."""
    means = np.empty(thetas.shape, thetas.dtype)
    count = len(thetas)
    rows = int(np.clip(_NUMBERS_PER_CALL // rule.xi.size, 1, count))
    for done in range(0, count, rows):
        first = min(done, count - rows)
        block = slice(first, first + rows)
        means[block] = field.means(thetas[block], rule.xi, rule.weights)
        bar.update(block.stop - done)
    return means
