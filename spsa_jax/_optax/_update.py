"""One step inside somebody else's training loop, which owns the parameters and never stops."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._descent import Estimation
from spsa_jax._algorithm._method import Center, Kernel
from spsa_jax._algorithm._status import Status
from spsa_jax._optax import _params, _rounding
from spsa_jax._optax._bundle import Bundle
from spsa_jax._optax._defaults import is_default
from spsa_jax._optax._loss import REMEDY, Loss, without_aux
from spsa_jax._optax._nnx import SharedState
from spsa_jax._optax._observe import for_many_leaves, observe
from spsa_jax._optax._rounding import Watch
from spsa_jax._util import _random, _staging, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree


class SPSAState(NamedTuple):
    """The state of `spsa`, `estimate_gradient` and `value_and_grad`.

    Attributes:
      loss: The mean observation of the last step that was not skipped; 0 before there is one.
      gain: The exploration gain ε of that step.
      steps: Steps taken, skipped ones included.
      skipped: Steps skipped, as for an observation that was NaN or infinite.
      streak: How many of the latest steps in a row were skipped.
      status: The `Status` code of the latest step.
      seed: The key, as two uint32 words.
      inner: The method's or the estimator's own state.
      rounding: What half-precision leaves need: the remainder of the updates, or a `Watch`.
    """

    loss: jax.Array
    gain: jax.Array
    steps: jax.Array
    skipped: jax.Array
    streak: jax.Array
    status: jax.Array
    seed: jax.Array
    inner: PyTree
    rounding: PyTree


class WithExploration(NamedTuple):
    """`SPSAState.inner` under an exploration that has a state."""

    method: PyTree
    exploration: PyTree


def _join(inner: PyTree, exploration: PyTree) -> PyTree:
    return inner if exploration is None else WithExploration(inner, exploration)


def first_state(kernel: Kernel, trained: PyTree, key: Any) -> SPSAState:
    """Return the state before the first step."""
    seed = _random.run_key(_random.key_data(key))
    if jax.tree.leaves(trained):
        center = _tree.widen(trained)
        kernel.check_start(center)
        inner = _join(
            kernel.start(center, Space.of(trained)), kernel.exploration.start(seed, center)
        )
        rounding = (
            Watch.of(trained) if type(kernel) is Estimation else _rounding.no_remainder(trained)
        )
    else:
        # `optax.tree.map_params` passes an empty tree to find the copies of the parameters. What
        # these two hold depends on sizes, dtypes and the mask, so they count as none.
        inner = rounding = 0
    t = _step.Stats.empty(_tree.working_dtype(trained))
    state = SPSAState(
        t.latest, t.gain, t.steps, t.skipped, t.streak, t.status, seed, inner, rounding
    )
    # Donation needs every leaf to have a buffer of its own.
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf), copy=True), state)


def _finish(
    kernel: Kernel, iterate: _step.Iterate, observation: _step.Observation, space: Space
) -> tuple[_step.Iterate, jax.Array, list[jax.Array]]:
    """Return the next iterate, whether it moved, and the extremes of the step's end."""
    peaks: list[jax.Array] = []

    # One pass over the new parameters shows both whether they are finite and how large they are.
    def is_finite(stepped: PyTree) -> jax.Array:
        peaks.extend(_tree.peaks(stepped))
        return _tree.all_finite(peaks)

    step = iterate.stats.steps
    updated = _step.update(
        kernel, iterate, observation, step, space, patience=None, is_finite=is_finite
    )
    return *updated, peaks


def take_step(
    kernel: Kernel, state: SPSAState, params: PyTree, trained: PyTree, loss: Loss
) -> tuple[jax.Array, PyTree, SPSAState]:
    """Return a step's mean observation, its updates or estimate (zero if skipped) and the state."""
    bundle, estimates = Bundle(trained, is_default(kernel)), type(kernel) is Estimation
    center = _tree.widen(trained) if estimates else _rounding.exact_center(trained, state.rounding)
    center, space = bundle.pack(center), bundle.space
    inner, chain = state.inner if isinstance(state.inner, WithExploration) else (state.inner, None)
    shared = SharedState(loss, params, _step.evaluations_per_step(kernel))

    def objective(point: PyTree) -> Any:
        return without_aux(shared(_params.with_trained(params, bundle.unpack(point))))

    with _staging.tracing("value_fn", REMEDY):
        start = Center(center, inner, state.steps, space)
        observation, chain = observe(
            kernel, start, state.seed, chain, objective, shared.allows_loops
        )

    # The run is always still going, whatever the last status was.
    stats = _step.Stats.empty(state.loss.dtype)
    stats = stats._replace(steps=state.steps, skipped=state.skipped, streak=state.streak)
    unmoved = jax.tree.map(jnp.zeros_like, center) if estimates else center
    iterate = _step.Iterate(unmoved, inner, stats)
    iterate, moved, peaks = for_many_leaves(
        kernel, center, lambda: _finish(kernel, iterate, observation, space)
    )
    status = iterate.stats.status
    stats = stats.add(observation, moved, status)
    gain = jnp.where(moved, stats.gain, state.gain)
    if estimates:
        updates, rounding = (
            bundle.unpack(space.cast(iterate.params)),
            state.rounding and state.rounding.see(trained),
        )
        doubt, doubted = Status.STALLED, rounding is not None and rounding.stalled()
    else:
        updates, rounding = _rounding.updates_towards(trained, bundle.unpack(iterate.params))
        doubt, doubted = Status.UNRESOLVED, kernel.unresolved(_tree.widen(peaks), gain, space)
    failing = (status == 0) & (stats.streak >= _step.DOUBTFUL_STREAK)
    status = _step.code(failing, Status.NOT_FINITE, _step.code(moved & doubted, doubt, status))
    loss_seen = jnp.where(moved, stats.latest, state.loss)
    state = SPSAState(
        loss_seen, gain, *stats[:3], status, state.seed, _join(iterate.state, chain), rounding
    )
    return stats.latest, _params.as_updates(params, updates), state
