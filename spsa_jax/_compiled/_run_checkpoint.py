"""What `run` and `sweep` keep in a checkpoint, and how they tell that it is theirs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np

from spsa_jax._compiled._batch import Batch
from spsa_jax._compiled._hardware import Placement
from spsa_jax._compiled._lane import Lane
from spsa_jax._compiled._parts import Parts
from spsa_jax._core import _checkpoint, _fingerprint, _identity, _staging
from spsa_jax._core._base import PyTree
from spsa_jax._core._result import Result
from spsa_jax._core._status import Status

_KIND = "run"


class RunCheckpoint:
    """The checkpoint of one batch. All hosts read it, and the first writes it."""

    def __init__(self, path: Path, batch: Batch, method: Any) -> None:
        self._path, self._batch = path, batch
        self._pace = _checkpoint.Pace()
        self._first = 0 if batch.state is None else int(batch.state.step)
        paths = jax.tree.leaves_with_path(batch.lane_shapes.iterate.params)
        self._settings = {
            "x0": [
                f"{jax.tree_util.keystr(path)}{dtype.name}{list(leaf.shape)}"
                for (path, leaf), dtype in zip(paths, batch.problem.space.dtypes, strict=True)
            ],
            "runs": batch.runs,
            "grid": [[name, _checkpoint.digest(values)] for name, values in batch.grid.items()],
            "key": np.asarray(batch.key).tolist(),
            "method": _checkpoint.describe(method),
            "bounds": _checkpoint.describe((batch.problem.space.lower, batch.problem.space.upper)),
            "record_every": batch.record_every,
            "state": self._first,
        }
        digests = lambda tree: list(map(_fingerprint.digest, jax.tree.leaves(tree)))
        start = batch.x0 if batch.state is None else batch.state.lanes.iterate.params
        self._data = {
            "args": digests(batch.problem.args),
            "x0 or state": None if isinstance(start, _staging.Staged) else digests(start),
            "labels of x0": batch.form.labels(),
        }
        if batch.state is not None:
            start = jax.tree.map(lambda x: np.asarray(x)[0], batch.flatten(start))
        methods = (batch.method, batch.problem.method) if batch.grid else batch.method
        self._functions = _identity.functions_of(methods, batch.problem, start)

    def due(self) -> bool:
        """Tell whether it is time to save."""
        return self._pace.due()

    def save(self, result: Result) -> None:
        """Write the batch as it stands."""
        step, lanes = result.state.step, self._batch.flatten(result.state.lanes)
        if jax.process_index() != 0:
            return
        records = None if result.history is None else self._batch.flatten(result.history[1:])
        groups = {"step": step, "state": lanes, "history": records}
        with self._pace.saving():
            settings = {**self._settings, **self._data, "functions": self._functions}
            _checkpoint.save(self._path, _KIND, settings, groups)

    def resume(
        self, parts: Parts, placement: Placement, step: int, lanes: list[Lane]
    ) -> tuple[int, list[Lane], PyTree]:
        """Return the saved step, lanes and records, or the given start if nothing is saved."""
        _checkpoint.remove_abandoned(self._path)
        exists = self._path.exists()
        if placement.agree(exists) != [exists]:
            raise _checkpoint.refuse(self._path, "must be on a file system that all hosts share")
        if not exists:
            return step, lanes, None
        batch, saved = self._batch, _checkpoint.load(self._path, _KIND)
        saved.require(self._settings)
        if saved.version > 1:
            saved.require(self._data)
            _identity.require_functions(saved, self._functions)
        reached = int(saved.restore("step", np.int32(0)))
        if reached > step + batch.steps:
            taken = reached - step
            raise _checkpoint.refuse(self._path, f"holds {taken} steps, more than `steps` asks for")

        def stacked(shapes: PyTree, *axes: int) -> PyTree:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct(axes + x.shape, x.dtype), shapes)

        rows = len(batch.recorded_steps(step, reached))
        state = saved.restore("state", stacked(batch.lane_shapes, batch.size))
        records = saved.restore("history", stacked(batch.row_shapes, batch.size, rows))
        if saved.version == 1:
            self._replay_opening(saved, parts, placement, step, lanes)
        # Once every run had stopped, the steps that followed were never taken.
        tally = state.iterate.tally
        if np.all(tally.status != 0) and np.any(tally.status == Status.NOT_FINITE):
            reached = max(step, int(tally.steps.max()))
            rows = len(batch.recorded_steps(step, reached))
            records = jax.tree.map(lambda x: x[:, :rows], records)
        return reached, parts.resume(state), records

    def _replay_opening(
        self, saved: Any, parts: Parts, placement: Placement, step: int, lanes: list[Lane]
    ) -> None:
        """Format 1 has no digests, but where the first run stood after its first few steps."""
        begin = _first_run(placement.fetch(lanes[0]))
        opening_step, expected = saved.restore("opening", (np.int32(0), begin))
        if self._batch.problem.objective.program.callbacks():
            return
        ((ending, _),) = parts.advance(lanes[:1], step, int(opening_step))
        if not all(map(_agree, _first_run(placement.fetch(ending.lanes)), expected, begin)):
            raise _checkpoint.refuse(
                self._path,
                "does not match this call: its first steps went another way, "
                "so `fun`, `args`, `x0`, a schedule or the optimizer differs",
            )


def _first_run(lanes: Lane) -> tuple[np.ndarray, np.ndarray]:
    """Return the first run's parameters, and the mean of its observations."""
    params = [leaf[0].ravel() for leaf in jax.tree.leaves(lanes.iterate.params)]
    return np.concatenate(params), np.asarray(lanes.iterate.tally.smoothed)[:1]


def _agree(found: np.ndarray, expected: np.ndarray, begin: np.ndarray) -> bool:
    """Compare loosely, since another compiler or processor rounds differently."""
    rounding = 8 * np.finfo(begin.dtype).eps * np.abs(expected)
    return not np.any(np.abs(found - expected) > 0.01 * np.abs(expected - begin).max() + rounding)
