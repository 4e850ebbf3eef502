"""What the plots share: reading a `Result` with its failures, and axes that those cannot wreck."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._result import History, Result
from spsa_jax._util import _checks
from spsa_jax._util._template import in_order
from spsa_jax._util._types import PyTree

Measure = Callable[[PyTree], Any]

FAILURE_COLOR = "tab:red"
# Positive values that span this factor get a logarithmic axis.
_LOG_SPAN = 30


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def checked(result: Result) -> Result:
    """Refuse anything that is not a result."""
    return _checks.instance("result", result, Result, "what `run`, `sweep` or `minimize` returned")


def history(result: Result) -> History:
    """Return a result's history, or say how to get one."""
    found = checked(result).history
    if found is None or not len(found.step):
        raise ValueError("`result` has no history; pass `record_every=` to `run` or `minimize`.")
    return found


def grid(result: Result) -> dict[str, np.ndarray]:
    """Return a sweep's hyperparameters in the order of its axes; none for a plain run."""
    values = checked(result).grid or {}
    return {name: np.asarray(values[name]) for name in result.axes if name in values}


def by_setting(result: Result, field: Any) -> np.ndarray:
    """Reshape a per-run field to (point of the grid, run, ...)."""
    settings = int(np.prod([len(values) for values in grid(result).values()]))
    batch = np.shape(result.status)
    runs = int(np.prod(batch)) // settings
    return np.asarray(field).reshape(settings, runs, *np.shape(field)[len(batch) :])


def setting_labels(hyperparameters: dict[str, np.ndarray], prefix: str | None) -> list[str]:
    """Name each point of a grid."""
    names = [[f"{name} = {v:.3g}" for v in values] for name, values in hyperparameters.items()]
    points = np.ndindex(*map(len, names))
    labels = [[axis[i] for axis, i in zip(names, point, strict=True)] for point in points]
    return [", ".join([prefix, *label] if prefix else label) for label in labels]


def failures(result: Result) -> np.ndarray:
    """Tell for each run whether it failed."""
    return ~np.asarray(result.success)


def one_answer(result: Result) -> PyTree:
    """Return the first run's answer, as an example of the parameters."""
    first = jax.tree.map(lambda x: np.asarray(x)[(0,) * np.ndim(result.status)], result.x)
    return in_order(first, result.x)


def evaluate(measure: Measure, tree: PyTree, batch: tuple[int, ...]) -> np.ndarray:
    """Apply a scalar function to each of the pytrees stacked on the leading axes `batch`."""
    size = int(np.prod(batch))
    rows = jax.tree.map(lambda x: np.asarray(x).reshape(size, *np.shape(x)[len(batch) :]), tree)
    scalar = lambda x: _step.as_scalar(measure(in_order(x, tree)), float)
    try:
        values = jax.lax.map(scalar, rows, batch_size=min(size, 1024))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        # A NumPy function, as `minimize` takes.
        points = (jax.tree.map(lambda x, i=i: x[i], rows) for i in range(size))
        with np.errstate(all="ignore"):
            values = np.array([measure(in_order(point, tree)) for point in points])
    return np.asarray(values, float).reshape(batch)


def quantiles(values: np.ndarray, band: float, axis: int) -> np.ndarray:
    """Return the band's lower edge, the median and the upper edge. NaN ranks as +∞."""
    band = _checks.number("band", band, "between 0 and 1", lambda share: 0 <= share <= 1)
    levels = [0.5 - band / 2, 0.5, 0.5 + band / 2]
    return np.quantile(np.where(np.isnan(values), np.inf, values), levels, axis, method="nearest")


def wants_log(values: np.ndarray) -> bool:
    """Tell whether the values read better on a logarithmic scale."""
    values = values[np.isfinite(values) & (values != 0)]
    return bool(values.size and values.min() > 0 and values.max() / _LOG_SPAN >= values.min())


def is_geometric(values: np.ndarray) -> bool:
    """Tell whether a hyperparameter's values are more evenly spread on a logarithmic scale."""
    if len(values) < 3 or values.min() <= 0:
        return False
    unevenness = lambda x: np.diff(np.sort(x)).max() / (np.ptp(x) or 1)
    return bool(unevenness(np.log(values)) < unevenness(values))


def log_ticks(ax: Axes, values: np.ndarray) -> None:
    """Make the x axis logarithmic. If it spans too few decades, label it at `values`."""
    ax.set_xscale("log")
    if not wants_log(values):
        ticks = np.unique(values)[:: 1 + len(values) // 9]
        ax.set_xticks(ticks, [f"{value:.3g}" for value in ticks])
        ax.xaxis.set_minor_formatter(NullFormatter())


def mark_top(ax: Axes, positions: Any, color: Any) -> None:
    """Put a cross on the top edge at each position."""
    style = {"color": color, "marker": "x", "linestyle": "none", "clip_on": False}
    ax.plot(positions, np.ones(len(positions)), transform=ax.get_xaxis_transform(), **style)


def mark_failures(ax: Axes, positions: np.ndarray, failed: np.ndarray, color: Any) -> None:
    """Count the failed runs above each position. `failed` has the shape (position, run)."""
    some = failed.any(axis=1)
    if not some.any():
        return
    mark_top(ax, positions[some], color)
    for position, row in zip(positions[some], failed[some], strict=True):
        # Counts from other curves may be there already.
        taken = sum(getattr(text, "xy", None) == (position, 1) for text in ax.texts)
        ax.annotate(
            f"{row.sum()}/{row.size}",
            (position, 1),
            (0, -14 - 10 * taken),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="center",
            color=color,
            fontsize="small",
        )


def with_failures(label: str | None, failed: np.ndarray) -> str:
    """Add the number of failed runs to a legend entry."""
    note = f"{failed.sum()} of {failed.size} failed" if failed.any() else ""
    return f"{label} ({note})" if label and note else label or note


def legend(ax: Axes) -> Axes:
    """Draw a legend if anything has a label."""
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax


def name_of(function: Callable[..., Any] | None, default: str) -> str:
    """Return an axis label for a function of the parameters, or `default` if there is none."""
    name = getattr(function, "__name__", "")
    return default if function is None else f"{name if name.isidentifier() else 'measure'}(θ)"
