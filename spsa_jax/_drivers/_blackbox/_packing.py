"""Pack a pytree into one array, bit for bit.

A compiled call from Python pays for each array that goes in or out, and on a small problem that
outweighs the arithmetic.
"""

from __future__ import annotations

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"uint{8 * dtype.itemsize}")


class Slot:
    """Where a leaf lies among the words, each of which holds one of its numbers."""

    def __init__(self, leaf: jax.Array, start: int, word: np.dtype) -> None:
        self.start = start
        self.stop = start + leaf.size
        self._shape = leaf.shape
        self._dtype = leaf.dtype
        self._word = word
        padding = word.itemsize - leaf.dtype.itemsize if sys.byteorder == "big" else 0
        self._offset = start * word.itemsize + padding
        steps = (math.prod(leaf.shape[axis + 1 :]) for axis in range(leaf.ndim))
        self._strides = tuple(step * word.itemsize for step in steps)

    def view(self, words: np.ndarray) -> np.ndarray:
        """Return the leaf as a view of `words`."""
        return np.ndarray(self._shape, self._dtype, words, self._offset, self._strides)

    def item(self, words: np.ndarray) -> int:
        """Return a leaf that is one count or flag, sooner than `view` would."""
        return words.item(self.start)

    def set_item(self, words: np.ndarray, number: int) -> None:
        """Write such a leaf."""
        words[self.start] = number

    def unpack(self, words: jax.Array) -> jax.Array:
        """Return the leaf, inside a compiled function."""
        dtype = self._dtype
        bits = words[self.start : self.stop].reshape(self._shape).astype(_unsigned(dtype))
        return bits != 0 if dtype == np.bool else lax.bitcast_convert_type(bits, dtype)

    def pack(self, leaf: jax.Array) -> jax.Array:
        """Return the leaf's words, inside a compiled function."""
        dtype = self._dtype
        flat = jnp.asarray(leaf, dtype).reshape(self.stop - self.start)
        bits = flat if dtype == np.bool else lax.bitcast_convert_type(flat, _unsigned(dtype))
        return bits.astype(self._word)


class Layout:
    """How trees like a traced example are packed. `slots` is that tree, with a `Slot` per leaf."""

    def __init__(self, example: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._word = _unsigned(max((x.dtype for x in leaves), key=lambda d: d.itemsize))
        *starts, _ = _tree.offsets(leaf.size for leaf in leaves)
        self._slots = [Slot(x, start, self._word) for x, start in zip(leaves, starts, strict=True)]
        self.slots = jax.tree.unflatten(self._structure, self._slots)

    def pack(self, tree: PyTree) -> jax.Array:
        """Return the words for a tree, inside a compiled function."""
        pairs = zip(self._slots, jax.tree.leaves(tree), strict=True)
        return jnp.concatenate([slot.pack(leaf) for slot, leaf in pairs])

    def unpack(self, words: jax.Array) -> PyTree:
        """Return the tree, inside a compiled function."""
        return jax.tree.unflatten(self._structure, [slot.unpack(words) for slot in self._slots])


def read(slots: PyTree, words: np.ndarray) -> PyTree:
    """Return the tree that lies in these slots, in NumPy arrays of its own."""
    return jax.tree.map(lambda slot: slot.view(words).copy(), slots)


def write(slots: PyTree, words: np.ndarray, tree: PyTree) -> None:
    """Write a tree into these slots."""
    jax.tree.map(lambda slot, leaf: np.copyto(slot.view(words), leaf), slots, tree)
