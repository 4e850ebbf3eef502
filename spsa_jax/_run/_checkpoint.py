"""What `run` and `sweep` keep in a checkpoint, and how they tell that it is theirs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np

from spsa_jax._algorithm._method import Solver
from spsa_jax._algorithm._result import Result
from spsa_jax._algorithm._status import Status
from spsa_jax._auto._method import Auto
from spsa_jax._run._batch import Batch
from spsa_jax._run._chunks import Chunks
from spsa_jax._run._hardware import Placement
from spsa_jax._run._lane import Lane
from spsa_jax._run._problem import Problem
from spsa_jax._storage import _file, _methods, _migrations
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._storage._python_code import PythonCode
from spsa_jax._util import _fingerprint, _flat, _random, _staging
from spsa_jax._util._types import PyTree

_KIND = "run"


class RunCheckpoint:
    """The checkpoint of one batch. All hosts read it, and the first writes it."""

    def __init__(self, path: Path, batch: Batch, method: Solver, written: Problem) -> None:
        """Take the method before it was staged, and the problem as the user wrote it."""
        self._path, self._batch, self._method = path, batch, method
        self._timer = _file.SaveTimer()
        self._first = 0 if batch.state is None else int(batch.state.step)
        like = batch.problem.objective.input_shapes()[0]
        self._settings = {
            "x0": _file.outline(like),
            "runs": batch.runs,
            "grid": [[name, _file.digest(values)] for name, values in batch.grid.items()],
            "key": np.asarray(batch.key).tolist(),
            "bounds": _methods.describe((batch.problem.space.lower, batch.problem.space.upper)),
            "record_every": batch.record_every,
            "state": self._first,
        }
        digests = lambda tree: list(map(_fingerprint.digest, jax.tree.leaves(tree)))
        start = batch.x0 if batch.state is None else batch.state.lanes.iterate.params
        self._data = {
            "args": digests(batch.problem.args),
            "x0 or state": None if isinstance(start, _staging.Staged) else digests(start),
            "common_noise": batch.problem.common_noise,
            "labels of x0": batch.template.labels(),
        }
        if batch.state is not None:
            start = jax.tree.map(lambda x: np.asarray(x)[0], batch.flatten(start))
        methods = (batch.method, batch.problem.method) if batch.grid else batch.method
        self._functions = TracedFunctions(methods, written, start)
        staged = _staging.functions_in((written, batch.x0))
        callbacks = [call for function in staged for call in function.program.python_functions()]
        self._callbacks = PythonCode.of_callbacks(callbacks)

    def due(self) -> bool:
        """Tell whether it is time to save."""
        return self._timer.due()

    def save(self, result: Result) -> None:
        """Write the batch as it stands."""
        step, lanes = result.state.step, self._batch.flatten(result.state.lanes)
        if jax.process_index() != 0:
            return
        records = None if result.history is None else self._batch.flatten(result.history[1:])
        groups = {"step": step, "state": lanes, "history": records}
        with self._timer.saving():
            code = {
                "functions": self._functions.describe(),
                "objective": self._callbacks.describe(),
            }
            settings = self._settings | _methods.settings(self._method) | self._data | code
            _file.save(self._path, _KIND, settings, groups)

    def resume(
        self, chunks: Chunks, placement: Placement, step: int, lanes: list[Lane]
    ) -> tuple[int, list[Lane], PyTree]:
        """Return the saved step, lanes and records, or the given start if nothing is saved."""
        _file.remove_abandoned(self._path)
        exists = self._path.exists()
        if placement.agree(exists) != [exists]:
            raise _file.refuse(self._path, "must be on a file system that all hosts share")
        if not exists:
            return step, lanes, None
        batch, saved = self._batch, _file.load(self._path, _KIND)
        saved.require(self._settings)
        _methods.require(saved, self._method)
        if saved.version > 1:
            saved.require(self._data)
            self._functions.require(saved)
            self._callbacks.require(saved)
        reached = int(saved.restore("step", np.int32(0)))
        if reached > step + batch.steps:
            taken = reached - step
            raise _file.refuse(self._path, f"holds {taken} steps, more than `steps` asks for")

        def stacked(shapes: PyTree, *axes: int) -> PyTree:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct(axes + x.shape, x.dtype), shapes)

        rows = len(batch.recorded_steps(step, reached))
        shapes = stacked(batch.lane_shapes, batch.size)
        state = saved.restore(
            "state", shapes if saved.version > 1 else _migrations.as_format_1(shapes)
        )
        records = saved.restore("history", stacked(batch.row_shapes, batch.size, rows))
        if saved.version == 1:
            self._replay_opening(saved, chunks, placement, step, lanes)
            state = jax.device_get(jax.vmap(_migrations.from_format_1)(state, chunks.join(lanes)))
        # Once every run had stopped, the steps that followed were never taken.
        stats = state.iterate.stats
        if np.all(stats.status != 0) and np.any(stats.status == Status.NOT_FINITE):
            reached = max(step, int(stats.steps.max()))
            rows = len(batch.recorded_steps(step, reached))
            records = jax.tree.map(lambda x: x[:, :rows], records)
        return reached, chunks.resume(state), records

    def _replay_opening(
        self, saved: Any, chunks: Chunks, placement: Placement, step: int, lanes: list[Lane]
    ) -> None:
        """Format 1 has no digests, but where the first run stood after its first few steps."""
        begin = _first_run(placement.fetch(lanes[0]))
        opening_step, expected = saved.restore("opening", (np.int32(0), begin))
        problem, method = self._batch.problem, self._batch.method
        if problem.objective.program.callbacks():
            return
        if not isinstance(method, Auto):
            ((ending, _),) = chunks.advance(lanes[:1], step, int(opening_step))
            found = _first_run(placement.fetch(ending.lanes))
        elif step > 0 or problem.space.lower is not None:
            found = expected if step > 0 else (begin[0], expected[1])
        else:
            key, (x0, *_), _ = jax.tree.map(lambda x: x[0], placement.fetch(lanes[0]))
            words = lambda n: _random.noise_words(key, n, 1) if problem.has_key else None
            observe = lambda x, n: problem.objective(problem.space.cast(x), words(n), problem.args)
            found = (
                begin[0],
                np.array([_migrations.opening_value(method, observe, x0, key, int(opening_step))]),
            )
        if not all(map(_agree, found, expected, begin)):
            raise _file.refuse(
                self._path,
                "does not match this call: its first steps went another way, "
                "so `fun`, `args`, `x0`, a schedule or the optimizer differs",
            )


def _first_run(lanes: Lane) -> tuple[np.ndarray, np.ndarray]:
    """Return the first run's parameters, and the mean of its observations."""
    params, _, stats, _ = jax.tree.map(lambda x: x[:1], lanes.iterate)
    return _flat.ravel(params, dtype=None), stats.smoothed


def _agree(found: np.ndarray, expected: np.ndarray, begin: np.ndarray) -> bool:
    """Compare loosely, since another compiler or processor rounds differently."""
    rounding = 8 * np.finfo(begin.dtype).eps * np.abs(expected)
    return not np.any(np.abs(found - expected) > 0.01 * np.abs(expected - begin).max() + rounding)
