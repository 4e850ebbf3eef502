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
from spsa_jax._drivers._run._batch import Batch
from spsa_jax._drivers._run._chunks import Chunks
from spsa_jax._drivers._run._hardware import Placement
from spsa_jax._drivers._run._one_run import Record, Run
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._storage import _file, _methods, _reading
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._storage._migrations import Live
from spsa_jax._storage._python_code import PythonCode
from spsa_jax._tracing import _fingerprint, _staging
from spsa_jax._trees import _packed, _tree
from spsa_jax._trees._types import PyTree

_KIND = "run"


class RunCheckpoint:
    """The checkpoint of one batch. All hosts read it, and the first writes it."""

    def __init__(
        self, path: Path, batch: Batch, method: Solver, written: Problem, x0: PyTree
    ) -> None:
        """Take the method before it was staged, and the problem and start as they were written."""
        self._path = path
        self._batch = batch
        self._method = method
        self._written = written
        self._timer = _file.SaveTimer()
        self._step_when_read: int | None = None
        self._settings = _settings(batch, written, x0)
        methods = (batch.method, written.method) if batch.grid else batch.method
        self._functions = TracedFunctions(methods, written, _first_start(batch, x0))
        staged = _staging.functions_in((written, x0))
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
            settings = self._settings | _methods.settings(self._method) | code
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
        reached = int(_reading.restore(saved, {"step": np.int32(0)})["step"])
        if reached > step + batch.steps:
            taken = reached - step
            raise _file.refuse(self._path, f"holds {taken} steps, more than `steps` asks for")

        fresh = _packed.unpacked(chunks.join(runs))
        rows = len(batch.recorded_steps(step, reached))
        like = {
            "state": fresh,
            "history": _tree.stacked_shapes(
                _packed.unpacked_shapes(batch.record_shapes), batch.size, rows
            ),
        }
        groups = _reading.restore(
            saved, like, _live(batch.method, self._written, _tree.row(fresh, 0))
        )
        stored, records = groups["state"], groups["history"]

        # Once every run had stopped, the steps that followed were never taken.
        stats = stored.iterate.stats
        if np.all(stats.status != OK) and np.any(stats.status == Status.NOT_FINITE):
            reached = max(step, int(stats.steps.max()))
            rows = len(batch.recorded_steps(step, reached))
            records = jax.tree.map(lambda x: x[:, :rows], records)
        self._step_when_read = reached
        return (
            reached,
            chunks.resume(batch.runs_of(stored)),
            _packed.packed_like(batch.record_shapes, records),
        )

    def _load(self) -> Checkpoint:
        """Read the file, unless it belongs to another call."""
        saved = _reading.require(_reading.load(self._path, _KIND), self._settings, self._method)
        self._functions.require(saved)
        self._callbacks.require(saved)
        return saved


def _live(method: Solver, problem: Problem, first: Run) -> Live:
    def objective(point: PyTree, step: jax.Array, number: Any) -> jax.Array:
        return problem.value_at(point, problem.words(first.key, step, number))

    is_pure = not problem.objective.program.callbacks()
    return Live(method, problem.space, first.key, first.iterate, objective if is_pure else None)


def _settings(batch: Batch, written: Problem, x0: PyTree) -> dict[str, Any]:
    """Return what must agree, beside the method and the functions."""
    start = x0 if batch.state is None else batch.state.lanes.iterate.params
    params, _, _ = written.objective.input_shapes()
    space = written.space
    return {
        "x0": _file.outline(params),
        "runs": batch.runs_per_point,
        "grid": [[name, _file.digest(values)] for name, values in batch.grid.items()],
        "key": np.asarray(batch.key).tolist(),
        "bounds": _methods.describe((space.lower, space.upper)),
        "scale": None if space.scale is None else _methods.describe([space.scale]),
        "record_every": batch.record_every,
        "state": 0 if batch.state is None else int(batch.state.step),
        "args": _digests(batch.problem.args),
        "x0 or state": None if isinstance(start, _staging.Staged) else _digests(start),
        "common_noise": batch.problem.common_noise,
        "labels of x0": batch.template.labels(),
    }


def _digests(tree: PyTree) -> list[str]:
    return list(map(_fingerprint.digest, jax.tree.leaves(tree)))


def _first_start(batch: Batch, x0: PyTree) -> PyTree:
    """Return where the first run starts, or the function that draws it."""
    if batch.state is None:
        return x0
    params = batch.flatten(batch.state.lanes.iterate.params)
    return _tree.row(jax.device_get(params), 0)
