"""A batch inside a user's `jit`, `vmap` or `grad`, where it is one `lax.scan` for any platform."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._algorithm._result import History, Result
from spsa_jax._run import _accelerator_loop, _cpu_loop, _differentiable_loop, _lane, _programs
from spsa_jax._run._batch import Batch, Ending
from spsa_jax._run._lane import Hyperparameters, Lane, Span
from spsa_jax._run._problem import Problem
from spsa_jax._util import _caches, _checks, _staging
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch

# The steps to take, the spacing of the records or None, and the steps since the last record.
Plan = tuple[int, int | None, int]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(
    plan: Plan, problem: Problem, first: jax.Array, hyper: Hyperparameters, lanes: Lane
) -> tuple[Lane, PyTree]:
    """Return the lanes and their records. Only the loop for the target platform is lowered."""
    steps, every, phase = plan
    span, records = Span(first, first + steps, np.int32(every or 1), first - phase), None
    if every is not None:
        rows = (phase + steps) // every
        allocate = lambda x: jnp.zeros((len(x), rows + 1, *x.shape[1:]), x.dtype)
        records = jax.tree.map(allocate, jax.vmap(_lane.record, (None, 0))(problem, lanes))
    take = lambda loop: functools.partial(loop, problem, span, hyper, lanes, records, length=steps)
    lanes, records = _switch.on_cpu(
        "cpu_loop", take(_cpu_loop.loop), elsewhere=take(_accelerator_loop.loop)
    )
    return lanes, jax.tree.map(lambda x: x[:, :-1], records)


@functools.partial(_loop.defjvp, symbolic_zeros=True)
def _loop_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[Any, Any]:
    loop = functools.partial(_differentiable_loop.loop, steps=plan[0], every=plan[1], phase=plan[2])
    leaves, structure = jax.tree.flatten(primals)
    return _differentiable_loop.jvp(
        loop, structure, leaves, _differentiable_loop.live_tangents(tangents)
    )


def _run_lanes(
    plan: Plan, rules: Any, problem: Problem, first: jax.Array, hyper: Hyperparameters, lanes: Lane
) -> tuple[Ending, PyTree]:
    """`rules` only tells the cache of `jit` which custom derivatives and workarounds are in use."""
    lanes, records = _loop(plan, problem, first, hyper, lanes)
    return Ending(lanes, *_programs.over_lanes(_lane.finish, problem, hyper, lanes)), records


def _apply(function: Any, rules: Any, *args: Any) -> Lane:
    return function(*args)


def run_traced(batch: Batch) -> Result:
    """Run a batch as part of the caller's own JAX computation."""
    runs, hyper = batch.lane_inputs(np.arange(batch.size))
    problem = batch.problem
    rules = _staging.derivative_rules((problem, batch.x0, batch.method)), _switch.turned_off()
    if batch.state is None:
        first = np.int32(0)
        arguments = problem, batch.x0, batch.key, runs, hyper
        lanes = _caches.call(_apply, *arguments, static=(_programs.start, rules))
    else:
        first = batch.state.step
        earlier = batch.flatten(batch.state.lanes)
        lanes = _caches.call(_apply, problem, hyper, earlier, static=(_programs.resume, rules))
    steps, every = batch.steps, batch.record_every
    # The history's length must be known now, so after a traced step count it starts afresh.
    phase = 0 if every is None or _checks.is_traced(first) else int(first) % every
    recorded = np.array(batch.recorded_steps(phase, phase + steps), np.int32) - phase
    if every is not None and not len(recorded):
        every, phase = steps + 1, 0
    plan = steps, every, phase
    ending, records = _caches.call(_run_lanes, problem, first, hyper, lanes, static=(plan, rules))
    history = None if every is None else History(first + recorded, *records)
    return batch.result(first + np.int32(steps), ending, history)
