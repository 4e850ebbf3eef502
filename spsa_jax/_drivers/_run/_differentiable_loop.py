"""The loop that derivatives pass through: a `lax.scan` in two checkpointed levels."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from spsa_jax._core import _step
from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._cpu_loop import axis_of_runs
from spsa_jax._drivers._run._one_run import Carry, Hyperparameters, Record, Run, Shared
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


def _advance_jvp_of_one_run(structure: Any, primals: list[Any], dots: list[Any]) -> tuple[Any, Any]:
    """Differentiate `advance`, as the identity if the run did not move. A zero tangent is None.

    Discarding a NaN with `where` is not enough for reverse mode, which would multiply it by zero.
    So the tangents are masked on the way in as well as on the way out.
    """
    shared, hyper, carry = structure.unflatten(primals)
    draws, _ = _one_run.explore(shared, hyper, carry)
    _, moved = _one_run.step_along(shared, hyper, carry.run, draws)
    masked = jax.tree.map(lambda dot: jnp.where(moved, dot, 0), dots)
    outputs, if_moved = jvp(_one_run.advance, structure, primals, masked)
    # The exploration moves on in any case.
    _, (_, memory_dot) = jvp(_one_run.explore, structure, primals, dots)

    def choose(new: Any, old: Any) -> Any:
        is_real = new.dtype != jax.dtypes.float0
        return jnp.where(moved, new, 0 if old is None else old) if is_real else new

    _, _, if_unmoved = structure.unflatten(dots)
    run_dot = jax.tree.map(choose, if_moved.run, if_unmoved.run)
    if run_dot.plant is not None:  # So does a plant.
        _, plant_dot = jvp(_plant_after, structure, primals, dots)
        run_dot = run_dot._replace(plant=plant_dot)
    return outputs, Carry(run_dot, memory_dot)


def _plant_after(shared: Shared, hyper: Hyperparameters, carry: Carry) -> PyTree:
    """Return the plant after a step. Only a value that is finite has a derivative."""

    def step(*inputs: Any) -> tuple[jax.Array, PyTree]:
        value, state = shared.problem.objective(*inputs)
        live = shared.problem.objective, inputs
        objective, masked = _tree.select(jnp.isfinite(value), live, lax.stop_gradient(live))
        return objective(*masked)[0], state

    draws, _ = _one_run.explore(shared, hyper, carry)
    problem = dataclasses.replace(shared.problem, objective=step)  # type: ignore[arg-type]
    run, _ = _one_run.evaluate(shared._replace(problem=problem), hyper, carry.run, draws)
    return run.plant


def live_tangents(tangents: PyTree) -> list[Any]:
    """Return the leaves of a custom rule's tangents, with None for those that are zero."""
    return [
        None if isinstance(dot, SymbolicZero) or dot.dtype == jax.dtypes.float0 else dot
        for dot in jax.tree.leaves(tangents)
    ]


def jvp(function: Any, structure: Any, primals: list[Any], dots: list[Any]) -> tuple[Any, Any]:
    """Return `jax.jvp` of a function whose arguments have `structure`. A zero tangent is None."""
    live = {position: dot for position, dot in enumerate(dots) if dot is not None}

    def of_live(values: dict[int, Any]) -> Any:
        merged = [values.get(position, primal) for position, primal in enumerate(primals)]
        return function(*structure.unflatten(merged))

    return jax.jvp(of_live, ({i: primals[i] for i in live},), (live,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _advance(axis: int, shared: Shared, hyper: Hyperparameters, carry: Carry) -> Carry:
    """Take a step with every run."""
    advance = functools.partial(_one_run.advance, shared)
    if shared.problem.sequential:
        return _step.one_by_one(advance)(hyper, carry)
    return jax.vmap(advance, axis, axis)(hyper, carry)


@functools.partial(_advance.defjvp, symbolic_zeros=True)
def _advance_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    shared, _, _ = primals
    leaves, structure = jax.tree.flatten(primals)
    dots = live_tangents(tangents)
    split = len(jax.tree.leaves(shared))

    def of_one_run(own: list[Any], own_dots: list[Any]) -> tuple[Any, Any]:
        return _advance_jvp_of_one_run(structure, leaves[:split] + own, dots[:split] + own_dots)

    mapped = leaves[split:], dots[split:]
    problem = shared.problem
    if not (problem.sequential or problem.branches or problem.has("cond")):
        return jax.vmap(of_one_run, axis, axis)(*mapped)
    # `vmap` turns a branch into operations on the tangents that reverse mode cannot transpose.
    results = _step.one_by_one(of_one_run)(*_tree.move_axis(mapped, axis, 0))
    return jax.tree.map(lambda x: _move_runs(x, axis), results)


def _move_runs(array: Any, axis: int) -> Any:
    """Move the leading axis to `axis`, 0 or −1, in a way that tangents of integers allow."""
    return array if axis == 0 else array.transpose(*range(1, array.ndim), 0)


def _repeat(body: Any, carry: PyTree, length: int) -> tuple[PyTree, PyTree]:
    """Scan `body(carry, index, wanted)` so that reverse mode stores only O(√length) carries.

    The indices are padded to fill a square; `wanted` is false for the padding.
    """
    if length == 1:
        carry, output = body(carry, jnp.int32(0), True)
        return carry, _tree.as_row(output)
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


def loop(
    problem: Problem,
    first: jax.Array,
    hyper: Hyperparameters,
    runs: Run,
    *,
    steps: int,
    every: int | None,
    phase: int,
) -> tuple[Run, Record | None]:
    """Take `steps` steps, recording whenever `phase` plus the steps taken divides by `every`."""
    problem = problem.for_derivatives()
    period = every or max(steps, 1)
    axis = axis_of_runs(problem, runs)
    inner_hyper = _tree.move_axis(hyper, 0, axis)
    record = jax.vmap(_one_run.record, (None, axis, axis))

    def take_period(carry: Carry, number: jax.Array, wanted: Any) -> tuple[Carry, Record | None]:
        def step(carry: Carry, offset: jax.Array, inside: Any) -> tuple[Carry, None]:
            taken = number * period + offset - phase
            active = wanted & inside & (taken >= 0) & (taken < steps)
            after = _advance(axis, Shared(problem, first + taken, active), inner_hyper, carry)
            return Carry(after.run, _tree.select(active, after.memory, carry.memory)), None

        carry, _ = _repeat(step, carry, period)
        return carry, None if every is None else record(problem, inner_hyper, carry.run)

    carry = jax.vmap(_one_run.enter_loop, (None, None, 0, 0))(problem, first, hyper, runs)
    periods = max(1, -(-(phase + steps) // period))
    carry, records = _repeat(take_period, _tree.move_axis(carry, 0, axis), periods)
    runs = _tree.move_axis(_one_run.leave_loop(carry), axis, 0)
    complete = _tree.row(records, slice((phase + steps) // period))
    return runs, _tree.move_axis(complete, 1, 0)
