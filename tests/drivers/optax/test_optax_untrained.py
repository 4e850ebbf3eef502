"""Leaves that the value of the loss does not read are neither perturbed nor trained."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import io_callback
from optax_loops import bowl, start, step, train

import spsa_jax as sj
from spsa_jax._drivers._optax._reads import inputs_read

TWO_POINT = sj.two_point(sj.iid(), 0.1)
SCALAR = jax.ShapeDtypeStruct((), jnp.float32)
OPTIMIZERS = {
    "spsa(rate)": sj.spsa(1e-2),
    "two_point": sj.spsa(1e-2, sj.two_point(sj.iid(), 0.1, probes=2)),
    "estimate": optax.chain(sj.estimate_gradient(), optax.adam(1e-2)),
    "adamw": sj.spsa(method=sj.descent(TWO_POINT, optax.adamw(1e-2, weight_decay=0.1))),
    "calibrated": sj.spsa(method=sj.calibrated()),
    "auto": sj.spsa(method=sj.auto(model=False)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_they_reach_the_loss_as_they_are_and_get_zero_updates(name):
    fixed = {"buffer": jnp.full(3, 0.75), "idle": jnp.full(2, 0.3, jnp.bfloat16)}
    seen = []

    def loss(p):
        jax.debug.callback(seen.append, {name: p[name] for name in fixed})
        return bowl(p["free"]) * jnp.mean(lax.stop_gradient(p["buffer"]))

    params, state = train(OPTIMIZERS[name], loss, {"free": start(), **fixed}, 100)
    assert bowl(params.pop("free")) < 0.7 * bowl(start())
    assert optax.tree.get(state, "status") == sj.Status.OK
    jax.effects_barrier()
    chex.assert_trees_all_equal(fixed, params, seen[0], seen[-2], seen[-1])


def test_a_loss_that_is_wholly_under_stop_gradient_trains():
    params, _ = train(OPTIMIZERS["two_point"], lambda p: lax.stop_gradient(bowl(p)), start(), 100)
    assert bowl(params) < 0.7 * bowl(start())


def in_scan(a, b):
    # `a` needs three passes to arrive, and `b` stays in a part of the carry that nobody reads.
    def shift(carry, row):
        first, second, _, idle = carry
        return (row, first, second, idle + b), idle

    return lax.scan(shift, (0.0, 0.0, 0.0, b), jnp.full(3, a))[0][2]


def in_while(a, b):
    # `a` only decides how long the loop runs.
    return lax.while_loop(lambda c: c[0] < a, lambda c: (c[0] + 1, c[1] * b), (0.0, b))[0]


def simulated(a, b):
    # As in gymnax, the state of each step is under `stop_gradient`.
    @jax.jit
    def advance(state, a, b):
        return lax.stop_gradient(state + a) * lax.stop_gradient(b)

    return lax.scan(lambda state, _: (advance(state, a, b), state), 0.0, length=3)[1].sum()


def first_of_two(a, b):
    return a * lax.stop_gradient(b), b


def in_shard_map(a, b):
    def both(a, b):
        return first_of_two(a, b)[0], lax.pmean(b * lax.axis_index("x"), "x")

    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(both, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())(a, b)[0]


@jax.custom_jvp
def with_own_jvp(a, b):
    return lax.stop_gradient(a)


@jax.custom_vjp
def with_own_vjp(a, b):
    return lax.stop_gradient(a)


with_own_jvp.defjvp(lambda x, dx: (x[0], dx[0]))
with_own_vjp.defvjp(lambda a, b: (a, b), lambda b, g: (g * b, None))


def through_a_reference(a, b):
    reference = jax.new_ref(jnp.zeros(()))
    reference[...] = a
    return reference[...]


def through_the_host(a, b):
    io_callback(lambda a: None, None, a, ordered=True)
    return io_callback(lambda: np.float32(0), SCALAR, ordered=True)


READS_ONLY_THE_FIRST = {
    "jit": lambda a, b: jax.jit(first_of_two)(a, b)[0],
    "remat": lambda a, b: jax.checkpoint(first_of_two)(a, b)[0],
    "scan": in_scan,
    "while": in_while,
    "simulator": simulated,
    "loop that never runs": lambda a, b: lax.while_loop(lambda _: False, lambda _: 0.0, a),
    "branch": lambda a, b: lax.cond(True, lambda a, b: (0.0, b), first_of_two, a, b)[0],
    "predicate": lambda a, b: lax.cond(a > 0, lambda: (1.0, b), lambda: (2.0, b))[0],
    "shard_map": in_shard_map,
    "custom_jvp": with_own_jvp,
    "custom_vjp": with_own_vjp,
    "device_put": lambda a, b: jax.device_put((a, b))[0],
    "straight through": lambda a, b: a + lax.stop_gradient(jnp.round(a * b) - a),
    "argmax": lambda a, b: jnp.argmax(jnp.array([0.5, a])),
    "comparison": lambda a, b: (a > 0) + jnp.zeros_like(b),
    "rounding": lambda a, b: jnp.round(a),
    "callback": lambda a, b: jax.pure_callback(np.sin, SCALAR, a),
    "printing": lambda a, b: jax.debug.print("{}", b, ordered=True) or a,
    "reference": through_a_reference,
    "host": through_the_host,
}


def reads(function):
    return inputs_read(jax.make_jaxpr(lambda a, b: function(a, b))(1.0, 2.0), [True])


@pytest.mark.parametrize("name", READS_ONLY_THE_FIRST)
def test_the_flow_of_data_decides(name):
    function = READS_ONLY_THE_FIRST[name]
    assert reads(function) == [True, False]
    assert reads(lambda a, b: jax.jit(function)(b, a)) == [False, True]


def test_the_flow_is_followed_under_remat3(remat3):
    assert reads(READS_ONLY_THE_FIRST["remat"]) == [True, False]


def test_an_unknown_operation_reads_everything():
    first = jax.custom_batching.sequential_vmap(lambda a, b: a)
    assert reads(first) == [True, True]


def test_a_leaf_that_only_aux_reads_is_not_trained():
    def loss(p):
        return bowl(p["w"]), p["b"]

    init, value_and_grad = sj.value_and_grad(loss, TWO_POINT, has_aux=True)
    (_, aux), grads, _ = jax.jit(value_and_grad)(init(start()), start())
    np.testing.assert_array_equal(aux, start()["b"])
    assert np.all(grads["b"] == 0) and np.all(grads["w"] != 0)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_loss_that_ignores_its_argument_is_refused(name):
    model = start()
    for loss in (lambda p: bowl(model), lambda p: 1.0):
        with pytest.raises(ValueError, match=r"no trained leaf.*nnx\.merge"):
            train(OPTIMIZERS[name], loss, model, 1)


def test_it_is_refused_if_it_reads_only_masked_leaves_or_the_step_closes_over_everything():
    with pytest.raises(ValueError, match="`mask` leaves it out"):
        train(sj.spsa(0.1, mask={"b": True, "w": False}), lambda p: bowl(p["w"]), start(), 1)
    params = start()
    init, value_and_grad = sj.value_and_grad(lambda p: (bowl(params), p), has_aux=True)
    with pytest.raises(ValueError, match="no trained leaf"):
        jax.jit(functools.partial(value_and_grad, init(params), params))()


def of_free(params):
    return bowl(params["free"])


def test_the_default_takes_the_steps_that_a_mask_gives():
    params = {"buffer": jnp.full((200, 200), 1e4), "free": [start()] * 3}
    found = train(sj.spsa(1e-2), of_free, params, 20)
    expected = train(sj.spsa(1e-2, mask={"buffer": False, "free": True}), of_free, params, 20)
    chex.assert_trees_all_equal(found, expected)


def test_the_precision_of_the_state_stays_that_of_all_leaves(x64):
    params, state = train(sj.spsa(1e-2), of_free, {"buffer": jnp.ones(2), "free": start("f4")}, 100)
    assert state.loss.dtype == jnp.float64 and of_free(params) < 0.7 * bowl(start())


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(0.01), optax.chain(optax.clip_by_global_norm(1), optax.adamw(0.01))]
)
def test_their_size_and_values_do_not_matter_to_descent(optimizer):
    estimator = sj.two_point(sj.iid(), sj.distance_gain(0.1, center=1.0))
    tx = sj.spsa(method=sj.descent(estimator, optimizer))
    alone, expected = train(tx, of_free, {"free": start()}, 10)
    params, state = train(tx, of_free, {"free": start(), "mask": jnp.full(500, -jnp.inf)}, 10)
    chex.assert_trees_all_close(params["free"], alone["free"], rtol=1e-4)
    assert state.gain == pytest.approx(expected.gain) and state.status == sj.Status.OK


@pytest.mark.parametrize("name", ["spsa(rate)", "two_point", "calibrated"])
@pytest.mark.parametrize("width", [3, 130], ids=["dense", "factored"])
def test_a_traced_step_runs_the_loss_once(name, width):
    calls = []

    def loss(p):
        calls.append(None)
        return jnp.sum(jnp.ones(width) @ p["w"])

    tx, params = OPTIMIZERS[name], {"idle": jnp.ones((width, width)), "w": jnp.ones((width, width))}
    jax.eval_shape(lambda: step(tx, loss, params, tx.init(params)))
    assert len(calls) == 1


def test_points_may_vary_over_a_mesh_where_the_parameters_do_not():
    tx, params = OPTIMIZERS["two_point"], start()

    def update(params, shift):
        def loss(p):
            return bowl(p["w"] + shift)

        return jax.tree.map(lambda x: x[None], step(tx, loss, params, tx.init(params))[0])

    mesh = jax.make_mesh((1,), ("x",), (jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(update, mesh=mesh, in_specs=(jax.P(), jax.P("x")), out_specs=jax.P("x"))
    found, expected = (jax.jit(f)(params, jnp.ones(1)) for f in (mapped, update))
    chex.assert_trees_all_close(found, expected, rtol=1e-4)
