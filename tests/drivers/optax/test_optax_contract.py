"""What optax asks of its own optimizers, asked of each form of ours."""

import functools
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import at, bowl, start, step, train

import spsa_jax as sj


def two_point(learning_rate=0.02, key=0):
    return sj.spsa(learning_rate, sj.two_point(sj.iid("rademacher"), 0.05), key)


def chained(learning_rate=0.02, key=0):
    return optax.chain(sj.estimate_gradient(key=key), optax.adam(learning_rate))


OPTIMIZERS = {
    "default": functools.partial(sj.spsa, learning_rate=0.02),
    "two_point": two_point,
    "chained": chained,
    "calibrated": sj.spsa,
    "auto": lambda **options: sj.spsa(method=sj.auto(model=False), **options),
}
each = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
each_with_rate = pytest.mark.parametrize("make", [sj.spsa, chained])


def types(tree):
    return jax.tree.map(jax.typeof, tree)


@each
def test_converges_under_scan_and_vmap_over_keys(make):
    params, state = jax.vmap(lambda key: train(make(key=key), bowl, start(), 1500))(jnp.arange(3))
    assert np.all(jax.vmap(bowl)(params) < 0.05)
    assert len(np.unique(optax.tree.get(state, "seed"), axis=0)) == 3
    np.testing.assert_array_equal(optax.tree.get(state, "skipped"), 0)


@each
def test_jitted_step_donates_compiles_once_and_ignores_gradients(make, compilations):
    key = jax.random.PRNGKey(1)
    tx = make(key=key)
    key.delete()
    assert isinstance(tx, optax.GradientTransformationExtraArgs)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def update(params, state, grads):
        updates, state = tx.update(grads, state, params, value_fn=bowl, unheard_of=1)
        return optax.apply_updates(params, updates), state

    def some_steps(grads):
        params = start()
        state = tx.init(params)
        for _ in range(50):
            params, state = update(params, state, grads)
        return params

    zeros, others = optax.tree.zeros_like(start()), start()
    first = some_steps(zeros)
    compilations.clear()
    again = some_steps(others)
    assert not compilations
    chex.assert_trees_all_equal(first, again)
    assert abs(bowl(first) - bowl(start())) > 0


@each
@pytest.mark.parametrize("enable_x64", [False, True])
@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "mixed"])
def test_types_are_stable(make, dtype, enable_x64):
    with jax.enable_x64(enable_x64):
        params = start(jnp.float32 if dtype == "mixed" else dtype)
        if dtype == "mixed":
            params = {"b": params["b"].astype(jnp.bfloat16), "w": params["w"].astype(float)}
        tx = make()
        state = jax.eval_shape(tx.init, params)

        def loss(p):
            return bowl(p).astype(jnp.float16)

        after = jax.eval_shape(functools.partial(tx.update, value_fn=loss), None, state, params)
        assert types(after) == types((params, state))


@pytest.mark.parametrize("make", [sj.spsa, two_point], ids=["default", "two_point"])
def test_needs_no_implicit_promotion(make, strict):
    tx = make(0.02)
    params = {"b": jnp.ones(2, jnp.bfloat16), "w": jnp.ones((2, 3))}

    def loss(p):
        return jnp.sum(p["w"])

    moved, _ = jax.eval_shape(lambda: step(tx, loss, params, tx.init(params)))
    assert types(moved) == types(params)


@each
def test_state_can_be_planned_from_shapes_and_mapped(make):
    tx = make()
    state = tx.init(start())
    assert types(tx.init(jax.eval_shape(start))) == types(state)
    chex.assert_trees_all_equal(optax.tree.map_params(tx, lambda x, _: x, state, start()), state)


@pytest.mark.parametrize("make", [chained, sj.spsa, functools.partial(sj.spsa, 0.1)])
def test_fields_can_be_found_and_hide_none_of_optax(make):
    tx = optax.chain(make(), optax.trace(0.5))
    state = jax.eval_shape(tx.init, start())
    for name in ("loss", "gain", "steps", "skipped", "streak", "status"):
        assert optax.tree.get(state, name).shape == ()
    for name in ("value", "grad", "count"):
        found = optax.tree.get_all_with_path(state, name)
        assert len(found) == (make is chained and name == "count")


@each_with_rate
def test_schedule_and_injected_rate_give_the_same_steps(make):
    schedule = optax.piecewise_constant_schedule(0.02, {20: 0.0})
    expected, _ = train(make(0.02), bowl, start(), 20)
    scheduled, state = train(make(schedule), bowl, start(), 40)
    chex.assert_trees_all_close(scheduled, expected, atol=1e-4)
    assert {int(count) for _, count in optax.tree.get_all_with_path(state, "count")} == {40}

    tx = optax.inject_hyperparams(make)(learning_rate=0.02)
    update = jax.jit(functools.partial(step, tx, bowl))
    params, state = start(), tx.init(start())
    for count in range(40):
        state.hyperparams["learning_rate"] = jnp.float32(0.02 if count < 20 else 0)
        params, state = update(params, state)
    chex.assert_trees_all_close(params, expected, atol=1e-4)


def test_gain_can_be_injected():
    def make(gain):
        return sj.spsa(0.01, sj.two_point(sj.iid(), gain))

    tx = optax.inject_hyperparams(make)(gain=optax.linear_schedule(0.5, 0.1, 4))
    assert train(tx, bowl, start(), 3)[1].inner_state.gain == pytest.approx(0.3)


def test_injected_mask_function_must_be_static():
    def mask(params):
        return jax.tree.map(lambda x: x.ndim > 1, params)

    with pytest.raises((TypeError, ValueError), match="static_args='mask'"):
        optax.inject_hyperparams(sj.spsa)(0.02, mask=mask).init(start())
    tx = optax.inject_hyperparams(sj.spsa, static_args="mask")(0.02, mask=mask)
    params, _ = train(tx, bowl, start(), 5)
    assert np.all(params["b"] == start()["b"]) and np.all(abs(params["w"] - start()["w"]) > 0)


def test_vmap_over_rates_matches_separate_runs():
    run = jax.jit(lambda rate: train(sj.spsa(rate), bowl, start(), 20)[0])
    together = jax.vmap(run)(jnp.array([1e-3, 1e-2]))
    chex.assert_trees_all_close(at(together, 0), run(jnp.float32(1e-3)), atol=1e-4)
    assert bowl(at(together, 1)) < bowl(at(together, 0))


SHARDED = """
import functools, jax, jax.numpy as jnp, numpy as np, optax, spsa_jax as sj
from jax.sharding import AxisType, NamedSharding
from optax_loops import bowl, step

def check(tx, dtype):
    start = np.zeros((64, 128), dtype)
    update = jax.jit(functools.partial(step, tx, lambda p: bowl(p) / 1000))
    plain = start, jax.jit(tx.init)(start)
    for _ in range(30):
        plain = update(*plain)
    expected = np.float32(plain[0])
    for axis_type in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("x",), axis_types=(axis_type,))
        columns = NamedSharding(mesh, jax.P(None, "x"))
        with jax.set_mesh(mesh):
            params = jax.device_put(start, columns)
            carry = params, tx.init(params)
            before = jax.tree.map(jax.typeof, carry)
            program = update.lower(*carry).compile()
            assert "64,128]" not in program.as_text(), "a device holds a whole array"
            for _ in range(30):
                carry = program(*carry)
        assert jax.tree.map(jax.typeof, carry) == before
        for leaf in jax.tree.leaves(carry):
            assert leaf.shape != start.shape or leaf.sharding.is_equivalent_to(columns, 2)
        assert np.linalg.norm(np.float32(carry[0]) - expected) < 0.05 * np.linalg.norm(expected)

check(sj.spsa(0.1), jnp.bfloat16)
check(optax.chain(sj.estimate_gradient(), optax.sgd(0.1, 0.9)), jnp.float32)
check(sj.spsa(method=sj.auto()), jnp.float32)
check(sj.spsa(), jnp.float32)
check(sj.spsa(0.01, sj.two_point(sj.zigzag(rank=1), 0.1, probes=2)), jnp.float32)
traced = lambda scale: sj.spsa(0.01, sj.two_point(sj.zigzag(scale=scale), 0.1))
check(optax.inject_hyperparams(traced)(scale=0.7), jnp.float32)
"""


@pytest.mark.slow
def test_sharded_parameters_stay_sharded():
    """Several devices need a process of their own."""
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
