"""The first scale of each coordinate, and moves and widths that keep within the bounds."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core._space import Space
from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._numerics import tiny
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

# For a normal x, the variance of log |x|, and the root mean square over the geometric mean.
_LOG_VARIANCE = math.pi**2 / 8
_ROOT_MEAN_SQUARE = 1.887
# No width is below this power of the smallest float, which leaves room to multiply by a rate.
_NARROWEST_POWER = 0.8


class Domain(NamedTuple):
    """Where the searches move: the space, and each coordinate's first scale."""

    space: Space
    scale: PyTree

    def limit_unit(self) -> PyTree:
        """Return the unit of the limits on probes. A start near 0 may be small by accident."""
        if self.space.scale is not None:
            return self.scale
        return jax.tree.map(lambda x: jnp.maximum(x, 1), self.scale)


def first_scale(params: PyTree, space: Space) -> PyTree:
    """Return each coordinate's scale: as given, else from its bounds, else from its start."""
    if space.scale is not None:
        return space.scaled(jax.tree.map(jnp.ones_like, params))
    is_network = _tree.size(params) > c.TYPED_LIMIT

    def from_start(x: jax.Array) -> jax.Array:
        size = c.FIRST_SHARE * _pooled_magnitudes(x)
        # A network's weights say what size they have, but not how far they must move.
        return jnp.maximum(size, 1) if is_network else jnp.where(x == 0, 1, size)

    sizes = jax.tree.map(from_start, params)
    if space.lower is None:
        return sizes

    def from_bounds(size: jax.Array, lower: Any, upper: Any) -> jax.Array:
        span = jnp.broadcast_to(c.FIRST_SHARE * upper - c.FIRST_SHARE * lower, size.shape)
        # Bounds that are only there to say "no limit" tell nothing of the scale.
        return jnp.where((span > 0) & (span < c.NO_LIMIT * size), span, size)

    return jax.tree.map(from_bounds, sizes, space.lower, space.upper)


def _pooled_magnitudes(x: jax.Array) -> jax.Array:
    """Return |x|, pooled as far as its entries could be draws of one size (James and Stein)."""
    count = jnp.maximum(jnp.sum(x != 0), 1).astype(x.dtype)
    logs = jnp.log(jnp.where(x == 0, 1, abs(x)))
    mean = jnp.sum(logs) / count
    variance = jnp.sum(jnp.where(x == 0, 0, logs - mean) ** 2) / count
    own_share = 1 - 2 * _LOG_VARIANCE / jnp.maximum(variance, 2 * _LOG_VARIANCE)
    pooled = jnp.exp(mean + own_share * (logs - mean))
    return jnp.maximum(_ROOT_MEAN_SQUARE * pooled, tiny(x))


def limit_widths(widths: PyTree, params: PyTree, space: Space, share: float) -> PyTree:
    """Keep widths above the parameters' resolution, and within `share` of the bounds' distance."""

    def limit(width: jax.Array, resolution: jax.Array, *bounds: Any) -> jax.Array:
        size = jnp.maximum(abs(width), resolution)
        if bounds:
            lower, upper = bounds
            span = share * upper - share * lower
            size = jnp.minimum(size, jnp.broadcast_to(span, size.shape))
        size = jnp.maximum(size, tiny(width) ** _NARROWEST_POWER)
        return jnp.where(width < 0, -size, size)

    bounds = () if space.lower is None else (space.lower, space.upper)
    return jax.tree.map(limit, widths, space.resolution(params), *bounds)


def move(params: PyTree, offset: PyTree, domain: Domain) -> tuple[PyTree, PyTree]:
    """Return where `offset` leads, and which coordinates were reflected at a bound."""
    space = domain.space
    if space.lower is None:
        reflected = jax.tree.map(lambda _: False, params)
        return jax.tree.map(jnp.add, params, offset), reflected
    pairs = jax.tree.map(fold, params, offset, space.lower, space.upper, domain.scale)
    return jax.tree.transpose(jax.tree.structure(params), None, pairs)


def fold(
    x: jax.Array, offset: jax.Array, lower: jax.Array, upper: jax.Array, scale: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return where `offset` takes `x`, and for each coordinate whether it was reflected.

    Within a margin m of a bound, the distance to the bound is t²/4m, where t is the coordinate in
    which `offset` is measured. So a slope that ends at a bound looks like a parabola around t = 0,
    and an optimum on a bound is found as fast as any other. pycma's `BoundTransform` does likewise.
    """
    lower = jnp.broadcast_to(jnp.asarray(lower, x.dtype), x.shape)
    upper = jnp.broadcast_to(jnp.asarray(upper, x.dtype), x.shape)
    margin = c.BOUND_MARGIN * jnp.minimum(scale, jnp.where(upper > lower, upper - lower, scale))
    low = _approach(x - lower, offset, margin)
    high = _approach(upper - x, -offset, margin)
    moved = _tree.first_of(
        (low.depth < 1, lower + low.distance),
        (high.depth < 1, upper - high.distance),
        otherwise=x + (offset - low.detour + high.detour),
    )
    return jnp.clip(moved, lower, upper), (low.depth < 0) | (high.depth < 0)


class _Approach(NamedTuple):
    """Where a move ends, as seen from one bound.

    Attributes:
      depth: t/2m, at most 1. It is below 1 within the margin, and negative after a reflection.
      distance: The distance to the bound that `depth` stands for.
      detour: How much longer the way out of the margin is in t than in x.
    """

    depth: jax.Array
    distance: jax.Array
    detour: jax.Array


def _approach(distance: jax.Array, offset: jax.Array, margin: jax.Array) -> _Approach:
    """Follow a move that starts at `distance` from a bound, and goes `offset` away from it."""
    # A bound further off has no effect, and an infinite distance would make derivatives NaN.
    distance = jnp.minimum(distance, abs(offset) + 2 * margin)
    first_depth = jnp.sqrt(jnp.clip(distance / margin, tiny(distance), 1))
    beyond_margin = jnp.maximum(distance - margin, 0)
    depth = jnp.minimum(first_depth + (beyond_margin + offset) / (2 * margin), 1)
    inner = jnp.minimum(abs(depth), 1)
    return _Approach(
        depth=depth,
        distance=margin * (inner**2 + 2 * (abs(depth) - inner)),
        detour=margin * (1 - first_depth) ** 2,
    )
