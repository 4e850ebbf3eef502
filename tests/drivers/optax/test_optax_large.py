"""The optax front end on models with many leaves or many parameters."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import step

import spsa_jax as sj

SHAPES = {"a": (3, 4), "b": (4,), "c": (), "d": (2, 2, 2), "e": (5,), "f": (2,)}


def model(shapes, dtype=jnp.float32):
    return {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}


def bowl(params):
    return sum(jnp.sum((x.astype(jnp.float32) - 1) ** 2) for x in jax.tree.leaves(params))


def two_layers(params):
    return jnp.sum(jnp.tanh(jnp.ones((2, 512)) @ params["first"]) @ params["second"])


@pytest.mark.parametrize(
    "method",
    [
        sj.descent(sj.one_point(sj.zigzag(rank=2, bits=8), 0.3, 0.5, probes=3), optax.sgd(1e-2)),
        sj.descent(sj.two_point(sj.iid("normal"), sj.objective_gain(0.1, 0)), optax.adam(0.1)),
        sj.descent(sj.two_point(sj.zigzag(rank=1), 0.3, probes=9), optax.sgd(1e-2)),
        pytest.param(sj.auto(probes=2, full_matrix=False), marks=pytest.mark.slow),
    ],
    ids=["cheap", "two_point", "many probes", "auto"],
)
def test_many_leaves_take_the_steps_of_run(method):
    params, tx = optax.tree.zeros_like(model(SHAPES)), sj.spsa(method=method, key=4)
    expected = sj.run(bowl, params, method, steps=8, key=4).last
    carry, update = (params, tx.init(params)), jax.jit(functools.partial(step, tx, bowl))
    for _ in range(8):
        carry = update(*carry)
    chex.assert_trees_all_close(carry[0], expected, atol=2e-4)


@pytest.mark.slow
def test_the_default_estimates_the_gradient_of_each_leaf():
    shapes = {**SHAPES, "wide": (130, 130)}
    params = optax.tree.zeros_like(model(shapes))
    params["f"] = params["f"].astype(jnp.bfloat16)
    slopes = {name: 3.0 * (i - 3) if name != "wide" else 0.02 for i, name in enumerate(shapes)}

    def loss(p):
        return sum(slopes[name] * jnp.sum(x, dtype=jnp.float32) for name, x in p.items())

    init, value_and_grad = sj.value_and_grad(loss)

    def one_step(state, _):
        _, grads, state = value_and_grad(state, params)
        return state, {name: jnp.mean(x, dtype=jnp.float32) for name, x in grads.items()}

    _, means = jax.lax.scan(one_step, init(params), length=20_000)
    for name, slope in slopes.items():
        batches = np.reshape(means[name], (100, -1)).mean(1)
        assert abs(batches.mean() - slope) < 4.5 * batches.std() / 10 < 1.5


def scratch_in_leaves(estimator, layers):
    """Return a step's scratch memory, in units of the one trained leaf that each layer has."""
    params = [model({"first": (512, 2048), "second": (2048, 512)})] * layers
    tx = sj.spsa(1e-3, estimator, mask=[{"first": False, "second": True}] * layers)

    def loss(layers):
        return sum(map(two_layers, layers))

    update = jax.jit(functools.partial(step, tx, loss), donate_argnums=0)
    program = update.lower(params, jax.eval_shape(tx.init, params)).compile()
    return program.memory_analysis().temp_size_in_bytes / (4 * 2048 * 512)


@pytest.mark.optimized
@pytest.mark.parametrize("layers", [1, 3])
@pytest.mark.parametrize(
    "estimator",
    [
        None,
        sj.two_point(sj.zigzag(), 0.1),
        sj.two_point(sj.iid(rank=2), 0.1, probes=4),
        sj.one_point(sj.iid(), 0.1, probes=8),
    ],
    ids=["default", "two_point", "rank", "full draws"],
)
def test_scratch_is_one_copy_of_the_trained_leaves(estimator, layers, cpu):
    # The rest is the activations and the factors of the draws, each under 1% of a leaf.
    assert scratch_in_leaves(estimator, layers) < 1.05 * layers


@pytest.mark.optimized
@pytest.mark.parametrize("rank", [None, 1])
def test_beyond_eight_probes_their_sum_takes_one_more_leaf(rank, cpu):
    assert scratch_in_leaves(sj.two_point(sj.iid(rank=rank), 0.1, probes=100), 3) < 1.05 * 3 + 1


@pytest.mark.parametrize("estimator", [None, sj.two_point(sj.zigzag(bits=16), 0.1, probes=2)])
def test_more_than_2_to_the_32_parameters_compile(estimator, cpu):
    params = model({"first": (512, 2**24), "second": (2**24, 512)}, jnp.bfloat16)
    tx = sj.spsa(1e-3, estimator)
    update = jax.jit(functools.partial(step, tx, two_layers), donate_argnums=(0, 1))
    program = update.lower(params, jax.eval_shape(tx.init, params)).compile()
    assert program.memory_analysis().alias_size_in_bytes >= (2 + 4) * 2**34


@pytest.mark.parametrize("sign", [1, -1])
def test_an_overflow_in_any_leaf_skips_the_step(sign):
    params = optax.tree.ones_like(model(SHAPES))
    rates = {name: sign * np.inf if name == "e" else 0.1 for name in SHAPES}
    optimizer = optax.stateless(lambda g, _: jax.tree.map(lambda x, r: abs(x) * r, g, rates))
    tx = sj.spsa(method=sj.descent(sj.two_point(sj.iid(), 0.1), optimizer))
    after, state = jax.jit(functools.partial(step, tx, bowl))(params, tx.init(params))
    assert state.status == sj.Status.DIVERGED
    chex.assert_trees_all_equal(after, params)
