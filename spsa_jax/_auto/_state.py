"""The state of `auto`, and the answer that follows from it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spsa_jax._auto import _constants as c
from spsa_jax._auto._evidence import Evidence
from spsa_jax._auto._local import Local
from spsa_jax._auto._search import Search
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree


class AutoState(NamedTuple):
    """What `auto` has learned.

    Attributes:
      search, local, evidence: The rank search, the model search and the record of replications.
      scale: Each coordinate's first scale.
      lag: The average minus the centre. Unlike the average, it is small enough for float32 to
        register every update. It is stored as a tree like the parameters.
      misses: How many of the latest steps in a row failed.
    """

    search: Search
    local: Local | None
    evidence: Evidence
    scale: PyTree
    lag: PyTree
    misses: jax.Array

    def after_failure(self, streak: jax.Array, values: jax.Array) -> AutoState:
        """Return the state after the `streak`-th failed step in a row."""
        return self._replace(
            search=self.search.after_failure(streak),
            local=None if self.local is None else self.local.after_failure(),
            misses=streak.astype(self.misses.dtype),
        )

    def probe_factor(self) -> jax.Array:
        """Return the factor on the next probe, which is 1 unless many in a row have failed.

        Then every other probe is ever shorter. The rest keep their length, or get ever longer if no
        evaluation has succeeded yet.
        """
        excess = jnp.maximum(self.misses - c.CHANCE_FAILURES, 0)
        longer = jnp.where(self.evidence.observed == np.inf, c.LENGTHENING**excess, 1)
        return jnp.where(self.misses % 2 == 1, c.SHORTENING**excess, longer)

    def search_mean(self, center: PyTree) -> PyTree:
        """Return the mean of the rank search, which is θ itself if there is no model."""
        return center if self.local is None else self.local.search_mean

    def average_span(self, steps: jax.Array) -> jax.Array:
        """Return the steps that the average looks back over."""
        span = self.search.progress.horizon / 2
        if self.local is not None:
            span = jnp.where(self.local.leads, self.local.rest / c.AVERAGE_SPAN, span)
        return jnp.clip(span, 1, 1 + steps / c.AVERAGE_SPAN)

    def average(self, center: PyTree, space: Space) -> PyTree:
        """Return the average of the centres."""
        return space.project(optax.tree.add(center, self.lag))

    def prefers_start(self) -> jax.Array:
        """Tell whether the answer is `x0`, for want of evidence that the average is better."""
        evidence = self.evidence
        search_has_led = self.search.age > 0
        is_doubtful = jnp.where(
            search_has_led, ~evidence.suggests_gain(), evidence.z_score() > c.TOLERATED_LOSS
        )
        return evidence.noisy & is_doubtful & ~evidence.improved()

    def answer(self, center: PyTree, space: Space) -> PyTree:
        """Return the best point, or under noise the average or the start."""
        evidence = self.evidence
        answer = _tree.select(evidence.has_best(), evidence.point, self.average(center, space))
        return _tree.select(self.prefers_start(), evidence.start, answer)

    def value(self, paired: bool) -> jax.Array:
        """Return an estimate of the objective at the answer."""
        evidence = self.evidence
        has_only_start = (evidence.at_answer.seen == 0) & (evidence.at_start.seen > 0)
        value = jnp.where(has_only_start, evidence.at_start.mean, evidence.at_answer.mean)
        if not paired:
            # While the run gains quickly the replications lag behind it, and probes lie above it.
            _, highest = self.search.recent.extremes()
            value = jnp.where(self.search.recent.is_full(), jnp.minimum(value, highest), value)
        if not paired and self.local is not None:
            is_fitted = self.local.leads & evidence.noisy
            value = jnp.where(is_fitted, self._fitted_value(self.local), value)
        value = jnp.where(self.prefers_start(), evidence.at_start.mean, value)
        return jnp.where(evidence.has_best(), evidence.observed, value)

    def _fitted_value(self, local: Local) -> jax.Array:
        """Return the model's value, which is steady, but which wide probes can bias.

        So it is kept within a standard error of the replications' mean.
        """
        at_answer = self.evidence.at_answer
        deviation = jnp.maximum(at_answer.deviation, self.evidence.noise())
        error = deviation * jax.lax.rsqrt(jnp.maximum(at_answer.seen, 1))
        error = jnp.where(at_answer.seen > c.ENOUGH_REPLICATIONS, error, np.inf)
        return jnp.clip(local.model.level, at_answer.mean - error, at_answer.mean + error)
