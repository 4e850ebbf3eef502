"""Reading a `Result` for a plot, with its failed runs."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core._measures import quantiles
from spsa_jax._core._result import History, Result, grid_of
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax.plots._drawing import as_text, numbers


class Band(NamedTuple):
    """The median across runs, and the edges of a band around it."""

    low: np.ndarray
    median: np.ndarray
    high: np.ndarray


def _checked(result: Result) -> Result:
    return _checks.instance("result", result, Result, "what `run`, `sweep` or `minimize` returned")


def history(result: Result) -> History:
    """Return a result's history, or say how to get one."""
    found = _checked(result).history
    if found is None or not len(found.step):
        raise ValueError("`result` has no history; pass `record_every=` to `run` or `minimize`.")
    return found


def grid(result: Result) -> dict[str, np.ndarray]:
    """Return a sweep's hyperparameters in the order of its axes; none for a plain run."""
    return grid_of(_checked(result))


def by_setting(result: Result, field: Any) -> np.ndarray:
    """Reshape a per-run field to the axes (point of the grid, run, ...)."""
    settings = math.prod(len(values) for values in grid(result).values())
    batch = np.shape(result.status)
    runs = math.prod(batch) // settings
    return np.asarray(field).reshape(settings, runs, *np.shape(field)[len(batch) :])


def setting_labels(hyperparameters: dict[str, np.ndarray], prefix: str | None) -> list[str]:
    """Name each point of a grid."""
    choices = [[prefix]] if prefix else []
    for name, values in hyperparameters.items():
        choices.append([f"{as_text(name)} = {number}" for number in numbers(values)])
    return [", ".join(parts) for parts in itertools.product(*choices)]


def failures(result: Result) -> np.ndarray:
    """Tell for each run whether it failed."""
    return ~np.asarray(result.success)


def first_answer(result: Result) -> PyTree:
    """Return the first run's answer, as an example of the parameters."""
    index = (0,) * np.ndim(result.status)
    return in_order(jax.tree.map(lambda x: np.asarray(x)[index], result.x), result.x)


def band(values: np.ndarray, share: float, axis: int) -> Band:
    """Return the median along an axis, and the band that holds `share` of the values.

    NaN ranks as +∞.
    """
    share = _checks.number("band", share, "between 0 and 1", lambda p: 0 <= p <= 1)
    levels = [0.5 - share / 2, 0.5, 0.5 + share / 2]
    return Band(*quantiles(values, levels, axis))
