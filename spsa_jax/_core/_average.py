"""A running mean that stays accurate over very many terms."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Average(NamedTuple):
    """The mean of `terms` pytrees.

    After 1e7 terms an increment is below float32's resolution, so `lost` carries what rounding
    dropped into the next one (Kahan summation). Float64 has no need of it.
    """

    mean: PyTree
    lost: PyTree
    terms: jax.Array

    @classmethod
    def empty(cls, like: PyTree) -> Average:
        """Return the mean of no terms, for trees shaped like `like`."""

        def zeros() -> PyTree:
            return jax.tree.map(lambda x: jnp.zeros(x.shape, _tree.working_dtype(x)), like)

        is_float64 = all(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(like))
        return cls(zeros(), None if is_float64 else zeros(), jnp.zeros((), jnp.int32))

    def add(self, term: PyTree, wanted: jax.Array) -> Average:
        """Take in one more term, if `wanted`."""
        terms = self.terms + 1
        change = jax.tree.map(
            lambda mean, x: (x.astype(mean.dtype) - mean) * (1 / terms.astype(mean.dtype)),
            self.mean,
            term,
        )
        if self.lost is None:
            mean = jax.tree.map(jnp.add, self.mean, change)
            lost = None
        else:
            change = jax.tree.map(jnp.add, change, self.lost)
            mean = jax.tree.map(jnp.add, self.mean, change)
            lost = jax.tree.map(lambda c, new, old: c - (new - old), change, mean, self.mean)
        return _tree.select(wanted, Average(mean, lost, terms), self)

    def mean_or(self, fallback: PyTree) -> PyTree:
        """Return the mean, or `fallback` if there are no terms yet."""
        return _tree.select(self.terms > 0, self.mean, _tree.cast_like(fallback, self.mean))
