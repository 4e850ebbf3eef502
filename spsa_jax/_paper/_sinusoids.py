"""Deterministic exploration, as in extremum seeking."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core import _random, _sampling
from spsa_jax._core._exploration import Exploration
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import Call, PyTree, node
from spsa_jax._user import _checks, _inputs

# Phases are whole numbers of these to a cycle, so that they are exact after any number of steps.
_CYCLE = 2**32
# The default frequencies lie between 1/3 and 1/2, where none is a sum or difference of two others.
_LOWEST = _CYCLE // 3
_BAND = _CYCLE // 6
# The fewest frequencies, of those that can be represented, set aside for one coordinate.
_LEAST_ROOM = 4

# Frequencies this close are equal but for float32's rounding. Among very many, some are by chance.
_CLASH = 1e-7
_MOST_CHECKED = 1000


@node
class Sinusoids(Exploration):
    """ξ_i[n] = cos 2π(ω_i n + φ_i). `frequencies` has ω, flat, or None for the default."""

    frequencies: jax.Array | np.ndarray | None

    def call(self) -> Call:
        return "sinusoids", vars(self)

    def example(self) -> PyTree:
        return np.zeros(() if self.frequencies is None else len(self.frequencies), np.float32)

    def advance(
        self, memory: None, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, None]:
        leaves, structure = jax.tree.flatten(like)
        *offsets, total = _tree.offsets(math.prod(leaf.shape) for leaf in leaves)
        if self.frequencies is not None and len(self.frequencies) != total:
            raise ValueError(
                f"`frequencies` of `sinusoids` has {len(self.frequencies)} numbers for {total} "
                "parameters; give one for each."
            )
        n = _random.word(step) * probes + np.arange(1, probes + 1, dtype=np.uint32)
        waves = []
        for leaf, offset in zip(leaves, offsets, strict=True):
            i = _sampling.count((1, *leaf.shape), offset)
            count = n.reshape(-1, *[1] * len(leaf.shape))
            whole, rest = self._frequency(i, total, leaf.dtype)
            first_phase, _ = _random.threefry(key, np.uint32(0), i)
            phase = whole * count + first_phase
            cycles = lax.bitcast_convert_type(phase, jnp.int32).astype(leaf.dtype) / float(_CYCLE)
            waves.append(jnp.cos(2 * math.pi * (cycles + rest * count.astype(leaf.dtype))))
        return jax.tree.unflatten(structure, waves), None

    def _frequency(self, i: jax.Array, total: int, dtype: np.dtype) -> tuple[jax.Array, Any]:
        """Return ω_i in units of a phase, and what is left over, which carries its derivative."""
        if self.frequencies is not None:
            omega = jnp.asarray(self.frequencies)[i]
            whole = jnp.floor(lax.stop_gradient(omega) * float(_CYCLE))
            return whole.astype(jnp.uint32), (omega - whole / float(_CYCLE)).astype(dtype)
        room = _BAND // total
        if room < _LEAST_ROOM:
            raise ValueError(f"`sinusoids` has no distinct frequencies for {total:,} parameters.")
        # Each lies somewhere in the middle half of its own share of the band. Even spacing would
        # make ω_i + ω_j equal ω_k + ω_l.
        fixed_words, _ = _random.threefry(_random.key_data(0), np.uint32(0), i)
        jitter = fixed_words % (room // 2)
        return np.uint32(_LOWEST + room // 4) + i * room + jitter, 0.0


def sinusoids(frequencies: Any = None) -> Exploration:
    """Deterministic exploration, ξ_i[n] = cos 2π(ω_i n + φ_i), with phases from the run's key.

    Its variance is ½. Sums of ξ and of ξ ξᵀ − I/2 stay bounded, so on a noise-free objective the
    average converges far faster than under random draws. The paper's proof does not cover it.

    Args:
      frequencies: ω, in cycles per step: a distinct number between 0 and ½ for each coordinate,
        as a list or a pytree like the parameters. The default ones lie between ⅓ and ½, where no
        sum or difference of two equals a third. Such a resonance would bias the estimate.
    """
    if frequencies is None:
        return Sinusoids(None)
    leaves = jax.tree.leaves(_inputs.lists_to_arrays(frequencies))
    if _checks.is_traced(leaves):
        return Sinusoids(_flat.ravel_in_jax(leaves))
    flat = _flat.ravel(leaves or [np.nan])
    are_distinct = len(np.unique(flat)) == len(flat)
    if not (are_distinct and np.all((flat > 0) & (flat < 0.5))):
        raise ValueError(
            "`frequencies` must be distinct numbers between 0 and 0.5 cycles per step; "
            f"got {frequencies!r}."
        )
    _warn_of_resonance(flat[:_MOST_CHECKED])
    return Sinusoids(flat)


def _warn_of_resonance(frequencies: np.ndarray) -> None:
    """Curvature beats at the sum of any two frequencies, which passes for a slope at a third."""
    ordered = np.sort(frequencies)
    sums = ordered[:, None] + ordered
    beats = np.minimum(sums, 1 - sums)
    nearest = ordered[np.searchsorted(ordered, beats - _CLASH).clip(max=len(ordered) - 1)]
    for i, j in np.argwhere(abs(nearest - beats) <= _CLASH)[:1]:
        _checks.warn(
            f"`frequencies` {ordered[i]:g} and {ordered[j]:g} together beat at {nearest[i, j]:g}, "
            "which is also among them. That biases the answer: move one, or use the default ones."
        )
