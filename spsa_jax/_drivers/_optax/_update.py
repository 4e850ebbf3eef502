"""One step inside somebody else's training loop, which owns the parameters and never stops."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core import _random, _step
from spsa_jax._core._directions import Directions, Drawn
from spsa_jax._core._method import Center, Solver, Uptake
from spsa_jax._core._space import Space
from spsa_jax._core._status import OK, Status
from spsa_jax._core._step import Decision, Observation
from spsa_jax._core._trend import Trend
from spsa_jax._drivers._optax import _params, _rounding, _witnesses
from spsa_jax._drivers._optax._links import Links
from spsa_jax._drivers._optax._loss import REMEDY, Loss
from spsa_jax._drivers._optax._objective import Objective
from spsa_jax._drivers._optax._rounding import Watch
from spsa_jax._drivers._optax._view import View
from spsa_jax._tracing import _staging
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla._store import decided, sharing


class Recipe(NamedTuple):
    """What the user asked for.

    Attributes:
      method_for: The method, given the parameters that it trains.
      points_at_once: The user's option.
      gives_gradients: Whether an optimizer follows, which takes minus the move for a gradient.
      sees_only_numbers: Whether the method has no use for the tree's structure.
    """

    method_for: Callable[[PyTree], Solver]
    points_at_once: int | None
    gives_gradients: bool
    sees_only_numbers: bool


class SPSAState(NamedTuple):
    """The state of `spsa`, `estimate_gradient` and `value_and_grad`.

    The fields that are not listed here are internal.

    Attributes:
      loss: The mean observation of the last step that was not skipped; 0 before there is one.
      gain: The exploration gain ε of that step.
      steps: Steps taken, skipped ones included.
      skipped: Steps skipped, as for an observation that was NaN or infinite.
      streak: How many of the latest steps in a row were skipped.
      status: The `Status` code of the latest step. It is `WORSE` while the loss lies plainly above
        where it began.
    """

    loss: jax.Array
    gain: jax.Array
    steps: jax.Array
    skipped: jax.Array
    streak: jax.Array
    status: jax.Array
    seed: jax.Array  # the key, as two uint32 words
    inner: PyTree  # the method's state, with that of its exploration if there is one
    rounding: PyTree  # for half-precision leaves: the remainder of the updates, or a `Watch`
    trend: Trend
    links: Links | None  # for a method that `trains`

    @property
    def method_state(self) -> PyTree:
        """The method's own state."""
        return _split(self.inner).method


class Step(NamedTuple):
    """A step's mean observation, the loss's aux, the updates or estimate, and the next state."""

    value: jax.Array
    aux: Any
    updates: PyTree
    state: SPSAState


class WithExploration(NamedTuple):
    """`SPSAState.inner` under an exploration that has a state."""

    method: PyTree
    exploration: PyTree


def _join(inner: PyTree, exploration: PyTree) -> PyTree:
    return inner if exploration is None else WithExploration(inner, exploration)


def _split(inner: PyTree) -> WithExploration:
    return inner if isinstance(inner, WithExploration) else WithExploration(inner, None)


def first_state(recipe: Recipe, trained: PyTree, key: Any) -> SPSAState:
    """Return the state before the first step."""
    seed = _random.run_key(_random.key_data(key))
    # `optax.tree.map_params` passes an empty tree to find the copies of the parameters. What these
    # hold depends on sizes, dtypes and the mask, so they count as none.
    inner: PyTree = 0
    rounding: PyTree = 0
    links: Any = 0
    if jax.tree.leaves(trained):
        method = recipe.method_for(trained)
        center = _tree.widen(trained)
        method.check_start(center)
        inner = _join(
            method.start(center, Space.of(trained)), method.exploration.start(seed, center)
        )
        links = Links.first(center) if method.traits.trains else None
        if recipe.gives_gradients:
            rounding = Watch.of(trained)
        else:
            rounding = None if method.traits.trains else _rounding.no_remainder(trained)
    stats = _step.Stats.empty(_tree.working_dtype(trained))
    state = SPSAState(
        loss=stats.latest,
        gain=stats.gain,
        steps=stats.steps,
        skipped=stats.skipped,
        streak=stats.streak,
        status=stats.status,
        seed=seed,
        inner=inner,
        rounding=rounding,
        trend=stats.trend,
        links=links,
    )
    # Donation needs every leaf to have a buffer of its own.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf), copy=True), state)


def take_step(
    recipe: Recipe, state: SPSAState, params: PyTree, trained: PyTree, loss: Loss, has_aux: bool
) -> Step:
    """Observe the loss around the `trained` part of `params`. A skipped step gives zeros."""
    objective = Objective(loss, params, trained, has_aux, _checks.is_traced((trained, state)))
    view = View(trained, objective.is_read, recipe.sees_only_numbers)
    method = recipe.method_for(view.read)
    has_remainder = not (recipe.gives_gradients or method.traits.trains)
    exact = (
        _rounding.exact_center(trained, state.rounding) if has_remainder else _tree.widen(trained)
    )
    inner, chain = _split(state.inner)
    links, uptake = _uptake(state.links, exact)
    center = Center(view.pack(exact), inner, state.steps, view.space, state.seed, uptake=uptake)

    draws, chain = _draws(method, center, chain)
    evaluator = objective.evaluator(method.points_per_step, recipe.points_at_once)
    with _staging.tracing("value_fn", REMEDY):
        observation, extras = _step.evaluate(
            method, center, draws, lambda point, _: objective(view.unpack(point)), evaluator
        )
    aux = objective.commit(extras)
    decision, peaks = _decision(method, center, observation, state.streak)

    word = _random.rounding_word(state.seed, state.steps)
    rounding = state.rounding
    if method.traits.trains:
        updates = _rounding.random_updates(trained, decision.params, word)
        links = links and links.send(_witnessed(links, decision, trained, word))
    elif has_remainder:
        updates, rounding = _rounding.updates_towards(trained, view.unpack(decision.params))
    else:
        offset = decision.move.offset()
        offset = _tree.select(decision.taken, offset, optax.tree.zeros_like(offset))
        updates = _tree.cast_like(view.unpack(offset), trained)

    if recipe.gives_gradients:
        updates = optax.tree.scale(-1, updates)
        rounding = rounding and rounding.see(trained).excusing(trained, objective.is_read)
        concern, is_found = Status.STALLED, rounding is not None and rounding.stalled()
    else:
        concern = Status.UNRESOLVED
        is_found = method.unresolved(peaks, observation.query.gain, center.space)
    status = _step.status_if(decision.taken & is_found, concern, decision.status)
    status = _step.status_if(
        decision.taken & method.is_stuck(decision.state), Status.STALLED, status
    )

    state = state._replace(inner=_join(decision.state, chain), rounding=rounding, links=links)
    value, state = _counted(state, method, observation, decision.taken, status)
    return Step(value, aux, _params.as_updates(params, view.zeroed(updates)), state)


def _uptake(links: Links | None, params: PyTree) -> tuple[Links | None, Uptake | None]:
    """Return the links once they have seen the parameters, and what they do to a move."""

    def seen(links: Links, witnesses: jax.Array) -> tuple[Links, Uptake]:
        links = links.see(witnesses)
        return links, links.uptake()

    return (None, None) if links is None else decided(seen, links, _witnesses.of(params))


def _draws(method: Solver, center: Center, chain: PyTree) -> tuple[Directions, PyTree]:
    """Return a step's ξ, and the next state of its exploration."""
    if chain is None:
        return center.draws_of(method, center.step), None
    xi, chain = method.exploration.sample(
        chain, center.key, center.step, center.params, method.probes
    )
    return Drawn(xi), chain


def _decision(
    method: Solver, center: Center, observation: Observation, streak: jax.Array
) -> tuple[Decision, list[jax.Array]]:
    """Return how a step ends, and the extremes of the parameters."""

    def decide() -> tuple[Decision, list[jax.Array]]:
        peaks: list[jax.Array] = []

        # One pass over new parameters shows both whether they are finite and how large they are.
        def is_finite(params: PyTree) -> jax.Array:
            peaks.extend(_tree.peaks(params))
            return _tree.all_finite(peaks)

        decision = _step.decide(method, center, observation, streak, is_finite=is_finite)
        state = method.refreshed(decision.state, decision.params, center.space)
        read = center.space.read(center.params)
        if not (peaks or method.traits.trains):
            # The step must wait for this pass, or XLA may copy the parameters to keep them for it.
            params = _tree.select(is_finite(read), decision.params, center.params)
            decision = decision._replace(params=params)
        peaks = peaks or _tree.peaks(read)
        return decision._replace(state=state), _tree.widen(peaks)

    has_many_leaves = len(jax.tree.leaves(center.params)) > _tree.FEW_LEAVES
    return sharing(decide) if has_many_leaves and _checks.is_traced(center) else decide()


def _witnessed(links: Links, decision: Decision, trained: PyTree, word: jax.Array) -> jax.Array:
    """Return how far the updates of a step will take the witnesses."""
    like = jax.tree.leaves(_tree.shapes_of(trained))
    moves = jnp.where(decision.taken, decision.move.entries(_witnesses.places(like)), 0)
    return _witnesses.changes(links.witnesses, moves, like, word)


def _counted(
    state: SPSAState, method: Solver, observation: Observation, taken: jax.Array, status: jax.Array
) -> tuple[jax.Array, SPSAState]:
    """Return a step's mean observation, and the state with its counts and its status."""
    so_far = _step.Stats.empty(state.loss.dtype)._replace(
        steps=state.steps, skipped=state.skipped, streak=state.streak, trend=state.trend
    )
    stats = so_far.add(observation, taken, status)
    trend, has_risen = decided(_trend_after, stats, observation.level(method))
    has_risen &= not method.traits.follows
    is_failing = _step.is_failing(method, stats)
    if_ok = _step.status_if(
        is_failing, Status.NOT_FINITE, _step.status_if(has_risen, Status.WORSE, OK)
    )
    return stats.latest, state._replace(
        loss=jnp.where(taken, stats.latest, state.loss),
        gain=jnp.where(taken, stats.gain, state.gain),
        steps=stats.steps,
        skipped=stats.skipped,
        streak=stats.streak,
        status=jnp.where(status == OK, if_ok, status),
        trend=trend,
    )


def _trend_after(stats: _step.Stats, value: jax.Array) -> tuple[Trend, jax.Array]:
    """Return the trend after a step that shows this value for θ, and whether the loss has risen."""
    trend = stats.seen(value).looked(value, gap=1).trend
    return trend, trend.has_risen(stats.gain)
