"""Plots of the outcomes of a sweep."""

from __future__ import annotations

import dataclasses
import textwrap
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from spsa_jax._core import _ranking
from spsa_jax._core._measures import Measure
from spsa_jax._core._result import Result, scores_of
from spsa_jax.plots import _drawing, _results
from spsa_jax.plots._drawing import FAILURE_COLOR

# Tukey's fence for "far out": this many interquartile ranges above the upper quartile.
_FAR_OUT = 3
# The colour of a cell that lies above the colour scale.
_OFF_SCALE_COLOR = "darkred"
# The labels that fit along an axis of the heat map, and those that fit without being slanted.
_MOST_TICKS = 10
_MOST_LEVEL_TICKS = 6
# The characters in a line of the notes below it.
_NOTE_WIDTH = 70


class _Outcomes(NamedTuple):
    """Each run's score, which is +∞ if it failed, and whether it did. The last axis is of runs."""

    scores: np.ndarray
    failed: np.ndarray


def sweep_lines(
    result: Result,
    measure: Measure | None = None,
    *,
    band: float = 0.8,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a sweep's median outcome against its first hyperparameter, with a band across runs.

    Each combination of the other hyperparameters gets a line. Failed runs are counted at the top.

    Args:
      result: What `sweep` returned.
      measure: A scalar function of a run's answer `x`. By default, `result.score`.
      band: The share of the runs that the band holds.
      label: The entry in the legend.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes.
    """
    grid = _results.grid(result)
    if not grid:
        raise ValueError("`result` must come from `sweep`; for a plain run, use `convergence`.")
    (name, values), *others = grid.items()
    entries = _results.setting_labels(dict(others), label)
    outcomes = _outcomes(result, measure, (len(values), len(entries)))
    order = np.argsort(values)
    positions = values[order]
    failed = outcomes.failed[order]
    bands = _results.band(outcomes.scores[order], band, axis=2)
    finite = np.ma.masked_invalid(np.array(bands)).compressed()

    ax = _drawing.axes(ax)
    if not ax.lines and _drawing.wants_log(finite):
        ax.set_yscale("log")
    if _drawing.is_geometric(positions):
        _drawing.log_x_axis(ax, positions)
    for i, entry in enumerate(entries):
        entry = _drawing.with_failures(entry, failed[:, i])
        (line,) = ax.plot(positions, bands.median[:, i], "o-", ms=4, label=entry)
        color = line.get_color()
        if finite.size:
            high = np.minimum(bands.high[:, i], finite.max())
            ax.fill_between(positions, bands.low[:, i], high, fc=color, alpha=0.2)
        _drawing.count_failures(ax, positions, failed[:, i], color)
    ax.set(xlabel=_drawing.as_text(name), ylabel=_name(result, measure))
    _drawing.legend(ax)
    return ax


def sweep_heatmap(
    result: Result, measure: Measure | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the median outcome of a sweep over two hyperparameters. A star marks `best`.

    A cell is grey if the median run failed. A cell where only some runs failed says how many. A
    cell far above the rest would flatten the colour scale, so it is dark red and shows its value.

    Args:
      result: What `sweep` returned.
      measure: A scalar function of a run's answer `x`. By default, `result.score`.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes. Their coordinates are indices into the grid.
    """
    grid = _results.grid(result)
    if len(grid) != 2:
        raise ValueError(
            f"`result` must come from a `sweep` over two hyperparameters; got {list(grid)}. "
            "`sweep_lines` takes any number."
        )
    shape = tuple(len(values) for values in grid.values())
    outcomes = _outcomes(result, measure, shape)
    medians = np.ma.masked_invalid(_results.band(outcomes.scores, 0.0, axis=2).median)

    ax = _drawing.axes(ax)
    _color_cells(ax, medians, f"median {_name(result, measure)}")
    notes = []
    if medians.count() and not _has_only_probes(result, measure):
        place = _ranking.lowest(outcomes.scores)
        ax.plot(*place, "*", color="white", ms=12)
        notes = [f"The best {doubt}." for doubt in _ranking.doubts(outcomes.scores, grid, place)]
    if outcomes.failed.any():
        _count_failures(ax, outcomes.failed)
        runs = outcomes.failed.shape[2]
        notes.append(f"grey: most runs failed (all, if unmarked);  ×n: n of {runs} failed")
    lines = [_drawing.as_text(textwrap.fill(note, _NOTE_WIDTH)) for note in notes]
    if lines:
        below = {"xy": (0.5, 0), "xycoords": ax.xaxis.label, "textcoords": "offset points"}
        ax.annotate("\n".join(lines), xytext=(0, -4), ha="center", va="top", size=8, **below)  # type: ignore[arg-type]
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), grid.items(), strict=True):
        _label_axis(axis, name, values)
    ax.tick_params("x", labelrotation=45 if shape[0] > _MOST_LEVEL_TICKS else 0)
    return ax


def _outcomes(result: Result, measure: Measure | None, shape: tuple[int, ...]) -> _Outcomes:
    """Return the outcomes, with the points of the grid arranged in `shape`."""
    if _has_only_probes(result, measure):
        result = dataclasses.replace(result, score=result.fun)
    scores, failed = scores_of(result, measure), _results.failures(result)
    return _Outcomes(scores.reshape(*shape, -1), failed.reshape(*shape, -1))


def _has_only_probes(result: Result, measure: Measure | None) -> bool:
    """Tell whether only `fun` can be shown, which favours a small gain and so earns no star."""
    return measure is None and result.score is None


def _name(result: Result, measure: Measure | None) -> str:
    if _has_only_probes(result, measure):
        return "value at the last probes"
    return _drawing.name_of(measure, "objective at the answer" if result.cost is None else "cost")


def _color_cells(ax: Axes, medians: np.ma.MaskedArray, label: str) -> None:
    """Draw the cells and their colour bar. The grey background shows through a masked cell."""
    ax.set_facecolor("0.85")
    norm = _color_scale(medians.compressed())
    assert norm.vmin is not None
    colors = plt.get_cmap().with_extremes(over=_OFF_SCALE_COLOR)
    # A logarithmic scale would mask a median of zero, which would then pass for a failure.
    shown = medians.clip(min=norm.vmin)
    image = ax.imshow(shown.T, cmap=colors, norm=norm, origin="lower", aspect="auto")
    off_scale = np.argwhere(medians.filled(-np.inf) > norm.vmax)
    ax.figure.colorbar(image, ax=ax, label=label, extend="max" if len(off_scale) else "neither")
    for i, j in off_scale.tolist():
        ax.text(i, j, f"{medians[i, j]:.2g}", color="white", size=8, ha="center", va="center")


def _color_scale(values: np.ndarray) -> Normalize:
    """Return a scale that leaves out far outliers, as from runs on their way to overflow."""
    if not values.size:
        return Normalize(0, 1)
    if _drawing.wants_log(values):
        positive = values[values > 0]
        return LogNorm(positive.min(), positive[_is_inlier(np.log(positive))].max())
    return Normalize(values.min(), values[_is_inlier(values)].max())


def _is_inlier(values: np.ndarray) -> np.ndarray:
    lower, upper = np.quantile(values, [0.25, 0.75])
    fence = upper + _FAR_OUT * (upper - lower) if upper > lower else np.inf
    return values <= fence


def _count_failures(ax: Axes, failed: np.ndarray) -> None:
    """Write the number of failed runs in each cell where only some did."""
    outline = [withStroke(linewidth=2, foreground="white")]
    for i, j in np.argwhere(failed.any(axis=2) & ~failed.all(axis=2)).tolist():
        ax.text(
            i,
            j - 0.25,  # below the star or the value
            f"×{failed[i, j].sum()}",
            color=FAILURE_COLOR,
            size=8,
            ha="center",
            va="center",
            path_effects=outline,
        )


def _label_axis(axis: Axis, name: str, values: np.ndarray) -> None:
    ticks = np.arange(0, len(values), _drawing.tick_stride(len(values), _MOST_TICKS))
    axis.set_ticks(ticks, _drawing.numbers(values[ticks]))
    axis.set_label_text(_drawing.as_text(name))
