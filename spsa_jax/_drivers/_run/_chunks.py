"""Split a batch into chunks that fit the hardware, and step them through compiled programs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._drivers._run import _accelerator_loop, _cpu_loop, _one_run, _programs, _sizes
from spsa_jax._drivers._run._batch import Batch
from spsa_jax._drivers._run._hardware import Placement
from spsa_jax._drivers._run._one_run import Record, Run, Span
from spsa_jax._drivers._run._programs import Advanced
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._compile import lower

# On a CPU, the scratch memory that a chunk may take if a smaller chunk would take less.
_SCRATCH_BYTES = 2**28


class _Chunk(NamedTuple):
    """The chunk with this number, as it stands after `step` steps."""

    number: int
    step: int
    runs: Run
    records: Record | None


class Chunks:
    """A batch cut into chunks of one size, the last padded with copies of the last run.

    Attributes:
      rows: The most records that one call of `advance` can complete.
      length: The steps in a call of the program, if they are fixed.
      program: The loop that the chunks start with.
    """

    def __init__(self, batch: Batch, placement: Placement, pool: Executor) -> None:
        self._batch = batch
        self._placement = placement
        self._pool = pool
        self._compile_to_fit()

    def _compile_to_fit(self) -> None:
        """Shrink the chunks while the compiler needs more memory than their arrays suggested."""
        batch = self._batch
        placement = self._placement
        devices = len(placement.devices)
        available = placement.device_memory() // placement.threads
        allowed = min(available // 2, _SCRATCH_BYTES) if placement.is_cpu else available // 2
        size = _sizes.chunk_size(batch, placement)
        needed_before = math.inf
        while True:
            self._compile(size)
            needed = self.program.scratch_bytes
            can_shrink = size > devices and not batch.problem.sequential
            shrinking_helps = needed < needed_before / 2
            if needed <= allowed or not (can_shrink and shrinking_helps):
                break
            size = _sizes.even_share(batch, placement, int(size / devices * allowed / needed))
            needed_before = needed
        if needed > available:
            raise MemoryError(
                f"A step of {size} run(s) needs {needed / 1e9:,.1f} GB of scratch memory, and "
                f"there is {available / 1e9:,.1f} GB. Make the arrays within the objective smaller."
            )

    def _compile(self, size: int) -> None:
        """Make the programs for chunks of `size` runs."""
        batch = self._batch
        placement = self._placement
        self._places = [
            np.minimum(np.arange(begin, begin + size), batch.size - 1)
            for begin in range(0, batch.size, size)
        ]
        shared = batch.problem, batch.x0, batch.key
        self._problem, self._x0, self._key = placement.put(shared, split=False)
        self._inputs = placement.put(list(map(batch.inputs, self._places)), split=True)
        self.rows = _sizes.rows(batch, size)

        # The first program compiles in the pool while the second is traced.
        split = placement.sharding(split=True)
        example = self._inputs[0]
        if batch.state is None:
            start = lower(_programs.start, (self._problem, self._x0, self._key, example), split)
            self._start = self._pool.submit(start.compile)

        runs, records = shapes_of_chunk(batch, size, self.rows, split)
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), records)
        self._empty_records = placement.put(zeros, split=True)
        whole = placement.sharding(split=False)
        span = jax.ShapeDtypeStruct((len(Span._fields),), np.int32, sharding=whole)
        arguments = self._problem, span, example.hyper, runs, records
        options = loop_options(batch, size, placement.is_cpu, len(placement.devices))
        self.length = options.get("length")
        self._lower_loop = functools.partial(lower, _programs.advance, arguments, split, **options)
        is_unguarded = self.length is None and _can_wait_for_guards(batch)
        self.program = self._lower_loop(guarded=False) if is_unguarded else self._lower_loop()
        # The chunks in which no run has met a bad value yet.
        self._unguarded = set(range(len(self))) if is_unguarded else set()

    def __len__(self) -> int:
        return len(self._places)

    def start(self) -> list[Run]:
        """Return each chunk's runs before the first step."""
        start = functools.partial(self._start.result(), self._problem, self._x0, self._key)
        return self._map(start, self._inputs)

    def resume(self, runs: Run) -> list[Run]:
        """Cut up the runs of the whole batch, as an earlier call left them."""
        chunks = self._placement.put([_tree.row(runs, own) for own in self._places], split=True)
        pairs = zip(self._inputs, chunks, strict=True)
        calls = [(self._problem, inputs.hyper, chunk) for inputs, chunk in pairs]
        program = lower(_programs.resume, calls[0], self._placement.sharding(split=True)).compile()
        return self._map(lambda arguments: program(*arguments), calls)

    def advance(self, chunks: list[Run], first: int, last: int) -> list[Advanced]:
        """Take the leading chunks from step `first` to `last`."""
        origin = first - first % (self._batch.record_every or 1)
        begun = [_Chunk(i, first, runs, self._empty_records) for i, runs in enumerate(chunks)]
        tried = self._map(functools.partial(self._while_sound, last, origin), begun)
        needs_guards = [isinstance(chunk, _Chunk) for chunk in tried]
        if not any(needs_guards):
            return tried
        unfinished, finished = _tree.partition(needs_guards, tried)
        with_guards = functools.partial(self._take, self._lower_loop().compile(), last, origin)
        return _tree.combine(needs_guards, self._map(with_guards, unfinished), finished)

    def _take(
        self, loop: Callable[..., Advanced], last: int, origin: int, chunk: _Chunk
    ) -> Advanced:
        """Call a compiled loop until the chunk is at step `last`, and at least once."""
        hyper = self._inputs[chunk.number].hyper
        while True:
            end = last if self.length is None else min(chunk.step + self.length, last)
            span = self._span(chunk.step, end, origin)
            advanced = loop(self._problem, span, hyper, chunk.runs, chunk.records)
            if end == last:
                return advanced
            chunk = _Chunk(chunk.number, end, advanced.ending.runs, advanced.records)

    def _while_sound(self, last: int, origin: int, chunk: _Chunk) -> Advanced | _Chunk:
        """Take a chunk to step `last` without guards, or else return it just before it needs them.

        That step is found by bisection. It keeps the rounding independent of the segments.
        """
        end = last
        first_unsound = last + 1
        while chunk.number in self._unguarded:
            advanced = self._take(self.program.compile(), end, origin, chunk)
            if not self._placement.fetch(advanced.is_sound).all():
                first_unsound = end
            elif end == last:
                return advanced
            else:
                chunk = _Chunk(chunk.number, end, advanced.ending.runs, advanced.records)
            end = (chunk.step + first_unsound) // 2
            if end == chunk.step:
                self._unguarded.discard(chunk.number)
        return chunk

    def join(self, chunks: list[PyTree], view: Callable[[Any], Any] = lambda x: x) -> PyTree:
        """Return the chunks as one tree of NumPy arrays, applying `view` to each piece first."""

        def without_padding(pieces: tuple[np.ndarray, ...]) -> np.ndarray:
            first, *others = map(view, pieces)
            return (np.concatenate([first, *others]) if others else first)[: self._batch.size]

        leaves = zip(*(jax.tree.leaves(self._placement.fetch(x)) for x in chunks), strict=True)
        mapper = self._pool.map if len(self) > self._placement.threads else map
        return jax.tree.unflatten(jax.tree.structure(chunks[0]), mapper(without_padding, leaves))

    def _span(self, first: int, last: int, origin: int) -> Any:
        span = np.array(Span(first, last, self._batch.record_every or 1, origin), np.int32)
        return self._placement.put(span, split=False) if self._placement.spans_hosts else span

    def _map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """Call a function on each item, on the placement's threads."""
        x64 = jax.enable_x64.value

        def call(item: Any) -> Any:
            # Each thread has settings of its own, and a callback's result is read by them.
            with jax.enable_x64(x64):
                outputs = function(item)
            return jax.block_until_ready(outputs)

        mapper = self._pool.map if self._placement.threads > 1 else map
        return list(mapper(call, items))


def shapes_of_chunk(batch: Batch, size: int, rows: int, sharding: Any) -> tuple[Run, Record | None]:
    """Return the shapes of `size` runs and of their records, which have a row to spare."""
    runs = _tree.stacked_shapes(batch.run_shapes, size, sharding=sharding)
    records = _tree.stacked_shapes(batch.record_shapes, size, rows + 1, sharding=sharding)
    return runs, records


def loop_options(batch: Batch, size: int, is_cpu: bool, devices: int) -> dict[str, Any]:
    """Return the options of `_programs.advance` for a chunk of `size` runs."""
    if is_cpu and _switch.is_on("cpu_loop"):
        return {"loop": _cpu_loop.loop, "sharded": devices > 1}
    return {"loop": _accelerator_loop.loop, "length": _sizes.steps(batch, size, devices)}


def _can_wait_for_guards(batch: Batch) -> bool:
    # An overflow of half precision may leave no trace in the working copy.
    if batch.problem.space.has_half_precision:
        return False
    return _one_run.is_repeatable(batch.problem) and _switch.is_on("late_guards")
