"""Tell whether the last evaluation of `scipy_method`, made at the answer, is a spike."""

from __future__ import annotations

import collections
import math
from typing import Any

import numpy as np

from spsa_jax._core._result import Result
from spsa_jax._drivers._blackbox._loop import Loop
from spsa_jax._drivers._blackbox._round import Place

# Unless `auto` knows the noise, it is judged by the observations nearest to it among the latest.
_NEAREST = 25
_LATEST = 100
# Their range leaves out so many at each end, which may be spikes themselves.
_TRIMMED = 2
# A spike lies outside that range by more than this multiple of it.
_SPIKE_RANGES = 2
# For normal noise that comes to about so many standard deviations, which count under `auto`.
_SPIKE_DEVIATIONS = 7
# They form a ring around the answer if the nearest is at least this share as far as the farthest.
_RING = 0.25


class WatchedLoop(Loop):
    """A loop that remembers its latest observations, to judge the last one by."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._latest: collections.deque[Any] = collections.deque(maxlen=_LATEST)
        self._highest = -math.inf

    def _record(self, place: Place, number: float) -> None:
        if not math.isnan(number):
            self._latest.append((self._point(place).ravel(), number))
            self._highest = max(self._highest, number)
        super()._record(place, number)

    def is_credible(self, result: Result, value: float) -> bool:
        """Tell whether `value` is finite, and no spike among the observations around `x`."""
        if not math.isfinite(value) or len(self._latest) < _NEAREST:
            return math.isfinite(value)
        evidence = getattr(result.state.position.iterate.state, "evidence", None)
        if evidence is None:
            return self._fits_neighbours(result.x, value)
        # `auto` has observed its answer, and knows the noise.
        if not evidence.noisy:
            return bool(np.isclose(value, result.fun))
        return bool(abs(value - result.fun) <= _SPIKE_DEVIATIONS * float(evidence.noise()))

    def _fits_neighbours(self, x: np.ndarray, value: float) -> bool:
        points, values = map(np.array, zip(*self._latest, strict=True))
        offsets = points - x.ravel()
        extent = np.ptp(points, axis=0)
        if np.any(abs(offsets.mean(axis=0)) > extent):
            return True  # Nothing was observed around it.
        distances = np.linalg.norm(offsets / np.where(extent > 0, extent, 1), axis=1)
        nearest = np.argsort(distances)[:_NEAREST]
        low, *_, high = np.sort(values[nearest])[_TRIMMED:-_TRIMMED]
        depth = height = _SPIKE_RANGES * (high - low)
        if distances[nearest[0]] >= _RING * distances[nearest[-1]]:
            # Probes of one length may all lie far above the minimum between them.
            depth = max(depth, min(abs(low), self._highest - low))
        return bool(low - depth <= value <= high + height)
