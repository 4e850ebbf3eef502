"""Plots of the outcomes of a sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from spsa_jax._algorithm._result import Result
from spsa_jax.plots import _drawing
from spsa_jax.plots._drawing import FAILURE_COLOR, Measure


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
      measure: A scalar function of a run's answer `x`. By default, `result.fun` is plotted.
      band: The share of the runs that the band holds.
      label: The legend's entry.
      ax: The axes to draw on.
    """
    others = _drawing.grid(result)
    if not others:
        raise ValueError("`result` must come from `sweep`; for a plain run, use `convergence`.")
    name = next(iter(others))
    order = np.argsort(others[name])
    positions = others.pop(name)[order]
    scores, failed = (
        x.reshape(len(order), -1, x.shape[-1])[order] for x in _scores(result, measure)
    )
    edges = _drawing.quantiles(scores, band, axis=2)
    finite = edges[np.isfinite(edges)]

    ax = _drawing.axes(ax)
    if not ax.lines and _drawing.wants_log(finite):
        ax.set_yscale("log")
    if _drawing.is_geometric(positions):
        _drawing.log_ticks(ax, positions)
    for i, entry in enumerate(_drawing.setting_labels(others, label)):
        low, median, high = edges[:, :, i]
        entry = _drawing.with_failures(entry, failed[:, i])
        color = ax.plot(positions, median, "o-", ms=4, label=entry)[0].get_color()
        if finite.size:
            ax.fill_between(positions, low, np.minimum(high, finite.max()), fc=color, alpha=0.2)
        _drawing.mark_failures(ax, positions, failed[:, i], color)
    ax.set(xlabel=name, ylabel=_drawing.name_of(measure, "final value"))
    return _drawing.legend(ax)


def sweep_heatmap(
    result: Result, measure: Measure | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the median outcome of a sweep over two hyperparameters. A star marks the lowest.

    A cell is grey if the median run failed. One where only some runs failed says how many.

    Args:
      result: What `sweep` returned.
      measure: A scalar function of a run's answer `x`. By default, `result.fun` is plotted.
      ax: The axes to draw on.
    """
    grid = _drawing.grid(result)
    if len(grid) != 2:
        raise ValueError(
            f"`result` must come from a `sweep` over two hyperparameters; got {list(grid)}. "
            "`sweep_lines` takes any number."
        )
    shape = tuple(map(len, grid.values()))
    scores, failed = (x.reshape(*shape, -1) for x in _scores(result, measure))
    medians = np.ma.masked_invalid(_drawing.quantiles(scores, 0.0, axis=2)[1])
    finite = medians.compressed()

    ax = _drawing.axes(ax)
    ax.set_facecolor("0.85")
    norm = _color_scale(finite)
    image = ax.imshow(medians.T, norm=norm, origin="lower", aspect="auto")
    outcome = _drawing.name_of(measure, "final value")
    extend = "max" if np.any(finite > norm.vmax) else "neither"
    ax.figure.colorbar(image, ax=ax, label=f"median {outcome}", extend=extend)
    if finite.size:
        ax.plot(*np.unravel_index(medians.argmin(), shape), "*", color="white", ms=12)
    outline = [withStroke(linewidth=2, foreground="white")]
    for i, j in np.argwhere(failed.any(axis=2) & ~failed.all(axis=2)):
        style: dict[str, Any] = {"ha": "center", "va": "center", "path_effects": outline}
        ax.text(i, j - 0.25, f"×{failed[i, j].sum()}", color=FAILURE_COLOR, size=8, **style)
    if failed.any():
        key = f"grey: most runs failed (all, if unmarked);  ×n: n of {failed.shape[2]} failed"
        ax.set_title(key, loc="left", size="small", color=FAILURE_COLOR)
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), grid.items(), strict=True):
        ticks = np.arange(0, len(values), 1 + len(values) // 11)
        axis.set_ticks(ticks, [f"{value:.3g}" for value in values[ticks]])
        axis.set_label_text(name)
    ax.tick_params("x", labelrotation=45 if shape[0] > 6 else 0)
    return ax


def _color_scale(values: np.ndarray) -> Normalize:
    """Return a scale that leaves out far outliers, as from runs on their way to overflow."""
    if not values.size:
        return Normalize(0, 1)
    on_log = _drawing.wants_log(values)
    values = values[values > 0] if on_log else values
    spots = np.log(values) if on_log else values
    lower, upper = np.quantile(spots, [0.25, 0.75])
    top = values[spots <= upper + 3 * (upper - lower)].max() if upper > lower else values.max()
    return (LogNorm if on_log else Normalize)(values.min(), top, clip=True)


def _scores(result: Result, measure: Measure | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's outcome, +∞ if it failed, and whether it did, as (setting, run)."""
    batch, failed = np.shape(result.status), _drawing.failures(result)
    values = result.fun if measure is None else _drawing.evaluate(measure, result.x, batch)
    scores = np.where(failed, np.inf, np.asarray(values, float))
    return _drawing.by_setting(result, scores), _drawing.by_setting(result, failed)
