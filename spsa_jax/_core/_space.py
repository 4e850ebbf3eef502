"""The space that the parameters live in: its precision, its bounds and its units."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import PyTree, node, static

# On a bound, a probe keeps this share of its size and its centre moves inward to make room.
_SHARE_AT_BOUND = 0.1
# A gain survives rounding if it is this many times the spacing of the numbers.
LEAST_SPACINGS = 2


@node
class Space:
    """What a method must respect. `lower`, `upper` and `scale` broadcast against each leaf.

    Attributes:
      dtypes: For each leaf, the dtype that the objective sees. Methods compute in at least float32.
      lower, upper: The bounds, or None for both.
      scale: The size of a sensible change, or None.
      is_ignored: For each leaf, whether the objective is known not to read it. It may be empty.
    """

    dtypes: tuple[np.dtype, ...] = static()
    lower: PyTree = None
    upper: PyTree = None
    scale: PyTree = None
    is_ignored: tuple[bool, ...] = static(default=())

    @classmethod
    def of(cls, params: PyTree) -> Space:
        """Return the unbounded space of parameters like these."""
        return cls(tuple(np.dtype(leaf.dtype) for leaf in jax.tree.leaves(params)))

    def _zip_dtypes(self, function: Any, tree: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(leaves, self.dtypes, strict=True)
        return jax.tree.unflatten(structure, [function(leaf, dtype) for leaf, dtype in pairs])

    @property
    def has_half_precision(self) -> bool:
        """Whether the objective sees some leaf in less than the working precision."""
        return any(dtype.itemsize < 4 for dtype in self.dtypes)

    @property
    def is_plain(self) -> bool:
        """Whether there are neither bounds nor a scale."""
        return self.lower is None and self.scale is None

    def as_vector(self, params: PyTree) -> tuple[Any, Any, Space]:
        """Return functions from trees like `params` to one vector and back, and its space."""
        dtype = _tree.working_dtype(params)

        def spread(entry: Any, leaf: Any) -> jax.Array:
            return jnp.broadcast_to(jnp.asarray(entry, dtype), leaf.shape)

        def ravel(tree: PyTree) -> jax.Array | None:
            return None if tree is None else _flat.ravel_in_jax(jax.tree.map(spread, tree, params))

        def unravel(vector: jax.Array) -> PyTree:
            return _tree.cast_like(_flat.unravel(vector, params), params)

        precisions = self._zip_dtypes(lambda x, own: np.full(x.size, jnp.finfo(own).eps), params)
        space = _VectorSpace(
            dtypes=(dtype,),
            lower=ravel(self.lower),
            upper=ravel(self.upper),
            scale=ravel(self.scale),
            precisions=_flat.ravel(precisions, dtype=dtype),
        )
        return ravel, unravel, space

    def read(self, tree: PyTree, otherwise: PyTree = None) -> PyTree:
        """Return a tree with zeros, or `otherwise`, for the leaves that the objective ignores."""
        if not any(self.is_ignored):
            return tree
        leaves, structure = jax.tree.flatten(tree)
        others = [0] * len(leaves) if otherwise is None else jax.tree.leaves(otherwise)
        triples = zip(leaves, others, self.is_ignored, strict=True)
        return jax.tree.unflatten(
            structure,
            [jnp.full_like(x, other) if is_ignored else x for x, other, is_ignored in triples],
        )

    def cast(self, points: PyTree) -> PyTree:
        """Round points to the user's dtypes."""
        return self._zip_dtypes(lambda leaf, dtype: leaf.astype(dtype), points)

    def rounded(self, points: PyTree) -> PyTree:
        """Return points as the objective sees them, but in working precision."""
        return _tree.widen(self.cast(points))

    def resolution(self, params: PyTree) -> PyTree:
        """Return, for each coordinate, the smallest gain that survives rounding."""
        return self._zip_dtypes(
            lambda x, dtype: LEAST_SPACINGS * float(jnp.finfo(dtype).eps) * abs(x), params
        )

    def resolvable(self, gain: jax.Array, params: PyTree) -> PyTree:
        """Return the gain for each coordinate, widened where rounding would swallow a probe."""
        least = self.unscaled(self.resolution(params))
        return jax.tree.map(lambda x: jnp.maximum(gain.astype(x.dtype), x), least)

    def unscaled(self, tree: PyTree) -> PyTree:
        """Divide a tree like the parameters by `scale`."""
        if self.scale is None:
            return tree
        return jax.tree.map(lambda x, unit: x / jnp.broadcast_to(unit, x.shape), tree, self.scale)

    def scaled(self, tree: PyTree) -> PyTree:
        """Multiply a tree like the parameters by `scale`."""
        if self.scale is None:
            return tree
        return jax.tree.map(lambda x, unit: x * jnp.broadcast_to(unit, x.shape), tree, self.scale)

    def project(self, points: PyTree) -> PyTree:
        """Return the nearest points within the bounds."""
        if self.lower is None:
            return points
        return jax.tree.map(_clip, points, self.lower, self.upper)

    def excludes(self, points: PyTree) -> Any:
        """Tell whether any coordinate of some points lies beyond its bounds. NaN does not."""
        if self.lower is None:
            return np.False_

        def is_beyond(x: jax.Array, nearest: jax.Array) -> jax.Array:
            return (x < nearest) | (x > nearest)

        return _tree.any_true(jax.tree.map(is_beyond, points, self.project(points)))

    def move(self, params: PyTree, updates: PyTree) -> PyTree:
        """Return `params + updates`, with the updates in units of the scale, within the bounds."""
        return self.project(jax.tree.map(jnp.add, params, self.scaled(updates)))

    def probe(self, params: PyTree, offsets: PyTree, widths: PyTree) -> PyTree:
        """Return `params + offsets`, fitted into the bounds.

        Cutting a probe off on one side only would move its mean and bias the estimate. So each
        offset is cut on both sides alike, at the distance to the nearest bound.

        Args:
          params: The centre.
          offsets: The wanted displacements, stacked on a leading axis.
          widths: Their typical size, for each leaf or each coordinate.
        """
        if self.lower is None:
            return jax.tree.map(lambda x, offset: x[None] + offset, params, offsets)

        def fit(x: Any, offset: Any, width: Any, lower: Any, upper: Any) -> jax.Array:
            # Finite even with no bound, so that an infinite bound plus the room is not NaN.
            distance = jnp.minimum(jnp.minimum(x - lower, upper - x), jnp.finfo(x.dtype).max)
            room = _clip(distance, _SHARE_AT_BOUND * width, upper / 2 - lower / 2)
            center = _clip(x, lower + room, upper - room)
            return _clip(center[None] + _clip(offset, -room, room), lower, upper)

        return jax.tree.map(fit, params, offsets, widths, self.lower, self.upper)


@node
class _VectorSpace(Space):
    """The space of several leaves as one vector, each coordinate with its own precision."""

    precisions: Any = None

    def resolution(self, params: jax.Array) -> jax.Array:
        return LEAST_SPACINGS * self.precisions * abs(params)


def _clip(x: jax.Array, lower: Any, upper: Any) -> jax.Array:
    return jnp.clip(x, jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape))
