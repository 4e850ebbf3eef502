"""Small operations on pytrees of arrays."""

from __future__ import annotations

import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._trees._types import PyTree

# Each leaf costs the compiler a few kernels, so beyond this many the small ones are taken together.
FEW_LEAVES = 4
# That copies them, so they may have only this share of the tree's numbers, or else this many.
_SMALL_SHARE = 1 / 64
_SMALL_COUNT = 2**14


def partition(flags: Iterable[Any], items: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Return the items whose flag is set, and the others."""
    pairs = list(zip(flags, items, strict=True))
    return [x for flag, x in pairs if flag], [x for flag, x in pairs if not flag]


def combine(flags: Iterable[Any], flagged: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """Undo `partition`."""
    flagged = iter(flagged)
    others = iter(others)
    return [next(flagged if flag else others) for flag in flags]


def parts_of_type(tree: PyTree, kind: Any) -> list[Any]:
    """Return the outermost nodes and leaves of a tree that are instances of `kind`."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def map_parts(function: Callable[[Any], Any], tree: PyTree, kind: Any) -> PyTree:
    """Apply a function to those parts, and keep the rest."""
    return jax.tree.map(
        lambda part: function(part) if isinstance(part, kind) else part,
        tree,
        is_leaf=lambda part: isinstance(part, kind),
    )


def shapes_of(tree: PyTree) -> PyTree:
    """Return the shapes, and the dtypes that JAX will give the leaves."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), tree)


def stacked_shapes(tree: PyTree, *axes: int, sharding: Any = None) -> PyTree:
    """Return the shapes and dtypes of a tree, with these axes before its own."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*axes, *x.shape), x.dtype, sharding=sharding), tree
    )


def have_same_shapes(first: PyTree, second: PyTree) -> bool:
    """Tell whether two trees have the same structure, and leaves of the same shapes."""
    structure: Any = jax.tree.structure(first)
    if structure != jax.tree.structure(second):
        return False
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.shape(a) == np.shape(b) for a, b in pairs)


def row(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda x: x[index], tree)


def as_row(tree: PyTree) -> PyTree:
    """Give every leaf a leading axis of length 1."""
    return jax.tree.map(lambda x: x[None], tree)


def entries(tree: PyTree, places: np.ndarray) -> jax.Array:
    """Return a row for each leaf, with the numbers at that row's places in the flattened leaf."""

    def of_leaf(leaf: jax.Array, own: np.ndarray) -> jax.Array:
        if not leaf.size:
            return jnp.zeros(len(own), working_dtype(tree))
        return jnp.ravel(leaf)[own].astype(working_dtype(tree))

    return jnp.stack(list(map(of_leaf, jax.tree.leaves(tree), places)))


def offsets(sizes: Iterable[int]) -> list[int]:
    """Return where each of some things begins if they are laid end to end, and then their end."""
    return list(itertools.accumulate(sizes, initial=0))


def smallest(sizes: Sequence[int], room: int) -> list[int]:
    """Return the places of the smallest sizes that fit in `room`, or none if they are only few."""
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    sums = itertools.accumulate(sizes[i] for i in order)
    chosen = [i for i, so_far in zip(order, sums, strict=True) if so_far <= room]
    return sorted(chosen) if len(chosen) > FEW_LEAVES else []


def spare_room(tree: PyTree) -> int:
    """Return how many numbers are negligible beside a tree."""
    return max(int(_SMALL_SHARE * size(tree)), _SMALL_COUNT)


def is_split(array: Any) -> bool:
    """Tell whether an explicit mesh axis splits an array."""
    return any(jax.typeof(array).sharding.spec)


def small_groups(tree: PyTree) -> list[list[int]]:
    """Return the places of the small leaves that no mesh splits, in a list for each dtype."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) <= FEW_LEAVES:
        return []
    room = spare_room(leaves)
    sizes = [room + 1 if is_split(x) else jnp.size(x) for x in leaves]
    return by_dtype(leaves, smallest(sizes, room))


def by_dtype(leaves: Sequence[Any], places: Iterable[int]) -> list[list[int]]:
    """Return some places among the leaves, in a list for each dtype."""
    groups = collections.defaultdict(list)
    for place in places:
        groups[leaves[place].dtype].append(place)
    return list(groups.values())


def merged(tree: PyTree, groups: list[list[int]] | None = None) -> list[jax.Array]:
    """Return the numbers of a tree in fewer arrays: a vector for each group, then the rest."""
    groups = small_groups(tree) if groups is None else groups
    leaves = dict(enumerate(jax.tree.leaves(tree)))
    vectors = [jnp.concatenate([jnp.ravel(leaves.pop(i)) for i in group]) for group in groups]
    return [*vectors, *leaves.values()]


def size(tree: PyTree) -> int:
    """Count the numbers in a tree."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def nbytes(tree: PyTree) -> int:
    """Count the bytes in a tree."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def working_dtype(tree: PyTree) -> np.dtype:
    """Return the precision to compute in: that of the widest leaf, and at least float32."""
    wide = any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def widen(tree: PyTree) -> PyTree:
    """Take half-precision leaves to float32."""
    return jax.tree.map(lambda leaf: leaf.astype(working_dtype(leaf)), tree)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Give each leaf the dtype of its counterpart."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, like)


def select(condition: jax.Array, on_true: PyTree, on_false: PyTree) -> PyTree:
    """Choose between two trees by one flag."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> jax.Array:
    """Return the value of the first (flag, value) that holds."""
    return functools.reduce(
        lambda rest, case: jnp.where(case[0], case[1], rest), cases[::-1], otherwise
    )


def ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """Divide, with 0 and a finite derivative where the denominator is 0."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def all_finite(tree: PyTree) -> jax.Array:
    """Tell whether the tree is free of NaN and infinity."""
    flags = (jnp.all(lax.is_finite(leaf)) for leaf in merged(tree))
    return functools.reduce(operator.and_, flags)


def peaks(tree: PyTree) -> list[jax.Array]:
    """Return a few arrays that hold the tree's extremes in each dtype, and a NaN if it has any."""
    ends = collections.defaultdict(list)
    for leaf in merged(tree):
        ends[leaf.dtype].append(_extreme_words(leaf))
    return [
        lax.bitcast_convert_type(jnp.stack(words), dtype)
        for dtype, pairs in ends.items()
        for words in zip(*pairs, strict=True)
    ]


@jax.jit
def _extreme_words(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    # Read as a signed integer, the greatest is the most positive float; read as an unsigned one,
    # the most negative. NaN lies beyond infinity. Unlike `max`, this needs no copy of `x`.
    kinds = [np.dtype(f"{sign}{x.dtype.itemsize}") for sign in "iu"]
    words = tuple(lax.bitcast_convert_type(x, kind) for kind in kinds)
    zeros = tuple(kind.type(0) for kind in kinds)
    return lax.reduce(words, zeros, lambda a, b: tuple(map(lax.max, a, b)), range(x.ndim))


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_keys(tree: PyTree) -> PyTree:
    """Replace typed random keys by their words, which can be packed, selected and saved."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, tree)


def with_keys(tree: PyTree, like: Callable[[], PyTree]) -> PyTree:
    """Undo `without_keys`. If the tree may have held keys, `like()` gives its former dtypes."""
    if not any(leaf.dtype == jnp.uint32 for leaf in jax.tree.leaves(tree)):
        return tree

    def restored(leaf: Any, original: Any) -> Any:
        return jax.random.wrap_key_data(leaf, dtype=original.dtype) if _is_key(original) else leaf

    return jax.tree.map(restored, tree, like())


def as_state(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Return numbers or arrays as arrays of fixed dtypes, the floats among them of `dtype`."""

    def convert(leaf: Any) -> jax.Array:
        own = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(own, jnp.floating) else own)

    return jax.tree.map(convert, without_keys(tree))


def as_fixed(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Like `as_state`, but a float that has a dtype of its own keeps it."""

    def convert(leaf: Any) -> jax.Array:
        return as_state(leaf, dtype) if jax.typeof(leaf).weak_type else jnp.asarray(leaf)

    return jax.tree.map(convert, without_keys(tree))


def move_axis(tree: PyTree, source: int, destination: int) -> PyTree:
    """Move an axis of every leaf."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def outer(factors: tuple[Any, ...], rows: jax.Array) -> jax.Array:
    """Return the rows times the first factor, then times the second, and so on."""

    def times(factor: Any) -> jax.Array:
        is_one = isinstance(factor, int | float) and factor == 1
        return rows if is_one else jnp.asarray(factor, rows.dtype) * rows

    return jnp.concatenate([times(factor) for factor in factors])


def weighted_mean(weights: jax.Array, rows: PyTree) -> PyTree:
    """Return the mean over the leading axis of each leaf, with a factor for each row."""

    def mean(x: jax.Array) -> jax.Array:
        if len(weights) == 1:
            return weights[0].astype(x.dtype) * x[0]
        column = weights.astype(x.dtype).reshape((-1,) + (1,) * (x.ndim - 1))
        return jnp.mean(column * x, axis=0)

    return jax.tree.map(mean, rows)


def any_true(tree: PyTree) -> jax.Array:
    """Tell whether any entry of the tree is true."""
    return functools.reduce(operator.or_, map(jnp.any, merged(tree)))


def total(tree: PyTree) -> jax.Array:
    """Return the sum of every number in the tree, in the precision of its widest leaf."""
    sums = [jnp.sum(leaf).astype(working_dtype(tree)) for leaf in merged(tree)]
    return sum(sums[1:], sums[0])


def squared_norm(tree: PyTree) -> jax.Array:
    """Return the sum of the squares of every number in the tree."""
    return total(list(map(jnp.square, merged(tree))))
