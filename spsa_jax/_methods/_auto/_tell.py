"""What the values of a step change: the evidence, the search that leads, the lead, the average."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto import _lead
from spsa_jax._methods._auto._audit import AROUND
from spsa_jax._methods._auto._change import Vigil
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._geometry import Domain
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._numerics import scaled
from spsa_jax._methods._auto._proposal import AUDIT_PROBE, SEARCH, Step
from spsa_jax._methods._auto._state import AutoState
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Move(NamedTuple):
    """The next centre and state.

    Attributes:
      jumped: Whether θ has jumped, so that the average must start anew.
      is_upheaval: Whether a search starts or starts again, so that the next probes lie elsewhere.
    """

    center: PyTree
    state: AutoState
    jumped: jax.Array
    is_upheaval: bool | jax.Array = False


class Telling(NamedTuple):
    """A step's values, with θ and the state before them, and the number of earlier steps."""

    center: PyTree
    state: AutoState
    domain: Domain
    step: Step
    steps: jax.Array

    def evidence(self) -> Evidence:
        """Return the evidence with the step in it."""
        span = self.state.average_span(self.steps)
        memory = 1 + c.REPLICATION_SPAN * span / c.REPLICATION_PERIOD
        return self.state.evidence.add(self.step, memory)

    def search_move(self, evidence: Evidence) -> Move:
        """Let the rank search take the step, and then see whether it is the model's turn."""
        move = self._move_of_mean(evidence)
        move = self._restart_if_due(move)
        local = self.state.local
        return move if local is None else self._with_model_waiting(move, local)

    def model_move(self, local: Local, evidence: Evidence) -> Move:
        """Let the model pay for the step and take it, and give way if its credit is gone."""
        local = _lead.after_step(local, self.step, evidence)
        before = self.state.evidence
        center, local = local.update(self.center, self.step, before, evidence, self.domain)
        state = self.state._replace(local=local, evidence=evidence)
        move = Move(center, state, jumped=local.rest == 0)
        return _tree.select(_lead.is_spent(local), self._with_search_leading(move, local), move)

    def finish(self, move: Move, may_audit: bool, may_change: bool) -> tuple[PyTree, AutoState]:
        """Return the next centre and state, given the move of the search that leads."""
        old = self.state
        step = self.step
        latest = old.audit.at(AROUND)
        vigil = old.vigil.update(step, self.steps, old.evidence, move.state.evidence, latest)
        center = move.center
        state = move.state._replace(lag=self._lag_after(move), vigil=vigil)
        if may_audit:
            # The other searches never see a step of the audit.
            center, state = _tree.select(
                step.kind >= AUDIT_PROBE, (self.center, old), (center, state)
            )
        audit = old.audit.after_upheaval(move.is_upheaval & (step.kind < AUDIT_PROBE))
        audit = audit.update(step, center, state.evidence, self.domain, may_audit)
        state = state._replace(audit=audit, misses=jnp.zeros_like(old.misses))
        if not may_change:
            return center, state
        return _tree.select(vigil.shows_change(), self._afresh(vigil), (center, state))

    def _lag_after(self, move: Move) -> PyTree:
        """Return the average less the next centre, with that centre in it."""
        kept = jnp.where(move.jumped, 0, 1 - 1 / self.state.average_span(self.steps))
        lag = jax.tree.map(
            lambda lag, old, new: lag + (old - new), self.state.lag, self.center, move.center
        )
        return scaled(kept, lag)

    def _afresh(self, vigil: Vigil) -> tuple[PyTree, AutoState]:
        """Start again from the answer, and forget every value but the step's."""
        old = self.state
        point = _tree.select(vigil.is_of_start, old.evidence.point, self.step.point)
        state = AutoState.start(
            point, self.domain, old.search.has_matrix, old.local is not None, self.step.is_paired
        )
        if state.local is not None:
            # A fit to values of different times cannot follow a drift.
            state = state._replace(local=_lead.unless(vigil.is_gradual, state.local))
        return point, state._replace(
            search=state.search.past_warmup(),
            evidence=old.evidence.after_change(self.step),
            vigil=vigil.after_change(self.step.value),
        )

    def _move_of_mean(self, evidence: Evidence) -> Move:
        """Return the rank search's step, with its mean as the centre."""
        search = self.state.search
        mean = self.state.search_mean(self.center)
        threshold = evidence.start_threshold()
        stepped = search.update(mean, self.step, threshold, evidence.noisy, self.domain)
        mean, search = _tree.select(self.step.kind == SEARCH, stepped, (mean, search))
        turns_noisy = evidence.noisy & ~self.state.evidence.noisy
        search = _tree.select(turns_noisy, search.at_full_pace(), search)
        state = self.state._replace(search=search, evidence=evidence)
        return Move(mean, state, jumped=jnp.zeros((), bool))

    def _restart_if_due(self, move: Move) -> Move:
        """Restart a search that is significantly worse than `x0`, or has had its first value."""
        evidence = move.state.evidence
        is_worse = evidence.shows_loss()
        restarted = move.state._replace(
            search=move.state.search.restarted(self.step.gain, self.domain.scale),
            evidence=evidence.without_ranks(),
        )
        # A run that starts where the objective fails moves to the first point where it does not.
        had_no_value = self.state.evidence.observed == np.inf
        is_first_value = had_no_value & (self.state.misses > c.CHANCE_FAILURES)
        jumped = is_worse | is_first_value
        restart_point = _tree.select(evidence.noisy, evidence.start, evidence.point)
        mean = _tree.select(jumped, restart_point, move.center)
        return Move(mean, _tree.select(is_worse, restarted, move.state), jumped, is_worse)

    def _with_model_waiting(self, move: Move, local: Local) -> Move:
        """Store the rank search's mean, and pass the lead back if the model's turn has come."""
        evidence = move.state.evidence
        is_lower = ~evidence.noisy & (evidence.observed < self.state.evidence.observed)
        found_lower = is_lower & (self.step.kind == SEARCH)
        local = _lead.after_waiting(local)._replace(
            search_mean=move.center,
            kinked=local.kinked | found_lower,
            rest=jnp.where(move.jumped | found_lower, 0, local.rest + 1),
        )
        returns = _lead.model_may_return(local, evidence)
        center = jnp.where(returns, evidence.point, _center_while_search_leads(local, evidence))
        local = _tree.select(returns, _lead.pass_to_model(local, move.state.search), local)
        return Move(
            center, move.state._replace(local=local), move.jumped, move.is_upheaval | returns
        )

    def _with_search_leading(self, move: Move, local: Local) -> Move:
        """Return the model's move with the lead passed to the rank search."""
        evidence = move.state.evidence
        local, search = _lead.pass_to_search(
            move.center, local, move.state.search, evidence, self.steps, self.domain.scale
        )
        center = _center_while_search_leads(local, evidence)
        starts_over = (search.age == 0) & jnp.all(center == evidence.start)
        evidence = _tree.select(starts_over, evidence.without_ranks(), evidence)
        state = move.state._replace(local=local, search=search, evidence=evidence)
        return Move(center, state, move.jumped | starts_over, is_upheaval=True)


def _center_while_search_leads(local: Local, evidence: Evidence) -> jax.Array:
    """Return θ: the rank search's mean, unless that search only looks for a lower basin."""
    return jnp.where(evidence.has_best() & ~local.kinked, evidence.point, local.search_mean)
