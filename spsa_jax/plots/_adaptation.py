"""What `tracking` has learned."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from spsa_jax._core._result import Result
from spsa_jax._methods._tracking._method import TrackingState
from spsa_jax.plots import _drawing, _results


def adaptation(
    result: Result,
    *,
    band: float = 0.8,
    label: str | None = None,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot the gain and the rate of `tracking` against the step, and the response that it learned.

    Args:
      result: Of `run` or `sweep` under `tracking`, with a history from `record_every=`.
      band: The share of the runs that the band around their median holds.
      label: A name for the legend.
      ax: Three axes to draw on. By default a new figure is made.

    Returns:
      The three axes.
    """
    history = _results.history(result)
    state = result.method_state
    while not isinstance(state, TrackingState) and hasattr(state, "inner"):
        state = state.inner
    if not isinstance(state, TrackingState) or history.rate is None:
        raise ValueError("`result` must come from `run` or `sweep`, with the method `tracking()`.")
    if ax is None:
        _, ax = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    if isinstance(ax, Axes) or len(ax) != 3:
        raise ValueError("`ax` must hold three axes: for the gain, the rate and the response.")

    response = state.response
    panels = [
        ("step", history.step, "gain", history.gain),
        ("step", history.step, "rate", history.rate),
        ("samples after a probe", np.arange(response.shape[-1]), "response", response),
    ]
    labels = _results.setting_labels(_results.grid(result), label)
    failed = _results.by_setting(result, _results.failures(result))
    for panel, (x_name, positions, name, values) in zip(ax, panels, strict=True):
        for runs, text, lost in zip(
            _results.by_setting(result, values), labels, failed, strict=True
        ):
            low, median, high = _results.band(runs, band, axis=0)
            style = "o-" if name == "response" else "-"
            (line,) = panel.plot(positions, median, style, label=_drawing.with_failures(text, lost))
            panel.fill_between(positions, low, high, color=line.get_color(), alpha=0.2, lw=0)
        panel.set(xlabel=x_name, ylabel=name, yscale="linear" if name == "response" else "log")
    ax[2].locator_params(axis="x", integer=True)
    _drawing.legend(ax[0])
    return ax
