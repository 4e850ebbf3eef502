"""Split a batch into chunks that fit the hardware, and step them through compiled programs."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from spsa_jax._run import _programs
from spsa_jax._run._batch import Batch, Ending
from spsa_jax._run._hardware import Placement
from spsa_jax._run._lane import Lane
from spsa_jax._util import _jaxpr, _tree
from spsa_jax._util._types import PyTree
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


class Chunks:
    """A batch cut into chunks of one size, the last padded with copies of the last lane.

    Attributes:
      rows: The most records that one call of `advance` can complete.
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
            memory = self._advance.memory_analysis()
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
        stack = lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype, sharding=split)
        hyper, lanes = self._inputs[0][1], jax.tree.map(stack, batch.lane_shapes)
        arguments = (self._problem, self._span(0, 0), hyper, lanes)
        self._advance = lower(
            _programs.advance,
            arguments,
            split,
            rows=self.rows,
            is_cpu=placement.is_cpu,
            sharded=len(placement.devices) > 1,
        ).compile()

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
        span, pairs = self._span(first, last), zip(self._inputs, chunks, strict=False)
        calls = [(self._problem, span, hyper, lanes) for (_, hyper), lanes in pairs]
        return self._map(self._advance, calls)

    def join(self, chunks: list[PyTree], view: Callable[[Any], Any] = lambda x: x) -> PyTree:
        """Return the chunks as one tree of NumPy arrays, applying `view` to each piece first."""
        pieces = [self._placement.fetch(chunk) for chunk in chunks]
        whole = lambda *arrays: np.concatenate(list(map(view, arrays)))[: self._batch.size]
        return jax.tree.map(whole, *pieces)

    def _span(self, first: int, last: int) -> jax.Array:
        span = np.array([first, last, self._batch.record_every or 1], np.int32)
        return self._placement.put(span, split=False)

    def _map(self, program: Any, calls: list[Any]) -> list[Any]:
        x64 = jax.enable_x64.value

        def call(args: Any) -> Any:
            # Each thread has settings of its own, and a callback's result is read by them.
            with jax.enable_x64(x64):
                outputs = program(*args)
                jax.tree.leaves(outputs)[0].block_until_ready()
            return outputs

        return list((self._pool.map if self._placement.threads > 1 else map)(call, calls))


def _chunk_size(batch: Batch, placement: Placement) -> int:
    """Return the lanes in a chunk: few enough to fit, and an equal share for each worker."""
    staged = [batch.problem.objective, batch.problem.observe]
    intermediate = max(
        (
            math.prod(getattr(variable.aval, "shape", ()))
            for function in filter(None, staged)
            for equation in _jaxpr.equations(function.program.jaxpr)
            for variable in equation.outvars
        ),
        default=1,
    )
    carried = max(map(_tree.size, jax.tree.leaves(batch.lane_shapes)))
    widest = max(intermediate * batch.evaluations, carried)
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
