"""SPSA that sets its own gain and step: its start, its points and its move."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._directions import Directions
from spsa_jax._core._method import Center, Method, Query, Solver, Traits, Uptake
from spsa_jax._core._moves import Move
from spsa_jax._core._space import LEAST_SPACINGS, Space
from spsa_jax._methods._calibrated import _calibration
from spsa_jax._methods._calibrated._calibration import FIRST_GAIN, USUAL_REACH, Calibration
from spsa_jax._methods._calibrated._means import Reading
from spsa_jax._methods._calibrated._spokes import CENTER_AND_PAIR, Spokes
from spsa_jax._methods._calibrated._trials import FAR_OUT, is_along_new_draw, sides
from spsa_jax._paper._filters import Independent
from spsa_jax._paper._gains import natural_unit
from spsa_jax._paper._law import Law
from spsa_jax._trees import _tree
from spsa_jax._trees._types import Call, PyTree, Scalar, node, static
from spsa_jax._user import _checks
from spsa_jax._xla._store import decided

# The variance of a uniform draw from [−1, 1] is ⅓.
UNIT_VARIANCE = math.sqrt(3)
# A smaller matrix gets full draws, which cost little there and learn an error rate faster.
_LOW_RANK_FROM = 2**12

# A small leaf's reach, as a share of its standard deviation. A large one bears less.
_REACH = 0.5
# A leaf whose entries are all equal, such as a bias, has the others' median reach as its ceiling.
# It may be in other units than they are, so it starts at this share of that.
_UNKNOWN_UNITS = 0.01
# Entries count as equal if they deviate by less than this share of their mean, as by rounding.
_EQUAL = 1e-5


@node
class _LowRankIfLarge(Law):
    def has_low_rank(self, leaf: Any) -> bool:
        return super().has_low_rank(leaf) and math.prod(leaf.shape) >= _LOW_RANK_FROM


class CalibratedState(NamedTuple):
    """What `calibrated` has learned, and the last step that showed anything.

    That one had the number `last_step`, and lay along its draws, summed with `last_weights`.
    """

    calibration: Calibration
    last_step: jax.Array
    last_weights: jax.Array


class _Asked(NamedTuple):
    """A step's draws, its number, where its pair lies, and the numbers probed in each leaf."""

    draws: Directions
    step: jax.Array
    pair: jax.Array
    sizes: jax.Array


class _Plan(NamedTuple):
    """Where a step's points lie. See `_Asked` and `Spokes`."""

    pair: jax.Array
    sizes: jax.Array
    gains: jax.Array
    line_step: jax.Array
    line_weights: jax.Array
    multiples: jax.Array
    gain: jax.Array


@node
class Calibrated(Solver):
    """The method that `calibrated` returns. It keeps no direction, but draws each again.

    In an optax chain, a later link may shorten or delay a step, but not lengthen it. A leaf that a
    link holds still is not probed. It still gets updates, which show when it is let go.
    """

    probes: int = static()
    max_gain: Scalar | None = None

    # Its values are continuous, so that two observations tie only if the loss is flat between them.
    exploration = Independent(_LowRankIfLarge("uniform", None, rank=1))

    @property
    def points_per_step(self) -> int:
        return CENTER_AND_PAIR + self.probes

    @property
    def traits(self) -> Traits:
        return Traits(trains=True)

    def call(self) -> Call:
        return "calibrated", vars(self)

    def start(self, params: PyTree, space: Space) -> CalibratedState:
        reaches, ceilings = _first_reaches(space.unscaled(params), space.dtypes)
        calibration = Calibration.first(reaches, ceilings, self.probes).within(self.max_gain)
        no_weights = jnp.zeros(self.probes, reaches.dtype)
        return CalibratedState(calibration, jnp.zeros((), jnp.int32), no_weights)

    def resume(self, state: CalibratedState, params: PyTree, space: Space) -> CalibratedState:
        return state._replace(calibration=state.calibration.within(self.max_gain))

    def propose(self, center: Center, draws: Directions) -> Query:
        sizes = jnp.where(_is_read(center), sizes_of(center.params), 0)
        plan = decided(self._plan, center.state, center.step, sizes, center.uptake)
        points = Spokes(
            params=center.params,
            space=center.space,
            line=center.draws_of(self, plan.line_step),
            line_weights=self._weights(plan.line_weights),
            multiples=plan.multiples,
            draws=draws,
            gains=UNIT_VARIANCE * plan.gains,
            widths=plan.gains,
        )
        is_in_pair = np.isin(np.arange(self.points_per_step), (1, 2))
        asked = _Asked(draws, center.step, plan.pair, plan.sizes)
        return Query(points, asked, plan.gain, is_outlying=is_in_pair & (plan.pair == FAR_OUT))

    def update(
        self, center: Center, query: Query, values: jax.Array
    ) -> tuple[Move, CalibratedState]:
        told = query.direction._replace(draws=None), query.gain, values
        weights, lengths, state = decided(self._learn, center.state, center.uptake, *told)
        lengths = jnp.where(_is_read(center), lengths, 0)
        return center.move(query.direction.draws, weights, lengths), state

    def after_failure(self, center: Center, streak: jax.Array, values: jax.Array) -> PyTree:
        calibration = center.state.calibration.within(self.max_gain)
        return center.state._replace(calibration=calibration.after_failure(values))

    def _weights(self, of_sum: jax.Array) -> jax.Array:
        """Return the weights of a mean of the draws, for a sum of directions of unit variance."""
        return UNIT_VARIANCE * self.probes * of_sum

    def _plan(
        self, state: CalibratedState, step: jax.Array, sizes: jax.Array, uptake: Uptake | None
    ) -> _Plan:
        calibration = state.calibration.within(self.max_gain)
        if uptake is not None:
            of_free = jnp.where(uptake.is_held, 0, sizes)
            sizes = jnp.where(jnp.any(of_free > 0), of_free, sizes)
        pair = calibration.trials.next_pair()
        is_new = is_along_new_draw(pair)
        first_draw = np.arange(self.probes) == 0
        widths = jnp.where(sizes > 0, calibration.widths_of(pair, self.max_gain), 0)
        return _Plan(
            pair=pair,
            sizes=sizes,
            gains=jnp.where(sizes > 0, calibration.gains, 0),
            line_step=jnp.where(is_new, step, state.last_step),
            line_weights=jnp.where(is_new, first_draw.astype(widths.dtype), state.last_weights),
            multiples=sides(pair).astype(widths.dtype)[:, None] * widths[None],
            gain=_calibration.typical(calibration.gains, sizes),
        )

    def _learn(
        self,
        state: CalibratedState,
        uptake: Uptake | None,
        asked: _Asked,
        gain: jax.Array,
        values: jax.Array,
    ) -> tuple[jax.Array, jax.Array, CalibratedState]:
        """Return the weights and lengths of the move, and the next state."""
        calibration = state.calibration.within(self.max_gain)
        lengthening = 1.0 if uptake is None else jnp.maximum(uptake.in_the_end, 1)
        applied = 1.0 if uptake is None else uptake.at_once / lengthening
        reading = Reading.of(values, _calibration.typical(calibration.gains, asked.sizes) / gain)
        lesson = _calibration.learn(
            calibration, asked.pair, reading, asked.sizes, self.max_gain, applied
        )
        lengths = -lesson.distance / lengthening * calibration.gains
        lengths = jnp.where(lesson.has_direction, lengths, 0)
        # Gains that overflow stop the run, as a move that does so would.
        lengths = jnp.where(jnp.isfinite(lesson.state.gains), lengths, jnp.inf)
        last = _tree.select(
            lesson.has_direction,
            (asked.step, lesson.direction),
            (state.last_step, state.last_weights),
        )
        return self._weights(lesson.direction), lengths, CalibratedState(lesson.state, *last)


def _is_read(center: Center) -> np.ndarray:
    return ~np.array(center.space.is_ignored or False)


def sizes_of(params: PyTree) -> jax.Array:
    """Count the numbers in each leaf, as floats."""
    sizes = [float(math.prod(leaf.shape)) for leaf in jax.tree.leaves(params)]
    return jnp.array(sizes, _tree.working_dtype(params))


def _first_reaches(params: PyTree, dtypes: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    """Return each leaf's reach, which follows from its spread if it has any, and its ceiling."""
    leaves = jax.tree.leaves(params)
    dtype = _tree.working_dtype(params)
    means, deviations = jnp.stack([_moments(leaf).astype(dtype) for leaf in leaves], axis=1)
    deviations = jnp.where(deviations > _EQUAL * means, deviations, 0)
    has_spread = jnp.any(deviations > 0)
    # The model's size is judged from its upper quartile, so a vast idle leaf narrows no other.
    sizes = np.array([max(leaf.size, 1) for leaf in leaves])
    larger = np.maximum(sizes, np.quantile(sizes, 0.75, method="lower"))
    counts = max(len(leaves) / 2, 1) * larger
    shares = jnp.array([_REACH * natural_unit(count) for count in counts], dtype)
    own = shares * jnp.where(has_spread, deviations, means)

    known = jnp.sum(own > 0)
    median = jnp.sort(own)[len(own) - 1 - known // 2]
    ceilings = jnp.where(own > 0, 0, median)
    borrowed = jnp.where(known > 0, _UNKNOWN_UNITS * ceilings, USUAL_REACH)
    precisions = jnp.array([float(jnp.finfo(own_dtype).eps) for own_dtype in dtypes], dtype)
    resolved = LEAST_SPACINGS * precisions * (means + deviations) / FIRST_GAIN
    return jnp.maximum(jnp.where(own > 0, own, borrowed), resolved), ceilings


@jax.jit
def _moments(leaf: jax.Array) -> jax.Array:
    """Return the size of a leaf's mean, and its standard deviation."""
    count = max(leaf.size, 1)
    mean = jnp.sum(leaf) / float(count)
    variance = jnp.sum((leaf - mean) ** 2) / float(count)
    deviation = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return jnp.stack([abs(mean), deviation])


def calibrated(*, probes: int = 8, max_gain: Scalar | None = None) -> Method:
    """SPSA that sets its own gain and step. Under optax its state is a few numbers for each leaf.

    A step observes the loss once along each of `probes` random directions, and moves against the
    slopes that they show. Three more observations, at the centre and to both sides along the last
    step, measure the curvature and how much of a slope outlasts a change of batch. So
    `points_per_step` is `probes + 3`, and these points should share their batch.

    The proof of Lauand and Meyn does not cover it. `optax.tree.get(state, "step_size")` is the
    learning rate that it chose for its last step.

    Args:
      probes: The directions in a step, 2 or more.
      max_gain: A limit on the gain ε of every leaf, which is the root mean square of a probe.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> def loss(x):
    ...     return jnp.sum((x - 500) ** 2)
    >>> sj.run(loss, jnp.zeros(3), sj.calibrated(), steps=300).x.round().tolist()
    [500.0, 500.0, 500.0]
    """
    limit = None if max_gain is None else _checks.positive("max_gain", max_gain)
    return Calibrated(_checks.whole("probes", probes, minimum=2), limit)
