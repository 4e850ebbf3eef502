"""A `Method` of the user's that has `ask` and `tell`, given the hooks of any other."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._directions import Directions
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._method import Answer, Center, Method, Query, Solver
from spsa_jax._core._moves import Move
from spsa_jax._core._space import Space
from spsa_jax._tracing._staging import Staged
from spsa_jax._tracing._user_code import StagedCode, UserCode
from spsa_jax._trees import _tree
from spsa_jax._trees._types import Call, PyTree, node, static
from spsa_jax._user import _checks


@node
class _Code(UserCode):
    """The user's functions, with their results checked."""

    user: Method = static()

    def _name(self, function: str) -> str:
        return f"`{type(self.user).__name__}.{function}`"

    def _what(self, thing: str, function: str) -> str:
        return f"The {thing} that {self._name(function)} returns"

    def _with_keys(self, state: PyTree, params: PyTree) -> PyTree:
        return _tree.with_keys(state, lambda: jax.eval_shape(self.user.init, params))

    @property
    def wants_points(self) -> bool:
        return "points" in inspect.signature(self.user.tell).parameters

    def init(self, params: PyTree) -> PyTree:
        return _tree.as_state(self.user.init(params), _tree.working_dtype(params))

    def ask(self, state: PyTree, params: PyTree, xi: PyTree, step: jax.Array) -> PyTree:
        points = self.user.ask(self._with_keys(state, params), params, xi, step)
        what = self._what("points", "ask") + ", `points_per_step` of them,"
        return _checks.like(what, points, _tree.stacked_shapes(params, self.user.points_per_step))

    def tell(
        self, state: PyTree, params: PyTree, xi: PyTree, values: Any, step: Any, points: PyTree
    ) -> tuple[PyTree, PyTree]:
        told = {} if points is None else {"points": points}
        result = self.user.tell(self._with_keys(state, params), params, xi, values, step, **told)
        moved, after = _checks.pair(self._name("tell"), "(params, state)", result)
        moved = _checks.like(self._what("parameters", "tell"), moved, params)
        return moved, _checks.like(self._what("state", "tell"), after, state)

    def answer(self, state: PyTree, params: PyTree) -> PyTree:
        answer = self.user.answer(self._with_keys(state, params), params)
        return _checks.like(self._what("parameters", "answer"), answer, params)

    def staged(self, params: PyTree) -> StagedCode:
        xi = _tree.stacked_shapes(params, getattr(self.user, "probes", 1))
        step = np.int32(0)
        values = np.zeros(self.user.points_per_step, _tree.working_dtype(params))
        points = _tree.stacked_shapes(params, len(values)) if self.wants_points else None

        def stage(function: Callable[..., Any], *args: Any) -> Staged:
            return self.stage(self._name(function.__name__), function, *args)

        init = stage(self.init, params)
        state = init.output_shapes()
        ask = stage(self.ask, state, params, xi, step)
        tell = stage(self.tell, state, params, xi, values, step, points)
        return StagedCode.of(
            init=init, ask=ask, tell=tell, answer=stage(self.answer, state, params)
        )


@node
class AskTell(Solver):
    """It works in units of the scale, and its points are moved into the bounds."""

    exploration: Exploration
    code: _Code | StagedCode
    probes: int = static()
    points_per_step: int = static()
    wants_points: bool = static()

    @classmethod
    def of(cls, user: Method, exploration: Exploration, probes: int, points: int) -> AskTell:
        """Return the user's method, given its checked attributes."""
        code = _Code(user)
        return cls(exploration, code, probes, points, code.wants_points)

    def call(self) -> Call:
        sizes = {"probes": self.probes, "points_per_step": self.points_per_step}
        return "Method", {"exploration": self.exploration, **sizes}

    def start(self, params: PyTree, space: Space) -> PyTree:
        return self.code.init(space.unscaled(params))

    def propose(self, center: Center, draws: Directions) -> Query:
        space = center.space
        params = space.unscaled(center.params)
        draws = draws.made()
        offered = self.code.ask(center.state, params, draws.all(), center.step)
        return center.query(space.scaled(offered), draws, _typical_offset(offered, params))

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, PyTree]:
        space = center.space
        points = space.unscaled(query.points.all()) if self.wants_points else None
        told = query.direction.all(), values, center.step, points
        params, state = self.code.tell(center.state, space.unscaled(center.params), *told)
        return center.jump(space.scaled(params)), state

    def report(self, state: PyTree, params: PyTree, space: Space) -> Answer:
        return Answer(space.scaled(self.code.answer(state, space.unscaled(params))))

    def resume(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        # There is no telling which of its entries are points, so none can be moved inside.
        return _tree.select(space.excludes(params), self.start(space.project(params), space), state)


def _typical_offset(points: PyTree, params: PyTree) -> jax.Array:
    """Return the root mean square of the points' offsets, which stands for the gain. Never 0."""
    squares = jax.tree.map(lambda point, x: (point - x[None]) ** 2, points, params)
    tiny = float(jnp.finfo(_tree.working_dtype(params)).tiny)
    return jax.lax.stop_gradient(jnp.sqrt(_tree.total(squares) / _tree.size(squares) + tiny))
