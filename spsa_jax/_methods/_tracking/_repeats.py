"""What `tracking` makes of values and inputs that repeat: slow, coarse or stuck equipment."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._methods._tracking._level import Level
from spsa_jax._methods._tracking._response import LAGS
from spsa_jax._trees import _tree

# So many repeats outlast any delay. The sensor or the actuator is then stuck, or too coarse for the
# probes. So the gain grows at this rate, though for a sensor that once worked only so many times.
_STUCK = LAGS
_WIDENING = 0.01
_WIDENING_STEPS = 100
# A gain below this share of its first limit grows at the faster rate, and for as long as it takes.
# A leap of the level lifts it too.
TINY_GAIN = 0.01
_FAST_WIDENING = 0.1


class Repeats(NamedTuple):
    """The counts of what has not changed. A tie is a value that is no news.

    Attributes:
      tied: The last tie.
      ties, last_ties: The ties since the last news, and those just before it.
      applied, inputs: The last input, and how often each of its coordinates has repeated.
    """

    tied: jax.Array
    ties: jax.Array
    last_ties: jax.Array
    applied: jax.Array
    inputs: jax.Array

    @classmethod
    def none(cls, start: jax.Array) -> Repeats:
        """Return the counts before the first probe."""
        zero = jnp.zeros((), start.dtype)
        return cls(zero + jnp.finfo(start.dtype).max, zero, zero, start, jnp.zeros_like(start))

    @property
    def is_input_stuck(self) -> jax.Array:
        """Whether each coordinate of the input has ceased to change."""
        return self.inputs > _STUCK

    @property
    def is_waiting(self) -> jax.Array:
        """Whether the values, or a coordinate of the input, have ceased to change."""
        return (self.ties > _STUCK) | self.is_input_stuck.any(axis=-1)

    @property
    def is_stuck(self) -> jax.Array:
        """Whether wider probes have not helped."""
        return jnp.maximum(self.ties, self.inputs.max()) > _STUCK + _WIDENING_STEPS

    def see(
        self, value: jax.Array, level: Level, applied: jax.Array, is_free: jax.Array
    ) -> Repeats:
        """Take in an observation, whose input should have changed in the coordinates `is_free`."""
        # The meter was not read again, or has dropped out to a value that it gave before. The
        # values of one that is only coarse go back and forth, and each change is news.
        last, _, earlier = level.recent
        has_dropped_out = ((value == self.tied) & (last != earlier)) | level.is_same_spike(value)
        is_tie = ((value == last) & (level.seen > 0)) | has_dropped_out
        return Repeats(
            tied=jnp.where(is_tie, value, self.tied),
            ties=jnp.where(is_tie, self.ties + 1, 0),
            last_ties=jnp.where(is_tie, self.last_ties, self.ties),
            applied=applied,
            inputs=jnp.where((applied == self.applied) & is_free, self.inputs + 1, 0),
        )

    def widening(self, level: Level, share_of_limit: jax.Array) -> jax.Array:
        """Return the gain's factor, for probes that may be lost on a coarse sensor or actuator."""
        # Many dropouts in a row may be chance. So may a wait as long as the last, at a slow meter.
        is_dropout = self.tied != level.recent[0]
        ties = self.ties - jnp.where(is_dropout, _WIDENING_STEPS, self.last_ties)
        is_lost = jnp.maximum(ties, self.inputs.max()) > _STUCK
        has_waited = (ties > _STUCK + _WIDENING_STEPS) & (level.scatter > 0)
        growth = _tree.first_of(
            (is_lost & (share_of_limit < TINY_GAIN), _FAST_WIDENING),
            (is_lost & ~has_waited, _WIDENING),
            otherwise=0.0,
        )
        return 1 + growth.astype(ties.dtype)
