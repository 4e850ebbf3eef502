"""A `Method` that wraps a built-in one takes the same steps as that one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import train

import spsa_jax as sj

X0 = np.full(3, 2.0)
BOUNDS = (0.97, 3)
same = functools.partial(np.testing.assert_allclose, rtol=1e-8)
pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error::UserWarning")]


def steep(x):
    return (np.array([1, 3, 10]) * (x - 1) ** 2).sum()


class Counting(sj.Method):
    """Adds something of its own to the state of the method that it wraps."""

    def __init__(self, inner):
        self.inner = inner
        self.exploration = inner.exploration
        self.probes = inner.probes
        self.points_per_step = inner.points_per_step

    def init(self, params):
        return {"inner": self.inner.init(params), "count": 0}

    def ask(self, state, params, xi, step):
        return self.inner.ask(state["inner"], params, xi, step)

    def tell(self, state, params, xi, values, step):
        params, inner = self.inner.tell(state["inner"], params, xi, values, step)
        return params, {"inner": inner, "count": state["count"] + 1}

    def answer(self, state, params):
        return self.inner.answer(state["inner"], params)


def plain(rate=0.01, gain=0.1):
    return sj.descent(sj.two_point(sj.iid("rademacher"), gain), optax.sgd(rate))


def state_dependent():
    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1), baseline=0.3, probes=2)
    return sj.descent(estimator, optax.adamw(0.02, weight_decay=0.1), average_from=10)


def test_a_bound_near_the_optimum_does_not_hold_it():
    result = sj.run(steep, X0, Counting(plain()), steps=2000, bounds=BOUNDS)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("make", [plain, state_dependent])
def test_run_takes_the_same_steps_within_bounds(make):
    run = functools.partial(sj.run, steep, X0, steps=200, runs=2, bounds=BOUNDS, record_every=20)
    found, expected = run(Counting(make())), run(make())
    jax.tree.map(same, (found.x, found.history), (expected.x, expected.history))


def test_a_sweep_does():
    sweep = functools.partial(sj.sweep, grid={"rate": [0.01, 0.02]}, steps=200, bounds=BOUNDS)
    same(sweep(steep, X0, lambda rate: Counting(plain(rate))).x, sweep(steep, X0, plain).x)


def fragile(x):
    return np.nan if x[0] > 2.001 or x[1] > 2.001 or x[2] > 2.001 else steep(x)


@pytest.mark.parametrize("make", [state_dependent, lambda: sj.auto(model=False)])
def test_minimize_does_with_a_scale_failures_or_late_results(make):
    options = {"bounds": BOUNDS, "scale": [0.5, 1, 2]}
    for fun, more in [(steep, {}), (fragile, {}), (steep, {"workers": map, "in_flight": 6})]:
        found, expected = (
            sj.minimize(fun, X0, 60, method, **options, **more)
            for method in (Counting(make()), make())
        )
        assert (found.skipped > 6) == (fun is fragile)
        same([found.x, found.last], [expected.x, expected.last])


@pytest.mark.slow
def test_auto_with_its_model_does():
    found, expected = (
        sj.minimize(steep, X0, 25, method, bounds=BOUNDS, workers=map, in_flight=2)
        for method in (Counting(sj.auto()), sj.auto())
    )
    np.testing.assert_allclose([found.x, found.last], [expected.x, expected.last], rtol=1e-6)


def test_probes_survive_half_precision():
    x0, loss = jnp.full(3, 30, jnp.bfloat16), lambda x: steep(x.astype(float))
    method = plain(gain=0.01)
    found, expected = (train(sj.spsa(method=m), loss, x0, 9)[0] for m in (Counting(method), method))
    np.testing.assert_array_equal(found, expected)
    assert np.all(found != x0)


def test_a_gain_of_zero_is_reported():
    method = Counting(plain(gain=optax.linear_schedule(0.1, 0.0, 5)))
    assert sj.run(steep, X0, method, steps=9).status == sj.Status.BAD_GAIN


def test_a_new_injected_rate_takes_effect():
    def go(wrap):
        inject = optax.inject_hyperparams(optax.sgd)
        first, second = (wrap(sj.descent(plain().estimator, inject(r))) for r in (0.01, 0.02))
        return sj.run(steep, X0, second, steps=5, state=sj.run(steep, X0, first, steps=5).state).x

    same(go(Counting), go(lambda method: method))


class Halved(Counting):
    """Runs the inner method in other units, to which the bounds do not apply."""

    def ask(self, state, params, xi, step):
        return 2 * super().ask(state, params / 2, xi, step)

    def tell(self, state, params, xi, values, step):
        params, state = super().tell(state, params / 2, xi, values, step)
        return 2 * params, state


def test_bounds_are_not_applied_in_other_units_and_it_says_so():
    with pytest.warns(UserWarning, match="not told of `bounds`"):
        result = sj.run(steep, X0, Halved(plain(0.005)), steps=2000, bounds=(0.7, 3))
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_the_objective_gain_is_refused_with_the_cause():
    inner = sj.descent(sj.one_point(sj.iid(), sj.objective_gain(0.1, 0)), optax.sgd(0.01))
    with pytest.raises(TypeError, match="`objective_gain` cannot be wrapped"):
        sj.run(steep, X0, Counting(inner), steps=1)


def test_missing_error_bars_are_put_down_to_the_wrapper():
    inner = sj.descent(plain().estimator, optax.sgd(0.01), average_from=0, error_bars=True)
    with pytest.raises(ValueError, match="subclass of `Method`") as caught:
        sj.run(steep, X0, Counting(inner), steps=200).interval()
    assert "error_bars=True" not in str(caught.value)
