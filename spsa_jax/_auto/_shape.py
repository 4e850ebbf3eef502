"""The shape of `auto`'s probes: correlations between coordinates, or none.

A shape turns a direction u into a displacement C u, where C has rows of unit length. From an
observation it learns C, and says how much each coordinate's width should change. Both shapes take
natural-gradient steps that narrow the probes along u after a bad observation and widen them after
a good one, at constant volume.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spsa_jax._auto._rates import Rates
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree


class Lesson(NamedTuple):
    """What one observation says.

    Attributes:
      direction: u.
      length2: ‖u‖².
      rank: From −1 for the best of the recent observations to 1 for the worst.
      pull: The utility by which the centre steps against u.
      squeeze: The utility by which the probes narrow along u.
      pace: The factor, at most 1, on the rates at which a shape learns.
    """

    direction: PyTree
    length2: jax.Array
    rank: jax.Array
    pull: jax.Array
    squeeze: jax.Array
    pace: jax.Array


class Diagonal(NamedTuple):
    """C = I. Works leaf by leaf and holds nothing."""

    def displace(self, direction: PyTree) -> PyTree:
        """Return C u."""
        return direction

    def whiten(self, displacement: PyTree) -> PyTree:
        """Undo `displace`."""
        return displacement

    def learn(self, lesson: Lesson, rates: Rates) -> tuple[Diagonal, PyTree, jax.Array]:
        """Return the next shape, the change of each log width, and the evidence of a slope."""
        rate = rates.widths * lesson.pace * lesson.squeeze
        mean = lesson.length2 / _tree.size(lesson.direction)
        stretch = lambda u: rate.astype(u.dtype) * (mean.astype(u.dtype) - u**2)
        # While the centre makes progress, new observations rank better than earlier ones.
        return self, jax.tree.map(stretch, lesson.direction), -lesson.rank


class Correlated(NamedTuple):
    """A full matrix C over the flattened parameters.

    Attributes:
      factors: C and the transpose of its inverse, stacked.
      path: A fading sum of the recent steps' directions, of length √d if they are random.
    """

    factors: jax.Array
    path: jax.Array

    @classmethod
    def identity(cls, d: int, dtype: np.dtype) -> Correlated:
        """Return the shape with no correlations."""
        return cls(jnp.stack(2 * [jnp.eye(d, dtype=dtype)]), jnp.zeros(d, dtype))

    def displace(self, direction: PyTree) -> PyTree:
        """Return C u."""
        return _unflatten(_times(self.factors[0], self._flatten(direction)), direction)

    def whiten(self, displacement: PyTree) -> PyTree:
        """Undo `displace`."""
        flat = jnp.sum(self.factors[1] * self._flatten(displacement)[:, None], axis=0)
        return _unflatten(flat, displacement)

    def learn(self, lesson: Lesson, rates: Rates) -> tuple[Correlated, PyTree, jax.Array]:
        """Return the next shape, the change of each log width, and the evidence of a slope."""
        u, d, dtype = self._flatten(lesson.direction), self.path.size, self.path.dtype
        fade = rates.path
        path = (1 - fade) * self.path - math.sqrt(fade * (2 - fade)) * lesson.pull * u
        path2 = jnp.sum(path**2)

        # Stretch along u and along the path. The inverse takes the opposite logarithms.
        along_u = -rates.matrix * lesson.pace * lesson.squeeze * lesson.length2
        along_path = rates.along_path * lesson.pace * jnp.minimum(path2, 0.63 * d)
        signs = np.array([1, -1], dtype)[:, None]
        tiny = float(jnp.finfo(dtype).eps)
        images = _times(self.factors, u)
        first = jnp.expm1(signs * along_u) / (lesson.length2 + tiny) * images
        second = _times(self.factors, path) + first * jnp.sum(u * path)
        second = jnp.expm1(signs * along_path) / (path2 + tiny) * second
        factors = self.factors + _outer(first, u) + _outer(second, path)

        # Each width also learns by itself, and faster, unless its coordinate is tied to others.
        rows2 = jnp.sum(factors**2, axis=-1)
        excess = (images[0] * images[1] - lesson.length2 / d) / (1 + rows2[0] * rows2[1])
        alone = -rates.widths * lesson.pace * lesson.squeeze * excess

        log_rows = jnp.log(rows2[0]) / 2
        factors = factors * jnp.exp(-signs * log_rows[None])[..., None]
        stretch = alone + log_rows - (along_u + along_path) / d
        # On a slope, successive steps agree and the path is longer than chance would make it.
        surplus = path2 / d - 1
        slope = jnp.where(surplus < 0, 2.7 * surplus, surplus)
        shape = Correlated(jnp.clip(factors, -1 / tiny, 1 / tiny), path)
        return shape, _unflatten(stretch, lesson.direction), slope

    def _flatten(self, tree: PyTree) -> jax.Array:
        return ravel_pytree(jax.tree.map(lambda x: x.astype(self.path.dtype), tree))[0]


def _unflatten(flat: jax.Array, like: PyTree) -> PyTree:
    unravel = ravel_pytree(jax.tree.map(lambda x: x.astype(flat.dtype), like))[1]
    return _tree.cast_like(unravel(flat), like)


def _times(matrices: jax.Array, vector: jax.Array) -> jax.Array:
    # Not `@`, which is slower at this size and which accelerators round to fewer bits.
    return jnp.sum(matrices * jnp.broadcast_to(vector, matrices.shape), axis=-1)


def _outer(columns: jax.Array, row: jax.Array) -> jax.Array:
    return columns[:, :, None] * row[None, None, :]
