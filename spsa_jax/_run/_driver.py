"""The loop outside any trace: stretches of compiled steps, with Python in between.

Between stretches the driver updates the progress bar, saves checkpoints and lets Ctrl-C through. A
stretch's length is data to the compiled program, so it has no effect on the result. On an
accelerator it is a number of calls of one scan, which are sent off together.
"""

from __future__ import annotations

import dataclasses
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._algorithm._result import History, Result, rescue
from spsa_jax._algorithm._status import Status
from spsa_jax._run import _lane
from spsa_jax._run._batch import Batch, Ending
from spsa_jax._run._checkpoint import RunCheckpoint
from spsa_jax._run._chunks import Chunks
from spsa_jax._run._hardware import Placement
from spsa_jax._util import _progress
from spsa_jax._util._random import MAX_STEPS
from spsa_jax._util._types import PyTree

# With many chunks, calls shrink (down to the second figure) to keep a stretch about this long.
_STRETCH_SECONDS = 3.0
_SHORTEST_CALL_SECONDS = 0.03
# For each program with a light step, a stretch's length by the number of chunks. Such a
# step costs the same on any data, so the next call need not feel its way up from one step.
_COUNTS: weakref.WeakKeyDictionary[Any, dict[int, int]] = weakref.WeakKeyDictionary()


class _Snapshot(NamedTuple):
    """Where a batch stands. It is replaced whole, so an interrupt never finds it half done."""

    step: int
    endings: list[Ending]


class _Driver:
    def __init__(self, batch: Batch, placement: Placement, chunks: Chunks, first: int) -> None:
        self.batch, self.placement, self.chunks = batch, placement, chunks
        self.first, self.last = first, first + batch.steps
        self.snapshot: _Snapshot | None = None
        rows = len(batch.recorded_steps(first, self.last))
        allocate = lambda x: np.empty((batch.size, rows, *x.shape), x.dtype)
        self.records = jax.tree.map(allocate, batch.row_shapes)

    def rows_before(self, step: int) -> int:
        return len(self.batch.recorded_steps(self.first, step))

    def store(self, records: PyTree, row: int) -> None:
        def write(buffer: np.ndarray, rows: np.ndarray) -> None:
            buffer[:, row : row + rows.shape[1]] = rows

        jax.tree.map(write, self.records, records)

    def take_stretch(self, lanes: list[Any], step: int, count: int) -> _Snapshot:
        """Take up to `count` steps with every chunk."""
        unit = self.chunks.length or 1
        end = min(step + -(-count // unit) * unit, self.last)
        if self.batch.record_every is not None:
            end = min(end, step + self.chunks.rows * self.batch.record_every)
        endings, records = zip(*self.chunks.advance(lanes, step, end), strict=True)
        row = self.rows_before(step)
        if new_rows := self.rows_before(end) - row:
            self.store(self.chunks.join(list(records), lambda x: x[:, :new_rows]), row)
        return _Snapshot(end, list(endings))

    def next_count(self, taken: int, seconds: float) -> int:
        turns = len(self.chunks) / self.placement.threads
        call = np.clip(_STRETCH_SECONDS / turns, _SHORTEST_CALL_SECONDS, _progress.CALL_SECONDS)
        return int(np.clip(taken * call * turns / seconds, 1, MAX_STEPS))

    def result(self) -> Result:
        """Return the result as it stands, in NumPy arrays."""
        assert self.snapshot is not None
        step, endings = self.snapshot
        history = None
        if self.records is not None:
            steps = self.batch.recorded_steps(self.first, step)
            records = jax.tree.map(lambda x: x[:, : len(steps)], self.records)
            history = History(np.fromiter(steps, np.int32), *records)
        return self.batch.result(np.int32(step), self.chunks.join(endings), history)

    def drive(
        self, lanes: list[Any], step: int, checkpoint: RunCheckpoint | None, progress: bool | None
    ) -> None:
        light = _lane.is_light(self.batch.problem, self.batch.lane_shapes)
        counts = _COUNTS.setdefault(self.chunks.program, {}) if light else {}
        (count,) = self.placement.agree(counts.get(len(self.chunks), 1))
        shown = progress if jax.process_index() == 0 else False
        with _progress.progress_bar(shown, self.batch.steps, step - self.first, "step") as bar:
            while self.snapshot is None or step < self.last:
                clock = time.perf_counter()
                reached, endings = self.take_stretch(lanes, step, count)
                count = self.next_count(reached - step, time.perf_counter() - clock)
                if self.snapshot is None:
                    statuses = self.chunks.join([ending.outcome.status for ending in endings])
                    if np.any(statuses == Status.BAD_START):
                        raise ValueError(Status.BAD_START.message)
                self.snapshot = _Snapshot(reached, endings)
                bar.update(reached - step)
                step, lanes = reached, [ending.lanes for ending in endings]
                due = checkpoint is not None and (checkpoint.due() or step == self.last)
                count, saving = self.placement.agree(count, due)
                counts[len(self.chunks)] = max(count, counts.get(len(self.chunks), 1))
                if checkpoint is not None and saving:
                    checkpoint.save(self.result())


def run_compiled(batch: Batch, checkpoint: RunCheckpoint | None, progress: bool | None) -> Result:
    """Run a batch on all the hardware there is."""
    # Calls into Python come from one thread, and for no lane of padding.
    placement = Placement.for_lanes(1 if batch.problem.sequential else batch.size)
    with placement.compiling_alike():
        return _run_on(placement, batch, checkpoint, progress)


def _run_on(
    placement: Placement, batch: Batch, checkpoint: RunCheckpoint | None, progress: bool | None
) -> Result:
    pool = ThreadPoolExecutor(placement.threads)
    try:
        chunks = Chunks(batch, placement, pool)
        if batch.state is None:
            step, lanes = 0, chunks.start()
        else:
            step = int(batch.state.step)
            lanes = chunks.resume(batch.flatten(jax.device_get(batch.state.lanes)))
        driver = _Driver(batch, placement, chunks, step)
        if checkpoint is not None:
            step, lanes, records = checkpoint.resume(chunks, placement, step, lanes)
            if records is not None:
                driver.store(records, 0)
        try:
            driver.drive(lanes, step, checkpoint, progress)
        except BaseException as error:
            # Gathering needs every host, and the others may not have been interrupted.
            if driver.snapshot is not None and not placement.spans_hosts:
                result = driver.result()
                save = None if checkpoint is None else lambda: checkpoint.save(result)
                rescue(error, batch.ordered(result), save)
            raise
        return _on_devices(driver.result(), placement)
    finally:
        pool.shutdown(cancel_futures=True)


def _on_devices(result: Result, placement: Placement) -> Result:
    """Return a result as JAX arrays, sharded along the first batch axis if that divides evenly."""
    shape, devices = np.shape(result.status), len(placement.devices)
    even = devices > 1 and not placement.spans_hosts and shape[0] % devices == 0
    put = lambda tree: placement.put(tree, split=True) if even else jax.device_put(tree)
    fields = ("x", "last", "fun", "nit", "skipped", "status", "observed")
    history = result.history
    return dataclasses.replace(
        result,
        **put({name: getattr(result, name) for name in fields}),
        history=None if history is None else History(history.step, *put(history[1:])),
    )
