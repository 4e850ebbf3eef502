"""What a step of `calibrated` shows, and the running means that it keeps of that.

docs/calibrated.md has the equations, with the symbols that the comments here give.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._trees._tree import ratio

# A probe is compared with so many before it. Among all pairs of many, rounding would give ties.
_NEIGHBOURS = 4
# More probes than this find a steeper step, whose greater bend must not narrow them.
_USUAL_PROBES = 8

# The gain aims at a bend of this share of the spread: wide probes, on a loss still nearly linear.
BEND_SHARE = 0.2
# A convex loss never dips. On a rough loss dips are noise, against which only wide probes help.
# With this weight on them, the gain grows until the bend is about 1.5 times its own scatter.
_DIP_WEIGHT = 50
# With this one they cancel out of the curvature, and B itself settles at its share of the spread.
_SMOOTH_DIP_WEIGHT = 2
# The bend counts as at most this many times too small or too large.
MOST_ROOM = 50
# A loss counts as linear if it bends by less than this share of the spread, in so many readings.
_LINEAR_SHARE = 0.05
_LINEAR_READINGS = 4

# A running mean takes in this much for each unit of the signal, since long steps change the loss.
_PACE_OF_SIGNAL = 0.3
# Probes that bend this many times too much drown the slopes. The means then hurry as after long
# steps, so that the gain can keep up with a run that converges fast.
_DROWNING_BEND = 3
# After short steps a mean takes in this much.
_CALM_PACE = 0.03
# In a long run that falls to this many times 1/n. A batch that shortens its own step, by its part
# in the means, would otherwise leave a bias on skewed data.
_LATE_WINDOWS = 30

# The signal is a mean over about the latest 1/4 of the run.
_SIGNAL_WINDOWS = 4
# It starts as if so many probes had shown none, so that one lucky batch does not pass for it.
_SIGNAL_PRIOR = 60
# Only what exceeds so many standard errors counts as signal. On a coarse loss it takes more, since
# a step of noise there does more harm than the bend shows.
_SIGNAL_ERRORS = 1.75
_COARSE_SIGNAL_ERRORS = 2.5

# The loss at the start is its mean over so many steps.
_OPENING_STEPS = 6
# The rate of the running means of the loss and of its scatter.
_LEVEL_PACE = 0.1
# So many scatters of a fall may be due to the batches, and are not counted as won. Under ties a
# false win costs the most, so there it takes over three standard errors.
_LUCKY_FALL = 0.75
_LUCKY_FALL_OF_TIES = 2.0


class Reading(NamedTuple):
    """What the observations of one step show, in units of the loss.

    Attributes:
      level: Γ(θ).
      pair_rises: How far each point of the pair lies above that, as observed.
      rise: How far the probes do, on average.
      slopes: z, each direction's observation less their mean.
      slope_ahead: m, the central difference of the pair.
      bend: b, half its second difference.
      has_tie: Whether two neighbouring directions gave the same value.
      is_flat: Whether all directions gave the value of the centre, as on an empty batch.
    """

    level: jax.Array
    pair_rises: jax.Array
    rise: jax.Array
    slopes: jax.Array
    slope_ahead: jax.Array
    bend: jax.Array
    has_tie: jax.Array
    is_flat: jax.Array

    @classmethod
    def of(cls, values: jax.Array, widening: jax.Array | float = 1.0) -> Reading:
        """Read the values as if their gain had been `widening` times greater. Late ones need it."""
        # Differences come first, so that equal values give exact zeros.
        center, plus, minus = values[:3]
        along_draws = values[3:]
        rises = along_draws - along_draws[0]
        return cls(
            level=center,
            pair_rises=values[1:3] - center,
            rise=jnp.mean(along_draws - center),
            slopes=widening * (rises - jnp.mean(rises)),
            slope_ahead=widening * (plus - minus) / 2,
            bend=widening**2 * ((plus - center) + (minus - center)) / 2,
            has_tie=_has_tie(along_draws),
            is_flat=jnp.all(along_draws == center),
        )

    @property
    def length(self) -> jax.Array:
        """‖z‖, also where its squares would overflow or vanish."""
        largest = jax.lax.stop_gradient(jnp.max(abs(self.slopes)))
        return largest * jnp.sqrt(jnp.maximum(jnp.sum(ratio(self.slopes, largest) ** 2), 0.5))

    @property
    def spread(self) -> jax.Array:
        """s, the standard deviation of the slopes."""
        return self.length / math.sqrt(len(self.slopes) - 1)

    @property
    def probe_bend(self) -> jax.Array:
        """The bend that the gain answers to."""
        share = min(_USUAL_PROBES / len(self.slopes), 1)
        return share * self.bend + (1 - share) * self.rise

    @property
    def response(self) -> jax.Array:
        """How far the pair's values lie from the centre's."""
        return abs(self.slope_ahead) + abs(self.bend)


def _has_tie(values: jax.Array) -> jax.Array:
    """Tell whether any value equals one of its neighbours."""
    lags = range(1, min(len(values), _NEIGHBOURS + 1))
    return jnp.any(jnp.concatenate([values[lag:] == values[:-lag] for lag in lags]))


class Means(NamedTuple):
    """The shape of the loss at the width of the probes.

    Attributes:
      lines: j, the readings whose pair lay along the last step.
      spread: S, a running mean of s.
      bend, dip: B and N, those of b and max(−b, 0) along the last step.
      signal: ρ, the share of a slope that is there again on the next batch.
      signal_variance: V, the variance of one reading of that share.
      sure_signal: ρ̂, the part of the signal that is beyond doubt.
      probe_bend: P, what B would be with no more than the usual number of probes.
    """

    lines: jax.Array
    spread: jax.Array
    bend: jax.Array
    dip: jax.Array
    signal: jax.Array
    signal_variance: jax.Array
    sure_signal: jax.Array
    probe_bend: jax.Array

    @classmethod
    def first(cls, zero: jax.Array, probes: int) -> Means:
        """Return the means before any reading. A slope that is all noise has this variance."""
        return cls(*[zero] * len(cls._fields))._replace(signal_variance=zero + 1 / (probes - 1))

    @property
    def curvature(self) -> jax.Array:
        """The running mean of |b|."""
        return self.bend + 2 * self.dip

    def room(self, is_rough: jax.Array) -> jax.Array:
        """Return v, the ratio of the bend at which the slopes are clearest to the present one."""
        weight = jnp.where(is_rough, _DIP_WEIGHT, _SMOOTH_DIP_WEIGHT)
        return room_for(
            BEND_SHARE * self.spread + weight * self.dip, self.probe_bend + 2 * self.dip
        )

    @property
    def is_linear(self) -> jax.Array:
        is_straight = self.curvature < _LINEAR_SHARE * self.spread
        return is_straight & (self.lines >= _LINEAR_READINGS)

    def pace(self, is_rough: jax.Array) -> jax.Array:
        """Return β, the weight of the next reading."""
        count = self.lines + 1
        calm = jnp.clip(_CALM_PACE, 1 / count, _LATE_WINDOWS / count)
        haste = jnp.maximum(self.sure_signal, 1 - _DROWNING_BEND * self.room(is_rough))
        return jnp.maximum(_PACE_OF_SIGNAL * haste, calm)

    def with_spread(self, reading: Reading, pace: jax.Array) -> Means:
        """Take in a step's slopes."""
        return self._replace(spread=self.spread + pace * (reading.spread - self.spread))

    def with_line(
        self,
        reading: Reading,
        pace: jax.Array,
        last_slope: jax.Array,
        last_drop: jax.Array,
        is_coarse: jax.Array,
    ) -> Means:
        """Take in a pair along the last step, which found `last_slope` and took off `last_drop`."""
        probes = len(reading.slopes)
        weight = _SIGNAL_WINDOWS / (self.lines + 1 + _SIGNAL_WINDOWS + _SIGNAL_PRIOR / probes)
        excess = reading.slope_ahead + last_drop - self.signal * last_slope
        surprise = ratio(excess, jnp.maximum(math.sqrt(probes - 1) * self.spread, last_slope))
        variance = self.signal_variance + weight * (surprise**2 - self.signal_variance)
        signal = self.signal + weight * surprise
        errors = jnp.where(is_coarse, _COARSE_SIGNAL_ERRORS, _SIGNAL_ERRORS)
        return self._replace(
            lines=self.lines + 1,
            bend=self.bend + pace * (reading.bend - self.bend),
            probe_bend=self.probe_bend + pace * (reading.probe_bend - self.probe_bend),
            dip=self.dip + pace * (jnp.maximum(-reading.bend, 0) - self.dip),
            signal=signal,
            signal_variance=variance,
            sure_signal=jnp.clip(signal - errors * jnp.sqrt(weight * variance / 2), 0, 1),
        )

    def narrowed(self, factor: jax.Array) -> Means:
        """Return the means for a gain that is `factor` times as wide.

        They are rescaled only for a narrower one. Noise does not grow with the gain, and a mean
        that did would feed on itself.
        """
        factor = jnp.minimum(factor, 1)
        return self._replace(
            spread=factor * self.spread,
            bend=factor**2 * self.bend,
            dip=factor**2 * self.dip,
            probe_bend=factor**2 * self.probe_bend,
        )


class Levels(NamedTuple):
    """The loss at the centre: in the opening steps, lately, and its scatter between batches."""

    seen: jax.Array
    opening: jax.Array
    recent: jax.Array
    scatter: jax.Array

    def won(self, has_ties: jax.Array) -> jax.Array:
        """Return W, how far the loss has surely fallen since the start."""
        lucky = jnp.where(has_ties, _LUCKY_FALL_OF_TIES, _LUCKY_FALL)
        return jnp.maximum(self.opening - self.recent - lucky * self.scatter, 0)

    def see(self, level: jax.Array) -> Levels:
        """Take in the loss of a reading."""
        count = self.seen + 1
        weight = jnp.maximum(1 / count, _LEVEL_PACE)
        distance = jnp.where(count > 1, abs(level - self.recent), 0)
        recent = self.recent + weight * (level - self.recent)
        return Levels(
            seen=count,
            opening=jnp.where(count <= _OPENING_STEPS, recent, self.opening),
            recent=recent,
            scatter=self.scatter + weight * (distance - self.scatter),
        )


def room_for(wanted: jax.Array, bend: jax.Array) -> jax.Array:
    """Return how many times `bend` fits into `wanted`, within the limits on that ratio."""
    return jnp.maximum(ratio(wanted, jnp.maximum(bend, wanted / MOST_ROOM)), 1 / MOST_ROOM)
