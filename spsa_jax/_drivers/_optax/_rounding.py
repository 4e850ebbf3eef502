"""Updates too small for half-precision parameters: carry them, round at random, or notice them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core import _sampling
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _sharding

# A leaf has stalled once this many steps in a row have left it as it was.
_STALL = 100
# The golden ratio's fractional part, in units of 2⁻³².
_GOLDEN_RATIO = np.uint32(0x9E3779B9)
# As many as float32 holds exactly.
_THRESHOLD_BITS = 24
_EXPONENT_BITS = np.uint32(0x7F800000)
_BITS_OF_ONE = np.uint32(0x3F800000)


def _is_half(leaf: jax.Array) -> bool:
    return leaf.dtype != _tree.working_dtype(leaf)


def no_remainder(params: PyTree) -> PyTree:
    """Return float32 zeros for each half-precision leaf, and None for the others."""
    return jax.tree.map(lambda p: jnp.zeros_like(p, jnp.float32) if _is_half(p) else None, params)


def exact_center(params: PyTree, remainder: PyTree) -> PyTree:
    """Return the centre in working precision: the parameters plus what rounding dropped."""
    return jax.tree.map(lambda p, r: p if r is None else p.astype(r.dtype) + r, params, remainder)


def updates_towards(params: PyTree, center: PyTree) -> tuple[PyTree, PyTree]:
    """Return the updates that take `params` nearest to `center`, and the remainder."""

    def update(p: jax.Array, x: jax.Array) -> jax.Array:
        if not _is_half(p):
            return x - p
        return _round(_round(x, p) - p.astype(x.dtype), p).astype(p.dtype)

    def remainder(p: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array | None:
        return x - _round(p.astype(x.dtype) + u.astype(x.dtype), p) if _is_half(p) else None

    updates = jax.tree.map(update, params, center)
    return updates, jax.tree.map(remainder, params, center, updates)


def random_updates(params: PyTree, center: PyTree, word: jax.Array) -> PyTree:
    """Return updates that take `params` to `center` on average. `word` is a random uint32."""
    leaves, structure = jax.tree.flatten(params)
    starts = _tree.offsets(leaf.size for leaf in leaves)

    def update(p: jax.Array, x: jax.Array, start: int) -> jax.Array:
        if not _is_half(p):
            return x - p
        thresholds = _sharding.like(p, functools.partial(_thresholds, p.shape, start), word)
        return _round(_round_at_random(x, p, thresholds) - p.astype(x.dtype), p).astype(p.dtype)

    return jax.tree.unflatten(structure, map(update, leaves, jax.tree.leaves(center), starts))


def rounded_at(x: jax.Array, dtype: np.dtype, places: np.ndarray, word: jax.Array) -> jax.Array:
    """Return where `random_updates` takes the entries with these places, on their way to `x`."""
    like = jnp.zeros((), dtype)
    if not _is_half(like):
        return x.astype(dtype)
    return _round_at_random(x.astype(jnp.float32), like, _thresholds_at(places, word))


def _thresholds(shape: tuple[int, ...], start: int, word: jax.Array) -> jax.Array:
    """Return the thresholds of a leaf that begins at place `start`."""
    return _thresholds_at(_sampling.count(shape, start % 2**32), word)


def _thresholds_at(places: jax.Array | np.ndarray, word: jax.Array) -> jax.Array:
    """Return a number in [0, 1) for each place among the parameters.

    Each is uniform, and new with each word. Among themselves they are spread evenly, which costs
    far less than a generator.
    """
    leading_bits = (word + places * _GOLDEN_RATIO) >> (_sampling.WORD_BITS - _THRESHOLD_BITS)
    return leading_bits.astype(jnp.float32) * 2.0**-_THRESHOLD_BITS


def _round_at_random(x: jax.Array, like: jax.Array, thresholds: jax.Array) -> jax.Array:
    """Round up or down to the dtype of `like`, and be right on average."""
    info = jnp.finfo(like.dtype)
    power_of_two = lax.bitcast_convert_type(x.view(jnp.uint32) & _EXPONENT_BITS, x.dtype)
    finest = max(float(info.smallest_subnormal), float(jnp.finfo(x.dtype).tiny))
    spacing = jnp.maximum(power_of_two * float(info.eps), finest)
    # Older compilers store the result of a division. A power of two inverts by its exponent.
    inverse = lax.bitcast_convert_type(2 * _BITS_OF_ONE - spacing.view(jnp.uint32), x.dtype)
    position = x * inverse
    below = jnp.floor(position)
    rounded = jnp.where(position - below > thresholds, below + 1, below) * spacing
    return jnp.clip(rounded, -float(info.max), float(info.max))


def _round(x: jax.Array, like: jax.Array) -> jax.Array:
    """Round to the dtype of `like`. XLA may skip a cast there and back, but not this."""
    info = jnp.finfo(like.dtype)
    x = jnp.clip(x, -float(info.max), float(info.max))
    rounded = lax.reduce_precision(x, info.nexp, info.nmant)
    if info.nexp == jnp.finfo(x.dtype).nexp:
        return rounded
    step = float(info.smallest_subnormal)
    return jnp.where(abs(x) < float(info.tiny), jnp.round(x / step) * step, rounded)


class Watch(NamedTuple):
    """For each half-precision leaf, a checksum and the number of steps since it last changed."""

    checksums: jax.Array
    unchanged: jax.Array

    @classmethod
    def of(cls, params: PyTree) -> Watch | None:
        """Start to watch `params`, if any leaf has half precision."""
        leaves = [leaf for leaf in jax.tree.leaves(params) if _is_half(leaf) and leaf.size]
        if not leaves:
            return None
        bits = (lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}") for x in leaves)
        checksums = jnp.stack([jnp.sum(words, dtype=jnp.uint32) for words in bits])
        return cls(checksums, jnp.zeros(len(leaves), jnp.int32))

    def see(self, params: PyTree) -> Watch:
        """Take in the parameters of one more step."""
        now = Watch.of(params)
        assert now is not None
        same = now.checksums == self.checksums
        return now._replace(unchanged=jnp.where(same, self.unchanged + 1, 0))

    def excusing(self, params: PyTree, is_read: list[bool]) -> Watch:
        """Return the watch with no count for the leaves that the loss does not read."""
        is_watched = [_is_half(leaf) and leaf.size for leaf in jax.tree.leaves(params)]
        counts, _ = _tree.partition(is_watched, is_read)
        return self._replace(unchanged=jnp.where(np.array(counts), self.unchanged, 0))

    def stalled(self) -> jax.Array:
        """Tell whether some leaf has stopped moving."""
        return jnp.any(self.unchanged >= _STALL)
