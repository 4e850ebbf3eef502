"""A step of `calibrated` that keeps no direction: it draws each again from its key and weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spsa_jax._core import _random, _step
from spsa_jax._core._method import Center, Query
from spsa_jax._core._space import Space
from spsa_jax._core._status import OK, Status
from spsa_jax._core._step import Observation
from spsa_jax._drivers._optax import _witnesses
from spsa_jax._drivers._optax._links import Links
from spsa_jax._drivers._optax._moves import LARGEST_DRAW, Move
from spsa_jax._drivers._optax._observe import after
from spsa_jax._drivers._optax._probes import Probes
from spsa_jax._evaluators._evaluators import Series
from spsa_jax._methods._calibrated import _calibration
from spsa_jax._methods._calibrated._calibration import Calibration
from spsa_jax._methods._calibrated._means import Reading
from spsa_jax._methods._calibrated._method import (
    CENTER_AND_PAIR,
    LAW,
    UNIT_VARIANCE,
    Calibrated,
    by_leaf,
    sizes_of,
)
from spsa_jax._methods._calibrated._trials import FAR_OUT, is_along_new_draw, sides
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._low_rank import LowRank
from spsa_jax._trees._types import PyTree, node
from spsa_jax._xla import _sharding
from spsa_jax._xla._store import decided, stored


@node
class CalibratedGradient(Calibrated):
    """`calibrated`, whose step is handed on with the sign of a gradient."""


class FactoredState(NamedTuple):
    """The state of `calibrated` under optax.

    Attributes:
      last_index, last_weights: The last step that showed anything was along the draws with this
        index, summed with these weights.
    """

    calibration: Calibration
    last_index: jax.Array
    last_weights: jax.Array
    links: Links

    @classmethod
    def first(cls, solver: Calibrated, params: PyTree, space: Space) -> FactoredState:
        """Return the state before the first step."""
        calibration = solver.first_calibration(params, space)
        weights = jnp.zeros(solver.probes, calibration.gains.dtype)
        return cls(calibration, jnp.zeros((), jnp.int32), weights, Links.first(params))


def _with_stored_factors(tree: PyTree) -> PyTree:
    """Store the factors in a tree, lest they be drawn again for each entry of their matrices."""
    factors = iter(stored(_tree.parts_of_type(tree, LowRank)))
    return _tree.map_parts(lambda _: next(factors), tree, LowRank)


class _Plan(NamedTuple):
    """Where a step's points lie.

    Attributes:
      state: The state, once it has seen the parameters.
      pair: Where the pair lies.
      sizes: The numbers that are probed in each leaf.
      gains: The width of the probes in each leaf.
      line_index, line_weights: The pair lies along the draws of this index, with these weights.
      multiples: The multiple of that sum, for the centre and the pair, in each leaf.
    """

    state: FactoredState
    pair: jax.Array
    sizes: jax.Array
    gains: jax.Array
    line_index: jax.Array
    line_weights: jax.Array
    multiples: jax.Array


class _Decision(NamedTuple):
    """A step's move is the sum of its draws with these `weights`, times a length for each leaf."""

    weights: jax.Array
    lengths: jax.Array
    state: FactoredState
    taken: jax.Array
    status: jax.Array


class CalibratedStep:
    """Takes the steps of `Calibrated`, and allows for what later links do to them.

    A link may shorten or delay a step, but not lengthen it. A leaf that a link holds still is not
    probed. It still gets updates, which show when it is let go.
    """

    def __init__(
        self, solver: Calibrated, center: Center, seed: jax.Array, is_read: list[bool]
    ) -> None:
        self._solver = solver
        self._params = center.params
        self._dtypes = center.space.dtypes
        self._is_read = np.array(is_read)
        self._seed = seed
        self._index = center.step + 1
        self._plan = decided(self._planned, center.state, _witnesses.of(center.params))

    def take(self, loss: Probes) -> tuple[Observation, Move]:
        """Observe and move."""
        plan = self._plan
        values = self._observe(loss)
        gain = _calibration.typical(plan.state.calibration.gains, plan.sizes)
        # The pair of a trial may lie far out, and must not show in the loss that is logged.
        near = jnp.where(plan.pair == FAR_OUT, values.at[1:3].set(values[0]), values)
        logged = jnp.where(_tree.all_finite(values), near, values)
        return Observation(Query(None, None, gain), logged), self._move(values)

    def _planned(self, state: FactoredState, witnesses: jax.Array) -> _Plan:
        links = state.links.see(witnesses)
        calibration = state.calibration.within(self._solver.max_gain)
        pair = calibration.trials.next_pair()
        is_free = self._is_read & ~links.is_held
        is_probed = jnp.where(jnp.any(is_free), is_free, self._is_read)
        is_new = is_along_new_draw(pair)
        first_draw = np.arange(self._solver.probes) == 0
        widths = jnp.where(is_probed, calibration.widths_of(pair, self._solver.max_gain), 0)
        return _Plan(
            state=state._replace(calibration=calibration, links=links),
            pair=pair,
            sizes=jnp.where(is_probed, sizes_of(self._params), 0),
            gains=jnp.where(is_probed, calibration.gains, 0),
            line_index=jnp.where(is_new, self._index, state.last_index),
            line_weights=jnp.where(is_new, first_draw.astype(widths.dtype), state.last_weights),
            multiples=sides(pair).astype(widths.dtype)[:, None] * widths[None],
        )

    def _sum(
        self, weights: jax.Array, index: Any, earlier: jax.Array | None, only: Any = None
    ) -> PyTree:
        """Return a weighted sum of the draws with this index, or a multiple of `only` one."""
        probes = self._solver.probes

        def draws(like: PyTree, seed: jax.Array, index: jax.Array, only: Any) -> PyTree:
            return LAW.factored(seed, index, like, probes, only)

        index = after(earlier, index)
        rows = _sharding.like(self._params, draws, self._params, self._seed, index, only)
        return _low_rank.weighted_sum(UNIT_VARIANCE * weights, rows)

    def _observe(self, loss: Probes) -> jax.Array:
        plan = self._plan
        line = self._sum(plan.line_weights, plan.line_index, None)

        def along_line(place: Any, _: jax.Array | None) -> PyTree:
            if isinstance(place, int) and place == 0:
                return loss.center()
            return loss.of_offset(by_leaf(plan.multiples[place], line))

        def along_draw(number: Any, earlier: jax.Array | None) -> PyTree:
            draw = self._sum(jnp.ones(1, plan.gains.dtype), self._index, earlier, number)
            return loss.of_offset(by_leaf(plan.gains, draw))

        on_line = Series(along_line, range(CENTER_AND_PAIR))
        return loss.values(on_line, Series(along_draw, range(self._solver.probes)))

    def _move(self, values: jax.Array) -> Move:
        weights, lengths, state, taken, status = decided(self._decision, values)
        move = by_leaf(lengths, _with_stored_factors(self._sum(weights, self._index, values[-1])))
        state = state._replace(links=state.links.send(self._witnessed(weights, lengths)))
        end = optax.tree.add(self._params, _sharding.like(self._params, _low_rank.dense, move))
        return Move(end, state, taken, status, peaks=[])

    def _decision(self, values: jax.Array) -> _Decision:
        state = self._plan.state
        calibration = state.calibration
        at_once, in_the_end = state.links.effects()
        lengthening = jnp.maximum(in_the_end, 1)
        lesson = _calibration.learn(
            calibration,
            self._plan.pair,
            Reading.of(values),
            self._plan.sizes,
            self._solver.max_gain,
            applied=at_once / lengthening,
        )
        lengths = -lesson.distance / lengthening * calibration.gains

        usable = _tree.all_finite(values)
        is_bounded = _tree.all_finite([LARGEST_DRAW * lengths, lesson.state.gains])
        taken = usable & is_bounded
        shows_anything = taken & lesson.has_direction
        weights = jnp.where(taken, lesson.direction, 0)
        lengths = jnp.where(shows_anything & self._is_read, lengths, 0)
        failed = calibration.after_failure(jnp.int32(1), values)
        state = state._replace(
            calibration=_tree.select(taken, lesson.state, failed),
            last_index=jnp.where(shows_anything, self._index, state.last_index),
            last_weights=jnp.where(shows_anything, lesson.direction, state.last_weights),
        )
        status = _step.status_if(usable & ~is_bounded, Status.DIVERGED, OK)
        return _Decision(weights, lengths, state, taken, status)

    def _witnessed(self, weights: jax.Array, lengths: jax.Array) -> jax.Array:
        """Return how far the updates of this move will take the witnesses."""
        pairs = zip(jax.tree.leaves(self._params), self._dtypes, strict=True)
        like = [jax.ShapeDtypeStruct(leaf.shape, dtype) for leaf, dtype in pairs]
        draws = LAW.entries(self._seed, self._index, like, len(weights), _witnesses.places(like))
        moves = lengths[:, None] * _low_rank.weighted_sum(UNIT_VARIANCE * weights, draws)
        word = _random.rounding_word(self._seed, self._index - 1)
        return _witnesses.changes(self._plan.state.links.witnesses, moves, like, word)
