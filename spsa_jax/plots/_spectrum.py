"""The power spectrum of an exploration."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from matplotlib.axes import Axes

from spsa_jax._core import _random
from spsa_jax._core._exploration import Exploration, check_exploration
from spsa_jax._tracing import _user_code
from spsa_jax._trees import _flat
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks, _inputs
from spsa_jax.plots import _drawing

# The steps in a segment of Welch's method. Half as many frequencies are enough for a smooth curve.
_SEGMENT = 128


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
    variance of ξ, through which the value of the objective at the optimum disturbs the iterates.
    Zig-zag brings that to zero.

    Args:
      exploration: Any exploration, such as `zigzag()`.
      steps: The length of the sequence to draw. A longer one gives a smoother curve.
      key: An int or a JAX key, which seeds the sequence.
      like: An example of the parameters to explore. It is needed only if the sequence depends on
        their shape, as that of `sinusoids` does and that of `markov` may.
      label: The entry in the legend.
      ax: The axes to draw on. By default a new figure is made.

    Returns:
      The axes.
    """
    from scipy.signal import welch  # slow to import

    steps = _checks.whole("steps", steps, minimum=2 * _SEGMENT)
    check_exploration(exploration)
    like = exploration.example() if like is None else like
    like = jax.tree.map(jnp.asarray, _inputs.as_params(like))
    staged = _user_code.stage_parts(exploration, like)
    key = _random.key_data(key)

    @jax.jit
    def draw_sequence() -> PyTree:
        # The probes of one step are consecutive terms of the sequence.
        xi, _ = staged.sample(staged.start(key, like), key, 0, like, steps)
        return xi

    by_coordinate = _flat.ravel(draw_sequence(), (steps,)).T
    frequency, power = welch(by_coordinate, nperseg=_SEGMENT, detrend=False, return_onesided=False)
    shown = frequency >= 0

    ax = _drawing.axes(ax)
    ax.plot(frequency[shown], power.mean(axis=0)[shown], label=label)
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="frequency (cycles per step)", ylabel="power spectral density of ξ")
    _drawing.legend(ax)
    return ax
