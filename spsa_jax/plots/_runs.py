"""Plots of the histories of runs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from spsa_jax._algorithm._result import Result
from spsa_jax._util import _flat
from spsa_jax._util._types import PyTree
from spsa_jax.plots import _drawing
from spsa_jax.plots._drawing import FAILURE_COLOR, Measure

# Of a great many failed runs, this many are traced. All are counted.
_MOST_TRACES = 100
# Coordinates far outside the view overflow the renderer, so they are cut at this many views.
_FAR = 1e30


def convergence(
    result: Result,
    measure: Measure | None = None,
    *,
    band: float = 0.8,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median across runs against the step, with a band. A sweep gets a curve per setting.

    Failed runs are thin lines, with a cross on the top edge at the step where each stopped.

    Args:
      result: A result with a history, from `record_every=`.
      measure: What to plot: a scalar function of the iterate, such as the objective or the
        distance to the optimum. By default the recorded observations, which were made at probes.
      band: The share of the runs that the band holds.
      label: The legend's entry.
      ax: The axes to draw on.
    """
    history = _drawing.history(result)
    steps = np.asarray(history.step)
    shape = (*np.shape(result.status), len(steps))
    values = history.value if measure is None else _drawing.evaluate(measure, history.x, shape)
    values = _drawing.by_setting(result, values).astype(float)
    failed, ends = (_drawing.by_setting(result, x) for x in (_drawing.failures(result), result.nit))
    values[np.isnan(values)] = np.inf
    stopped = failed[..., None] & (steps >= ends[..., None])
    edges = _drawing.quantiles(np.where(stopped, np.inf, values), band, axis=1)

    # The view holds the healthy runs and the start of the others.
    first = values[..., 0][np.isfinite(values[..., 0]) & ~stopped[..., 0]]
    start = np.quantile(first.clip(-1e30, 1e30), 0.5, method="lower") if first.size else 1.0
    healthy = values[~failed][abs(values[~failed]) < 1e100]
    ceiling = np.max(healthy, initial=start) if healthy.size else start + 1e6 * (abs(start) or 1)
    in_view = np.append(edges[(edges <= ceiling) & (abs(edges) < 1e100)], start)
    if failed.any():
        in_view = np.append(in_view, ceiling)

    ax = _drawing.axes(ax)
    if not ax.lines and _drawing.wants_log(np.append(in_view, healthy if failed.any() else [])):
        ax.set_yscale("log")
    far = _FAR * (abs(in_view).max() or 1)
    trace = lambda y: np.column_stack([steps, np.clip(y, -far, far)])
    for i, name in enumerate(_drawing.setting_labels(_drawing.grid(result), label)):
        low, median, high = edges[:, i]
        name = _drawing.with_failures(name, failed[i])
        median = np.where((-far < median) & (median <= ceiling), median, np.nan)
        color = ax.plot(steps, median, label=name)[0].get_color()
        outline = np.vstack([trace(low), trace(high)[::-1]])
        ax.add_collection(PolyCollection([outline], fc=color, alpha=0.25, lw=0), autolim=False)
        if failed[i].any():
            traced = np.flatnonzero(failed[i])[:_MOST_TRACES]
            lost = [trace(values[i, run])[steps <= ends[i, run]] for run in traced]
            ax.add_collection(LineCollection(lost, color=color, lw=0.5, alpha=0.4), autolim=False)
            _drawing.mark_top(ax, ends[i, failed[i]], color)
    shown = in_view[in_view > 0] if ax.get_yscale() == "log" else in_view
    if shown.size:
        ax.update_datalim([(steps[0], shown.min()), (steps[-1], shown.max())])
    ax.autoscale_view()
    ax.set(xlabel="step", ylabel=_drawing.name_of(measure, "observed value"))
    return _drawing.legend(ax)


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
      label: The legend's entry.
      ax: The axes to draw on.
    """
    history = _drawing.history(result)
    batch = np.shape(result.status)
    records = _flat.ravel(history.x, (*batch, len(history.step)))
    size, pair = records.shape[-1], list(coordinates)
    if len(pair) != 2 or len(set(pair) & set(range(size))) != 2:
        raise ValueError(
            f"`coordinates` must be two different indices below {size}, the number of parameters; "
            f"got {coordinates}. For a single parameter, use `convergence`."
        )
    lines = records.reshape(-1, *records.shape[-2:])[..., pair]
    answers = _flat.ravel(result.x, batch).reshape(-1, size)
    failed = _drawing.failures(result).reshape(-1)

    # The view holds the healthy runs, or failing those the starts nearest the origin.
    starts = lines[np.argsort(abs(lines[:, 0]).max(axis=1))[: len(lines) // 2 + 1], 0]
    healthy = np.vstack([*lines[~failed], answers[~failed][:, pair]])
    points = np.clip(healthy if len(healthy) else np.vstack([starts, -starts]), -1e30, 1e30)
    margin = 0.15 * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1 + abs(points[0]))
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin

    ax = _drawing.axes(ax)
    if fun is not None:
        center = np.median(
            answers[~failed] if len(healthy) else records[..., 0, :].reshape(-1, size), axis=0
        )
        _contours(ax, fun, _drawing.one_answer(result), center, pair, low, high)
    color = ax.plot(*answers[~failed][:, pair].T, ".", label=label, zorder=4)[0].get_color()
    ax.plot(*lines[~failed, 0].T, "o", color=color, fillstyle="none")
    ax.add_collection(LineCollection(list(lines[~failed]), color=color, lw=0.8, alpha=0.7))
    if failed.any():
        lost = [_until_exit(line, low, high) for line in lines[failed]]
        ax.add_collection(
            LineCollection(lost[:_MOST_TRACES], color=FAILURE_COLOR, lw=0.8, alpha=0.5)
        )
        exits, note = np.array([line[-1] for line in lost]), _drawing.with_failures(None, failed)
        ax.plot(*exits.T, "x", color=FAILURE_COLOR, clip_on=False, label=note)
    ax.update_datalim([low, high])
    ax.margins(0)
    ax.set(xlabel=f"θ[{pair[0]}]", ylabel=f"θ[{pair[1]}]")
    return _drawing.legend(ax)


def _contours(
    ax: Axes, fun: Measure, like: PyTree, center: Any, pair: list[int], low: Any, high: Any
) -> None:
    mesh = np.meshgrid(*np.linspace(low, high, 80).T)
    points = np.tile(center, (*mesh[0].shape, 1))
    points[..., pair] = np.stack(mesh, axis=-1)
    values = _drawing.evaluate(fun, _flat.unravel(points, like), mesh[0].shape)
    finite = values[np.isfinite(values)]
    # Levels at quantiles, denser near the bottom, suit any scale of objective.
    levels = np.unique(np.quantile(finite if finite.size else 0, np.linspace(0.05, 0.98, 14) ** 2))
    if len(levels) > 1:
        ax.contour(
            *mesh,
            np.ma.masked_invalid(values),
            levels,
            colors="0.75",
            linewidths=0.7,
            linestyles="solid",
            zorder=0,
        )


def _until_exit(line: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Cut a path where it leaves the view for good."""
    inside = np.flatnonzero(np.all((line >= low) & (line <= high), axis=1))
    return np.clip(line[: inside[-1] + 2 if inside.size else 1], low, high)
