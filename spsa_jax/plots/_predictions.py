"""Plots that explain the variance of the average."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from spsa_jax import theory
from spsa_jax._algorithm._descent import Descent
from spsa_jax._algorithm._exploration import Exploration, check_exploration
from spsa_jax._algorithm._method import Method
from spsa_jax._algorithm._result import Result
from spsa_jax._util import _checks, _flat, _random, _space, _staging
from spsa_jax._util._types import PyTree
from spsa_jax.plots import _drawing, _variance


def variance(
    result: Result,
    fun: Callable[..., Any],
    make_method: Callable[..., Method],
    *,
    observe: Callable[[PyTree], PyTree] | None = None,
    noise_std: float = 0.0,
    args: tuple = (),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the scaled variance of the average against ε•, beside the curve that theory predicts.

    Points are (N − N₀) · trace Cov across runs, with 95% intervals. The curve is their limit by
    `theory.predict`; nothing is fitted. Failed runs have no average, and are counted at the top.

    Args:
      result: A `sweep` with `runs=` over one hyperparameter, usually ε•.
      fun: The objective, without its noise.
      make_method: As given to `sweep`. It must return `descent(..., average_from=N₀)`.
      observe: As given to `sweep`, to plot the variance of `result.observed` instead of `result.x`.
      noise_std, args: As in `theory.predict`.
      label: The legend's entry.
      ax: The axes to draw on.
    """
    grid, batch = _drawing.grid(result), np.shape(result.status)
    if len(grid) != 1 or len(batch) != 2 or batch[1] < 2:
        raise ValueError("`result` must be a `sweep` over one hyperparameter, with `runs` ≥ 2.")
    if observe is not None and result.observed is None:
        raise ValueError("`observe` was not given to `sweep`; pass it there too.")
    ((name, positions),) = grid.items()
    steps, good = int(np.max(result.nit)), ~_drawing.failures(result)
    averages = _flat.ravel(result.x if observe is None else result.observed, batch)
    intervals = []
    for position, rows, kept in zip(positions, averages, good, strict=True):
        _, first = _averaging(make_method(**{name: position}))
        if kept.any() and first >= steps:
            raise ValueError(f"`average_from` is {first}, but the runs took only {steps} steps.")
        intervals.append(_variance.measured(rows[kept], steps - first))
    value, low, high = np.array(intervals).T

    spaced = np.geomspace if positions.min() > 0 else np.linspace
    between, limits = spaced(positions.min(), positions.max(), 12), []
    if good.any():
        typical = np.median(_flat.ravel(result.x, batch)[good], axis=0)
        x0 = _flat.unravel(typical, _drawing.one_answer(result))
        for position in between:
            estimator, _ = _averaging(make_method(**{name: position}))
            prediction = theory.predict(fun, estimator, x0, noise_std, args=args)
            limits.append(_variance.predicted(prediction, observe))

    ax = _drawing.axes(ax)
    entry = _drawing.with_failures(label or "measured", ~good)
    points = ax.errorbar(
        positions, value, [value - low, high - value], fmt="o", ms=4, capsize=3, label=entry
    )
    color = points[0].get_color()
    ax.plot(
        between[: len(limits)], limits, color=color, label=f"{label}, theory" if label else "theory"
    )
    _drawing.mark_failures(ax, positions, ~good, color)
    if positions.min() > 0:
        _drawing.log_ticks(ax, positions)
    if np.any(value > 0):
        ax.set_yscale("log")
    mean = _drawing.name_of(observe, "θ")
    ax.set(xlabel="ε•" if name == "eps" else name, ylabel=f"(N − N₀) · Var(mean {mean})")
    return _drawing.legend(ax)


def _averaging(method: Method) -> tuple[Any, int]:
    """Return a method's estimator and the first step of its average."""
    if not isinstance(method, Descent) or method.average_from is None:
        raise ValueError("`make_method` must return `descent(..., average_from=N₀)`.")
    return method.estimator, int(method.average_from)


def spectrum(
    exploration: Exploration,
    *,
    steps: int = 2**17,
    key: Any = 0,
    like: PyTree = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the power spectral density of ξ, averaged over its coordinates, by Welch's method.

    It is scaled so that its mean is the variance of ξ. Its value at frequency 0 is the long-run
    variance, which multiplies (Γ(θ*)/ε)² in Σ_CLT and which zig-zag brings to zero.

    Args:
      exploration: Any exploration.
      steps: The length of the sequence to draw.
      key: Seeds it.
      like: The parameters to explore. It is needed only for a `markov` that looks into them.
      label: The legend's entry.
      ax: The axes to draw on.
    """
    from scipy.signal import welch  # slow to import

    steps = _checks.whole("steps", steps, minimum=256)
    like = check_exploration(exploration).example() if like is None else like
    like = jax.tree.map(jnp.asarray, _space.as_params(like))
    staged, key = _staging.stage_parts(check_exploration(exploration), like), _random.key_data(key)
    # The probes of one step are consecutive terms of the sequence.
    xi, _ = jax.jit(lambda: staged.sample(staged.start(key, like), key, 0, like, steps))()
    frequency, power = welch(
        _flat.ravel(xi, (steps,)).T, nperseg=128, detrend=False, return_onesided=False
    )
    power = power.mean(axis=0)
    ax = _drawing.axes(ax)
    ax.plot(frequency[frequency >= 0], power[frequency >= 0], label=label)
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="frequency (cycles per step)", ylabel="power spectral density of ξ")
    return _drawing.legend(ax)
