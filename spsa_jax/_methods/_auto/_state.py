"""The state of `auto`, and the answer that follows from it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spsa_jax._core._space import Space
from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._audit import AROUND, AT_ANSWER, AT_START, Audit
from spsa_jax._methods._auto._change import Vigil
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._geometry import Domain
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._search import Search
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Choice(NamedTuple):
    """Whether the answer is the audit's, and whether it is `x0`."""

    is_overruled: jax.Array
    is_start: jax.Array


class AutoState(NamedTuple):
    """What `auto` has learned.

    Attributes:
      search, local, evidence: The rank search, the model search and the record of replications.
      scale: Each coordinate's first scale.
      lag: The average minus the centre. Unlike the average, it is small enough for float32 to
        register every update. It is stored as a tree like the parameters.
      misses: How many of the latest steps in a row failed.
      audit, vigil: The tests for skewed noise that misleads, and for a change of the objective.
    """

    search: Search
    local: Local | None
    evidence: Evidence
    scale: PyTree
    lag: PyTree
    misses: jax.Array
    audit: Audit
    vigil: Vigil

    @classmethod
    def start(
        cls, center: PyTree, domain: Domain, has_matrix: bool, has_model: bool, paired: bool
    ) -> AutoState:
        """Return the state before the first step, as the searches see it."""
        dtype = _tree.working_dtype(center)
        return cls(
            search=Search.start(center, domain, has_matrix),
            local=Local.start(center, domain.scale, paired) if has_model else None,
            evidence=Evidence.empty(center),
            scale=domain.scale,
            lag=jax.tree.map(jnp.zeros_like, center),
            misses=jnp.zeros((), dtype),
            audit=Audit.start(center),
            vigil=Vigil.start(dtype),
        )

    def after_failure(self, streak: jax.Array) -> AutoState:
        """Return the state after the `streak`-th failed step in a row."""
        return self._replace(
            search=self.search.after_failure(streak),
            local=None if self.local is None else self.local.after_failure(),
            misses=streak.astype(self.misses.dtype),
        )

    def moved_inside(self, space: Space) -> AutoState:
        """Return the state within new bounds. An audit of points outside them starts again."""
        evidence = self.evidence.moved_inside(space)
        local = self.local and self.local._replace(
            search_mean=space.project(self.local.search_mean)
        )
        is_void = space.excludes(self.evidence.start)
        if (search := self.audit.search) is not None:
            is_void |= space.excludes(search.center) | space.excludes(search.answer)
        audit = _tree.select(is_void, Audit.start(evidence.start), self.audit)
        return self._replace(evidence=evidence, local=local, audit=audit)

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

    def choice(self) -> Choice:
        """Return which point is the answer. It is `x0` without evidence that another is better."""
        findings = self.audit.findings
        is_unproven = self._is_unproven() | findings.doubts
        is_only_gain = is_unproven & (findings.advantage > c.SIGNIFICANT_GAIN)
        is_overruled = findings.objects | is_only_gain
        is_start = findings.spares_start & (findings.advantage <= c.MEAN_GAIN)
        # Under a very long tail, a point far out can have the lower mean by chance.
        is_further_out = self.audit.at(AT_ANSWER).median > self.audit.at(AT_START).median
        is_start |= is_further_out & (findings.advantage <= c.SIGNIFICANT_GAIN)
        return Choice(is_overruled, jnp.where(is_overruled, is_start, is_unproven))

    def improved(self) -> jax.Array:
        """Tell whether the evidence says that the answer is better than the start."""
        findings = self.audit.findings
        is_in_doubt = findings.objects | findings.doubts | self._may_cost_more()
        by_searches = self.evidence.improved() & ~is_in_doubt
        by_audit = self.choice().is_overruled & (findings.advantage > c.SIGNIFICANT_GAIN)
        return (by_searches | by_audit) & ~self.vigil.suspects_change()

    def answer(self, center: PyTree, space: Space) -> PyTree:
        """Return the best point, or under noise an average or the start."""
        evidence = self.evidence
        choice = self.choice()
        answer = _tree.select(evidence.has_best(), evidence.point, self.average(center, space))
        if self.audit.search is not None:
            answer = _tree.select(choice.is_overruled, self.audit.search.answer, answer)
        return _tree.select(choice.is_start, evidence.start, answer)

    def value(self, paired: bool) -> jax.Array:
        """Return an estimate of the objective at the answer."""
        evidence = self.evidence
        audit = self.audit
        is_overruled, is_start = self.choice()
        # The searches' estimates cut outliers back.
        is_skewed = audit.findings.is_skewed | is_overruled
        return _tree.first_of(
            (evidence.has_best(), evidence.observed),
            (is_start & is_skewed, audit.at(AT_START).mean),
            (is_start, evidence.at_start.mean),
            (is_overruled, audit.at(AT_ANSWER).mean),
            (self.vigil.suspects_change(), evidence.observed),
            (is_skewed, audit.findings.mean),
            # After a change, the objective may well have no noise.
            ((evidence.ties.mean == 1) & ~evidence.discrete, evidence.observed),
            otherwise=self._value_of_average(paired),
        )

    def _value_of_average(self, paired: bool) -> jax.Array:
        evidence = self.evidence
        has_only_start = (evidence.at_answer.seen == 0) & (evidence.at_start.seen > 0)
        value = jnp.where(has_only_start, evidence.at_start.mean, evidence.at_answer.mean)
        if paired:
            return value
        # While the run gains quickly the replications lag behind it, and probes lie above it.
        value = jnp.minimum(value, self.search.recent.upper_mean())
        if self.local is None:
            return value
        is_fitted = self.local.leads & self.local.model.has_slope() & evidence.noisy
        return jnp.where(is_fitted, self._fitted_value(self.local), value)

    def _may_cost_more(self) -> jax.Array:
        """Tell whether rare values outweigh the gain of the ranks, and may well favour `x0`."""
        findings = self.audit.findings
        start = self.audit.at(AT_START)
        is_spared = start.deviation < c.SPARED * self.audit.at(AROUND).deviation
        is_spared |= findings.spares_start | findings.has_gains
        return self.evidence.noisy & findings.is_suspect & is_spared & (findings.mean > start.mean)

    def _is_unproven(self) -> jax.Array:
        """Tell whether the ranks give too little reason to prefer the average to `x0`."""
        evidence = self.evidence
        audit = self.audit
        # The model's prior keeps it from following chance, but not from following a long tail.
        needs_proof = (self.search.age > 0) | (audit.taken > 0)
        is_doubtful = jnp.where(
            needs_proof, ~evidence.suggests_gain(), evidence.z_score() > c.TOLERATED_LOSS
        )
        # A hint in the ranks is not enough where the means point the other way.
        is_doubtful |= (audit.taken > 0) & (audit.at(AROUND).mean > audit.at(AT_START).mean)
        return evidence.noisy & (evidence.at_start.seen > 0) & is_doubtful & ~evidence.improved()

    def _fitted_value(self, local: Local) -> jax.Array:
        """Return the model's value, which is steady, but which wide probes can bias.

        So it is kept within a standard error of the replications' mean.
        """
        at_answer = self.evidence.at_answer
        deviation = jnp.maximum(at_answer.deviation, self.evidence.noise())
        error = deviation * jax.lax.rsqrt(jnp.maximum(at_answer.seen, 1))
        error = jnp.where(at_answer.seen > c.ENOUGH_REPLICATIONS, error, np.inf)
        return jnp.clip(local.model.level, at_answer.mean - error, at_answer.mean + error)
