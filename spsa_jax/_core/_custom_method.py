"""A method of the user's own, made into a pytree that knows its space."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._method import Center, Method, Query, Solver
from spsa_jax._core._space import Space
from spsa_jax._core._wrapping import Call, are_identical
from spsa_jax._paper._error_bars import Uncertainty
from spsa_jax._paper._filters import Exploration, check_exploration
from spsa_jax._paper._optimizer import with_hyperparams
from spsa_jax._tracing import _staging, _user_code
from spsa_jax._tracing._staging import Staged
from spsa_jax._tracing._user_code import StagedCode, UserCode
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _checks

_NO_ERROR_BARS = (
    "the method is a subclass of `Method`, which has no error bars, even if a method that it wraps "
    "has some. Run that one itself"
)


class _Setting(NamedTuple):
    """What only a built-in method within the user's can read."""

    space: Space
    pending: Any = np.int32(0)


class Wrapped(NamedTuple):
    """The direction of a step whose points are those of a built-in method's `query`."""

    xi: PyTree
    query: Query


def _call(setting: _Setting | None, params: PyTree, xi: PyTree = None, query: Any = None) -> Call:
    if setting is None:
        return Call()
    return Call(params, xi, setting.space.in_units_of_scale(), setting.pending, query)


@node
class _MethodCode(UserCode):
    """The functions of a subclass of `Method`, with their results checked.

    If the method wraps no built-in one, they are staged with None as their setting.
    """

    user: Method = static()

    def _name(self, function: str) -> str:
        return f"`{type(self.user).__name__}.{function}`"

    def _what(self, thing: str, function: str) -> str:
        return f"The {thing} that {self._name(function)} returns"

    def _with_keys(self, state: PyTree, params: PyTree) -> PyTree:
        return _tree.with_keys(state, lambda: jax.eval_shape(self.user.init, params))

    def init(self, setting: _Setting | None, params: PyTree) -> PyTree:
        with _call(setting, params).under_way():
            return _tree.as_state(self.user.init(params), _tree.working_dtype(params))

    def ask(
        self, setting: _Setting | None, state: PyTree, params: PyTree, xi: PyTree, step: jax.Array
    ) -> tuple[PyTree, Query | None]:
        """Return the points, and the built-in method's query if they are its own."""
        with _call(setting, params, xi).under_way() as call:
            points = self.user.ask(self._with_keys(state, params), params, xi, step)
        query = next((q for q in call.asked if are_identical(q.points, points)), None)
        what = self._what("points", "ask") + ", `points_per_step` of them,"
        wanted = _tree.stacked_shapes(params, self.user.points_per_step)
        return _checks.like(what, points, wanted), query

    def tell(
        self,
        setting: _Setting | None,
        query: Query | None,
        state: PyTree,
        params: PyTree,
        xi: PyTree,
        values: jax.Array,
        step: jax.Array,
    ) -> tuple[PyTree, PyTree]:
        with _call(setting, params, xi, query).under_way():
            result = self.user.tell(self._with_keys(state, params), params, xi, values, step)
        moved, after = _checks.pair(self._name("tell"), "(params, state)", result)
        moved = _checks.like(self._what("parameters", "tell"), moved, params)
        return moved, _checks.like(self._what("state", "tell"), after, state)

    def answer(self, setting: _Setting | None, state: PyTree, params: PyTree) -> PyTree:
        with _call(setting, params).under_way():
            answer = self.user.answer(self._with_keys(state, params), params)
        return _checks.like(self._what("parameters", "answer"), answer, params)

    def staged(self, params: PyTree, space: Space | None = None) -> StagedCode:
        xi = _tree.stacked_shapes(params, getattr(self.user, "probes", 1))
        step = np.int32(0)
        values = np.zeros(self.user.points_per_step, _tree.working_dtype(params))
        known = _Setting(space or Space.of(params))
        setting = known if self._asks_a_built_in_method(known, params, xi, step) else None

        def stage(function: Callable[..., Any], *args: Any) -> Staged:
            return self.stage(self._name(function.__name__), function, setting, *args)

        init = stage(self.init, params)
        state = init.output_shapes()
        ask = stage(self.ask, state, params, xi, step)
        _, query = ask.output_shapes()
        tell = stage(self.tell, query, state, params, xi, values, step)
        answer = stage(self.answer, state, params)
        return StagedCode.of(init=init, ask=ask, tell=tell, answer=answer)

    def _asks_a_built_in_method(self, *arguments: Any) -> bool:
        queries = []

        def first_step(setting: _Setting, params: PyTree, xi: PyTree, step: jax.Array) -> None:
            state = self._with_keys(self.init(setting, params), params)
            with _call(setting, params, xi).under_way() as call:
                self.user.ask(state, params, xi, step)
            queries.extend(call.asked)

        _staging.stage(first_step, *arguments)
        return bool(queries)


@node
class CustomMethod(Solver):
    """A subclass of `Method`. It works in units of the scale, and its points are projected."""

    exploration: Exploration
    code: _MethodCode | StagedCode
    probes: int = static()
    points_per_step: int = static()

    def fields(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        sizes = self.probes, self.points_per_step
        return {"CustomMethod": {"sequence": self.exploration, "code": self.code, "sizes": sizes}}

    @property
    def wraps(self) -> bool:
        """Whether it may call a built-in method. Until it is staged, there is no telling."""
        if isinstance(self.code, _MethodCode):
            return True
        setting, _ = self.code.init.input_shapes()
        return setting is not None

    def _setting(self, space: Space, pending: Any = 0) -> _Setting | None:
        return _Setting(space, jnp.asarray(pending, jnp.int32)) if self.wraps else None

    def start(self, params: PyTree, space: Space) -> PyTree:
        return self.code.init(self._setting(space), space.unscaled(params))

    def propose(self, center: Center, xi: PyTree) -> Query:
        space = center.space
        params = space.unscaled(center.params)
        setting = self._setting(space, center.pending)
        offered, inner = self.code.ask(setting, center.state, params, xi, center.step)
        points = space.project(space.scaled(offered))
        if inner is not None:
            return Query(points, Wrapped(xi, inner), inner.gain)
        return Query(points, xi, _typical_offset(offered, params))

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, PyTree]:
        space = center.space
        direction = query.direction
        xi, inner = direction if isinstance(direction, Wrapped) else (direction, None)
        setting = self._setting(space)
        params = space.unscaled(center.params)
        params, state = self.code.tell(
            setting, inner, center.state, params, xi, values, center.step
        )
        return space.project(space.scaled(params)), state

    def resume(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        fresh = self.start(space.project(params), space)
        state = with_hyperparams(state, fresh) if self.wraps else state
        # There is no telling which of its entries are points, so none can be moved inside.
        return _tree.select(space.excludes(params), fresh, state)

    def solution(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        return space.scaled(self.code.answer(self._setting(space), state, space.unscaled(params)))

    def uncertainty(self, state: PyTree, params: PyTree, space: Space) -> Uncertainty:
        unknown = jax.tree.map(lambda x: jnp.full_like(x, np.nan), params)
        return Uncertainty(unknown, "normal", _NO_ERROR_BARS)


def _typical_offset(points: PyTree, params: PyTree) -> jax.Array:
    """Return the root mean square of the points' offsets, which stands for the gain. Never 0."""
    squares = jax.tree.map(lambda point, x: (point - x[None]) ** 2, points, params)
    tiny = float(jnp.finfo(_tree.working_dtype(params)).tiny)
    return jax.lax.stop_gradient(jnp.sqrt(_tree.total(squares) / _tree.size(squares) + tiny))


def as_solver(method: Method) -> Solver:
    """Return a method as a solver, and refuse anything else."""
    _checks.instance("method", method, Method, "`auto()` or `descent(estimator, optimizer)`")
    if isinstance(method, Solver):
        return method
    exploration = check_exploration(getattr(method, "exploration", None))  # type: ignore[arg-type]
    probes = _checks.whole("probes", getattr(method, "probes", 1))
    points = _checks.whole("points_per_step", method.points_per_step)
    return CustomMethod(exploration, _MethodCode(method), probes, points)


def stage_method(method: Solver, params: PyTree, space: Space) -> Solver:
    """Stage the user's functions within a method, for parameters like these in this space."""
    if isinstance(method, CustomMethod) and isinstance(method.code, _MethodCode):
        method = dataclasses.replace(method, code=method.code.staged(params, space))
    return _user_code.stage_parts(method, params)


def wraps_a_built_in(staged: Solver | Staged) -> bool:
    """Tell whether a staged method is the user's, and calls one of ours."""
    return isinstance(staged, CustomMethod) and staged.wraps
