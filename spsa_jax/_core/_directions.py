"""The directions of a step: held in full, or drawn again whenever one of them is needed."""

from __future__ import annotations

import abc
from typing import Any

import jax
import numpy as np

from spsa_jax._core._exploration import Exploration
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._low_rank import LowRank
from spsa_jax._trees._types import PyTree, Scalar, node, static
from spsa_jax._xla import _sharding
from spsa_jax._xla._store import after, stored

# No direction is taken to have an entry as large as this.
_LARGEST_DRAW = 2.0**20


class Directions(abc.ABC):
    """Some trees like the parameters, such as the ξ of a step. `len` counts them."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def all(self) -> PyTree:
        """Return them, stacked on a leading axis. That takes a copy of the parameters for each."""

    def one(self, number: Any, earlier: jax.Array | None = None) -> PyTree:
        """Return one, not before the value `earlier` is known. A leaf may be a `LowRank`."""
        return _tree.row(self.all(), number)

    def weighted_mean(self, weights: jax.Array) -> PyTree:
        """Return their mean, with a factor for each. A leaf may be a `LowRank`."""
        return _tree.weighted_mean(weights, self.all())

    def entries(self, places: np.ndarray) -> jax.Array:
        """Return a few numbers of each, as `_tree.entries` does."""
        return jax.vmap(lambda row: _tree.entries(row, places))(self.all())

    def largest(self) -> Scalar | None:
        """Return a bound on their entries, if a move along them is better guarded unseen."""
        return None

    def has_low_rank(self, leaf: Any) -> bool:
        """Tell whether `one` gives a `LowRank` for a leaf like this."""
        return False

    def made(self) -> Drawn:
        """Return them held in full."""
        return Drawn(self.all())


@node
class Drawn(Directions):
    """Directions that are held in full."""

    rows: PyTree

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def all(self) -> PyTree:
        return self.rows


@node
class Redrawn(Directions):
    """The ξ of one step of an exploration with no state, for parameters like `like`."""

    exploration: Exploration
    key: jax.Array
    step: jax.Array
    like: PyTree
    count: int = static()

    def __len__(self) -> int:
        return self.count

    def all(self) -> PyTree:
        def draw(like: PyTree, exploration: Any, key: jax.Array, step: jax.Array) -> PyTree:
            xi, _ = exploration.sample(None, key, step, like, self.count)
            return xi

        inputs = self.like, self.exploration, self.key, self.step
        return stored(_sharding.like(self.like, draw, *inputs))

    def one(self, number: Any, earlier: jax.Array | None = None) -> PyTree:
        def draw(like: PyTree, exploration: Any, key: jax.Array, step: Any, number: Any) -> PyTree:
            return exploration.term(None, key, step, like, self.count, number)

        inputs = self.like, self.exploration, after(earlier, self.key), self.step, number
        return _sharding.like(self.like, draw, *inputs)

    def weighted_mean(self, weights: jax.Array) -> PyTree:
        def draw(like: PyTree, exploration: Any, key: jax.Array, step: jax.Array) -> PyTree:
            return exploration.terms(key, step, like, self.count)

        inputs = self.like, self.exploration, self.key, after(weights[-1], self.step)
        mean = _low_rank.weighted_sum(
            weights / self.count, _sharding.like(self.like, draw, *inputs)
        )
        # Unless they are stored, the factors are drawn again for each entry of their matrices.
        factors = iter(stored(_tree.parts_of_type(mean, LowRank)))
        return _tree.map_parts(lambda _: next(factors), mean, LowRank)

    def entries(self, places: np.ndarray) -> jax.Array:
        return self.exploration.entries(self.key, self.step, self.like, self.count, places)

    def largest(self) -> Scalar:
        return _LARGEST_DRAW

    def has_low_rank(self, leaf: Any) -> bool:
        return self.exploration.has_low_rank(leaf)
