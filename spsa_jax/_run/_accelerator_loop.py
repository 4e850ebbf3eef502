"""The loop as suits a GPU, where a small step costs what its kernels take to launch.

It is a `lax.scan` of known length, so the host never waits for the device within it. Steps beyond
the end of the span change nothing.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._status import Status
from spsa_jax._run import _lane
from spsa_jax._run._lane import Hyperparameters, Lane, Span
from spsa_jax._run._problem import Problem
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree

# One kernel draws ξ for a block of steps: at most so many steps, and so many numbers.
_BLOCK_STEPS, _BLOCK_NUMBERS = 128, 2**24
# A light step is written out this many times, so that kernels span steps.
_UNROLL = 8
# In a heavy one, each leaf of the state with at most this many numbers shares an array.
_PACKED_SIZE = 256


def loop(
    problem: Problem,
    span: Span,
    hyper: Hyperparameters,
    lanes: Lane,
    records: PyTree,
    *,
    length: int,
) -> tuple[Lane, PyTree]:
    """Take the lanes through a span of at most `length` steps, and fill in their records."""
    over, ahead = problem.over_points, lanes.iterate.exploration is None
    one_hyper, one_lane = jax.tree.map(lambda x: x[0], (hyper, lanes))
    light = _lane.is_light(problem, one_lane)
    pack, unpack = 2 * (lambda lane: lane,) if light else _packing(one_lane)
    numbers = _tree.size(lanes.iterate.params) * problem.method_for(one_hyper).probes
    blocks, turns, unroll = _divide(length, _BLOCK_NUMBERS // numbers, light)

    def draw(n: jax.Array, hyper: Hyperparameters, lane: Lane) -> tuple[PyTree, Lane]:
        xi, iterate = _step.explore(problem.method_for(hyper), lane.iterate, lane.key, n)
        return xi, lane._replace(iterate=iterate)

    def step_lane(taken: jax.Array, hyper: Hyperparameters, packed: Any, xi: PyTree) -> Any:
        n, active = span.first + taken, taken < span.last - span.first
        lane, bold = unpack(packed[0]), packed[1]
        if not ahead:
            xi, moved_on = draw(n, hyper, lane)
            lane = _tree.select(active, moved_on, lane)
        step = functools.partial(_lane.step_along, (problem, n, active), hyper, xi=xi)
        if bold is None:
            lane, _ = step(lane)
        else:
            bold, _ = step(bold, is_finite=lambda _: jnp.asarray(True))
            lane = _follow(lane, bold, problem.space)
        return (pack(lane), bold), None if records is None else _lane.record(problem, lane)

    def take_block(carry: Any, start: jax.Array) -> tuple[Any, None]:
        def take_turn(packed: Any, given: Any) -> tuple[Any, PyTree]:
            def step(packed: Any, own: Any) -> tuple[Any, PyTree]:
                return over(functools.partial(step_lane, own[0]))(hyper, packed, own[1])

            taken = start + unroll * given[0] + jnp.arange(unroll, dtype=jnp.int32)
            start_of = packed, packed if light else None
            (packed, _), rows = lax.scan(step, start_of, (taken, given[1]), unroll=True)
            return packed, rows

        n = span.first + start + jnp.arange(turns * unroll, dtype=jnp.int32)
        at_step = lambda n: jax.vmap(functools.partial(draw, n))(hyper, lanes)[0]
        xi = jax.vmap(jax.vmap(at_step))(n.reshape(turns, unroll)) if ahead else None
        packed, rows = lax.scan(take_turn, carry[0], (jnp.arange(turns, dtype=jnp.int32), xi))
        row, phase = divmod(n + 1 - span.origin, span.every)
        due = (n - span.first < span.last - span.first) & (phase == 0)
        return (packed, _written(carry[1], rows, jnp.where(due, row - 1, -1))), None

    starts = turns * unroll * jnp.arange(blocks, dtype=jnp.int32)
    (packed, records), _ = lax.scan(take_block, (jax.vmap(pack)(lanes), records), starts)
    return jax.vmap(unpack)(packed), records


def _follow(lane: Lane, bold: Lane, space: Space) -> Lane:
    """Return a run's next state, given that of a bold twin which does not check for overflow.

    An overflow ends a run, so the twin's next step need not wait for the check. That lets the
    check share a kernel with it.
    """
    running = lane.iterate.stats.status == 0
    finite, stats = _tree.all_finite(space.cast(bold.iterate.params)), bold.iterate.stats
    stats = stats._replace(status=_step.code(~finite, Status.DIVERGED, stats.status))
    stats = _tree.select(running, stats, lane.iterate.stats)
    lane = _tree.select(running & finite, bold, lane)
    return lane._replace(iterate=lane.iterate._replace(stats=stats))


def _divide(length: int, most: int, light: bool) -> tuple[int, int, int]:
    """Return blocks, turns in a block and steps in a turn, with little to spare beyond `length`."""
    unroll = _UNROLL if light and min(length, most) >= _UNROLL else 1
    longest = max(min(most, _BLOCK_STEPS) // _UNROLL, 1)
    needed = -(-length // unroll)
    blocks = -(-needed // longest)
    return blocks, -(-needed // blocks) if blocks else 1, unroll


def _written(records: PyTree, rows: PyTree, places: jax.Array) -> PyTree:
    """Put each of a block's rows in its place, or drop it if that is negative."""
    write = lambda buffer, x: buffer.at[:, places].set(
        jnp.swapaxes(lax.collapse(x, 0, 2), 0, 1), mode="drop", wrap_negative_indices=False
    )
    return jax.tree.map(write, records, rows)


def _packing(like: Lane) -> tuple[Callable[[Lane], Any], Callable[[Any], Lane]]:
    """Return functions to and from a lane whose small leaves are one vector for each dtype.

    The compiler gives each array that a loop carries a kernel, and often a copy as well.
    """
    leaves, structure = jax.tree.flatten(like)

    def grouped(lane: Lane) -> tuple[dict[str, dict[int, Any]], dict[int, Any]]:
        small, large = collections.defaultdict(dict), {}  # type: ignore[var-annotated]
        for i, x in enumerate(jax.tree.leaves(lane)):
            (small[x.dtype.name] if x.size <= _PACKED_SIZE else large)[i] = x
        return small, large

    unravel = {name: ravel_pytree(group)[1] for name, group in grouped(like)[0].items()}

    def pack(lane: Lane) -> Any:
        small, large = grouped(lane)
        return {name: ravel_pytree(group)[0] for name, group in small.items()}, large

    def unpack(packed: Any) -> Lane:
        found = collections.ChainMap(packed[1], *(unravel[n](x) for n, x in packed[0].items()))
        return jax.tree.unflatten(structure, [found[i] for i in range(len(leaves))])

    return pack, unpack
