"""The loop outside any trace: segments of compiled steps, with Python in between.

Between segments the driver updates the progress bar, saves checkpoints and lets Ctrl-C through. A
segment's length is data to the compiled program, so it has no effect on the result. On an
accelerator it is a number of calls of one scan, which are sent off together.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core._random import MAX_STEPS
from spsa_jax._core._result import Result, rescue
from spsa_jax._core._status import Status
from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._batch import Batch, Ending
from spsa_jax._drivers._run._checkpoint import RunCheckpoint
from spsa_jax._drivers._run._chunks import Chunks
from spsa_jax._drivers._run._hardware import Placement
from spsa_jax._drivers._run._one_run import Record, Run
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _progress

# With many chunks, calls shrink to keep a segment about this long.
_SEGMENT_SECONDS = 3.0
# They shrink no further than this, or Python's share of the time would grow.
_SHORTEST_CALL_SECONDS = 0.03
# For each program with a light step, a segment's length by the number of chunks. Such a step costs
# the same on any data, so the next call need not work its way up from one step.
_KNOWN_LENGTHS: weakref.WeakKeyDictionary[Any, dict[int, int]] = weakref.WeakKeyDictionary()


class _Snapshot(NamedTuple):
    """Where a batch stands. It is replaced whole, so an interrupt never finds it half done."""

    step: int
    endings: list[Ending]


class _Driver:
    """Takes the chunks of a batch from step `first` to their last, and keeps their history."""

    def __init__(self, batch: Batch, placement: Placement, chunks: Chunks, first: int) -> None:
        self._batch = batch
        self._placement = placement
        self._chunks = chunks
        self._first = first
        self._last = first + batch.steps
        self.snapshot: _Snapshot | None = None
        rows = self._rows_before(self._last)
        self._records = jax.tree.map(
            lambda x: np.empty((batch.size, rows, *x.shape), x.dtype), batch.record_shapes
        )

    def drive(
        self, runs: list[Run], step: int, checkpoint: RunCheckpoint | None, progress: bool | None
    ) -> None:
        """Take the remaining steps, given each chunk's runs after `step` steps."""
        is_light = _one_run.is_light(self._batch.problem, self._batch.run_shapes)
        known = _KNOWN_LENGTHS.setdefault(self._chunks.program, {}) if is_light else {}
        (length,) = self._placement.agree(known.setdefault(len(self._chunks), 1))
        shown = progress if jax.process_index() == 0 else False
        with _progress.progress_bar(shown, self._batch.steps, step - self._first, "step") as bar:
            while self.snapshot is None or step < self._last:
                began = time.perf_counter()
                reached = self._take_segment(runs, step, length)
                length = self._next_length(reached.step - step, time.perf_counter() - began)
                if self.snapshot is None:
                    self._check_starts(reached.endings)
                self.snapshot = reached
                bar.update(reached.step - step)
                step = reached.step
                runs = [ending.runs for ending in reached.endings]

                is_due = checkpoint is not None and (checkpoint.due() or step == self._last)
                length, is_saving = self._placement.agree(length, is_due)
                known[len(self._chunks)] = max(length, known[len(self._chunks)])
                if checkpoint is not None and is_saving:
                    checkpoint.save(self.result())

    def result(self) -> Result:
        """Return the result as it stands, in NumPy arrays."""
        assert self.snapshot is not None
        step, endings = self.snapshot
        recorded = np.fromiter(self._batch.recorded_steps(self._first, step), np.int32)
        records = jax.tree.map(lambda x: x[:, : len(recorded)], self._records)
        return self._batch.result(np.int32(step), self._chunks.join(endings), recorded, records)

    def store(self, records: Record, first_row: int) -> None:
        """Write some rows of the whole batch into the history."""

        def write(buffer: np.ndarray, rows: np.ndarray) -> None:
            buffer[:, first_row : first_row + rows.shape[1]] = rows

        jax.tree.map(write, self._records, records)

    def _rows_before(self, step: int) -> int:
        return len(self._batch.recorded_steps(self._first, step))

    def _take_segment(self, runs: list[Run], step: int, length: int) -> _Snapshot:
        """Take about `length` steps with every chunk."""
        per_call = self._chunks.length or 1
        calls = -(-length // per_call)
        end = min(step + calls * per_call, self._last)
        if self._batch.record_every is not None:
            room = self._chunks.rows * self._batch.record_every
            end = min(end, step + room // per_call * per_call)
        advanced = self._chunks.advance(runs, step, end)
        first_row = self._rows_before(step)
        new_rows = self._rows_before(end) - first_row
        if new_rows:
            records = [chunk.records for chunk in advanced]
            self.store(self._chunks.join(records, lambda x: x[:, :new_rows]), first_row)
        return _Snapshot(end, [chunk.ending for chunk in advanced])

    def _next_length(self, taken: int, seconds: float) -> int:
        turns = len(self._chunks) / self._placement.threads
        call = np.clip(_SEGMENT_SECONDS / turns, _SHORTEST_CALL_SECONDS, _progress.CALL_SECONDS)
        return int(np.clip(taken * call * turns / seconds, 1, MAX_STEPS))

    def _check_starts(self, endings: list[Ending]) -> None:
        statuses = self._chunks.join([ending.outcome.status for ending in endings])
        if np.any(statuses == Status.BAD_START):
            raise ValueError(Status.BAD_START.message)


def run_compiled(batch: Batch, checkpoint: RunCheckpoint | None, progress: bool | None) -> Result:
    """Run a batch on all the hardware there is."""
    # Calls into Python come from one thread, and for no run that is only padding.
    placement = Placement.for_runs(1 if batch.problem.sequential else batch.size)
    locked = contextlib.nullcontext() if checkpoint is None else checkpoint.locked(placement)
    with placement.compiling_alike(), locked:
        pool = ThreadPoolExecutor(placement.threads)
        try:
            chunks = Chunks(batch, placement, pool)
            return _on_devices(_drive(batch, placement, chunks, checkpoint, progress), placement)
        finally:
            pool.shutdown(cancel_futures=True)


def _drive(
    batch: Batch,
    placement: Placement,
    chunks: Chunks,
    checkpoint: RunCheckpoint | None,
    progress: bool | None,
) -> Result:
    if batch.state is None:
        step = 0
        runs = chunks.start()
    else:
        step = int(batch.state.step)
        runs = chunks.resume(batch.runs_of(batch.flatten(jax.device_get(batch.state.lanes))))
    driver = _Driver(batch, placement, chunks, step)
    if checkpoint is not None:
        step, runs, records = checkpoint.resume(chunks, placement, step, runs)
        if records is not None:
            driver.store(records, first_row=0)
    try:
        driver.drive(runs, step, checkpoint, progress)
    except BaseException as error:
        # Gathering needs every host, and the others may not have been interrupted.
        if driver.snapshot is not None and not placement.spans_hosts:
            result = driver.result()
            save = None if checkpoint is None else functools.partial(checkpoint.save, result)
            rescue(error, batch.ordered(result), save)
        raise
    return driver.result()


def _on_devices(result: Result, placement: Placement) -> Result:
    """Return a result as JAX arrays, sharded along the first batch axis if that divides evenly."""
    devices = len(placement.devices)
    is_sharded = devices > 1 and not placement.spans_hosts and len(result.status) % devices == 0

    def put(tree: PyTree) -> PyTree:
        return placement.put(tree, split=True) if is_sharded else jax.device_put(tree)

    names = ("x", "last", "fun", "nit", "skipped", "status", "observed", "plant", "cost")
    fields = put({name: getattr(result, name) for name in names})
    history = result.history
    history = history and history._replace(**put(Record.of(history))._asdict())
    return dataclasses.replace(result, **fields, history=history)
