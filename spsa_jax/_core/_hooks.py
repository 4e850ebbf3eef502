"""A `Method` of the user's that writes the hooks itself, made into a pytree."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._directions import Directions, Drawn
from spsa_jax._core._exploration import Exploration, check_exploration
from spsa_jax._core._method import Answer, Center, Method, Query, Solver, Traits
from spsa_jax._core._moves import Jump, Move
from spsa_jax._core._points import Listed, Points
from spsa_jax._core._space import Space
from spsa_jax._core._wrapper import Wrapper, WrapperState, within
from spsa_jax._tracing import _caches, _staging, _user_code
from spsa_jax._tracing._user_code import StagedCode
from spsa_jax._trees import _tree
from spsa_jax._trees._packed import Packed
from spsa_jax._trees._types import Call, PyTree, Scalar, node, static
from spsa_jax._user import _checks
from spsa_jax._xla import _switch

HOOKS = ("start", "propose", "update", "report", "after_failure", "resume")
# The hooks of a `Wrapper` that change with each of these functions.
_CALLERS = {"init": ("start", "resume"), "start": ("start", "resume"), "answer": ("report",)}


def checked_attributes(user: Method) -> tuple[Exploration, int, int]:
    """Return the `exploration`, `probes` and `points_per_step` of a method of the user's."""
    exploration: Any = getattr(user, "exploration", None)
    probes = _checks.whole("probes", getattr(user, "probes", 1))
    points = _checks.whole("points_per_step", user.points_per_step)
    return check_exploration(exploration), probes, points


def _around(user: Any, inner: Any) -> Any:
    """Return a copy of a wrapper around another method."""
    if inner is None:
        return user
    twin = copy.copy(user)
    vars(twin)["inner"] = inner
    return twin


class _Jitted:
    """A method whose hooks are called under `jit`, so that staging takes them as they are."""

    def __init__(self, method: Solver) -> None:
        self._method = method

    def __getattr__(self, name: str) -> Any:
        if name not in HOOKS:
            return getattr(self._method, name)
        static = _switch.turned_off(), name
        return functools.partial(_caches.call, _call_hook, self._method, static=static)


def _call_hook(settings: Any, hook: str, method: Solver, *args: Any) -> Any:
    """`settings` is there only for the cache to compare."""
    return getattr(method, hook)(*args)


@node
class _Code:
    """The user's hooks, with their results checked. Each takes the wrapped method or None first."""

    user: Method = static()

    def _name(self, hook: str) -> str:
        return f"`{type(self.user).__name__}.{hook}`"

    def _checked_state(self, hook: str, state: PyTree, like: PyTree) -> PyTree:
        return _checks.like(f"The state that {self._name(hook)} returns", state, like)

    def _with_keys(self, inner: Any, state: PyTree, params: PyTree, space: Space) -> PyTree:
        start = _around(self.user, inner).start
        return _tree.with_keys(state, lambda: jax.eval_shape(start, params, space))

    def _center(self, inner: Any, center: Center) -> Center:
        state = self._with_keys(inner, center.state, center.params, center.space)
        return center._replace(state=state)

    def start(self, inner: Any, params: PyTree, space: Space) -> PyTree:
        state = _around(self.user, inner).start(params, space)
        return _tree.as_fixed(state, _tree.working_dtype(params))

    def propose(self, inner: Any, center: Center, draws: Directions) -> Query:
        user = _around(self.user, inner)
        query = user.propose(self._center(inner, center), draws)
        name = self._name("propose")
        if not (isinstance(query, Query) and isinstance(query.points, Points)):
            raise TypeError(f"{name} must return what `center.probe` or `center.query` makes.")

        def inside(points: Listed) -> Points:
            wanted = _tree.stacked_shapes(center.params, *np.shape(jax.tree.leaves(points)[0])[:1])
            rows = _checks.like(f"The points that {name} returns", points.rows, wanted)
            return center.query(rows, None, 0).points

        points = _tree.map_parts(inside, query.points, Listed)
        if len(points) != user.points_per_step:
            raise ValueError(
                f"{name} returns {len(points)} points, but `points_per_step` is "
                f"{user.points_per_step}."
            )
        is_outlying = query.is_outlying
        if is_outlying is not None and len(is_outlying) != len(points):
            is_outlying = None
        direction = jax.tree.map(jnp.asarray, query.direction)
        return center.query(points, direction, query.gain)._replace(is_outlying=is_outlying)

    def update(
        self, inner: Any, center: Center, query: Query, values: jax.Array
    ) -> tuple[Move, PyTree]:
        result = _around(self.user, inner).update(self._center(inner, center), query, values)
        move, state = _checks.pair(self._name("update"), "(move, state)", result)
        if isinstance(move, Jump) or not isinstance(move, Move):
            end = move.value() if isinstance(move, Move) else move
            what = f"The parameters that {self._name('update')} returns"
            move = center.jump(_checks.like(what, end, center.params))
        return move, self._checked_state("update", state, center.state)

    def report(self, inner: Any, state: PyTree, params: PyTree, space: Space) -> Answer:
        state = self._with_keys(inner, state, params, space)
        answer = _around(self.user, inner).report(state, params, space)
        _checks.instance(
            self._name("report")[1:-1], answer, Answer, "`super().report(...)`, amended"
        )
        return answer._replace(x=_checks.like("The answer of the method", answer.x, params))

    def after_failure(self, inner: Any, center: Center, streak: Any, values: jax.Array) -> PyTree:
        state = _around(self.user, inner).after_failure(self._center(inner, center), streak, values)
        return self._checked_state("after_failure", state, center.state)

    def resume(self, inner: Any, state: PyTree, params: PyTree, space: Space) -> PyTree:
        given = self._with_keys(inner, state, params, space)
        resumed = _around(self.user, inner).resume(given, params, space)
        return self._checked_state("resume", resumed, state)


@node
class Hooked(Solver):
    """The user's method. `written` names the hooks that are in `code`."""

    inner: Solver | None
    exploration: Exploration
    code: _Code | StagedCode
    written: tuple[str, ...] = static()
    probes: int = static()
    points_per_step: int = static()

    @classmethod
    def of(cls, user: Method) -> Hooked:
        """Return a method that wraps no other."""
        exploration, probes, points = checked_attributes(user)
        return cls(None, exploration, _Code(user), HOOKS, probes, points)

    @property
    def user(self) -> Method:
        """The user's own object, until the method is staged."""
        assert isinstance(self.code, _Code)
        return self.code.user

    def call(self) -> Call:
        kinds = (str, int, float, np.number, np.ndarray, jax.Array)
        numbers = {name: x for name, x in vars(self.user).items() if isinstance(x, kinds)}
        sizes = {"probes": self.probes, "points_per_step": self.points_per_step}
        return "Method", {"inner": self.inner, "exploration": self.exploration, **sizes, **numbers}

    def start(self, params: PyTree, space: Space) -> PyTree:
        return self._call("start", params, space)

    def propose(self, center: Center, draws: Directions) -> Query:
        return self._call("propose", center, draws)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, PyTree]:
        return self._call("update", center, query, values)

    def report(self, state: PyTree, params: PyTree, space: Space) -> Answer:
        return self._call("report", state, params, space)

    def after_failure(self, center: Center, streak: jax.Array, values: jax.Array) -> PyTree:
        return self._call("after_failure", center, streak, values)

    def resume(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        return self._call("resume", state, params, space)

    def _call(self, hook: str, *args: Any) -> Any:
        if hook not in self.written:
            assert self.inner is not None
            return getattr(Wrapper(self.inner), hook)(*args)
        function = getattr(self.code, hook)
        if isinstance(self.code, _Code):
            return function(self.inner, *args)
        # A number in Python has no dtype, and the hook was traced for one.
        pairs = zip(
            *map(jax.tree.leaves, ((self.inner, args), function.input_shapes())), strict=True
        )
        return function([jnp.asarray(leaf, like.dtype) for leaf, like in pairs])

    def staged(self, center: Center, is_lazy: bool) -> Solver:
        params, space = center.params, center.space
        inner = self.inner and self.inner.staged(center, is_lazy)
        exploration = _user_code.stage_parts(self.exploration, params)
        method = dataclasses.replace(self, inner=inner, exploration=exploration)
        staged = {}

        def shapes(hook: str, *args: Any) -> Any:
            """Stage a hook if it is the user's, and return the shapes of its result."""
            if hook not in self.written:
                return _caches.eval_shape(_WRAPPERS_OWN[hook], inner, *args)
            function = getattr(self.code, hook)
            staged[hook] = _staging.stage(
                lambda inner, *args: function(inner and _Jitted(inner), *args),
                inner,
                *args,
                lift_literals=True,
                role=_user_code.KNOWN_BY_CODE,
            )
            return staged[hook].output_shapes()

        state = shapes("start", params, space)
        center = center._replace(state=state)
        values = np.zeros(self.points_per_step, _tree.working_dtype(params))
        draws: Directions = Drawn(_tree.stacked_shapes(params, self.probes))
        if is_lazy:
            draws = center.draws_of(method, center.step)
        value = None if self.value_floor() is None else values[0]
        query = shapes("propose", center._replace(value=value), draws)
        query = query if is_lazy else _caches.eval_shape(Query.made, query)
        arguments = {
            "update": (center, query, values),
            "report": (state, params, space),
            "after_failure": (center, center.step, values),
            "resume": (state, params, space),
        }
        for hook, args in arguments.items():
            if hook in self.written:
                shapes(hook, *args)
        return dataclasses.replace(method, code=StagedCode.of(**staged))


_WRAPPERS_OWN: dict[str, Callable[..., Any]] = {
    "start": lambda inner, params, space: Wrapper(inner).start(params, space),
    "propose": lambda inner, center, draws: Wrapper(inner).propose(center, draws),
}


@node
class Wrapped(Hooked):
    """The user's `Wrapper`, which also says all that `inner` does beside the hooks."""

    inner: Solver

    @classmethod
    def around(cls, user: Method, inner: Solver) -> Wrapped:
        """Return a wrapper around `inner`, which takes the place of its own."""
        exploration, probes, points = checked_attributes(_around(user, inner))
        own = [name for name in (*HOOKS, *_CALLERS) if _is_written(user, name)]
        needed = {hook for name in own for hook in _CALLERS.get(name, [name])}
        if points != inner.points_per_step:
            needed.add("propose")  # which then says that the number is wrong
        written = tuple(hook for hook in HOOKS if hook in needed)
        return cls(inner, exploration, _Code(user), written, probes, points)

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        return traits._replace(
            is_arithmetic=traits.is_arithmetic and not self.written,
            adopts=traits.adopts and "propose" not in self.written,
        )

    def for_vector(self, params: PyTree, packed: Packed) -> Solver | None:
        inner = None if self.written else self.inner.for_vector(params, packed)
        return inner and dataclasses.replace(self, inner=inner)

    def check_start(self, params: PyTree) -> None:
        self.inner.check_start(params)

    def value_floor(self) -> Scalar | None:
        return self.inner.value_floor()

    def window_start(self) -> int | jax.Array:
        return self.inner.window_start()

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> bool | jax.Array:
        return self.inner.unresolved(params, gain, space)

    def is_stuck(self, state: WrapperState) -> bool | jax.Array:
        return self.inner.is_stuck(state.inner)

    def rate(self, state: WrapperState) -> jax.Array | None:
        return self.inner.rate(state.inner)

    def paired(self) -> Solver:
        return self.around(self.user, self.inner.paired())

    def adopt(self, center: Center, point: PyTree) -> Query:
        return self.inner.adopt(within(center), point)

    def is_stale(self, state: WrapperState) -> jax.Array | None:
        return self.inner.is_stale(state.inner)

    def refresh(self, state: WrapperState, params: PyTree, space: Space) -> WrapperState:
        return state._replace(inner=self.inner.refresh(state.inner, params, space))

    def phase(self, state: WrapperState) -> tuple[jax.Array, ...]:
        return self.inner.phase(state.inner)

    def in_phase(self, phase: Iterable[bool]) -> Solver:
        return dataclasses.replace(self, inner=self.inner.in_phase(phase))


def _is_written(user: Method, name: str) -> bool:
    return name in vars(user) or getattr(type(user), name) is not getattr(Wrapper, name)
