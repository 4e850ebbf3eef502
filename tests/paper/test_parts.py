"""Gains, explorations, estimators and methods of the user's own, in every front end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import bowl
from jax.extend.random import threefry_2x32
from optax_loops import train

import spsa_jax as sj

X0 = np.array([2.0, -1.0, 0.5])
FREQUENCIES = [0.11, 0.27, 0.43]
pytestmark = pytest.mark.usefixtures("x64")


def autoregressive(rho=-0.5):
    """Its state holds a key as well, which the chain ignores."""

    def step(state, key):
        xi = rho * state["xi"] + jax.random.uniform(key, state["xi"].shape, minval=-1)
        return xi, {**state, "xi": xi}

    return sj.markov(lambda key, params: {"xi": jnp.ones_like(params), "key": key}, step)


def growing(eps=0.1):
    return sj.state_gain(lambda x, step: eps * jnp.sqrt(1 + jnp.sum(x**2)))


def descent(exploration, gain=0.2, probes=1):
    return sj.descent(sj.one_point(exploration, gain, 0.3, probes), optax.sgd(0.01), 10)


class Forward(sj.Estimator):
    stencil = (0, 1)

    def init(self):
        return 0.0

    def difference(self, calls, values):
        return values[1] - values[0], calls + 1


class BestOfSome(sj.Method):
    exploration, probes = sj.iid("normal"), 3

    def __init__(self, width=0.2):
        self.width = width

    def init(self, params):
        return np.inf

    def ask(self, lowest, params, xi, step):
        return params + self.width * xi

    def tell(self, lowest, params, xi, values, step):
        best = self.ask(lowest, params, xi, step)[jnp.argmin(values)]
        return jnp.where(values.min() < lowest, best, params), jnp.minimum(lowest, values.min())


# Each takes a number, to sweep over and to differentiate by.
METHODS = {
    "state_gain": lambda v: descent(sj.moving_average([v, -2 * v, v]), growing(v), probes=2),
    "sinusoids": lambda v: descent(sj.sinusoids([v, 0.11, 0.43])),
    "markov": lambda v: descent(autoregressive(-v), probes=2),
    "estimator": lambda v: sj.descent(Forward(autoregressive(), v), optax.sgd(0.05)),
    "method": BestOfSome,
}


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name, marks=[pytest.mark.slow] * (name not in ("markov", "method")))
        for name, make in METHODS.items()
    ],
)
def test_every_front_end_takes_the_same_steps(make, tmp_path):
    same = functools.partial(np.testing.assert_allclose, rtol=1e-7)
    for steps in (15, 30):
        result = sj.run(bowl, X0, make(0.25), steps=steps, checkpoint=tmp_path / "run")
        budget = int(result.nfev)
        by_hand = sj.minimize(bowl, X0, budget, make(0.25), checkpoint=tmp_path / "minimize")
    assert bowl(result.last) < 0.9 * bowl(X0)
    same(by_hand.last, result.last)
    same(train(sj.spsa(method=make(0.25)), bowl, X0, 30)[0], result.last)
    same(sj.sweep(bowl, X0, lambda v: make(v), {"v": [0.2, 0.25]}, steps=30).last[1], result.last)
    with pytest.raises(ValueError, match="does not match"):
        sj.run(bowl, X0, make(0.2), steps=40, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("name", ["state_gain", "sinusoids", "markov"])
@pytest.mark.slow
def test_gradients_match_finite_differences(name):
    def fails(x, key):
        return bowl(x) + jnp.where(jax.random.uniform(key) < 0.1, jnp.nan, 0)

    def end(v):
        return sj.run(fails, X0, METHODS[name](v), steps=16, has_key=True).x.sum()

    both = jax.jit(jax.value_and_grad(end))
    expected = (both(0.25 + 1e-6)[0] - both(0.25 - 1e-6)[0]) / 2e-6
    assert float(both(0.25)[1]) == pytest.approx(float(expected), rel=1e-5) and abs(expected) > 1e-3


def test_the_general_parts_repeat_the_papers():
    def run(*parts):
        return sj.run(bowl, X0, descent(*parts), steps=200, runs=3).x

    general = run(sj.moving_average([2**-0.5, -(2**-0.5)]), growing())
    np.testing.assert_allclose(general, run(sj.zigzag(), sj.distance_gain(0.1)), rtol=1e-11)


def sequence(exploration, steps=12, probes=1, size=3):
    """On Γ = 1 with ε = α = 1, each step moves θ by minus the mean of its ξ."""
    method = sj.descent(sj.one_point(exploration, 1.0, probes=probes), optax.sgd(1.0))
    x = sj.run(lambda x: 1.0, np.zeros(size), method, steps=steps, key=7, record_every=1).history.x
    return -np.diff(x, axis=0, prepend=0)


RUN_KEY = threefry_2x32(np.uint32([0, 7]), np.uint32([0, 0]))


@pytest.mark.parametrize("probes", [1, 2, 5])
def test_a_moving_average_filters_the_draws_of_iid(probes):
    weights = [0.5, -1.0, 0.25, 2.0]
    counters = np.indices((13, 3 * probes), np.uint32)
    words = np.asarray(threefry_2x32(RUN_KEY, counters))[0].view(np.int32)
    w = (((words >> 7) | 1) / 2**24).reshape(-1, 3)
    xi = sum(weight * np.roll(w, k, axis=0) for k, weight in enumerate(weights))
    found = sequence(sj.moving_average(weights), probes=probes)
    np.testing.assert_allclose(found[2:], xi.reshape(13, probes, 3).mean(axis=1)[3:], atol=1e-12)


def test_sinusoids_follow_their_equation():
    phases = np.asarray(threefry_2x32(RUN_KEY, np.uint32([[0] * 3, range(3)])))[0] / 2**32
    xi = np.cos(2 * np.pi * (np.arange(1, 25)[:, None] * FREQUENCIES + phases))
    found = sequence(sj.sinusoids(FREQUENCIES), probes=2)
    np.testing.assert_allclose(found, xi.reshape(12, 2, 3).mean(axis=1), atol=1e-12)


def test_a_markov_chain_follows_its_equation():
    xi, expected = np.ones(3), []
    for step in range(12):
        key = jax.random.wrap_key_data(threefry_2x32(RUN_KEY, np.uint32([step, 0])))
        expected.append(xi := -0.5 * xi + np.asarray(jax.random.uniform(key, (3,), minval=-1)))
    np.testing.assert_allclose(sequence(autoregressive()), expected, atol=1e-12)


@pytest.mark.parametrize("d", [1, 2, 7, 40])
@pytest.mark.slow
def test_the_default_frequencies_do_not_resonate(d):
    """No frequency, or sum of two or three, is within 1/(24 d) of 0: so sums stay below 12 d."""
    steps = 1000 * d
    xi = sequence(sj.sinusoids(), steps, size=d)
    third = max(abs((xi * xi[:, [i]]).T @ xi).max() for i in range(d))
    assert max(abs(xi.sum(0)).max(), abs(xi.T @ xi - steps / 2 * np.eye(d)).max(), third) < 12 * d


def test_a_method_need_not_know_of_bounds_scale_or_precision():
    seen, units = [], np.float32([1e3, 1, 1e-3])

    def fun(x):
        seen.append(x)
        return bowl(x / units)

    box = sj.Box(units * [1.5, -9, -9], None)
    result = sj.minimize(fun, np.float32(X0 * units), 1500, BestOfSome(), bounds=box, scale=units)
    assert result.x.dtype == np.float32 and np.min(seen, axis=0)[0] >= 1500
    np.testing.assert_allclose(result.x / units, [1.5, 1, 1], atol=0.05)


def altered(base, **changes):
    return type("Mine", (base,), changes)


def start_at_zero(key, params):
    return 0.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: descent(sj.iid(), sj.state_gain(lambda x, n: 1 + x**2)), "`state_gain`.*scalar"),
        (lambda: descent(sj.iid(), sj.state_gain(lambda x, n: None)), "`state_gain`.*scalar"),
        (lambda: descent(sj.iid(), sj.state_gain(lambda x, n: x[1])), "`state_gain`.*-1"),
        (lambda: sj.state_gain(lambda x: 1.0), r"`state_gain` must take \(params, step\)"),
        (lambda: sj.moving_average([]), "`weights`"),
        (lambda: sj.moving_average([0, 0]), "`weights`"),
        (lambda: sj.moving_average([1, np.nan]), "`weights`"),
        (lambda: sj.sinusoids([0.1, 0.1]), "`frequencies`"),
        (lambda: sj.sinusoids([0.1, 2.0]), "`frequencies`"),
        (lambda: descent(sj.sinusoids([0.1, 0.2])), "2 numbers for 3"),
        (lambda: descent(sj.markov(start_at_zero, lambda s, key: (s, s))), r"ξ.*`markov`.*\(3,\)"),
        (lambda: descent(sj.markov(start_at_zero, lambda s, key: (X0, X0))), "state.*`markov`"),
        (
            lambda: descent(sj.markov(start_at_zero, lambda s, key: X0)),
            "`markov` must return a pair",
        ),
        (lambda: descent(sj.markov(lambda *_: 0, lambda s, key: (X0, s + 0.5))), "integers"),
        (lambda: altered(BestOfSome, ask=lambda s, _, x, xi, n: x)(), "`Mine.ask`"),
        (lambda: altered(BestOfSome, tell=lambda s, state, *_: (0.0, state))(), "`Mine.tell`"),
        (lambda: altered(BestOfSome, exploration=None)(), "`exploration`"),
        (
            lambda: sj.descent(
                altered(Forward, difference=lambda s, *both: both[::-1])(sj.iid(), 1), optax.sgd(1)
            ),
            "`Mine.difference`",
        ),
    ],
)
@pytest.mark.parametrize(
    "solve",
    [
        lambda method: sj.run(bowl, X0, method, steps=1),
        lambda method: sj.minimize(bowl, X0, 9, method),
        lambda method: train(sj.spsa(method=method), bowl, X0, 1),
    ],
    ids=["run", "minimize", "spsa"],
)
def test_a_faulty_part_is_named(solve, make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(make())


@pytest.mark.parametrize(
    "gain", [lambda theta: 0.1, lambda t: jnp.sqrt(1 + jnp.sum(t**2)), lambda t: np.log1p(abs(t))]
)
def test_a_schedule_that_looks_meant_for_the_parameters_is_warned_of(gain):
    with pytest.warns(UserWarning, match="state_gain"):
        sj.one_point(sj.iid(), gain)


def test_a_true_schedule_is_not(recwarn):
    for gain in (lambda n: 1 / (1 + n), optax.linear_schedule(0.1, 1.0, 10**6), lambda n: X0[n]):
        sj.distance_gain(gain)
    assert not recwarn.list
