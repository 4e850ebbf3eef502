"""The points of a step: the rank search's, the model's, or an audit's."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from spsa_jax._algorithm._method import Query
from spsa_jax._auto import _constants as c
from spsa_jax._auto._evidence import is_same
from spsa_jax._auto._fit import product
from spsa_jax._auto._geometry import Domain, move, scaled
from spsa_jax._auto._local import Local
from spsa_jax._auto._model import Model
from spsa_jax._auto._proposal import (
    ANSWER,
    PROBE,
    REPEAT,
    SEARCH,
    START,
    TRIAL,
    Directions,
    Proposal,
)
from spsa_jax._auto._shape import Diagonal
from spsa_jax._auto._state import AutoState
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree


class Asking(NamedTuple):
    """What a step is asked from: θ, the state, the number of points and of other steps pending."""

    center: PyTree
    state: AutoState
    domain: Domain
    points: int
    pending: jax.Array

    def by_search(self, xi: PyTree) -> Query:
        """Return the rank search's probes."""
        search = self.state.search
        center = self.state.search_center(self.center)
        factor = self.state.probe_factor()
        directions = search.directions(xi)

        def probe(u: PyTree) -> PyTree:
            point, _ = move(center, scaled(factor, search.offset(u)), self.domain)
            return point

        points = self._both_sides(probe, directions.u, center)
        return Query(points, self._proposal(SEARCH, directions), factor * self._search_gain())

    def by_model(self, local: Local, xi: jax.Array) -> Query:
        """Return the model's trial, if it has one that is worth an evaluation, or else probes."""
        model = local.model
        factor = self.state.probe_factor()
        z = factor * self._probes(model, xi)
        trial = self._trial(model, xi)
        points = self.domain.space.project(self.center[None] + product(z, model.frame.T))

        promise = -model.predict(model.locate((trial - self.center)[None]))[0]
        has_room = ndtr(xi[0, -1]) <= jax.lax.rsqrt(1 + self.pending / c.CROWD)
        is_trial = (local.kind() == TRIAL) & (promise > 0) & has_room
        points = _with_first(points, is_trial, trial, self.center)
        query = self._predicted(local, points, jnp.where(is_trial, TRIAL, PROBE), len(xi))
        return query._replace(gain=factor * query.gain)

    def audited(self, query: Query, step: jax.Array) -> Query:
        """Return the query, or an audit in its place if one is due."""
        state = self.state
        evidence = state.evidence
        # Only the model needs the size of the noise.
        repeats = state.local is not None and state.local.leads & (self.points == 1)
        # Without a matrix, probes stay wide.
        are_wide = isinstance(state.search.shape, Diagonal)
        audit = evidence.due(step, repeats, are_wide, (state.misses == 0) & (self.pending == 0))
        average = state.average(self.center, self.domain.space)
        point = _tree.select(audit == ANSWER, average, evidence.point)
        point = _tree.select(audit == START, evidence.start, point)
        points = _with_first(query.points, audit != SEARCH, point, evidence.start)
        kind = jnp.where(audit != SEARCH, audit, query.direction.kind)
        return _of_kind(query._replace(points=points), kind)

    def adopted_by_search(self, point: PyTree) -> Query:
        """Return the query by which the rank search might have asked for a point."""
        directions = self.state.search.direction_to(point, self.state.search_center(self.center))
        points = jax.tree.map(lambda leaf: leaf[None], point)
        return Query(points, self._proposal(SEARCH, directions), self._search_gain())

    def adopted_by_model(self, local: Local, point: jax.Array) -> Query:
        """Return the query by which the model might have asked for a point."""
        query = self._predicted(local, point[None], PROBE, 1)
        is_near_trial = query.direction.decrease >= c.NEAR_TRIAL * local.model.decrease
        return _of_kind(query, jnp.where(is_near_trial, local.kind(), PROBE))

    def recognised(self, query: Query) -> Query:
        """Return an adopted query as an audit, if its point is one that audits observe."""
        point = jax.tree.map(lambda leaf: leaf[0], query.points)
        kind = _tree.first_of(
            (is_same(point, self.state.evidence.start), START),
            (is_same(point, self.state.evidence.point), REPEAT),
            otherwise=query.direction.kind,
        )
        return _of_kind(query, kind)

    def _search_gain(self) -> jax.Array:
        return self.state.search.gain(self.domain.scale)

    def _proposal(self, kind: int | jax.Array, directions: Directions) -> Proposal:
        zero = jnp.zeros_like(self.pending)
        return Proposal(jnp.int32(kind), directions, zero, zero, share=1 / (1 + self.pending))

    def _both_sides(
        self, point: Callable[[PyTree], PyTree], directions: PyTree, middle: PyTree
    ) -> PyTree:
        """Return the points of a step: one, or each direction's two and perhaps the middle."""
        signs = (1,) if self.points == 1 else (1, -1)
        points = jax.vmap(point)(jax.tree.map(lambda u: _tree.outer(signs, u), directions))
        if self.points == 1 or self.points % 2 == 0:
            return points
        return jax.tree.map(lambda rows, x: jnp.concatenate([rows, x[None]]), points, middle)

    def _probes(self, model: Model, xi: jax.Array) -> jax.Array:
        """Return the z of the model's probes."""
        noisy = self.state.evidence.noisy
        z = self._both_sides(lambda row: model.probe(row, noisy), xi, jnp.zeros_like(self.center))
        if self.points == 1:
            return z
        # Two sides of unequal length show the curvature as well as the slope.
        second_side = 1 - abs(ndtr(xi[0, 0]) - 1 / 2)
        return jnp.where(np.arange(self.points) < len(xi), 1, second_side)[:, None] * z

    def _trial(self, model: Model, xi: jax.Array) -> jax.Array:
        """Return the model's minimum. Pending trials would coincide, so they vary in length."""
        stretch = jnp.where(self.pending > 0, ndtr(xi[0, 0]) - 1 / 2, 0)
        z = (1 + stretch) * model.step
        return self.domain.space.project(self.center + product(model.frame, z))

    def _predicted(
        self, local: Local, points: jax.Array, kind: int | jax.Array, directions: int
    ) -> Query:
        """Return a query for the model's points, with what it expects of them."""
        z = local.model.locate(points - self.center[None])
        changes = local.model.predict(z)
        decrease = (changes[1] if len(points) > 1 else 0) - changes[0]
        length2 = jnp.sum(z[:directions] ** 2, axis=1)
        proposal = self._proposal(kind, Directions(z[:directions], length2, 0 * length2))
        proposal = proposal._replace(level=local.level(self.state.evidence), decrease=decrease)
        return Query(points, proposal, local.model.gain(self.domain.scale))


def _of_kind(query: Query, kind: jax.Array) -> Query:
    return query._replace(direction=query.direction._replace(kind=kind.astype(jnp.int32)))


def _with_first(points: PyTree, wanted: jax.Array, first: PyTree, second: PyTree) -> PyTree:
    """Replace the first point, and the second if there is one."""

    def replace(rows: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        index = np.arange(len(rows)).reshape(-1, *[1] * a.ndim)
        return jnp.where(wanted & (index < 2), jnp.where(index == 0, a[None], b[None]), rows)

    return jax.tree.map(replace, points, first, second)
