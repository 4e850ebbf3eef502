"""The progress of a batch of runs against the evaluations."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from spsa_jax._core._measures import Measure, evaluate
from spsa_jax._core._result import Result
from spsa_jax._trees._template import in_order
from spsa_jax.plots import _drawing, _results
from spsa_jax.plots._results import Band

# A value beyond this is on its way to overflow, and would make the axis's ticks overflow too.
_LARGEST_SHOWN = 1e100
# If every run failed, the view reaches this many times the size of their start above it.
_HEADROOM = 1e6
# Points far outside the view overflow the renderer, so lines are cut at this multiple of the view.
_CUT_OFF = 1e30


class _View(NamedTuple):
    """The values that must be in view, the highest that may be, and whether they suit a log."""

    values: np.ndarray
    ceiling: float
    is_log: bool


def convergence(
    result: Result,
    measure: Measure | None = None,
    *,
    band: float = 0.8,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the median across runs against the evaluations, with a band, for each setting.

    A failed run is a thin line, with a cross on the top edge where it was lost. That
    is where it left the view for good, where its observations began to fail for good, or where it
    stopped, whichever came first.

    Args:
      result: A result with a history, from `record_every=`.
      measure: What to plot: a scalar function of the answer, such as the objective or the
        distance to the optimum. By default the plot shows the recorded observations, which were
        made at probes.
      band: The share of the runs that the band holds.
      label: The entry in the legend.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes.
    """
    history = _results.history(result)
    shape = (*np.shape(result.status), len(history.step))
    values = history.value
    if measure is not None:
        # A record may hold no answer, as in an older checkpoint.
        points = jax.tree.map(lambda a, x: np.where(np.isnan(a), x, a), history.answer, history.x)
        values = evaluate(measure, in_order(points, history.x), shape)
    spent = np.asarray(history.nfev).reshape(-1, shape[-1]).max(axis=0)
    values = _results.by_setting(result, values).astype(float)
    values[np.isnan(values)] = np.inf
    failed = _results.by_setting(result, _results.failures(result))

    # A run is stopped only after many failed observations, and stands still in the meantime.
    is_unobserved = ~np.isfinite(_results.by_setting(result, history.value))
    ends = np.minimum(_results.by_setting(result, result.nfev), _holds_from(is_unobserved, spent))
    has_ended = failed[..., None] & (spent >= ends[..., None])
    ranked = np.where(has_ended, np.inf, values)
    bands = _results.band(ranked, band, axis=1)
    view = _view(ranked, bands, failed)
    lost_at = np.minimum(ends, _holds_from(values > view.ceiling, spent))
    cut_off = _CUT_OFF * (abs(view.values).max() or 1)

    def vertices(heights: np.ndarray) -> np.ndarray:
        return np.column_stack([spent, np.clip(heights, -cut_off, cut_off)])

    ax = _drawing.axes(ax)
    if not ax.lines and view.is_log:
        ax.set_yscale("log")
    for i, name in enumerate(_results.setting_labels(_results.grid(result), label)):
        median = bands.median[i]
        median = np.where((-cut_off < median) & (median <= view.ceiling), median, np.nan)
        (line,) = ax.plot(spent, median, label=_drawing.with_failures(name, failed[i]))
        color = line.get_color()
        outline = np.vstack([vertices(bands.low[i]), vertices(bands.high[i])[::-1]])
        ax.add_collection(PolyCollection([outline], fc=color, alpha=0.25, lw=0), autolim=False)
        if failed[i].any():
            drawn = np.flatnonzero(failed[i])[: _drawing.MOST_FAILED_LINES]
            lines = [vertices(values[i, run])[spent <= ends[i, run]] for run in drawn]
            ax.add_collection(LineCollection(lines, color=color, lw=0.5, alpha=0.4), autolim=False)
            _drawing.mark_top(ax, lost_at[i, failed[i]], color)
    shown = view.values[view.values > 0] if ax.get_yscale() == "log" else view.values
    if shown.size:
        ax.update_datalim([(spent[0], shown.min()), (spent[-1], shown.max())])
    ax.autoscale_view()
    ax.set(xlabel="evaluations", ylabel=_drawing.name_of(measure, "observed value"))
    _drawing.legend(ax)
    return ax


def _holds_from(condition: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """Return for each run the place from which a condition holds to the end, or ∞ if none."""
    holds_to_the_end = np.logical_and.accumulate(condition[..., ::-1], axis=-1)[..., ::-1]
    return np.where(holds_to_the_end, spent, np.inf).min(axis=-1)


def _view(values: np.ndarray, bands: Band, failed: np.ndarray) -> _View:
    """Return a view that holds the successful runs, and the start of the others."""
    firsts = values[..., 0]
    firsts = firsts[np.isfinite(firsts)].clip(-_drawing.WIDEST_VIEW, _drawing.WIDEST_VIEW)
    start = np.quantile(firsts, 0.5, method="lower") if firsts.size else 1.0
    successful = values[~failed]
    successful = successful[abs(successful) < _LARGEST_SHOWN]
    if successful.size:
        ceiling = np.max(successful, initial=start)
    else:
        ceiling = start + _HEADROOM * (abs(start) or 1)
    edges = np.array(bands)
    shown = np.append(edges[(edges <= ceiling) & (abs(edges) < _LARGEST_SHOWN)], start)
    if not failed.any():
        return _View(shown, ceiling, _drawing.wants_log(shown))
    # The bands may end early, so the successful runs have a say in the scale.
    shown = np.append(shown, ceiling)
    return _View(shown, ceiling, _drawing.wants_log(np.append(shown, successful)))
