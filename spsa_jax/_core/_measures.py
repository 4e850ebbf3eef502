"""A user's measure of the parameters, and its statistics across runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from spsa_jax._core import _step
from spsa_jax._tracing._products import kept_exact
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree

Measure = Callable[[PyTree], Any]

# A measure is applied to this many points at once, which bounds its memory.
_POINTS_AT_ONCE = 1024


def evaluate(measure: Measure, tree: PyTree, batch: tuple[int, ...]) -> np.ndarray:
    """Apply a scalar function to each of the pytrees stacked on the leading axes `batch`."""
    size = math.prod(batch)
    rows = jax.tree.map(lambda x: np.asarray(x).reshape(size, *np.shape(x)[len(batch) :]), tree)

    def traced(point: PyTree) -> jax.Array:
        return _step.as_scalar(measure(in_order(point, tree)), float)

    def at_row(index: int) -> Any:
        point = jax.tree.map(lambda x: x[index], rows)
        return measure(in_order(point, tree))

    try:
        values = jax.lax.map(kept_exact(traced), rows, batch_size=min(size, _POINTS_AT_ONCE))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # It is a NumPy function, as `minimize` takes.
        with np.errstate(all="ignore"):
            values = np.array([at_row(index) for index in range(size)])
    return np.asarray(values, float).reshape(batch)


def quantiles(values: np.ndarray, levels: Any, axis: int = -1) -> np.ndarray:
    """Return quantiles along an axis, each of which is one of the values. NaN ranks as +∞."""
    return np.quantile(np.where(np.isnan(values), np.inf, values), levels, axis, method="nearest")


def chance_of_at_most(heads: Any, tosses: Any) -> np.ndarray:
    """Return the distribution function of a fair coin."""
    from scipy.special import bdtr

    return bdtr(heads, tosses, 0.5)


def interval_of_median(values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two order statistics of the last axis that hold the true median, whatever the law.

    With too few values they are infinite.
    """
    count = values.shape[-1]
    rank = int(np.sum(chance_of_at_most(np.arange(count), count) <= (1 - level) / 2))
    sides = [(0, 0)] * (values.ndim - 1) + [(1, 1)]
    ordered = np.pad(np.sort(values), sides, constant_values=(-np.inf, np.inf))
    return ordered[..., rank], ordered[..., -1 - rank]
