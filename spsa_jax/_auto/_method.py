"""The self-scaling method, which docs/auto.md explains.

The unnamed constants here, in `_shape` and in `_pace` were fitted along with those of `_rates`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._algorithm._exploration import Exploration, iid
from spsa_jax._algorithm._method import Center, Kernel, Method, Query
from spsa_jax._auto._geometry import largest, limit_widths, mean_size, move, scaled, total, units_of
from spsa_jax._auto._pace import Progress
from spsa_jax._auto._ranks import Recent
from spsa_jax._auto._rates import NOMINAL_DIMENSION, Rates, rates
from spsa_jax._auto._shape import Correlated, Diagonal, Lesson
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree, node, static

# The most parameters that get a full matrix by default.
_MATRIX_LIMIT = 100
# The most observations spent on finding a first gain that is not too large.
_OPENING = 60
# How far probes search a plateau, in units of the scale.
_PLATEAU_REACH = 1e4
# Failures in a row that are put down to chance.
_BAD_LUCK = 6


class AutoState(NamedTuple):
    """What `auto` has learned.

    Attributes:
      widths: The gain of each coordinate. Its sign flips when the centre turns at a wall.
      mixing: The correlations of the probes.
      recent: The latest observations.
      progress: The test that sets the pace.
      lag: The average minus the centre. Unlike the average, it is small enough for float32 to
        register every update.
      proven: The gain, in units of the scale, up to which probes widen freely to beat noise.
      searched: The gain, in units of the scale, that plateaus have called for.
      opening: The observations that the opening has taken, or `_OPENING` once it is over.
      misses: How many of the latest evaluations in a row failed.
      miss_rate: A running share of failed evaluations.
    """

    widths: PyTree
    mixing: Correlated | Diagonal
    recent: Recent
    progress: Progress
    lag: PyTree
    proven: jax.Array
    searched: jax.Array
    opening: jax.Array
    misses: jax.Array
    miss_rate: jax.Array


class _Probe(NamedTuple):
    """u, C u, ‖u‖², and ‖ξ‖² standardized."""

    direction: PyTree
    displacement: PyTree
    length2: jax.Array
    radius: jax.Array


@node
class Auto(Kernel):
    """The method that `auto` returns."""

    full_matrix: bool | None = static()

    @property
    def exploration(self) -> Exploration:
        return iid("normal")

    @property
    def probes(self) -> int:
        return 1

    def _is_full(self, d: int) -> bool:
        return d <= _MATRIX_LIMIT if self.full_matrix is None else self.full_matrix

    def _rates(self, d: int) -> Rates:
        return rates(d, self._is_full(d))

    def start(self, params: PyTree, space: Space) -> AutoState:
        d, dtype = _tree.size(params), _tree.working_dtype(params)
        rate, units = self._rates(d), units_of(params, space)
        zeros = lambda: jax.tree.map(jnp.zeros_like, params)
        number = lambda value: jnp.asarray(value, dtype)
        return AutoState(
            widths=limit_widths(scaled(number(rate.first_gain), units), params, space),
            mixing=Correlated.identity(d, dtype) if self._is_full(d) else Diagonal(),
            recent=Recent.empty(dtype),
            progress=Progress(number(rate.horizon), zeros(), number(0)),
            lag=zeros(),
            proven=number(0.86),
            searched=number(0),
            opening=number(0),
            misses=number(0),
            miss_rate=number(0),
        )

    def propose(self, center: Center, xi: PyTree) -> Query:
        params, state, _, space, _ = center
        d = _tree.size(params)
        xi = jax.tree.map(lambda x: x[0], xi)
        excess = total(lambda x: x**2 - 1, xi)
        # Probes lie near a sphere, so that their ranks tell of direction more than of length.
        square = jnp.maximum(1 + excess / d, 1e-6)
        wanted = square ** self._rates(d).spread
        direction = scaled(jnp.sqrt(wanted / square), xi)
        displacement = state.mixing.displace(direction)
        search = _search_factor(state)
        point, _ = move(params, scaled(search, optax.tree.mul(state.widths, displacement)), space)
        point = _tree.select(_observes_center(state), params, point)
        return Query(
            points=jax.tree.map(lambda x: x[None], point),
            direction=_Probe(direction, displacement, d * wanted, excess / math.sqrt(2 * d)),
            gain=search * mean_size(state.widths, space),
        )

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, AutoState]:
        params, state, step, space, _ = center
        d, probe, value = _tree.size(params), query.direction, values[0]
        rate, age = self._rates(d), step.astype(value.dtype)
        pace = rate.horizon / state.progress.horizon
        rank, ties = state.recent.rank(value)
        pull, squeeze = _utilities(rank, ties, state)
        lesson = Lesson(probe.direction, probe.length2, rank, pull, squeeze, _shape_pace(pace))
        mixing, stretch, slope = state.mixing.learn(lesson, rate)
        growth = self._growth(state, query, lesson, slope, pace, age) + rate.plateau * ties**2

        # A run that starts where the objective fails moves to the first point where it does not.
        lost = state.recent.is_empty() & (state.misses > _BAD_LUCK)
        stride = _search_factor(state) * jnp.where(lost, 1, -rate.step * pace**0.9 * pull)
        offset = scaled(stride, optax.tree.mul(state.widths, probe.displacement))
        moved, turned = move(params, offset, space)
        weight = jnp.where(lost, 1, jnp.maximum(2 / state.progress.horizon, 4 / (age + 4)))
        lag = jax.tree.map(lambda lag, old, new: lag + (old - new), state.lag, params, moved)

        opening, narrowing = _duel(state, value)
        common = jnp.where(state.opening < _OPENING, narrowing, growth)
        common += jnp.log(jnp.clip(_search_factor(state), 0.5, 1))
        headroom, searched = _headroom(state, params, ties, space)
        common = jnp.minimum(common, headroom)
        widen = lambda w, s, t: jnp.where(t, -w, w) * jnp.exp(s + common.astype(w.dtype))
        wanted = jax.tree.map(widen, state.widths, stretch, turned)
        widths = limit_widths(wanted, moved, space)

        # At the limit of precision, steps and narrowing that did not happen are no progress.
        taken = jax.tree.map(lambda x, o, w: ((x + o) - x) / w, params, offset, state.widths)
        growth += total(lambda x: jnp.maximum(1 - abs(x), 0), optax.tree.div(wanted, widths)) / d
        progress = state.progress.add(state.mixing.whiten(taken), growth, slope, rate.horizon)
        return moved, AutoState(
            widths=widths,
            mixing=mixing,
            recent=state.recent.add(value, rate.memory),
            progress=progress,
            lag=optax.tree.add(lag, scaled(-weight, lag)),
            proven=jnp.maximum(state.proven, 0.36 * query.gain),
            searched=searched,
            opening=opening,
            misses=jnp.zeros_like(state.misses),
            miss_rate=0.95 * state.miss_rate,
        )

    def _growth(
        self,
        state: AutoState,
        query: Query,
        lesson: Lesson,
        slope: jax.Array,
        pace: jax.Array,
        age: jax.Array,
    ) -> jax.Array:
        """Return the change of the log gain: up on a slope, down where long probes rank badly."""
        d = _tree.size(state.widths)
        rate = self._rates(d)
        # Under noise the target widens the probes until they see the curvature.
        target = rate.target * jnp.where(query.gain < state.proven, 1, 0.17).astype(pace.dtype)
        curvature = lesson.squeeze * query.direction.radius - target
        growth = pace**0.47 * (rate.slope * jnp.minimum(slope, 3.6) - rate.curvature * curvature)
        if self._is_full(d):
            return growth
        # Quick at first, then slow enough for the coordinates' own gains to keep up.
        return growth * jax.lax.rsqrt(jnp.clip(age / 100, 1, max(d / NOMINAL_DIMENSION, 1)))

    def skip(self, state: AutoState, streak: jax.Array) -> AutoState:
        misses = streak.astype(state.misses.dtype)
        return state._replace(misses=misses, miss_rate=0.95 * state.miss_rate + 0.05)

    def solution(self, state: AutoState, params: PyTree, space: Space) -> PyTree:
        return optax.tree.add(params, state.lag)

    def value_estimate(self, state: AutoState) -> jax.Array:
        return state.recent.median()


def _observes_center(state: AutoState) -> jax.Array:
    return (state.opening % 2 == 1) & (state.misses <= _BAD_LUCK)


def _duel(state: AutoState, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Advance the opening, in which the probes narrow until one is no worse than the start.

    Return the next `state.opening` and the change of the log gain. The first three defeats may be
    bad luck and change nothing.
    """
    defeat = _observes_center(state) & (value < state.recent.observations[0])
    goes_on = defeat | (state.opening % 2 == 0)
    opening = jnp.minimum(jnp.where(goes_on, state.opening + 1, _OPENING), _OPENING)
    return opening, jnp.where(defeat & (state.opening > 6), math.log(0.7), 0 * opening)


def _headroom(
    state: AutoState, params: PyTree, ties: jax.Array, space: Space
) -> tuple[jax.Array, jax.Array]:
    """Return the most that the log gain may grow, and the next `state.searched`.

    The widest probe may grow with the parameters. That lets the centre travel any distance down a
    slope, but keeps it from being flung along directions that have no effect.
    """
    widest = largest(state.widths, space)
    searching = (ties > 0.99) & (widest < _PLATEAU_REACH)
    searched = jnp.maximum(state.searched, jnp.where(searching, 2 * widest, 0))
    return jnp.log(jnp.maximum(2 + 0.3 * largest(params, space), searched) / widest), searched


def _shape_pace(pace: jax.Array) -> jax.Array:
    """Return the shape's share of the pace. It vanishes soon at rest, so that the shape settles."""
    return pace**0.63 * jnp.minimum(4 * pace, 1) ** 2


def _utilities(rank: jax.Array, ties: jax.Array, state: AutoState) -> tuple[jax.Array, jax.Array]:
    """Return the scores, of unit size, for the step (which stresses good ranks) and the shape."""
    odd = (rank + 0.36 * rank**3) / 0.704
    even = (rank**2 - 1 / 3) * (1 - ties)
    # Where evaluations fail, any that does not is good news.
    bonus = jnp.minimum(4 * state.miss_rate, 2)
    size = jnp.where(state.opening < _OPENING, 0, jax.lax.rsqrt(1 + bonus**2))
    return size * (odd - 1.1 * even - bonus), size * (odd + 0.15 * even - bonus)


def _search_factor(state: AutoState) -> jax.Array:
    """Return the factor on the next probe, which is 1 unless many in a row have failed.

    Then every other probe is ever shorter. The rest keep their length, or get ever longer if no
    evaluation has succeeded yet.
    """
    beyond = jnp.maximum(state.misses - _BAD_LUCK, 0)
    longer = jnp.where(state.recent.is_empty(), 0.1, 0)
    return jnp.exp(beyond * jnp.where(state.misses % 2 == 1, -0.3, longer))


def auto(*, full_matrix: bool | None = None) -> Method:
    """A method that needs no tuning and takes one observation per step.

    It learns the size and shape of its probes and the length of its steps from the ranks of the
    observations, so it takes the same steps on aΓ + b (a > 0) as on Γ. It needs no budget. Its
    answer is an average of the iterates, over a window that grows once they stop making progress.
    The first probes are about `scale` long (1 by default). This extends the paper's method and
    lies outside its proof.

    Args:
      full_matrix: Whether to learn correlations between the d parameters, at a cost of d² per
        step, or only a gain for each, at a cost of d. By default, up to d = 100.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> result = sj.run(valley, jnp.array([-1.2, 1.0]), sj.auto(), steps=1500)
    >>> [round(float(x), 3) for x in result.x]
    [1.0, 1.0]
    """
    if full_matrix is not None and not isinstance(full_matrix, bool):
        raise TypeError(f"`full_matrix` must be True, False or None; got {full_matrix!r}.")
    return Auto(full_matrix)
