"""What slows `auto` down once it has arrived, and wakes it when the optimum moves."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._auto._geometry import scaled, total
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree


class Progress(NamedTuple):
    """A test of whether the centre is still going anywhere.

    Attributes:
      horizon: T, the number of steps that the test and the average look back.
      travel: The sum of the steps over the horizon, in units of the present probes.
      chance: The squared length that `travel` would have in a random walk.
    """

    horizon: jax.Array
    travel: PyTree
    chance: jax.Array

    def add(self, step: PyTree, growth: jax.Array, slope: jax.Array, least: float) -> Progress:
        """Take in a step, the change of the log gain, and the evidence of a slope."""
        fade = 1 - 1 / self.horizon
        # A shrinking gain is progress too: it makes earlier steps look long.
        travel = scaled(fade * jnp.exp(-1.7 * growth), optax.tree.add(self.travel, step))
        chance = fade**2 * (self.chance + total(jnp.square, step))
        ratio = total(jnp.square, travel) / (chance + 1e-12)
        # Evidence far beyond chance means that the optimum has moved: start afresh quickly.
        alarm = jnp.maximum(jnp.maximum(ratio, slope + 1) - 2 - 8 / math.sqrt(_tree.size(step)), 0)
        horizon = self.horizon * (1 - alarm / least) + 0.54 - 0.41 * ratio
        return Progress(jnp.maximum(horizon, least), travel, chance)
