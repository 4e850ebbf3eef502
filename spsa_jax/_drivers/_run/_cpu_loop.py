"""The loop as suits a CPU: of any length, and with guards only once a run has needed them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._core import _step
from spsa_jax._core._trend import gap_after
from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._one_run import Carry, Hyperparameters, Record, Run, Shared, Span
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._store import decided
from spsa_jax._xla._vmap import uniform_leaves, vmap_by_operation

# With more coordinates than this, they fill a vector register better than the runs do.
_MOST_COORDINATES = 64
# A branch costs a step a fixed time, and a loop within a loop a copy of an array. From an array of
# so many numbers, the branch costs less.
_LONG_STEP = 2**11

# (the steps taken, the carry and the records) -> both after one more step
_Body = Callable[[jax.Array, PyTree], PyTree]


def axis_of_runs(problem: Problem, runs: Run) -> int:
    """Return where the runs belong: last, unless the coordinates make the longer vector."""
    if problem.sequential or problem.branches or not _switch.is_on("lanes_last"):
        return 0
    count = len(runs.key)
    coordinates = _tree.size(runs.iterate.params) // count
    return -1 if coordinates <= min(count, _MOST_COORDINATES) else 0


def loop(
    problem: Problem,
    span: Span,
    hyper: Hyperparameters,
    runs: Run,
    records: Record | None,
    *,
    length: int | None = None,
    sharded: bool = False,
    guarded: bool = True,
) -> tuple[Run, Record | None]:
    """Take the runs through a span, and fill in their records.

    Args:
      length: That of the span, if it is known while tracing.
      sharded: Whether several devices share the runs.
      guarded: If not, the runs are right only if all of them end sound.
    """
    axis = axis_of_runs(problem, runs)
    carry = jax.vmap(_one_run.enter_loop, (None, None, 0, 0))(problem, span.first, hyper, runs)
    hyper, carry = _tree.move_axis((hyper, carry), 0, axis)
    steps: Any
    if guarded:
        steps = _Guarded(problem, hyper, axis, sharded)
    else:
        steps = _Unguarded(problem, hyper, axis, carry)
    record = jax.vmap(functools.partial(_one_run.record, problem), axis, axis)

    def body(n: jax.Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        packed, records = state
        packed = steps.take(n, packed)
        if records is not None:
            # Every step writes the row that is under way, so the last write is the one that stays.
            row = lax.div(n - span.origin, span.every)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            records = jax.tree.map(write, records, record(hyper, steps.unpack(packed).run))
        return packed, records

    # Within the loop the records have their rows first.
    axis_in_records = 1 if axis == 0 else axis
    records = _tree.move_axis(records, 0, axis_in_records)
    count = span.last - span.first if length is None else length
    packed, records = steps.repeat(body, span.first, count, (steps.pack(carry), records))
    runs = _tree.move_axis(_one_run.leave_loop(steps.unpack(packed)), axis, 0)
    return runs, _tree.move_axis(records, axis_in_records, 0)


class _Guarded(NamedTuple):
    """Steps with all their guards, on the carry as it is."""

    problem: Problem
    hyper: Hyperparameters
    axis: int
    sharded: bool

    def pack(self, carry: Carry) -> Carry:
        return carry

    def unpack(self, carry: Carry) -> Carry:
        return carry

    def repeat(self, body: _Body, first: jax.Array, count: Any, state: PyTree) -> PyTree:
        return lax.fori_loop(0, count, lambda i, x: body(first + jnp.int32(i), x), state)

    def take(self, n: jax.Array, carry: Carry) -> Carry:
        shared = Shared(self.problem, n)
        if not (self.problem.sequential or self.problem.branches):
            return vmap_by_operation(_one_run.advance, self.axis)(shared, self.hyper, carry)
        advance: Any = functools.partial(_one_run.advance, shared)
        if self.problem.sequential:
            return _step.one_by_one(advance)(self.hyper, carry)
        if self.sharded:
            return jax.vmap(advance)(self.hyper, carry)
        return _step.one_by_one(functools.partial(decided, advance))(self.hyper, carry)


class _Split(NamedTuple):
    """The leaves of a carry: the counts that all runs have in common, and each run's own."""

    common: list[Any]
    own: list[Any]


class _Unguarded:
    """Steps without guards.

    While no run has skipped a step, all have the same counts. So these are kept once, and what
    follows from them, such as the step size, is computed once.
    """

    def __init__(self, problem: Problem, hyper: Hyperparameters, axis: int, first: Carry) -> None:
        self._problem = problem
        self._hyper = hyper
        self._axis = axis
        leaves, self._structure = jax.tree.flatten(first)
        advance = functools.partial(_one_run.advance, Shared(problem, jnp.int32(0)), guarded=False)
        self._is_common = uniform_leaves(lambda c, h: advance(h, c), axis, first, hyper)
        # A state that was put together from several may be sound, and yet have different counts.
        counts, _ = _tree.partition(self._is_common, leaves)
        self._has_common_counts = jnp.stack([x == x[0] for x in counts]).all(axis=0)

    def pack(self, carry: Carry) -> _Split:
        counts, own = _tree.partition(self._is_common, jax.tree.leaves(carry))
        return _Split(_tree.row(counts, 0), own)

    def unpack(self, split: _Split) -> Carry:
        counts = [jnp.broadcast_to(x, self._has_common_counts.shape) for x in split.common]
        run, memory = self._joined(counts, split.own)
        iterate = _step.unsound_unless(self._has_common_counts, run.iterate)
        return Carry(run._replace(iterate=iterate), memory)

    def repeat(self, body: _Body, first: jax.Array, count: Any, state: PyTree) -> PyTree:
        """Take the steps, of which only those that end a gap pay for a look at the trend."""
        split, _ = state
        is_short = max(x.size for x in split.own) < _LONG_STEP
        return (self._in_stretches if is_short else self._branching)(body, first, count, state)

    def _branching(self, body: _Body, first: jax.Array, count: Any, state: PyTree) -> PyTree:
        def step(taken: jax.Array, state: PyTree) -> PyTree:
            n = first + jnp.int32(taken)
            split, records = body(n, state)
            ends_gap = (n + 1) & (gap_after(n) - 1) == 0
            return lax.cond(ends_gap, self._looked, lambda split: split, split), records

        return lax.fori_loop(0, count, step, state)

    def _in_stretches(self, body: _Body, first: jax.Array, count: Any, state: PyTree) -> PyTree:
        last = jnp.int32(first + count)

        def stretch(position: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
            n, state = position
            gap = gap_after(n)
            end = n + jnp.minimum(gap - (n & (gap - 1)), last - n)
            split, records = lax.fori_loop(n, end, body, state)
            return end, (self._looked(split), records)

        _, state = lax.while_loop(lambda x: x[0] < last, stretch, (jnp.int32(first), state))
        return state

    def _looked(self, split: _Split) -> _Split:
        run, memory = self._joined(*split)
        stats = run.iterate.stats
        iterate = run.iterate._replace(stats=stats.looked(stats.latest))
        leaves = jax.tree.leaves(Carry(run._replace(iterate=iterate), memory))
        return _Split(*_tree.partition(self._is_common, leaves))

    def take(self, n: jax.Array, split: _Split) -> _Split:
        def advance(unmapped: Any, hyper: Hyperparameters, own: list[Any]) -> Carry:
            problem, n, common = unmapped
            carry = self._joined(common, own)
            return _one_run.advance(Shared(problem, n), hyper, carry, guarded=False)

        over_runs = vmap_by_operation(advance, self._axis)
        return self.pack(over_runs((self._problem, n, split.common), self._hyper, split.own))

    def _joined(self, counts: list[Any], own: list[Any]) -> Carry:
        return jax.tree.unflatten(self._structure, _tree.combine(self._is_common, counts, own))
