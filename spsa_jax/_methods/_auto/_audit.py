"""Whether skewed noise has led the searches away from the minimum of the mean.

Ranks and a robust fit follow the median. That is right, and far quicker, if the skew of the noise
is the same everywhere. So once they rest under skewed noise, some steps test that, at `x0` and at
the answer of the mean search. A point where the skew and the mean are lower becomes the answer.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._geometry import Domain
from spsa_jax._methods._auto._mean_search import MeanSearch
from spsa_jax._methods._auto._proposal import (
    ANSWER,
    AUDIT_ANSWER,
    AUDIT_PROBE,
    AUDIT_START,
    NONE,
    REPEAT,
    START,
    Step,
)
from spsa_jax._methods._auto._tally import FORGETTING, Tally
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

# The audit's steps within a period. The first places are those of the replications.
_PLAN = np.array(
    [NONE, REPEAT, NONE, NONE, *[AUDIT_PROBE, AUDIT_ANSWER, AUDIT_PROBE, AUDIT_START] * 3], np.int32
)

# The places of the tallies, which are stacked so as to be compiled once.
AROUND = 0  # all that the other searches have seen since they came to rest
AT_REST = 1  # what they have seen at their answer
CHANGES = 2  # the same less the values at x0 with the same seed, if there are such
AT_START = 3  # the values at x0
AT_ANSWER = 4  # those at the answer of the mean search
PROBES = 5  # those at its probes
_PLACES = np.arange(6)
_RIVALS = slice(AT_START, AT_ANSWER + 1)


class Findings(NamedTuple):
    """What follows from the tallies.

    Attributes:
      is_suspect, is_skewed: Whether the other searches may rest where the mean of the noise is not
        its median, and whether they do.
      mean: That mean.
      has_gains: Whether the rare values are low ones, there or at `x0`.
      objects: Whether their answer has been shown not to minimize the mean.
      spares_start: Whether `x0` seems to have less skew than that answer.
      doubts: Whether, seed for seed, its mean has not been shown to be below that of `x0`.
      advantage: By how many standard errors the mean search's answer is better than `x0`.
      periods: The audit has one period in so many.
    """

    is_suspect: jax.Array
    is_skewed: jax.Array
    mean: jax.Array
    has_gains: jax.Array
    objects: jax.Array
    spares_start: jax.Array
    doubts: jax.Array
    advantage: jax.Array
    periods: jax.Array


class Descent(NamedTuple):
    """The slow fall of the median around the other searches, which no single epoch shows.

    Attributes:
      lowest: The median after its last plain fall.
      wait: The epochs for which the audit still waits for the next one.
      epochs: All epochs so far.
    """

    lowest: jax.Array
    wait: jax.Array
    epochs: jax.Array

    @classmethod
    def start(cls, dtype: np.dtype) -> Descent:
        """Return the descent before the first epoch."""
        zero = jnp.zeros((), dtype)
        return cls(lowest=zero + np.inf, wait=zero, epochs=zero)

    def after_epoch(self, around: Tally) -> Descent:
        """Wait after a fall for a share of the time that the descent has taken."""
        plain = jnp.maximum(c.FALL_OF_SPREAD * around.spread, c.FALL_OF_SKEW * abs(around.skew))
        has_fallen = around.median < self.lowest - plain
        return Descent(
            lowest=jnp.where(has_fallen, around.median, self.lowest),
            wait=jnp.where(has_fallen, c.DESCENT_WAIT * self.epochs, self.wait - 1),
            epochs=self.epochs + 1,
        )


class Audit(NamedTuple):
    """The record of the audit. `optax.tree.get` must find no field of an `SPSAState` in here.

    Attributes:
      tallies, findings: The values at each of the places above, and what they show.
      earlier: The median and the spread around the other searches at the end of the last epoch.
      is_resting: Whether that epoch changed neither.
      descent: Whether they still gain over many epochs. The audit would only slow them.
      search: The mean search. A large problem has none.
      taken: The steps of the audit so far.
      levels: The lowest and the highest value, or (−∞, ∞) once there has been a third. Ranks of
        two values follow their mean, so there is nothing to audit.
      is_dormant: Whether it has had no step yet, and wants none.
    """

    tallies: Tally
    findings: Findings
    earlier: jax.Array
    is_resting: jax.Array
    descent: Descent
    search: MeanSearch | None
    taken: jax.Array
    levels: jax.Array
    is_dormant: jax.Array

    @classmethod
    def start(cls, params: PyTree) -> Audit:
        """Return the audit before the first step."""
        zero = jnp.zeros((), _tree.working_dtype(params))
        no = jnp.zeros((), bool)
        return cls(
            tallies=Tally.empty(zero.dtype, _PLACES.shape),
            findings=Findings(
                is_suspect=no,
                is_skewed=no,
                mean=zero,
                has_gains=no,
                objects=no,
                spares_start=no,
                doubts=no,
                advantage=zero,
                periods=jnp.int32(1),
            ),
            earlier=jnp.full(2, np.inf, zero.dtype),
            is_resting=no,
            descent=Descent.start(zero.dtype),
            search=MeanSearch.start(params) if _tree.size(params) <= c.MATRIX_LIMIT else None,
            taken=zero,
            levels=jnp.array([np.inf, -np.inf], zero.dtype),
            is_dormant=~no,
        )

    def at(self, place: int | slice) -> Tally:
        """Return the tally of one place, or those of several."""
        return _tree.row(self.tallies, place)

    def due(self, step: jax.Array, noisy: jax.Array) -> jax.Array:
        """Return the kind of step that the audit wants, or `NONE`."""
        period, place = jnp.divmod(step, len(_PLAN))
        kind = jax.lax.dynamic_index_in_dim(_PLAN, place, keepdims=False)
        start = self.at(AT_START)
        # Rare costs only raise a mean above its median. Rare gains may lower it by any amount.
        is_start_out = (start.median - start.spread > self.findings.mean) & ~self.findings.has_gains
        kind = jnp.where((kind == AUDIT_START) & is_start_out, AUDIT_PROBE, kind)
        is_for_search = (kind == AUDIT_PROBE) | (kind == AUDIT_ANSWER)
        if self.search is None:
            kind = jnp.where(is_for_search, NONE, kind)
        has_turn = jax.lax.rem(period, self.findings.periods.astype(period.dtype)) == 0
        return jnp.where(self._wants_steps(noisy) & has_turn, kind, NONE)

    def wants_repeat(self, step: jax.Array) -> jax.Array:
        """Tell whether to look at the answer for the costs that the probes have met."""
        is_open = self.findings.is_suspect & ~self.findings.is_skewed
        return is_open & (self.descent.wait <= 0) & (step % 2 == 1)

    def update(
        self, step: Step, center: PyTree, evidence: Evidence, domain: Domain, may_be_awake: bool
    ) -> Audit:
        """Take in any step, after which the other searches are at `center`."""
        is_own = step.kind >= AUDIT_PROBE
        audit = self._replace(tallies=self._tallies_after(step), levels=self._levels_after(step))
        epoch = c.EPOCH * (min(_tree.size(center), c.NOMINAL_DIMENSION) + 2)
        ends_epoch = (step.kind < START) & (audit.at(AROUND).seen % epoch == 0)
        audit = audit._after_epoch(ends_epoch, evidence)

        search = self.search and MeanSearch.start(center)
        reference = audit._reference()
        is_suspect, is_skewed = audit._skew(evidence.noisy)
        lures = audit._start_lures(reference) & evidence.noisy
        findings = self.findings._replace(
            is_suspect=is_suspect | lures,
            is_skewed=is_skewed | lures,
            mean=reference.mean,
            has_gains=(reference.skew < 0) | lures,
        )
        if may_be_awake:
            audit = audit._replace(taken=self.taken + is_own.astype(self.taken.dtype))
            findings = _tree.select(audit.taken > 0, audit._judged(findings, reference), findings)
        if may_be_awake and self.search is not None:
            probes = self.at(PROBES), audit.at(PROBES)
            stepped = self.search.update(step, *probes, self.at(AT_ANSWER), self.at(AROUND), domain)
            search = _tree.select(probes[0].seen > 0, self.search, search)
            search = _tree.select(step.kind == AUDIT_PROBE, stepped, search)
        audit = audit._replace(search=search, findings=findings)
        return audit._replace(is_dormant=(audit.taken == 0) & ~audit._wants_steps(evidence.noisy))

    def after_upheaval(self, has_happened: jax.Array) -> Audit:
        """Begin anew if a search has. Its narrower probes would pass for a long descent."""
        descent = _tree.select(has_happened, Descent.start(self.taken.dtype), self.descent)
        return self._replace(descent=descent)._disturbed(has_happened)

    def _disturbed(self, has_moved: jax.Array) -> Audit:
        """Forget the other searches' values if they have moved, unless it objects to them."""
        forgets = has_moved & ~self.findings.objects
        tallies = self.tallies.forget(
            means=forgets & (_PLACES <= CHANGES), medians=forgets & (_PLACES == AT_REST)
        )
        return self._replace(tallies=tallies, is_resting=self.is_resting & ~forgets)

    def _wants_steps(self, noisy: jax.Array) -> jax.Array:
        findings = self.findings
        return noisy & findings.is_skewed & (findings.objects | (self.descent.wait <= 0))

    def _levels_after(self, step: Step) -> jax.Array:
        low, high = self.levels
        is_third = (low < high) & (step.value != low) & (step.value != high)
        levels = jnp.stack([jnp.minimum(low, step.value), jnp.maximum(high, step.value)])
        return jnp.where(is_third, np.array([-np.inf, np.inf], levels.dtype), levels)

    def _tallies_after(self, step: Step) -> Tally:
        """Add a step's value. With several points, the second of a replication is `x0`."""
        kind = step.kind
        is_start = (kind == START) | (kind == AUDIT_START)
        is_answer = kind == AUDIT_ANSWER
        values = step.value
        if step.is_paired:
            is_answer |= kind == AUDIT_START
            is_start = step.is_replication | is_answer
            values = jnp.where(_PLACES == AT_START, step.reference_value, step.value)
            values -= jnp.where(_PLACES == CHANGES, step.reference_value, 0)
        is_at_rest = (kind == ANSWER) | (kind == REPEAT)
        is_change = is_at_rest & step.shares_seed
        is_probe = kind == AUDIT_PROBE
        counts = jnp.stack([kind < START, is_at_rest, is_change, is_start, is_answer, is_probe])
        forgetting = np.where(_PLACES == PROBES, c.MEAN_FORGETTING, FORGETTING)
        added = self.tallies.add(values, forgetting.astype(values.dtype))
        return jax.tree.map(lambda new, old: jnp.where(counts, new, old), added, self.tallies)

    def _after_epoch(self, ends_epoch: jax.Array, evidence: Evidence) -> Audit:
        """At the end of an epoch, judge whether the other searches rest."""
        around = self.at(AROUND)
        median, spread = self.earlier
        change = abs(median - around.median)
        gained = abs(evidence.at_start.mean - around.median)
        is_negligible = change < c.NEGLIGIBLE * jnp.minimum(gained, abs(around.skew))
        leeway = jnp.where(self.taken > 0, c.SPREAD_LIMIT * around.spread, around.spread)
        narrower = jnp.minimum(spread, around.spread)
        is_as_wide = abs(spread - around.spread) < c.SPREAD_LIMIT * narrower
        rests = is_negligible | ((change < leeway) & is_as_wide)
        earlier = jnp.where(ends_epoch, jnp.stack([around.median, around.spread]), self.earlier)
        audit = self._replace(
            earlier=earlier,
            is_resting=self.is_resting | ends_epoch,
            descent=_tree.select(ends_epoch, self.descent.after_epoch(around), self.descent),
        )
        return audit._disturbed(ends_epoch & ~rests)

    def _skew(self, noisy: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Tell whether the noise may be skewed, and whether it is.

        A cliff or a steep wall skews the probes too. Only a cost at the answer rules that out.
        """
        least = np.where(_PLACES == AROUND, c.PROBES_SKEW, c.LEAST_SKEW).astype(self.taken.dtype)
        is_skewed = self.tallies.is_skewed(least) & self.is_resting & (self.levels[1] == np.inf)
        around = self.at(AROUND)
        may_be_noise = noisy | (abs(around.skew) > c.ISOLATED * around.spread)
        by_probes = is_skewed[AROUND] & may_be_noise & ~self._is_skew_of_probes()
        has_met_cost = self.at(AT_REST).deviation > c.SPARED * around.deviation
        is_shown = noisy & (is_skewed[AT_REST] | (by_probes & has_met_cost))
        return by_probes | is_shown, is_shown

    def _start_lures(self, reference: Tally) -> jax.Array:
        """Tell whether rare gains at `x0` have so far given it the lower mean."""
        start = self.at(AT_START)
        has_gains = (start.skew < -c.RARE_SKEW * start.spread) & (self.levels[1] == np.inf)
        # Outliers to both sides give it a lower mean half the time, but seldom by so much.
        stands_out = start.in_errors(reference.skew - start.skew, reference) > c.MEAN_GAIN
        is_lower = (reference.seen > 0) & (start.mean < reference.mean)
        return self.is_resting & has_gains & stands_out & is_lower

    def _is_skew_of_probes(self) -> jax.Array:
        """Tell whether the answer has missed too many of the rare costs around it for chance."""
        around, at_rest = self.at(AROUND), self.at(AT_REST)
        lacking = around._replace(skew=around.skew - at_rest.skew).relative_skew()
        missed = at_rest.seen * lacking**2
        is_calmer = 2 * at_rest.deviation < around.deviation
        return is_calmer & (lacking * around.skew > 0) & (missed >= c.MISSED_COSTS)

    def _judged(self, findings: Findings, reference: Tally) -> Findings:
        """Compare the rivals with the answer of the other searches."""
        rivals = self.at(_RIVALS)
        has_values = jnp.minimum(rivals.seen, reference.seen) > c.ENOUGH_REPLICATIONS
        by_difference = rivals.in_errors(reference.skew - rivals.skew, reference)
        cases = jnp.where(
            has_values, jnp.maximum(by_difference, rivals.has_smaller_costs(reference)), 0
        )
        needed_cases = np.array([c.CASE_FOR_START, c.SIGNIFICANT_SKEW], cases.dtype)
        is_better = (rivals.mean < reference.mean) & (cases > needed_cases)
        is_plain = jnp.maximum(reference.skew_in_errors(), rivals.skew_in_errors()) > c.PLAIN_SKEW
        objects = self.is_resting & jnp.any(is_better & is_plain)

        # The more it suspects, the longer it has every period.
        needed = c.RARE_COSTS * (1 + jnp.max(cases, initial=0) ** 2)
        rare_costs = self.taken * reference.relative_skew() ** 2
        periods = _tree.first_of(
            (objects | (rare_costs < needed), 1),
            (rare_costs < c.MANY_RARE_COSTS, 2),
            otherwise=c.AUDIT_PERIOD,
        )
        start = self.at(AT_START)
        answer = self.at(AT_ANSWER)
        gain = answer.in_errors(start.mean - answer.mean, start)
        changes = self.at(CHANGES)
        is_lower = changes.mean * jnp.sqrt(changes.seen) < -changes.deviation
        return findings._replace(
            is_skewed=findings.is_skewed | objects,
            objects=objects,
            spares_start=cases[0] > c.MEAN_GAIN,
            doubts=(changes.seen > c.ENOUGH_REPLICATIONS) & ~is_lower,
            advantage=jnp.where(answer.seen > c.ENOUGH_REPLICATIONS, gain, 0),
            periods=periods.astype(jnp.int32),
        )

    def _reference(self) -> Tally:
        """Return what is known of the values at the answer of the other searches.

        Those around it are far more. They serve if the probes add little to their skew.
        """
        around = self.at(AROUND)
        added = c.PROBES_SKEW * around.spread
        corrected = around._replace(mean=around.mean - added, skew=around.skew - added)
        serves = (abs(around.skew) > c.RARE_SKEW * around.spread) & ~self._is_skew_of_probes()
        return _tree.select(serves, corrected, self.at(AT_REST))
