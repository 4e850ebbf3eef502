"""The points of a step: the rank search's, the model's, or a replication's."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtr

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto import _replication
from spsa_jax._methods._auto._evidence import is_same
from spsa_jax._methods._auto._geometry import Domain, move
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._mean_search import MeanSearch
from spsa_jax._methods._auto._model import Model
from spsa_jax._methods._auto._numerics import product, scaled
from spsa_jax._methods._auto._proposal import (
    ANSWER,
    AUDIT_ANSWER,
    AUDIT_PROBE,
    NONE,
    PROBE,
    REPEAT,
    SEARCH,
    START,
    TRIAL,
    Directions,
    Proposal,
    Request,
)
from spsa_jax._methods._auto._state import AutoState
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Asking(NamedTuple):
    """What a step is asked from.

    Attributes:
      center: θ.
      points: The number of points in a step.
      pending: The number of other steps whose values are not back yet.
    """

    center: PyTree
    state: AutoState
    domain: Domain
    points: int
    pending: jax.Array

    def search_query(self, xi: PyTree) -> Request:
        """Return the rank search's probes."""
        search = self.state.search
        mean = self.state.search_mean(self.center)
        factor = self.state.probe_factor()
        directions = search.directions(xi)

        def probe(u: PyTree) -> PyTree:
            point, _ = move(mean, scaled(factor, search.offset(u)), self.domain)
            return point

        points = self._mirrored(probe, directions.u, mean)
        return Request(points, self._proposal(SEARCH, directions), factor * self._search_gain())

    def model_query(self, local: Local, xi: jax.Array) -> Request:
        """Return the model's trial point, if it has one worth evaluating, or else probes."""
        model = local.model
        factor = self.state.probe_factor()
        z = factor * self._model_probes(model, xi)
        probes = self.domain.space.project(self.center[None] + product(z, model.frame.T))

        trial = self._trial_point(model, xi)
        lies_lower = model.predicted_decrease(model.locate((trial - self.center)[None])) > 0
        # The more steps are pending, the smaller the share of them that are trials.
        is_drawn = ndtr(xi[0, -1]) <= jax.lax.rsqrt(1 + self.pending / c.PARALLEL_TRIALS)
        is_trial = model.has_trial() & lies_lower & is_drawn
        points = _with_first_two(probes, is_trial, trial, self.center)
        query = self._with_prediction(local, points, jnp.where(is_trial, TRIAL, PROBE), len(xi))
        return query._replace(gain=factor * query.gain)

    def replace_if_audit_due(self, query: Request, xi: PyTree, step: jax.Array) -> Request:
        """Return the query, or a step of the audit in its place."""
        evidence = self.state.evidence
        start = evidence.start
        search = self.state.audit.search
        due = self.state.audit.due(step, evidence.noisy)
        point = start
        if search is not None:
            query = _tree.select(due == AUDIT_PROBE, self._mean_query(search, query, xi), query)
            point = _tree.select((due == AUDIT_ANSWER) | (self.points > 1), search.answer, start)
        point = _tree.select(due == REPEAT, evidence.point, point)
        is_replication = (due != NONE) & (due != AUDIT_PROBE)
        points = _with_first_two(query.points, is_replication, point, start)
        kind = jnp.where(due != NONE, due, query.direction.kind)
        return _with_kind(query._replace(points=points), kind)

    def replace_if_replication_due(self, query: Request, step: jax.Array) -> Request:
        """Return the query, or a replication in its place."""
        state = self.state
        evidence = state.evidence
        wanted = state.vigil.due(step, evidence.noisy, state.search.d)
        wanted = jnp.where(state.audit.wants_repeat(step), REPEAT, wanted)
        # Of the steps in flight together, one is enough to answer a doubt.
        is_first = step % (1 + self.pending.astype(step.dtype)) == 0
        # A failed step settles no doubt, and the point may always fail.
        may_ask = is_first & (state.misses == 0)
        due = _replication.due(
            evidence,
            step,
            # Only the model needs the size of the noise.
            measures_noise=state.local is not None and state.local.leads & (self.points == 1),
            has_wide_probes=not state.search.has_matrix,
            is_idle=(state.misses == 0) & (self.pending == 0),
            wanted=jnp.where(may_ask, wanted, NONE),
        )
        average = state.average(self.center, self.domain.space)
        point = _tree.select(due == ANSWER, average, evidence.point)
        point = _tree.select(due == START, evidence.start, point)
        points = _with_first_two(query.points, due != NONE, point, evidence.start)
        kind = jnp.where(due != NONE, due, query.direction.kind)
        return _with_kind(query._replace(points=points), kind)

    def search_query_for(self, point: PyTree) -> Request:
        """Return the query by which the rank search might have asked for a point."""
        directions = self.state.search.direction_to(point, self.state.search_mean(self.center))
        points = jax.tree.map(lambda leaf: leaf[None], point)
        return Request(points, self._proposal(SEARCH, directions), self._search_gain())

    def model_query_for(self, local: Local, point: jax.Array) -> Request:
        """Return the query by which the model might have asked for a point."""
        query = self._with_prediction(local, point[None], PROBE, 1)
        is_near_trial = query.direction.decrease >= c.NEAR_TRIAL * local.model.decrease
        is_trial = local.model.has_trial() & is_near_trial
        return _with_kind(query, jnp.where(is_trial, TRIAL, PROBE))

    def mark_if_replication(self, query: Request) -> Request:
        """Return the query for a point that was not asked for, as a replication if it is one."""
        point = _tree.row(query.points, 0)
        kind = _tree.first_of(
            (is_same(point, self.state.evidence.start), START),
            (is_same(point, self.state.evidence.point), REPEAT),
            otherwise=query.direction.kind,
        )
        return _with_kind(query, kind)

    def _mean_query(self, search: MeanSearch, query: Request, xi: PyTree) -> Request:
        """Return a query with the probes of the mean search in place of its own."""
        factor = self.state.probe_factor()

        def probe(signs: PyTree) -> PyTree:
            offset = scaled(factor, search.offset(signs, self.domain))
            return self.domain.space.project(optax.tree.add(search.center, offset))

        signs = jax.tree.map(jnp.sign, xi)
        directions = query.direction.directions._replace(u=signs)
        points = self._mirrored(probe, signs, search.center)
        return Request(points, query.direction._replace(directions=directions), query.gain)

    def _search_gain(self) -> jax.Array:
        return self.state.search.gain(self.domain.scale)

    def _proposal(self, kind: int | jax.Array, directions: Directions) -> Proposal:
        zero = jnp.zeros_like(self.pending)
        share = 1 / (1 + self.pending)
        return Proposal(jnp.int32(kind), directions, level=zero, decrease=zero, share=share)

    def _mirrored(
        self, point: Callable[[PyTree], PyTree], directions: PyTree, middle: PyTree
    ) -> PyTree:
        """Return the points of a step: one, or each direction's two and perhaps the middle."""
        signs = (1,) if self.points == 1 else (1, -1)
        points = jax.vmap(point)(jax.tree.map(lambda u: _tree.outer(signs, u), directions))
        if self.points == 1 or self.points % 2 == 0:
            return points
        return jax.tree.map(lambda rows, x: jnp.concatenate([rows, x[None]]), points, middle)

    def _model_probes(self, model: Model, xi: jax.Array) -> jax.Array:
        """Return the z of the model's probes."""
        noisy = self.state.evidence.noisy
        origin = jnp.zeros_like(self.center)
        z = self._mirrored(lambda row: model.probe(row, noisy), xi, origin)
        if self.points == 1:
            return z
        # Two sides of unequal length show the curvature as well as the slope.
        second_side = 1 - abs(ndtr(xi[0, 0]) - 1 / 2)
        lengths = jnp.where(np.arange(self.points) < len(xi), 1, second_side)
        return lengths[:, None] * z

    def _trial_point(self, model: Model, xi: jax.Array) -> jax.Array:
        """Return the model's minimum. Pending trials would coincide, so they vary in length."""
        jitter = jnp.where(self.pending > 0, ndtr(xi[0, 0]) - 1 / 2, 0)
        z = (1 + jitter) * model.step
        return self.domain.space.project(self.center + product(model.frame, z))

    def _with_prediction(
        self, local: Local, points: jax.Array, kind: int | jax.Array, directions: int
    ) -> Request:
        """Return a query for the model's points, with what it expects of them."""
        z = local.model.locate(points - self.center[None])
        changes = local.model.predict(z)
        decrease = (changes[1] if len(points) > 1 else 0) - changes[0]
        length2 = jnp.sum(z[:directions] ** 2, axis=1)
        asked = Directions(u=z[:directions], length2=length2, radius=0 * length2)
        level = local.level(self.state.evidence)
        proposal = self._proposal(kind, asked)._replace(level=level, decrease=decrease)
        return Request(points, proposal, local.model.gain(self.domain.scale))


def _with_kind(query: Request, kind: jax.Array) -> Request:
    proposal = query.direction._replace(kind=kind.astype(jnp.int32))
    return query._replace(direction=proposal)


def _with_first_two(points: PyTree, wanted: jax.Array, first: PyTree, second: PyTree) -> PyTree:
    """If that is `wanted`, replace the first point, and the second if there is one."""

    def replace(rows: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        index = np.arange(len(rows)).reshape(-1, *[1] * a.ndim)
        return jnp.where(wanted & (index < 2), jnp.where(index == 0, a[None], b[None]), rows)

    return jax.tree.map(replace, points, first, second)
