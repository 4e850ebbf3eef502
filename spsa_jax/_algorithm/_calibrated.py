"""SPSA that sets its own gain and step: its points, and its move. `_calibration` has the rules."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._algorithm import _calibration
from spsa_jax._algorithm._calibration import Calibration, Limits, Reading
from spsa_jax._algorithm._draws import Law
from spsa_jax._algorithm._exploration import Exploration
from spsa_jax._algorithm._gains import natural_unit
from spsa_jax._algorithm._method import Center, Method, Query, Solver
from spsa_jax._util import _checks, _low_rank, _tree
from spsa_jax._util._space import LEAST_SPACINGS, Space
from spsa_jax._util._types import PyTree, node, static

# A step's first points are θ + s ε D for these s, where D is the direction of the last step.
ALONG_LAST_STEP = (0, 1, -1)
# The variance of a uniform draw from [−1, 1] is ⅓.
UNIT_VARIANCE = math.sqrt(3)
# A smaller matrix gets full draws, which cost little there and learn an error rate faster.
_LOW_RANK_FROM = 2**12

# A small model's reach, as a share of its parameters' root mean square. A large one bears less.
_REACH = 0.4
# The first gain, as a share of the reach.
_FIRST_GAIN = 0.25
# A start of zeros has no size, and so no reach.
_FIRST_GAIN_FROM_ZERO = 0.03


@node
class _LowRankIfLarge(Law):
    def _has_low_rank(self, leaf: Any) -> bool:
        return super()._has_low_rank(leaf) and math.prod(leaf.shape) >= _LOW_RANK_FROM


# Its values are continuous, so that two observations tie only if the loss is flat between them.
LAW = _LowRankIfLarge("uniform", None, rank=1)


@node
class WithLastStep(Exploration):
    """Independent draws of unit variance: those of the last step, and then this step's."""

    def rows(self, probes: int) -> int:
        return 2 * probes

    def memory(self, state: None, key: jax.Array, step: Any, like: PyTree, probes: int) -> PyTree:
        return jax.tree.map(lambda w: UNIT_VARIANCE * w, LAW.draw(key, step, like, probes))

    def advance(
        self, memory: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, PyTree]:
        current = self.memory(None, key, step + 1, like, probes)
        return _low_rank.stack([memory, current]), current


class Directions(NamedTuple):
    """A step's own draws ξ, and the limits on the gain around its centre."""

    rows: PyTree
    limits: Limits


@node
class Calibrated(Solver):
    """The method that `calibrated` returns."""

    probes: int = static()

    exploration = WithLastStep()

    @property
    def points_per_step(self) -> int:
        return len(ALONG_LAST_STEP) + self.probes

    def start(self, params: PyTree, space: Space) -> Calibration:
        least, reach = limits_at(params, space)
        gain = jnp.where(reach > 0, jnp.maximum(_FIRST_GAIN * reach, least), _FIRST_GAIN_FROM_ZERO)
        return Calibration.first(gain, jnp.maximum(gain, reach), self.probes)

    def propose(self, center: Center, xi: PyTree) -> Query:
        params = center.params
        space = center.space
        gain = center.state.next_gain
        earlier = _tree.row(xi, slice(None, self.probes))
        fresh = _tree.row(xi, slice(self.probes, None))

        def points(directions: PyTree, width: Any) -> PyTree:
            offsets = jax.tree.map(lambda x: gain.astype(x.dtype) * x, directions)
            widths = jax.tree.map(lambda x: jnp.full_like(x, width), params)
            return space.probe(params, space.scaled(offsets), space.scaled(widths))

        last_step = _low_rank.weighted_sum(center.state.last_direction, earlier)
        line = jax.tree.map(lambda x: _tree.outer(ALONG_LAST_STEP, x[None]), last_step)
        # With no width, these leave out the coordinates on a bound, where a step gains nothing.
        every = _low_rank.stack([points(line, 0), points(fresh, gain)])
        return Query(every, Directions(fresh, limits_at(params, space)), gain)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, Calibration]:
        rows, limits = query.direction
        reading = Reading.of(values, widening=center.state.next_gain / query.gain)
        weights, state = _calibration.learn(center.state, reading, limits, center.step)
        return center.space.move(center.params, _tree.weighted_mean(weights, rows)), state


def limits_at(params: PyTree, space: Space) -> Limits:
    """Return the limits that follow from the root mean square of the parameters."""
    count = float(_tree.size(params))
    squared_norm = _tree.squared_norm_of_widened if space.has_half_precision else _tree.squared_norm
    mean_square = squared_norm(space.unscaled(params)) / count
    is_zero = mean_square == 0
    size = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, mean_square)))
    precision = max(float(jnp.finfo(dtype).eps) for dtype in space.dtypes)
    reach = _REACH * natural_unit(count)
    return Limits(least=LEAST_SPACINGS * precision * size, reach=reach * size)


def calibrated(*, probes: int = 8) -> Method:
    """SPSA that sets its own gain and step. Its state is a few numbers, for a model of any size.

    A step observes the loss once along each of `probes` random directions, and moves against the
    slopes that they show. Three more observations, at the centre and to both sides along the last
    step, measure the curvature and how much of a slope outlasts a change of batch. So
    `points_per_step` is `probes + 3`, and these points should share their batch.

    The proof of Lauand and Meyn does not cover it. `optax.tree.get(state, "step_size")` is the
    learning rate that it chose for its last step.

    Args:
      probes: The directions in a step, 2 or more.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> def loss(x):
    ...     return jnp.sum((x - 500) ** 2)
    >>> sj.run(loss, jnp.zeros(3), sj.calibrated(), steps=300).x.round().tolist()
    [500.0, 500.0, 500.0]
    """
    return Calibrated(_checks.whole("probes", probes, minimum=2))
