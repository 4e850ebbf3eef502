"""SPSA that sets its own gain and step: its start, its points and its move."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core._method import Center, Method, Query, Solver
from spsa_jax._core._space import LEAST_SPACINGS, Space
from spsa_jax._methods._calibrated import _calibration
from spsa_jax._methods._calibrated._calibration import FIRST_GAIN, USUAL_REACH, Calibration
from spsa_jax._methods._calibrated._means import Reading
from spsa_jax._methods._calibrated._trials import is_along_new_draw, sides
from spsa_jax._paper._filters import Filter
from spsa_jax._paper._gains import natural_unit
from spsa_jax._paper._law import Law
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree, Scalar, node, static
from spsa_jax._user import _checks
from spsa_jax._xla._store import hidden

# A step observes the centre and a pair of points, and then its probes.
CENTER_AND_PAIR = 3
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
    def _has_low_rank(self, leaf: Any) -> bool:
        return super()._has_low_rank(leaf) and math.prod(leaf.shape) >= _LOW_RANK_FROM


# Its values are continuous, so that two observations tie only if the loss is flat between them.
LAW = _LowRankIfLarge("uniform", None, rank=1)


class CalibratedState(NamedTuple):
    """The calibration, and the direction D of the last step that showed anything."""

    calibration: Calibration
    last_step: PyTree


class Directions(NamedTuple):
    """A step's draws ξ, and where its pair lies."""

    rows: PyTree
    pair: jax.Array


@node
class Calibrated(Solver):
    """The method that `calibrated` returns."""

    probes: int = static()
    max_gain: Scalar | None = None

    exploration = Filter(LAW)

    @property
    def points_per_step(self) -> int:
        return CENTER_AND_PAIR + self.probes

    def fields(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return {"Calibrated": given}

    def first_calibration(self, params: PyTree, space: Space) -> Calibration:
        """Return the calibration that the sizes of the leaves suggest."""
        reaches, ceilings = _first_reaches(space.unscaled(params), space.dtypes)
        return Calibration.first(reaches, ceilings, self.probes).within(self.max_gain)

    def start(self, params: PyTree, space: Space) -> CalibratedState:
        no_step = jax.tree.map(jnp.zeros_like, params)
        return CalibratedState(self.first_calibration(params, space), no_step)

    def resume(self, state: CalibratedState, params: PyTree, space: Space) -> CalibratedState:
        return state._replace(calibration=state.calibration.within(self.max_gain))

    def propose(self, center: Center, xi: PyTree) -> Query:
        params = center.params
        space = center.space
        state, last_step = center.state
        pair = state.trials.next_pair()
        rows = jax.tree.map(lambda w: UNIT_VARIANCE * w, xi)

        def points(offsets: PyTree, gains: jax.Array) -> PyTree:
            widths = by_leaf(gains, jax.tree.map(jnp.ones_like, params))
            return space.probe(params, space.scaled(offsets), space.scaled(widths))

        direction = _tree.select(is_along_new_draw(pair), _tree.row(rows, 0), last_step)
        offset = by_leaf(state.widths_of(pair, self.max_gain), direction)
        line = jax.tree.map(lambda x: _tree.outer(tuple(sides(pair)), x[None]), offset)
        # With no width, the first leave out the coordinates on a bound, where a step gains nothing.
        every = [points(line, 0 * state.gains), points(by_leaf(state.gains, rows), state.gains)]
        gain = _calibration.typical(state.gains, sizes_of(params))
        return Query(_low_rank.stack(every), Directions(rows, pair), gain)

    def update(
        self, center: Center, query: Query, values: jax.Array
    ) -> tuple[PyTree, CalibratedState]:
        state, last_step = center.state
        rows, pair = query.direction
        sizes = sizes_of(center.params)
        reading = Reading.of(values, _calibration.typical(state.gains, sizes) / query.gain)
        lesson = _calibration.learn(state, pair, reading, sizes, self.max_gain)
        direction = _tree.weighted_mean(self.probes * lesson.direction, rows)
        moved = center.space.move(center.params, by_leaf(-lesson.distance * state.gains, direction))
        last_step = _tree.select(lesson.has_direction, direction, last_step)
        return moved, CalibratedState(lesson.state, last_step)


def sizes_of(params: PyTree) -> jax.Array:
    """Count the numbers in each leaf, as floats."""
    sizes = [float(math.prod(leaf.shape)) for leaf in jax.tree.leaves(params)]
    return jnp.array(sizes, _tree.working_dtype(params))


def by_leaf(factors: jax.Array, tree: PyTree) -> PyTree:
    """Multiply each leaf of a tree by its own factor. A leaf may be a `LowRank`."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_low_rank.is_low_rank)

    places = list(map(np.int32, range(len(leaves))))
    if len(leaves) > _tree.FEW_LEAVES:
        places = hidden(places)
    return jax.tree.unflatten(
        structure, [_times(x, factors, i) for x, i in zip(leaves, places, strict=True)]
    )


@jax.jit
def _times(leaf: Any, factors: jax.Array, place: jax.Array) -> Any:
    factor = lax.dynamic_index_in_dim(factors, place, keepdims=False, allow_negative_indices=False)
    return leaf.times(factor) if _low_rank.is_low_rank(leaf) else factor.astype(leaf.dtype) * leaf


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
