"""Which search gets the next evaluation.

The model leads while it has credit. It earns credit by decreases that come as it predicted, and
spends it on predictions that fail and on evaluations that tell it nothing. When the credit is gone,
the rank search leads. Under noise that is for good. Without noise the model may try again, ever
more rarely.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto import _minimum
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._model import Model
from spsa_jax._methods._auto._numerics import hypot, tiny
from spsa_jax._methods._auto._proposal import PROBE, TRIAL, Step
from spsa_jax._methods._auto._search import Search
from spsa_jax._methods._auto._shape import Correlated
from spsa_jax._trees import _tree


def after_step(local: Local, step: Step, evidence: Evidence) -> Local:
    """Return the state with a step paid for, and the drift of θ that goes with it.

    A drift is charged here for the decrease that it predicts. `after_fit` credits what came of it.
    """
    predicted = jnp.where(evidence.noisy, local.drift_decrease(), 0)
    drift_cost = _in_credit(local, c.DRIFT_RATIO * predicted, evidence)
    cost = _evaluation_cost(local, step, evidence) + drift_cost
    return _charged(local, jnp.where(evidence.shows_loss(), _full_credit(local), cost))


def after_fit(local: Local, before: Local, evidence: Evidence, sees_only_noise: jax.Array) -> Local:
    """Return a state that was just fitted, credited for its drift and charged for vain probes."""
    is_in_vain = sees_only_noise & ~evidence.improved()
    probe_cost = jnp.where(is_in_vain, before.fit_period() * c.NO_SIGNAL_COST, 0)
    reward = _in_credit(local, before.model.level - local.model.level, evidence)
    drifted = evidence.noisy & (before.rest > 0) & before.model.has_slope()
    return _charged(local, jnp.where(drifted, probe_cost - reward, 0))


def _evaluation_cost(local: Local, step: Step, evidence: Evidence) -> jax.Array:
    """Return what a trial or a probe costs. It is negative for a successful trial."""
    is_trial = step.kind == TRIAL
    succeeded = is_trial & (step.decrease() > c.SUCCESS_RATIO * step.proposal.decrease)
    # A probe improves the answer only under steady noise, and only if the model is right.
    probes_help = evidence.has_steady_noise() & ~_is_refuted(local.model, evidence)
    is_vain_probe = (step.kind == PROBE) & local.model.has_slope() & ~probes_help

    # The steps in flight together count as one, and any of them that is the best so far earns.
    share = step.proposal.share
    is_best = evidence.has_best() & (step.value == evidence.observed)
    serial_steps = jnp.maximum(share * local.model.window.seen.astype(share.dtype), 1)
    reward = jnp.minimum(c.PATIENCE * local.n / serial_steps, 1) * jnp.where(is_best, 1, share)
    return _tree.first_of(
        (succeeded, -reward),
        (is_trial, share * c.UNSUCCESSFUL_COST),
        (is_vain_probe, share * c.PROBE_COST),
        otherwise=0,
    )


def _is_refuted(model: Model, evidence: Evidence) -> jax.Array:
    """Tell whether the model's level claims a gain that the replications do not show."""
    if model.window.is_paired:
        return jnp.zeros((), bool)
    # The level rests on the window alone, and is no more exact than the replications in it.
    replications = jnp.clip(evidence.at_answer.seen, 1, model.window.size / c.REPLICATION_PERIOD)
    claim = jnp.minimum(evidence.at_answer.mean, evidence.at_start.mean) - model.level
    is_beyond_chance = claim > c.REFUTATION * evidence.noise() * jax.lax.rsqrt(replications)
    return model.window.is_full() & ~evidence.improved() & is_beyond_chance


def _in_credit(local: Local, change: jax.Array, evidence: Evidence) -> jax.Array:
    """Return the credit that a change of the objective is worth under noise."""
    if local.model.window.is_paired:
        # Differences do not show the level, so a drift cannot be judged.
        return jnp.zeros_like(change)
    sizes = local.model.sizes
    gained = jnp.maximum(evidence.at_start.mean - local.model.level, 0)
    error = hypot(sizes.noise, sizes.misfit) + c.GAINED_SHARE * gained
    in_errors = change / jnp.maximum(error, tiny(change))
    # Until the window is full the model is still learning, and a drift may go either way.
    worth = _full_credit(local) * in_errors / c.NOISY_CREDIT
    return jnp.where(local.model.window.is_full(), worth, 0)


def _full_credit(local: Local) -> float:
    return c.CREDIT * local.n


def _charged(local: Local, cost: jax.Array) -> Local:
    """Return the leading model's state after a cost, which uses up its credit at most."""
    return local._replace(spent_credit=jnp.clip(local.spent_credit + cost, 0, _full_credit(local)))


def is_spent(local: Local) -> jax.Array:
    """Tell whether the model has used up its credit."""
    return local.spent_credit >= _full_credit(local)


def pass_to_search(
    center: jax.Array,
    local: Local,
    search: Search,
    evidence: Evidence,
    steps: jax.Array,
    scale: jax.Array,
) -> tuple[Local, Search]:
    """Pass the lead to the rank search, after so many steps in all.

    The first time, it goes on from the model's centre if the model was getting somewhere.
    Otherwise it goes on as it was, which at first is from the start.
    """
    was_moving = ~_minimum.is_dead_end(local.model, scale)
    was_gaining = jnp.where(evidence.noisy, evidence.suggests_gain(), was_moving)
    continues = was_gaining & (search.age == 0)
    # Without noise the model stops at a kink, where its region has collapsed and would mislead.
    continued = _tree.select(evidence.noisy, _shaped_like(search, local.model, scale), search)
    local = local._replace(
        search_mean=jnp.where(continues, center, local.search_mean),
        spent_credit=_full_credit(local) + c.WAIT * steps,
        kinked=was_moving,
        leads=jnp.zeros_like(local.leads),
        stale=jnp.zeros_like(local.stale),
    )
    return local, _tree.select(continues, continued.past_warmup(), search)


def unless(is_unfit: jax.Array, local: Local) -> Local:
    """Return a new model that leads, unless it is known to be unfit."""
    spent = jnp.where(is_unfit, _full_credit(local), local.spent_credit)
    return local._replace(spent_credit=spent, leads=~is_unfit)


def after_waiting(local: Local) -> Local:
    """Return the state after one more step of the rank search."""
    return local._replace(spent_credit=local.spent_credit - 1)


def model_may_return(local: Local, evidence: Evidence) -> jax.Array:
    """Tell whether the model has waited long enough, and has a point to improve on."""
    return ~is_spent(local) & evidence.has_best() & local.kinked


def pass_to_model(local: Local, search: Search) -> Local:
    """Pass the lead to a new model, whose region has the shape of the rank search's probes."""
    radii = search.widths * math.sqrt(search.d)
    model = Model.start(radii, local.model.window.is_paired)
    if isinstance(search.shape, Correlated):
        model = model._replace(
            frame=radii[:, None] * search.shape.matrix,
            inverse=search.shape.inverse_transposed.T / radii[None],
        )
    return local._replace(
        model=model,
        spent_credit=jnp.full_like(local.spent_credit, (1 - c.RETURN_CREDIT) * _full_credit(local)),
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
