"""A tree as a pytree with one leaf, which remembers how to become that tree again."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, node, static


@node
class Packed:
    """The numbers of a tree with this structure and these shapes, along the last axis."""

    vector: Any
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def like(cls, tree: PyTree) -> Packed:
        """Return the shape and dtype of a tree of one dtype, packed."""
        leaves, structure = jax.tree.flatten(tree)
        vector = jax.ShapeDtypeStruct((_tree.size(tree),), leaves[0].dtype)
        return cls(vector, structure, tuple(leaf.shape for leaf in leaves))

    def of(self, tree: PyTree) -> Packed:
        """Pack another such tree. A leaf may have leading axes, or be one number for all."""
        leaves = self.structure.flatten_up_to(tree)
        xp = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np

        def flat(leaf: Any, shape: tuple[int, ...]) -> Any:
            batch = np.shape(leaf)[: max(np.ndim(leaf) - len(shape), 0)]
            return xp.broadcast_to(leaf, batch + shape).reshape(*batch, math.prod(shape))

        vector = xp.concatenate(list(map(flat, leaves, self.shapes)), axis=-1)
        return Packed(vector, self.structure, self.shapes)

    def unpacked(self) -> PyTree:
        """Return the tree."""
        ends = _tree.offsets(map(math.prod, self.shapes))[1:-1]
        parts = (np if isinstance(self.vector, np.ndarray) else jnp).split(
            self.vector, ends, axis=-1
        )
        batch = self.vector.shape[:-1]
        pairs = zip(parts, self.shapes, strict=True)
        return self.structure.unflatten([part.reshape(batch + shape) for part, shape in pairs])


def unpacked(tree: PyTree) -> PyTree:
    """Unpack every `Packed` within a tree."""
    return _tree.map_parts(Packed.unpacked, tree, Packed)


def packed_like(like: PyTree, tree: PyTree) -> PyTree:
    """Undo `unpacked`, given a tree like the one that it took."""
    return jax.tree.map(
        lambda example, part: example.of(part) if isinstance(example, Packed) else part,
        like,
        tree,
        is_leaf=lambda part: isinstance(part, Packed),
    )


def unpacked_shapes(like: PyTree) -> PyTree:
    """Return the shapes and dtypes that `unpacked` gives."""

    def shapes(part: Packed) -> PyTree:
        *batch, _ = part.vector.shape
        structs = [jax.ShapeDtypeStruct((*batch, *x), part.vector.dtype) for x in part.shapes]
        return part.structure.unflatten(structs)

    return _tree.map_parts(shapes, like, Packed)
