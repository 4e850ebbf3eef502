"""Which search gets the next evaluation.

The model leads on credit. It earns by gains that come as it promised, and pays for promises that
it does not keep and for evaluations that tell it nothing. When the credit is gone, the rank search
leads. Under noise that is for good. Without noise the model may try again, ever more rarely.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from spsa_jax._auto import _constants as c
from spsa_jax._auto._evidence import Evidence
from spsa_jax._auto._geometry import hypot, tiny
from spsa_jax._auto._local import Local
from spsa_jax._auto._model import Model
from spsa_jax._auto._proposal import PROBE, TRIAL, Step
from spsa_jax._auto._search import Search
from spsa_jax._auto._shape import Correlated
from spsa_jax._util import _tree


def after_step(local: Local, step: Step, evidence: Evidence) -> Local:
    """Return the state with a step paid for: a trial by its outcome, a drift by its promise."""
    share = step.proposal.share
    is_trial = step.kind == TRIAL
    kept = is_trial & (step.decrease() > c.TRUE_SHARE * step.proposal.decrease)
    # A probe improves the answer only under steady noise, and only if the model is right.
    is_useful = evidence.has_steady_noise() & ~_is_refuted(local.model, evidence)
    is_idle = (step.kind == PROBE) & local.model.has_slope() & ~is_useful
    # The steps in flight together count as one, and any of them that is the best so far earns.
    is_best = evidence.has_best() & (step.values[0] == evidence.observed)
    steps_in_turn = jnp.maximum(share * local.model.window.seen.astype(share.dtype), 1)
    reward = jnp.minimum(c.PATIENCE * local.n / steps_in_turn, 1) * jnp.where(is_best, 1, share)
    cost = _tree.first_of(
        (kept, -reward),
        (is_trial, share * c.MISS_COST),
        (is_idle, share * c.PROBE_COST),
        otherwise=0,
    )
    promise = jnp.where(evidence.noisy, local.drift_promise(), 0)
    cost += _price(local, c.DRIFT_SHARE * promise, evidence)
    return _paid(local, jnp.where(evidence.shows_loss(), _credit(local), cost))


def after_fit(local: Local, before: Local, evidence: Evidence, groping: jax.Array) -> Local:
    """Return a state that was just fitted, with its drift and its blind probes paid for."""
    gain = before.model.level - local.model.level
    is_lost = groping & ~evidence.improved()
    for_probes = jnp.where(is_lost, before.period() * c.GROPING_COST, 0)
    drifted = evidence.noisy & (before.rest > 0) & before.model.has_slope()
    return _paid(local, jnp.where(drifted, for_probes - _price(local, gain, evidence), 0))


def _is_refuted(model: Model, evidence: Evidence) -> jax.Array:
    """Tell whether the model's level claims a gain that the audits show not to be there."""
    if model.window.is_paired:
        return jnp.zeros((), bool)
    # The level rests on the window alone, and is no more exact than the audits in it.
    audits = jnp.clip(evidence.at_answer.seen, 1, len(model.window.values) / c.AUDIT_PERIOD)
    claim = jnp.minimum(evidence.at_answer.mean, evidence.at_start.mean) - model.level
    is_beyond_chance = claim > c.REFUTATION * evidence.noise() * jax.lax.rsqrt(audits)
    return model.window.is_full() & ~evidence.improved() & is_beyond_chance


def _price(local: Local, change: jax.Array, evidence: Evidence) -> jax.Array:
    """Return the credit that a change of the objective is worth under noise."""
    if local.model.window.is_paired:
        # Differences do not show the level, so a drift cannot be judged.
        return jnp.zeros_like(change)
    sizes = local.model.sizes
    gained = jnp.maximum(evidence.at_start.mean - local.model.level, 0)
    error = hypot(sizes.noise, sizes.misfit) + c.GAINED_SHARE * gained
    in_errors = change / jnp.maximum(error, tiny(change))
    # Until the window is full the model is still learning, and a drift may go either way.
    return jnp.where(local.model.window.is_full(), _credit(local) * in_errors / c.NOISY_CREDIT, 0)


def _credit(local: Local) -> float:
    return c.CREDIT * local.n


def _paid(local: Local, cost: jax.Array) -> Local:
    """Return the leading model's state after a cost, which uses up its credit at most."""
    # More than that is from format 2, which counted every step under noise and ignored the sum.
    used = jnp.where(local.stalled > _credit(local), 0, local.stalled)
    return local._replace(stalled=jnp.clip(used + cost, 0, _credit(local)))


def is_spent(local: Local) -> jax.Array:
    """Tell whether the model has used up its credit."""
    return local.stalled >= _credit(local)


def give_way(
    center: jax.Array,
    local: Local,
    search: Search,
    evidence: Evidence,
    was_moving: jax.Array,
    steps: jax.Array,
    scale: jax.Array,
) -> tuple[Local, Search]:
    """Pass the lead to the rank search, after so many steps in all.

    The first time, it goes on from the model's centre if the model was getting somewhere.
    Otherwise it goes on as it was, which at first is from the start.
    """
    was_gaining = jnp.where(evidence.noisy, evidence.suggests_gain(), was_moving)
    inherits = was_gaining & (search.age == 0)
    # Without noise the model stops at a kink, where its region has collapsed and would mislead.
    heir = _tree.select(evidence.noisy, _shaped_like(search, local.model, scale), search)
    no = jnp.zeros_like(local.leads)
    local = local._replace(
        scout=jnp.where(inherits, center, local.scout),
        stalled=_credit(local) + c.WAIT * steps,
        kinked=was_moving,
        leads=no,
        stale=no,
    )
    return local, _tree.select(inherits, heir.past_opening(), search)


def waited(local: Local) -> Local:
    """Return the state after one more step of the rank search."""
    return local._replace(stalled=local.stalled - 1)


def may_return(local: Local, evidence: Evidence) -> jax.Array:
    """Tell whether the model has waited long enough, and has a point to improve on."""
    return ~is_spent(local) & evidence.has_best() & local.kinked


def take_back(local: Local, search: Search) -> Local:
    """Pass the lead to a new model, whose region has the shape of the rank search's probes."""
    radii = search.widths * math.sqrt(search.d)
    model = Model.start(radii, local.model.window.is_paired)
    if isinstance(search.shape, Correlated):
        matrix, inverse_transposed = search.shape.factors
        frame = radii[:, None] * matrix
        model = model._replace(frame=frame, inverse=inverse_transposed.T / radii[None])
    return local._replace(
        model=model,
        stalled=jnp.full_like(local.stalled, (1 - c.RETURN_CREDIT) * _credit(local)),
        leads=jnp.ones_like(local.leads),
    )


def _shaped_like(search: Search, model: Model, scale: jax.Array) -> Search:
    """Return the rank search with probes of the region's shape, no wider than the scale.

    A region can be far wider, where only a fit could find the minimum.
    """
    widths = model.widths()
    shape = search.shape
    if isinstance(shape, Correlated):
        matrix = model.frame / widths[:, None]
        inverse_transposed = model.inverse.T * widths[:, None]
        shape = shape._replace(factors=jnp.stack([matrix, inverse_transposed]))
    narrowing = jnp.maximum(model.gain(scale), math.sqrt(model.d))
    return search._replace(widths=widths / narrowing, shape=shape)
