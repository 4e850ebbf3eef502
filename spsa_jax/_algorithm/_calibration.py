"""How `calibrated` turns a step's observations into its move and its next gain.

docs/calibrated.md has these equations, with the symbols that the comments here give.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._util import _tree

# The gain aims at a bend of this share of the spread: wide probes, on a loss still nearly linear.
_BEND_SHARE = 0.2
# A convex loss never dips. So dips show noise or roughness, against which only wide probes help.
# With this weight on them, the gain grows until the bend is about 1.5 times its own scatter.
_DIP_WEIGHT = 50
# While more of the slopes than this is signal, the probes are not too wide, however the loss bends.
# Without this the gain would shrink to nothing on a kink.
_AMPLE_SIGNAL = 0.5
# The bend counts as at most this many times too small or too large.
_MOST_ROOM = 50
# The gain grows at most this many times in a step.
_MOST_GROWTH = 4
# A loss counts as linear if it bends by less than this share of the spread, in so many readings.
_LINEAR_SHARE = 0.05
_LINEAR_READINGS = 4
# On any other, the reach grows no faster than this power of the number of readings.
_REACH_POWER = 2
# An error rate is flat in a class that no probe predicts, and that class is then never learned. So
# ties double the widest gain at first. This extra has halved after so many readings.
_WIDE_READINGS = 100
# A loss that has tied at all points for this many steps from the start is taken to be flat there.
_FLAT_STEPS = 20
# The search for its edge ends here, well before squares overflow in float32.
_WIDEST_SEARCH = 1e15
# The square of a smaller gain would vanish in float32.
_NARROWEST_GAIN = 1e-18

# A running mean takes in this much for each unit of the share, since long steps change the loss.
_PACE_OF_SHARE = 0.3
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
# A signal too weak to measure is taken to be 2/√(k (n + 30)), a little over its standard error.
_LEAST_SHARE = 2
_LEAST_SHARE_DELAY = 30

# Within a streak of failed steps, these halve the gain. One or two may be due to their batches.
_NARROWING_FAILURES = range(3, 13)


class Limits(NamedTuple):
    """The least gain that rounding leaves intact, and the reach that the parameters' size gives."""

    least: jax.Array
    reach: jax.Array


class Reading(NamedTuple):
    """What the observations of one step show, in units of the loss.

    Attributes:
      slopes: z, each direction's observation less their mean.
      slope_ahead: m, the central difference along the last step's direction.
      bend: b, half the second difference along it.
      has_tie: Whether two directions gave the same value.
    """

    slopes: jax.Array
    slope_ahead: jax.Array
    bend: jax.Array
    has_tie: jax.Array

    @classmethod
    def of(cls, values: jax.Array, widening: jax.Array) -> Reading:
        """Read the values as if their gain had been `widening` times greater. Late ones need it."""
        # Differences come first, so that equal values give exact zeros.
        center, plus, minus = values[:3]
        along_draws = values[3:]
        rises = along_draws - along_draws[0]
        return cls(
            slopes=widening * (rises - jnp.mean(rises)),
            slope_ahead=widening * (plus - minus) / 2,
            bend=widening**2 * ((plus - center) + (minus - center)) / 2,
            has_tie=jnp.count_nonzero(along_draws[:, None] == along_draws[None]) > len(rises),
        )


class Calibration(NamedTuple):
    """The state of `calibrated`.

    Attributes:
      next_gain: ε.
      reach: R, which limits the gain and the step on a loss that is not linear.
      has_tied: Whether two directions have ever given the same value.
      step_size: The last step was this times minus the estimate of the gradient.
      readings: n, the steps in which the directions' observations were not all equal.
      spread, bend, dip: S, B and N, running means of the slopes' deviation, b and max(−b, 0).
      signal: ρ, the share of a slope that is there again on the next batch.
      last_direction: The last step's slopes, scaled to length 1. They weight its draws in D.
      last_slope: L, the slope along D when that step was taken, or 0 if none was.
      last_drop: How far that step should have lowered this slope.
    """

    next_gain: jax.Array
    reach: jax.Array
    has_tied: jax.Array
    step_size: jax.Array
    readings: jax.Array
    spread: jax.Array
    bend: jax.Array
    dip: jax.Array
    signal: jax.Array
    last_direction: jax.Array
    last_slope: jax.Array
    last_drop: jax.Array

    @classmethod
    def first(cls, gain: jax.Array, reach: jax.Array, probes: int) -> Calibration:
        """Return the state before the first step."""
        zeros = {name: jnp.zeros_like(gain) for name in cls._fields}
        direction = jnp.eye(probes, dtype=gain.dtype)[0]
        return cls(**zeros)._replace(
            next_gain=gain, reach=reach, has_tied=jnp.zeros((), bool), last_direction=direction
        )

    def with_gain(self, gain: jax.Array) -> Calibration:
        """Return the state with another gain.

        The means are rescaled only for a narrower one. Noise does not grow with the gain, and a
        mean that did would feed on itself.
        """
        ratio = gain / self.next_gain
        narrowing = jnp.minimum(ratio, 1)
        return self._replace(
            next_gain=gain,
            spread=narrowing * self.spread,
            bend=narrowing**2 * self.bend,
            dip=narrowing**2 * self.dip,
            last_slope=ratio * self.last_slope,
            last_drop=ratio * self.last_drop,
        )

    def after_failure(self, streak: jax.Array) -> Calibration:
        """Return the state after the `streak`-th failed step in a row."""
        narrows = (streak >= _NARROWING_FAILURES.start) & (streak < _NARROWING_FAILURES.stop)
        halved = jnp.maximum(self.next_gain / 2, _NARROWEST_GAIN)
        state = self.with_gain(jnp.where(narrows, halved, self.next_gain))
        return state._replace(last_slope=jnp.zeros_like(self.last_slope))


def learn(
    state: Calibration, reading: Reading, limits: Limits, step: jax.Array
) -> tuple[jax.Array, Calibration]:
    """Return the weights whose mean with the step's draws is its move, and the next state."""
    probes = len(reading.slopes)
    gain = state.next_gain
    length = _norm(reading.slopes)
    is_informative = length > 0
    state = state._replace(readings=state.readings + is_informative.astype(gain.dtype))
    pace = _pace(state)
    state = _tree.select(is_informative, _with_reading(state, reading, length, pace), state)
    is_linear = _is_linear(state) & ~reading.has_tie
    state = state._replace(
        reach=_next_reach(state, limits, is_linear, step),
        has_tied=state.has_tied | reading.has_tie,
    )

    # Along D, a quadratic with this slope and bend is least at a distance of slope/(2 bend) gains.
    bend = jnp.maximum(state.bend, _BEND_SHARE * state.spread)
    longest = jnp.maximum(state.reach / gain, 1)
    distance = jnp.minimum(_share(state) * _ratio(length, 2 * bend), longest)
    direction = jnp.where(is_informative, _ratio(reading.slopes, length), state.last_direction)
    state = state._replace(
        step_size=(probes - 1) * distance * gain * _ratio(gain, length),
        last_direction=direction,
        last_slope=length,
        last_drop=2 * state.bend * distance,
    )

    growth = jnp.minimum(jnp.exp(pace * _urge_to_widen(state, reading)), _MOST_GROWTH)
    next_gain = jnp.where(is_linear, growth * gain, jnp.minimum(growth * gain, _widest(state)))
    next_gain = jnp.maximum(next_gain, limits.least + _NARROWEST_GAIN)
    return -probes * distance * gain * direction, state.with_gain(next_gain)


def _with_reading(
    state: Calibration, reading: Reading, length: jax.Array, pace: jax.Array
) -> Calibration:
    """Return the state with its running means moved on."""
    root = math.sqrt(len(reading.slopes) - 1)
    spread = state.spread + pace * (length / root - state.spread)
    # The signal is the regression, on the slope along D, of what the new batch shows at its place.
    then = _ratio(state.last_slope, root * spread)
    now = _ratio(reading.slope_ahead + state.last_drop, root * spread)
    weight = _signal_weight(state)
    correction = weight * then * (now - state.signal * then) / jnp.maximum(weight * then**2, 1)
    return state._replace(
        spread=spread,
        bend=state.bend + pace * (reading.bend - state.bend),
        dip=state.dip + pace * (jnp.maximum(-reading.bend, 0) - state.dip),
        signal=state.signal + correction,
    )


def _count(state: Calibration) -> jax.Array:
    return jnp.maximum(state.readings, 1)


def _signal_weight(state: Calibration) -> jax.Array:
    return _SIGNAL_WINDOWS / (_count(state) + _SIGNAL_WINDOWS - 1)


def _sure_signal(state: Calibration) -> jax.Array:
    """Return ρ̂, the signal less its standard error."""
    error = jnp.sqrt(_signal_weight(state) / (2 * (len(state.last_direction) - 1)))
    return jnp.clip(state.signal - error, 0, 1)


def _share(state: Calibration) -> jax.Array:
    """Return c, the share to take of the step that would be best for this batch alone."""
    observations = len(state.last_direction) * (state.readings + _LEAST_SHARE_DELAY)
    return jnp.maximum(_sure_signal(state), _LEAST_SHARE / jnp.sqrt(observations))


def _pace(state: Calibration) -> jax.Array:
    """Return β, the weight of a new reading in the running means."""
    calm = jnp.clip(_CALM_PACE, 1 / _count(state), _LATE_WINDOWS / _count(state))
    haste = jnp.maximum(_share(state), 1 - _DROWNING_BEND * _room(state))
    return jnp.maximum(_PACE_OF_SHARE * haste, calm)


def _curvature(state: Calibration) -> jax.Array:
    """Return the running mean of |b|."""
    return state.bend + 2 * state.dip


def _is_linear(state: Calibration) -> jax.Array:
    is_straight = _curvature(state) < _LINEAR_SHARE * state.spread
    return is_straight & (state.readings >= _LINEAR_READINGS)


def _next_reach(
    state: Calibration, limits: Limits, is_linear: jax.Array, step: jax.Array
) -> jax.Array:
    """Return R. It never shrinks, or the parameters could not pass through zero."""
    # Wider probes reward larger parameters on an error rate. Unchecked, both would soon overflow.
    slowly = state.reach * (1 + _REACH_POWER / _count(state))
    following = jnp.where(is_linear, limits.reach, jnp.minimum(limits.reach, slowly))
    searching = jnp.minimum(2 * state.reach, _WIDEST_SEARCH)
    is_flat = (state.readings == 0) & (step >= _FLAT_STEPS)
    return jnp.maximum(state.reach, jnp.where(is_flat, searching, following))


def _widest(state: Calibration) -> jax.Array:
    """Return the greatest gain for a loss that is not linear."""
    extra = _WIDE_READINGS / (_WIDE_READINGS + state.readings)
    return jnp.where(state.has_tied, 1 + extra, 1) * state.reach


def _room(state: Calibration) -> jax.Array:
    """Return v, the ratio of the bend that the gain aims at to the one that it has."""
    wanted = _BEND_SHARE * state.spread + _DIP_WEIGHT * state.dip
    room = _ratio(wanted, jnp.maximum(_curvature(state), wanted / _MOST_ROOM))
    return jnp.maximum(room, 1 / _MOST_ROOM)


def _urge_to_widen(state: Calibration, reading: Reading) -> jax.Array:
    """Return the rate at which the gain's logarithm should change."""
    urge = jnp.log(jnp.maximum(_room(state), _sure_signal(state) / _AMPLE_SIGNAL))
    return jnp.where(reading.has_tie, jnp.maximum(urge, 1), urge)


def _ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """Divide, with 0 and a finite derivative where the denominator is 0."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def _norm(vector: jax.Array) -> jax.Array:
    """Return a vector's length, also where its squares would overflow or vanish."""
    largest = jax.lax.stop_gradient(jnp.max(abs(vector)))
    return largest * jnp.sqrt(jnp.maximum(jnp.sum(_ratio(vector, largest) ** 2), 0.5))
