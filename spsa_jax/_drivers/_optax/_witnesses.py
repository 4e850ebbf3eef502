"""A few coordinates of each leaf, in a row for each, and what a step does to them.

Their moves are drawn apart. Read from the updates, they would make the compiler store those.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._drivers._optax import _rounding
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _sharding

# So many coordinates of each leaf are watched. A smaller leaf is padded with zeros.
WITNESSES = 4


def of(tree: PyTree) -> jax.Array:
    """Return the watched coordinates of a tree."""
    dtype = _tree.working_dtype(tree)
    rows = [_sharding.whole(_sample, leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return _sharding.kept_whole(jnp.stack(rows))


def places(like: Sequence[Any]) -> np.ndarray:
    """Return where the witnesses lie in each flattened leaf. Padding lies at 0."""
    return np.where(_are_real(like), [_places(leaf.shape) for leaf in like], 0)


def changes(before: jax.Array, moves: jax.Array, like: Sequence[Any], word: jax.Array) -> jax.Array:
    """Return the part of their `moves` that `random_updates` leaves them, in leaves like these."""
    starts = _tree.offsets(leaf.size for leaf in like)[:-1]
    in_tree = (np.c_[starts] + places(like)).astype(np.uint32)
    ends = after = before + jnp.where(_are_real(like), moves, 0)
    for dtype in dict.fromkeys(leaf.dtype for leaf in like):
        rounded = _rounding.rounded_at(ends, dtype, in_tree, word)
        has_dtype = np.c_[[leaf.dtype == dtype for leaf in like]]
        after = jnp.where(has_dtype, rounded.astype(after.dtype), after)
    return after - before


def _are_real(like: Sequence[Any]) -> np.ndarray:
    """Tell the witnesses from the padding."""
    lengths = [min(leaf.size, max(leaf.shape, default=1)) for leaf in like]
    return np.arange(WITNESSES) < np.c_[lengths]


def _line(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return a leaf's longest axis, and the distance between the witnesses along it."""
    axis = int(np.argmax(shape or [1]))
    return axis, max(max(shape, default=1) // WITNESSES, 1)


def _places(shape: tuple[int, ...]) -> np.ndarray:
    axis, stride = _line(shape)
    return np.arange(WITNESSES) * stride * math.prod(shape[axis + 1 :])


@jax.jit
def _sample(leaf: jax.Array) -> jax.Array:
    axis, stride = _line(leaf.shape)
    along = slice(0, stride * WITNESSES, stride)
    sample = leaf[tuple(along if a == axis else slice(1) for a in range(leaf.ndim))].ravel()
    return jnp.pad(sample, (0, WITNESSES - len(sample)))
