"""Whether the objective has changed, so that what is known of the answer no longer holds."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._numerics import rounding
from spsa_jax._methods._auto._proposal import ANSWER, NONE, REPEAT, START, Step
from spsa_jax._methods._auto._tally import Tally
from spsa_jax._trees import _tree


class Vigil(NamedTuple):
    """The signs of a change. The answer may well fall, so a fall can show only at `x0`.

    Attributes:
      age: The steps since `Evidence.point` was last observed.
      surprises: How many of the latest values in a row lay far above those before, or minus how
        many lay far below.
      doubts: How many replications of one point in a row have contradicted its record.
      is_of_start: Whether that point is `x0`, and not the answer.
      is_gradual: Whether it is the answer, whose record had kept up with the first of them.
      limit: The highest value that agrees with the record of the answer, or ∞.
      least_limit: The value at which a drift last made the searches start again, or −∞.
      start_value, start_range: The values that agree with the record of `x0`.
      is_calm: Whether the next step cannot show a change.
    """

    age: jax.Array
    surprises: jax.Array
    doubts: jax.Array
    is_of_start: jax.Array
    is_gradual: jax.Array
    limit: jax.Array
    least_limit: jax.Array
    start_value: jax.Array
    start_range: jax.Array
    is_calm: jax.Array

    @classmethod
    def start(cls, dtype: np.dtype) -> Vigil:
        """Return the vigil before the first step."""
        zero = jnp.zeros((), dtype)
        no = jnp.zeros((), bool)
        return cls(
            age=zero,
            surprises=zero,
            doubts=zero,
            is_of_start=no,
            is_gradual=no,
            limit=zero + np.inf,
            least_limit=zero - np.inf,
            start_value=zero,
            start_range=zero + np.inf,
            is_calm=~no,
        )

    def update(
        self, step: Step, steps: jax.Array, before: Evidence, after: Evidence, latest: Tally
    ) -> Vigil:
        """Take in a step, given the evidence before and after it, and the latest values."""
        # The records take in the values that contradict them, so they are held to what they were.
        held = _tree.select(self.doubts > 0, self, self._held_to(before, step))
        is_answer = (step.kind == REPEAT) | ((step.kind == ANSWER) & before.noisy)
        counts = jnp.where(held.is_of_start, step.kind == START, is_answer)
        is_off = abs(step.value - held.start_value) > held.start_range
        contradicts = jnp.where(held.is_of_start, is_off, step.value > held.limit)
        doubts = jnp.where(contradicts & (steps >= c.LATE_NOISE), self.doubts + 1, 0)
        doubts = jnp.where(counts, doubts, self.doubts)

        error = step.value - latest.median
        can_tell = (steps >= c.LATE_NOISE) & (latest.spread > 0)
        side = jnp.where(can_tell & (abs(error) > c.SURPRISE * latest.spread), jnp.sign(error), 0)
        is_renewed = is_answer | (after.observed != before.observed)
        return held._replace(
            age=jnp.where(is_renewed, 0, self.age + 1),
            surprises=jnp.where(side * self.surprises > 0, self.surprises + side, side),
            doubts=doubts,
            is_calm=doubts + 1 < c.CONTRADICTIONS,
        )

    def due(self, step: jax.Array, noisy: jax.Array, d: int) -> jax.Array:
        """Return the replication that would settle a doubt or renew an old value, or `NONE`."""
        is_old = ~noisy & (self.age >= min(c.STALE + 2 * d, c.CHECK_PERIOD))
        is_start_old = ~noisy & ((step + 1) % c.CHECK_PERIOD == 0)
        return _tree.first_of(
            (self.doubts > 0, jnp.where(self.is_of_start, START, REPEAT)),
            (is_start_old | (self.surprises == -c.SURPRISES), START),
            (is_old | (self.surprises == c.SURPRISES), REPEAT),
            otherwise=NONE,
        )

    def suspects_change(self) -> jax.Array:
        """Tell whether a record has been contradicted more than once."""
        return self.doubts > 1

    def shows_change(self) -> jax.Array:
        """Tell whether it has been contradicted too often for glitches."""
        return self.doubts >= c.CONTRADICTIONS

    def after_change(self, value: jax.Array) -> Vigil:
        """Return a new vigil. An answer that follows a drift may lag as far as it just did."""
        vigil = Vigil.start(value.dtype)
        return vigil._replace(least_limit=jnp.where(self.is_gradual, value, vigil.least_limit))

    def _held_to(self, evidence: Evidence, step: Step) -> Vigil:
        """Return the vigil with the values that agree with the records before a step."""
        highest = _highest_expected(evidence)
        # The record follows a slow rise, so its lowest counts. That of counts may be low by chance.
        keeps_lowest = (evidence.ties.mean == 0) & (highest < np.inf)
        limit = jnp.where(keeps_lowest, jnp.minimum(highest, self.limit), highest)

        start = evidence.at_start
        width = c.CLIP * jnp.maximum(start.deviation, evidence.noise())
        width += c.HARMLESS_CHANGE * abs(start.mean - evidence.observed)
        is_known = start.seen > jnp.where(evidence.noisy, c.START_SAMPLES, 1)
        return self._replace(
            is_of_start=step.kind == START,
            is_gradual=(step.kind != START) & (step.value <= highest),
            limit=jnp.maximum(limit, self.least_limit),
            start_value=start.mean,
            start_range=jnp.where(is_known, width + c.ROUNDINGS * rounding(start.mean), np.inf),
        )


def _highest_expected(evidence: Evidence) -> jax.Array:
    """Return the highest value that agrees with the answer's record, or differs harmlessly."""
    record = evidence.at_answer
    value = jnp.where(evidence.noisy, record.mean + c.CLIP * record.deviation, evidence.observed)
    value += c.HARMLESS_CHANGE * abs(evidence.at_start.mean - value) + c.ROUNDINGS * rounding(value)
    return jnp.where(~evidence.noisy | (record.seen >= c.ENOUGH_REPLICATIONS), value, np.inf)
