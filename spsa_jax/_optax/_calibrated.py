"""A step of `calibrated` that keeps no direction: it draws each again from its key and weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spsa_jax._algorithm import _calibration, _step
from spsa_jax._algorithm._calibrated import (
    CENTER_AND_PAIR,
    LAW,
    UNIT_VARIANCE,
    Calibrated,
    by_leaf,
    sizes_of,
)
from spsa_jax._algorithm._calibration import Calibration
from spsa_jax._algorithm._means import Reading
from spsa_jax._algorithm._method import Center, Query
from spsa_jax._algorithm._status import OK, Status
from spsa_jax._algorithm._step import Observation
from spsa_jax._algorithm._trials import FAR_OUT, is_along_new_draw, sides
from spsa_jax._optax import _witnesses
from spsa_jax._optax._links import Links
from spsa_jax._optax._moves import LARGEST_DRAW, Move
from spsa_jax._optax._observe import after, loop
from spsa_jax._optax._probes import Probes
from spsa_jax._util import _low_rank, _random, _sharding, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree, node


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
        links = center.state.links.see(center.params)
        calibration = center.state.calibration.within(solver.max_gain)
        self._state = center.state._replace(calibration=calibration, links=links)
        self._pair = calibration.trials.next_pair()
        is_free = self._is_read & ~links.is_held
        self._is_probed = jnp.where(jnp.any(is_free), is_free, self._is_read)
        self._sizes = jnp.where(self._is_probed, sizes_of(center.params), 0)

    def take(self, loss: Probes, has_extras: bool) -> tuple[Observation, Move]:
        """Observe and move. Extras of the loss need the centre to be a call of its own."""
        values = self._observe(loss, has_extras)
        gain = _calibration.typical(self._state.calibration.gains, self._sizes)
        # The pair of a trial may lie far out, and must not show in the loss that is logged.
        near = jnp.where(self._pair == FAR_OUT, values.at[1:3].set(values[0]), values)
        logged = jnp.where(_tree.all_finite(values), near, values)
        return Observation(Query(None, None, gain), logged), self._move(values)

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

    def _observe(self, loss: Probes, has_extras: bool) -> jax.Array:
        state = self._state
        calibration = state.calibration
        is_new = is_along_new_draw(self._pair)
        first_draw = jnp.zeros_like(state.last_weights).at[0].set(1)
        weights = jnp.where(is_new, first_draw, state.last_weights)
        index = jnp.where(is_new, self._index, state.last_index)
        widths = calibration.widths_of(self._pair, self._solver.max_gain)
        line = by_leaf(jnp.where(self._is_probed, widths, 0), self._sum(weights, index, None))
        gains = jnp.where(self._is_probed, calibration.gains, 0)

        def along_line(place: Any, _: jax.Array) -> jax.Array:
            return loss.at_offset(line, sides(self._pair)[place])

        def along_draw(number: Any, earlier: jax.Array) -> jax.Array:
            draw = self._sum(jnp.ones(1, gains.dtype), self._index, earlier, number)
            return loss.at_offset(by_leaf(gains, draw), 1)

        # Each call site is compiled, so the centre joins the pair's loop if it can.
        own_calls = [loss.at_center()[None]] if has_extras else []
        places = np.arange(len(own_calls), CENTER_AND_PAIR, dtype=np.int32)
        on_line = loop(along_line, places, own_calls[0][0] if own_calls else gains[0])
        numbers = np.arange(self._solver.probes, dtype=np.int32)
        return jnp.concatenate([*own_calls, on_line, loop(along_draw, numbers, on_line[-1])])

    def _witnessed(self, move: PyTree) -> jax.Array:
        """Return how far the updates that are made of this move will take the witnesses."""
        pairs = zip(jax.tree.leaves(self._params), self._dtypes, strict=True)
        like = [jax.ShapeDtypeStruct(leaf.shape, dtype) for leaf, dtype in pairs]
        word = _random.rounding_word(self._seed, self._index - 1)
        return _witnesses.changes(self._state.links.witnesses, _witnesses.of(move), like, word)

    def _move(self, values: jax.Array) -> Move:
        state = self._state
        calibration = state.calibration
        at_once, in_the_end = state.links.effects()
        lengthening = jnp.maximum(in_the_end, 1)
        lesson = _calibration.learn(
            calibration,
            self._pair,
            Reading.of(values),
            self._sizes,
            self._solver.max_gain,
            applied=at_once / lengthening,
        )
        lengths = -lesson.distance / lengthening * calibration.gains

        usable = _tree.all_finite(values)
        is_bounded = _tree.all_finite([LARGEST_DRAW * lengths, lesson.state.gains])
        taken = usable & is_bounded
        shows_anything = taken & lesson.has_direction
        failed = calibration.after_failure(jnp.int32(1), values)
        state = state._replace(
            calibration=_tree.select(taken, lesson.state, failed),
            last_index=jnp.where(shows_anything, self._index, state.last_index),
            last_weights=jnp.where(shows_anything, lesson.direction, state.last_weights),
        )

        direction = self._sum(jnp.where(taken, lesson.direction, 0), self._index, values[-1])
        move = by_leaf(jnp.where(shows_anything & self._is_read, lengths, 0), direction)
        state = state._replace(links=state.links.send(self._witnessed(move)))
        end = optax.tree.add(self._params, _sharding.like(self._params, _low_rank.dense, move))
        status = _step.status_if(usable & ~is_bounded, Status.DIVERGED, OK)
        return Move(end, state, taken, status, peaks=[])
