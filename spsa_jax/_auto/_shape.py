"""The shape of the rank search's probes: correlations between coordinates, or none.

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

from spsa_jax._auto import _constants as c
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree


class Utilities(NamedTuple):
    """What a step's observations say. Each field has a leading axis, with a row for each u.

    Attributes:
      direction: u.
      length2: ‖u‖².
      step: The utility by which the centre steps against u.
      shape: The utility by which the probes narrow along u, times the shape's share of the pace.
    """

    direction: PyTree
    length2: jax.Array
    step: jax.Array
    shape: jax.Array


class Diagonal(NamedTuple):
    """C = I. Works leaf by leaf and holds nothing."""

    def displace(self, direction: PyTree) -> PyTree:
        """Return C u."""
        return direction

    def whiten(self, displacement: PyTree) -> PyTree:
        """Undo `displace`."""
        return displacement

    def learn(self, seen: Utilities, pace: jax.Array) -> tuple[Diagonal, PyTree, None]:
        """Return the next shape, the change of each log width, and the evidence of a slope."""
        d = _tree.size(seen.direction) // len(seen.step)
        rates = c.WIDTHS / math.sqrt(d + 2) * len(seen.step) * seen.shape
        squares = _tree.weighted_mean(rates, jax.tree.map(jnp.square, seen.direction))
        mean = jnp.mean(rates * seen.length2) / d
        return self, jax.tree.map(lambda x: mean.astype(x.dtype) - x, squares), None


class Correlated(NamedTuple):
    """A full matrix C, for parameters that are one vector.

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

    def displace(self, direction: jax.Array) -> jax.Array:
        """Return C u."""
        return _times(self.factors[0], direction)

    def whiten(self, displacement: jax.Array) -> jax.Array:
        """Undo `displace`."""
        return jnp.sum(self.factors[1] * displacement[:, None], axis=0)

    def learn(self, seen: Utilities, pace: jax.Array) -> tuple[Correlated, jax.Array, jax.Array]:
        """Return the next shape, the change of each log width, and the evidence of a slope."""
        learn = lambda shape, row: shape._learn_one(row, pace)
        if len(seen.step) == 1:
            shape, stretch = learn(self, jax.tree.map(lambda x: x[0], seen))
        else:
            shape, stretches = jax.lax.scan(learn, self, seen)
            stretch = stretches.sum(axis=0)
        # On a slope, successive steps agree and the path is longer than chance would make it.
        return shape, stretch, jnp.mean(shape.path**2) - 1

    def _learn_one(self, seen: Utilities, pace: jax.Array) -> tuple[Correlated, jax.Array]:
        u, d, dtype = seen.direction, self.path.size, self.path.dtype
        n = d + 2
        fade = c.PATH / n
        path = (1 - fade) * self.path - math.sqrt(fade * (2 - fade)) * seen.step * u
        path2 = jnp.sum(path**2)

        # Stretch along u and along the path. The inverse takes the opposite logarithms.
        along_u = -c.MATRIX / n**1.5 * seen.shape * seen.length2
        along_path = c.ALONG_PATH / n**2 * pace * jnp.minimum(path2, c.SHRINK * d)
        signs = np.array([1, -1], dtype)[:, None]
        tiny = float(jnp.finfo(dtype).eps)
        images = _times(self.factors, u)
        first = jnp.expm1(signs * along_u) / (seen.length2 + tiny) * images
        second = _times(self.factors, path) + first * jnp.sum(u * path)
        second = jnp.expm1(signs * along_path) / (path2 + tiny) * second
        factors = self.factors + _outer(first, u) + _outer(second, path)

        # Each width also learns by itself, and faster, unless its coordinate is tied to others.
        rows2 = jnp.sum(factors**2, axis=-1)
        excess = (images[0] * images[1] - seen.length2 / d) / (1 + rows2[0] * rows2[1])
        alone = -c.WIDTHS / math.sqrt(n) * seen.shape * excess

        log_rows = jnp.log(rows2[0]) / 2
        factors = factors * jnp.exp(-signs * log_rows[None])[..., None]
        stretch = alone + log_rows - (along_u + along_path) / d
        return Correlated(jnp.clip(factors, -1 / tiny, 1 / tiny), path), stretch


def _times(matrices: jax.Array, vector: jax.Array) -> jax.Array:
    # Not `@`, which is slower at this size and which accelerators round to fewer bits.
    return jnp.sum(matrices * jnp.broadcast_to(vector, matrices.shape), axis=-1)


def _outer(columns: jax.Array, row: jax.Array) -> jax.Array:
    return columns[:, :, None] * row[None, None, :]
