"""An objective with a state."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_identical, finish, start_python

import spsa_jax as sj

X0 = np.array([2.0, -1.0], np.float32)
CALLS = 24


def init(key, x0):
    return {"calls": 0, "walk": jax.random.normal(key), "inputs": jnp.zeros((CALLS, 2)) + x0}


def step(state, x, key, speed=0.1):
    """Keep the inputs. The value is that of the input before, and call 5 fails."""
    calls, inputs = state["calls"], state["inputs"]
    value = jnp.sum((inputs[calls - 1] - speed * calls) ** 2)
    walk = state["walk"] + jax.random.normal(key)
    after = {"calls": calls + 1, "walk": walk, "inputs": inputs.at[calls].set(x)}
    return value * jnp.where(calls == 5, jnp.nan, 1), after


PLANT = sj.Plant(init, step)


def method(rate=0.01, estimator=sj.two_point, gain=0.1, **options):
    return sj.descent(estimator(sj.iid("rademacher"), gain, **options), optax.sgd(rate))


def test_the_points_of_a_step_meet_it_in_turn_and_each_is_paid_for():
    options = {"runs": 2, "bounds": (-1.5, 2.5), "args": (0.2,), "record_every": 4}
    result = sj.run(PLANT, X0, method(), steps=CALLS // 2, **options)
    assert (result.plant["calls"] == CALLS).all() and (result.skipped == 1).all()
    np.testing.assert_array_equal(result.history.plant["calls"][0], [8, 16, 24])

    inputs, x, values = np.asarray(result.plant["inputs"][1]), X0, []
    for n, late in enumerate([X0, *inputs[:-1]]):
        values.append(np.nan if n == 5 else np.sum((late - 0.2 * n) ** 2))
        if n % 2:
            np.testing.assert_allclose((inputs[n - 1] + inputs[n]) / 2, x, atol=1e-5)
            slope = (values[-2] - values[-1]) / (inputs[n - 1] - inputs[n])
            x = x - 0.01 * np.nan_to_num(slope)
    np.testing.assert_allclose(result.x[1], x, atol=1e-4)
    costs = [np.nanmean(values[:n]) for n in (8, 16, 24)]
    np.testing.assert_allclose(result.history.cost[1], costs, rtol=1e-5)
    np.testing.assert_allclose(result.columns()["cost"][1], costs[-1], rtol=1e-5)


def test_every_method_and_setting_meets_the_same_noise():
    swept = sj.sweep(PLANT, X0, method, {"rate": [0.01, 0.02]}, steps=12, runs=2)
    walks = swept.plant["walk"]
    assert walks[0, 0] != walks[0, 1]
    np.testing.assert_array_equal(walks[0], walks[1])
    centred = method(estimator=sj.one_point, gain=sj.objective_gain(0.1, 0), probes=2)
    for other, steps in (sj.tracking(), 24), (method(probes=2), 6), (centred, 8):
        result = sj.run(PLANT, X0, other, steps=steps, runs=2)
        np.testing.assert_allclose(result.plant["walk"], walks[0], rtol=1e-5)


def test_it_carries_on_from_a_state_or_its_own_checkpoint(tmp_path):
    def go(steps, plant=PLANT, **options):
        return sj.run(plant, X0, sj.tracking(), steps=steps, **options)

    whole = go(24, runs=2)
    saved = {"runs": 2, "checkpoint": tmp_path / "run"}
    for rest in go(14, state=go(10, **saved).state), go(24, **saved):
        assert_identical((rest.x, rest.plant, rest.cost), (whole.x, whole.plant, whole.cost))
    with pytest.raises(ValueError, match="`init` of the plant"):
        go(30, sj.Plant(lambda key, x0: init(key, 2 * x0), step), **saved)


ELSEWHERE = """
import sys
sys.path.append(sys.argv[1])
from test_plant import *
result = sj.run(PLANT, X0, sj.tracking(), steps=23, runs=2, record_every=5)
print(*result.x.ravel(), *result.cost, *result.plant["walk"], *result.history.cost.ravel())
"""


@pytest.mark.slow
def test_the_accelerators_loop_on_two_devices_gives_the_same(request):
    settings = {"JAX_NUM_CPU_DEVICES": "2", "SPSA_JAX_XLA_OFF": "cpu_loop"}
    process = start_python(ELSEWHERE, request.path.parent, **settings)
    result = sj.run(PLANT, X0, sj.tracking(), steps=23, runs=2, record_every=5)
    fields = result.x, result.cost, result.plant["walk"], result.history.cost
    expected = np.concatenate(list(map(np.ravel, fields)))
    np.testing.assert_allclose(np.float32(finish(process).split()), expected, rtol=1e-4)


def test_gradients_pass_through_its_state_and_a_skipped_step(x64):
    @jax.jit
    def cost(numbers):
        rate, speed = numbers
        return sj.run(PLANT, X0.astype(float), method(rate), steps=12, args=(speed,)).cost

    at = np.array([0.01, 0.1])
    differences = [(cost(at + h) - cost(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(cost)(at), differences, rtol=1e-5)


def test_a_level_that_rises_is_not_worse():
    rising = sj.Plant(lambda key, x0: 0.0, lambda time, x, key: (time, time + 1))
    assert sj.run(rising, X0, method(0.0), steps=500).success


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.minimize(PLANT, X0, 10), "`run` or `sweep`"),
        (lambda: sj.Plant(init, None), "`step`"),
        (lambda: go_wrong(lambda state, x, key: x.sum()), r"\(value, state\)"),
        (lambda: go_wrong(lambda state, x, key: (x.sum(), x)), "The state that `step`"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def go_wrong(faulty):
    sj.run(sj.Plant(init, faulty), X0, method(), steps=1)
