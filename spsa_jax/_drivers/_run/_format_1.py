"""Tell whether a checkpoint of format 1 belongs to a batch.

It has no digests. It holds where the first run stood after its first few steps, its opening.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core import _random
from spsa_jax._drivers._run._batch import Batch
from spsa_jax._drivers._run._chunks import Chunks
from spsa_jax._drivers._run._hardware import Placement
from spsa_jax._drivers._run._one_run import Run
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._methods._auto._method import Auto
from spsa_jax._storage import _file, _migrations
from spsa_jax._storage._file import Checkpoint
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import PyTree

# Another compiler or processor rounds differently. So an opening may be off by this share of the
# way that it went, and by so many roundings.
_SHARE = 0.01
_ROUNDINGS = 8


class _Opening(NamedTuple):
    """The first run's parameters as a vector, and the running mean of its observations."""

    params: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, runs: Run) -> _Opening:
        first: Any = _tree.row(runs.iterate, slice(1))
        return cls(_flat.ravel(first.params, dtype=None), first.stats.smoothed)


def require_same_opening(
    saved: Checkpoint, batch: Batch, chunks: Chunks, placement: Placement, step: int, runs: Run
) -> None:
    """Refuse the checkpoint unless the first chunk's `runs`, at `step`, open as it says."""
    fetched = placement.fetch(runs)
    begin = _Opening.of(fetched)
    last_step, expected = saved.restore("opening", (np.int32(0), begin))
    problem = batch.problem
    if problem.objective.program.callbacks():
        return
    if not isinstance(batch.method, Auto):
        (advanced,) = chunks.advance([runs], step, int(last_step))
        found = _Opening.of(placement.fetch(advanced.ending.runs))
    elif step > 0:
        return  # `auto` has changed, and only its steps from a fresh start can be made again.
    elif problem.space.lower is not None:
        found = expected._replace(params=begin.params)
    else:
        value = _value_of_auto(problem, batch.method, _tree.row(fetched, 0), int(last_step))
        found = _Opening(begin.params, np.array([value]))
    if not all(map(_agree, found, expected, begin)):
        raise _file.refuse(
            saved.path,
            "does not match this call: its first steps went another way, "
            "so `fun`, `args`, `x0`, a schedule or the optimizer differs",
        )


def _value_of_auto(problem: Problem, method: Auto, run: Run, steps: int) -> float:
    def objective(x: PyTree, step: Any) -> jax.Array:
        words = _random.noise_words(run.key, step, 1) if problem.has_key else None
        return problem.objective(problem.space.cast(x), words, problem.args)

    return _migrations.opening_value(method, objective, run.iterate.params, run.key, steps)


def _agree(found: np.ndarray, expected: np.ndarray, begin: np.ndarray) -> bool:
    rounding = _ROUNDINGS * np.finfo(begin.dtype).eps * np.abs(expected)
    allowed = _SHARE * np.abs(expected - begin).max() + rounding
    return not np.any(np.abs(found - expected) > allowed)
