"""The observations that the model is fitted to."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._fit import Rows, features, outlier_weights
from spsa_jax._methods._auto._numerics import epsilon, product


class Window(NamedTuple):
    """The latest observations, in a ring. Points are columns.

    Attributes:
      points, values: What was observed.
      references: With several probes, the point whose value was subtracted; else None.
      weights: 0 for an empty place, and less than 1 for an outlier.
      seen: The observations so far.
    """

    points: jax.Array
    references: jax.Array | None
    values: jax.Array
    weights: jax.Array
    seen: jax.Array

    @classmethod
    def empty(cls, d: int, dtype: np.dtype, paired: bool) -> Window:
        """Return the window before the first observation."""
        coefficients = (d + 1) * (d + 2) // 2
        affordable = min(c.WINDOW_WORK / coefficients**2, c.LONGEST_WINDOW)
        size = int(max(affordable, c.MIN_ROWS * coefficients))
        points = jnp.zeros((d, size), dtype)
        zeros = jnp.zeros(size, dtype)
        references = points if paired else None
        return cls(points, references, values=zeros, weights=zeros, seen=jnp.int32(0))

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.values)

    @property
    def is_paired(self) -> bool:
        """Whether the values are differences between the points of a step."""
        return self.references is not None

    def is_full(self) -> jax.Array:
        """Tell whether every place holds an observation."""
        return self.seen >= self.size

    def add(self, points: jax.Array, values: jax.Array, weights: jax.Array) -> Window:
        """Take in one observation, or the differences between those of one step."""
        size = self.size
        count = min(len(weights), size)
        places = (self.seen + np.arange(count, dtype=np.int32)) % size

        def put(old: jax.Array, new: jax.Array) -> jax.Array:
            if count > 1:
                return old.at[..., places].set(new[:count].T, unique_indices=True)
            here = np.arange(size, dtype=np.int32) == places[0]
            return jnp.where(here.reshape(*[1] * (old.ndim - 1), -1), new[:1].T, old)

        return Window(
            points=put(self.points, points),
            references=None if self.references is None else put(self.references, points[1:]),
            values=put(self.values, values[:-1] - values[1:] if self.is_paired else values),
            weights=put(self.weights, weights),
            seen=self.seen + count,
        )

    def rows(self, center: jax.Array, inverse: jax.Array, level: jax.Array) -> Rows:
        """Return the observations as changes from `level`, at z = inverse · (x − center)."""

        def features_and_r2(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            z = product(inverse, points - center[:, None])
            z = jnp.where(abs(z) < c.FARTHEST, z, c.FARTHEST)
            return features(z), jnp.sum(z**2, axis=0)

        terms, r2 = features_and_r2(self.points)
        if self.references is None:
            values = self.values - level
        else:
            values = self.values
            reference_terms, reference_r2 = features_and_r2(self.references)
            terms = terms - reference_terms
            r2 = jnp.maximum(r2, reference_r2)
        return Rows(terms, r2, values, jnp.where(r2 < c.FARTHEST**2, self.weights, 0))

    def reweighted(self, scores: jax.Array) -> Window:
        """Return the window with weights for observations that are so far off the fit."""
        weights = jnp.maximum(outlier_weights(scores), epsilon(scores) ** 2)
        return self._replace(weights=jnp.where(self.weights > 0, weights, 0))
