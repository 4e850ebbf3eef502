"""Arithmetic that keeps its dtype and its precision, on any device."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


def epsilon(like: jax.Array) -> float:
    """Return the relative rounding error of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: jax.Array) -> float:
    """Return the smallest normal number of an array's dtype."""
    return float(jnp.finfo(like.dtype).tiny)


def rounding(value: jax.Array) -> jax.Array:
    """Return the size of a rounding error in `value`."""
    return epsilon(value) * abs(value)


def scaled(factor: jax.Array, tree: PyTree) -> PyTree:
    """Multiply a tree by a scalar, keeping the dtype of each leaf."""
    return jax.tree.map(lambda x: factor.astype(x.dtype) * x, tree)


@jax.custom_jvp
def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return √(a² + b²). At the origin its derivative is 0, where that of JAX 0.12 is NaN."""
    return jnp.hypot(a, b)


@hypot.defjvp
def _hypot_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    a, b = primals
    da, db = tangents
    length = hypot(a, b)
    divisor = jnp.where(length > 0, length, 1)
    return length, a / divisor * da + b / divisor * db


def largest(tree: PyTree) -> jax.Array:
    """Return the largest magnitude in the tree."""
    dtype = _tree.working_dtype(tree)
    tops = (jnp.max(abs(x), initial=0).astype(dtype) for x in _tree.merged(tree))
    return functools.reduce(jnp.maximum, tops)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a @ b`, in full precision on any device."""
    if a.ndim == 2 and b.ndim == 2 and len(a) > 1:
        return jnp.matmul(a, b, precision="highest")
    # As a sum, a product with one vector fuses with the work around it.
    if b.ndim == 1:
        return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
    return jnp.sum(a[..., None] * jnp.broadcast_to(b, (*a.shape, b.shape[1])), axis=-2)
