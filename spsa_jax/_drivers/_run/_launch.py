"""Check the arguments of `run` or `sweep`, make a `Batch` of them, and send it to a loop."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from spsa_jax._core import _bounds, _random
from spsa_jax._core._method import Method, Solver
from spsa_jax._core._plant import Plant
from spsa_jax._core._result import Result
from spsa_jax._core._space import Space
from spsa_jax._core._user_methods import as_solver, stage_method
from spsa_jax._drivers._run import _hardware, _many_leaves, _one_run, _problem, _scores
from spsa_jax._drivers._run._batch import Batch, RunState
from spsa_jax._drivers._run._checkpoint import RunCheckpoint
from spsa_jax._drivers._run._driver import run_compiled
from spsa_jax._drivers._run._one_run import Hyperparameters
from spsa_jax._drivers._run._problem import Problem, Start, UserFunctions
from spsa_jax._drivers._run._traced import run_traced
from spsa_jax._storage import _file
from spsa_jax._storage._file import PathLike
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _packed, _tree
from spsa_jax._user import _checks

# While a result is put together it exists in the parts, on the host and in its final arrays.
_COPIES_OF_STATE = 4
_COPIES_OF_HISTORY = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `run` that do not concern the objective."""

    steps: int
    runs: int | None
    key: Any
    bounds: Any
    scale: Any
    record_every: int | None
    state: RunState | None
    checkpoint: PathLike | None
    progress: bool | None


@jax.transfer_guard("allow")
def launch(
    functions: UserFunctions,
    x0: Any,
    make_method: Callable[..., Method],
    grid: dict[str, Any],
    options: Options,
) -> Result:
    """Make the runs of `make_method(**point)` at each point of the grid, which may be empty."""
    path = None if options.checkpoint is None else _file.read_path(options.checkpoint)
    options = _checked(options, len(grid))
    start = _problem.read_start(x0) if options.state is None else _start_of(options.state)
    if functions.common_noise and isinstance(functions.fun, Plant):
        raise ValueError("The points of a step meet a `Plant` in turn, so drop `common_noise`.")
    if functions.common_noise and not functions.has_key:
        raise ValueError("`common_noise` shares the objective's key, so it needs `has_key=True`.")

    def solver_for(hyper: Hyperparameters) -> Solver:
        solver = as_solver(make_method(**hyper))
        return solver.paired() if functions.common_noise else solver

    solver = solver_for(_tree.row(grid, 0))
    space = _bounds.make_space(start.shapes, start.template, options.bounds, options.scale)
    written, staged = _trace(functions, start, solver, solver_for, grid, space)
    if start.x0 is not None and not isinstance(start.x0, Staged):
        _bounds.check_start(space, start.x0)
        solver.check_start(start.template.ordered(start.x0))
    prepared = written.for_loops()
    problem, packed_start = _many_leaves.packed(prepared, start, solver_for, grid)
    batch = _make_batch(problem, staged, packed_start, grid, options, space)

    if _is_left_to_us(batch):
        checkpoint = None if path is None else RunCheckpoint(path, batch, solver, written, start.x0)
        result = run_compiled(batch, checkpoint, options.progress)
    elif path is not None:
        raise ValueError(
            "`checkpoint` cannot be written inside jit, vmap, grad or a mesh; use `state`."
        )
    else:
        result = run_traced(batch)
    return batch.ordered(_scores.scored(result, batch, prepared) if grid else result)


def _checked(options: Options, grid_axes: int) -> Options:
    """Return the options with whole numbers. A state says how many runs there are."""
    steps = _checks.whole("steps", options.steps, minimum=0)
    runs = _checks.whole_or_none("runs", options.runs)
    record_every = _checks.whole_or_none("record_every", options.record_every)
    state = options.state
    if state is not None:
        _checks.instance("state", state, RunState, "the `state` of a result of `run` or `sweep`")
        if runs is None and len(state.shape) > grid_axes:
            runs = state.shape[-1]
    return dataclasses.replace(options, steps=steps, runs=runs, record_every=record_every)


def _start_of(state: RunState) -> Start:
    return Start(x0=None, shapes=state.params_shapes(), template=state.form)


def _trace(
    functions: UserFunctions,
    start: Start,
    solver: Solver,
    solver_for: Callable[[Hyperparameters], Solver],
    grid: dict[str, Any],
    space: Space,
) -> tuple[Problem, Solver]:
    """Return the problem as it is written, and `solver`, that of the grid's first point, staged."""
    params = start.working_shapes()
    is_lazy = not isinstance(functions.fun, Plant) and _problem.needs_lazy_points(solver, params)
    staged = stage_method(solver, params, space, is_lazy)
    method: Solver | Staged = staged
    if grid:
        method = _problem.staged_method(
            lambda hyper: stage_method(solver_for(hyper), params, space, is_lazy), grid
        )
    problem = _problem.make_problem(functions, start, method, space)
    return dataclasses.replace(problem, is_lazy=is_lazy), staged


def _make_batch(
    problem: Problem,
    method: Solver,
    start: Start,
    grid: dict[str, Any],
    options: Options,
    space: Space,
) -> Batch:
    run_shapes = _one_run.shapes(problem, start.shapes, _tree.shapes_of(_tree.row(grid, 0)))
    batch = Batch(
        problem=problem.with_branches_of(method, run_shapes.iterate.state),
        method=method,
        template=start.template,
        dtypes=space.dtypes,
        x0=start.x0,
        key=_random.key_data(options.key),
        grid=grid,
        runs_per_point=options.runs,
        state=options.state,
        steps=options.steps,
        record_every=options.record_every,
        run_shapes=run_shapes,
    )
    _check_state(batch)
    _check_steps(batch)
    _check_memory(batch)
    return batch


def _is_left_to_us(batch: Batch) -> bool:
    """Tell whether the caller leaves it to us how and where the loop runs."""
    arguments = batch.problem, batch.x0, batch.key, batch.grid, batch.state
    traced = _checks.is_traced(arguments) or _checks.is_within_trace()
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return not (traced or has_mesh or jax.config.values["jax_disable_jit"])


def _check_state(batch: Batch) -> None:
    if batch.state is None:
        return
    if batch.state.shape != batch.shape:
        raise ValueError(
            f"`state` holds a batch of shape {batch.state.shape}, but `runs` and the grid ask for "
            f"{batch.shape}. Pass the same ones as before."
        )
    axes = len(batch.shape)
    found = jax.tree.map(lambda x: (x.shape[axes:], x.dtype), batch.state.lanes)
    wanted = jax.tree.map(lambda x: (x.shape, x.dtype), _packed.unpacked_shapes(batch.run_shapes))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise ValueError(
            "`state` comes from another kind of `method` or `observe`, or another precision. "
            "Pass the same ones as before, or leave `state` out and take one run's `last` as `x0`."
        )


def _check_steps(batch: Batch) -> None:
    first = 0 if batch.state is None or _checks.is_traced(batch.state.step) else batch.state.step
    if int(first) + batch.steps > _random.MAX_STEPS:
        raise ValueError(f"`steps` must keep a run within {_random.MAX_STEPS:,} steps in all.")


def _check_memory(batch: Batch) -> None:
    rows = math.ceil(batch.steps / batch.record_every) if batch.record_every else 0
    state = _COPIES_OF_STATE * batch.size * _tree.nbytes(batch.run_shapes)
    history = _COPIES_OF_HISTORY * batch.size * rows * _tree.nbytes(batch.record_shapes)
    memory = _hardware.host_memory()
    if state + history <= memory:
        return
    if history > state:
        what = f"history of {rows:,} records"
        remedy = "Raise `record_every`, use `observe`, or lower `runs`"
    else:
        what = "state"
        remedy = "Lower `runs`, or split the batch over several calls"
    raise MemoryError(
        f"The {what} for {batch.size:,} runs needs about {(state + history) / 1e9:,.1f} GB of "
        f"memory, and there is {memory / 1e9:,.1f} GB. {remedy}."
    )
