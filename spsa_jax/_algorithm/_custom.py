"""The user's own estimators and methods, made into pytrees that know their space."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._algorithm._estimators import Estimator, OnePoint, TwoPoint, read_parts
from spsa_jax._algorithm._exploration import Exploration, check_exploration
from spsa_jax._algorithm._gains import Gain
from spsa_jax._algorithm._method import Center, Kernel, Method, Query
from spsa_jax._util import _checks, _staging, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._staging import Staged
from spsa_jax._util._types import PyTree, node, static

_stage = functools.partial(_staging.stage, lift_literals=True)


def _stacked(count: int, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), tree)


@node
class _StagedEstimator:
    init: Staged
    difference: Staged


@node
class _EstimatorCode(_staging.Foreign):
    """The functions of a subclass of `Estimator`, with their results checked."""

    user: Estimator = static()

    def init(self) -> PyTree:
        return self.user.init()

    def difference(self, state: PyTree, values: jax.Array) -> tuple[jax.Array, PyTree]:
        who = f"`{type(self.user).__name__}.difference`"
        delta, after = _checks.pair(who, "(Δ, state)", self.user.difference(state, values))
        delta = _checks.like(f"The Δ that {who} returns", delta, values[0])
        return delta, _checks.like(f"The state that {who} returns", after, state)

    def staged(self, params: PyTree) -> _StagedEstimator:
        dtype, shape = _tree.working_dtype(params), (len(self.user.stencil), self.user.probes)
        init, values = _stage(lambda: _tree.as_state(self.init(), dtype)), np.zeros(shape, dtype)
        return _StagedEstimator(init, _stage(self.difference, init.output_shapes(), values))


@node
class CustomEstimator(Estimator):
    """A subclass of `Estimator`, as a pytree."""

    exploration: Exploration
    gain: Gain
    probes: int = static()
    code: _EstimatorCode | _StagedEstimator
    stencil: tuple[float, ...] = static()

    def init(self) -> PyTree:
        return self.code.init()

    def difference(self, state: PyTree, values: jax.Array) -> tuple[jax.Array, PyTree]:
        return self.code.difference(state, values)


@node
class _StagedMethod:
    init: Staged
    ask: Staged
    tell: Staged
    answer: Staged


@node
class _MethodCode(_staging.Foreign):
    """The functions of a subclass of `Method`, with their results checked."""

    user: Method = static()

    def _what(self, thing: str, function: str) -> str:
        return f"The {thing} that `{type(self.user).__name__}.{function}` returns"

    def init(self, params: PyTree) -> PyTree:
        return _tree.as_state(self.user.init(params), _tree.working_dtype(params))

    def _with_keys(self, state: PyTree, params: PyTree) -> PyTree:
        if not _tree.may_hold_keys(state):
            return state
        return _tree.with_keys(state, jax.eval_shape(self.user.init, params))

    def ask(self, state: PyTree, params: PyTree, xi: PyTree, step: jax.Array) -> PyTree:
        points = self.user.ask(self._with_keys(state, params), params, xi, step)
        wanted = _stacked(self.user.points_per_step, params)
        return _checks.like(
            self._what("points", "ask") + ", `points_per_step` of them,", points, wanted
        )

    def tell(self, state: PyTree, params: PyTree, *seen: Any) -> tuple[PyTree, PyTree]:
        result = self.user.tell(self._with_keys(state, params), params, *seen)
        moved, after = _checks.pair(f"`{type(self.user).__name__}.tell`", "(params, state)", result)
        moved = _checks.like(self._what("parameters", "tell"), moved, params)
        return moved, _checks.like(self._what("state", "tell"), after, state)

    def answer(self, state: PyTree, params: PyTree) -> PyTree:
        answer = self.user.answer(self._with_keys(state, params), params)
        return _checks.like(self._what("parameters", "answer"), answer, params)

    def staged(self, params: PyTree) -> _StagedMethod:
        init, step = _stage(self.init, params), np.int32(0)
        state, xi = init.output_shapes(), _stacked(getattr(self.user, "probes", 1), params)
        values = np.zeros(self.user.points_per_step, _tree.working_dtype(params))
        ask = _stage(self.ask, state, params, xi, step)
        tell = _stage(self.tell, state, params, xi, values, step)
        return _StagedMethod(init, ask, tell, _stage(self.answer, state, params))


@node
class CustomMethod(Kernel):
    """A subclass of `Method`. It works in units of the scale, and its points are projected."""

    sequence: Exploration
    code: _MethodCode | _StagedMethod
    sizes: tuple[int, int] = static()

    @property
    def exploration(self) -> Exploration:
        return self.sequence

    @property
    def probes(self) -> int:
        return self.sizes[0]

    @property
    def points_per_step(self) -> int:
        return self.sizes[1]

    def start(self, params: PyTree, space: Space) -> PyTree:
        return self.code.init(space.unscaled(params))

    def propose(self, center: Center, xi: PyTree) -> Query:
        space, params = center.space, center.space.unscaled(center.params)
        points = self.code.ask(center.state, params, xi, center.step)
        squares = jax.tree.map(lambda point, x: (point - x[None]) ** 2, points, params)
        tiny = float(jnp.finfo(_tree.working_dtype(params)).tiny)
        gain = jnp.sqrt(_tree.total(squares) / _tree.size(squares) + tiny)
        return Query(space.project(space.scaled(points)), xi, jax.lax.stop_gradient(gain))

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, PyTree]:
        params, state, step, space = center[:4]
        params, state = self.code.tell(state, space.unscaled(params), query.direction, values, step)
        return space.project(space.scaled(params)), state

    def solution(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        return space.scaled(self.code.answer(state, space.unscaled(params)))


def as_estimator(estimator: Estimator) -> Estimator:
    """Return an estimator as a pytree, and refuse anything else."""
    _checks.instance("estimator", estimator, Estimator, "`one_point(...)` or `two_point(...)`")
    if type(estimator) in (OnePoint, TwoPoint, CustomEstimator):
        return estimator
    parts = read_parts(estimator.exploration, estimator.gain, estimator.probes)
    stencil = tuple(_checks.finite("stencil", multiple) for multiple in estimator.stencil)
    return CustomEstimator(*parts, _EstimatorCode(estimator), stencil)


def as_kernel(method: Method) -> Kernel:
    """Return a method as a kernel, and refuse anything else."""
    _checks.instance("method", method, Method, "`auto()` or `descent(estimator, optimizer)`")
    if isinstance(method, Kernel):
        return method
    exploration = check_exploration(getattr(method, "exploration", None))  # type: ignore[arg-type]
    probes = _checks.whole("probes", getattr(method, "probes", 1))
    points = _checks.whole("points_per_step", method.points_per_step)
    return CustomMethod(exploration, _MethodCode(method), (probes, points))
