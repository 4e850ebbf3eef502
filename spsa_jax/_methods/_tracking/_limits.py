"""How far `tracking` may probe and move in each coordinate."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._paper._gains import natural_unit
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _inputs

# With no `max_gain`, the limit is this share of a coordinate's size, and of θ's way so far.
_SHARE_OF_SIZE = 0.3
# Bounds give this share of their width as that size, unless they are so many times as wide as the
# start suggests, and are only there to say "no limit".
_SHARE_OF_BOUNDS = 0.5
_NO_LIMIT = 1e4
# A leaf with so many entries shows their size by their spread, whatever offset they share. A guess
# that is too small only costs time, since the limit grows.
_MANY_ENTRIES = 4
# Entries that differ by less than this share of their size count as equal.
_LEAST_SPREAD = 1e-4


class Limits(NamedTuple):
    """The limit on the gain, for the parameters as one vector.

    Attributes:
      units: Each coordinate's share of the gain. The largest is 1.
      first: The limit at the start.
      origin: The start.
    """

    units: jax.Array
    first: jax.Array
    origin: jax.Array

    @classmethod
    def of(cls, params: PyTree, space: Space, max_gain: PyTree) -> Limits:
        """Return the limits for a start."""
        if max_gain is None:
            limits = _SHARE_OF_SIZE * _sizes(params, space)
        elif space.scale is None:
            limits = _given(max_gain, params, space)
        else:
            sizes = _sizes(params, space)
            limits = sizes * jnp.min(_given(max_gain, params, space) / sizes)
        first = jnp.max(limits)
        return cls(limits / first, first, vector(params))

    def at(self, params: PyTree, space: Space, max_gain: PyTree) -> jax.Array:
        """Return the limit at θ. With no `max_gain` it grows with θ, as the paper's gain does."""
        if max_gain is not None:
            return jnp.min(_given(max_gain, params, space) / self.units)
        way = _SHARE_OF_SIZE * (vector(params) - self.origin) / (self.first * self.units)
        return self.first * jnp.sqrt(1 + jnp.mean(way**2))


def vector(tree: PyTree) -> jax.Array:
    """Return a tree like the parameters as one vector."""
    return _flat.ravel_in_jax(tree, _tree.working_dtype(tree))


def spans(params: PyTree, space: Space) -> Any:
    """Return each coordinate's size according to its bounds, which is ∞ with none."""
    if space.lower is None:
        return np.float32(np.inf)
    lower, upper = (_filled(params, side) for side in (space.lower, space.upper))
    return _SHARE_OF_BOUNDS * upper - _SHARE_OF_BOUNDS * lower


def _filled(params: PyTree, entries: PyTree) -> jax.Array:
    return vector(jax.tree.map(jnp.full_like, params, entries))


def _given(max_gain: PyTree, params: PyTree, space: Space) -> jax.Array:
    """Return the user's limits, less what would only carry the probes from bound to bound."""
    limits = _filled(params, _inputs.spread_over("max_gain", max_gain, params))
    room = jnp.asarray(spans(params, space), limits.dtype)
    return jnp.where(room > 0, jnp.minimum(limits, room), limits)


def _sizes(params: PyTree, space: Space) -> jax.Array:
    """Return each coordinate's size: its scale, else from its bounds, else from its leaf."""
    if space.scale is not None:
        return _filled(params, space.scale)

    def of_leaf(x: jax.Array) -> jax.Array:
        around = jnp.mean(x) if x.size >= _MANY_ENTRIES else 0
        spread, whole = jax.lax.stop_gradient((jnp.mean((x - around) ** 2), jnp.mean(x**2)))
        differ = spread > _LEAST_SPREAD**2 * whole
        size = _tree.first_of((differ, jnp.sqrt(spread)), (whole > 0, jnp.sqrt(whole)), otherwise=1)
        return jnp.full_like(x, natural_unit(max(_tree.size(params), 1)) * size)

    sizes = vector(jax.tree.map(of_leaf, params))
    room = jnp.asarray(spans(params, space), sizes.dtype)
    return jnp.where((room > 0) & (room < _NO_LIMIT * jnp.maximum(sizes, 1)), room, sizes)
