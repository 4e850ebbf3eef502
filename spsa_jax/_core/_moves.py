"""The next centre: a tree, or θ plus a weighted sum of directions that is not made until asked.

A guard that reads the new parameters makes XLA store them beside the old. So a sum of draws is
guarded by its weights.
"""

from __future__ import annotations

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spsa_jax._core._directions import Directions
from spsa_jax._core._space import Space
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree, node
from spsa_jax._xla import _sharding
from spsa_jax._xla._store import hidden


class Move(abc.ABC):
    """Where a step leads."""

    @abc.abstractmethod
    def value(self) -> PyTree:
        """Return the next centre, which lies within the bounds."""

    @abc.abstractmethod
    def offset(self) -> PyTree:
        """Return the way there."""

    def entries(self, places: np.ndarray) -> jax.Array:
        """Return a few numbers of the offset, as `_tree.entries` does."""
        return _tree.entries(self.offset(), places)

    def length_bound(self) -> jax.Array | None:
        """Return a bound on the offset's entries, or None if a guard should read `value`."""
        return None


@node
class Jump(Move):
    """A move to a centre that is held in full."""

    start: PyTree
    end: PyTree

    def value(self) -> PyTree:
        return self.end

    def offset(self) -> PyTree:
        return optax.tree.sub(self.end, self.start)


@node
class Along(Move):
    """A move by a weighted mean of directions, in units of the scale.

    Attributes:
      lengths: A further factor for each leaf, or None.
    """

    start: PyTree
    space: Space
    directions: Directions
    weights: jax.Array
    lengths: jax.Array | None = None

    def value(self) -> PyTree:
        return self.space.move(self.start, self._unscaled())

    def offset(self) -> PyTree:
        if self.space.is_plain:
            return self._unscaled()
        return optax.tree.sub(self.value(), self.start)

    def entries(self, places: np.ndarray) -> jax.Array:
        if not self.space.is_plain:
            return super().entries(places)
        mean = _tree.weighted_mean(self.weights, self.directions.entries(places))
        return mean if self.lengths is None else self.lengths[:, None] * mean

    def length_bound(self) -> jax.Array | None:
        largest = self.directions.largest()
        if largest is None or self.space.scale is not None:
            return None
        bound = largest * jnp.mean(abs(self.weights))
        return bound if self.lengths is None else bound * jnp.sum(abs(self.lengths))

    def _unscaled(self) -> PyTree:
        mean = self.directions.weighted_mean(self.weights)
        mean = mean if self.lengths is None else by_leaf(self.lengths, mean)
        return _sharding.like(self.start, _low_rank.dense, mean)


def by_leaf(factors: jax.Array, tree: PyTree) -> PyTree:
    """Multiply each leaf of a tree by its own factor. A leaf may be a `LowRank`."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_low_rank.is_low_rank)
    places = list(map(np.int32, range(len(leaves))))
    if len(leaves) > _tree.FEW_LEAVES:
        places = hidden(places)
    return jax.tree.unflatten(
        structure, [_times(x, factors, i) for x, i in zip(leaves, places, strict=True)]
    )


@jax.jit
def _times(leaf: Any, factors: jax.Array, place: jax.Array) -> Any:
    factor = lax.dynamic_index_in_dim(factors, place, keepdims=False, allow_negative_indices=False)
    return leaf.times(factor) if _low_rank.is_low_rank(leaf) else factor.astype(leaf.dtype) * leaf
