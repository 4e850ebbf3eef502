"""Split a batch into chunks that fit the hardware, and step them through compiled programs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from spsa_jax._run import _accelerator_loop, _cpu_loop, _lane, _programs
from spsa_jax._run._batch import Batch, Ending
from spsa_jax._run._hardware import Placement
from spsa_jax._run._lane import Lane
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._compile import lower

# On a CPU, a chunk's largest array should stay in the core's cache.
_CACHED_NUMBERS = 2**15
_MOST_LANES = 512
# Elsewhere, a chunk may fill the device with this many copies of its largest array.
_COPIES = 64
# On a CPU, the scratch memory that a chunk may take if a smaller chunk would take less.
_SCRATCH_BYTES = 2**28
# A program's history buffer has at most this many rows and bytes.
_MOST_ROWS = 1024
_BUFFER_BYTES = 2**22
# A call on an accelerator takes a fixed number of steps, wanted or not. That number is in this
# range, or less for a heavy step, and such that its largest arrays add up to about so many numbers.
_CALL_STEPS, _HEAVY_CALL_STEPS, _CALL_NUMBERS = (1, 512), 32, 2**28


class Chunks:
    """A batch cut into chunks of one size, the last padded with copies of the last lane.

    Attributes:
      rows: The most records that one call of `advance` can complete.
      length: The steps in a call of the program, if they are fixed.
    """

    def __init__(self, batch: Batch, placement: Placement, pool: Executor) -> None:
        self._batch, self._placement, self._pool = batch, placement, pool
        size, needed = _chunk_size(batch, placement), math.inf
        # The compiler may need far more than the objective's arrays suggest.
        limit = placement.device_memory() // (2 * placement.threads)
        allowed, devices = (
            min(limit, _SCRATCH_BYTES) if placement.is_cpu else limit,
            len(placement.devices),
        )
        while True:
            self._compile(size)
            memory = self._advance.compile().memory_analysis()
            before, needed = needed, memory.temp_size_in_bytes if memory else 0
            helps = size > devices and needed < before / 2 and not batch.problem.sequential
            if needed <= allowed or not helps:
                break
            size = _even_share(batch, placement, int(size / devices * allowed / needed))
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
        self.rows = 0
        if batch.record_every is not None:
            row_bytes = size * _tree.nbytes(batch.row_shapes)
            self.rows = max(1, min(_MOST_ROWS, _BUFFER_BYTES // row_bytes))

        # The first program compiles in the pool while the second is traced.
        split = placement.sharding(split=True)
        if batch.state is None:
            arguments = (self._problem, *self._origin, *self._inputs[0])
            self._start = pool.submit(lower(_programs.start, arguments, split).compile)
        shapes = shapes_of_chunk(batch, size, self.rows, split)
        self._records = placement.put(
            jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes[1]), True
        )
        arguments = (self._problem, self._span(0, 0, 0), self._inputs[0][1], *shapes)
        options = loop_options(batch, size, placement.is_cpu, len(placement.devices))
        self.length = options.get("length")
        self._guarded = functools.partial(lower, _programs.advance, arguments, split, **options)
        hopes = self.length is None and _can_wait_for_guards(batch)
        self._advance = self._guarded(guarded=False) if hopes else self._guarded()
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

        def take(program: Any, i: int, start: Any, first: int, last: int) -> Any:
            for begin in range(first, max(last, first + 1), self.length or max(last - first, 1)):
                span = self._span(begin, min(begin + (self.length or last), last), origin)
                outputs = program.compile()(self._problem, span, self._inputs[i][1], *start)
                start = outputs[0].lanes, outputs[1]
            return outputs

        def unguarded(i: int) -> tuple[int, Any]:
            """Return how far a chunk gets before a run meets a bad value, and its state there.

            Finding the very step keeps the rounding independent of where a stretch began.
            """
            state, good, bad = (chunks[i], self._records), first, last + 1
            end = last
            while i in self._sound and (good < end or first == last):
                ending, records, sound = take(self._advance, i, state, good, end)
                if not self._placement.fetch(sound).all():
                    bad = end
                elif end == last:
                    return last, (ending, records)
                else:
                    state, good = (ending.lanes, records), end
                if (end := (good + bad) // 2) == good:
                    self._sound.discard(i)
            return good, state

        found = self._map(unguarded, [(i,) for i in range(len(chunks))])
        if len(rest := [i for i in range(len(chunks)) if i not in self._sound]):
            program = self._guarded()
            program.compile()
            finish = lambda i: take(program, i, found[i][1], found[i][0], last)[:2]
            for i, outputs in zip(rest, self._map(finish, [(i,) for i in rest]), strict=True):
                found[i] = last, outputs
        return [outputs for _, outputs in found]

    def join(self, chunks: list[PyTree], view: Callable[[Any], Any] = lambda x: x) -> PyTree:
        """Return the chunks as one tree of NumPy arrays, applying `view` to each piece first."""
        pieces = [self._placement.fetch(chunk) for chunk in chunks]
        whole = lambda *arrays: np.concatenate(list(map(view, arrays)))[: self._batch.size]
        return jax.tree.map(whole, *pieces)

    def _span(self, first: int, last: int, origin: int) -> jax.Array:
        span = np.array([first, last, self._batch.record_every or 1, origin], np.int32)
        return self._placement.put(span, split=False)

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
    shortest, longest = _CALL_STEPS
    if not _lane.is_light(batch.problem, batch.lane_shapes):
        longest = _HEAVY_CALL_STEPS
    if batch.problem.sequential or batch.problem.has("scan", "while"):
        longest = shortest
    steps = np.clip(_CALL_NUMBERS // (_widest(batch) * size // devices), shortest, longest)
    return {"loop": _accelerator_loop.loop, "length": int(steps)}


def _can_wait_for_guards(batch: Batch) -> bool:
    # An overflow of half precision may leave no trace in the working copy.
    wide = all(dtype.itemsize >= 4 for dtype in batch.problem.space.dtypes)
    repeatable = _lane.is_repeatable_descent(batch.problem, batch.lane_shapes)
    return wide and repeatable and _switch.is_on("late_guards")


def _widest(batch: Batch) -> int:
    """Count the numbers in the largest array of one lane's step."""
    results = (v.aval for equation in batch.problem.operations() for v in equation.outvars)
    intermediate = max((math.prod(getattr(aval, "shape", ())) for aval in results), default=1)
    carried = max(map(_tree.size, jax.tree.leaves(batch.lane_shapes)))
    return max(intermediate * batch.evaluations, carried)


def _chunk_size(batch: Batch, placement: Placement) -> int:
    """Return the lanes in a chunk: few enough to fit, and an equal share for each worker."""
    widest = _widest(batch)
    if batch.problem.sequential:
        most = batch.size
    elif placement.is_cpu:
        most = min(_MOST_LANES, _CACHED_NUMBERS // widest)
    else:
        most = placement.device_memory() // (_COPIES * 8 * widest)
    return _even_share(batch, placement, most)


def _even_share(batch: Batch, placement: Placement, most: int) -> int:
    """Return the size of a chunk with at most `most` lanes on each device."""
    devices = len(placement.devices)
    workers = devices * placement.threads
    turns = math.ceil(batch.size / (workers * max(most, 1)))
    return devices * math.ceil(batch.size / (workers * turns))
