"""The loop as suits a GPU, where a small step costs what its kernels take to launch.

It is a `lax.scan` of known length, so the host never waits for the device within it. Steps beyond
the end of the span change nothing.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._core import _step
from spsa_jax._core._trend import Trend
from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._one_run import Hyperparameters, Record, Run, Shared, Span
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla._bundle import Bundle

# A light step is written out this many times in each turn of the loop, so that kernels span steps.
UNROLL = 10
# Each array that a loop carries takes a kernel. So with a heavy step, the leaves of a run that have
# at most this many numbers are carried as one vector.
_BUNDLED_SIZE = 256


class _Seen(NamedTuple):
    """What the trend needs of a step: its mean value, its gain, and whether it counted."""

    value: jax.Array
    gain: jax.Array
    moved: jax.Array


def loop(
    problem: Problem,
    span: Span,
    hyper: Hyperparameters,
    runs: Run,
    records: Record | None,
    *,
    length: int,
) -> tuple[Run, Record | None]:
    """Take the runs through a span of at most `length` steps, and fill in their records."""
    is_light = _one_run.is_light(problem, runs)
    unroll = UNROLL if is_light and length >= UNROLL else 1
    example = _tree.row(runs, 0)
    bundle = Bundle(example, [] if is_light else _small_leaves(example))

    def step_of_one_run(shared: Shared, hyper: Hyperparameters, carry: PyTree) -> PyTree:
        packed, unchecked = carry
        if unchecked is None:
            run, seen = _advance(shared, hyper, bundle.unpack(packed)), None
        else:
            run, unchecked, seen = _advance_from(unchecked, shared, hyper, packed)
        row = None if records is None else _one_run.record(problem, hyper, run)
        return (bundle.pack(run), unchecked), (row, seen)

    def step(carry: PyTree, taken: jax.Array) -> PyTree:
        shared = Shared(problem, span.first + taken, active=taken < span.last - span.first)
        return problem.over_points(functools.partial(step_of_one_run, shared))(hyper, carry)

    def turn(state: tuple[PyTree, Record | None], taken: jax.Array) -> tuple[PyTree, None]:
        packed, records = state
        unchecked = packed.iterate.params if unroll > 1 else None
        (after, _), (rows, seen) = lax.scan(step, (packed, unchecked), taken, unroll=True)
        if seen is not None:
            trend = jax.vmap(_trend_after, (0, 1))(packed.iterate.stats, seen)
            after = after._replace(iterate=after.iterate.with_stats(trend=trend))
        return (after, _with_rows(records, rows, _places(span, taken))), None

    turns = jnp.arange(-(-length // unroll) * unroll, dtype=jnp.int32).reshape(-1, unroll)
    (packed, records), _ = lax.scan(turn, (jax.vmap(bundle.pack)(runs), records), turns)
    return jax.vmap(bundle.unpack)(packed), records


def _small_leaves(run: Run) -> list[list[int]]:
    leaves = jax.tree.leaves(run)
    return _tree.by_dtype(leaves, [i for i, x in enumerate(leaves) if x.size <= _BUNDLED_SIZE])


def _advance(shared: Shared, hyper: Hyperparameters, run: Run) -> Run:
    """Take one step. It makes earlier draws again, so an inactive step has no memory to keep."""
    carry = _one_run.enter_loop(shared.problem, shared.step, hyper, run)
    after = _one_run.advance(shared, hyper, carry)
    memory = _tree.select(shared.active, after.memory, carry.memory)
    return _one_run.leave_loop(after._replace(memory=memory))


def _advance_from(
    unchecked: PyTree, shared: Shared, hyper: Hyperparameters, run: Run
) -> tuple[Run, PyTree, _Seen]:
    """Take a light step from parameters that may have overflowed. Return the next such too.

    They are the run's own for as long as it goes on, and after that nothing counts. So the test for
    an overflow need not come between two steps, and can share a kernel with the second.
    """
    method = shared.problem.method_for(hyper)
    ahead = _with_params(run, unchecked)
    draws, _ = _step.explore(method, ahead.iterate, run.key, shared.step)
    ahead, observation = _one_run.evaluate(shared, hyper, ahead, draws)
    center = _one_run.center_of(shared, ahead)
    move, _ = method.update(center, observation.query, observation.values)
    usable, _ = _step.check(method, observation)
    unchecked = _tree.select(usable, move.value(), unchecked)
    is_finite = _tree.all_finite(center.space.cast(unchecked))
    ahead, moved = _one_run.update(shared, hyper, ahead, observation, is_finite=lambda _: is_finite)
    seen = _Seen(jnp.mean(observation.values), observation.query.gain, moved)
    return _with_params(ahead, _tree.select(moved, unchecked, run.iterate.params)), unchecked, seen


def _trend_after(stats: _step.Stats, seen: _Seen) -> Trend:
    """Return the trend after a turn. Within the steps, it would keep their kernels from merging."""
    for place in range(len(seen.moved)):
        value, gain, moved = _tree.row(seen, place)
        skips = jnp.int32(~moved)
        stats = stats._replace(
            steps=stats.steps + 1,
            skipped=stats.skipped + skips,
            streak=skips,
            latest=value,
            gain=gain.astype(stats.gain.dtype),
        )
        stats = stats.seen(value).looked(value)
    return stats.trend


def _with_params(run: Run, params: PyTree) -> Run:
    return run._replace(iterate=run.iterate._replace(params=params))


def _places(span: Span, taken: jax.Array) -> jax.Array:
    """Return the row of the records that each of some steps completes, or −1 if it has none."""
    row, phase = divmod(span.first + taken + 1 - span.origin, span.every)
    is_due = (taken < span.last - span.first) & (phase == 0)
    return jnp.where(is_due, row - 1, -1)


def _with_rows(records: Record | None, rows: Record | None, places: jax.Array) -> Record | None:
    """Put each row in its place, or drop it if that is negative."""

    def write(buffer: jax.Array, rows: jax.Array) -> jax.Array:
        by_run = jnp.swapaxes(rows, 0, 1)
        return buffer.at[:, places].set(by_run, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(write, records, rows)
