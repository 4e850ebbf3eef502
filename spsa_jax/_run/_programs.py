"""The compiled programs that start and advance one chunk of a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._algorithm import _step
from spsa_jax._run import _lane
from spsa_jax._run._batch import Ending
from spsa_jax._run._lane import Hyperparameters, Lane
from spsa_jax._run._problem import Problem
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._lanewise import lanewise


def over_lanes(function: Callable[..., PyTree], problem: Problem, *args: PyTree) -> PyTree:
    """Map `function(problem, *args)` over the leading axis of `args`."""
    return problem.over_points(functools.partial(function, problem))(*args)


def start(problem: Problem, x0: PyTree, key: jax.Array, runs: jax.Array, hyper: PyTree) -> Lane:
    """Return the lanes before the first step."""
    return problem.over_points(functools.partial(_lane.start, problem, x0, key))(runs, hyper)


resume = functools.partial(over_lanes, _lane.resume)


def in_turn(shared: PyTree, *args: PyTree) -> PyTree:
    """Take `_lane.advance` with one lane after another."""
    return _step.one_by_one(functools.partial(_lane.advance, shared))(*args)


def on_cpu(problem: Problem, axis: int) -> Callable[..., PyTree]:
    """Return `_lane.advance` over the lanes, as suits a CPU."""
    return in_turn if problem.sequential or problem.branches else lanewise(_lane.advance, axis)


def lane_axis(problem: Problem, lanes: Lane) -> int:
    """Return where the lanes belong: last, unless the coordinates make the longer vector."""
    if problem.sequential or problem.branches or not _switch.is_on("lanes_last"):
        return 0
    count = len(lanes.key)
    return -1 if _tree.size(lanes.iterate.params) // count <= min(count, 64) else 0


def move_axis(tree: PyTree, source: int, destination: int) -> PyTree:
    """Move the lanes' axis of every leaf."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def advance(
    problem: Problem,
    span: jax.Array,
    hyper: Hyperparameters,
    lanes: Lane,
    *,
    rows: int,
    is_cpu: bool,
    sharded: bool,
) -> tuple[Ending, PyTree]:
    """Take the lanes from one step to another, and return them with their records.

    Args:
      span: The first step, the last, and the spacing of the records.
      rows: The most records that the span can complete, or 0 for no history.
      is_cpu: Whether the program is for a CPU.
      sharded: Whether several devices share the lanes.
    """
    first, last, every = span[0], span[1], span[2]
    axis = lane_axis(problem, lanes)
    record = jax.vmap(functools.partial(_lane.record, problem), axis, axis)
    step_lanes: Any = jax.vmap(_lane.advance, (None, axis, axis, axis), axis)
    if problem.sequential or (is_cpu and not (problem.branches and sharded)):
        step_lanes = on_cpu(problem, axis)
    inner_hyper = move_axis(hyper, 0, axis)

    def body(step: jax.Array, carry: PyTree) -> PyTree:
        lanes, previous, records = carry
        lanes, current, _ = step_lanes((problem, step, True), inner_hyper, lanes, previous)
        if rows:
            # Every step writes the row that is under way, so the last write is the one that stays.
            row = lax.div(step, every) - lax.div(first, every)
            write = lambda buffer, x: lax.dynamic_update_index_in_dim(buffer, x, row, 0)
            records = jax.tree.map(write, records, record(lanes))
        return lanes, current, records

    previous = jax.vmap(_lane.memory, (None, None, 0, 0), axis)(problem, first, hyper, lanes)
    lanes = move_axis(lanes, 0, axis)
    allocate = lambda x: jnp.zeros((rows + 1, *x.shape), x.dtype)
    records = jax.tree.map(allocate, record(lanes)) if rows else None
    lanes, memory, records = lax.fori_loop(first, last, body, (lanes, previous, records))
    lanes = move_axis(_lane.with_memory(lanes, memory), axis, 0)
    ending = Ending(lanes, *over_lanes(_lane.finish, problem, hyper, lanes))
    return ending, move_axis(records, axis or 1, 0)
