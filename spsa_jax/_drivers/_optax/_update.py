"""One step inside somebody else's training loop, which owns the parameters and never stops."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core import _random, _step
from spsa_jax._core._method import Center, Solver
from spsa_jax._core._space import Space
from spsa_jax._core._status import OK, Status
from spsa_jax._core._trend import Trend
from spsa_jax._drivers._optax import _moves, _params, _rounding
from spsa_jax._drivers._optax._calibrated import CalibratedGradient, CalibratedStep, FactoredState
from spsa_jax._drivers._optax._defaults import only_estimates
from spsa_jax._drivers._optax._loss import REMEDY, Loss
from spsa_jax._drivers._optax._objective import Objective
from spsa_jax._drivers._optax._observe import observe
from spsa_jax._drivers._optax._probes import Probes
from spsa_jax._drivers._optax._rounding import Watch
from spsa_jax._drivers._optax._untrained import View
from spsa_jax._evaluators import _evaluators
from spsa_jax._methods._calibrated._method import Calibrated
from spsa_jax._tracing import _staging
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla._store import decided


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
    inner: PyTree  # the method's or the estimator's own state
    rounding: PyTree  # for half-precision leaves: the remainder of the updates, or a `Watch`
    trend: Trend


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


def _carries_remainder(solver: Solver) -> bool:
    """Tell whether the state keeps what half precision drops. `calibrated` rounds at random."""
    return not (only_estimates(solver) or isinstance(solver, Calibrated))


def _gives_gradients(solver: Solver) -> bool:
    """Tell whether an optimizer follows, which may round the updates away."""
    return only_estimates(solver) or isinstance(solver, CalibratedGradient)


def _first_inner(solver: Solver, center: PyTree, space: Space, seed: jax.Array) -> PyTree:
    if isinstance(solver, Calibrated):
        return FactoredState.first(solver, center, space)
    return _join(solver.start(center, space), solver.exploration.start(seed, center))


def _first_rounding(solver: Solver, trained: PyTree) -> PyTree:
    if _gives_gradients(solver):
        return Watch.of(trained)
    return _rounding.no_remainder(trained) if _carries_remainder(solver) else None


def first_state(solver: Solver, trained: PyTree, key: Any) -> SPSAState:
    """Return the state before the first step."""
    seed = _random.run_key(_random.key_data(key))
    if jax.tree.leaves(trained):
        center = _tree.widen(trained)
        solver.check_start(center)
        inner = _first_inner(solver, center, Space.of(trained), seed)
        rounding = _first_rounding(solver, trained)
    else:
        # `optax.tree.map_params` passes an empty tree to find the copies of the parameters. What
        # these two hold depends on sizes, dtypes and the mask, so they count as none.
        inner = rounding = 0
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
    )
    # Donation needs every leaf to have a buffer of its own.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf), copy=True), state)


def take_step(
    solver: Solver,
    state: SPSAState,
    params: PyTree,
    trained: PyTree,
    loss: Loss,
    points_at_once: int | None,
    has_aux: bool = False,
) -> Step:
    """Observe the loss around the `trained` part of `params`. A skipped step gives zeros."""
    objective = Objective(loss, params, trained, has_aux, _checks.is_traced((trained, state)))
    is_read = objective.is_read
    view = View(solver, trained, is_read)
    solver = view.solver
    packed = view.pack(trained)
    exact = _exact_center(solver, state, trained)
    inner, chain = _split(state.inner)
    center = Center(view.pack(exact), inner, state.steps, Space.of(packed))

    evaluator = _evaluators.choose(objective, solver.points_per_step, points_at_once)
    probes = Probes(lambda point: objective(view.unpack(point)), packed, evaluator)
    stats = _stats_so_far(state)
    with _staging.tracing("value_fn", REMEDY):
        if isinstance(solver, Calibrated):
            step = CalibratedStep(solver, center, state.seed, is_read)
            observation, move = step.take(probes)
        else:
            observation, chain = observe(solver, center, state.seed, chain, probes)
            move = _moves.move(solver, center, observation, stats, probes.are_factored)
    aux = objective.commit(probes.extras)

    stats = stats.add(observation, move.taken, move.status)
    gain = jnp.where(move.taken, stats.gain, state.gain)
    if only_estimates(solver):
        updates = _tree.cast_like(view.unpack(move.end), trained)
    else:
        updates, rounding = _updates_towards(solver, state, trained, view.unpack(move.end))
    updates = view.zeroed(updates)
    if isinstance(solver, CalibratedGradient):
        updates = optax.tree.scale(-1, updates)

    if _gives_gradients(solver):
        rounding = view.excused(state.rounding and state.rounding.see(trained))
        stalled = rounding is not None and rounding.stalled()
        status = _step.status_if(move.taken & stalled, Status.STALLED, move.status)
    else:
        unresolved = bool(move.peaks) and solver.unresolved(move.peaks, gain, center.space)
        status = _step.status_if(move.taken & unresolved, Status.UNRESOLVED, move.status)
    trend, has_risen = decided(_trend_after, stats, solver.level(observation.values))
    status = _step.status_if((status == OK) & has_risen, Status.WORSE, status)
    failing = (move.status == OK) & (stats.streak >= _step.FAILING_STREAK)
    state = SPSAState(
        loss=jnp.where(move.taken, stats.latest, state.loss),
        gain=gain,
        steps=stats.steps,
        skipped=stats.skipped,
        streak=stats.streak,
        status=_step.status_if(failing, Status.NOT_FINITE, status),
        seed=state.seed,
        inner=_join(move.state, chain),
        rounding=rounding,
        trend=trend,
    )
    return Step(stats.latest, aux, _params.as_updates(params, updates), state)


def _exact_center(solver: Solver, state: SPSAState, trained: PyTree) -> PyTree:
    """Return θ in working precision."""
    if _carries_remainder(solver):
        return _rounding.exact_center(trained, state.rounding)
    return _tree.widen(trained)


def _stats_so_far(state: SPSAState) -> _step.Stats:
    """Return the stats of a run that is still going, whatever its last status was."""
    empty = _step.Stats.empty(state.loss.dtype)
    return empty._replace(
        steps=state.steps, skipped=state.skipped, streak=state.streak, trend=state.trend
    )


def _trend_after(stats: _step.Stats, value: jax.Array) -> tuple[Trend, jax.Array]:
    """Return the trend after a step that shows this value for θ, and whether the loss has risen."""
    trend = stats.seen(value).looked(value, gap=1).trend
    return trend, trend.has_risen(stats.gain)


def _updates_towards(
    solver: Solver, state: SPSAState, trained: PyTree, end: PyTree
) -> tuple[PyTree, PyTree]:
    """Return the updates that lead to `end`, and the next `SPSAState.rounding`."""
    if _carries_remainder(solver):
        return _rounding.updates_towards(trained, end)
    word = _random.rounding_word(state.seed, state.steps)
    return _rounding.random_updates(trained, end, word), None
