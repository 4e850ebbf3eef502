"""What `tracking` makes of an observation: its surprise z, free of level, units and spikes.

docs/tracking.md has the equations, with the symbols that the comments here give.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees._tree import ratio

# The rates of the running means, of which the best predictor is the baseline. At a rate of 1, the
# echo of a probe in the next surprise would be as strong as the probe's own effect.
_RATES = (0.5, 0.25, 0.07, 0.02)
_RATE_OF_ERRORS = 0.016
_RATE_OF_SCATTER = 0.07
# For normal noise, these make a standard deviation of a mean distance, and of the lesser of two.
_OF_MEAN_DISTANCE = 1.25
_OF_LESSER_DISTANCE = 1.8
# A surprise counts as at most so many scatters.
_LARGEST_SURPRISE = 4.0
# After one beyond that, a value this much nearer to it than to the baseline shows a new level.
_AGREEMENT = 0.3
# Two spikes can do that too. So a rise counts as a leap only if it has lasted so many more samples.
_CONFIRMATIONS = 3
# The opening outlasts any delay. Within it, the scatter forgets at least at this rate.
_OPENING = 14
_RATE_IN_OPENING = 0.2


class Level(NamedTuple):
    """The memory of the observations.

    Attributes:
      seen: How many there have been.
      recent: The last three, newest first.
      means, errors: The running means, and how far each has been off, in scatters.
      scatter: σ, the typical distance from the baseline.
      spike: The last value that was an outlier.
      former, pending: The baseline before the level last moved, and the samples until that counts.
    """

    seen: jax.Array
    recent: jax.Array
    means: jax.Array
    errors: jax.Array
    scatter: jax.Array
    spike: jax.Array
    former: jax.Array
    pending: jax.Array

    @classmethod
    def empty(cls, dtype: np.dtype) -> Level:
        """Return the memory before the first observation."""
        zero, zeros = jnp.zeros((), dtype), jnp.zeros(len(_RATES), dtype)
        return cls(zero, jnp.zeros(3, dtype), zeros, zeros, zero, zero, zero, zero)

    @property
    def is_opening(self) -> jax.Array:
        """Whether the scatter is still too uncertain to tell a spike by."""
        return (self.seen <= _OPENING) | (self.scatter == 0)

    def is_same_spike(self, value: jax.Array) -> jax.Array:
        """Tell whether a value is an outlier, and the very same as the last."""
        distance = abs(value - _of_least(self.means, self.errors))
        is_outlier = ~self.is_opening & (distance > _LARGEST_SURPRISE * self.scatter)
        return is_outlier & (value == self.spike)

    def see(self, value: jax.Array) -> tuple[jax.Array, jax.Array, Level]:
        """Take in an observation. Return its surprise, and its leap.

        That is 1, unless the level has risen by so many times the largest surprise.
        """
        last, before, earlier = jnp.where(self.seen == 0, value, self.recent)
        # One spike never lies in both of these differences.
        lesser = _OF_LESSER_DISTANCE * jnp.minimum(abs(value - last), abs(before - earlier))
        rate = jnp.maximum(1 / jnp.maximum(self.seen, 1), _RATE_IN_OPENING)
        scatter = jnp.where(self.is_opening, _towards(self.scatter, lesser, rate), self.scatter)
        limit = _LARGEST_SURPRISE * scatter

        baseline = _of_least(self.means, self.errors)
        is_outlier = abs(last - baseline) > limit
        has_moved = is_outlier & (abs(value - last) < _AGREEMENT * abs(value - baseline))
        is_new = has_moved & ~self.is_opening & (self.pending == 0)
        former = jnp.where(is_new, baseline, self.former)
        pending = jnp.where(is_new, _CONFIRMATIONS, jnp.maximum(self.pending - 1, 0))
        rise = jnp.minimum(value, self.recent.min()) - former
        leap = jnp.maximum(ratio(jnp.where(self.pending == 1, rise, 0), limit), 1)
        starts_anew = self.is_opening | has_moved
        # As a baseline, the last value alone would echo each probe in full.
        median = jnp.clip(last, jnp.minimum(before, earlier), jnp.maximum(before, earlier))
        anew = jnp.where(self.is_opening, median, last)
        means, baseline = (jnp.where(starts_anew, anew, x) for x in (self.means, baseline))
        deviation = jnp.clip(value - baseline, -limit, limit)

        usual = _towards(scatter, _OF_MEAN_DISTANCE * abs(deviation), _RATE_OF_SCATTER)
        scatter = jnp.where(self.is_opening, scatter, usual)
        misses = (baseline - means) + deviation
        level = Level(
            seen=self.seen + 1,
            recent=jnp.stack([value, last, before]),
            means=means + np.array(_RATES, means.dtype) * misses,
            errors=_towards(self.errors, ratio(abs(misses), scatter), _RATE_OF_ERRORS),
            scatter=scatter,
            spike=jnp.where(abs(value - baseline) > limit, value, self.spike),
            former=former,
            pending=pending,
        )
        return ratio(deviation, scatter), leap, level


def _towards(mean: jax.Array, term: jax.Array, rate: jax.Array | float) -> jax.Array:
    return mean + rate * (term - mean)


def _of_least(values: jax.Array, keys: jax.Array) -> jax.Array:
    """Return the first value with the least key. A gather would not fuse with the rest."""
    value, key = values[0], keys[0]
    for other, its_key in zip(values[1:], keys[1:], strict=True):
        value, key = jnp.where(its_key < key, other, value), jnp.minimum(its_key, key)
    return value
