"""The median of a stream of values, and how far their mean lies from it."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._numerics import hypot, tiny

# The means weigh the k-th value by k, which raises their variance by a third.
FORGETTING = 2.0
_INFLATION = math.sqrt(4 / 3)


class Tally(NamedTuple):
    """What some values have shown. Later ones count more, and none is clipped.

    Attributes:
      median, spread: Where the latest values lie, and their usual distance from there.
      mean: The mean of the values.
      skew, deviation: The mean and the root mean square of their distance above `median`.
      seen: Their number.
    """

    median: jax.Array
    spread: jax.Array
    mean: jax.Array
    skew: jax.Array
    deviation: jax.Array
    seen: jax.Array

    @classmethod
    def empty(cls, dtype: np.dtype, shape: tuple[int, ...]) -> Tally:
        """Return some tallies of no values."""
        return cls(*[jnp.zeros(shape, dtype)] * len(cls._fields))

    def add(self, value: jax.Array, forgetting: np.ndarray) -> Tally:
        """Take in a value. In the means, the k-th has a weight of k to `forgetting` − 1."""
        is_first = (self.seen == 0) & (self.spread == 0)
        median = jnp.where(is_first, value, self.median)
        error = value - median
        size = jnp.minimum(abs(error), c.SPREAD_LIMIT * self.spread)
        spread = self.spread + (size - self.spread) / c.MEDIAN_MEMORY
        spread = jnp.where(self.spread > 0, spread, abs(error))
        longest = spread / c.MEDIAN_STEPS
        rate = forgetting / (self.seen + forgetting)
        return Tally(
            median=median + lax.clamp(-longest, error, longest),
            spread=spread,
            mean=self.mean + rate * (value - self.mean),
            skew=self.skew + rate * (error - self.skew),
            deviation=hypot(_root(1 - rate) * self.deviation, _root(rate) * error),
            seen=self.seen + 1,
        )

    def forget(self, means: jax.Array, medians: jax.Array) -> Tally:
        """Start some tallies again, with or without where their latest values lie."""
        return self._replace(
            spread=jnp.where(medians, 0, self.spread), seen=jnp.where(means, 0, self.seen)
        )

    def relative_skew(self) -> jax.Array:
        """Return the skew over the deviation. For rare costs, its square is how often they come."""
        return self.skew / jnp.maximum(self.deviation, tiny(self.deviation))

    def skew_in_errors(self) -> jax.Array:
        """Return the size of the skew in standard errors."""
        return abs(self.relative_skew()) * _root(self.seen)

    def is_skewed(self, least: np.ndarray) -> jax.Array:
        """Tell whether the skew is beyond chance, and at least this share of the spread."""
        is_significant = self.skew_in_errors() > c.SIGNIFICANT_SKEW
        return is_significant & (abs(self.skew) > least * self.spread)

    def in_errors(self, difference: jax.Array, other: Tally) -> jax.Array:
        """Return a difference from another's mean in standard errors, if both have one noise."""
        # Pooled, each deviation comes to stand over the other's count.
        error = hypot(
            self.deviation / _root(jnp.maximum(other.seen, 1)),
            other.deviation / _root(jnp.maximum(self.seen, 1)),
        )
        return difference / jnp.maximum(_INFLATION * error, tiny(error))

    def has_smaller_costs(self, other: Tally) -> jax.Array:
        """Return by how many standard errors its skew is less than half of another's, or 0.

        Once both have met a few rare costs, their sizes tell far more than the sums do.
        """
        rate = other.relative_skew() ** 2
        own_costs = self.seen * self.relative_skew() ** 2
        other_costs = other.seen * rate
        fewest = jnp.minimum(jnp.minimum(own_costs, other_costs), self.seen * rate)
        applies = (fewest >= c.FEW_RARE_COSTS) & (self.skew > 0) & (other.skew > 0)
        ratio = jnp.where(applies, other.skew / jnp.where(applies, 2 * self.skew, 1), 1)
        variance = 1 / jnp.maximum(own_costs, 1) + 1 / jnp.maximum(other_costs, 1)
        return jnp.log(ratio) / (_INFLATION * _root(variance))


def _root(x: jax.Array) -> jax.Array:
    return jnp.sqrt(lax.stop_gradient(x))
