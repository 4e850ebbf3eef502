"""Pytrees as vectors and back. Unlike `ravel_pytree`, these keep leading axes and NumPy arrays."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from spsa_jax._util._template import in_order
from spsa_jax._util._types import PyTree


def ravel(tree: PyTree, batch: tuple[int, ...] = (), dtype: Any = float) -> np.ndarray:
    """Return pytrees with the leading axes `batch` as vectors. A `dtype` of None keeps theirs."""
    leaves = [np.asarray(leaf, dtype).reshape(*batch, -1) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(leaves, axis=-1)


def unravel(vectors: Any, like: PyTree) -> PyTree:
    """Return the vectors along the last axis as pytrees shaped like `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [
        vectors[..., end - leaf.size : end].reshape(vectors.shape[:-1] + leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return in_order(jax.tree.unflatten(structure, parts), like)
