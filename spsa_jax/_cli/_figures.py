"""The figures of `spsa-jax reproduce`, drawn from the tables that it writes.

They bypass pyplot, so they need no display and no backend.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spsa_jax._cli import _paper
from spsa_jax._cli._paper import Table, column
from spsa_jax.plots import _drawing

_COLORS = dict(zip(_paper.EXPLORATIONS, ("C0", "C1"), strict=True))
_RUN_COLORS = "C2", "C3", "C4", "C5"
_MEASURED: dict[str, Any] = {"fmt": "o", "markersize": 4, "capsize": 3}
# A 95% interval, in standard errors.
_ERRORS = 1.96


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(1.5 + 4 * count, 3.9), dpi=130, layout="constrained")
    figure.suptitle(title, fontsize="medium")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def _size(table: Table) -> str:
    failed = column(table, "failed").sum()
    note = f"; {failed} runs failed in all and have no average" if failed else ""
    return f"{table[-1]['runs']} runs of {table[-1]['steps']:,} steps{note}"


def divergence(outcomes: Table, paths: Table) -> Figure:
    """Figure 1: four runs with each gain."""
    figure, panels = _panels(2, "1SPSA on θ², from the same four starts")
    formulas = {"oblivious": r"$n^{-0.3}$", "active": r"$n^{-0.3}\sqrt{1+\theta^2}$"}
    for ax, (gain, formula) in zip(panels, formulas.items(), strict=True):
        for run in range(4):
            steps, theta = (column(paths, name, gain=gain, run=run) for name in ("step", "theta"))
            overflowed = steps[-1] < outcomes[0]["steps"]
            # A run that overflowed rests at its last finite iterate until it is stopped.
            last = np.argmax(abs(theta)) if overflowed else len(steps)
            ax.plot(steps[: last + 1] + 1, abs(theta[: last + 1]), lw=0.9, color=_RUN_COLORS[run])
            if overflowed:
                ax.plot(steps[last] + 1, abs(theta[last]), "x", color=_RUN_COLORS[run])
        diverged, runs = (column(outcomes, name, gain=gain)[0] for name in ("diverged", "runs"))
        title = f"{gain} gain, ε = {formula}\n{diverged} of {runs} runs overflow"
        ax.set(xscale="log", yscale="log", xlabel="step n + 1", ylabel="|θ|")
        ax.set_title(title, fontsize="medium")
    return figure


def variance(paper: Table, settled: Table, curves: Table) -> Figure:
    """Figure 2: the scaled variance of the mean gradient, at two step sizes, and its limit."""
    figure, (ax,) = _panels(1, f"Variance of the mean gradient\n{_size(paper)}")
    figure.set_size_inches(7.5, 4.4)
    middles = []
    for name, color in _COLORS.items():
        curve, point = (functools.partial(column, t, exploration=name) for t in (curves, settled))
        eps, limit = curve("eps"), curve("gradient_variance_limit")
        ax.plot(eps, limit, color=color)
        value = point("gradient_variance")
        bars = [value - point("gradient_variance_low"), point("gradient_variance_high") - value]
        ax.errorbar(point("eps"), value, bars, color=color, **_MEASURED)
        value = column(paper, "gradient_variance", exploration=name)
        ax.plot(point("eps"), value, "o", color=color, markerfacecolor="none", markersize=5)
        end = eps[-1], limit[-1]
        ax.annotate(name, end, (10, 0), textcoords="offset points", color=color, size="large")
        middles.append((eps[len(eps) // 2], limit[len(eps) // 2]))
    (middle, high), (_, low) = middles
    arrow = {"arrowstyle": "<->", "shrinkA": 6, "shrinkB": 6}
    ax.annotate("", (middle, high), (middle, low), arrowprops=arrow)
    gap = f"  {float(f'{high / low:.1g}'):,.0f} times smaller"
    ax.text(middle, (high * low) ** 0.5, gap, va="center", size="large")
    ax.plot([], [], color="gray", label="limit as N → ∞, nothing fitted")
    ax.plot([], [], "o", color="gray", markerfacecolor="none", label="the paper's step sizes")
    label = f"steps {1 / _paper.SMALLER_STEPS:.0f} times smaller, 95% interval"
    ax.plot([], [], "o", color="gray", markersize=4, label=label)
    ax.set(xlabel="gain ε•", ylabel="(N − N₀) · Var(mean ∇Γ)", yscale="log")
    ax.set_xlim(right=eps[-1] + 0.18 * np.ptp(eps))  # room for the names
    ax.legend(loc="center left", fontsize="small", frameon=False)
    return figure


def bias(paper: tuple[Table, Table], lowered: tuple[Table, Table]) -> Figure:
    """The mean of the averaged iterate less θ_opt: in Figure 2's runs, and on the lowered Γ."""
    figure, panels = _panels(2, "Bias of the averaged iterate, with 95% intervals")
    titles = "Figure 2's runs, where the step size dominates", "Γ − min Γ, which has the same θ*"
    for ax, title, tables in zip(panels, titles, (paper, lowered), strict=True):
        for name, color in _COLORS.items():
            point, curve = (functools.partial(column, t, exploration=name) for t in tables)
            bars = _ERRORS * point("bias_std_error")
            ax.errorbar(point("eps"), point("bias"), bars, color=color, label=name, **_MEASURED)
            ax.plot(curve("eps"), curve("bias_limit"), color=color)
            if tables is paper:
                ax.plot(curve("eps"), curve("bias_predicted"), "--", color=color)
        ax.plot([], [], color="gray", label="theory: θ* − θ_opt, of order ε•²")
        if tables is paper:
            ax.plot([], [], "--", color="gray", label="with the term of first order in α")
            ax.set_ylim(bottom=1.4 * ax.get_ylim()[0])  # room for the legend
        ax.set(xlabel="ε•", ylabel="mean of the average − θ_opt")
        ax.set_title(f"{title}\n{_size(tables[0])}", fontsize="medium")
        _drawing.legend(ax)
    return figure


def rate(table: Table) -> Figure:
    """The mean-square error of the average against the number of steps."""
    title = f"Error of the average on Γ − min Γ, ε• = {_paper.RATE_GAIN}"
    figure, (ax,) = _panels(1, f"{title}\n{_size(table)} at most")
    for name, color in _COLORS.items():
        point = functools.partial(column, table, exploration=name)
        bars = _ERRORS * point("mse_std_error")
        ax.errorbar(point("steps"), point("mse"), bars, color=color, label=name, **_MEASURED)
        ax.plot(point("steps"), point("mse_limit"), color=color)
    ax.plot([], [], color="gray", label="theory, of order 1/N")
    ax.set(xscale="log", yscale="log", xlabel="steps N", ylabel="mean of (average − θ*)²")
    _drawing.legend(ax)
    return figure
