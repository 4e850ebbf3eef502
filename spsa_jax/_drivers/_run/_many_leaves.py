"""Run many small leaves as one vector, since each leaf costs the compiler a few kernels."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._core._user_methods import stage_method
from spsa_jax._drivers._run._problem import Problem, Start, staged_method
from spsa_jax._tracing import _staging
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._packed import Packed
from spsa_jax._trees._types import PyTree

# Fewer leaves compile soon enough. More numbers would be slow to cut up again in each step.
_FEWEST_LEAVES = 16
_MOST_NUMBERS = 2**20


def packed(
    problem: Problem, start: Start, solver_for: Callable[..., Solver], grid: dict[str, Any]
) -> tuple[Problem, Start]:
    """Return the same problem and start in one vector, if that pays and changes nothing."""
    space = problem.space
    is_many = len(space.dtypes) >= _FEWEST_LEAVES and _tree.size(start.shapes) <= _MOST_NUMBERS
    if not is_many or len(set(space.dtypes)) > 1 or problem.is_lazy:
        return problem, start
    params = start.working_shapes()
    like, wide = Packed.like(start.shapes), Packed.like(params)
    sides: Any = (
        None if x is None else wide.of(x) for x in (space.lower, space.upper, space.scale)
    )
    space = Space(space.dtypes[:1], *sides)

    def method_for(hyper: dict[str, Any]) -> Solver | None:
        method = solver_for(hyper).for_vector(params, wide)
        return method and stage_method(method, wide, space)

    method = staged_method(method_for, grid) if grid else method_for({})
    if (method.output_shapes() if isinstance(method, Staged) else method) is None:
        return problem, start
    assert method is not None
    observe = problem.observe and _of_vector(problem.observe, like)
    plant = problem.plant and _of_vector(problem.plant, like)
    objective = _of_vector(problem.objective, like)
    problem = dataclasses.replace(
        problem, objective=objective, observe=observe, plant=plant, method=method, space=space
    )
    return problem, start._replace(x0=_packed_start(start.x0, like), shapes=like)


def _of_vector(function: Staged, like: Packed) -> Staged:
    _, *others = function.input_shapes()
    return _staging.stage(lambda x, *rest: function(x.unpacked(), *rest), like, *others)


def _packed_start(x0: PyTree | Staged, like: Packed) -> PyTree | Staged:
    if isinstance(x0, Staged):
        return _staging.stage(lambda words: like.of(x0(words)), *x0.input_shapes())
    return None if x0 is None else like.of(x0)
