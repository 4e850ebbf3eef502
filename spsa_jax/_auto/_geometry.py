"""Lengths and moves for `auto`, in the units of the scale and inside the bounds."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree

# The margin of a wall, as a share of the scale or of the distance between the walls.
_MARGIN = 0.1


def scaled(factor: jax.Array, tree: PyTree) -> PyTree:
    """Multiply a tree by a scalar, keeping the dtype of each leaf."""
    return jax.tree.map(lambda x: factor.astype(x.dtype) * x, tree)


def total(function: Callable[[jax.Array], jax.Array], tree: PyTree) -> jax.Array:
    """Return the sum of `function` over every number in the tree."""
    return _tree.total(jax.tree.map(function, tree))


def units_of(params: PyTree, space: Space) -> PyTree:
    """Return the scale of each coordinate."""
    return space.scaled(jax.tree.map(jnp.ones_like, params))


def mean_size(widths: PyTree, space: Space) -> jax.Array:
    """Return the mean width in units of the scale."""
    size = total(abs, space.unscaled(widths))
    return jnp.maximum(size / _tree.size(widths), float(jnp.finfo(size.dtype).tiny))


def largest(tree: PyTree, space: Space) -> jax.Array:
    """Return the largest magnitude in the tree, in units of the scale."""
    dtype, leaves = _tree.working_dtype(tree), jax.tree.leaves(space.unscaled(tree))
    return functools.reduce(jnp.maximum, (jnp.max(abs(x), initial=0).astype(dtype) for x in leaves))


def limit_widths(widths: PyTree, params: PyTree, space: Space) -> PyTree:
    """Keep the widths above the parameters' resolution and between the walls."""

    def limit(width: jax.Array, resolution: jax.Array, *walls: Any) -> jax.Array:
        size = jnp.maximum(abs(width), resolution)
        if walls:
            size = jnp.minimum(size, jnp.broadcast_to((walls[1] - walls[0]) / 3, size.shape))
        size = jnp.maximum(size, float(jnp.finfo(width.dtype).tiny) ** 0.8)
        return jnp.where(width < 0, -size, size)

    walls = () if space.lower is None else (space.lower, space.upper)
    return jax.tree.map(limit, widths, space.resolution(params), *walls)


def move(params: PyTree, offset: PyTree, space: Space) -> tuple[PyTree, PyTree]:
    """Return where `offset` leads, and which coordinates turned at a wall."""
    if space.lower is None:
        return optax.tree.add(params, offset), jax.tree.map(lambda _: False, params)
    walls = space.lower, space.upper, units_of(params, space)
    pairs = jax.tree.map(fold, params, offset, *walls)
    return jax.tree.transpose(jax.tree.structure(params), None, pairs)


def fold(
    x: jax.Array, offset: jax.Array, lower: jax.Array, upper: jax.Array, scale: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return where `offset` takes `x`, and for each coordinate whether it turned at a wall.

    Within a margin m of a wall, the distance to the wall is t²/4m, where t is the coordinate in
    which `offset` is measured. So a slope that ends at a wall looks like a parabola around t = 0,
    and an optimum on a wall is found as fast as any other. pycma's `BoundTransform` does likewise.
    """
    lower, upper = (jnp.broadcast_to(jnp.asarray(b, x.dtype), x.shape) for b in (lower, upper))
    tiny = float(jnp.finfo(x.dtype).tiny)
    margin = _MARGIN * jnp.minimum(scale, jnp.where(upper > lower, upper - lower, scale))

    def approach(distance: jax.Array, offset: jax.Array) -> tuple[jax.Array, ...]:
        """Return t/2m (at most 1), the distance that it stands for, and the fold's stretch."""
        root = jnp.sqrt(jnp.clip(distance / margin, tiny, 1))
        depth = jnp.minimum(root + (jnp.maximum(distance - margin, 0) + offset) / (2 * margin), 1)
        inner = jnp.minimum(abs(depth), 1)
        return depth, margin * (inner**2 + 2 * (abs(depth) - inner)), margin * (1 - root) ** 2

    low, above_lower, stretch_low = approach(x - lower, offset)
    high, below_upper, stretch_high = approach(upper - x, -offset)
    free = x + (offset - stretch_low + stretch_high)
    moved = jnp.where(low < 1, lower + above_lower, jnp.where(high < 1, upper - below_upper, free))
    return jnp.clip(moved, lower, upper), (low < 0) | (high < 0)
