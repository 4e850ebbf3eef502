"""The loop that derivatives pass through: a `lax.scan` in two checkpointed levels."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from spsa_jax._algorithm import _step
from spsa_jax._run import _lane
from spsa_jax._run._cpu_loop import lane_axis
from spsa_jax._run._lane import Hyperparameters, Lane
from spsa_jax._run._problem import Problem
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree


def _lane_jvp(structure: Any, primals: list[Any], dots: list[Any]) -> tuple[Any, Any]:
    """Differentiate one lane's step, as the identity if it did not move. A zero tangent is None.

    Discarding a NaN with `where` is not enough for reverse mode, which would multiply it by zero.
    So the tangents are masked on the way in as well as on the way out.
    """
    *_, moved = _lane.advance(*structure.unflatten(primals))
    masked = jax.tree.map(lambda dot: jnp.where(moved, dot, 0), dots)
    outputs, (lane, _) = jvp(lambda *args: _lane.advance(*args)[:2], structure, primals, masked)
    # The exploration moves on in any case.
    _, (_, current) = jvp(_lane.explore, structure, primals, dots)

    def keep(new: Any, old: Any) -> Any:
        is_real = new.dtype != jax.dtypes.float0
        return jnp.where(moved, new, 0 if old is None else old) if is_real else new

    return outputs, (jax.tree.map(keep, lane, structure.unflatten(dots)[2]), current)


def live_tangents(tangents: PyTree) -> list[Any]:
    """Return the leaves of a custom rule's tangents, with None for those that are zero."""
    is_zero = lambda dot: isinstance(dot, SymbolicZero) or dot.dtype == jax.dtypes.float0
    return [None if is_zero(dot) else dot for dot in jax.tree.leaves(tangents)]


def jvp(function: Any, structure: Any, primals: list[Any], dots: list[Any]) -> tuple[Any, Any]:
    """Return `jax.jvp` of a function whose arguments have `structure`. A zero tangent is None."""
    live = {position: dot for position, dot in enumerate(dots) if dot is not None}

    def of_live(values: dict[int, Any]) -> Any:
        merged = [values.get(position, primal) for position, primal in enumerate(primals)]
        return function(*structure.unflatten(merged))

    return jax.jvp(of_live, ({i: primals[i] for i in live},), (live,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _advance(axis: int, shared: Any, *args: Any) -> tuple[Lane, PyTree]:
    """Take `_lane.advance` over the lanes."""
    advance = functools.partial(_lane.advance, shared)
    over = _step.one_by_one(advance) if shared[0].sequential else jax.vmap(advance, axis, axis)
    return over(*args)[:2]


@functools.partial(_advance.defjvp, symbolic_zeros=True)
def _advance_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (leaves, structure), dots = jax.tree.flatten(primals), live_tangents(tangents)
    shared = len(jax.tree.leaves(primals[0]))
    axes = [None] * shared + [axis] * (len(leaves) - shared)
    problem = primals[0][0]
    # `vmap` turns a branch into operations on the tangents that reverse mode cannot transpose.
    if problem.sequential or problem.branches or problem.has("cond"):
        one_lane = lambda own, moves: _lane_jvp(
            structure, leaves[:shared] + own, dots[:shared] + moves
        )
        own = _tree.move_axis((leaves[shared:], dots[shared:]), axis, 0)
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


def loop(
    problem: Problem,
    first: jax.Array,
    hyper: Hyperparameters,
    lanes: Lane,
    *,
    steps: int,
    every: int | None,
    phase: int,
) -> tuple[Lane, PyTree]:
    """Take `steps` steps, recording whenever `phase` plus the steps taken divides by `every`."""
    problem = problem.for_derivatives()
    period, axis = every or max(steps, 1), lane_axis(problem, lanes)
    inner_hyper = _tree.move_axis(hyper, 0, axis)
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
    carry = _tree.move_axis((lanes, previous), 0, axis)
    carry, records = _repeat(row, carry, max(1, -(-(phase + steps) // period)))
    lanes = _tree.move_axis(_lane.with_memory(*carry), axis, 0)
    records = jax.tree.map(lambda x: x[: (phase + steps) // period], records)
    return lanes, _tree.move_axis(records, 1, 0)
