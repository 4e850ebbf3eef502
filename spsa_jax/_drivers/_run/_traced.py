"""A batch inside a user's `jit`, `vmap` or `grad`, where it is one `lax.scan` for any platform."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._result import Result
from spsa_jax._drivers._run import (
    _accelerator_loop,
    _cpu_loop,
    _differentiable_loop,
    _one_run,
    _programs,
)
from spsa_jax._drivers._run._batch import Batch, Ending
from spsa_jax._drivers._run._one_run import Hyperparameters, Record, Run, Span
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._tracing import _caches, _staging
from spsa_jax._user import _checks
from spsa_jax._xla import _switch


class _Plan(NamedTuple):
    """The steps to take, the spacing of the records or None, and the steps since the last one."""

    steps: int
    every: int | None
    phase: int


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(
    plan: _Plan, problem: Problem, first: jax.Array, hyper: Hyperparameters, runs: Run
) -> tuple[Run, Record | None]:
    """Return the runs and their records. Only the loop for the target platform is lowered."""
    span = Span(first, first + plan.steps, np.int32(plan.every or 1), first - plan.phase)
    records = None
    if plan.every is not None:
        # The last row takes the steps after the last record.
        rows = (plan.phase + plan.steps) // plan.every + 1
        example = jax.vmap(_one_run.record, (None, 0, 0))(problem, hyper, runs)
        records = jax.tree.map(lambda x: jnp.zeros((len(x), rows, *x.shape[1:]), x.dtype), example)
    arguments = problem, span, hyper, runs, records
    runs, records = _switch.on_cpu(
        "cpu_loop",
        functools.partial(_cpu_loop.loop, *arguments, length=plan.steps),
        elsewhere=functools.partial(_accelerator_loop.loop, *arguments, length=plan.steps),
    )
    return runs, jax.tree.map(lambda x: x[:, :-1], records)


@functools.partial(_loop.defjvp, symbolic_zeros=True)
def _loop_jvp(plan: _Plan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    loop = functools.partial(_differentiable_loop.loop, **plan._asdict())
    leaves, structure = jax.tree.flatten(primals)
    dots = _differentiable_loop.live_tangents(tangents)
    return _differentiable_loop.jvp(loop, structure, leaves, dots)


def _take_steps(
    plan: _Plan, problem: Problem, first: jax.Array, hyper: Hyperparameters, runs: Run
) -> tuple[Ending, Record | None]:
    runs, records = _loop(plan, problem, first, hyper, runs)
    return _programs.finish(problem, hyper, runs), records


def _apply(settings: Any, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function. `settings` is there only for the cache of `jit` to compare."""
    return function(*args)


def run_traced(batch: Batch) -> Result:
    """Run a batch as part of the caller's own JAX computation."""
    problem = batch.problem
    inputs = batch.inputs(np.arange(batch.size))
    rules = _staging.derivative_rules((problem, batch.x0, batch.method))
    settings = rules, _switch.turned_off()
    if batch.state is None:
        first = np.int32(0)
        arguments = problem, batch.x0, batch.key, inputs
        runs = _caches.call(_apply, *arguments, static=(settings, _programs.start))
    else:
        first = batch.state.step
        earlier = batch.runs_of(batch.flatten(batch.state.lanes))
        runs = _caches.call(
            _apply, problem, inputs.hyper, earlier, static=(settings, _programs.resume)
        )
    plan, recorded = _plan(batch, first)
    ending, records = _caches.call(
        _apply, problem, first, inputs.hyper, runs, static=(settings, _take_steps, plan)
    )
    return batch.result(first + np.int32(batch.steps), ending, first + recorded, records)


def _plan(batch: Batch, first: Any) -> tuple[_Plan, np.ndarray]:
    """Return the plan, and how many steps after `first` each record is taken."""
    every = batch.record_every
    # The history's length must be known now, so after a traced step count it starts afresh.
    phase = 0 if every is None or _checks.is_traced(first) else int(first) % every
    recorded = np.array(batch.recorded_steps(phase, phase + batch.steps), np.int32) - phase
    if every is not None and not len(recorded):
        return _Plan(batch.steps, every=batch.steps + 1, phase=0), recorded
    return _Plan(batch.steps, every, phase), recorded
