"""Updates that are too small for half-precision parameters: carry them, or else notice them."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree

# A leaf has stalled once this many steps in a row have left it as it was.
_STALL = 100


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


def _round(x: jax.Array, like: jax.Array) -> jax.Array:
    """Round to the dtype of `like`. XLA may skip a cast there and back, but not this."""
    info = jnp.finfo(like.dtype)
    x = jnp.clip(x, -float(info.max), float(info.max))
    rounded, step = lax.reduce_precision(x, info.nexp, info.nmant), float(info.smallest_subnormal)
    if info.nexp == jnp.finfo(x.dtype).nexp:
        return rounded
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
        bits = lambda leaf: lax.bitcast_convert_type(leaf, f"uint{8 * leaf.dtype.itemsize}")
        checksums = jnp.stack([jnp.sum(bits(leaf), dtype=jnp.uint32) for leaf in leaves])
        return cls(checksums, jnp.zeros(len(leaves), jnp.int32))

    def see(self, params: PyTree) -> Watch:
        """Take in the parameters of one more step."""
        now = Watch.of(params)
        assert now is not None
        same = now.checksums == self.checksums
        return now._replace(unchanged=jnp.where(same, self.unchanged + 1, 0))

    def stalled(self) -> jax.Array:
        """Tell whether some leaf has stopped moving."""
        return jnp.any(self.unchanged >= _STALL)
