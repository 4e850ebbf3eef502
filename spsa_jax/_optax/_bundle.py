"""A model's many small leaves as one vector, for a method to which the tree means nothing."""

from __future__ import annotations

import itertools

import jax
import numpy as np
from jax import lax

from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree
from spsa_jax._xla._store import hidden


class Bundle:
    """Takes trees like `like` to fewer arrays and back. If not `wanted`, it leaves them alone."""

    def __init__(self, like: PyTree, wanted: bool) -> None:
        self._leaves, self._structure = jax.tree.flatten(like)
        self._groups = _tree.small_groups(like) if wanted else []
        self.space = Space.of(jax.eval_shape(self.pack, like) if self._groups else like)

    def pack(self, tree: PyTree) -> PyTree:
        """Return the tree with its small leaves joined."""
        return _tree.merged(tree, self._groups) if self._groups else tree

    def unpack(self, packed: PyTree) -> PyTree:
        """Undo `pack`."""
        if not self._groups:
            return packed
        small, rest = {}, iter(packed[len(self._groups) :])
        for group, vector in zip(self._groups, packed, strict=False):
            sizes = [self._leaves[i].size for i in group]
            starts = hidden(list(map(np.int32, itertools.accumulate(sizes, initial=0))))
            for i, start, size in zip(group, starts, sizes, strict=False):
                part = lax.dynamic_slice(vector, [start], [size], allow_negative_indices=False)
                small[i] = part.reshape(self._leaves[i].shape)
        places = range(len(self._leaves))
        return jax.tree.unflatten(
            self._structure, [small[i] if i in small else next(rest) for i in places]
        )
