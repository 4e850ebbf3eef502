"""Flax, Equinox and Orbax, with the real packages."""

import functools
import re

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from flax.training import train_state
from optax_loops import INPUTS, bowl, rounded_error, start, step

import spsa_jax as sj


class TrainState(train_state.TrainState):
    estimator: optax.OptState


def test_flax_train_state():
    model = nn.Dense(1)
    params = model.init(jax.random.key(0), INPUTS)

    def loss(params, inputs):
        return rounded_error(model.apply(params, inputs))

    init, value_and_grad = sj.value_and_grad(loss)
    create = functools.partial(TrainState.create, apply_fn=model.apply, params=params)
    state = create(tx=optax.adam(1e-2), estimator=init(params, 0))

    @jax.jit
    def update(state):
        _, grads, estimator = value_and_grad(state.estimator, state.params, INPUTS)
        return state.apply_gradients(grads=grads, estimator=estimator)

    for _ in range(1000):
        state = update(state)
    assert loss(state.params, INPUTS) < 0.1 * loss(params, INPUTS)
    advice = "`spsa_jax.value_and_grad(loss, calibrated())`, and pass them to `optax.sgd(1.0)`"
    with pytest.raises(TypeError, match=re.escape(advice)):
        create(tx=sj.spsa(), estimator=None).apply_gradients(grads=params)


class NormalizedState(TrainState):
    batch_stats: dict


def test_flax_train_state_with_calibrated_keeps_the_statistics_of_its_parameters():
    """The normalization follows a trained layer, so a probe would have other statistics."""
    norm = nn.BatchNorm(use_running_average=False, momentum=0.5)
    model = nn.Sequential([nn.Dense(3), norm, nn.Dense(1)])
    variables = model.init(jax.random.key(0), INPUTS)

    @jax.jit
    def loss(params, batch_stats):
        variables = {"params": params, "batch_stats": batch_stats}
        outputs, changed = model.apply(variables, INPUTS, mutable="batch_stats")
        return rounded_error(outputs), changed["batch_stats"]

    init, value_and_grad = sj.value_and_grad(loss, sj.calibrated(), has_aux=True)
    estimator = init(variables["params"])
    state = NormalizedState.create(
        apply_fn=model.apply, tx=optax.sgd(1.0), estimator=estimator, **variables
    )

    @jax.jit
    def update(state):
        (_, stats), grads, estimator = value_and_grad(
            state.estimator, state.params, state.batch_stats
        )
        return state.apply_gradients(grads=grads, batch_stats=stats, estimator=estimator)

    for _ in range(300):
        _, expected = loss(state.params, state.batch_stats)
        state = update(state)
        chex.assert_trees_all_close(state.batch_stats, expected, rtol=1e-5, atol=1e-6)
    assert loss(state.params, state.batch_stats)[0] < 0.15 * loss(**variables)[0]


class Counting(eqx.Module):
    weight: jax.Array
    calls: eqx.nn.StateIndex

    def __init__(self):
        self.weight = jnp.zeros(())
        self.calls = eqx.nn.StateIndex(jnp.array(0))

    def __call__(self, state):
        return (self.weight - 1) ** 2, state.set(self.calls, state.get(self.calls) + 1)


@pytest.mark.parametrize("wrap", [eqx.filter_jit, lambda f: f], ids=["jit", "eager"])
def test_the_points_of_a_step_share_an_equinox_state(wrap):
    model, state = eqx.nn.make_with_state(Counting)()
    estimator = sj.two_point(sj.iid("rademacher"), 0.1, probes=2)
    tx = sj.spsa(0.25, estimator)
    init, value_and_grad = sj.value_and_grad(Counting.__call__, estimator, has_aux=True)

    @wrap
    def update(model, state):
        model, _ = step(tx, lambda model: model(state)[0], model, tx.init(model))
        (_, state), grads, _ = value_and_grad(init(model), model, state)
        return eqx.apply_updates(model, optax.tree.scale(-0.25, grads)), state

    for _ in range(2):
        model, state = update(model, state)
    assert model.weight == pytest.approx(1 - 0.5**4, rel=1e-4)
    assert state.get(model.calls) == 2


def test_equinox(tmp_path):
    model = eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)
    mask = eqx.tree_at(lambda m: m.layers[1].bias, jax.tree.map(lambda _: True, params), False)
    tx = sj.spsa(1e-2, mask=mask)

    def loss(params):
        return rounded_error(jax.vmap(eqx.combine(params, static))(INPUTS))

    @eqx.filter_jit
    def update(model, state):
        updates, state = tx.update(None, state, eqx.filter(model, eqx.is_array), value_fn=loss)
        return eqx.apply_updates(model, updates), state

    trained, state = model, tx.init(params)
    for _ in range(1500):
        trained, state = update(trained, state)
    assert loss(eqx.filter(trained, eqx.is_array)) < 0.3 * loss(params)
    assert trained.layers[1].bias == model.layers[1].bias

    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", tx.init(params))
    assert eqx.tree_equal(update(trained, loaded), update(trained, state))


def test_equinox_model_with_its_functions_left_in():
    model = eqx.nn.MLP(3, 1, 4, 1, jnp.tanh, key=jax.random.key(0))

    def loss(model):
        return rounded_error(jax.vmap(model)(INPUTS))

    init, value_and_grad = sj.value_and_grad(loss, sj.two_point(sj.iid(), 0.5))
    _, grads, _ = eqx.filter_jit(value_and_grad)(init(model), model)
    assert jax.tree.structure(grads) == jax.tree.structure(eqx.filter(model, eqx.is_array))
    assert optax.tree.norm(grads) > 0


def through_flax(saved, template, folder):
    return serialization.from_bytes(template, serialization.to_bytes(saved))


def through_orbax(saved, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", saved)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", template)


@pytest.mark.parametrize(
    "make",
    [
        lambda key: sj.spsa(optax.linear_schedule(1e-2, 1e-3, 60), key=key),
        lambda key: optax.chain(sj.estimate_gradient(key=key), optax.adam(1e-2)),
        lambda key: sj.spsa(key=key),
        lambda key: sj.spsa(key=key, method=sj.auto()),
    ],
    ids=["spsa", "chain", "calibrated", "auto"],
)
@pytest.mark.slow
def test_training_resumes_identically(make, tmp_path):
    params = {**start(), "half": jnp.zeros(2, jnp.bfloat16)}
    tx = make(jax.random.key(3))
    update = jax.jit(functools.partial(step, tx, bowl))

    def some_steps(saved):
        carry = saved["params"], saved["state"]
        for _ in range(30):
            carry = update(*carry)
        return dict(zip(["params", "state"], carry, strict=True))

    halfway = some_steps({"params": params, "state": tx.init(params)})
    template = {"params": params, "state": make(99).init(params)}
    for through in (through_flax, through_orbax):
        restored = through(halfway, template, tmp_path)
        chex.assert_trees_all_equal(some_steps(restored), some_steps(halfway))
