"""Whether the objective has changed, so that what is known of the answer no longer holds."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto import _constants as c
from spsa_jax._auto._evidence import Evidence
from spsa_jax._auto._numerics import rounding
from spsa_jax._auto._proposal import ANSWER, REPEAT, Step
from spsa_jax._auto._tally import Tally


class Vigil(NamedTuple):
    """The signs of a change.

    Attributes:
      age: The steps since `Evidence.point` was last observed.
      surprises: How many of the latest values in a row lay far above those before.
      doubts: How many of the latest replications of the answer in a row lay above `limit`.
      is_gradual: Whether the record of the answer had kept up with the first of those.
      limit: The highest value that agrees with the record of the answer, or ∞.
      least_limit: The value at which a drift last made the searches start again, or −∞.
      is_calm: Whether the next step cannot show a change.
    """

    age: jax.Array
    surprises: jax.Array
    doubts: jax.Array
    is_gradual: jax.Array
    limit: jax.Array
    least_limit: jax.Array
    is_calm: jax.Array

    @classmethod
    def start(cls, dtype: np.dtype) -> Vigil:
        """Return the vigil before the first step."""
        zero = jnp.zeros((), dtype)
        return cls(
            zero,
            zero,
            zero,
            zero > 0,
            limit=zero + np.inf,
            least_limit=zero - np.inf,
            is_calm=zero == 0,
        )

    def update(
        self, step: Step, steps: jax.Array, before: Evidence, after: Evidence, latest: Tally
    ) -> Vigil:
        """Take in a step, given the evidence before and after it, and the latest values."""
        is_replication = (step.kind == REPEAT) | ((step.kind == ANSWER) & before.noisy)
        highest = _highest_expected(before)
        # The record follows a slow rise, so its lowest counts. That of counts may be low by chance.
        keeps_lowest = (before.ties.mean == 0) & (highest < np.inf)
        limit = jnp.where(keeps_lowest, jnp.minimum(highest, self.limit), highest)
        limit = jnp.where(self.doubts > 0, self.limit, jnp.maximum(limit, self.least_limit))
        contradicts = (steps >= c.LATE_NOISE) & (step.value > limit)
        doubts = jnp.where(is_replication, jnp.where(contradicts, self.doubts + 1, 0), self.doubts)
        is_surprise = step.value > latest.median + c.SURPRISE * latest.spread
        is_renewed = is_replication | (after.observed != before.observed)
        return self._replace(
            age=jnp.where(is_renewed, 0, self.age + 1),
            surprises=jnp.where(is_surprise, self.surprises + 1, 0),
            doubts=doubts,
            is_calm=doubts + 1 < c.CONTRADICTIONS,
            is_gradual=jnp.where(self.doubts > 0, self.is_gradual, step.value <= highest),
            limit=limit,
        )

    def wants_repeat(self, noisy: jax.Array, d: int) -> jax.Array:
        """Tell whether the answer should be observed again now."""
        is_old = ~noisy & (self.age >= min(c.STALE + 2 * d, c.CHECK_PERIOD))
        return is_old | (self.surprises == c.SURPRISES) | (self.doubts > 0)

    def suspects_change(self) -> jax.Array:
        """Tell whether the record of the answer has been contradicted more than once."""
        return self.doubts > 1

    def shows_change(self) -> jax.Array:
        """Tell whether it has been contradicted too often for glitches."""
        return self.doubts >= c.CONTRADICTIONS

    def after_change(self, value: jax.Array) -> Vigil:
        """Return a new vigil. An answer that follows a drift may lag as far as it just did."""
        vigil = Vigil.start(value.dtype)
        return vigil._replace(least_limit=jnp.where(self.is_gradual, value, vigil.least_limit))


def _highest_expected(evidence: Evidence) -> jax.Array:
    """Return the highest value that agrees with the answer's record, or differs harmlessly."""
    record = evidence.at_answer
    value = jnp.where(evidence.noisy, record.mean + c.CLIP * record.deviation, evidence.observed)
    value += c.HARMLESS_CHANGE * abs(evidence.at_start.mean - value) + c.ROUNDINGS * rounding(value)
    return jnp.where(~evidence.noisy | (record.seen >= c.ENOUGH_REPLICATIONS), value, np.inf)
