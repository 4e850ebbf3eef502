"""Confidence intervals from one run, by random scaling.

The error of the average, divided by the size of the running average's own path, has a known law
whatever the correlations of the iterates (Lee, Liao, Seo and Shin, arXiv:2106.03156).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._average import Average
from spsa_jax._core._uncertainty import Uncertainty
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

# The window must hold this many iterates, and be worth this many independent ones.
_FEWEST_TERMS = 100
_FEWEST_INDEPENDENT = 5
# The mean of the squared path is this share of the variance of the average.
_BRIDGE_SHARE = 1 / 6


class AverageWithErrors(NamedTuple):
    """An average θ̄[n], and three more arrays of its size.

    Attributes:
      average: θ̄[n].
      offset: The mean of θ̄[s] − θ̄[n] over s ≤ n, weighted by s².
      wander: The variance of θ̄[s] under those weights.
      scatter: The variance of the iterates themselves.
    """

    average: Average
    offset: PyTree
    wander: PyTree
    scatter: PyTree

    @classmethod
    def empty(cls, like: PyTree) -> AverageWithErrors:
        """Return the average of no terms."""
        return cls(Average.empty(like), *(jax.tree.map(jnp.zeros_like, like) for _ in range(3)))

    def add(self, term: PyTree, wanted: jax.Array) -> AverageWithErrors:
        """Take in one more term, if `wanted`. Only differences are kept, as float32 needs."""

        def leaf(x: Any, mean: Any, offset: Any, wander: Any, scatter: Any) -> Any:
            n = (self.average.terms + 1).astype(x.dtype)
            weight = 6 * n / ((n + 1) * (2 * n + 1))  # n² over the sum of s²
            deviation = jnp.where(n > 1, x - mean, 0)
            offset = offset - deviation / n
            wander = (1 - weight) * (wander + weight * offset**2)
            return (1 - weight) * offset, wander, (1 - 1 / n) * (scatter + deviation**2 / n)

        old = self._moments()
        by_leaf = jax.tree.map(leaf, term, self.average.mean, *old)
        new = jax.tree.transpose(jax.tree.structure(term), jax.tree.structure((0, 0, 0)), by_leaf)
        return AverageWithErrors(self.average.add(term, wanted), *_tree.select(wanted, new, old))

    def _moments(self) -> tuple[PyTree, PyTree, PyTree]:
        return self.offset, self.wander, self.scatter

    def mean_or(self, fallback: PyTree) -> PyTree:
        """Return the mean, or `fallback` if there are no terms yet."""
        return self.average.mean_or(fallback)

    def uncertainty(self) -> Uncertainty:
        """Return √(Σ s² (θ̄[s] − θ̄[n])² / n³), where the window is long enough to trust it."""

        def scale(offset: jax.Array, wander: jax.Array, scatter: jax.Array) -> jax.Array:
            n = jnp.maximum(self.average.terms, 1).astype(offset.dtype)
            square = (wander + offset**2) * (1 + 1 / n) * (2 + 1 / n) / 6
            mixed = _BRIDGE_SHARE * scatter > _FEWEST_INDEPENDENT * square
            return jnp.where(mixed & (n >= _FEWEST_TERMS), jnp.sqrt(square), np.nan)

        reason = (
            "the averaging window is too short: in it the iterates were still travelling, did not "
            "move, or had little time to mix. Take more steps after `average_from`, or larger ones"
        )
        scales = jax.tree.map(scale, *jax.lax.stop_gradient(self._moments()))
        return Uncertainty(scales, "random scaling", reason)
