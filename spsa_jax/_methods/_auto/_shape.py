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

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._numerics import epsilon
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Utilities(NamedTuple):
    """What a step's observations say. Each field has a leading axis, with a row for each u.

    Attributes:
      direction: u.
      length2: ‖u‖².
      for_mean: The utility by which the search's mean steps against u.
      for_shape: The utility by which the probes narrow along u.
    """

    direction: PyTree
    length2: jax.Array
    for_mean: jax.Array
    for_shape: jax.Array

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.length2)


class Diagonal(NamedTuple):
    """C = I. Works leaf by leaf and holds nothing."""

    def displace(self, direction: PyTree) -> PyTree:
        """Return C u."""
        return direction

    def whiten(self, displacement: PyTree) -> PyTree:
        """Undo `displace`."""
        return displacement

    def learn(
        self, utilities: Utilities, pace: jax.Array, weight: jax.Array
    ) -> tuple[Diagonal, PyTree]:
        """Return the next shape and the change of each log width, after `weight` of a step."""
        count = utilities.rows
        d = _tree.size(utilities.direction) // count
        rates = c.WIDTHS / math.sqrt(d + 2) * count * pace * weight * utilities.for_shape
        squares = _tree.weighted_mean(rates, jax.tree.map(jnp.square, utilities.direction))
        mean = jnp.mean(rates * utilities.length2) / d
        return self, jax.tree.map(lambda x: mean.astype(x.dtype) - x, squares)


class Correlated(NamedTuple):
    """A full matrix C, for parameters that are one vector.

    Attributes:
      factors: C and the transpose of its inverse, stacked.
      path: The evolution path p, a fading sum of the steps. Its length is √d if they are random.
    """

    factors: jax.Array
    path: jax.Array

    @classmethod
    def identity(cls, d: int, dtype: np.dtype) -> Correlated:
        """Return the shape with no correlations."""
        identity = jnp.eye(d, dtype=dtype)
        return cls(factors=jnp.stack([identity, identity]), path=jnp.zeros(d, dtype))

    @property
    def matrix(self) -> jax.Array:
        """C."""
        return self.factors[0]

    @property
    def inverse_transposed(self) -> jax.Array:
        """The transpose of the inverse of C."""
        return self.factors[1]

    def displace(self, direction: jax.Array) -> jax.Array:
        """Return C u."""
        return _times(self.matrix, direction)

    def whiten(self, displacement: jax.Array) -> jax.Array:
        """Undo `displace`."""
        return jnp.sum(self.inverse_transposed * displacement[:, None], axis=0)

    def path_excess(self) -> jax.Array:
        """Return ‖p‖²/d − 1. On a slope steps agree, and the path is longer than by chance."""
        return jnp.mean(self.path**2) - 1

    def learn(
        self, utilities: Utilities, pace: jax.Array, weight: jax.Array
    ) -> tuple[Correlated, jax.Array]:
        """Return the next shape and the change of each log width, after `weight` of a step."""

        def learn_one(shape: Correlated, row: Utilities) -> tuple[Correlated, jax.Array]:
            return shape._with_step(row, weight)._stretched(row, pace * weight)

        if utilities.rows == 1:
            return learn_one(self, _tree.row(utilities, 0))
        shape, stretches = jax.lax.scan(learn_one, self, utilities)
        return shape, stretches.sum(axis=0)

    def _with_step(self, utilities: Utilities, weight: jax.Array) -> Correlated:
        """Return the shape with `weight` of a step in its path."""
        fade = c.PATH / (len(self.path) + 2)
        step = -jnp.sqrt(fade * (2 - fade)) * utilities.for_mean * utilities.direction
        return self._replace(path=self.path + weight * (step - fade * self.path))

    def _stretched(self, utilities: Utilities, pace: jax.Array) -> tuple[Correlated, jax.Array]:
        """Stretch C along u and along the path. The inverse takes the opposite logarithms."""
        u = utilities.direction
        d = len(u)
        n = d + 2
        eps = epsilon(u)
        signs = np.array([1, -1], u.dtype)[:, None]
        utility = pace * utilities.for_shape
        path2 = jnp.sum(self.path**2)

        along_u = -c.MATRIX / n**1.5 * utility * utilities.length2
        along_path = c.ALONG_PATH / n**2 * pace * jnp.minimum(path2, c.PATH_LIMIT * d)
        images = _times(self.factors, u)
        by_u = jnp.expm1(signs * along_u) / (utilities.length2 + eps) * images
        path_images = _times(self.factors, self.path) + by_u * jnp.sum(u * self.path)
        by_path = jnp.expm1(signs * along_path) / (path2 + eps) * path_images
        factors = self.factors + _outer(by_u, u) + _outer(by_path, self.path)

        # Each width also learns by itself, and faster, unless its coordinate is tied to others.
        rows2, inverse_rows2 = jnp.sum(factors**2, axis=-1)
        image, inverse_image = images
        excess = (image * inverse_image - utilities.length2 / d) / (1 + rows2 * inverse_rows2)
        alone = -c.WIDTHS / math.sqrt(n) * utility * excess

        # The lengths of the rows go into the widths.
        log_rows = jnp.log(rows2) / 2
        factors = factors * jnp.exp(-signs * log_rows[None])[..., None]
        stretch = alone + log_rows - (along_u + along_path) / d
        return self._replace(factors=jnp.clip(factors, -1 / eps, 1 / eps)), stretch


def _times(matrices: jax.Array, vector: jax.Array) -> jax.Array:
    # Not `@`, which is slower at this size and which accelerators round to fewer bits.
    return jnp.sum(matrices * jnp.broadcast_to(vector, matrices.shape), axis=-1)


def _outer(columns: jax.Array, row: jax.Array) -> jax.Array:
    return columns[:, :, None] * row[None, None, :]
