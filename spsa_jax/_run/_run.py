"""The compiled front ends, `run` and `sweep`."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._custom_method import as_solver, stage_method
from spsa_jax._algorithm._method import Method, Solver
from spsa_jax._algorithm._result import Result
from spsa_jax._run import _hardware, _lane, _problem
from spsa_jax._run._batch import Batch
from spsa_jax._run._checkpoint import RunCheckpoint
from spsa_jax._run._driver import run_compiled
from spsa_jax._run._lane import RunState
from spsa_jax._run._traced import run_traced
from spsa_jax._storage import _file
from spsa_jax._storage._file import PathLike
from spsa_jax._util import _bounds, _checks, _random, _staging, _tree
from spsa_jax._util._types import PyTree

# While a result is put together it exists in the parts, on the host and in its final arrays.
_COPIES_OF_STATE = 4
_COPIES_OF_HISTORY = 2


def run(
    fun: Callable[..., Any],
    x0: PyTree | Callable[[jax.Array], PyTree],
    method: Method,
    *,
    steps: int,
    runs: int | None = None,
    key: Any = 0,
    args: Any = (),
    has_key: bool = False,
    common_noise: bool = False,
    bounds: Any = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    record_every: int | None = None,
    state: RunState | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimize a JAX function in a compiled loop, once or for many seeds.

    The runs are spread over every core, device and host. A new key, start, `args`, number of
    steps or hyperparameter value does not compile again. `run` also works inside `jit`, `vmap`,
    `jvp` and `grad`. If it is interrupted, the exception's `result` holds the progress so far.

    Args:
      fun: The objective, `fun(x, *args) -> scalar`. It is traced, so any noise must come from
        `has_key`. For an ordinary Python function, use `minimize`.
      x0: The start: a pytree, whose dtypes the run keeps, or a function `key -> pytree`.
      method: `auto()` or `descent(...)`.
      steps: How many steps to take.
      runs: How many independent runs. The result's fields then have a leading axis of runs.
      key: An int or a JAX key. Run i's draws depend only on it, on i and on the step.
      args: Further arguments of `fun`. Arrays and numbers are traced; the rest is passed as is.
      has_key: Call `fun(x, key, *args)`, with a fresh key for each evaluation.
      common_noise: The points of a step share one key, so that much of the noise cancels between
        them. `auto()` then takes two points in a step.
      bounds: (low, high) pairs with None for no bound, a `scipy.optimize.Bounds`, or a `Box`.
        The objective is never evaluated outside them.
      observe: A function of the iterate, whose mean over the averaging window becomes
        `Result.observed`. With no window, that is the mean over θ[1] … θ[N].
      record_every: Keep a history of every so many steps. Without it memory does not grow.
      state: An earlier `Result.state`, from which to take `steps` more. It replaces `x0` and `key`.
      checkpoint: A file to save to, about once a second. If it exists, the run carries on from
        it until `steps` have been taken in all.
      progress: Whether to show a bar. By default, long runs show one in a terminal or notebook.

    >>> import jax.numpy as jnp, optax, spsa_jax as sj
    >>> estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1), baseline=0.1)
    >>> method = sj.descent(estimator, optax.sgd(0.02))
    >>> result = sj.run(lambda x: jnp.sum((x - 1) ** 2), [3, -2], method, steps=2000, runs=8)
    >>> result.x.shape, bool(result.success.all()), bool(jnp.allclose(result.x, 1, atol=0.05))
    ((8, 2), True, True)
    """
    return _launch(
        fun, x0, as_solver(method), {}, steps, runs, key, state, record_every, checkpoint,
        progress, args=args, has_key=has_key, common_noise=common_noise, bounds=bounds,
        observe=observe,
    )  # fmt: skip


def sweep(
    fun: Callable[..., Any],
    x0: PyTree | Callable[[jax.Array], PyTree],
    make_method: Callable[..., Method],
    grid: Mapping[str, Any],
    *,
    steps: int,
    runs: int | None = None,
    key: Any = 0,
    args: Any = (),
    has_key: bool = False,
    common_noise: bool = False,
    bounds: Any = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    record_every: int | None = None,
    state: RunState | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Run every combination of some hyperparameters, times `runs` seeds, as one program.

    Every point of the grid sees the same starts, exploration and noise, so differences between
    points are not blurred by chance. The result has an axis for each name in `grid`, in order,
    before the axis of runs; `pandas.DataFrame(result.columns())` makes it a table.

    Args:
      make_method: Called with one keyword for each name in `grid`; returns the method. It is
        traced, so the values can set numbers but not shapes or Python branches.
      grid: The values of each hyperparameter, as a list of numbers.

    The other arguments are those of `run`.

    >>> import optax, spsa_jax as sj
    >>> make = lambda eps, lr: sj.descent(sj.two_point(sj.iid(), eps), optax.sgd(lr))
    >>> grid = {"eps": [0.01, 0.1], "lr": [0.01, 0.1, 0.3]}
    >>> sj.sweep(lambda x: x**2, 1.0, make, grid, steps=100, runs=4).x.shape
    (2, 3, 4)
    """
    grid = _read_grid(grid)
    _checks.function("make_method", make_method)
    corner = {name: values[0] for name, values in grid.items()}
    # Each value is tried once while it is still a number, so that a bad one is named.
    for name, values in grid.items():
        for value in [] if _checks.is_traced(values) else values:
            as_solver(make_method(**{**corner, name: value}))
    return _launch(
        fun, x0, make_method, grid, steps, runs, key, state, record_every, checkpoint,
        progress, args=args, has_key=has_key, common_noise=common_noise, bounds=bounds,
        observe=observe,
    )  # fmt: skip


def _read_grid(grid: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError('`grid` must name at least one hyperparameter, like {"eps": [0.1, 0.2]}.')
    read = {}
    for name, values in grid.items():
        array = jax.numpy.asarray(values) if _checks.is_traced(values) else np.array(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
            raise ValueError(
                f"`grid[{name!r}]` must be a list of one or more numbers; got {values!r}. "
                "For choices that are not numbers, make one call for each."
            )
        if name in ("run", "x", "fun", "nfev", "nit", "skipped", "status", "success", "observed"):
            raise ValueError(f"`grid` cannot use the name {name!r}, which the result's table has.")
        read[name] = array
    return read


@jax.transfer_guard("allow")
def _launch(
    fun: Callable[..., Any],
    x0: Any,
    method: Any,
    grid: dict[str, Any],
    steps: int,
    runs: int | None,
    key: Any,
    state: RunState | None,
    record_every: int | None,
    checkpoint: PathLike | None,
    progress: bool | None,
    bounds: Any,
    **objective_options: Any,
) -> Result:
    path = None if checkpoint is None else _file.read_path(checkpoint)
    steps = _checks.whole("steps", steps, minimum=0)
    runs = None if runs is None else _checks.whole("runs", runs)
    record_every = None if record_every is None else _checks.whole("record_every", record_every)
    if state is None:
        x0, like, template = _problem.read_start(x0)
    else:
        _checks.instance("state", state, RunState, "the `state` of a result of `run` or `sweep`")
        x0, like, template = None, state.params_shapes(), state.form
        if runs is None and len(state.shape) > len(grid):
            runs = state.shape[-1]

    corner = {name: values[0] for name, values in grid.items()}
    if objective_options["common_noise"] and not objective_options["has_key"]:
        raise ValueError("`common_noise` shares the objective's key, so it needs `has_key=True`.")
    paired = lambda method: method.paired() if objective_options["common_noise"] else method
    sample = paired(as_solver(method(**corner)) if grid else method)
    space = _bounds.make_space(like, template, bounds)
    stage = functools.partial(stage_method, params=_problem.widened(like, template), space=space)
    first = stage(sample)
    staged: Solver | _staging.Staged = first
    if grid:
        make = lambda hyper: stage(paired(as_solver(method(**hyper))))
        role = "the `method` that `make_method` returns"
        staged = _staging.stage(make, _problem.shapes_of(corner), lift_literals=True, role=role)
    written = _problem.make_problem(fun, like, template, staged, space, **objective_options)
    problem = written.for_loops()
    if state is None and not isinstance(x0, _staging.Staged):
        _bounds.check_start(problem.space, x0)
        sample.check_start(template.ordered(x0))

    lane_shapes = _lane.shapes(problem, like, _problem.shapes_of(corner))
    branches = sample.is_stale(lane_shapes.iterate.state) is not None
    problem = dataclasses.replace(problem, branches=branches)
    evaluations = _step.evaluations_per_step(sample)
    key = _random.key_data(key)
    batch = Batch(
        problem,
        first,
        template,
        x0,
        key,
        grid,
        runs,
        state,
        steps,
        record_every,
        evaluations,
        lane_shapes,
    )
    _check_state(batch)
    _check_size(batch)
    if _is_in_charge((problem, x0, key, grid, state)):
        saver = None if path is None else RunCheckpoint(path, batch, sample, written)
        return batch.ordered(run_compiled(batch, saver, progress))
    if path is not None:
        raise ValueError(
            "`checkpoint` cannot be written inside jit, vmap, grad or a mesh; use `state`."
        )
    return batch.ordered(run_traced(batch))


def _is_in_charge(arguments: PyTree) -> bool:
    """Tell whether the caller leaves it to us how and where the loop runs."""
    # Under `jit` even a constant becomes a tracer once JAX touches it.
    traced = _checks.is_traced((arguments, jax.device_put(0)))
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
    wanted = jax.tree.map(lambda x: (x.shape, x.dtype), batch.lane_shapes)
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise ValueError(
            "`state` comes from another kind of `method` or `observe`, or another precision. "
            "Pass the same ones as before, or start afresh from `x0=result.last`."
        )


def _check_size(batch: Batch) -> None:
    first = 0 if batch.state is None or _checks.is_traced(batch.state.step) else batch.state.step
    if int(first) + batch.steps > _random.MAX_STEPS:
        raise ValueError(f"`steps` must keep a run within {_random.MAX_STEPS:,} steps in all.")
    rows = math.ceil(batch.steps / batch.record_every) if batch.record_every else 0
    state = _COPIES_OF_STATE * batch.size * _tree.nbytes(batch.lane_shapes)
    history = _COPIES_OF_HISTORY * batch.size * rows * _tree.nbytes(batch.row_shapes)
    if state + history > (memory := _hardware.host_memory()):
        what, remedy = (
            (f"history of {rows:,} records", "Raise `record_every`, use `observe`, or lower `runs`")
            if history > state
            else ("state", "Lower `runs`, or split the batch over several calls")
        )
        raise MemoryError(
            f"The {what} for {batch.size:,} runs needs about {(state + history) / 1e9:,.1f} GB of "
            f"memory, and there is {memory / 1e9:,.1f} GB. {remedy}."
        )
