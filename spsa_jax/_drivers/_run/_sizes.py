"""How many runs, steps and records one call of a program takes."""

from __future__ import annotations

import math

import jax
import numpy as np

from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._accelerator_loop import UNROLL
from spsa_jax._drivers._run._batch import Batch
from spsa_jax._drivers._run._hardware import Placement
from spsa_jax._trees import _tree

# On a CPU, a chunk's largest array should stay in the core's cache.
_CACHED_NUMBERS = 2**15
_MOST_RUNS = 512
# Elsewhere, a chunk may fill the device with this many float64 copies of its largest array.
_COPIES = 64
# A program's history buffer has at most this many rows and bytes.
_MOST_ROWS = 1024
_BUFFER_BYTES = 2**22
# A call on an accelerator takes a fixed number of steps, wanted or not. It takes at most so many.
_LIGHT_CALL_STEPS = 512
_HEAVY_CALL_STEPS = 32
# The largest arrays of those steps add up to at most about so many numbers.
_CALL_NUMBERS = 2**28


def rows(batch: Batch, runs: int) -> int:
    """Return the most records that one call can complete."""
    if batch.record_every is None:
        return 0
    return max(1, min(_MOST_ROWS, _BUFFER_BYTES // (runs * _tree.nbytes(batch.record_shapes))))


def steps(batch: Batch, runs: int, devices: int) -> int:
    """Return the length of the accelerator's loop, for a chunk of so many runs in all."""
    if batch.problem.sequential or batch.problem.has("scan", "while"):
        return 1
    is_light = _one_run.is_light(batch.problem, batch.run_shapes)
    longest = _LIGHT_CALL_STEPS if is_light else _HEAVY_CALL_STEPS
    if batch.record_every is not None:
        # A call ends when its history buffer is full.
        longest = min(longest, rows(batch, runs) * batch.record_every)
    length = int(np.clip(_CALL_NUMBERS // (_widest(batch) * (runs // devices)), 1, longest))
    return length // UNROLL * UNROLL if is_light and length > UNROLL else length


def _widest(batch: Batch) -> int:
    """Count the numbers in the largest array of one run's step."""
    results = (v.aval for equation in batch.problem.operations() for v in equation.outvars)
    intermediate = max((math.prod(getattr(aval, "shape", ())) for aval in results), default=1)
    carried = max(map(_tree.size, jax.tree.leaves(batch.run_shapes)))
    return max(intermediate * batch.evaluations, carried)


def chunk_size(batch: Batch, placement: Placement) -> int:
    """Return the runs in a chunk: few enough to fit, and an equal share for each worker."""
    widest = _widest(batch)
    if batch.problem.sequential:
        most = batch.size
    elif placement.is_cpu:
        most = min(_MOST_RUNS, _CACHED_NUMBERS // widest)
    else:
        most = placement.device_memory() // (_COPIES * np.float64().itemsize * widest)
    return even_share(batch, placement, most)


def even_share(batch: Batch, placement: Placement, most: int) -> int:
    """Return the size of a chunk with at most `most` runs on each device."""
    devices = len(placement.devices)
    workers = devices * placement.threads
    turns = math.ceil(batch.size / (workers * max(most, 1)))
    return devices * math.ceil(batch.size / (workers * turns))
