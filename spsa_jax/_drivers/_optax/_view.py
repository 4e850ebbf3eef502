"""The parameters as a step's method sees them, given which leaves the loss reads.

`init` does not know the loss, so whatever a state holds for each leaf, it holds for the others too.
"""

from __future__ import annotations

import dataclasses

import jax

from spsa_jax._core._space import Space
from spsa_jax._drivers._optax import _params
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla._bundle import Bundle
from spsa_jax._xla._factored import Perturbed


class View:
    """A method gets the whole tree, and a space that says which leaves the loss ignores.

    If the tree means nothing to it, it gets only the read leaves, the small ones as one vector.

    Attributes:
      read: The read leaves, with None for the others.
      space: That of what the method sees.
    """

    def __init__(self, trained: PyTree, is_read: list[bool], sees_only_numbers: bool) -> None:
        self._trained = trained
        self._is_read = is_read
        self._whole = _space_of(trained, is_read)
        self.read = _params.only(trained, is_read)
        keeps_precision = _tree.working_dtype(self.read) == _tree.working_dtype(trained)
        self._is_bare = sees_only_numbers and keeps_precision
        self._bundle = Bundle(self.read, _tree.small_groups(self.read) if self._is_bare else [])
        self.space = Space.of(self.pack(trained)) if self._is_bare else self._whole

    def pack(self, tree: PyTree) -> PyTree:
        """Return what the method sees of a tree like the trained one."""
        return self._bundle.pack(_params.only(tree, self._is_read)) if self._is_bare else tree

    def unpack(self, packed: PyTree) -> PyTree:
        """Undo `pack`. The leaves that it hid come back unchanged, in working precision."""
        if not self._is_bare:
            return packed
        tree = self._bundle.unpack(packed)
        read = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Perturbed))
        originals, structure = jax.tree.flatten(self._trained)
        _, unread = _tree.partition(self._is_read, originals)
        return jax.tree.unflatten(
            structure, _tree.combine(self._is_read, read, _tree.widen(unread))
        )

    def zeroed(self, tree: PyTree) -> PyTree:
        """Return a tree like the trained one, with zeros for the leaves that are not read."""
        return self._whole.read(tree)


def _space_of(trained: PyTree, is_read: list[bool]) -> Space:
    return dataclasses.replace(Space.of(trained), is_ignored=tuple(not flag for flag in is_read))
