"""The mean search: SPSA on the values as they are, with no rank taken and no outlier cut."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._geometry import Domain
from spsa_jax._methods._auto._numerics import hypot, scaled, tiny
from spsa_jax._methods._auto._proposal import Step
from spsa_jax._methods._auto._tally import Tally
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class MeanSearch(NamedTuple):
    """What the mean search has learned.

    Attributes:
      center, answer: Its iterate, and the average of that.
      log_gain: The log of its probes' width in scales.
    """

    center: PyTree
    answer: PyTree
    log_gain: jax.Array

    @classmethod
    def start(cls, point: PyTree) -> MeanSearch:
        """Return the search before its first step."""
        return cls(point, point, jnp.zeros((), _tree.working_dtype(point)))

    def offset(self, signs: PyTree, domain: Domain) -> PyTree:
        """Return the way from the centre to a probe."""

        def of_leaf(sign: jax.Array, x: jax.Array, scale: jax.Array) -> jax.Array:
            return sign * jnp.maximum(scale, c.FIRST_SHARE * abs(x))

        units = jax.tree.map(of_leaf, signs, self.center, domain.scale)
        return scaled(jnp.exp(self.log_gain), units)

    def update(
        self,
        step: Step,
        earlier: Tally,
        probes: Tally,
        at_answer: Tally,
        around: Tally,
        domain: Domain,
    ) -> MeanSearch:
        """Take in a step.

        Args:
          earlier, probes: The values at its probes, before the step and with it.
          at_answer, around: Those at its answer, and around that of the other searches.
        """
        pairs = len(step.values) // 2
        if step.is_paired:
            changes = (step.values[:pairs] - step.values[pairs : 2 * pairs]) / 2
        else:
            changes = step.values - jnp.where(earlier.seen > 0, earlier.median, step.value)

        # As in AdaGrad, a step is a value's share of all so far. So the k-th rare cost moves it by
        # 1/√k of a probe, whatever its size and rate.
        total = hypot(probes.deviation * jnp.sqrt(probes.seen), c.FIRST_VALUES * around.deviation)
        total = jnp.maximum(jnp.maximum(total, jnp.max(abs(changes))), tiny(total))
        rate = c.MEAN_STEP / math.sqrt(_tree.size(self.center))
        direction = _tree.weighted_mean(-rate * changes / total, step.proposal.directions.u)
        center = domain.space.project(optax.tree.add(self.center, self.offset(direction, domain)))
        share = c.AVERAGE_SPAN / (probes.seen + c.AVERAGE_SPAN)
        answer = optax.tree.add(self.answer, scaled(share, optax.tree.sub(center, self.answer)))

        # The mean's minimum is where the median has risen by the skew at most, so no probe need
        # rise by more than a share of that.
        is_too_wide = step.value > at_answer.median + c.RISE * abs(probes.skew)
        growth = jnp.where(is_too_wide, -c.MEAN_RESIZING, c.MEAN_RESIZING)
        growth = jnp.where(at_answer.seen > 0, growth, 0)
        log_gain = jnp.minimum(self.log_gain + growth.astype(share.dtype), math.log(c.WIDEST))
        return MeanSearch(center, domain.space.project(answer), log_gain)
