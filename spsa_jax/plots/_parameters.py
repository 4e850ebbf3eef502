"""The plot to watch during a long tune."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from spsa_jax._core._result import History, Result
from spsa_jax._trees import _flat
from spsa_jax._trees._template import is_pandas
from spsa_jax._user import _checks
from spsa_jax.plots import _drawing, _results

# Without `coordinates`, this many are shown: one for each of matplotlib's colours.
_MOST_SHOWN = 10


class _Estimates(NamedTuple):
    """Flattened parameters after some numbers of evaluations, and half the width of an interval.

    The half width is NaN where there is no interval.
    """

    evaluations: np.ndarray
    values: np.ndarray
    half_widths: np.ndarray


def parameters(
    result: Result,
    *,
    coordinates: Sequence[int] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot each parameter against the evaluations, with its confidence interval where it has one.

    The lines are the answer as it stood at each record. For `run`, only the last has an interval.

    Args:
      result: The result of one run, with a history from `record_every=`.
      coordinates: Which entries of the flattened parameters to show. By default the first ten.
      level: The confidence level of the intervals, as in `Result.interval`.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes.
    """
    history = _results.history(result)
    level = _checks.number("level", level, "between 0 and 1, like 0.95", lambda p: 0 < p < 1)
    if np.ndim(result.status):
        raise ValueError("`result` must be of one run; for a batch use `convergence` or `paths`.")
    names = _names(result)
    shown = range(min(len(names), _MOST_SHOWN)) if coordinates is None else coordinates
    if not set(shown) <= set(range(len(names))):
        raise ValueError(f"`coordinates` must be indices below {len(names)}; got {coordinates}.")
    quantile = np.nan if result.uncertainty is None else result.uncertainty.quantile(level)
    recorded = _recorded(result, history, quantile)
    final = _final(result, quantile)

    ax = _drawing.axes(ax)
    colors = []
    for i in shown:
        (line,) = ax.plot(recorded.evaluations, recorded.values[:, i], label=names[i])
        color = line.get_color()
        ax.errorbar(
            final.evaluations,
            final.values[i],
            final.half_widths[i],
            fmt=".",
            color=color,
            capsize=3,
        )
        colors.append(color)
    # An early interval can be vast, so the view is fixed before the intervals are drawn.
    ax.set_ylim(ax.get_ylim())
    low = recorded.values - recorded.half_widths
    high = recorded.values + recorded.half_widths
    for i, color in zip(shown, colors, strict=True):
        ax.fill_between(recorded.evaluations, low[:, i], high[:, i], color=color, alpha=0.2, lw=0)
    has_intervals = np.isfinite(recorded.half_widths).any() or np.isfinite(final.half_widths).any()
    ax.set_xlabel("evaluations")
    ax.set_ylabel(f"parameter, with {level:.0%} interval" if has_intervals else "parameter")
    _drawing.legend(ax)
    return ax


def _recorded(result: Result, history: History, quantile: float) -> _Estimates:
    records = (len(history.step),)
    answers = _flat.ravel(history.answer, records)
    scale = np.nan if result.answers is None else _flat.ravel(result.answers.scale, records)
    return _Estimates(history.nfev, answers, np.broadcast_to(quantile * scale, answers.shape))


def _final(result: Result, quantile: float) -> _Estimates:
    answer = _flat.ravel(result.x)
    if result.uncertainty is None:
        return _Estimates(result.nfev, answer, np.full_like(answer, np.nan))
    return _Estimates(result.nfev, answer, quantile * _flat.ravel(result.uncertainty.scale))


def _names(result: Result) -> list[str]:
    """Name each coordinate of the answer."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(result.x):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        if is_pandas(leaf) and leaf.ndim == 1:
            names += [f"{stem} {label}".strip() for label in leaf.index]
        elif np.ndim(leaf) == 0:
            names.append(stem or "θ")
        else:
            names += [f"{stem or 'θ'}{list(index)}" for index in np.ndindex(np.shape(leaf))]
    return list(map(_drawing.as_text, names))
