"""How many lanes, steps and records one call of a program takes."""

from __future__ import annotations

import math

import jax
import numpy as np

from spsa_jax._run import _lane
from spsa_jax._run._batch import Batch
from spsa_jax._run._hardware import Placement
from spsa_jax._util import _tree

# On a CPU, a chunk's largest array should stay in the core's cache.
_CACHED_NUMBERS = 2**15
_MOST_LANES = 512
# Elsewhere, a chunk may fill the device with this many copies of its largest array.
_COPIES = 64
# A program's history buffer has at most this many rows and bytes.
_MOST_ROWS = 1024
_BUFFER_BYTES = 2**22
# A call on an accelerator takes a fixed number of steps, wanted or not: at most the first figure,
# or the second for a heavy step, and such that its largest arrays add up to about the third.
_CALL_STEPS, _HEAVY_CALL_STEPS, _CALL_NUMBERS = 512, 32, 2**28


def rows(batch: Batch, lanes: int) -> int:
    """Return the most records that one call can complete."""
    if batch.record_every is None:
        return 0
    return max(1, min(_MOST_ROWS, _BUFFER_BYTES // (lanes * _tree.nbytes(batch.row_shapes))))


def steps(batch: Batch, lanes: int) -> int:
    """Return the length of the accelerator's loop, for so many lanes on each device."""
    if batch.problem.sequential or batch.problem.has("scan", "while"):
        return 1
    light = _lane.is_light(batch.problem, batch.lane_shapes)
    longest = _CALL_STEPS if light else _HEAVY_CALL_STEPS
    return int(np.clip(_CALL_NUMBERS // (_widest(batch) * lanes), 1, longest))


def _widest(batch: Batch) -> int:
    """Count the numbers in the largest array of one lane's step."""
    results = (v.aval for equation in batch.problem.operations() for v in equation.outvars)
    intermediate = max((math.prod(getattr(aval, "shape", ())) for aval in results), default=1)
    carried = max(map(_tree.size, jax.tree.leaves(batch.lane_shapes)))
    return max(intermediate * batch.evaluations, carried)


def lanes(batch: Batch, placement: Placement) -> int:
    """Return the lanes in a chunk: few enough to fit, and an equal share for each worker."""
    widest = _widest(batch)
    if batch.problem.sequential:
        most = batch.size
    elif placement.is_cpu:
        most = min(_MOST_LANES, _CACHED_NUMBERS // widest)
    else:
        most = placement.device_memory() // (_COPIES * 8 * widest)
    return even_share(batch, placement, most)


def even_share(batch: Batch, placement: Placement, most: int) -> int:
    """Return the size of a chunk with at most `most` lanes on each device."""
    devices = len(placement.devices)
    workers = devices * placement.threads
    turns = math.ceil(batch.size / (workers * max(most, 1)))
    return devices * math.ceil(batch.size / (workers * turns))
