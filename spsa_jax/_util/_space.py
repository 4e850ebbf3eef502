"""The space that the parameters live in: its precision, its walls and its units."""

from __future__ import annotations

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._util import _checks, _flat, _tree
from spsa_jax._util._template import Template, in_order, is_pandas
from spsa_jax._util._types import PyTree, node, static

# On a wall, a probe keeps this share of its size and its centre moves inward to make room.
_SHARE_AT_WALL = 0.1


@node
class Space:
    """What a method must respect. `lower`, `upper` and `scale` broadcast against each leaf.

    Attributes:
      dtypes: For each leaf, the dtype that the objective sees. Methods compute in at least float32.
      lower, upper: The bounds, or None for both.
      scale: The size of a sensible change, or None.
    """

    dtypes: tuple[np.dtype, ...] = static()
    lower: PyTree = None
    upper: PyTree = None
    scale: PyTree = None

    @classmethod
    def of(cls, params: PyTree) -> Space:
        """Return the unbounded space of parameters like these."""
        return cls(tuple(np.dtype(leaf.dtype) for leaf in jax.tree.leaves(params)))

    def _zip_dtypes(self, function: Any, tree: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(leaves, self.dtypes, strict=True)
        return jax.tree.unflatten(structure, [function(leaf, dtype) for leaf, dtype in pairs])

    def as_vector(self, params: PyTree) -> tuple[Any, Any, Space]:
        """Return functions from trees like `params` to one vector and back, and its space."""
        dtype = _tree.working_dtype(params)

        def inward(tree: PyTree) -> jax.Array:
            spread = lambda x, like: jnp.broadcast_to(jnp.asarray(x, dtype), like.shape).ravel()
            return jnp.concatenate(jax.tree.leaves(jax.tree.map(spread, tree, params)))

        outward = lambda vector: _tree.cast_like(_flat.unravel(vector, params), params)
        lower, upper, scale = (
            None if side is None else inward(side) for side in (self.lower, self.upper, self.scale)
        )
        leaves = zip(jax.tree.leaves(params), self.dtypes, strict=True)
        roundings = np.concatenate(
            [np.full(x.size, jnp.finfo(kind).eps, dtype) for x, kind in leaves]
        )
        return inward, outward, _VectorSpace((dtype,), lower, upper, scale, roundings)

    def in_units_of_scale(self) -> Space:
        """Return the space of the `unscaled` parameters."""
        if self.scale is None:
            return self
        lower, upper = (
            None if side is None else jax.tree.map(jnp.divide, side, self.scale)
            for side in (self.lower, self.upper)
        )
        ones = jax.tree.map(jnp.ones_like, self.scale)
        return _UnscaledSpace(self.dtypes, lower, upper, ones, self)

    def actual(self, params: PyTree) -> PyTree:
        """Return parameters in the units that the objective sees."""
        return params

    def cast(self, points: PyTree) -> PyTree:
        """Round points to the user's dtypes."""
        return self._zip_dtypes(lambda leaf, dtype: leaf.astype(dtype), points)

    def resolution(self, params: PyTree) -> PyTree:
        """Return, for each coordinate, the smallest gain that survives rounding."""
        return self._zip_dtypes(lambda x, dtype: 2 * float(jnp.finfo(dtype).eps) * abs(x), params)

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

    def move(self, params: PyTree, updates: PyTree) -> PyTree:
        """Return `params + updates`, with the updates in units of the scale, within the bounds."""
        return self.project(jax.tree.map(jnp.add, params, self.scaled(updates)))

    def probe(self, params: PyTree, offsets: PyTree, widths: PyTree) -> PyTree:
        """Return `params + offsets`, fitted into the bounds.

        Cutting a probe off on one side only would move its mean and bias the estimate. So each
        offset is cut on both sides alike, at the distance to the nearest wall.

        Args:
          params: The centre.
          offsets: The wanted displacements, stacked on a leading axis.
          widths: Their typical size, for each leaf or each coordinate.
        """
        if self.lower is None:
            return jax.tree.map(lambda x, offset: x[None] + offset, params, offsets)

        def fit(x: Any, offset: Any, width: Any, lower: Any, upper: Any) -> jax.Array:
            # Finite even with no wall, so that an infinite bound plus the room is not NaN.
            distance = jnp.minimum(jnp.minimum(x - lower, upper - x), jnp.finfo(x.dtype).max)
            room = _clip(distance, _SHARE_AT_WALL * width, upper / 2 - lower / 2)
            center = _clip(x, lower + room, upper - room)
            return _clip(center[None] + _clip(offset, -room, room), lower, upper)

        return jax.tree.map(fit, params, offsets, widths, self.lower, self.upper)


@node
class _VectorSpace(Space):
    """The space of several leaves as one vector, each coordinate with its own precision."""

    roundings: Any = None

    def resolution(self, params: jax.Array) -> jax.Array:
        return 2 * self.roundings * abs(params)


@node
class _UnscaledSpace(Space):
    """A space in units of the scale of its `original`."""

    original: Any = None

    def actual(self, params: PyTree) -> PyTree:
        return self.original.scaled(params)


def _clip(x: jax.Array, lower: Any, upper: Any) -> jax.Array:
    return jnp.clip(x, jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape))


def _is_list_of_numbers(item: Any) -> bool:
    is_number = lambda x: isinstance(x, numbers.Number) or _is_list_of_numbers(x)
    return type(item) in (list, tuple) and len(item) > 0 and all(map(is_number, item))


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Read each plain list or tuple of numbers as one array."""
    convert = lambda item: np.array(item) if _is_list_of_numbers(item) else item
    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


def template_of(x0: PyTree) -> Template:
    """Return how the user wrote a start."""
    return Template.of(in_order(lists_to_arrays(x0), x0))


def as_params(x0: PyTree) -> PyTree:
    """Return a start as a pytree of float arrays, or say what is wrong with it.

    JAX arrays stay as they are. Everything else is copied into NumPy arrays, in float64 unless it
    has a float dtype of its own.
    """

    def convert(path: Any, leaf: Any) -> Any:
        if is_pandas(leaf) and np.asarray(leaf).dtype == object:
            leaf = leaf.infer_objects().convert_dtypes().to_numpy(na_value=np.nan).tolist()
        array = leaf if isinstance(leaf, jax.Array) else np.array(None if callable(leaf) else leaf)
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            where = f" at `x0{jax.tree_util.keystr(path)}`" if path else ""
            remedy = " Split such leaves off, for an Equinox module with `eqx.partition`."
            raise TypeError(
                f"`x0` must hold real numbers; got {leaf!r:.60}{where}.{remedy if path else ''}"
            )
        if jnp.issubdtype(array.dtype, jnp.floating):
            return array
        return array.astype(float) if _checks.is_traced(array) else np.array(array, float)

    params = jax.tree.map_with_path(convert, lists_to_arrays(x0))
    leaves = jax.tree.leaves(params)
    if not any(leaf.size for leaf in leaves):
        raise ValueError("`x0` is empty; it must hold at least one number.")
    if not all(_checks.is_traced(leaf) or np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("`x0` holds NaN or infinity; start from a finite point.")
    return params


def spread_over(name: str, value: PyTree, params: PyTree) -> PyTree:
    """Expand one number, or a prefix of the parameters' tree, to an entry for each leaf."""
    is_none = lambda item: item is None
    try:
        spread = jax.tree.map(
            lambda entry, branch: jax.tree.map(lambda _: entry, branch),
            value,
            params,
            is_leaf=is_none,
        )
    except ValueError as error:
        raise ValueError(f"`{name}` must be one number or a pytree like `x0`: {error}") from None
    structure: Any = jax.tree.structure(params)
    entries = structure.flatten_up_to(spread)
    for entry, leaf in zip(entries, jax.tree.leaves(params), strict=True):
        if np.shape(entry) not in ((), leaf.shape):
            raise ValueError(
                f"`{name}` has shape {np.shape(entry)} where `x0` has {leaf.shape}; "
                "give one number, or one for each coordinate."
            )
    return spread
