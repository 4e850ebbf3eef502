"""The variance of the average across runs, beside its predicted limit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spsa_jax import theory
from spsa_jax._core._method import Method
from spsa_jax._core._result import Result
from spsa_jax._paper._descent import Descent
from spsa_jax._trees import _flat
from spsa_jax._trees._types import PyTree
from spsa_jax.plots import _drawing, _results, _scaled_variance

# The predictions along the curve. Each is slow, and this many make it look smooth.
_CURVE_POINTS = 12


def variance(
    result: Result,
    fun: Callable[..., Any],
    make_method: Callable[..., Method],
    *,
    observe: Callable[[PyTree], PyTree] | None = None,
    noise_std: float = 0.0,
    args: tuple = (),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the scaled variance of the average against the gain, beside the predicted curve.

    Each run takes N steps and averages from step N₀. A point is N − N₀ times the variance of that
    average across runs, summed over the coordinates, with a 95% interval. The curve is its limit by
    `theory.predict`; nothing is fitted. Failed runs have no average, and are counted at the top.

    Args:
      result: A `sweep` with `runs=` over one hyperparameter, usually the gain ε•.
      fun: The objective, without its noise.
      make_method: The function that was given to `sweep`. It must return
        `descent(..., average_from=N₀)`.
      observe: The function that was given to `sweep` under this name, to plot the variance of
        `result.observed` instead of `result.x`.
      noise_std: The standard deviation of independent noise in each observation.
      args: Further arguments of `fun`.
      label: The entry in the legend.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes.
    """
    grid = _results.grid(result)
    batch = np.shape(result.status)
    if len(grid) != 1 or len(batch) != 2 or batch[1] < 2:
        raise ValueError("`result` must be a `sweep` over one hyperparameter, with `runs` ≥ 2.")
    if observe is not None and result.observed is None:
        raise ValueError("`observe` was not given to `sweep`; pass it there too.")
    ((name, positions),) = grid.items()
    failed = _results.failures(result)
    is_log = positions.min() > 0

    def method_at(position: float) -> Any:
        method = make_method(**{name: position})
        if not isinstance(method, Descent) or method.average_from is None:
            raise ValueError("`make_method` must return `descent(..., average_from=N₀)`.")
        return method

    firsts = [int(method_at(position).average_from) for position in positions]
    averages = _flat.ravel(result.x if observe is None else result.observed, batch)
    value, low, high = _measure(averages, failed, firsts, steps=int(np.max(result.nit)))

    curve_positions = np.array([])
    limits = []
    if not failed.all():
        spaced: Any = np.geomspace if is_log else np.linspace
        curve_positions = spaced(positions.min(), positions.max(), _CURVE_POINTS)
        x0 = _median_answer(result)
        for position in curve_positions:
            estimator = method_at(position).estimator
            prediction = theory.predict(fun, estimator, x0, noise_std, args=args)
            limits.append(_scaled_variance.predicted(prediction, observe))

    ax = _drawing.axes(ax)
    entry = _drawing.with_failures(label or "measured", failed)
    bars = [value - low, high - value]
    points, _, _ = ax.errorbar(positions, value, bars, fmt="o", ms=4, capsize=3, label=entry)
    color = points.get_color()
    ax.plot(curve_positions, limits, color=color, label=f"{label}, theory" if label else "theory")
    _drawing.count_failures(ax, positions, failed, color)
    if is_log:
        _drawing.log_x_axis(ax, positions)
    if np.any(value > 0):
        ax.set_yscale("log")
    ax.set_xlabel("gain ε•" if name == "eps" else _drawing.as_text(name))
    ax.set_ylabel(f"(N − N₀) · Var(mean {_drawing.name_of(observe, 'θ')})")
    _drawing.legend(ax)
    return ax


def _measure(averages: np.ndarray, failed: np.ndarray, firsts: list[int], steps: int) -> np.ndarray:
    """Return the value and the ends of its interval at each position, as three rows."""
    intervals = []
    for runs, has_failed, first in zip(averages, failed, firsts, strict=True):
        if first >= steps and not has_failed.all():
            raise ValueError(f"`average_from` is {first}, but the runs took only {steps} steps.")
        intervals.append(_scaled_variance.measured(runs[~has_failed], steps - first))
    return np.array(intervals).T


def _median_answer(result: Result) -> PyTree:
    answers = _flat.ravel(result.x, np.shape(result.status))
    median = np.median(answers[~_results.failures(result)], axis=0)
    return _flat.unravel(median, _results.first_answer(result))
