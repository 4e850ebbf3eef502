"""The paths of runs in two coordinates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from spsa_jax._core._measures import Measure, evaluate
from spsa_jax._core._result import Result
from spsa_jax._trees import _flat
from spsa_jax._trees._types import PyTree
from spsa_jax.plots import _drawing, _results
from spsa_jax.plots._drawing import FAILURE_COLOR

# The room around the paths, as a share of their extent.
_MARGIN = 0.15
# Points along each side of the mesh, which is enough for contours to look smooth.
_MESH_SIZE = 80
# Contours lie at quantiles of the values, which suits any scale. They are denser near the bottom.
_CONTOUR_QUANTILES = np.linspace(0.05, 0.98, 14) ** 2


class _View(NamedTuple):
    """The lower left and the upper right corner."""

    low: np.ndarray
    high: np.ndarray


def paths(
    result: Result,
    fun: Measure | None = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each run's path in two coordinates, over the contours of the objective.

    A circle marks the first record and a dot the answer. Failed runs are red, and end in a cross
    where they stopped or left the view.

    Args:
      result: A result with a history, from `record_every=`.
      fun: The objective `fun(x)`. Without it there are no contours.
      coordinates: Which two entries of the flattened parameters to show. For the contours, any
        others are held at the median answer.
      label: The entry in the legend.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes.
    """
    history = _results.history(result)
    batch = np.shape(result.status)
    records = _flat.ravel(history.x, (*batch, len(history.step)))
    size = records.shape[-1]
    pair = list(coordinates)
    if len(pair) != 2 or len(set(pair) & set(range(size))) != 2:
        raise ValueError(
            f"`coordinates` must be two different indices below {size}, the number of parameters; "
            f"got {coordinates}. For a single parameter, use `convergence`."
        )
    records = records.reshape(-1, len(history.step), size)
    failed = _results.failures(result).reshape(-1)
    answers = _flat.ravel(result.x, batch).reshape(-1, size)[~failed]
    lines = records[..., pair]
    view = _view(lines, answers[:, pair], failed)

    ax = _drawing.axes(ax)
    if fun is not None:
        center = np.median(records[:, 0] if failed.all() else answers, axis=0)
        _draw_contours(ax, fun, _results.first_answer(result), center, pair, view)
    (dots,) = ax.plot(*answers[:, pair].T, ".", label=label, zorder=4)
    color = dots.get_color()
    ax.plot(*lines[~failed, 0].T, "o", color=color, fillstyle="none")
    ax.add_collection(LineCollection(list(lines[~failed]), color=color, lw=0.8, alpha=0.7))
    if failed.any():
        _draw_failures(ax, lines, failed, view)
    ax.update_datalim([view.low, view.high])
    ax.margins(0)
    ax.set(xlabel=f"θ[{pair[0]}]", ylabel=f"θ[{pair[1]}]")
    _drawing.legend(ax)
    return ax


def _view(lines: np.ndarray, answers: np.ndarray, failed: np.ndarray) -> _View:
    """Return a view that holds the successful runs, or else the starts nearest the origin."""
    if failed.all():
        starts = lines[:, 0]
        by_distance = np.argsort(abs(starts).max(axis=1))
        nearer_half = starts[by_distance[: len(starts) // 2 + 1]]
        points = np.vstack([nearer_half, -nearer_half])
    else:
        points = np.vstack([*lines[~failed], answers])
    points = np.clip(points, -_drawing.WIDEST_VIEW, _drawing.WIDEST_VIEW)
    extent = np.ptp(points, axis=0)
    margin = _MARGIN * np.where(extent > 0, extent, 1 + abs(points[0]))
    return _View(points.min(axis=0) - margin, points.max(axis=0) + margin)


def _draw_contours(
    ax: Axes, fun: Measure, like: PyTree, center: np.ndarray, pair: list[int], view: _View
) -> None:
    x, y = np.meshgrid(*np.linspace(view.low, view.high, _MESH_SIZE).T)
    points = np.tile(center, (*x.shape, 1))
    points[..., pair] = np.stack([x, y], axis=-1)
    values = np.ma.masked_invalid(evaluate(fun, _flat.unravel(points, like), x.shape))
    if not values.count():
        return
    levels = np.unique(np.quantile(values.compressed(), _CONTOUR_QUANTILES))
    if len(levels) > 1:
        ax.contour(
            x, y, values, levels, colors="0.75", linewidths=0.7, linestyles="solid", zorder=0
        )


def _draw_failures(ax: Axes, lines: np.ndarray, failed: np.ndarray, view: _View) -> None:
    lost = [_until_exit(line, view) for line in lines[failed]]
    drawn = lost[: _drawing.MOST_FAILED_LINES]
    ax.add_collection(LineCollection(drawn, color=FAILURE_COLOR, lw=0.8, alpha=0.5))
    exits = np.array([line[-1] for line in lost])
    label = _drawing.with_failures(None, failed)
    ax.plot(*exits.T, "x", color=FAILURE_COLOR, clip_on=False, label=label)


def _until_exit(line: np.ndarray, view: _View) -> np.ndarray:
    """Cut a path where it leaves the view for good."""
    inside = np.flatnonzero(np.all((line >= view.low) & (line <= view.high), axis=1))
    first_outside = inside[-1] + 1 if inside.size else 0
    return np.clip(line[: first_outside + 1], view.low, view.high)
