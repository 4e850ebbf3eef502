"""A method around another, which forwards all that it does not write itself."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core._directions import Directions
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._method import Answer, Center, Method, Query
from spsa_jax._core._moves import Move
from spsa_jax._core._space import Space
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


class WrapperState(NamedTuple):
    """The state of the wrapped method, and what the wrapper's `init` began."""

    inner: PyTree
    own: PyTree


class Wrapper(Method):
    """A method around another. Alone it changes nothing: not a step, the result or the memory.

    A subclass writes any of the hooks of `Method`, and calls `super()` for what `inner` would do.
    Its state has two fields: `inner`, and `own`, which starts as `init(params)`.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> class KeepLowest(sj.Wrapper):
    ...     def init(self, params):
    ...         return jnp.inf
    ...     def update(self, center, query, values):
    ...         move, state = super().update(center, query, values)
    ...         return move, state._replace(own=jnp.minimum(state.own, values.min()))
    >>> result = sj.run(lambda x: (x - 1) ** 2 + 2, 5.0, KeepLowest(sj.calibrated()), steps=100)
    >>> round(float(result.method_state.own), 2)
    2.0
    """

    def __init__(self, inner: Method) -> None:
        self.inner: Any = _checks.instance(
            "inner", inner, Method, "a method such as `calibrated()`"
        )

    @property
    def exploration(self) -> Exploration:
        return self.inner.exploration

    @property
    def probes(self) -> int:
        return getattr(self.inner, "probes", 1)

    @property
    def points_per_step(self) -> int:
        return self.inner.points_per_step

    def start(self, params: PyTree, space: Space) -> WrapperState:
        return WrapperState(self.inner.start(params, space), self.init(params))

    def propose(self, center: Center, draws: Directions) -> Query:
        return self.inner.propose(within(center), draws)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, WrapperState]:
        move, inner = self.inner.update(within(center), query, values)
        return move, center.state._replace(inner=inner)

    def report(self, state: WrapperState, params: PyTree, space: Space) -> Answer:
        if type(self).answer is not Method.answer:  # What `inner` knows is of another point.
            return super().report(state, params, space)
        return self.inner.report(state.inner, params, space)

    def after_failure(self, center: Center, streak: jax.Array, values: jax.Array) -> WrapperState:
        if len(values) != self.inner.points_per_step:  # There is no telling which were its own.
            values = jnp.full(self.inner.points_per_step, jnp.nan, values.dtype)
        return center.state._replace(inner=self.inner.after_failure(within(center), streak, values))

    def resume(self, state: WrapperState, params: PyTree, space: Space) -> WrapperState:
        # Its own state may hold points that new bounds shut out.
        fresh = self.start(space.project(params), space)
        own = _tree.select(space.excludes(params), fresh.own, state.own)
        return WrapperState(self.inner.resume(state.inner, params, space), own)


def within(center: Center) -> Center:
    """Return the centre as the wrapped method sees it."""
    return center._replace(state=center.state.inner)
