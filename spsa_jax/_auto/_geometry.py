"""Sizes and moves for `auto`, inside the bounds."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._auto import _constants as c
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree

# For a normal x, the variance of log |x|, and the root mean square over the geometric mean.
_LOG_VARIANCE = math.pi**2 / 8
_ROOT_MEAN_SQUARE = 1.887
# No width is below this power of the smallest float, which leaves room to multiply by a rate.
_LEAST_POWER = 0.8


class Domain(NamedTuple):
    """Where the searches move: the space, and each coordinate's first scale."""

    space: Space
    scale: PyTree

    def room(self) -> PyTree:
        """Return the unit of the limits on probes. A start near 0 may be small by accident."""
        if self.space.scale is not None:
            return self.scale
        return jax.tree.map(lambda x: jnp.maximum(x, 1), self.scale)


def epsilon(like: jax.Array) -> float:
    """Return the relative rounding error of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: jax.Array) -> float:
    """Return the smallest normal number of an array's dtype."""
    return float(jnp.finfo(like.dtype).tiny)


def scaled(factor: jax.Array, tree: PyTree) -> PyTree:
    """Multiply a tree by a scalar, keeping the dtype of each leaf."""
    return jax.tree.map(lambda x: factor.astype(x.dtype) * x, tree)


@jax.custom_jvp
def hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return √(a² + b²). At the origin its derivative is 0, where that of JAX 0.12 is NaN."""
    return jnp.hypot(a, b)


@hypot.defjvp
def _hypot_jvp(legs: tuple[jax.Array, ...], dots: tuple[jax.Array, ...]) -> tuple[Any, Any]:
    length = hypot(*legs)
    divisor = jnp.where(length > 0, length, 1)
    return length, legs[0] / divisor * dots[0] + legs[1] / divisor * dots[1]


def largest(tree: PyTree) -> jax.Array:
    """Return the largest magnitude in the tree."""
    tops = (
        jnp.max(abs(x), initial=0).astype(_tree.working_dtype(tree)) for x in _tree.merged(tree)
    )
    return functools.reduce(jnp.maximum, tops)


def first_scale(params: PyTree, space: Space) -> PyTree:
    """Return each coordinate's scale: as given, else from its bounds, else from its start."""
    if space.scale is not None:
        return space.scaled(jax.tree.map(jnp.ones_like, params))
    if _tree.size(params) > c.TYPED_LIMIT:
        # A network's weights say what size they have, but not how far they must move.
        sizes = jax.tree.map(lambda x: jnp.maximum(c.FIRST_SHARE * _sizes(x), 1), params)
    else:
        sizes = jax.tree.map(lambda x: jnp.where(x == 0, 1, c.FIRST_SHARE * _sizes(x)), params)
    if space.lower is None:
        return sizes

    def within(size: jax.Array, lower: Any, upper: Any) -> jax.Array:
        span = jnp.broadcast_to(c.FIRST_SHARE * upper - c.FIRST_SHARE * lower, size.shape)
        # Bounds that are only there to say "no limit" tell nothing of the scale.
        return jnp.where((span > 0) & (span < c.NO_LIMIT * size), span, size)

    return jax.tree.map(within, sizes, space.lower, space.upper)


def _sizes(x: jax.Array) -> jax.Array:
    """Return |x|, pooled as far as its entries could be draws of one size (James and Stein)."""
    count = jnp.maximum(jnp.sum(x != 0), 1).astype(x.dtype)
    logs = jnp.log(jnp.where(x == 0, 1, abs(x)))
    mean = jnp.sum(logs) / count
    variance = jnp.sum(jnp.where(x == 0, 0, logs - mean) ** 2) / count
    own = 1 - 2 * _LOG_VARIANCE / jnp.maximum(variance, 2 * _LOG_VARIANCE)
    return jnp.maximum(_ROOT_MEAN_SQUARE * jnp.exp(mean + own * (logs - mean)), tiny(x))


def limit_widths(width: PyTree, params: PyTree, space: Space, share: float) -> PyTree:
    """Keep widths above the parameters' resolution, and within `share` of the walls' distance."""

    def limit(width: jax.Array, resolution: jax.Array, *walls: Any) -> jax.Array:
        size = jnp.maximum(abs(width), resolution)
        if walls:
            lower, upper = walls
            span = share * upper - share * lower
            size = jnp.minimum(size, jnp.broadcast_to(span, size.shape))
        size = jnp.maximum(size, tiny(width) ** _LEAST_POWER)
        return jnp.where(width < 0, -size, size)

    walls = () if space.lower is None else (space.lower, space.upper)
    return jax.tree.map(limit, width, space.resolution(params), *walls)


def move(params: PyTree, offset: PyTree, domain: Domain) -> tuple[PyTree, PyTree]:
    """Return where `offset` leads, and which coordinates turned at a wall."""
    space, scale = domain
    if space.lower is None:
        return jax.tree.map(jnp.add, params, offset), jax.tree.map(lambda _: False, params)
    pairs = jax.tree.map(fold, params, offset, space.lower, space.upper, scale)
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
    margin = c.WALL_MARGIN * jnp.minimum(scale, jnp.where(upper > lower, upper - lower, scale))

    def approach(distance: jax.Array, offset: jax.Array) -> tuple[jax.Array, ...]:
        """Return t/2m (at most 1), the distance that it stands for, and the fold's stretch."""
        # A wall further off has no effect, and an infinite distance would make derivatives NaN.
        distance = jnp.minimum(distance, abs(offset) + 2 * margin)
        root = jnp.sqrt(jnp.clip(distance / margin, tiny(x), 1))
        depth = jnp.minimum(root + (jnp.maximum(distance - margin, 0) + offset) / (2 * margin), 1)
        inner = jnp.minimum(abs(depth), 1)
        return depth, margin * (inner**2 + 2 * (abs(depth) - inner)), margin * (1 - root) ** 2

    low, above_lower, stretch_low = approach(x - lower, offset)
    high, below_upper, stretch_high = approach(upper - x, -offset)
    free = x + (offset - stretch_low + stretch_high)
    moved = jnp.where(low < 1, lower + above_lower, jnp.where(high < 1, upper - below_upper, free))
    return jnp.clip(moved, lower, upper), (low < 0) | (high < 0)
