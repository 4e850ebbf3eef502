"""A pytree as one vector, and back.

Unlike `ravel_pytree`, these keep leading axes, and leave NumPy arrays on the host.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree


def ravel(tree: PyTree, batch: tuple[int, ...] = (), dtype: Any = float, xp: Any = np) -> Any:
    """Return pytrees with the leading axes `batch` as vectors.

    Args:
      dtype: That of the vectors, or None to keep the leaves' own.
      xp: The module that makes the vectors: `numpy` or `jax.numpy`.
    """
    leaves = [xp.asarray(leaf, dtype).reshape(*batch, -1) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves, axis=-1)


def ravel_in_jax(tree: PyTree, dtype: Any = None) -> jax.Array:
    """Return a pytree, which may be traced, as a JAX vector."""
    return ravel(tree, dtype=dtype, xp=jnp)


def unravel(vectors: Any, like: PyTree) -> PyTree:
    """Return the vectors along the last axis as pytrees shaped like `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [
        vectors[..., end - leaf.size : end].reshape(vectors.shape[:-1] + leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return in_order(jax.tree.unflatten(structure, parts), like)
