"""A few coordinates of each leaf, in a row for each, and what a step does to them.

They are never read from the updates. A second reader would make the compiler store those.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._optax import _rounding
from spsa_jax._util import _low_rank, _sharding, _tree
from spsa_jax._util._types import PyTree

# So many coordinates of each leaf are watched. A smaller leaf is padded with zeros.
WITNESSES = 4


def of(tree: PyTree) -> jax.Array:
    """Return the watched coordinates of a tree, of which leaves may be `LowRank`."""
    leaves = jax.tree.leaves(tree, is_leaf=_low_rank.is_low_rank)
    rows = [_sample(x) if _low_rank.is_low_rank(x) else _sharding.whole(_sample, x) for x in leaves]
    dtype = _tree.working_dtype(tree)
    return _sharding.kept_whole(jnp.stack([row.astype(dtype) for row in rows]))


def changes(before: jax.Array, moves: jax.Array, like: PyTree, word: jax.Array) -> jax.Array:
    """Return the part of their `moves` that `random_updates` leaves them, in leaves like these."""
    leaves = jax.tree.leaves(like)
    starts = _tree.offsets(leaf.size for leaf in leaves)[:-1]
    places = np.array([start + _places(x.shape) for start, x in zip(starts, leaves, strict=True)])
    ends = after = before + moves
    for dtype in dict.fromkeys(leaf.dtype for leaf in leaves):
        rounded = _rounding.rounded_at(ends, dtype, places.astype(np.uint32), word)
        has_dtype = np.array([[leaf.dtype == dtype] for leaf in leaves])
        after = jnp.where(has_dtype, rounded.astype(after.dtype), after)
    return after - before


def _line(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return a leaf's longest axis, and the distance between the witnesses along it."""
    axis = int(np.argmax(shape or [1]))
    return axis, max(max(shape, default=1) // WITNESSES, 1)


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """Return where the witnesses lie in the flattened leaf."""
    axis, stride = _line(shape)
    return np.arange(WITNESSES) * stride * math.prod(shape[axis + 1 :])


@jax.jit
def _sample(leaf: Any) -> jax.Array:
    axis, stride = _line(leaf.shape)
    along = slice(0, stride * WITNESSES, stride)
    window = tuple(along if a == axis else slice(1) for a in range(len(leaf.shape)))
    is_low_rank = _low_rank.is_low_rank(leaf)
    sample = (leaf.map(lambda x: x[window]).dense() if is_low_rank else leaf[window]).ravel()
    return jnp.pad(sample, (0, WITNESSES - len(sample)))
