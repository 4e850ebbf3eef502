"""How `calibrated` turns a step's observations into its move and its next gains.

It risks only what it has won: until the loss has fallen, probes stay narrow and steps short.
docs/calibrated.md has the equations, with the symbols that the comments here give.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._methods._calibrated._means import BEND_SHARE, Levels, Means, Reading, room_for
from spsa_jax._methods._calibrated._trials import ALONG_LAST_STEP, Trials
from spsa_jax._trees import _tree
from spsa_jax._trees._tree import ratio
from spsa_jax._trees._types import Scalar

# The reach of parameters that are all zero, and the least under noise, where a tiny start would
# show nothing.
USUAL_REACH = 0.1
# The first gain, as a share of the reach.
FIRST_GAIN = 0.25
# The square of a smaller gain would vanish in float32.
_NARROWEST_GAIN = 1e-18

# Up to so many parameters, a smooth loss that dips is taken to be rough too. Wide probes and long
# steps then pass over its ripples. A larger model would need too long to undo their noise.
_SMALL_MODEL = 500

# The probes may raise the loss by this share of the spread and of what is won.
_STAKE = 0.7
# Probes that raise a coarse loss by this many times the spread and what is won may have saturated
# it. Its bend then hides how far too wide they are.
_SATURATED = 1.5
# A tie shows that the probes barely resolve the loss, and counts as this much room.
_ROOM_OF_TIE = 2.7
# While more of the slopes than this is signal, the probes are not too wide, however the loss bends.
# Without this the gain would shrink to nothing on a kink.
_AMPLE_SIGNAL = 0.5
# The gain grows at most this many times in a step.
_MOST_GROWTH = 4
# Under ties or noise the reach may grow in proportion to n plus this. Any faster, it would outrun
# the steps.
_REACH_DELAY = 3

# A signal too weak to measure is taken to be 2/√(k (n + 30)), a little over its standard error.
_LEAST_SHARE = 2.0
_LEAST_SHARE_DELAY = 30
# A model of this size gets all of that from the start, since its signal could never show in time.
# A smaller one gets less, until its loss has fallen by one spread.
_VAST_MODEL = 1e6
# On a rough loss it is 0.5/√(k (n + 150)). There a slope stays large however good the start is.
_LEAST_ROUGH_SHARE = 0.5
_ROUGH_DELAY = 150
# The bend of a rough loss calls for steps that are far too short for a long run. Once the loss has
# fallen by one spread, a step with typical slopes is at least 9/√(n + 150) gains.
_BOLD_STEP = 9
# A loss counts as wholly rough once its dips are this share of the spread.
_ROUGH_DIP = 0.01
# One with ties counts as this rough, whatever its dips.
_ROUGHNESS_OF_TIES = 0.65
# This many parameters need half of that step. With far fewer, each step finds the whole slope.
_MANY_PARAMETERS = 20


class Calibration(NamedTuple):
    """What `calibrated` has learned.

    Attributes:
      gains: ε, for each leaf.
      reaches: R, the limit on each.
      ceilings: For a leaf with no size of its own, the reach that the others suggest. Else 0.
      step_size: The last step was this times minus the estimate of the gradient.
      last_slope: L, the slope along the last step when it was taken.
      last_drop: δ, how far that step should have lowered this slope.
    """

    gains: jax.Array
    reaches: jax.Array
    ceilings: jax.Array
    step_size: jax.Array
    last_slope: jax.Array
    last_drop: jax.Array
    means: Means
    levels: Levels
    trials: Trials

    @classmethod
    def first(cls, reaches: jax.Array, ceilings: jax.Array, probes: int) -> Calibration:
        """Return the state before the first step."""
        zero = jnp.zeros((), reaches.dtype)
        return cls(
            gains=FIRST_GAIN * reaches,
            reaches=reaches,
            ceilings=ceilings,
            step_size=zero,
            last_slope=zero,
            last_drop=zero,
            means=Means.first(zero, probes),
            levels=Levels(zero, zero, zero, zero),
            trials=Trials.first(zero, len(reaches)),
        )

    def within(self, max_gain: Scalar | None) -> Calibration:
        """Return the state with no reach and no gain above the user's limit."""
        if max_gain is None:
            return self
        reaches = jnp.minimum(self.reaches, jnp.asarray(max_gain, self.reaches.dtype))
        return self._replace(gains=jnp.minimum(self.gains, reaches), reaches=reaches)

    @property
    def won(self) -> jax.Array:
        """W, how far the loss has surely fallen since the start."""
        return self.levels.won(self.trials.has_ties)

    def widths_of(self, pair: jax.Array, max_gain: Scalar | None) -> jax.Array:
        """Return the gain of a pair's points in each leaf."""
        widths = self.trials.distances(pair) * self.gains
        if max_gain is None:
            return widths
        return jnp.minimum(widths, jnp.asarray(max_gain, widths.dtype))

    def after_failure(self, values: jax.Array) -> Calibration:
        """Narrow the gains as far as the probes failed more than the centre did.

        A bad batch fails at all its points, and so changes nothing.
        """
        failed = (~jnp.isfinite(values)).astype(self.gains.dtype)
        state = self._scaled(jnp.exp(failed[0] - jnp.mean(failed[3:])), jnp.ones_like(self.gains))
        return state._replace(trials=state.trials.from_near())

    def _scaled(self, factor: jax.Array, sizes: jax.Array) -> Calibration:
        """Return the state with all gains multiplied by a factor, up to their reaches."""
        gains = jnp.maximum(jnp.minimum(factor * self.gains, self.reaches), _NARROWEST_GAIN)
        change = typical(gains / self.gains, sizes)
        return self._replace(
            gains=gains,
            means=self.means.narrowed(change),
            last_slope=change * self.last_slope,
            last_drop=change * self.last_drop,
        )

    def _widened(self, factors: jax.Array) -> Calibration:
        """Return the state with the gains that a trial asks for, and reaches that hold them."""
        gains = factors * self.gains
        return self._replace(gains=gains, reaches=jnp.maximum(self.reaches, gains))


class Lesson(NamedTuple):
    """A step's move is −`distance` ε D, where D sums its draws with the weights `direction`."""

    distance: jax.Array
    direction: jax.Array
    state: Calibration

    @property
    def has_direction(self) -> jax.Array:
        """Whether the step found any slope. If not, the step before it remains the last one."""
        return jnp.any(self.direction != 0)


def typical(of_leaves: jax.Array, sizes: jax.Array) -> jax.Array:
    """Return the geometric mean over the parameters of a number that each leaf has."""
    largest = jnp.max(of_leaves)
    return largest * jnp.exp(jnp.sum(sizes * jnp.log(of_leaves / largest)) / jnp.sum(sizes))


def learn(
    state: Calibration,
    pair: jax.Array,
    reading: Reading,
    sizes: jax.Array,
    max_gain: Scalar | None,
    applied: Scalar = 1.0,
) -> Lesson:
    """Take in a step with this pair.

    Args:
      sizes: The numbers that were probed in each leaf.
      applied: The share of the last step that the parameters really took.
    """
    widening, trials = state.trials.after_flat(pair, reading)
    after_flat = state._widened(widening)._replace(trials=trials, step_size=0 * state.step_size)
    credited = state._replace(last_drop=applied * state.last_drop)
    distance, after_reading = _after_reading(credited, pair, reading, sizes)
    state = _tree.select(reading.is_flat, after_flat, after_reading)
    return Lesson(distance, ratio(reading.slopes, reading.length), state.within(max_gain))


def _after_reading(
    state: Calibration, pair: jax.Array, reading: Reading, sizes: jax.Array
) -> tuple[jax.Array, Calibration]:
    parameters = jnp.sum(sizes)
    pace = state.means.pace(_is_rough(state.trials, parameters))
    means = state.means.with_spread(reading, pace)
    with_line = means.with_line(
        reading, pace, state.last_slope, state.last_drop, state.trials.is_coarse
    )
    means = _tree.select(pair == ALONG_LAST_STEP, with_line, means)
    headroom = state.reaches / state.gains
    to_ceiling = state.ceilings / state.gains
    widenings, trials = state.trials.after_reading(
        pair, reading, means.spread, sizes, headroom, to_ceiling
    )
    # Only ties can hide that a leaf is probed far too widely, so without them it need not wait.
    skips_ahead = (state.trials.readings == 0) & ~reading.has_tie
    widenings = jnp.where(skips_ahead, jnp.maximum(FIRST_GAIN * to_ceiling, 1), widenings)
    reaches = jnp.where(skips_ahead, jnp.maximum(state.reaches, state.ceilings), state.reaches)
    # Probes that all fail alike pick the batches on which the centre does well.
    has_slope = reading.length > 0
    levels = _tree.select(has_slope, state.levels.see(reading.level), state.levels)
    state = state._replace(reaches=reaches, means=means, levels=levels, trials=trials)

    distance = _distance(state, reading, parameters)
    longest = jnp.maximum(typical(headroom, sizes), jnp.where(means.is_linear, _MOST_GROWTH, 1))
    is_saturated = _is_saturated(state, reading)
    distance = jnp.where((means.lines > 0) & ~is_saturated, jnp.minimum(distance, longest), 0)
    gain = typical(state.gains, sizes)
    state = state._replace(
        step_size=(len(reading.slopes) - 1) * distance * gain * ratio(gain, reading.length),
        last_slope=jnp.where(has_slope, reading.length, state.last_slope),
        last_drop=jnp.where(has_slope, 2 * means.bend * distance, state.last_drop),
    )

    urge = jnp.where(means.lines > 0, _urge(state, reading, parameters), 1)
    growth = jnp.where(is_saturated, 1, jnp.minimum(urge**pace, _MOST_GROWTH))
    state = state._widened(widenings)
    state = state._replace(reaches=_reaches(state, reading, growth))
    # A saturated loss looks the same at half the gain, so its means are not rescaled.
    state = state._replace(gains=jnp.where(is_saturated, state.gains / 2, state.gains))
    return distance, state._scaled(growth, sizes)


def _stake(state: Calibration) -> jax.Array:
    """Return how far the probes may raise the loss."""
    return _STAKE * (state.means.spread + state.won)


def _is_saturated(state: Calibration, reading: Reading) -> jax.Array:
    """Tell whether the probes are so wide that any step might wreck the model."""
    is_high = reading.rise > _SATURATED * (reading.spread + state.won)
    is_lasting = state.means.bend > _stake(state)
    return is_high & is_lasting & state.trials.is_coarse & ~state.trials.is_noisy


def _is_rough(trials: Trials, parameters: jax.Array) -> jax.Array:
    """Tell whether to answer dips with wide probes and long steps."""
    return trials.is_coarse | (parameters <= _SMALL_MODEL)


def _distance(state: Calibration, reading: Reading, parameters: jax.Array) -> jax.Array:
    """Return τ, the length of the step in gains."""
    means = state.means
    count = state.trials.n
    bend = jnp.maximum(means.bend, BEND_SHARE * means.spread)
    is_rough = _is_rough(state.trials, parameters)
    earned = jnp.minimum(ratio(state.won, means.spread), 1)
    on_trust = jnp.minimum((parameters / _VAST_MODEL) ** 0.25, 1)
    if_smooth = jnp.maximum(earned, on_trust) * _LEAST_SHARE / jnp.sqrt(count + _LEAST_SHARE_DELAY)
    if_rough = _LEAST_ROUGH_SHARE / jnp.sqrt(count + _ROUGH_DELAY)
    least = jnp.where(is_rough, if_rough, if_smooth) / math.sqrt(len(reading.slopes))
    # Along D, a quadratic with this slope and bend is least at a distance of slope/(2 bend) gains.
    sure = jnp.maximum(means.sure_signal, least) * ratio(reading.length, 2 * bend)

    dipping = jnp.minimum(ratio(means.dip, _ROUGH_DIP * means.spread), 1)
    roughness = jnp.where(state.trials.has_ties, _ROUGHNESS_OF_TIES, dipping)
    needed = 1 / (1 + (_MANY_PARAMETERS / parameters) ** 2)
    usual = earned * roughness * needed * _BOLD_STEP / jnp.sqrt(count + _ROUGH_DELAY)
    bold = usual * jnp.minimum(ratio(reading.spread, means.spread), 1)
    return jnp.where(is_rough & ~state.trials.is_noisy, jnp.maximum(sure, bold), sure)


def _urge(state: Calibration, reading: Reading, parameters: jax.Array) -> jax.Array:
    """Return u, the factor by which the gains should change."""
    means = state.means
    room = means.room(_is_rough(state.trials, parameters))
    room = jnp.where(reading.has_tie, jnp.maximum(room, _ROOM_OF_TIE), room)
    affordable = room_for(_stake(state), means.probe_bend)
    # Under noise, narrow probes would show nothing, and so never win anything.
    room = jnp.where(state.trials.is_noisy, room, jnp.minimum(room, affordable))
    return jnp.maximum(room, means.sure_signal / _AMPLE_SIGNAL)


def _reaches(state: Calibration, reading: Reading, growth: jax.Array) -> jax.Array:
    """Return R. It follows what the loss shows, never the parameters, which follow the gains."""
    wanted = growth * state.gains
    is_noisy = state.trials.is_noisy
    slowly = jnp.minimum(wanted, state.reaches * (1 + 1 / (state.trials.n + _REACH_DELAY)))
    needed = _tree.first_of(
        (is_noisy, jnp.maximum(slowly, USUAL_REACH)), (reading.has_tie, slowly), otherwise=0
    )
    is_linear = state.means.is_linear & ~reading.has_tie
    return jnp.maximum(state.reaches, jnp.where(is_linear, wanted, needed))
