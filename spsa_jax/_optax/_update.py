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
from spsa_jax._optax._loss import REMEDY, Loss, in_turn
from spsa_jax._optax._rounding import Watch
from spsa_jax._util import _checks, _random, _staging, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree
from spsa_jax._xla._store import stored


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


def take_step(
    kernel: Kernel, state: SPSAState, params: PyTree, trained: PyTree, loss: Loss
) -> tuple[jax.Array, PyTree, SPSAState]:
    """Return a step's mean observation, its updates or estimate (zero if skipped) and the state."""
    space, estimates = Space.of(trained), type(kernel) is Estimation
    center = _tree.widen(trained) if estimates else _rounding.exact_center(trained, state.rounding)
    inner, chain = state.inner if isinstance(state.inner, WithExploration) else (state.inner, None)
    xi, chain = _explore(kernel, chain, state, center)
    objective = lambda point, _: loss(_params.with_trained(params, stored(point)))
    with _staging.tracing("value_fn", REMEDY):
        observation = _step.evaluate(
            kernel, Center(center, inner, state.steps, space), xi, objective, in_turn
        )

    # The run is always still going, whatever the last status was.
    stats = _step.Stats.empty(state.loss.dtype)
    stats = stats._replace(steps=state.steps, skipped=state.skipped, streak=state.streak)
    unmoved = jax.tree.map(jnp.zeros_like, center) if estimates else center
    iterate = _step.Iterate(unmoved, inner, stats)
    iterate, moved = _step.update(kernel, iterate, observation, state.steps, space, patience=None)
    status = iterate.stats.status
    stats = stats.add(observation, moved, status)
    gain = jnp.where(moved, stats.gain, state.gain)
    if estimates:
        updates, rounding = (
            space.cast(iterate.params),
            state.rounding and state.rounding.see(trained),
        )
        doubt, doubted = Status.STALLED, rounding is not None and rounding.stalled()
    else:
        updates, rounding = _rounding.updates_towards(trained, iterate.params)
        doubt, doubted = Status.UNRESOLVED, kernel.unresolved(center, gain, space)
    failing = (status == 0) & (stats.streak >= _step.DOUBTFUL_STREAK)
    status = _step.code(failing, Status.NOT_FINITE, _step.code(moved & doubted, doubt, status))
    loss_seen = jnp.where(moved, stats.latest, state.loss)
    state = SPSAState(
        loss_seen, gain, *stats[:3], status, state.seed, _join(iterate.state, chain), rounding
    )
    return stats.latest, _params.as_updates(params, updates), state


def _explore(
    kernel: Kernel, chain: PyTree, state: SPSAState, center: PyTree
) -> tuple[PyTree, PyTree]:
    """Return ξ, of which each device draws only its own share, and the exploration's next state."""
    draw = lambda seed, step, like: kernel.exploration.sample(
        chain, seed, step, like, kernel.probes
    )
    shardings = jax.tree.map(lambda x: jax.typeof(x).sharding, center)
    explicit = any(any(s.spec) for s in jax.tree.leaves(shardings))
    if chain is None and explicit and _checks.is_traced(center):
        # On explicit mesh axes the compiler may not split what is made from scalars, unless told.
        stacked = jax.tree.map(lambda s: s.update(spec=jax.P(None, *s.spec)), shardings)
        draw = jax.sharding.auto_axes(draw, out_sharding=(stacked, None))
    return draw(state.seed, state.steps, center)
