"""Arrays that are sums of a few outer products, kept as their factors."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree, node


@node
class LowRank:
    """The array Σ_r Π_f factors[f][r].

    After the axis of r, a factor has all the array's axes. It covers some of them, and has length
    1 along the others. No two factors cover the same axis.
    """

    factors: tuple[jax.Array, ...]

    @classmethod
    def of_vectors(cls, vectors: Sequence[jax.Array]) -> LowRank:
        """Return Σ_r u[r] ⊗ v[r] ⊗ …, given u, v and so on."""
        axes = set(range(1, len(vectors) + 1))
        return cls(tuple(jnp.expand_dims(x, sorted(axes - {a})) for a, x in enumerate(vectors, 1)))

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(factor.shape[1:] for factor in self.factors))

    @property
    def rank(self) -> int:
        return len(self.factors[0])

    def map(self, function: Callable[[jax.Array], jax.Array]) -> LowRank:
        """Apply a function to each term of each factor."""
        return LowRank(tuple(map(jax.vmap(function), self.factors)))

    def times(self, number: Any) -> LowRank:
        """Return the array multiplied by a number."""
        first, *others = self.factors
        return LowRank((first * jnp.asarray(number, first.dtype), *others))

    def joined(self, axes: Collection[int]) -> LowRank:
        """Return the same array, with a first factor that covers all of `axes`."""
        covers = [any(factor.shape[1 + axis] != 1 for axis in axes) for factor in self.factors]
        chosen, others = _tree.partition(covers, self.factors)
        if not chosen:
            return self
        return LowRank((functools.reduce(operator.mul, chosen), *others))

    def dense(self) -> jax.Array:
        """Return the array itself."""
        return _sum_of_products(self.factors)


@jax.jit
def _squared_norm(factors: tuple[jax.Array, ...]) -> jax.Array:
    rows = (factor.reshape(len(factor), -1) for factor in factors)
    grams = (jnp.matmul(x, x.T, precision="highest") for x in rows)
    return jnp.sum(functools.reduce(operator.mul, grams))


@jax.jit
def _sum_of_products(factors: tuple[jax.Array, ...]) -> jax.Array:
    # Written out, the sum fuses with its reader, where a matrix product would be stored.
    terms = (functools.reduce(operator.mul, term) for term in zip(*factors, strict=True))
    return functools.reduce(operator.add, terms)


def is_low_rank(item: Any) -> bool:
    return isinstance(item, LowRank)


def dense(tree: PyTree) -> PyTree:
    """Multiply out every `LowRank` in a tree."""
    return _tree.map_parts(LowRank.dense, tree, LowRank)


def dense_rows(rows: PyTree) -> PyTree:
    """Multiply out every `LowRank` in a tree of rows, whose factors lead with the axis of rows."""
    return _tree.map_parts(jax.vmap(LowRank.dense), rows, LowRank)


def squared_norm(tree: PyTree) -> jax.Array:
    """Return the sum of the squares of the numbers in `dense(tree)`, from the factors."""
    leaves = jax.tree.leaves(tree, is_leaf=is_low_rank)
    sums = [_squared_norm(x.factors) for x in leaves if is_low_rank(x)]
    if arrays := [x for x in leaves if not is_low_rank(x)]:
        sums.append(_tree.squared_norm(arrays))
    return _tree.total(sums)


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Lay trees of rows end to end."""
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *trees)


def weighted_sum(weights: jax.Array, rows: PyTree) -> PyTree:
    """Return Σ_i weights[i] rows[i] for each leaf. That of a `LowRank` has all the rows' terms."""
    return jax.tree.map(functools.partial(_weighted_sum, weights), rows, is_leaf=is_low_rank)


@jax.jit
def _weighted_sum(weights: jax.Array, rows: jax.Array | LowRank) -> jax.Array | LowRank:
    if isinstance(rows, LowRank):
        weighted = jax.vmap(LowRank.times)(rows, weights)
        return jax.tree.map(lambda factor: jax.lax.collapse(factor, 0, 2), weighted)
    terms = map(operator.mul, weights.astype(rows.dtype), rows)
    return functools.reduce(operator.add, terms)
