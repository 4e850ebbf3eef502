"""What the values of a step change: the evidence, the search that leads, the lead, the average."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto import _constants as c
from spsa_jax._auto import _lead, _minimum
from spsa_jax._auto._evidence import Evidence
from spsa_jax._auto._geometry import Domain, scaled
from spsa_jax._auto._local import Local
from spsa_jax._auto._proposal import SEARCH, Step
from spsa_jax._auto._state import AutoState
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree


class Move(NamedTuple):
    """The next centre and state, and whether θ has jumped, so that the average must start anew."""

    center: PyTree
    state: AutoState
    jumped: jax.Array


class Telling(NamedTuple):
    """A step's values, with θ and the state before them, and the number of earlier steps."""

    center: PyTree
    state: AutoState
    domain: Domain
    step: Step
    steps: jax.Array

    def evidence(self) -> Evidence:
        """Return the evidence with the step in it."""
        memory = 1 + c.AUDIT_SPAN * self.state.span(self.steps) / c.AUDIT_PERIOD
        return self.state.evidence.add(self.step, memory)

    def to_search(self, evidence: Evidence) -> Move:
        """Let the rank search take the step, and then see whether it is the model's turn."""
        move = self._searched(evidence)
        move = self._brought_back(move)
        local = self.state.local
        return move if local is None else self._with_model_waiting(move, local)

    def to_model(self, local: Local, evidence: Evidence) -> Move:
        """Let the model pay for the step and take it, and give way if its credit is gone."""
        local = _lead.after_step(local, self.step, evidence)
        before = self.state.evidence
        center, local = local.update(self.center, self.step, before, evidence, self.domain)
        state = self.state._replace(local=local, evidence=evidence)
        move = Move(center, state, jumped=local.rest == 0)
        return _tree.select(_lead.is_spent(local), self._given_way(move, local), move)

    def averaged(self, move: Move) -> AutoState:
        """Return the next state, with the next centre in its average."""
        kept = jnp.where(move.jumped, 0, 1 - 1 / self.state.span(self.steps))
        lag = jax.tree.map(
            lambda lag, old, new: lag + (old - new), self.state.lag, self.center, move.center
        )
        return move.state._replace(lag=scaled(kept, lag), misses=jnp.zeros_like(self.state.misses))

    def _searched(self, evidence: Evidence) -> Move:
        """Return the rank search's own centre and the state, after its step."""
        search = self.state.search
        center = self.state.search_center(self.center)
        stepped = search.update(center, self.step, evidence.ceiling(), evidence.noisy, self.domain)
        center, search = _tree.select(self.step.kind == SEARCH, stepped, (center, search))
        turns_noisy = evidence.noisy & ~self.state.evidence.noisy
        search = _tree.select(turns_noisy, search.at_full_pace(), search)
        state = self.state._replace(search=search, evidence=evidence)
        return Move(center, state, jumped=jnp.zeros((), bool))

    def _brought_back(self, move: Move) -> Move:
        """Restart a search that is proven to be above `x0`, or has had its first success."""
        search = move.state.search
        evidence = move.state.evidence
        lost = evidence.shows_loss()
        restarted = move.state._replace(
            search=search.restarted(self.step.gain, self.domain.scale),
            evidence=evidence.without_ranks(),
        )
        # A run that starts where the objective fails moves to the first point where it does not.
        first_success = (self.state.evidence.observed == np.inf) & (self.state.misses > c.BAD_LUCK)
        jumped = lost | first_success
        refuge = _tree.select(evidence.noisy, evidence.start, evidence.point)
        center = _tree.select(jumped, refuge, move.center)
        return Move(center, _tree.select(lost, restarted, move.state), jumped)

    def _with_model_waiting(self, move: Move, local: Local) -> Move:
        """Keep the rank search's centre, and pass the lead back if the model's turn has come."""
        evidence = move.state.evidence
        is_lower = ~evidence.noisy & (evidence.observed < self.state.evidence.observed)
        found_lower = is_lower & (self.step.kind == SEARCH)
        local = _lead.waited(local)._replace(
            scout=move.center,
            kinked=local.kinked | found_lower,
            rest=jnp.where(move.jumped | found_lower, 0, local.rest + 1),
        )
        center = _center_of_search(local, evidence)
        returns = _lead.may_return(local, evidence)
        center = jnp.where(returns, evidence.point, center)
        local = _tree.select(returns, _lead.take_back(local, move.state.search), local)
        return Move(center, move.state._replace(local=local), move.jumped)

    def _given_way(self, move: Move, local: Local) -> Move:
        """Return the move with the lead passed to the rank search."""
        state = move.state
        evidence = state.evidence
        scale = self.domain.scale
        was_moving = ~_minimum.is_dead_end(local.model, scale)
        local, search = _lead.give_way(
            move.center, local, state.search, evidence, was_moving, self.steps, scale
        )
        center = _center_of_search(local, evidence)
        starts_over = (search.age == 0) & jnp.all(center == evidence.start)
        evidence = _tree.select(starts_over, evidence.without_ranks(), evidence)
        state = state._replace(local=local, search=search, evidence=evidence)
        return Move(center, state, move.jumped | starts_over)


def _center_of_search(local: Local, evidence: Evidence) -> jax.Array:
    """Return θ while the rank search leads: its centre, unless it only looks for a lower basin."""
    return jnp.where(evidence.has_best() & ~local.kinked, evidence.point, local.scout)
