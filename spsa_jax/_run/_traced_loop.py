"""The loop inside a user's `jit`, `vmap` or `grad`: one portable, differentiable `lax.scan`."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._result import History, Result
from spsa_jax._run import _lane, _programs
from spsa_jax._run._batch import Batch, Ending
from spsa_jax._run._lane import Hyperparameters, Lane
from spsa_jax._run._problem import Problem
from spsa_jax._util import _checks, _jaxpr, _staging, _tree
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch


def _lane_jvp(structure: Any, primals: list[Any], dots: list[Any]) -> tuple[Any, Any]:
    """Differentiate one lane's step, as the identity if it did not move. A zero tangent is None.

    Discarding a NaN with `where` is not enough for reverse mode, which would multiply it by zero.
    So the tangents are masked on the way in as well as on the way out.
    """
    *_, moved = _lane.advance(*structure.unflatten(primals))
    live = {position: dot for position, dot in enumerate(dots) if dot is not None}

    def jvp(function: Any, tangents: dict[int, Any]) -> tuple[Any, Any]:
        def of_live(values: dict[int, Any]) -> Any:
            merged = [values.get(position, primal) for position, primal in enumerate(primals)]
            return function(*structure.unflatten(merged))[:2]

        return jax.jvp(of_live, ({i: primals[i] for i in live},), (tangents,))

    outputs, (lane, _) = jvp(
        _lane.advance, jax.tree.map(lambda dot: jnp.where(moved, dot, 0), live)
    )
    _, (_, current) = jvp(_lane.explore, live)  # The exploration moves on in any case.

    def keep(new: Any, old: Any) -> Any:
        is_real = new.dtype != jax.dtypes.float0
        return jnp.where(moved, new, 0 if old is None else old) if is_real else new

    return outputs, (jax.tree.map(keep, lane, structure.unflatten(dots)[2]), current)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _advance(axis: int, *args: Any) -> tuple[Lane, PyTree]:
    """Take `_lane.advance` over the lanes. Only the branch for the target platform is lowered."""
    if args[0][0].sequential:
        return _programs.in_turn(*args)[:2]
    portable = jax.vmap(_lane.advance, (None, axis, axis, axis), axis)
    tuned = _programs.on_cpu(args[0][0], axis)
    return lax.platform_dependent(*args, cpu=tuned, default=portable)[:2]


@functools.partial(_advance.defjvp, symbolic_zeros=True)
def _advance_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(primals)
    is_zero = lambda dot: isinstance(dot, SymbolicZero) or dot.dtype == jax.dtypes.float0
    dots = [None if is_zero(dot) else dot for dot in jax.tree.leaves(tangents)]
    shared = len(jax.tree.leaves(primals[0]))
    axes = [None] * shared + [axis] * (len(leaves) - shared)
    problem = primals[0][0]
    # `vmap` turns a branch into operations on the tangents that reverse mode cannot transpose.
    functions = [staged.program.jaxpr for staged in _staging.functions_in(problem)]
    has_branch = any(
        e.primitive.name == "cond" for jaxpr in functions for e in _jaxpr.equations(jaxpr)
    )
    if problem.sequential or problem.branches or has_branch:
        one_lane = lambda own, moves: _lane_jvp(
            structure, leaves[:shared] + own, dots[:shared] + moves
        )
        own = _programs.move_axis((leaves[shared:], dots[shared:]), axis, 0)
        return jax.tree.map(lambda x: _move_lanes(x, axis), _step.one_by_one(one_lane)(*own))
    return jax.vmap(functools.partial(_lane_jvp, structure), (axes, axes), axis)(leaves, dots)


def _move_lanes(array: Any, axis: int) -> Any:
    """Move the leading axis to `axis`, 0 or −1, in a way that tangents of integers allow."""
    return array if axis == 0 else array.transpose(*range(1, array.ndim), 0)


def _repeat(body: Any, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
    """Scan `body(carry, index, wanted)` so that reverse mode stores only O(√length) carries.

    The indices are padded to fill a square; `wanted` is false for the padding.
    """
    if length == 1:
        carry, output = body(carry, jnp.int32(0), True)
        return carry, jax.tree.map(lambda x: x[None], output)
    inner = math.isqrt(length - 1) + 1
    outer = -(-length // inner)

    def entry(carry: PyTree, index: jax.Array) -> tuple[PyTree, PyTree]:
        return body(carry, index, index < length)

    def block(carry: PyTree, number: jax.Array) -> tuple[PyTree, PyTree]:
        indices = number * inner + jnp.arange(inner, dtype=jnp.int32)
        return lax.scan(jax.checkpoint(entry, prevent_cse=False), carry, indices)

    block = jax.checkpoint(block, prevent_cse=False)
    carry, outputs = lax.scan(block, carry, jnp.arange(outer, dtype=jnp.int32))
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:length], outputs)


@functools.partial(jax.jit, static_argnames=("steps", "every", "phase", "rules"))
def _run_lanes(
    problem: Problem,
    first: jax.Array,
    hyper: Hyperparameters,
    lanes: Lane,
    *,
    steps: int,
    every: int | None,
    phase: int,
    rules: Any,
) -> tuple[Ending, PyTree]:
    """Take `steps` steps, recording whenever `phase` plus the steps taken divides by `every`.

    `rules` only tells the cache of `jit` which custom derivatives and workarounds are in use.
    """
    period = every or max(steps, 1)

    axis = _programs.lane_axis(problem, lanes)
    inner_hyper = _programs.move_axis(hyper, 0, axis)
    record = jax.vmap(_lane.record, (None, axis))

    def row(carry: PyTree, number: jax.Array, wanted: Any) -> tuple[PyTree, PyTree]:
        def step(carry: PyTree, offset: jax.Array, inside: Any) -> tuple[PyTree, None]:
            taken = number * period + offset - phase
            active = wanted & inside & (taken >= 0) & (taken < steps)
            lanes, current = _advance(axis, (problem, first + taken, active), inner_hyper, *carry)
            return (lanes, _tree.select(active, current, carry[1])), None

        carry, _ = _repeat(step, carry, period)
        return carry, None if every is None else record(problem, carry[0])

    previous = jax.vmap(_lane.memory, (None, None, 0, 0))(problem, first, hyper, lanes)
    carry = _programs.move_axis((lanes, previous), 0, axis)
    carry, records = _repeat(row, carry, max(1, -(-(phase + steps) // period)))
    lanes = _programs.move_axis(_lane.with_memory(*carry), axis, 0)
    records = jax.tree.map(lambda x: x[: (phase + steps) // period], records)
    ending = Ending(lanes, *_programs.over_lanes(_lane.finish, problem, hyper, lanes))
    return ending, _programs.move_axis(records, 1, 0)


@functools.partial(jax.jit, static_argnames=("function", "rules"))
def _jitted(function: Any, rules: Any, *args: Any) -> Lane:
    return function(*args)


def run_traced(batch: Batch) -> Result:
    """Run a batch as part of the caller's own JAX computation."""
    runs, hyper = batch.lane_inputs(np.arange(batch.size))
    problem = batch.problem
    rules = _staging.derivative_rules((problem, batch.x0, batch.method)), _switch.turned_off()
    if batch.state is None:
        first = np.int32(0)
        lanes = _jitted(_programs.start, rules, problem, batch.x0, batch.key, runs, hyper)
    else:
        first = batch.state.step
        lanes = _jitted(_programs.resume, rules, problem, hyper, batch.flatten(batch.state.lanes))
    steps, every = batch.steps, batch.record_every
    # The history's length must be known now, so after a traced step count it starts afresh.
    phase = 0 if every is None or _checks.is_traced(first) else int(first) % every
    recorded = np.array(batch.recorded_steps(phase, phase + steps), np.int32) - phase
    if every is not None and not len(recorded):
        every, phase = steps + 1, 0
    ending, records = _run_lanes(
        problem, first, hyper, lanes, steps=steps, every=every, phase=phase, rules=rules
    )
    history = None if every is None else History(first + recorded, *records)
    return batch.result(first + np.int32(steps), ending, history)
