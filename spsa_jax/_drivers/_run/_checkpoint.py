"""What `run` and `sweep` keep in a checkpoint, and how they tell that it is theirs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spsa_jax._core._method import Solver
from spsa_jax._core._result import Result
from spsa_jax._core._status import OK, Status
from spsa_jax._drivers._run import _format_1
from spsa_jax._drivers._run._batch import Batch
from spsa_jax._drivers._run._chunks import Chunks
from spsa_jax._drivers._run._hardware import Placement
from spsa_jax._drivers._run._one_run import Record, Run
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._storage import _additions, _file, _format_3, _methods, _migrations
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._storage._python_code import PythonCode
from spsa_jax._tracing import _fingerprint, _staging
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

_KIND = "run"


class RunCheckpoint:
    """The checkpoint of one batch. All hosts read it, and the first writes it."""

    def __init__(self, path: Path, batch: Batch, method: Solver, written: Problem) -> None:
        """Take the method before it was staged, and the problem as the user wrote it."""
        self._path = path
        self._batch = batch
        self._method = method
        self._timer = _file.SaveTimer()
        self._step_when_read: int | None = None
        self._settings = _settings(batch)
        self._data = _digests_of_data(batch)
        methods = (batch.method, batch.problem.method) if batch.grid else batch.method
        self._functions = TracedFunctions(methods, written, _first_start(batch))
        staged = _staging.functions_in((written, batch.x0))
        callbacks = [call for function in staged for call in function.program.python_functions()]
        self._callbacks = PythonCode.of_callbacks(callbacks)

    @contextlib.contextmanager
    def locked(self, placement: Placement) -> Iterator[None]:
        """Keep other writers away, or refuse on every host if there is one."""
        with contextlib.ExitStack() as stack:
            is_ours = False
            if jax.process_index() == 0:
                with contextlib.suppress(_file.CheckpointError):
                    stack.enter_context(_file.locked(self._path))
                    is_ours = True
            if placement.agree(is_ours) != [True]:
                raise _file.in_use(self._path)
            yield

    def due(self) -> bool:
        """Tell whether it is time to save."""
        return self._timer.due()

    def save(self, result: Result) -> None:
        """Write the batch as it stands, unless the file holds it so."""
        if jax.process_index() != 0 or int(result.state.step) == self._step_when_read:
            return
        groups = {
            "step": result.state.step,
            "state": self._batch.flatten(result.state.lanes),
            "history": result.history and self._batch.flatten(Record.of(result.history)),
        }
        with self._timer.saving():
            code = {
                "functions": self._functions.describe(),
                "objective": self._callbacks.describe(),
            }
            settings = self._settings | _methods.settings(self._method) | self._data | code
            _file.save(self._path, _KIND, settings, groups)

    def resume(
        self, chunks: Chunks, placement: Placement, step: int, runs: list[Run]
    ) -> tuple[int, list[Run], Record | None]:
        """Return the saved step, runs and records, or the given start if nothing is saved."""
        _file.remove_abandoned(self._path)
        exists = self._path.exists()
        if placement.agree(exists) != [exists]:
            raise _file.refuse(self._path, "must be on a file system that all hosts share")
        if not exists:
            return step, runs, None
        batch = self._batch
        saved = self._load()
        reached = int(saved.restore("step", np.int32(0)))
        if reached > step + batch.steps:
            taken = reached - step
            raise _file.refuse(self._path, f"holds {taken} steps, more than `steps` asks for")

        stored = self._read_runs(saved, chunks, runs)
        rows = len(batch.recorded_steps(step, reached))
        records = saved.restore(
            "history", _tree.stacked_shapes(batch.record_shapes, batch.size, rows)
        )
        if saved.version == 1:
            _format_1.require_same_opening(saved, batch, chunks, placement, step, runs[0])

        # Once every run had stopped, the steps that followed were never taken.
        stats = stored.iterate.stats
        if np.all(stats.status != OK) and np.any(stats.status == Status.NOT_FINITE):
            reached = max(step, int(stats.steps.max()))
            rows = len(batch.recorded_steps(step, reached))
            records = jax.tree.map(lambda x: x[:, :rows], records)
        self._step_when_read = reached
        return reached, chunks.resume(stored), records

    def _read_runs(self, saved: Checkpoint, chunks: Chunks, fresh: list[Run]) -> Run:
        """Return the stored runs, whatever their format."""
        shapes = _tree.stacked_shapes(self._batch.run_shapes, self._batch.size)
        if saved.version >= _additions.FIRST_VERSION:
            return saved.restore("state", shapes)
        shapes = _additions.without(shapes)
        if saved.version == 1:
            stored = saved.restore("state", _migrations.as_format_1(shapes))
            starts = _additions.without(chunks.join(fresh))
            stored = jax.vmap(_migrations.from_format_1)(stored, starts)
        elif _format_3.differs(shapes):
            stored = saved.restore("state", _format_3.as_stored(shapes, self._method.probes))
            stored = jax.vmap(_format_3.upgraded)(stored, stored.iterate.params)
        else:
            stored = saved.restore("state", shapes)
        return jax.device_get(jax.vmap(_additions.restored)(stored))

    def _load(self) -> Checkpoint:
        """Read the file, unless it belongs to another call."""
        saved = _file.load(self._path, _KIND)
        saved.require(self._settings)
        _methods.require(saved, self._method)
        if saved.version > 1:
            saved.require(self._data)
            self._functions.require(saved)
            self._callbacks.require(saved)
        return saved


def _settings(batch: Batch) -> dict[str, Any]:
    """Return what every format compares."""
    params, _, _ = batch.problem.objective.input_shapes()
    space = batch.problem.space
    return {
        "x0": _file.outline(params),
        "runs": batch.runs_per_point,
        "grid": [[name, _file.digest(values)] for name, values in batch.grid.items()],
        "key": np.asarray(batch.key).tolist(),
        "bounds": _methods.describe((space.lower, space.upper)),
        "scale": None if space.scale is None else _methods.describe([space.scale]),
        "record_every": batch.record_every,
        "state": 0 if batch.state is None else int(batch.state.step),
    }


def _digests_of_data(batch: Batch) -> dict[str, Any]:
    """Return what format 2 added."""
    start = batch.x0 if batch.state is None else batch.state.lanes.iterate.params
    return {
        "args": _digests(batch.problem.args),
        "x0 or state": None if isinstance(start, _staging.Staged) else _digests(start),
        "common_noise": batch.problem.common_noise,
        "labels of x0": batch.template.labels(),
    }


def _digests(tree: PyTree) -> list[str]:
    return list(map(_fingerprint.digest, jax.tree.leaves(tree)))


def _first_start(batch: Batch) -> PyTree:
    """Return where the first run starts, or the function that draws it."""
    if batch.state is None:
        return batch.x0
    params = batch.flatten(batch.state.lanes.iterate.params)
    return _tree.row(jax.device_get(params), 0)
