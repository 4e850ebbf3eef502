"""The figures of `spsa-jax reproduce`, drawn from the tables that it writes.

They bypass pyplot, so they need no display and no backend.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spsa_jax._cli import _paper
from spsa_jax._cli._paper import Averages
from spsa_jax._cli._tables import Table, column, select

_COLORS = {"i.i.d.": "C0", "zig-zag": "C1"}
# These differ in lightness, so a colour-blind reader can tell them apart too.
_RUN_COLORS = "black", "#0072B2", "#CC79A7", "#F0C020"
_MEASURED: dict[str, Any] = {"fmt": "o", "markersize": 4, "capsize": 3}
# Half the width of a 95% interval, in standard errors.
_Z_95 = 1.96
_GAIN_LABEL = "exploration gain ε•"


def _figure(width: float, title: str, key: str) -> Figure:
    """Return an empty figure with a title above, and a key to its symbols below."""
    figure = Figure(figsize=(width, 4.6), dpi=130, layout="constrained")
    figure.suptitle(title, fontsize="medium")
    figure.supxlabel(key, fontsize="small", color="0.3")
    return figure


def _describe_size(table: Table) -> str:
    failed = column(table, "failed").sum()
    note = f"; {failed} runs failed in all and have no average" if failed else ""
    return f"{table[-1]['runs']} runs of {table[-1]['steps']:,} steps{note}"


def _add_to_legend(ax: Axes, label: str, line: str = "-", **style: Any) -> None:
    """Explain a style that both explorations share."""
    ax.plot([], [], line, color="gray", label=label, **style)


def divergence(outcomes: Table, paths: Table) -> Figure:
    """Draw Figure 1: a few runs with each gain."""
    figure = _figure(
        width=9.5,
        title="One-observation SPSA on θ², from the same four starts",
        key="Each colour is one start. The panels have very different scales.",
    )
    decay = f"n^{{-{_paper.GAIN_EXPONENT}}}"
    formulas = {"oblivious": decay, "active": decay + r"\sqrt{1+\theta^2}"}
    for ax, (gain, formula) in zip(figure.subplots(1, 2), formulas.items(), strict=True):
        (outcome,) = select(outcomes, gain=gain, exponent=_paper.GAIN_EXPONENT)
        for run, color in zip(range(_paper.PATHS), _RUN_COLORS, strict=True):
            _draw_path(ax, select(paths, gain=gain, run=run), outcome["steps"], color)
        if any(line.get_marker() == "x" for line in ax.lines):
            _add_to_legend(ax, "θ² overflows here", "x")
            ax.legend(loc="upper left", fontsize="small")
        count = f"{outcome['diverged']} of {outcome['runs']} runs overflow"
        ax.set_title(f"{gain} gain, ε = ${formula}$\n{count}", fontsize="medium")
        ax.set(xscale="log", xlabel="step n + 1")
        ax.set(yscale="log", ylabel="distance from the minimum, |θ|")
    return figure


def _draw_path(ax: Axes, path: Table, planned_steps: int, color: str) -> None:
    steps = column(path, "step")
    distances = abs(column(path, "theta"))
    if steps[-1] < planned_steps:
        # A run that overflowed rests at its last finite iterate until it is stopped.
        last = np.argmax(distances)
        steps = steps[: last + 1]
        distances = distances[: last + 1]
        ax.plot(steps[-1] + 1, distances[-1], "x", color=color)
    ax.plot(steps + 1, distances, linewidth=0.9, color=color)


def variance(paper: Averages, smaller_steps: Averages) -> Figure:
    """Draw Figure 2: the scaled variance of the mean gradient, at two step sizes, and its limit."""
    figure = _figure(
        width=7.5,
        title=f"Variance of the mean gradient\n{_describe_size(paper.points)}",
        key="Γ is the objective, observed without noise. Its gradient ∇Γ is averaged from step N₀ "
        "to the last step, N.",
    )
    ax = figure.subplots()
    for name, color in _COLORS.items():
        curve = select(paper.curves, exploration=name)
        gains = column(curve, "eps")
        limits = column(curve, "gradient_variance_limit")
        ax.plot(gains, limits, color=color)
        end = (gains[-1], limits[-1])
        ax.annotate(name, end, (10, 0), textcoords="offset points", color=color, size="large")

        points = select(smaller_steps.points, exploration=name)
        values = column(points, "gradient_variance")
        below = values - column(points, "gradient_variance_low")
        above = column(points, "gradient_variance_high") - values
        ax.errorbar(column(points, "eps"), values, [below, above], color=color, **_MEASURED)

        points = select(paper.points, exploration=name)
        values = column(points, "gradient_variance")
        ax.plot(column(points, "eps"), values, "o", color=color, fillstyle="none", markersize=5)
    _mark_ratio(ax, paper.curves)
    _add_to_legend(ax, "limit as N → ∞, nothing fitted")
    _add_to_legend(ax, "the paper's step sizes", "o", fillstyle="none")
    shrinkage = 1 / _paper.SMALLER_STEPS
    _add_to_legend(ax, f"steps {shrinkage:.0f} times smaller, 95% interval", "o", markersize=4)
    ax.set(xlabel=_GAIN_LABEL, ylabel="(N − N₀) · Var(mean ∇Γ)", yscale="log")
    ax.set_xlim(right=max(_paper.GAINS) + 0.18 * np.ptp(_paper.GAINS))  # room for the names
    ax.legend(loc="center left", fontsize="small", frameon=False)
    return figure


def _mark_ratio(ax: Axes, curves: Table) -> None:
    """Join the two limits by an arrow at the middle gain, and give their ratio."""
    gains = np.unique(column(curves, "eps"))
    gain = gains[len(gains) // 2]
    (high,) = column(curves, "gradient_variance_limit", exploration="i.i.d.", eps=gain)
    (low,) = column(curves, "gradient_variance_limit", exploration="zig-zag", eps=gain)
    arrow = {"arrowstyle": "<->", "shrinkA": 6, "shrinkB": 6}
    ax.annotate("", (gain, high), (gain, low), arrowprops=arrow)
    rounded = float(f"{high / low:.1g}")
    text = f"  Here zig-zag's limit is\n  {rounded:,.0f} times smaller"
    ax.text(gain, (high * low) ** 0.5, text, va="center", size="large")


def bias(paper: Averages, lowered: Averages) -> Figure:
    """Draw the mean of the averaged iterate less θ_opt: in Figure 2's runs, and on Γ − min Γ."""
    figure = _figure(
        width=9.5,
        title="Bias of the averaged iterate, with 95% intervals",
        key="Γ is the objective, θ* the point to which the iterates converge, and α the step size. "
        "On the left the two solid lines overlap.",
    )
    left, right = figure.subplots(1, 2)
    _draw_bias(left, paper, "Figure 2's runs, where the step size dominates")
    _draw_bias(right, lowered, "On Γ − min Γ, which has the same θ*")
    for name, color in _COLORS.items():
        curve = select(paper.curves, exploration=name)
        left.plot(column(curve, "eps"), column(curve, "bias_predicted"), "--", color=color)
    _add_to_legend(left, "with the term of first order in α", "--")
    bottom, _ = left.get_ylim()
    left.set_ylim(bottom=1.5 * bottom)  # room for the legend
    left.legend(loc="lower right", fontsize="small")
    right.legend(loc="lower left", fontsize="small")
    return figure


def _draw_bias(ax: Axes, averages: Averages, title: str) -> None:
    for name, color in _COLORS.items():
        _draw_means(ax, select(averages.points, exploration=name), "eps", "bias", name)
        curve = select(averages.curves, exploration=name)
        ax.plot(column(curve, "eps"), column(curve, "bias_limit"), color=color)
    _add_to_legend(ax, "theory: θ* − minimizer, of order ε•²")
    ax.set(xlabel=_GAIN_LABEL, ylabel="mean of the average − minimizer")
    ax.set_title(f"{title}\n{_describe_size(averages.points)}", fontsize="medium")


def rate(table: Table) -> Figure:
    """Draw the mean-square error of the average against the number of steps."""
    figure = _figure(
        width=5.5,
        title=f"Error of the average on Γ − min Γ, with the gain ε• = {_paper.RATE_GAIN}\n"
        f"{_describe_size(table)} at most, with 95% intervals",
        key="Γ is the objective, and θ* the point to which the iterates converge.",
    )
    ax = figure.subplots()
    for name, color in _COLORS.items():
        points = select(table, exploration=name)
        _draw_means(ax, points, "steps", "mse", name)
        ax.plot(column(points, "steps"), column(points, "mse_limit"), color=color)
    _add_to_legend(ax, "theory, of order 1/N")
    ax.set(xscale="log", yscale="log", xlabel="steps N", ylabel="mean of (average − θ*)²")
    ax.legend(fontsize="small")
    return figure


def _draw_means(ax: Axes, points: Table, x: str, y: str, exploration: str) -> None:
    """Draw the column `y`, which holds means across runs, with 95% intervals."""
    bars = _Z_95 * column(points, f"{y}_std_error")
    color = _COLORS[exploration]
    ax.errorbar(
        column(points, x), column(points, y), bars, color=color, label=exploration, **_MEASURED
    )
