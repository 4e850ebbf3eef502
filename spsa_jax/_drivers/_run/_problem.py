"""Gather the arguments of `run` or `sweep` into one pytree that a compiled program takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _random, _step
from spsa_jax._core._method import Solver
from spsa_jax._core._plant import Plant
from spsa_jax._core._space import Space
from spsa_jax._drivers._run import _batch_axis
from spsa_jax._evaluators._in_turn import InTurn
from spsa_jax._evaluators._stacked import Stacked
from spsa_jax._evaluators._through_plant import ThroughPlant
from spsa_jax._tracing import _caches, _jaxpr, _staging
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._template import Template, in_order
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _checks, _inputs
from spsa_jax._xla import _factored

_REMEDY = "Write it with `jax.numpy`, or use `spsa_jax.minimize`, which calls any Python function."
_PLANT_REMEDY = "Write it with `jax.numpy`, or run the system yourself with `spsa_jax.Optimizer`."
_KEY_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)
# One run's points are held in full up to this size. So are this many along full draws, which take
# longer to draw again than to keep.
_MOST_BYTES_OF_POINTS = 2**22
_FEW_POINTS = 2


@node
class Problem:
    """What all the runs of a batch share.

    Attributes:
      objective: (x, key words, args) -> scalar. A plant's takes the words with its state, as a
        pair, and returns its next state beside the scalar.
      args: The arrays among the user's `args`.
      has_key: Whether the objective takes key words; if not, it takes None.
      common_noise: Whether the evaluations of a step share them.
      method: The method, or for a sweep a function from a run's hyperparameters to it.
      space: The precision, bounds and scale of the parameters.
      observe: x -> pytree, or None.
      plant: (x0, key words) -> the first state of a plant, or None.
      sequential: Whether the user's functions take one point at a time, as a callback does.
      merges_axes: Whether the objective must see the runs and their probes as one batch axis.
      probes_in_turn: Whether it must see only the runs, one probe at a time.
      is_lazy: Whether the points are so large that each is made only when it is evaluated.
      branches: Whether most steps skip costly work by a branch, which `vmap` would always take.
    """

    objective: Staged
    args: list[Any]
    has_key: bool = static()
    common_noise: bool = static()
    method: Solver | Staged
    space: Space
    observe: Staged | None
    plant: Staged | None = None
    sequential: bool = static(default=False)
    merges_axes: bool = static(default=False)
    probes_in_turn: bool = static(default=False)
    is_lazy: bool = static(default=False)
    branches: bool = static(default=False)

    @property
    def over_points(self) -> Callable[..., Any]:
        """The transformation that maps a function over several points."""
        return _step.one_by_one if self.sequential else jax.vmap

    @property
    def evaluator(self) -> _step.Evaluator:
        """How the points of one step meet the objective."""
        if self.plant is not None:
            return ThroughPlant()
        if self.is_lazy:
            return InTurn(has_extras=False, dtype=self.objective.output_shapes().dtype)
        return Stacked(_step.one_by_one if self.probes_in_turn else self.over_points)

    @property
    def any_method(self) -> Solver:
        """The method, for what needs none of its numbers."""
        return self.method.output_shapes() if isinstance(self.method, Staged) else self.method

    def words(self, key: jax.Array, step: jax.Array, number: Any) -> jax.Array | None:
        """Return the key words of the evaluation with this number within its step."""
        if not self.has_key:
            return None
        return _random.noise_words(key, step, 0 if self.common_noise else number)

    def value_at(self, point: PyTree, words: jax.Array | None) -> jax.Array:
        """Return the objective at a point, of which leaves may be `Perturbed`."""
        if not self.is_lazy:
            return self._value_at(point, words)
        shapes, *_ = self.objective.input_shapes()
        return _factored.call(_jaxpr.Trace(lambda x: self._value_at(x, words), shapes), point)

    def _value_at(self, point: PyTree, words: jax.Array | None) -> jax.Array:
        if self.merges_axes:
            return _batch_axis.call(self.objective, point, words, self.args)
        return self.objective(point, words, self.args)

    def for_loops(self) -> Problem:
        """Return the problem with its data out of its programs, and a way to map those."""
        objective = self.objective.with_data_as_leaves()
        observe = self.observe and self.observe.with_data_as_leaves()
        sequential = any(map(_takes_one_point, filter(None, (objective, observe))))
        sees_batches = objective.program.sees_batches() and self.plant is None
        merges_axes = sees_batches and not _takes_one_point(objective)
        return dataclasses.replace(
            self,
            objective=objective,
            observe=observe,
            sequential=sequential,
            merges_axes=merges_axes,
        )

    def with_branches_of(self, method: Solver, state: PyTree) -> Problem:
        """Return the problem for a method with a state like this."""
        return dataclasses.replace(self, branches=method.is_stale(state) is not None)

    def for_derivatives(self) -> Problem:
        """Return the problem without the merging of axes, which cannot be differentiated."""
        return dataclasses.replace(self, merges_axes=False, probes_in_turn=self.merges_axes)

    def operations(self) -> list[Any]:
        """Return the equations of all the user's functions."""
        return [e for f in _staging.functions_in(self) for e in f.program.operations]

    def has(self, *primitives: str) -> bool:
        """Tell whether those functions use any of these primitives."""
        return any(equation.primitive.name in primitives for equation in self.operations())

    def method_for(self, hyperparameters: dict[str, Any]) -> Solver:
        """Return one run's method."""
        return self.method(hyperparameters) if isinstance(self.method, Staged) else self.method


def _takes_one_point(function: Staged) -> bool:
    if function.program.holds_data:  # Its cache would take the place of the whole problem's.
        return function.program.takes_one_point()
    return _caches.memoized(_staging.Program.takes_one_point, function)(function.program)


def needs_lazy_points(method: Solver, params: PyTree) -> bool:
    """Tell whether a step's points are too large to hold, and holding them would save little."""
    if method.points_per_step * _tree.nbytes(params) <= _MOST_BYTES_OF_POINTS:
        return False
    exploration = method.exploration
    has_state = jax.eval_shape(exploration.start, _KEY_WORDS, params) is not None
    has_low_rank = any(map(exploration.has_low_rank, jax.tree.leaves(params)))
    return not has_state and (has_low_rank or method.points_per_step > _FEW_POINTS)


def staged_method(method_for: Callable[[dict[str, Any]], Any], grid: dict[str, Any]) -> Staged:
    """Trace the function from a run's hyperparameters to its staged method."""
    hyper = _tree.shapes_of(_tree.row(grid, 0))
    role = "the `method` that `make_method` returns"
    return _staging.stage(method_for, hyper, lift_literals=True, role=role)


class Start(NamedTuple):
    """The user's `x0`.

    Attributes:
      x0: The parameters, a staged function from key words to them, or None if a state has them.
      shapes: Their shapes and dtypes.
      template: How the user wrote them.
    """

    x0: PyTree | Staged
    shapes: PyTree
    template: Template

    def working_shapes(self) -> PyTree:
        """Return the shapes in working precision, with keys in the user's order."""
        wide = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, _tree.working_dtype(x)), self.shapes
        )
        return self.template.ordered(wide)


def read_start(x0: Any) -> Start:
    """Read a start that is given as parameters or as a function of a key."""
    # A pytree may be callable too, as an Equinox module is.
    if not (callable(x0) and jax.tree_util.all_leaves([x0])):
        params = _inputs.as_params(x0)
        return Start(params, _tree.shapes_of(params), _inputs.template_of(x0))
    templates = []

    def draw(words: jax.Array) -> PyTree:
        drawn = x0(_random.typed_key(words))
        templates.append(_inputs.template_of(drawn))
        return jax.tree.map(jnp.asarray, _inputs.as_params(drawn))

    with _staging.tracing("x0", _REMEDY):
        staged = _staging.stage(draw, _KEY_WORDS)
    return Start(staged, staged.output_shapes(), templates[0])


class UserFunctions(NamedTuple):
    """The objective and `observe` of `run`. `remedy` is for one that JAX cannot trace."""

    fun: Callable[..., Any] | Plant
    args: Any
    has_key: bool
    common_noise: bool
    observe: Callable[[PyTree], PyTree] | None = None
    remedy: str = _REMEDY


def make_problem(
    functions: UserFunctions, start: Start, method: Solver | Staged, space: Space
) -> Problem:
    """Trace the user's functions as they are written."""
    plant = _stage_plant(functions, start)
    objective, arrays = _stage_objective(functions, start, plant)
    return Problem(
        objective=objective,
        args=arrays,
        has_key=functions.has_key,
        common_noise=bool(functions.common_noise),
        method=method,
        space=space,
        observe=_stage_observe(functions, start),
        plant=plant,
    )


def _is_array_like(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | float) or type(leaf) is int


def _stage_plant(functions: UserFunctions, start: Start) -> Staged | None:
    plant = functions.fun
    if not isinstance(plant, Plant):
        return None

    def init(x0: PyTree, words: jax.Array) -> PyTree:
        state = plant.init(_random.typed_key(words), start.template.ordered(x0))
        return _tree.as_fixed(state, _tree.working_dtype(x0))

    with _staging.tracing("init", _PLANT_REMEDY):
        return _staging.stage(init, start.shapes, _KEY_WORDS)


def _stage_objective(
    functions: UserFunctions, start: Start, plant: Staged | None
) -> tuple[Staged, list[Any]]:
    """Return the objective, and the arrays and numbers in its `args`. The rest is closed over."""
    fun: Any = functions.fun
    args = _inputs.as_args(functions.args)
    leaves, structure = jax.tree.flatten(args)
    is_traced = list(map(_is_array_like, leaves))
    arrays, others = _tree.partition(is_traced, leaves)

    dtype = _tree.working_dtype(start.shapes)

    def given(arrays: list[Any]) -> tuple[Any, ...]:
        return in_order(
            jax.tree.unflatten(structure, _tree.combine(is_traced, arrays, others)), args
        )

    def objective(x: PyTree, words: jax.Array, arrays: list[Any]) -> jax.Array:
        key = [_random.typed_key(words)] if functions.has_key else []
        return _step.as_scalar(fun(start.template.ordered(x), *key, *given(arrays)), dtype)

    def step(x: PyTree, inputs: tuple[jax.Array, PyTree], arrays: list[Any]) -> PyTree:
        words, state = inputs
        x, key = start.template.ordered(x), _random.typed_key(words)
        with_keys = _tree.with_keys(state, lambda: jax.eval_shape(fun.init, key, x))
        result = fun.step(with_keys, x, key, *given(arrays))
        value, after = _checks.pair("`step` of a `Plant`", "(value, state)", result)
        after = _checks.like("The state that `step` of a `Plant` returns", after, state)
        return _step.as_scalar(value, dtype), after

    if plant is not None:
        with _staging.tracing("step", _PLANT_REMEDY):
            inputs = _KEY_WORDS, plant.output_shapes()
            return _staging.stage(step, start.shapes, inputs, arrays), arrays
    _checks.function("fun", fun)
    words = _KEY_WORDS if functions.has_key else None
    with _staging.tracing("fun", functions.remedy):
        return _staging.stage(objective, start.shapes, words, arrays), arrays


def _stage_observe(functions: UserFunctions, start: Start) -> Staged | None:
    observe = functions.observe
    if observe is None:
        return None
    _checks.function("observe", observe)

    def as_arrays(x: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, observe(start.template.ordered(x)))

    with _staging.tracing("observe", functions.remedy):
        return _staging.stage(as_arrays, start.shapes)
