"""What the plots draw alike: axes, scales, legends, and the marks of failed runs."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

FAILURE_COLOR = "tab:red"
# Of a great many failed runs, this many are drawn as lines. All are counted.
MOST_FAILED_LINES = 100
# A view that follows failed runs reaches no further than this, which leaves room for arithmetic.
WIDEST_VIEW = 1e30

# Positive values that span this factor get a logarithmic axis.
_LOG_SPAN = 30
# The labels that fit along a logarithmic axis without touching.
_MOST_LOG_TICKS = 8
# The first count of failed runs lies so many points below the top edge, and each next a line lower.
_COUNT_OFFSET = 14
_LINE_HEIGHT = 10


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is None:
        _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    return ax


def wants_log(values: np.ndarray) -> bool:
    """Tell whether the values read better on a logarithmic scale."""
    values = values[np.isfinite(values) & (values != 0)]
    return bool(values.size and values.min() > 0 and values.max() / _LOG_SPAN >= values.min())


def is_geometric(values: np.ndarray) -> bool:
    """Tell whether a hyperparameter's values are more evenly spread on a logarithmic scale."""
    if len(values) < 3 or values.min() <= 0:
        return False
    return bool(_widest_gap(np.log(values)) < _widest_gap(values))


def _widest_gap(values: np.ndarray) -> float:
    """Return the widest gap between neighbouring values, as a share of their range."""
    return np.diff(np.sort(values)).max() / (np.ptp(values) or 1)


def tick_stride(count: int, most: int) -> int:
    """Return a stride through `count` values that leaves no more than about `most` of them."""
    return 1 + count // (most + 1)


def log_x_axis(ax: Axes, values: np.ndarray) -> None:
    """Make the x axis logarithmic. If it spans too few decades, label it at `values`."""
    ax.set_xscale("log")
    if not wants_log(values):
        ticks = np.unique(values)[:: tick_stride(len(values), _MOST_LOG_TICKS)]
        ax.set_xticks(ticks, numbers(ticks))
        ax.xaxis.set_minor_locator(NullLocator())


def mark_top(ax: Axes, positions: np.ndarray, color: Any) -> None:
    """Put a cross on the top edge at each position."""
    heights = np.ones(len(positions))
    ax.plot(positions, heights, "x", color=color, clip_on=False, transform=ax.get_xaxis_transform())


def count_failures(ax: Axes, positions: np.ndarray, failed: np.ndarray, color: Any) -> None:
    """Count the failed runs above each position. `failed` has the axes (position, run)."""
    has_failures = failed.any(axis=1)
    if not has_failures.any():
        return
    mark_top(ax, positions[has_failures], color)
    for position, row in zip(positions[has_failures], failed[has_failures], strict=True):
        anchor = (position, 1)
        # Counts from other curves may be there already.
        taken = sum(getattr(text, "xy", None) == anchor for text in ax.texts)
        ax.annotate(
            f"{row.sum()}/{row.size}",
            xy=anchor,
            xycoords=ax.get_xaxis_transform(),
            xytext=(0, -_COUNT_OFFSET - _LINE_HEIGHT * taken),
            textcoords="offset points",
            ha="center",
            color=color,
            fontsize="small",
        )


def with_failures(label: str | None, failed: np.ndarray) -> str:
    """Add the number of failed runs to a legend entry."""
    if not failed.any():
        return label or ""
    note = f"{failed.sum()} of {failed.size} failed"
    return f"{label} ({note})" if label else note


def legend(ax: Axes) -> None:
    """Draw a legend if anything has a label."""
    _, labels = ax.get_legend_handles_labels()
    if labels:
        ax.legend(fontsize="small")


def as_text(name: str) -> str:
    """Escape a name from the user's data. Matplotlib typesets $…$, and hides what starts with _."""
    escaped = name.replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{escaped}" if name.startswith("_") else escaped


def numbers(values: np.ndarray) -> list[str]:
    """Write each value with three digits, or with as many as it takes to tell them apart."""
    distinct = len(np.unique(values.astype(float)))
    forms = ([f"{value:.{digits}g}" for value in values] for digits in itertools.count(3))
    return next(labels for labels in forms if len(set(labels)) >= distinct)


def name_of(function: Callable[..., Any] | None, default: str) -> str:
    """Return an axis label for a function of the parameters, or `default` if there is none."""
    if function is None:
        return default
    name = getattr(function, "__name__", "")
    return f"{name}(θ)" if name.isidentifier() else "measure(θ)"
