"""The loop outside any trace: rounds of compiled steps, with Python in between.

Between rounds the driver updates the progress bar, saves checkpoints and lets Ctrl-C through. A
round's length is data to the compiled program, so it has no effect on the result.
"""

from __future__ import annotations

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._compiled._batch import Batch, Ending
from spsa_jax._compiled._hardware import Placement
from spsa_jax._compiled._parts import Parts
from spsa_jax._compiled._run_checkpoint import RunCheckpoint
from spsa_jax._core import _progress
from spsa_jax._core._base import PyTree
from spsa_jax._core._result import History, Result, rescue
from spsa_jax._core._status import Status

# With many parts, calls shrink (down to the second figure) to keep a round about this long.
_ROUND_SECONDS = 3.0
_SHORTEST_CALL_SECONDS = 0.03


class _Standing(NamedTuple):
    """Where a batch stands. It is replaced whole, so an interrupt never finds it half done."""

    step: int
    endings: list[Ending]


class _Driver:
    def __init__(self, batch: Batch, placement: Placement, parts: Parts, first: int) -> None:
        self.batch, self.placement, self.parts = batch, placement, parts
        self.first, self.last = first, first + batch.steps
        self.standing: _Standing | None = None
        rows = len(batch.recorded_steps(first, self.last))
        allocate = lambda x: np.empty((batch.size, rows, *x.shape), x.dtype)
        self.records = jax.tree.map(allocate, batch.row_shapes)

    def rows_before(self, step: int) -> int:
        return len(self.batch.recorded_steps(self.first, step))

    def store(self, records: PyTree, row: int) -> None:
        def write(buffer: np.ndarray, rows: np.ndarray) -> None:
            buffer[:, row : row + rows.shape[1]] = rows

        jax.tree.map(write, self.records, records)

    def take_round(self, lanes: list[Any], step: int, count: int) -> _Standing:
        """Take up to `count` steps with every part."""
        end = min(step + count, self.last)
        if self.batch.record_every is not None:
            end = min(end, step + self.parts.rows * self.batch.record_every)
        endings, records = zip(*self.parts.advance(lanes, step, end), strict=True)
        row = self.rows_before(step)
        if new_rows := self.rows_before(end) - row:
            self.store(self.parts.join(list(records), lambda x: x[:, :new_rows]), row)
        return _Standing(end, list(endings))

    def next_count(self, taken: int, seconds: float) -> int:
        turns = len(self.parts) / self.placement.threads
        call = np.clip(_ROUND_SECONDS / turns, _SHORTEST_CALL_SECONDS, _progress.CALL_SECONDS)
        return int(np.clip(taken * call * turns / seconds, 1, max(self.last, 1)))

    def result(self) -> Result:
        """Return the result as it stands, in NumPy arrays."""
        assert self.standing is not None
        step, endings = self.standing
        history = None
        if self.records is not None:
            steps = self.batch.recorded_steps(self.first, step)
            records = jax.tree.map(lambda x: x[:, : len(steps)], self.records)
            history = History(np.fromiter(steps, np.int32), *records)
        return self.batch.result(np.int32(step), self.parts.join(endings), history)

    def drive(
        self, lanes: list[Any], step: int, checkpoint: RunCheckpoint | None, progress: bool | None
    ) -> None:
        count = 1
        shown = progress if jax.process_index() == 0 else False
        with _progress.progress_bar(shown, self.batch.steps, step - self.first, "step") as bar:
            while self.standing is None or step < self.last:
                clock = time.perf_counter()
                reached, endings = self.take_round(lanes, step, count)
                count = self.next_count(reached - step, time.perf_counter() - clock)
                if self.standing is None:
                    statuses = self.parts.join([ending.outcome.status for ending in endings])
                    if np.any(statuses == Status.BAD_START):
                        raise ValueError(Status.BAD_START.message)
                self.standing = _Standing(reached, endings)
                bar.update(reached - step)
                step, lanes = reached, [ending.lanes for ending in endings]
                due = checkpoint is not None and (checkpoint.due() or step == self.last)
                count, saving = self.placement.agree(count, due)
                if checkpoint is not None and saving:
                    checkpoint.save(self.result())


def run_compiled(batch: Batch, checkpoint: RunCheckpoint | None, progress: bool | None) -> Result:
    """Run a batch on all the hardware there is."""
    # Calls into Python come from one thread, and for no lane of padding.
    placement = Placement.for_lanes(1 if batch.problem.sequential else batch.size)
    pool = ThreadPoolExecutor(placement.threads)
    try:
        parts = Parts(batch, placement, pool)
        if batch.state is None:
            step, lanes = 0, parts.start()
        else:
            step = int(batch.state.step)
            lanes = parts.resume(batch.flatten(jax.device_get(batch.state.lanes)))
        driver = _Driver(batch, placement, parts, step)
        if checkpoint is not None:
            step, lanes, records = checkpoint.resume(parts, placement, step, lanes)
            if records is not None:
                driver.store(records, 0)
        try:
            driver.drive(lanes, step, checkpoint, progress)
        except BaseException as error:
            # Gathering needs every host, and the others may not have been interrupted.
            if driver.standing is not None and not placement.spans_hosts:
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
