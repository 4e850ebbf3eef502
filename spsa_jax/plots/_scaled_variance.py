"""The scaled variance of a time average across runs: as measured, and as predicted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from spsa_jax._trees import _flat
from spsa_jax._trees._types import PyTree
from spsa_jax.theory import Prediction


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float


def measured(averages: np.ndarray, window: int) -> Interval:
    """Return `window` · trace Cov, given a row for each run of averages over `window` steps.

    Time averages are close to normal, so the interval is a χ² one. Its degrees of freedom match
    the variance of the trace, which is 2 trace(Cov²)/(runs − 1).
    """
    runs = len(averages)
    if runs < 2:
        return Interval(np.nan, np.nan, np.nan)
    rows = np.asarray(averages, float).reshape(runs, -1)
    singular_values = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)
    eigenvalues = singular_values**2 / (runs - 1)
    if not eigenvalues.any():
        return Interval(0.0, 0.0, 0.0)
    shares = eigenvalues / eigenvalues.sum()
    freedom = (runs - 1) / (shares @ shares)
    value = window * eigenvalues.sum()
    low, high = value * freedom / chdtri(freedom, [0.025, 0.975])
    return Interval(value, low, high)


def predicted(prediction: Prediction, observe: Callable[[PyTree], Any] | None = None) -> float:
    """Return the limit of N · trace Cov for the mean of θ, or of `observe(θ)`."""
    if observe is None:
        return float(np.trace(prediction.average_cov))
    with jax.enable_x64(True):

        def flat_observe(theta: jax.Array) -> jax.Array:
            return _flat.ravel_in_jax(observe(_flat.unravel(theta, prediction.root)))

        jacobian = np.asarray(jax.jacrev(flat_observe)(_flat.ravel_in_jax(prediction.root)))
    return float(np.trace(jacobian @ prediction.average_cov @ jacobian.T))
