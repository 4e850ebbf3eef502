"""Whether the loss has plainly risen since the start, judged from the observations alone.

Nothing is assumed of the noise but that it is new in each step. Two tests cover two ways to rise.

- A climb: most of the latest values lie above a ceiling that the first few have set.
- A leap in the very first step, which leaves one value to tell of the start: no later value has
  come near it for so long that it cannot have been a chance low.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._trees import _tree

# So many values make the opening. The ceiling lies above the second highest, since one may be a
# spike, by the range up to that.
_OPENING = 12
# The opening may have missed one level of a noise that has two. So its range counts as no less than
# the mean deviation of all values, unless that is so many times as large, as after a real rise.
_MOST_WIDENING = 30.0
# A value above the ceiling adds 1 to a count, and any other takes off `_SETBACK`. So the count
# grows only if three in four are above, which even without the range is rare: 1 run in 400,000.
_SETBACK = 3
_PLAIN_COUNT = 16
_HIGHEST_COUNT = 24
# Values within so many roundings are the same.
_ROUNDINGS = 64

# The first of n values is the lowest with chance 1/n. If it lies r times as far below their level
# as the later ones do, the chance is about 3/(n r) even under Cauchy noise. So n r must be above
# `_LEAP_ODDS`, and r above `_LEAST_DEPTH`.
_LEAP_ODDS = 75_000
_LEAST_DEPTH = 1.25
# If the rest of the opening all soared so many times as far above that level, as it does when the
# first step flings θ away, that is a second rare event. Then a smaller r is enough.
_SOARING = 1.5
_DEPTH_AFTER_SOARING = 1.05
# The first probe may itself have hit a low spot. That is ruled out if the rest of the opening lies
# above it by so many times its own range, or if θ has gone so far that the gain has doubled.
_CLEARANCE = 3.0
_GAIN_GROWTH = 2.0
# A glitch that hit the first value would have come again within so many steps.
_GLITCH_FREE_STEPS = 900
# An objective with no noise has neither glitches nor long tails, and so needs less of both.
_EXACT_ODDS = 2000
_EXACT_STEPS = 32
# Values reach at least so many mean deviations below their level, or might if they were not skewed.
_LEAST_REACH = 3.0
# The level and the deviation forget so many times as fast as the floor, since a leap makes the
# early values vast. They rest on `_MOST_LOOKS` at most.
_FORGETTING = 3.0
_MOST_LOOKS = 16

# A loop may look only so many times while its steps double, and at least once in `_LONGEST_GAP`.
_LOOKS_PER_DOUBLING = 16
_LONGEST_GAP = 64


class Trend(NamedTuple):
    """What is kept of the observations. Each step is passed to `see`, and some to `look` as well.

    Attributes:
      looks: The looks in the opening so far.
      first, low: The opening's first value, and the lowest of the others.
      first_gain: The gain at the first value.
      top, high: Its highest and second highest value.
      climb: The evidence of a climb.
      span: The steps since the first value.
      level, deviation: Running means of the values since then, and of their distance from that.
      usual_deviation: The mean of all those distances.
      floor: Their lowest up to the last look. It forgets at the rate 1/`span`.
      lowest: The lowest value since the last look.
    """

    looks: jax.Array
    first: jax.Array
    low: jax.Array
    first_gain: jax.Array
    top: jax.Array
    high: jax.Array
    climb: jax.Array
    span: jax.Array
    level: jax.Array
    deviation: jax.Array
    usual_deviation: jax.Array
    floor: jax.Array
    lowest: jax.Array

    @classmethod
    def empty(cls, dtype: np.dtype) -> Trend:
        """Return the trend before the first step."""
        return cls(*[jnp.zeros((), dtype)] * len(cls._fields))

    def see(self, value: jax.Array) -> Trend:
        """Take in the value that a step shows for θ."""
        return self._replace(lowest=jnp.minimum(self.lowest, lax.stop_gradient(value)))

    def look(self, value: jax.Array, mean: jax.Array, gain: jax.Array, steps: jax.Array) -> Trend:
        """Judge a step that has been seen, given its mean value, its gain and the steps it ends."""
        value, mean, gain = lax.stop_gradient((value, mean, gain))
        lowest = self.lowest
        # Empty batches give a loss of 0, which says nothing of the start.
        is_first = (self.looks == 0) | ((self.first == 0) & (mean > 0))
        is_opening = self.looks < _OPENING

        ceiling = self._ceiling()
        evidence = _tree.first_of(
            (lowest > ceiling, jnp.clip(steps, 1, _PLAIN_COUNT / 2)),
            (value > ceiling, 1),
            otherwise=-_SETBACK,
        )
        span = self.span + steps
        share = steps / span
        rate = jnp.clip(_FORGETTING * share, 1 / _MOST_LOOKS, 1)
        level = self.level + rate * (value - self.level)
        distance = abs(value - level)
        unseen = jnp.full_like(lowest, jnp.finfo(lowest.dtype).max)
        later = Trend(
            looks=jnp.minimum(self.looks + 1, _OPENING),
            first=self.first,
            first_gain=self.first_gain,
            low=jnp.where(is_opening, jnp.minimum(self.low, mean), self.low),
            top=jnp.where(is_opening, jnp.maximum(self.top, mean), self.top),
            high=jnp.where(is_opening, jnp.clip(mean, self.high, self.top), self.high),
            climb=jnp.where(is_opening, 0, jnp.clip(self.climb + evidence, 0, _HIGHEST_COUNT)),
            span=span,
            level=level,
            deviation=self.deviation + rate * (distance - self.deviation),
            usual_deviation=self.usual_deviation + share * (distance - self.usual_deviation),
            floor=jnp.minimum(self.floor + share * (lowest - self.floor), lowest),
            lowest=unseen,
        )
        opened = Trend.empty(mean.dtype)._replace(
            looks=jnp.ones_like(mean),
            first=mean,
            low=unseen,
            first_gain=gain,
            top=mean,
            high=-unseen,
            lowest=unseen,
        )
        return _tree.select(is_first, opened, later)

    def has_risen(self, gain: jax.Array, is_exact: bool = False) -> jax.Array:
        """Tell whether the loss has plainly risen. An exact objective is known to have no noise."""
        odds, steps = (_EXACT_ODDS, _EXACT_STEPS) if is_exact else (_LEAP_ODDS, _GLITCH_FREE_STEPS)
        depth = abs(self.level - jnp.minimum(self.floor, self.lowest))
        reach = jnp.maximum(depth, _LEAST_REACH * self.deviation)
        needed = jnp.where(
            self.low > self.level + _SOARING * depth,
            _DEPTH_AFTER_SOARING * depth,
            jnp.maximum(odds / jnp.maximum(self.span, 1), _LEAST_DEPTH) * reach,
        )
        has_leapt = (self.span >= steps) & (
            self.level - self.first > needed + _rounding(self.first)
        )
        is_clear = self.low - self.first > _CLEARANCE * (self.top - self.low)
        has_leapt &= is_clear | (gain > _GAIN_GROWTH * self.first_gain)
        return has_leapt | (self.climb >= _PLAIN_COUNT)

    def _ceiling(self) -> jax.Array:
        extent = jnp.maximum(self.high - jnp.minimum(self.first, self.low), 0)
        margin = jnp.clip(self.usual_deviation, extent, _MOST_WIDENING * extent)
        return self.high + margin + _rounding(self.high)


def gap_after(steps: jax.Array) -> jax.Array:
    """Return the power of two that divides the next step at which a loop looks."""
    highest_bit = 1 << (31 - lax.clz(jnp.maximum(steps, _LOOKS_PER_DOUBLING)))
    return jnp.minimum(highest_bit // _LOOKS_PER_DOUBLING, _LONGEST_GAP)


def _rounding(value: jax.Array) -> jax.Array:
    return _ROUNDINGS * float(jnp.finfo(value.dtype).eps) * abs(value)
