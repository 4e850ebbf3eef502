"""The rank of an observation among recent ones: a baseline and a normalization at once."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c


class Recent(NamedTuple):
    """The latest observations, newest first, and weights that fade with their age."""

    observations: jax.Array
    weights: jax.Array

    @classmethod
    def empty(cls, dtype: np.dtype) -> Recent:
        """Return the memory before the first observation."""
        return cls(jnp.zeros(c.RECENT, dtype), jnp.zeros(c.RECENT, dtype))

    def rank(self, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the rank of `value`, from −1 (best) to 1 (worst), and the share that it ties."""
        weights = self.weights / jnp.maximum(jnp.sum(self.weights), 1)
        signed = jnp.where(value > self.observations, weights, -weights)
        tied = value == self.observations
        rank = jnp.sum(jnp.where(tied, 0, signed))
        ties = 1 - jnp.sum(jnp.where(tied, 0, weights))
        return rank, ties

    def has_ties(self) -> jax.Array:
        """Tell whether two observations are equal and not 0, as counts often are."""
        values = self.observations
        distinct_pairs = np.tri(c.RECENT, k=-1, dtype=bool)
        equal = values[:, None] == values[None]
        return jnp.any(distinct_pairs & equal & (values != 0)[None])

    def is_full(self) -> jax.Array:
        """Tell whether every place holds an observation."""
        return self.weights[-1] > 0

    def extremes(self) -> tuple[jax.Array, jax.Array]:
        """Return the lowest and the highest observation."""
        known = jnp.where(self.weights > 0, self.observations, self.observations[0])
        return jnp.min(known), jnp.max(known)

    def upper_mean(self) -> jax.Array:
        """Return the mean of the newer half plus three of its standard errors, or ∞ if unknown."""
        newer = self.observations[: c.RECENT // 2]
        mean = jnp.mean(newer)
        return jnp.where(
            self.weights[len(newer) - 1] > 0, mean + jnp.mean(abs(newer - mean)), np.inf
        )

    def add(self, values: jax.Array, fade: float = 1.0) -> Recent:
        """Take in some values. Each multiplies the earlier weights by `fade`."""
        observations = jnp.concatenate([values, self.observations])
        weights = jnp.concatenate([jnp.ones_like(values), fade ** len(values) * self.weights])
        return Recent(observations[: c.RECENT], weights[: c.RECENT])
