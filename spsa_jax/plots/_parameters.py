"""The plot to watch during a long tune."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.axes import Axes

from spsa_jax._algorithm._result import Result
from spsa_jax._util import _checks, _flat
from spsa_jax._util._template import is_pandas
from spsa_jax.plots import _drawing

# Without `coordinates`, this many are shown: one for each of matplotlib's colours.
_MOST_SHOWN = 10


def parameters(
    result: Result,
    *,
    coordinates: Sequence[int] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot each parameter against the evaluations, with its confidence interval where it has one.

    For `minimize` the lines are the answer as it stood. For `run` they are the iterate, and only
    the final answer has an interval.

    Args:
      result: The result of one run, with a history from `record_every=`.
      coordinates: Which entries of the flattened parameters to show. By default the first ten.
      level: As in `Result.interval`.
      ax: The axes to draw on.
    """
    history, answers, names = _drawing.history(result), result.answers, _names(result)
    level = _checks.number("level", level, "between 0 and 1, like 0.95", lambda p: 0 < p < 1)
    if np.ndim(result.status):
        raise ValueError("`result` must be of one run; for a batch use `convergence` or `paths`.")
    shown = range(min(len(names), _MOST_SHOWN)) if coordinates is None else coordinates
    if not set(shown) <= set(range(len(names))):
        raise ValueError(f"`coordinates` must be indices below {len(names)}; got {coordinates}.")
    rows, uncertainty = (len(history.step),), result.uncertainty
    quantile = np.nan if uncertainty is None else uncertainty.quantile(level)
    if answers is None:
        evaluations = np.asarray(history.step) * (result.nfev / max(result.nit, 1))
        lines, halves = _flat.ravel(history.x, rows), np.full((*rows, len(names)), np.nan)
    else:
        evaluations = answers.nfev
        lines, halves = _flat.ravel(answers.x, rows), quantile * _flat.ravel(answers.scale, rows)
    final = _flat.ravel(result.x)
    final_half = quantile * (final if uncertainty is None else _flat.ravel(uncertainty.scale))

    ax = _drawing.axes(ax)
    for i in shown:
        color = ax.plot(evaluations, lines[:, i], label=names[i])[0].get_color()
        ax.errorbar(result.nfev, final[i], final_half[i], fmt=".", color=color, capsize=3)
    # An early interval can be vast, so the view is that of the lines.
    ax.set_ylim(ax.get_ylim())
    for i, line in zip(
        shown, [line for line in ax.lines if line.get_label() in names], strict=False
    ):
        low, high = lines[:, i] - halves[:, i], lines[:, i] + halves[:, i]
        ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, lw=0)
    has_intervals = np.isfinite(halves).any() or np.isfinite(final_half).any()
    ax.set(
        xlabel="evaluations",
        ylabel=f"parameter, with {level:.0%} interval" if has_intervals else "parameter",
    )
    return _drawing.legend(ax)


def _names(result: Result) -> list[str]:
    """Name each coordinate of the answer."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(result.x):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        if is_pandas(leaf) and leaf.ndim == 1:
            names += [f"{stem} {label}".strip() for label in leaf.index]
        else:
            names += [
                (stem or "θ") + (str(list(i)) if i else "") for i in np.ndindex(np.shape(leaf))
            ]
    return names
