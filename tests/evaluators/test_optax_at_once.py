"""`points_at_once` changes how a step's points are evaluated, and nothing else."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from optax_loops import bowl, start, step, train
from programs import precisions

import spsa_jax as sj

SIX_POINTS = sj.two_point(sj.iid(), 0.1, probes=3)
METHODS = {
    "calibrated": sj.calibrated(probes=3),
    "two_point": sj.descent(SIX_POINTS, optax.sgd(0.05)),
    "objective_gain": sj.descent(
        sj.one_point(sj.zigzag(), sj.objective_gain(0.1, floor=0.0), probes=6), optax.sgd(0.01)
    ),
    "auto": sj.auto(probes=6, model=False),
}


def batch_sizes(points_at_once, params, loss=bowl, method=METHODS["calibrated"]):
    """Return the numbers of points for which a jitted step's program holds the loss."""
    tx = sj.spsa(method=method, points_at_once=points_at_once)
    # Nothing else in a step uses this function.
    marked = jax.jit(lambda p: step(tx, lambda x: jnp.arctan(loss(x)), p, tx.init(p)))
    lines = [line for line in marked.lower(params).as_text().splitlines() if ".atan" in line]
    return {int(line.rpartition("tensor<")[2].rpartition("x")[0] or 1) for line in lines}


@pytest.mark.parametrize("name", METHODS)
def test_the_steps_are_those_in_turn(name, x64):
    def trained(points_at_once):
        tx = sj.spsa(method=METHODS[name], points_at_once=points_at_once)
        return train(tx, bowl, start(jnp.float64), 12)[0]

    in_turn = trained(1)
    assert bowl(in_turn) < bowl(start())
    chex.assert_trees_all_close(in_turn, trained(4), atol=1e-9)
    chex.assert_trees_all_close(in_turn, trained(100), atol=1e-9)


@pytest.mark.parametrize("estimator", [sj.calibrated(probes=3), sj.two_point(sj.iid(rank=1), 0.1)])
def test_also_with_probes_that_stay_factored_and_aux_from_the_first_point(estimator, x64):
    rng = np.random.default_rng(0)
    params, inputs = {"w": rng.normal(size=(70, 70)), "b": np.ones(70)}, rng.normal(size=(2, 70))

    def loss(p):
        outputs = jnp.tanh(inputs @ p["w"] / 8 + p["b"])
        return jnp.mean(outputs**2), {"outputs": outputs, "steps": 3}

    def estimated(points_at_once):
        init, value_and_grad = sj.value_and_grad(
            loss, estimator, has_aux=True, points_at_once=points_at_once
        )
        return jax.jit(value_and_grad)(init(params), params)[:2]

    chex.assert_trees_all_close(estimated(1), estimated(6), atol=1e-9)


def test_a_failed_point_changes_no_later_one(x64):
    def fails_on_one_side(x):
        return bowl(x) + jnp.sqrt(x[0] - 0.5)

    def gains(points_at_once):
        tx = sj.spsa(points_at_once=points_at_once)
        _, state = train(tx, fails_on_one_side, jnp.array([0.501, 2.0]), 6)
        assert state.skipped > 0
        return state.inner.calibration.gains

    np.testing.assert_allclose(gains(1), gains(11), rtol=1e-9)


def test_so_many_points_are_evaluated_together():
    assert batch_sizes(1, start()) == {1}
    assert batch_sizes(4, start(), method=METHODS["two_point"]) == {4, 2}
    assert batch_sizes(4, start()) == {3}  # its line and its draws are batched apart
    assert batch_sizes(100, start()) == {6}


def episode(params):
    return lax.scan(lambda total, _: (total + bowl(params), None), 0.0, length=9)[0]


def calls_back(params):
    return episode(params) + jax.pure_callback(np.sum, jnp.float32(0), params["b"])


def prints(params):
    jax.debug.print("{}", params["b"])
    return episode(params)


def refuses_a_batch(params):
    function = jax.custom_batching.custom_vmap(episode)
    function.def_vmap(lambda *_: 1 / 0)
    return function(params)


def guards_a_loop(params):
    def doubled(x):  # never ends for x < 0
        return lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x)

    return episode(params) + lax.cond(params["b"][1] > 0, doubled, jnp.abs, params["b"][1])


def draws_with_rbg(params):
    return episode(params) + jax.random.normal(jax.random.key(0, impl="rbg"))


def computes_much(params):
    return episode(params) + jnp.sum(jnp.sin(params["b"][0] * jnp.arange(10.0**4)))


def test_by_default_a_small_model_is_evaluated_at_once_and_a_large_one_in_turn():
    assert batch_sizes(None, start(), episode) == {6}
    assert batch_sizes(None, jnp.ones(10**6), lambda x: episode(x[:3])) == {1}


@pytest.mark.parametrize(
    "loss", [calls_back, prints, refuses_a_batch, guards_a_loop, draws_with_rbg, computes_much]
)
def test_by_default_a_loss_that_a_batch_would_harm_is_evaluated_in_turn(loss, cpu):
    assert batch_sizes(None, start(), loss) == {1}


def test_outside_jit_the_loss_gets_a_batch_only_if_that_is_asked_for():
    def estimate(loss, points_at_once):
        tx = sj.estimate_gradient(SIX_POINTS, points_at_once=points_at_once)
        return tx.update(None, tx.init(jnp.zeros(2)), jnp.zeros(2), value_fn=loss)[0]

    def in_numpy(x):
        return np.sum((np.asarray(x) - 1) ** 2)

    np.testing.assert_allclose(estimate(in_numpy, None), estimate(bowl, 6), atol=1e-5)
    with pytest.raises(TypeError, match="value_fn"):
        estimate(in_numpy, 6)


def test_a_loss_that_refuses_a_batch_is_told_the_remedy():
    with pytest.raises(NotImplementedError, match="points_at_once=1"):
        batch_sizes(6, start(), calls_back)


def test_a_batch_keeps_its_products_exact():
    matrix, tx = np.ones((40, 6), np.float32), sj.spsa(0.1, SIX_POINTS, points_at_once=6)

    def one_step(x):
        return step(tx, lambda x: jnp.sum((matrix @ x) ** 2), x, tx.init(x))

    assert precisions(one_step, jnp.ones(6)) == {"HIGHEST"}


@pytest.mark.parametrize(
    ("value", "error"), [(0, ValueError), ("all", TypeError), (True, TypeError)]
)
def test_a_bad_number_is_refused(value, error):
    for make in sj.spsa, sj.estimate_gradient, lambda **options: sj.value_and_grad(bowl, **options):
        with pytest.raises(error, match="`points_at_once`"):
            make(points_at_once=value)
