"""Arrays that are sums of a few outer products, kept as their factors."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, node

# More terms than this are quicker to compile and to sum as a matrix product than written out.
_FEW_TERMS = 16
# The rows of an array this small are summed by a reduction. That compiles far sooner than a sum
# that is written out, but may store them.
_SMALL_ROW = 2**14


@node
class LowRank:
    """The array Σ_r factors[0][r] · factors[1][r].

    After the axis of r, a factor has all the array's axes. It covers some of them, and has length
    1 along the others. Along an axis that both cover, the array is a stack of low-rank matrices.
    """

    factors: tuple[jax.Array, ...]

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
        first, second = self.factors
        return LowRank((first * jnp.asarray(number, first.dtype), second))

    def confined(self, axes: Collection[int]) -> LowRank | None:
        """Return the same array with only its first factor covering `axes`, if that saves room."""
        first, second = self.factors
        of_first = covered(first).intersection(axes)
        of_second = covered(second).intersection(axes)
        if of_first < of_second:
            return LowRank((second, first)).confined(axes)
        if not of_second <= of_first:
            return None
        result = functools.reduce(LowRank._unstacked, sorted(of_second), self)
        return result if _tree.size(result) < math.prod(self.shape) else None

    def _unstacked(self, axis: int) -> LowRank:
        """Give each matrix along a shared axis its own terms, which are 0 in the other matrices."""
        first, second = (factor[:, None] for factor in self.factors)
        place = 2 + axis
        shape = (len(first), first.shape[place], *first.shape[2:])
        is_own = lax.broadcasted_iota(int, shape, 1) == lax.broadcasted_iota(int, shape, place)
        factors = jnp.where(is_own, first, 0), jnp.swapaxes(second, 1, place)
        return LowRank(tuple(lax.collapse(factor, 0, 2) for factor in factors))

    def dense(self) -> jax.Array:
        """Return the array itself, as an expression that its reader need not store."""
        return _sum_of_products(self.factors)

    def multiplied_out(self) -> jax.Array:
        """Return the array itself by the quickest way, which may store it."""
        return self.dense() if self.rank <= _FEW_TERMS else _matrix_product(self.factors)


def covered(factor: jax.Array) -> set[int]:
    """Return the axes of the array that one of its factors covers."""
    return {axis for axis, length in enumerate(factor.shape[1:]) if length != 1}


@jax.jit
def _squared_norm(factors: tuple[jax.Array, ...]) -> jax.Array:
    stack = [1 + axis for axis in sorted(set.intersection(*map(covered, factors)))]

    def gram(factor: jax.Array) -> jax.Array:
        by_matrix = jnp.moveaxis(factor, stack, range(len(stack)))
        rows = lax.collapse(by_matrix, len(stack) + 1)
        return jnp.matmul(rows, rows.mT, precision="highest")

    first, second = map(gram, factors)
    return jnp.sum(first * second)


@jax.jit
def _matrix_product(factors: tuple[jax.Array, ...]) -> jax.Array:
    first, second = factors
    axes = list(range(first.ndim))
    return jnp.einsum(first, axes, second, axes, axes[1:], precision="highest")


@jax.jit
def _sum_of_products(factors: tuple[jax.Array, ...]) -> jax.Array:
    # Written out, the sum fuses with its reader, where a matrix product would be stored.
    return functools.reduce(operator.add, map(operator.mul, *factors))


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
        return jax.tree.map(lambda factor: lax.collapse(factor, 0, 2), weighted)
    weights = weights.astype(rows.dtype)
    if len(rows) > 2 and rows.size <= len(rows) * _SMALL_ROW:
        return jnp.sum(jax.vmap(operator.mul)(weights, rows), axis=0)
    return functools.reduce(operator.add, map(operator.mul, weights, rows))
