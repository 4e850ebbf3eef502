"""The probe, the move, the rate and the gain of `tracking`. docs/tracking.md has the equations."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _random
from spsa_jax._core._directions import Directions, Drawn
from spsa_jax._core._method import Center, Method, Query, Solver, Traits
from spsa_jax._core._moves import Move
from spsa_jax._core._space import Space
from spsa_jax._methods._tracking._level import Level
from spsa_jax._methods._tracking._limits import Limits, spans, vector
from spsa_jax._methods._tracking._repeats import TINY_GAIN, Repeats
from spsa_jax._methods._tracking._response import LAGS, Response
from spsa_jax._paper._filters import iid
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import Call, PyTree, node
from spsa_jax._user import _checks, _inputs

# The constants without a reason of their own were fitted: see "Sources" in that page.

# The first gain, the widest and the narrowest, as shares of the limit. The widest leaves room for
# the dither.
_FIRST_GAIN = 0.24
_WIDEST_GAIN = 0.74
_NARROWEST_GAIN = 1e-6
# The rate is at most 1/(12 + 3 d), and starts there.
_LEAST_TIME = 12.0
_TIME_PER_PARAMETER = 3.0
# The dither changes the square of the gain by this over d √a, and by at most this.
_DITHER = 0.85
_MOST_DITHER = 0.8
# At a rate below (1/(10 d))², the dither shows too little to count in full.
_CLEAR_DITHER = 100
# A step is this many times ε √a u.
_STEP = 1.5
# It is at most this many gains. A longer one shows in later values more than the probe did, and can
# pass for a response of the wrong sign, which sends θ uphill.
_LONGEST_STEP = 0.5
# In an optax loop, links that lengthen the steps by less than this factor are not allowed for.
_HARMLESS = 1.1
# The path forgets at this multiple of the rate.
_RATE_OF_PATH = 0.7
# How fast the rate follows steps that agree with the path, and a slope that is plainly there.
_PACE_OF_RATE = 0.45
_HASTE = 0.37
# That slope must exceed chance by 0.8 + 1.9/√d standard deviations.
_PLAIN_SLOPE = 0.8
_PLAIN_SLOPE_OF_FEW = 1.9
# Below this share of its limit, each e-fold fall of the rate adds so much to the 1.9. False alarms
# then thin out faster than the rate falls, or else they would hold it up and it could not converge.
_CALM = 0.1
_CAUTION = 3.0
# The gain follows these powers of the rate, of its excess over its limit, and of the scatter. In a
# steady state, theory gives ¼ for the first and ½ for the last.
_POWER_OF_RATE = 0.27
_POWER_OF_EXCESS = 0.08
_POWER_OF_SCATTER = 0.43
# Wider probes raise the scatter themselves, at a flat minimum so much that the gain would run away.
# So it follows a rise only at this pace times √a, which the dither can outdo.
_PACE_OF_SCATTER = 0.1
# For so many samples after a leap, a rise is put down to the slope, beyond this factor.
_CHASE = 200
_RISE_IN_CHASE = 3.0
# The rate falls by this power of the gain's excess over its own limit.
_POWER_OF_SHORTFALL = 2
# The gain also moves at this pace, until the answer to the dither is this many times d √a m.
_PACE_OF_GAIN = 0.043
_ANSWER = 0.39


class TrackingState(NamedTuple):
    """What `tracking` has learned. `gain`, `rate`, `response` and `waiting` are public.

    Attributes:
      width: The gain. `optax.tree.get` must find no second field of that name.
      rate: a, about the share of its distance from the optimum that θ makes up in a step.
      scatter: The scatter that the gain has followed so far.
      chase: The samples that are left of those after a leap.
      path: p, a running sum of the steps' directions, whose entries have a variance of 1 by chance.
      agreements: Each recent ξ times the path as it was then.
    """

    width: jax.Array
    rate: jax.Array
    scatter: jax.Array
    chase: jax.Array
    path: jax.Array
    agreements: jax.Array
    repeats: Repeats
    level: Level
    lags: Response
    limits: Limits

    @property
    def gain(self) -> jax.Array:
        """ε, the typical distance of a probe from θ in the widest coordinate."""
        return self.width

    @property
    def waiting(self) -> jax.Array:
        """Whether the values, or a coordinate of the input, have ceased to change."""
        return self.repeats.is_waiting

    @property
    def response(self) -> np.ndarray:
        """How much of a probe is taken to show after 0, 1, … 11 samples. The squares sum to 1."""
        with jax.enable_x64(self.rate.dtype == np.float64):
            weights = Response.weights
            for _ in np.shape(self.rate):
                weights = jax.vmap(weights)
            return np.asarray(jax.jit(weights)(self.lags)[0])


class _Probe(NamedTuple):
    """ξ, with its dither, and shortened where a bound cuts the probe off; and s."""

    direction: jax.Array
    dither: jax.Array


@node
class Tracking(Solver):
    """The method that `tracking` returns. It works on the parameters as one vector."""

    max_gain: PyTree

    exploration = iid("rademacher", bits=1)
    probes = 1

    @property
    def traits(self) -> Traits:
        return Traits(averages=True, is_arithmetic=True, trains=True, follows=True)

    def call(self) -> Call:
        return "tracking", {"max_gain": self.max_gain}

    def rate(self, state: TrackingState) -> jax.Array:
        return state.rate

    def is_stuck(self, state: TrackingState) -> jax.Array:
        return state.repeats.is_stuck

    def start(self, params: PyTree, space: Space) -> TrackingState:
        limits = Limits.of(params, space, self.max_gain)
        size, dtype = len(limits.units), limits.units.dtype
        return TrackingState(
            width=_FIRST_GAIN * limits.first,
            rate=jnp.full((), _fastest_rate(size), dtype),
            scatter=jnp.zeros((), dtype),
            chase=jnp.zeros((), dtype),
            path=jnp.zeros(size, dtype),
            agreements=jnp.zeros(LAGS, dtype),
            repeats=Repeats.none(limits.origin),
            level=Level.empty(dtype),
            lags=Response.empty(size, dtype),
            limits=limits,
        )

    def propose(self, center: Center, draws: Directions) -> Query:
        state, params, space = center.state, center.params, center.space
        dither = _random.dither(center.key, center.step, state.rate.dtype)
        stretch = jnp.sqrt(1 + _dither_depth(state) * dither)
        wanted = state.width * stretch * state.limits.units
        resolved = jnp.maximum(wanted, vector(space.resolution(params)))
        widths = jnp.minimum(resolved, self._room(center))

        def at(offsets: jax.Array) -> PyTree:
            return space.project(_moved(params, offsets))

        # A bound cuts a probe off on one side, where it would otherwise hold θ fast.
        signs = vector(draws.all())
        across = vector(at(widths * signs)) / 2 - vector(at(-widths * signs)) / 2
        direction = stretch * _tree.ratio(across, widths)
        point = at(jnp.where(_is_held(center), 0, widths * signs))
        return center.query(_tree.as_row(point), _Probe(direction, dither), state.width)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, TrackingState]:
        # Only ξ is sure to be independent of the plant. What was applied may lag or be offset, and
        # a step along that would feed on itself. It shows where the actuator is stuck.
        params, space, (value,) = center.params, center.space, values
        state = _after_probe(center.state, *query.direction)
        is_free = ~_is_held(center) & (spans(params, space) > 0)
        repeats = state.repeats.see(value, state.level, vector(query.points.all()), is_free)

        step, learned = _learn(state, value)
        # Probes that may not be as wide as they should show less, so the steps must be shorter.
        excess = jnp.maximum(learned.width / self._widest(state, params, space), 1)
        learned = learned._replace(rate=learned.rate / excess**_POWER_OF_SHORTFALL)
        step, state = _tree.select(repeats.ties > 0, (jnp.zeros_like(step), state), (step, learned))
        widening = repeats.widening(state.level, state.width / state.limits.first)
        state = state._replace(width=state.width * widening, repeats=repeats)

        if center.uptake is not None:
            lengthening = center.uptake.in_the_end
            step /= jnp.where(lengthening > _HARMLESS, lengthening, 1)
        room = self._room(center)
        end = _moved(params, jnp.clip(step * state.limits.units, -room, room))
        return center.jump(end), self.resume(state, params, space)

    def resume(self, state: TrackingState, params: PyTree, space: Space) -> TrackingState:
        """Return the state with its gain within the limits, which may be new."""
        widest = self._widest(state, params, space)
        narrowest = _NARROWEST_GAIN * state.limits.first
        return state._replace(width=jnp.clip(state.width, narrowest, widest))

    def after_failure(self, center: Center, streak: jax.Array, values: jax.Array) -> TrackingState:
        # Under a delay, this probe shows in a later value.
        xi, _ = self.exploration.sample(None, center.key, center.step, center.params, self.probes)
        query = self.propose(center, Drawn(xi))
        return _after_probe(center.state, *query.direction)

    def _widest(self, state: TrackingState, params: PyTree, space: Space) -> jax.Array:
        return _WIDEST_GAIN * state.limits.at(params, space, self.max_gain)

    def _room(self, center: Center) -> jax.Array:
        """Return how far each coordinate may go, less what rounding may add."""
        limits = center.state.limits
        room = limits.at(center.params, center.space, self.max_gain) * limits.units
        farthest = _moved(jax.tree.map(abs, center.params), room)
        return jnp.maximum(room - vector(center.space.resolution(farthest)), 0)


def _is_held(center: Center) -> Any:
    """Tell which coordinates a link of an optax chain holds still.

    They are not probed, since their slope would never go. Their updates show when they are let go.
    """
    if center.uptake is None:
        return np.False_
    sizes = [leaf.size for leaf in jax.tree.leaves(center.params)]
    return jnp.concatenate(list(map(jnp.full, sizes, center.uptake.is_held)))


def _moved(params: PyTree, offsets: jax.Array) -> PyTree:
    return jax.tree.map(
        lambda x, by: x + by.astype(x.dtype), params, _flat.unravel(offsets, params)
    )


def _fastest_rate(size: int) -> float:
    return 1 / (_LEAST_TIME + _TIME_PER_PARAMETER * size)


def _dither_depth(state: TrackingState) -> jax.Array:
    """Return m."""
    return jnp.minimum(_DITHER / (len(state.path) * jnp.sqrt(state.rate)), _MOST_DITHER)


def _after_probe(state: TrackingState, direction: jax.Array, dither: jax.Array) -> TrackingState:
    direction = jnp.where(state.repeats.is_input_stuck, 0, direction)
    length = jnp.sqrt(jnp.maximum(jnp.sum(state.path**2), len(direction)))
    agreement = jnp.sum(direction * state.path) / length
    agreements = jnp.concatenate([agreement[None], state.agreements[:-1]])
    return state._replace(agreements=agreements, lags=state.lags.after_probe(direction, dither))


def _learn(state: TrackingState, value: jax.Array) -> tuple[jax.Array, TrackingState]:
    """Return the step that an observation calls for, before its units, and the next state."""
    size, rate, root = len(state.path), state.rate, jnp.sqrt(state.rate)
    surprise, leap, level = state.level.see(value)
    weights, trust = state.lags.weights()
    lags = state.lags.after_surprise(surprise, jnp.minimum(_CLEAR_DITHER * size**2 * rate, 1))

    def filtered(rows: jax.Array) -> jax.Array:
        return jnp.sum(weights.reshape(-1, *[1] * (rows.ndim - 1)) * rows, axis=0)

    # What the dither is meant to add to a surprise is only noise to the slope.
    dither, wanted = filtered(lags.dithers), _ANSWER * size * root * _dither_depth(state)
    rest = surprise - wanted * dither
    uphill = rest * filtered(lags.directions)
    forgotten = _RATE_OF_PATH * rate
    path = (1 - forgotten) * state.path + jnp.sqrt(forgotten * (2 - forgotten)) * uphill

    slope = (jnp.sum(filtered(lags.slopes) ** 2) - size) / math.sqrt(2 * size)
    fastest = _fastest_rate(size)
    margin = _PLAIN_SLOPE_OF_FEW + _CAUTION * jnp.log(jnp.maximum(_CALM * fastest / rate, 1))
    plain_slope = jnp.maximum(slope - _PLAIN_SLOPE - margin / math.sqrt(size), 0)
    urge = _PACE_OF_RATE * root * rest * filtered(state.agreements)
    urge += _HASTE * lags.rate_of_slopes * plain_slope
    next_rate = jnp.clip(rate * jnp.exp(urge), 1 / (state.level.seen + 1 / fastest), fastest)
    next_rate = jnp.where(leap > 1, fastest, next_rate)

    change = jnp.log(next_rate / rate)
    is_opening = state.level.is_opening | (level.scatter == 0)
    most = jnp.where(is_opening, level.scatter, state.scatter * (1 + _PACE_OF_SCATTER * root))
    scatter = jnp.minimum(level.scatter, most)
    growth = jnp.where(is_opening, 1, _tree.ratio(scatter, state.scatter))
    widening = (
        _POWER_OF_RATE * change
        + _POWER_OF_EXCESS * jnp.maximum(urge - change, 0)
        + _POWER_OF_SCATTER * jnp.log(growth)
        + _PACE_OF_GAIN * root * (wanted - surprise * dither)
    )
    lifted = jnp.minimum(state.width * jnp.sqrt(leap), TINY_GAIN * state.limits.first)
    width = jnp.maximum(state.width, lifted) * jnp.exp(widening)
    chase = jnp.where(leap > 1, _CHASE, jnp.maximum(state.chase - 1, 0))
    scatter = jnp.maximum(scatter, jnp.where(chase > 0, level.scatter / _RISE_IN_CHASE, 0))
    learned = state._replace(
        width=width, rate=next_rate, scatter=scatter, chase=chase, path=path, level=level, lags=lags
    )
    step = jnp.clip(_STEP * trust * root * uphill, -_LONGEST_STEP, _LONGEST_STEP)
    return -state.width * step, learned


def tracking(*, max_gain: Any = None) -> Method:
    """One-observation SPSA that sets its own gain and step, for a system that keeps changing.

    It follows an optimum that drifts or jumps, and converges if nothing does. It learns a delay or
    a lag of up to eight samples. The proof of Lauand and Meyn does not cover it. The result's
    `method_state` has its `gain`, its `rate` and the `response` that it has learned.

    Args:
      max_gain: No probe lies further than this from θ, and no step moves θ further, in any
        coordinate. It is one number or a pytree like the parameters, in their own units. With None,
        the limit follows `scale`, else the bounds, else the start, and grows as θ travels.

    >>> import spsa_jax as sj
    >>> optimizer = sj.Optimizer(0.0, sj.tracking(max_gain=0.5))
    >>> for n in range(2000):
    ...     optimizer.tell((optimizer.ask() - 0.001 * n) ** 2)
    >>> round(float(optimizer.result.x), 1)
    2.0
    """
    if max_gain is not None:
        max_gain = jax.tree.map(_positive, _inputs.lists_to_arrays(max_gain))
    return Tracking(max_gain)


def _positive(limit: Any) -> Any:
    if np.ndim(limit) == 0:
        return _checks.positive("max_gain", limit)
    if _checks.is_traced(limit):
        return limit
    return np.reshape([_checks.positive("max_gain", x) for x in np.ravel(limit)], np.shape(limit))
