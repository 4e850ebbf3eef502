"""What slows the rank search once it has arrived, and wakes it when the optimum moves."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._numerics import epsilon, scaled
from spsa_jax._trees import _tree
from spsa_jax._trees._tree import squared_norm
from spsa_jax._trees._types import PyTree


class Progress(NamedTuple):
    """A test of whether the search's mean is still going anywhere.

    Attributes:
      horizon: T, the number of steps that the test and the average look back.
      travel: The sum of the steps over the horizon, in units of the present probes.
      chance: The squared length that `travel` would have in a random walk.
    """

    horizon: jax.Array
    travel: PyTree
    chance: jax.Array

    def ratio(self) -> jax.Array:
        """Return the squared travel over that of a random walk."""
        return squared_norm(self.travel) / (self.chance + epsilon(self.chance) ** 2)

    def with_step(self, step: PyTree, growth: jax.Array, weight: jax.Array) -> Progress:
        """Take in `weight` of a step, and the change of the log gain."""
        fade = 1 - weight / self.horizon
        # A shrinking gain is progress too: it makes earlier steps look long.
        travel = scaled(fade * jnp.exp(-c.NARROWING * growth), optax.tree.add(self.travel, step))
        chance = fade**2 * (self.chance + squared_norm(step))
        return self._replace(travel=travel, chance=chance)

    def with_next_horizon(self, slope: jax.Array, least: jax.Array, weight: jax.Array) -> Progress:
        """Lengthen the horizon while the mean stays, and shorten it towards `least` if not."""
        ratio = self.ratio()
        unlikely = 2 + c.ALARM * math.sqrt(2 / _tree.size(self.travel))
        alarm = jnp.maximum(jnp.maximum(ratio, slope + 1) - unlikely, 0)
        change = c.AGEING - c.REFRESHING * ratio - self.horizon * alarm / least
        return self._replace(horizon=jnp.maximum(self.horizon + weight * change, least))
