"""The loop as suits a CPU: of any length, and with guards only once a run has needed them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._algorithm import _step
from spsa_jax._run import _lane
from spsa_jax._run._lane import Hyperparameters, Lane, Span
from spsa_jax._run._problem import Problem
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._lanewise import lanewise, uniform_leaves

# With more coordinates than this, they fill a vector register better than the lanes do.
_MOST_COORDINATES = 64

Step = Callable[[jax.Array, PyTree], PyTree]


def lane_axis(problem: Problem, lanes: Lane) -> int:
    """Return where the lanes belong: last, unless the coordinates make the longer vector."""
    if problem.sequential or problem.branches or not _switch.is_on("lanes_last"):
        return 0
    count = len(lanes.key)
    return -1 if _tree.size(lanes.iterate.params) // count <= min(count, _MOST_COORDINATES) else 0


def loop(
    problem: Problem,
    span: Span,
    hyper: Hyperparameters,
    lanes: Lane,
    records: PyTree,
    *,
    length: int | None = None,
    sharded: bool = False,
    guarded: bool = True,
) -> tuple[Lane, PyTree]:
    """Take the lanes through a span, and fill in their records.

    Args:
      length: That of the span, if it is known while tracing.
      sharded: Whether several devices share the lanes.
      guarded: If not, the lanes are right only if all of them end sound.
    """
    axis = lane_axis(problem, lanes)
    previous = jax.vmap(_lane.memory, (None, None, 0, 0))(problem, span.first, hyper, lanes)
    hyper, carry = _tree.move_axis((hyper, (lanes, previous)), 0, axis)
    if guarded:
        step, unpack = _guarded(problem, hyper, axis, sharded), lambda carry: carry
    else:
        step, unpack, carry = _unguarded(problem, hyper, axis, carry)
    record = jax.vmap(functools.partial(_lane.record, problem), axis, axis)

    def body(taken: jax.Array, pair: PyTree) -> PyTree:
        n = span.first + jnp.asarray(taken, jnp.int32)
        carry, records = step(n, pair[0]), pair[1]
        if records is not None:
            # Every step writes the row that is under way, so the last write is the one that stays.
            row = lax.div(n - span.origin, span.every)
            write = lambda buffer, x: lax.dynamic_update_index_in_dim(buffer, x, row, 0)
            records = jax.tree.map(write, records, record(unpack(carry)[0]))
        return carry, records

    count = span.last - span.first if length is None else length
    carry, records = lax.fori_loop(0, count, body, (carry, _tree.move_axis(records, 0, axis or 1)))
    lanes = _tree.move_axis(_lane.with_memory(*unpack(carry)), axis, 0)
    return lanes, _tree.move_axis(records, axis or 1, 0)


def _guarded(problem: Problem, hyper: Hyperparameters, axis: int, sharded: bool) -> Step:
    def step(n: jax.Array, carry: PyTree) -> PyTree:
        advance = functools.partial(_lane.advance, (problem, n, True))
        if problem.sequential or problem.branches:
            over = jax.vmap if sharded and not problem.sequential else _step.one_by_one
            return over(advance)(hyper, *carry)[:2]
        return lanewise(_lane.advance, axis)((problem, n, True), hyper, *carry)[:2]

    return step


def _unguarded(
    problem: Problem, hyper: Hyperparameters, axis: int, carry: PyTree
) -> tuple[Step, Callable[[PyTree], PyTree], PyTree]:
    """Return a step, the function from its carry to the usual one, and its first carry.

    While no run has skipped a step, all have the same counts. So these are kept once, and what
    follows from them, such as the step size, is computed once.
    """

    def one_lane(carry: PyTree, hyper: Hyperparameters, shared: Any) -> PyTree:
        return _lane.advance(
            (shared[0], shared[1], True), hyper, carry[0], carry[1], guarded=False
        )[:2]

    (leaves, structure), lanes = jax.tree.flatten(carry), carry[0].iterate.stats.steps.shape
    trial = functools.partial(one_lane, shared=(problem, jnp.int32(0)))
    flags = uniform_leaves(trial, axis, carry, hyper)

    def split(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
        pairs = list(zip(flags, leaves, strict=True))
        return [x[0] for flag, x in pairs if flag], [x for flag, x in pairs if not flag]

    def join(counts: list[Any], own: list[Any]) -> PyTree:
        sources = iter(own), iter(counts)
        return jax.tree.unflatten(structure, [next(sources[flag]) for flag in flags])

    def step(n: jax.Array, carry: PyTree) -> PyTree:
        advance = lambda shared, hyper, own: one_lane(join(shared[2], own), hyper, shared[:2])
        return split(
            jax.tree.leaves(lanewise(advance, axis)((problem, n, carry[0]), hyper, carry[1]))
        )

    # A state that was put together from several may be sound, and yet have different counts.
    equal = jnp.stack([x == x[0] for flag, x in zip(flags, leaves, strict=True) if flag]).all(0)

    def unpack(carry: PyTree) -> PyTree:
        lane, memory = join([jnp.broadcast_to(x, lanes) for x in carry[0]], carry[1])
        stats = lane.iterate.stats
        stats = stats._replace(smoothed=jnp.where(equal, stats.smoothed, jnp.nan))
        return lane._replace(iterate=lane.iterate._replace(stats=stats)), memory

    return step, unpack, split(leaves)
