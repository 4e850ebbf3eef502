"""Some leaves of a tree as one vector for each dtype, since each array takes kernels."""

from __future__ import annotations

import jax
import numpy as np
from jax import lax

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla._store import hidden


class Bundle:
    """Takes trees like `like` to fewer arrays and back. With no groups it leaves them alone.

    Each group lists the places of some leaves of one dtype.
    """

    def __init__(self, like: PyTree, groups: list[list[int]]) -> None:
        self._leaves, self._structure = jax.tree.flatten(like)
        self._groups = groups

    def pack(self, tree: PyTree) -> PyTree:
        """Return the tree with the leaves of each group joined."""
        return _tree.merged(tree, self._groups) if self._groups else tree

    def unpack(self, packed: PyTree) -> PyTree:
        """Undo `pack`."""
        if not self._groups:
            return packed
        vectors = packed[: len(self._groups)]
        others = packed[len(self._groups) :]
        joined: dict[int, jax.Array] = {}
        for group, vector in zip(self._groups, vectors, strict=True):
            joined |= self._split(vector, group)
        is_joined = [place in joined for place in range(len(self._leaves))]
        leaves = _tree.combine(is_joined, (joined[place] for place in sorted(joined)), others)
        return jax.tree.unflatten(self._structure, leaves)

    def _split(self, vector: jax.Array, group: list[int]) -> dict[int, jax.Array]:
        sizes = [self._leaves[place].size for place in group]
        *starts, _ = hidden(list(map(np.int32, _tree.offsets(sizes))))
        leaves = {}
        for place, start, size in zip(group, starts, sizes, strict=True):
            part = lax.dynamic_slice(vector, [start], [size], allow_negative_indices=False)
            leaves[place] = part.reshape(self._leaves[place].shape)
        return leaves
