"""`auto`: a model search and a rank search that take turns. docs/auto.md explains it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._directions import Directions
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._method import Answer, Center, Method, Query, Solver, Traits
from spsa_jax._core._moves import Jump, Move
from spsa_jax._core._points import Listed
from spsa_jax._core._space import Space
from spsa_jax._core._uncertainty import Uncertainty
from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto import _lead, _minimum
from spsa_jax._methods._auto._ask import Asking
from spsa_jax._methods._auto._geometry import Domain, first_scale
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._proposal import Step
from spsa_jax._methods._auto._state import AutoState
from spsa_jax._methods._auto._tell import Telling
from spsa_jax._paper._filters import iid
from spsa_jax._trees import _tree
from spsa_jax._trees._types import Call, PyTree, node, static
from spsa_jax._user import _checks

T = TypeVar("T")

# The most parameters for which each can be asked for. Either then takes 2 to 3 GB.
_LARGEST_MODEL = 100
_LARGEST_MATRIX = 5000


class _View(NamedTuple):
    """The parameters as the searches see them: functions there and back, and their space."""

    inward: Callable[[PyTree], Any]
    outward: Callable[[Any], PyTree]
    space: Space

    def state(self, state: AutoState) -> AutoState:
        """Return a stored state with its `lag` as the searches see it."""
        return state._replace(lag=self.inward(state.lag))


def _unchanged(tree: PyTree) -> PyTree:
    return tree


@node
class Auto(Solver):
    """The method that `auto` returns. With a matrix, it works on the parameters as one vector.

    Attributes:
      full_matrix, model: As in `auto`.
      points: The points in a step, which `auto` calls `probes`.
      common_noise: Whether those points share their random numbers.
      model_leads: If not None, only the model search (True) or the rank search (False) is traced.
      may_audit, may_change: Whether the audit's steps are traced, and a start after a change.
    """

    full_matrix: bool | None = static()
    points: int = static(default=1)
    model: bool | None = static(default=None)
    common_noise: bool = static(default=False)
    model_leads: bool | None = static(default=None)
    may_audit: bool = static(default=True)
    may_change: bool = static(default=True)

    @property
    def exploration(self) -> Exploration:
        return iid("normal")

    @property
    def probes(self) -> int:
        return max(self.points // 2, 1)

    @property
    def points_per_step(self) -> int:
        return self.points

    @property
    def traits(self) -> Traits:
        return Traits(is_asynchronous=True, adopts=self.points == 1)

    def call(self) -> Call:
        return "auto", {"full_matrix": self.full_matrix, "probes": self.points, "model": self.model}

    def paired(self) -> Auto:
        return dataclasses.replace(self, points=max(self.points, 2), common_noise=True)

    def phase(self, state: AutoState) -> tuple[jax.Array, ...]:
        leads = () if state.local is None else (state.local.leads,)
        return state.audit.is_dormant, state.vigil.is_calm, *leads

    def in_phase(self, phase: Iterable[bool]) -> Auto:
        flags = iter(phase)
        return dataclasses.replace(
            self,
            may_audit=not next(flags),
            may_change=not next(flags),
            model_leads=next(flags, None),
        )

    def is_stale(self, state: AutoState) -> jax.Array | None:
        return None if state.local is None else state.local.stale

    def start(self, params: PyTree, space: Space) -> AutoState:
        d = _tree.size(params)
        self._check_size(d)
        view = self._view(params, space)
        domain = Domain(view.space, view.inward(first_scale(params, space)))
        state = AutoState.start(
            view.inward(params), domain, self._has_matrix(d), self._has_model(d), self.points > 1
        )
        return state._replace(lag=jax.tree.map(jnp.zeros_like, params))

    def resume(self, state: AutoState, params: PyTree, space: Space) -> AutoState:
        if space.lower is None:
            return state
        view = self._view(params, space)
        center = space.project(params)
        # The average stays where it is.
        lag = jax.tree.map(lambda lag, old, new: lag + (old - new), state.lag, params, center)
        kept = state._replace(lag=lag).moved_inside(view.space)
        is_shut_out = space.excludes(params) & view.space.excludes(state.evidence.point)
        fresh = self.start(center, space)
        fresh = fresh._replace(evidence=fresh.evidence.with_noise_of(state.evidence))
        return _tree.select(is_shut_out, fresh, kept)

    def propose(self, center: Center, draws: Directions) -> Query:
        view = self._view(center.params, center.space)
        asking = self._asking(center, view)
        xi = jax.vmap(view.inward)(draws.all())
        query = self._of_leader(
            center.state,
            lambda local: asking.model_query(local, xi),
            lambda: asking.search_query(xi),
        )
        if self.may_audit:
            query = asking.replace_if_audit_due(query, xi, center.step)
        query = asking.replace_if_replication_due(query, center.step)
        return Query(Listed(jax.vmap(view.outward)(query.points)), query.direction, query.gain)

    def adopt(self, center: Center, point: PyTree) -> Query:
        view = self._view(center.params, center.space)
        asking = self._asking(center, view)
        point = view.inward(point)
        query = self._of_leader(
            center.state,
            lambda local: asking.model_query_for(local, point),
            lambda: asking.search_query_for(point),
        )
        query = asking.mark_if_replication(query)
        return Query(Listed(jax.vmap(view.outward)(query.points)), query.direction, query.gain)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, AutoState]:
        view = self._view(center.params, center.space)
        telling = self._telling(center, view, query, values)
        evidence = telling.evidence()
        of_leader = self._of_leader(
            center.state,
            lambda local: telling.model_move(local, evidence),
            lambda: telling.search_move(evidence),
        )
        params, state = telling.finish(of_leader, self.may_audit, self.may_change)
        move = Jump(center.params, view.outward(params))
        return move, state._replace(lag=view.outward(state.lag))

    def after_failure(self, center: Center, streak: jax.Array, values: jax.Array) -> AutoState:
        return center.state.after_failure(streak)

    def refresh(self, state: Any, params: PyTree, space: Space) -> AutoState:
        view = self._view(params, space)
        domain = Domain(view.space, state.scale)
        local, sees_only_noise = state.local.refit(view.inward(params), state.evidence, domain)
        local = _lead.after_fit(local, state.local, state.evidence, sees_only_noise)
        return state._replace(local=local)

    def report(self, state: AutoState, params: PyTree, space: Space) -> Answer:
        view = self._view(params, space)
        local, evidence = state.local, state.evidence
        # New bounds or a change may have made the search begin anew.
        is_new = (evidence.observed == np.inf) & (state.search.age == 0)
        is_unobserved = is_new & (evidence.at_start.seen == 0)
        return Answer(
            x=view.outward(view.state(state).answer(view.inward(params), view.space)),
            fun=jnp.where(is_unobserved, np.nan, state.value(paired=self.points > 1)),
            improved=state.improved(),
            uncertainty=self._uncertainty(state, params, space),
            doubt=local and _minimum.distance_bound(local, state.search, evidence, state.scale),
        )

    def _uncertainty(self, state: AutoState, params: PyTree, space: Space) -> Uncertainty:
        reason = (
            "`auto` has no model of the optimum. It needs noise, a smooth minimum at which the run "
            f"has settled, and at most {c.MODEL_LIMIT} parameters or `model=True`. Spend more "
            "evaluations, or go on from `x` with `descent(..., error_bars=True)`"
        )
        if state.local is None:
            errors = jax.tree.map(lambda x: jnp.full_like(x, np.nan), params)
        else:
            usable = state.evidence.noisy & ~jnp.logical_or(*state.choice())
            errors = jnp.where(usable, state.local.errors(), np.nan)
            errors = self._view(params, space).outward(errors)
        return Uncertainty(jax.lax.stop_gradient(errors), "normal", reason)

    def _check_size(self, d: int) -> None:
        if self.model and d > _LARGEST_MODEL:
            raise ValueError(
                f"`auto(model=True)` takes at most {_LARGEST_MODEL} parameters. With {d:,}, each "
                f"step would fit {(d + 1) * (d + 2) // 2:,} coefficients. Leave `model` out."
            )
        if self.full_matrix and d > _LARGEST_MATRIX:
            raise ValueError(
                f"`auto(full_matrix=True)` takes at most {_LARGEST_MATRIX:,} parameters. With "
                f"{d:,}, each step would update {2 * d**2:,} numbers. Leave `full_matrix` out."
            )

    def _has_model(self, d: int) -> bool:
        by_default = d <= c.MODEL_LIMIT and self.full_matrix is not False
        return by_default if self.model is None else self.model

    def _has_matrix(self, d: int) -> bool:
        return d <= c.MATRIX_LIMIT if self.full_matrix is None else self.full_matrix

    def _view(self, params: PyTree, space: Space) -> _View:
        d = _tree.size(params)
        if self._has_matrix(d) or self._has_model(d):
            inward, outward, vector_space = space.as_vector(params)
            return _View(inward, outward, vector_space)
        return _View(_unchanged, _unchanged, space)

    def _of_leader(
        self, state: AutoState, of_model: Callable[[Local], T], of_search: Callable[[], T]
    ) -> T:
        """Return the result of the search that leads. A phase computes only its own."""
        if state.local is None or self.model_leads is False:
            return of_search()
        if self.model_leads:
            return of_model(state.local)
        return _tree.select(state.local.leads, of_model(state.local), of_search())

    def _asking(self, center: Center, view: _View) -> Asking:
        return Asking(
            center=view.inward(center.params),
            state=view.state(center.state),
            domain=Domain(view.space, center.state.scale),
            points=self.points,
            pending=jnp.asarray(center.pending, center.state.misses.dtype),
        )

    def _telling(self, center: Center, view: _View, query: Query, values: jax.Array) -> Telling:
        # The objective saw the points in the user's dtypes.
        points = jax.vmap(view.inward)(center.space.rounded(query.points.all()))
        return Telling(
            center=view.inward(center.params),
            state=view.state(center.state),
            domain=Domain(view.space, center.state.scale),
            step=Step(query.direction, query.gain, points, values, self.common_noise),
            steps=center.step.astype(center.state.misses.dtype),
        )


def auto(*, full_matrix: bool | None = None, probes: int = 1, model: bool | None = None) -> Method:
    """A method that needs no tuning and takes one observation per step.

    It is not the paper's algorithm. It fits a local quadratic to the observations while that
    predicts well, and otherwise runs an evolution strategy on their ranks. It finds each
    parameter's scale and the noise by itself, and needs no budget. With no noise its answer is the
    best point that it has seen; with noise, an average.

    Args:
      full_matrix: Whether the rank search learns correlations between the d parameters, at a cost
        of d² per step, or only a gain for each, at a cost of d. By default, up to d = 100.
      probes: The points in a step. With two or more they are compared with each other, so that
        whatever they share cancels, such as a minibatch or a seed.
      model: Whether to fit the quadratic, at a cost of d⁶ per step. By default, up to d = 20
        unless `full_matrix` is False. Turn it off for large batches of a cheap objective.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> def valley(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> result = sj.run(valley, jnp.array([-1.2, 1.0]), sj.auto(), steps=500)
    >>> [round(float(x), 3) for x in result.x]
    [1.0, 1.0]
    """
    for name, flag in (("full_matrix", full_matrix), ("model", model)):
        if flag is not None and not isinstance(flag, bool):
            raise TypeError(f"`{name}` must be True, False or None; got {flag!r}.")
    return Auto(full_matrix, _checks.whole("probes", probes), model)
