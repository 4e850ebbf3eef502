"""`auto`: a model search and a rank search, and which of them gets the next evaluation.

docs/auto.md explains it.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spsa_jax._algorithm._error_bars import Uncertainty
from spsa_jax._algorithm._exploration import Exploration, iid
from spsa_jax._algorithm._method import Center, Kernel, Method, Query
from spsa_jax._auto import _constants as c
from spsa_jax._auto._evidence import ANSWER, PROBE, REPEAT, SEARCH, START, TRIAL, Evidence
from spsa_jax._auto._fit import product
from spsa_jax._auto._geometry import first_scale, move, scaled
from spsa_jax._auto._local import Local, Purpose, Seen
from spsa_jax._auto._search import Search
from spsa_jax._util import _checks, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree, node, static


class AutoState(NamedTuple):
    """What `auto` has learned.

    Attributes:
      search, local, evidence: The rank search, the model and the audits.
      scale: Each coordinate's first scale.
      lag: The average minus the centre, as a tree like it. Unlike the average, it is small
        enough for float32 to register every update.
      misses: How many of the latest steps in a row failed.
    """

    search: Search
    local: Local | None
    evidence: Evidence
    scale: PyTree
    lag: PyTree
    misses: jax.Array

    def after_failure(self, streak: jax.Array) -> AutoState:
        """Return the state after the `streak`-th failed step in a row."""
        rate = self.search.miss_rate
        search = self.search._replace(
            miss_rate=jnp.where(streak > 0, rate + (1 - rate) / c.AUDIT_PERIOD, 0)
        )
        local = self.local and self.local.skip(streak)
        return self._replace(search=search, local=local, misses=streak.astype(rate.dtype))


@node
class Auto(Kernel):
    """The method that `auto` returns. With a matrix, it works on the parameters as one vector."""

    full_matrix: bool | None = static()
    points: int = static(default=1)
    model: bool | None = static(default=None)
    common_noise: bool = static(default=False)

    @property
    def exploration(self) -> Exploration:
        return iid("normal")

    @property
    def probes(self) -> int:
        return max(self.points // 2, 1)

    @property
    def points_per_step(self) -> int:
        return self.points

    def fields(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        options = {"probes": None if self.points == 1 else self.points, "model": self.model}
        given = {name: value for name, value in options.items() if value is not None}
        return {"Auto": {"full_matrix": self.full_matrix, **given}}

    def is_stale(self, state: AutoState) -> jax.Array | None:
        return None if state.local is None else state.local.stale

    def refresh(self, state: Any, params: PyTree, space: Space) -> AutoState:
        inward, _, space = self._view(params, space)
        return state._replace(
            local=state.local.refit(inward(params), state.evidence, state.scale, space)
        )

    def paired(self) -> Auto:
        return dataclasses.replace(self, points=max(self.points, 2), common_noise=True)

    def _has_model(self, d: int) -> bool:
        by_default = d <= c.MODEL_LIMIT and self.full_matrix is not False
        return by_default if self.model is None else self.model

    def _is_full(self, d: int) -> bool:
        return d <= c.MATRIX_LIMIT if self.full_matrix is None else self.full_matrix

    def _view(self, params: PyTree, space: Space) -> tuple[Any, Any, Space]:
        """Return functions to and from the form that the searches work on, and its space."""
        d = _tree.size(params)
        if not (self._is_full(d) or self._has_model(d)):
            return (lambda tree: tree), (lambda tree: tree), space
        return space.as_vector(params)

    def start(self, params: PyTree, space: Space) -> AutoState:
        d, (inward, _, inner) = _tree.size(params), self._view(params, space)
        lag = jax.tree.map(jnp.zeros_like, params)
        scale, params = inward(first_scale(params, space)), inward(params)
        zero, local = jnp.zeros((), _tree.working_dtype(params)), None
        if self._has_model(d):
            local = Local.start(params, scale, self.points > 1)
        search = Search.start(params, scale, inner, self._is_full(d))
        return AutoState(search, local, Evidence.empty(params), scale, lag, zero)

    def _kind(self, center: Center) -> jax.Array:
        state, local, kind = center.state, center.state.local, SEARCH
        repeats = local is not None and local.leads & (self.points == 1)
        audit = state.evidence.due(
            center.step, repeats, (state.misses == 0) & (center.pending == 0)
        )
        if local is not None:
            kind = jnp.where(state.misses <= c.BAD_LUCK, local.kind(state.evidence.noisy), SEARCH)  # type: ignore[assignment]
        return jnp.where(audit != SEARCH, audit, kind).astype(jnp.int32)

    def _signed(self, point: Any, directions: PyTree, middle: PyTree) -> PyTree:
        """Return the points of a step: one, or each direction's two and perhaps the centre."""
        signs = (1,) if self.points == 1 else (1, -1)
        points = jax.vmap(point)(jax.tree.map(lambda u: _tree.outer(signs, u), directions))
        if self.points == 1 or self.points % 2 == 0:
            return points
        return jax.tree.map(lambda rows, x: jnp.concatenate([rows, x[None]]), points, middle)

    def _with_first(
        self, points: PyTree, wanted: jax.Array, first: PyTree, second: PyTree
    ) -> PyTree:
        """Replace the first point, and the second if there is one."""

        def replace(rows: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            index = np.arange(len(rows)).reshape(-1, *[1] * a.ndim)
            return jnp.where(wanted & (index < 2), jnp.where(index == 0, a[None], b[None]), rows)

        return jax.tree.map(replace, points, first, second)

    def propose(self, center: Center, xi: PyTree) -> Query:
        inward, outward, space = self._view(center.params, center.space)
        params, state, xi = inward(center.params), center.state, jax.vmap(inward)(xi)
        search, local, evidence = state.search, state.local, state.evidence
        kind, directions = self._kind(center), search.directions(xi)
        scout, factor = _scout(params, state), _search_factor(state)
        probe = lambda u: move(scout, search.offset(u, factor), state.scale, space)[0]
        points = self._signed(probe, directions.u, scout)
        gain, zero = factor * search.gain(state.scale), jnp.zeros_like(factor)
        share = jax.lax.rsqrt(1 + zero + jnp.asarray(center.pending, zero.dtype) / c.AVERAGE_SPAN)
        purpose = Purpose(kind, directions, zero, zero, share)
        if local is not None:
            near, purpose = self._model_points(params, state, xi, purpose, space)
            points = jnp.where(kind == SEARCH, points, near)
            gain = jnp.where(local.leads, jnp.mean(local.model.widths() / state.scale), gain)
        first = _tree.select(
            kind == ANSWER, _average(params, inward(state.lag), space), evidence.point
        )
        first = _tree.select(kind == START, evidence.start, first)
        points = self._with_first(points, kind >= REPEAT, first, evidence.start)
        return Query(jax.vmap(outward)(points), purpose, gain)

    def _model_points(
        self, params: jax.Array, state: Any, xi: jax.Array, purpose: Purpose, space: Space
    ) -> tuple[jax.Array, Purpose]:
        """Return the points of a probe or a trial, and the purpose with what the model expects."""
        model, evidence = state.local.model, state.evidence
        offsets = self._signed(lambda row: model.offset(row, evidence.noisy), xi, 0 * params)
        # Among pending points, trials would coincide. So they are scattered, and some give way.
        luck, crowded = jax.scipy.special.ndtr(xi[0, 0]), purpose.share < 1
        scatter = (
            (2 * luck - 1) ** 2 * jnp.linalg.norm(model.step + c.CAUTION) * offsets[0] * c.NEAR
        )
        trial = product(model.frame, model.step)
        trial = jnp.where(crowded, (1 / 2 + luck) * trial + scatter, trial)
        if self.points > 1:
            # Two sides of unequal length show the curvature as well as the slope.
            uneven = jnp.where(np.arange(self.points) < self.probes, 1, 1 - abs(luck - 1 / 2))
            offsets = uneven[:, None] * offsets
        trial = space.project(params + trial)
        decrease = -model.predict(model.locate((trial - params)[None]))[0]
        gives_way = (decrease <= 0) | (
            crowded & (jax.scipy.special.ndtr(xi[0, -1]) > purpose.share)
        )
        kind = jnp.where((purpose.kind == TRIAL) & gives_way, PROBE, purpose.kind)
        points = self._with_first(
            space.project(params[None] + offsets), kind == TRIAL, trial, params
        )
        return points, purpose._replace(
            kind=kind, level=state.local.level(evidence), decrease=decrease
        )

    def adopt(self, center: Center, point: PyTree) -> Query:
        inward = self._view(center.params, center.space)[0]
        params, x, state = inward(center.params), inward(point), center.state
        scout, local, zero = _scout(params, state), state.local, jnp.zeros_like(state.misses)
        directions = state.search.direction_to(x, scout)
        purpose = Purpose(jnp.int32(SEARCH), directions, zero, zero, zero + 1)
        if local is not None:
            decrease = -local.model.predict(local.model.locate((x - params)[None]))[0]
            kind = local.kind(state.evidence.noisy)
            kind = jnp.where(
                (kind == TRIAL) & (decrease < c.GOOD * local.model.decrease), PROBE, kind
            )
            purpose = Purpose(kind, directions, local.level(state.evidence), decrease, zero + 1)
        equals = lambda known: ~_tree.any_true(jax.tree.map(jnp.not_equal, x, known))
        kind = _tree.first_of(
            (equals(state.evidence.start), START),
            (equals(state.evidence.point), REPEAT),
            otherwise=purpose.kind,
        )
        points = jax.tree.map(lambda leaf: leaf[None], point)
        return Query(
            points, purpose._replace(kind=kind.astype(jnp.int32)), state.search.gain(state.scale)
        )

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, AutoState]:
        inward, outward, space = self._view(center.params, center.space)
        params, state, purpose = inward(center.params), center.state, query.direction
        points = jax.vmap(inward)(_tree.widen(center.space.cast(query.points)))
        local, before = state.local, state.evidence
        span = state.search.progress.horizon / 2
        if local is not None:
            span = jnp.where(local.leads, local.rest / c.AVERAGE_SPAN, span)
        span = jnp.clip(span, 1, 1 + center.step.astype(span.dtype) / c.AVERAGE_SPAN)
        evidence = before.add(purpose.kind, points, values, 1 + span / c.AVERAGE_SPAN)

        scout, start = _scout(params, state), evidence.at_start
        ceiling = jnp.where(start.seen > 0, start.mean + start.deviation, np.inf)
        searched = state.search.update(
            scout,
            purpose.directions,
            values,
            ceiling=ceiling,
            noisy=evidence.noisy,
            scale=state.scale,
            space=space,
        )
        scout, search = _tree.select(purpose.kind == SEARCH, searched, (scout, state.search))
        # Noise that shows late starts the pace afresh.
        horizon = jnp.where(evidence.noisy & ~before.noisy, c.HORIZON, search.progress.horizon)
        search = search._replace(progress=search.progress._replace(horizon=horizon))
        lost = _is_lost(search, evidence)
        # A run that starts where the objective fails moves to the first point where it does not.
        restarts = lost | ((before.observed == np.inf) & (state.misses > c.BAD_LUCK))
        scout = _tree.select(
            restarts, _tree.select(evidence.noisy, evidence.start, evidence.point), scout
        )
        search, evidence = _tree.select(lost, _forget(search, evidence), (search, evidence))

        moved = scout
        if local is not None:
            seen = Seen(purpose, points, values, before, evidence, self.common_noise)
            moved, after = local.update(params, seen, search, state.scale, space)
            moved, local, search = after.share_out(
                moved, scout, search, evidence, lost, state.scale
            )
            restarts = jnp.where(local.leads, local.rest == 0, restarts)
        lag = jax.tree.map(
            lambda lag, old, new: lag + (old - new), inward(state.lag), params, moved
        )
        lag = scaled(jnp.where(restarts, 0, 1 - 1 / span), lag)
        return outward(moved), AutoState(
            search, local, evidence, state.scale, outward(lag), 0 * state.misses
        )

    def solution(self, state: AutoState, params: PyTree, space: Space) -> PyTree:
        (inward, outward, inner), evidence = self._view(params, space), state.evidence
        exact = ~evidence.noisy & (evidence.observed < np.inf)
        answer = _tree.select(
            exact, evidence.point, _average(inward(params), inward(state.lag), inner)
        )
        return outward(_tree.select(_prefers_start(evidence), evidence.start, answer))

    def value_estimate(self, state: AutoState) -> jax.Array:
        evidence, local = state.evidence, state.local
        unaudited = (evidence.at_answer.seen == 0) & (evidence.at_start.seen > 0)
        value = jnp.where(unaudited, evidence.at_start.mean, evidence.at_answer.mean)
        if self.points == 1:
            # While the run gains quickly the audits lag behind it, and probes lie above it.
            recent = state.search.recent
            value = jnp.where(
                recent.weights[-1] > 0, jnp.minimum(value, recent.extremes()[1]), value
            )
        if self.points == 1 and local is not None:
            # The model's value is the steadier, but wide probes can bias it.
            audits = evidence.at_answer
            error = jnp.maximum(audits.deviation, evidence.noise()) * jax.lax.rsqrt(
                jnp.maximum(audits.seen, 1)
            )
            error = jnp.where(audits.seen > c.BAD_LUCK, error, np.inf)
            fitted = jnp.clip(local.model.level, audits.mean - error, audits.mean + error)
            value = jnp.where(local.leads & evidence.noisy, fitted, value)
        value = jnp.where(_prefers_start(evidence), evidence.at_start.mean, value)
        return jnp.where(~evidence.noisy & (evidence.observed < np.inf), evidence.observed, value)

    def improved(self, state: AutoState) -> jax.Array:
        return state.evidence.improved() & ~_prefers_start(state.evidence)

    def uncertainty(self, state: AutoState, params: PyTree, space: Space) -> Uncertainty:
        excuse = (
            "`auto` has no model of the optimum. It needs noise, a smooth minimum at which the run "
            f"has settled, and at most {c.MODEL_LIMIT} parameters or `model=True`. Spend more "
            "evaluations, or go on from `x` with `descent(..., error_bars=True)`"
        )
        scale = jax.tree.map(lambda x: jnp.full_like(x, np.nan), params)
        if state.local is not None:
            usable = state.evidence.noisy & ~_prefers_start(state.evidence)
            scale = self._view(params, space)[1](jnp.where(usable, state.local.errors(), np.nan))
        return Uncertainty(jax.lax.stop_gradient(scale), "normal", excuse)


def _scout(params: PyTree, state: AutoState) -> PyTree:
    """Return the centre of the rank search."""
    if state.local is None:
        return params
    apart = state.local.leads & ~state.evidence.noisy & (state.evidence.observed < np.inf)
    return jnp.where(apart, state.local.scout, params)


def _average(params: PyTree, lag: PyTree, space: Space) -> PyTree:
    return space.project(optax.tree.add(params, lag))


def _prefers_start(evidence: Evidence) -> jax.Array:
    return evidence.noisy & (evidence.score() > c.SIGNIFICANT / 2)


def _is_lost(search: Search, evidence: Evidence) -> jax.Array:
    """Tell whether the search has settled above the best point, or under noise above the start."""
    low, high = search.recent.extremes()
    settled = (search.recent.weights[-1] > 0) & (low - evidence.observed > c.RECENT * (high - low))
    return jnp.where(evidence.noisy, evidence.score() > c.SIGNIFICANT, settled)


def _forget(search: Search, evidence: Evidence) -> tuple[Search, Evidence]:
    """Return a narrower search and the evidence, without what was seen where it got lost."""
    clear = lambda tree: jax.tree.map(jnp.zeros_like, tree)
    widths = scaled(jnp.full_like(search.age, c.FIRST_SHARE), search.widths)
    search = search._replace(widths=widths, recent=clear(search.recent))
    return search, evidence._replace(ranks=clear(evidence.ranks), starts=clear(evidence.starts))


def _search_factor(state: AutoState) -> jax.Array:
    """Return the factor on the next probe, which is 1 unless many in a row have failed.

    Then every other probe is ever shorter. The rest keep their length, or get ever longer if no
    evaluation has succeeded yet.
    """
    beyond = jnp.maximum(state.misses - c.BAD_LUCK, 0)
    longer = jnp.where(state.evidence.observed == np.inf, -c.FIRST_SHARE, 0 * beyond)
    return c.SHRINK ** (beyond * jnp.where(state.misses % 2 == 1, 1, longer))


def auto(*, full_matrix: bool | None = None, probes: int = 1, model: bool | None = None) -> Method:
    """A method that needs no tuning and takes one observation per step.

    It is not the paper's algorithm. It fits a local quadratic to the observations where they
    deserve it, and otherwise runs an evolution strategy on their ranks. It finds each parameter's
    scale and the noise by itself, and needs no budget. With no noise its answer is the best point
    that it has seen; with noise, an average.

    Args:
      full_matrix: Whether the rank search learns correlations between the d parameters, at a cost
        of d² per step, or only a gain for each, at a cost of d. By default, up to d = 100.
      probes: The points in a step. With two or more they are compared with each other, so that
        whatever they share cancels, such as a minibatch or a seed.
      model: Whether to fit the quadratic, at a cost of d⁶ per step. By default, up to d = 20
        unless `full_matrix` is False. Turn it off for large batches of a cheap objective.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> result = sj.run(valley, jnp.array([-1.2, 1.0]), sj.auto(), steps=500)
    >>> [round(float(x), 3) for x in result.x]
    [1.0, 1.0]
    """
    for name, flag in (("full_matrix", full_matrix), ("model", model)):
        if flag is not None and not isinstance(flag, bool):
            raise TypeError(f"`{name}` must be True, False or None; got {flag!r}.")
    return Auto(full_matrix, _checks.whole("probes", probes), model)
