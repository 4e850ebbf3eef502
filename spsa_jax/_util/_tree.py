"""Small operations on pytrees of arrays."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._util._types import PyTree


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


def all_finite(tree: PyTree) -> jax.Array:
    """Tell whether the tree is free of NaN and infinity."""
    flags = (jnp.all(lax.is_finite(leaf)) for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, flags)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_keys(tree: PyTree) -> PyTree:
    """Replace typed random keys by their words, which can be packed, selected and saved."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, tree)


def may_hold_keys(tree: PyTree) -> bool:
    """Tell whether `without_keys` may have changed the tree."""
    return any(leaf.dtype == jnp.uint32 for leaf in jax.tree.leaves(tree))


def with_keys(tree: PyTree, like: PyTree) -> PyTree:
    """Undo `without_keys`, given the shapes and dtypes that the tree had."""
    wrap = lambda words, key: jax.random.wrap_key_data(words, dtype=key.dtype)
    return jax.tree.map(lambda x, old: wrap(x, old) if _is_key(old) else x, tree, like)


def as_state(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Return numbers or arrays as arrays of fixed dtypes, the floats among them of `dtype`."""
    kind = lambda x: (
        dtype if jnp.issubdtype(jnp.result_type(x), jnp.floating) else jnp.result_type(x)
    )
    return jax.tree.map(lambda x: jnp.asarray(x, kind(x)), without_keys(tree))


def outer(factors: tuple[float, ...], rows: jax.Array) -> jax.Array:
    """Return the rows times the first factor, then times the second, and so on."""
    return jnp.concatenate([rows if factor == 1 else factor * rows for factor in factors])


def weighted_mean(weights: jax.Array, rows: PyTree) -> PyTree:
    """Return the mean over the leading axis of each leaf, with a factor for each row."""
    column = lambda x: weights.astype(x.dtype).reshape((-1,) + (1,) * (x.ndim - 1))
    return jax.tree.map(lambda x: jnp.mean(column(x) * x, axis=0), rows)


def any_true(tree: PyTree) -> jax.Array:
    """Tell whether any entry of the tree is true."""
    return functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(tree)))


def total(tree: PyTree) -> jax.Array:
    """Return the sum of every number in the tree, in the precision of its widest leaf."""
    sums = [jnp.sum(leaf).astype(working_dtype(tree)) for leaf in jax.tree.leaves(tree)]
    return sum(sums[1:], sums[0])
