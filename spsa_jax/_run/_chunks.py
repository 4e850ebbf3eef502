"""Split a batch into chunks that fit the hardware, and step them through compiled programs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from spsa_jax._run import _accelerator_loop, _cpu_loop, _lane, _programs, _sizes
from spsa_jax._run._batch import Batch, Ending
from spsa_jax._run._hardware import Placement
from spsa_jax._run._lane import Lane
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._compile import lower

# On a CPU, the scratch memory that a chunk may take if a smaller chunk would take less.
_SCRATCH_BYTES = 2**28


class Chunks:
    """A batch cut into chunks of one size, the last padded with copies of the last lane.

    Attributes:
      rows: The most records that one call of `advance` can complete.
      length: The steps in a call of the program, if they are fixed.
      program: The loop that the chunks start with.
    """

    def __init__(self, batch: Batch, placement: Placement, pool: Executor) -> None:
        self._batch, self._placement, self._pool = batch, placement, pool
        size, needed = _sizes.lanes(batch, placement), math.inf
        # The compiler may need far more than the objective's arrays suggest.
        limit = placement.device_memory() // (2 * placement.threads)
        allowed, devices = (
            min(limit, _SCRATCH_BYTES) if placement.is_cpu else limit,
            len(placement.devices),
        )
        while True:
            self._compile(size)
            before, needed = needed, self.program.scratch_bytes
            helps = size > devices and needed < before / 2 and not batch.problem.sequential
            if needed <= allowed or not helps:
                break
            size = _sizes.even_share(batch, placement, int(size / devices * allowed / needed))
        if needed > 2 * limit:
            raise MemoryError(
                f"A step of {size} run(s) needs {needed / 1e9:,.1f} GB of scratch memory, and "
                f"there is {2 * limit / 1e9:,.1f} GB. Make the arrays within the objective smaller."
            )

    def _compile(self, size: int) -> None:
        """Make the programs for chunks of `size` lanes."""
        batch, placement, pool = self._batch, self._placement, self._pool
        self._lanes = [
            np.minimum(np.arange(begin, begin + size), batch.size - 1)
            for begin in range(0, batch.size, size)
        ]
        self._problem, *self._origin = placement.put((batch.problem, batch.x0, batch.key), False)
        self._inputs = placement.put([batch.lane_inputs(i) for i in self._lanes], split=True)
        self.rows = _sizes.rows(batch, size)

        # The first program compiles in the pool while the second is traced.
        split = placement.sharding(split=True)
        if batch.state is None:
            arguments = (self._problem, *self._origin, *self._inputs[0])
            self._start = pool.submit(lower(_programs.start, arguments, split).compile)
        shapes = shapes_of_chunk(batch, size, self.rows, split)
        self._records = placement.put(
            jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes[1]), True
        )
        span = jax.ShapeDtypeStruct((4,), np.int32, sharding=placement.sharding(split=False))
        arguments = (self._problem, span, self._inputs[0][1], *shapes)
        options = loop_options(batch, size, placement.is_cpu, len(placement.devices))
        self.length = options.get("length")
        self._guarded = functools.partial(lower, _programs.advance, arguments, split, **options)
        hopes = self.length is None and _can_wait_for_guards(batch)
        self.program = self._guarded(guarded=False) if hopes else self._guarded()
        # The chunks in which no run has met a bad value yet.
        self._sound = set(range(len(self._lanes)) if hopes else ())

    def __len__(self) -> int:
        return len(self._lanes)

    def start(self) -> list[Lane]:
        """Return each chunk's lanes before the first step."""
        calls = [(self._problem, *self._origin, *inputs) for inputs in self._inputs]
        return self._map(self._start.result(), calls)

    def resume(self, lanes: Lane) -> list[Lane]:
        """Cut up the lanes of the whole batch, as an earlier call left them."""
        take = lambda index: jax.tree.map(lambda x: x[index], lanes)
        chunks = self._placement.put(list(map(take, self._lanes)), split=True)
        pairs = zip(self._inputs, chunks, strict=True)
        calls = [(self._problem, hyper, chunk) for (_, hyper), chunk in pairs]
        program = lower(_programs.resume, calls[0], self._placement.sharding(split=True))
        return self._map(program.compile(), calls)

    def advance(self, chunks: list[Lane], first: int, last: int) -> list[tuple[Ending, PyTree]]:
        """Take the leading chunks from step `first` to `last`."""
        origin = first - first % (self._batch.record_every or 1)
        hope = functools.partial(self._while_sound, origin, first, last)
        found = self._map(hope, [(i, (lanes, self._records)) for i, lanes in enumerate(chunks)])
        if rest := [i for i in range(len(chunks)) if i not in self._sound]:
            take = functools.partial(self._take, self._guarded().compile(), origin)
            calls = [(found[i][0], last, i, found[i][1]) for i in rest]
            for i, outputs in zip(rest, self._map(take, calls), strict=True):
                found[i] = last, outputs[:2]
        return [outputs for _, outputs in found]

    def _take(self, loop: Any, origin: int, first: int, last: int, i: int, start: Any) -> Any:
        """Call a compiled loop as often as it needs, given chunk i's lanes and records."""
        length = self.length or max(last - first, 1)
        for begin in range(first, max(last, first + 1), length):
            span = self._span(begin, min(begin + length, last), origin)
            outputs = loop(self._problem, span, self._inputs[i][1], *start)
            start = outputs[0].lanes, outputs[1]
        return outputs

    def _while_sound(self, origin: int, first: int, last: int, i: int, start: Any) -> Any:
        """Return how far chunk i gets without guards, and its state there.

        Finding the very step of a bad value keeps the rounding independent of the stretches.
        """
        good, end, bad = first, last, last + 1
        while i in self._sound:
            ending, records, sound = self._take(self.program.compile(), origin, good, end, i, start)
            if not self._placement.fetch(sound).all():
                bad = end
            elif end == last:
                return last, (ending, records)
            else:
                start, good = (ending.lanes, records), end
            if (end := (good + bad) // 2) == good:
                self._sound.discard(i)
        return good, start

    def join(self, chunks: list[PyTree], view: Callable[[Any], Any] = lambda x: x) -> PyTree:
        """Return the chunks as one tree of NumPy arrays, applying `view` to each piece first."""
        pieces = [self._placement.fetch(chunk) for chunk in chunks]
        whole = lambda *arrays: np.concatenate(list(map(view, arrays)))[: self._batch.size]
        return jax.tree.map(whole, *pieces)

    def _span(self, first: int, last: int, origin: int) -> Any:
        span = np.array([first, last, self._batch.record_every or 1, origin], np.int32)
        return self._placement.put(span, split=False) if self._placement.spans_hosts else span

    def _map(self, program: Any, calls: list[Any]) -> list[Any]:
        x64 = jax.enable_x64.value

        def call(args: Any) -> Any:
            # Each thread has settings of its own, and a callback's result is read by them.
            with jax.enable_x64(x64):
                outputs = program(*args)
            return jax.block_until_ready(outputs)

        return list((self._pool.map if self._placement.threads > 1 else map)(call, calls))


def shapes_of_chunk(batch: Batch, size: int, rows: int, sharding: Any) -> tuple[Lane, PyTree]:
    """Return the shapes of `size` lanes and of their records, which have a row to spare."""
    stack = lambda tree, *axes: jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*axes, *x.shape), x.dtype, sharding=sharding), tree
    )
    return stack(batch.lane_shapes, size), stack(batch.row_shapes, size, rows + 1)


def loop_options(batch: Batch, size: int, is_cpu: bool, devices: int) -> dict[str, Any]:
    """Return the options of `_programs.advance` for a chunk of `size` lanes."""
    if is_cpu and _switch.is_on("cpu_loop"):
        return {"loop": _cpu_loop.loop, "sharded": devices > 1}
    return {"loop": _accelerator_loop.loop, "length": _sizes.steps(batch, size // devices)}


def _can_wait_for_guards(batch: Batch) -> bool:
    # An overflow of half precision may leave no trace in the working copy.
    wide = all(dtype.itemsize >= 4 for dtype in batch.problem.space.dtypes)
    repeatable = _lane.is_repeatable_descent(batch.problem, batch.lane_shapes)
    return wide and repeatable and _switch.is_on("late_guards")
