"""The changes of the contract, and a training loop that applies them.

Compiling takes longer than training, so a change is data wherever it can be. Only its `Form`
needs a program of its own.
"""

from __future__ import annotations

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers.contract_problems import Kind, Problem

# Without a change: enough for most of the progress, and too few to hide a slow method.
STEPS = 200
# The allowance for a change that delays or shortens steps, or that hides a scale to be found.
SLOWED_STEPS = 2 * STEPS
# If one batch in so many is of use, there are so many times the steps.
SPARSITY = 5
ACCUMULATED = 4
# Adam forgets the length of a step, so it needs a rate of its own. At three times this one it
# spoils warm starts even after a tuned `two_point`, and with fewer steps cold ones lag.
ADAM_RATE, ADAM_STEPS = 0.01, 5 * STEPS
FIRST_LAYER = {"layers": [True, False], "bias": False}
# A prime, so that the bad batches are other ones in each pass over the data.
LOTS = 1009

# A step of the contract has this many evaluations. A method with fewer takes more steps for each.
EVALUATIONS = 11


def steps_for_each(method: sj.Method) -> int:
    return EVALUATIONS // method.points_per_step


def links_after_spsa(stretch: int = 1) -> dict[str, optax.GradientTransformation]:
    # The steps of an untuned method are already of the right length, so a schedule peaks at 1.
    steps = stretch * SLOWED_STEPS
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 10, steps)
    return {
        "none": optax.identity(),
        "freeze": optax.freeze(FIRST_LAYER),
        "ema": optax.ema(0.9),
        "momentum": optax.trace(0.9),
        "Nesterov": optax.trace(0.9, nesterov=True),
        "schedule": optax.scale_by_schedule(schedule),
        "clipping": optax.clip_by_global_norm(0.1),
    }


def links_after_gradient(stretch: int = 1) -> dict[str, Any]:
    return {
        "sgd": optax.sgd(1.0),
        "weight decay": optax.chain(optax.add_decayed_weights(1e-4 / stretch), optax.sgd(1.0)),
        "MultiSteps": optax.MultiSteps(optax.sgd(1.0), ACCUMULATED),
        "Adam": optax.adam(
            optax.cosine_decay_schedule(ADAM_RATE / stretch**0.5, stretch * ADAM_STEPS)
        ),
    }


class Form(enum.Enum):
    """What a change does to the structure of the parameters or of the optimizer."""

    PLAIN = enum.auto()
    STACKED = enum.auto()
    IDLE_LEAF = enum.auto()
    MASKED = enum.auto()
    GRADIENT = enum.auto()


class Settings(NamedTuple):
    """The part of a change that is data. The defaults change nothing."""

    steps: int = STEPS
    offset: float = 0.0
    factor: float = 1.0
    weight_factor: float = 1.0
    bias_factor: float = 1.0
    bias_offset: float = 0.0
    holds_first_layer: bool = False
    idle_size: float = 0.0
    idle_effect: float = 0.0
    bad_value: float = 0.0
    bad_at_first: int = 0
    bad_share: float = 0.0
    link: int = 0


class Change(NamedTuple):
    """A way to train, and the settings of the plain run that it should keep up with."""

    settings: Settings
    form: Form = Form.PLAIN
    reference: Settings = Settings()


def slowed(**settings: Any) -> Settings:
    return Settings(steps=SLOWED_STEPS, **settings)


def bad_at_first(value: float) -> Change:
    return Change(Settings(steps=2 * STEPS, bad_value=value, bad_at_first=STEPS))


def mostly_bad(value: float) -> Change:
    return Change(Settings(steps=SPARSITY * STEPS, bad_value=value, bad_share=1 - 1 / SPARSITY))


def after_spsa(link: str) -> Change:
    return Change(slowed(link=list(links_after_spsa()).index(link)))


def after_gradient(link: str, steps: int) -> Change:
    return Change(
        Settings(steps=steps, link=list(links_after_gradient()).index(link)), Form.GRADIENT
    )


# A frozen layer lowers the possible progress, so its reference cannot train that layer either.
HELD = Settings(holds_first_layer=True)
CHANGES = {
    "loss + 100": Change(Settings(offset=100.0)),
    "loss - 100": Change(Settings(offset=-100.0)),
    "loss * 1e6": Change(Settings(factor=1e6)),
    "loss / 1e6": Change(Settings(factor=1e-6)),
    "one layer * 1000": Change(slowed(weight_factor=1e3)),
    "one layer / 1000": Change(slowed(weight_factor=1e-3)),
    "bias * 100": Change(slowed(bias_factor=1e2)),
    "bias / 100": Change(slowed(bias_factor=1e-2)),
    "bias + 300": Change(slowed(bias_offset=300.0)),
    "idle leaf of 0": Change(slowed(idle_size=0.0), Form.IDLE_LEAF),
    "idle leaf of 1000": Change(slowed(idle_size=1e3), Form.IDLE_LEAF),
    "mask": Change(Settings(), Form.MASKED, HELD),
    "stacked layers": Change(Settings(), Form.STACKED),
    "empty at first": bad_at_first(0.0),
    "NaN at first": bad_at_first(np.nan),
    "mostly empty": mostly_bad(0.0),
    "mostly NaN": mostly_bad(np.nan),
    "freeze": after_spsa("freeze")._replace(reference=HELD),
    "ema": after_spsa("ema"),
    "momentum": after_spsa("momentum"),
    "Nesterov": after_spsa("Nesterov"),
    "schedule": after_spsa("schedule"),
    "clipping": after_spsa("clipping"),
    "sgd": after_gradient("sgd", STEPS),
    "weight decay": after_gradient("weight decay", STEPS),
    "MultiSteps": after_gradient("MultiSteps", ACCUMULATED * STEPS),
    "Adam": after_gradient("Adam", ADAM_STEPS),
}


def one_of(links: dict[str, Any], index: Any) -> optax.GradientTransformation:
    """Return the link of that index, which may be traced."""

    def init(params: Any) -> Any:
        return {name: link.init(params) for name, link in links.items()}

    def apply(name: str, updates: Any, states: Any, params: Any) -> Any:
        updates, state = links[name].update(updates, states[name], params)
        return updates, states | {name: state}

    def update(updates: Any, states: Any, params: Any) -> Any:
        branches = [functools.partial(apply, name) for name in links]
        return jax.lax.switch(index, branches, updates, states, params)

    return optax.GradientTransformation(init, update)


def optimizer(method: sj.Method, form: Form, link: Any, seed: Any) -> Any:
    stretch = steps_for_each(method)
    if form is Form.PLAIN:
        links = links_after_spsa(stretch)
        return optax.chain(sj.spsa(method=method, key=seed), one_of(links, link))
    if form is Form.GRADIENT:
        links = links_after_gradient(stretch)
        return optax.chain(sj.estimate_gradient(method, key=seed), one_of(links, link))
    if form is Form.MASKED:
        others = jax.tree.map(lambda is_first: not is_first, FIRST_LAYER)
        return sj.spsa(method=method, key=seed, mask=others)
    return sj.spsa(method=method, key=seed)


def as_trained(model: Any, form: Form, settings: Settings) -> Any:
    """Return the parameters that the optimizer is given for a model."""
    first, second = model["layers"]
    layers = [first * settings.weight_factor, second]
    params = {"layers": layers, "bias": model["bias"] * settings.bias_factor + settings.bias_offset}
    if form is Form.STACKED:
        params["layers"] = jnp.stack(layers)
    if form is Form.IDLE_LEAF:
        params["idle"] = settings.idle_size * second / second.std()
    return params


def as_model(params: Any, start: Any, settings: Settings) -> Any:
    """Return the model that the optimizer's parameters stand for."""
    first, second = params["layers"]
    first = first / settings.weight_factor
    first = jnp.where(settings.holds_first_layer, start["layers"][0], first)
    bias = (params["bias"] - settings.bias_offset) / settings.bias_factor
    if "idle" in params:
        # The effect is a traced zero, so only the values of the loss show that the leaf is idle.
        bias += settings.idle_effect * params["idle"].sum(axis=0)
    return {"layers": [first, second], "bias": bias}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def train(
    method: sj.Method, kind: Kind, form: Form, settings: Settings, problems: Problem, seeds: Any
) -> Any:
    """Return the model that each of the stacked problems ends with, on the probes of its seed."""
    lots = jnp.asarray(np.random.default_rng(0).random(LOTS))
    stretch = steps_for_each(method)

    def run(problem: Problem, seed: jax.Array) -> Any:
        tx = optimizer(method, form, settings.link, seed)
        first_lot = seed * SPARSITY * STEPS

        def step(count: jax.Array, carry: Any) -> Any:
            params, state = carry
            batch = jax.tree.map(lambda x: x[count % kind.batches], problem.batches)
            is_unlucky = lots[(first_lot + count) % LOTS] < settings.bad_share
            is_bad = is_unlucky | (count < stretch * settings.bad_at_first)

            def loss(params: Any) -> jax.Array:
                value = kind.loss(as_model(params, problem.start, settings), batch)
                value = settings.factor * value + settings.offset
                return jnp.where(is_bad, settings.bad_value, value)

            updates, state = tx.update(None, state, params, value_fn=loss)
            return optax.apply_updates(params, updates), state

        params = as_trained(problem.start, form, settings)
        params, _ = jax.lax.fori_loop(0, stretch * settings.steps, step, (params, tx.init(params)))
        return as_model(params, problem.start, settings)

    return jax.vmap(run)(problems, seeds)
