"""The model of `auto` leads only while it predicts well, and late results do not mislead it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import bowl

import spsa_jax as sj
from spsa_jax._methods._auto._search import Search

pytestmark = [pytest.mark.optimized, pytest.mark.slow]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


VALLEY_START = [-1.2, 1.0]
FAR_START = [30.0, -20.0]


@pytest.mark.parametrize(
    ("fun", "x0", "in_flight", "budget", "keys"),
    [
        (rosenbrock, VALLEY_START, 8, 3000, 8),
        (rosenbrock, VALLEY_START, 64, 12_000, 1),
        (rosenbrock, VALLEY_START, 256, 40_000, 1),
        (bowl, FAR_START, 8, 1000, 2),
        (bowl, FAR_START, 64, 3000, 2),
        (bowl, FAR_START, 256, 6000, 1),
    ],
)
def test_points_in_flight_reach_the_minimum(fun, x0, in_flight, budget, keys):
    for key in range(keys):
        result = sj.minimize(fun, x0, budget, key=key, workers=map, in_flight=in_flight, tol=1e-6)
        np.testing.assert_allclose(result.x, 1, atol=1e-4)


def slanted_kinks(x):
    return abs((x - 1) @ [[0.8, -0.6], [0.6, 0.8]]) @ [1, 30]


def kinked_valley(x):
    return 10 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])


@pytest.mark.parametrize("level", [0, 10])
@pytest.mark.parametrize("fun", [slanted_kinks, kinked_valley])
def test_a_model_that_is_stuck_at_a_kink_has_not_converged(fun, level):
    for key in range(24):
        result = sj.minimize(lambda x: fun(x) + level, [3.0, -2.0], 5000, key=key, tol=1e-6)
        assert result.status == sj.Status.CONVERGED
        np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("level", [0, 10])
def test_a_smooth_minimum_is_not_searched_for_a_second_time(level):
    def evaluations(method):
        def fun(x):
            return rosenbrock(x) + level

        results = [sj.minimize(fun, VALLEY_START, 5000, method, key, tol=1e-6) for key in range(5)]
        return np.median([result.nfev for result in results])

    assert evaluations(sj.auto()) < evaluations(sj.auto(model=False))


@pytest.mark.parametrize("model", [None, False])
def test_a_loop_that_asks_for_eight_points_follows_a_valley(model):
    optimizer = sj.Optimizer([-1.2, 1.0], sj.auto(model=model))
    for _ in range(300):
        for x in optimizer.ask(8):
            optimizer.tell(rosenbrock(x), x=x)
    assert optimizer.result.fun < 1e-8


def test_the_rank_search_does_not_overshoot_with_many_in_flight():
    result = sj.minimize(bowl, FAR_START, 6400, sj.auto(model=False), workers=map, in_flight=64)
    assert result.fun < 1e-8


def longest_chain(x, draws):
    """The time that three chains of four activities take, and the price of making them short."""
    return (x * draws).reshape(*draws.shape[:-1], 3, 4).sum(-1).max(-1) + (1 / x).sum()


def drawn_chain(x, key):
    return longest_chain(x, jax.random.exponential(key, (12,)))


def mean_chains_from(start):
    """Return the mean of `longest_chain` at the answers of eight runs."""
    options = {"steps": 5000, "runs": 8, "has_key": True, "bounds": sj.Box(0.01, None)}
    draws = np.random.default_rng(0).exponential(size=(20_000, 12))
    answers = np.asarray(sj.run(drawn_chain, np.full(12, start), sj.auto(), **options).x)
    return np.array([longest_chain(x, draws).mean() for x in answers])


def test_noise_that_grows_with_x_does_not_hold_the_run_at_its_start():
    means = mean_chains_from(9.0)
    # The start has 53 and the best has 17. Every run gains, and most close half of that gap.
    assert np.max(means) < 45
    assert np.median(means) < 35


def test_a_model_whose_level_the_replications_refute_gives_way():
    # The start has 230, where a model that keeps the lead ends near 160 and the rank search at 22.
    assert np.median(mean_chains_from(40.0)) < 35


def test_without_evidence_of_a_gain_the_answer_is_the_start():
    # The best is 5 Elo above the start. All the games together could measure 3, at one point.
    best = 100 + 25 * (-1.0) ** np.arange(24)

    def deficit(x):
        return 5 * jnp.mean(((x - best) / 25) ** 2, axis=-1)

    def game(x, key):
        return (jax.random.uniform(key) < 1 / (1 + 10 ** ((5 - deficit(x)) / 400))).astype(x.dtype)

    options = {"steps": 15_000, "runs": 32, "has_key": True, "bounds": sj.Box(0.0, 200.0)}
    result = sj.run(game, np.full(24, 100.0), sj.auto(), **options)
    assert np.median(deficit(result.last)) > 10
    # Chance favours an answer that is worse in one run of 15. In 8 of 32, it does so once in 1000.
    assert np.sum(deficit(result.x) > 5) < 8


def narrow_well(x):
    """0.39 at the start, 0 at best, and 1 on the plateau that the first probes fall on."""
    return 1 - jnp.exp(-jnp.sum((10 * x - 0.5) ** 2, axis=-1))


def test_a_run_that_is_proven_worse_than_its_start_returns_to_a_narrow_well():
    def noisy(x, key):
        return narrow_well(x) + 0.1 * jax.random.normal(key)

    result = sj.run(noisy, np.zeros(2), sj.auto(), steps=4000, runs=16, has_key=True)
    # If one run in 20 is lost, 5 of 16 are with a chance of 0.001.
    assert np.sum(narrow_well(result.x) > 0.2) < 5


@pytest.mark.usefixtures("x64")
def test_kinks_end_about_as_near_as_with_the_rank_search_alone():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    best = rng.choice([-1.0, 1.0], 10)

    def kinks(x):
        return jnp.sum(abs((x - best) @ rotation))

    result = sj.run(kinks, np.zeros(10), sj.auto(), steps=4000, runs=8)
    # The rank search alone passes 1e-12 of the first gap.
    assert np.median(result.fun) < 1e-11 * kinks(np.zeros(10))


def test_minimize_does_not_even_trace_the_search_that_never_leads(monkeypatch):
    traced = []
    update = Search.update

    def recorded_update(*args):
        traced.append(1)
        return update(*args)

    monkeypatch.setattr(Search, "update", recorded_update)
    # No other test has this shape, so nothing is compiled yet.
    optimizer = sj.Optimizer(np.zeros((1, 1, 2)))
    for _ in range(20):
        optimizer.tell(bowl(optimizer.ask()))
    assert not traced
    for _ in range(300):
        optimizer.tell(bowl(optimizer.ask()))
    assert traced == [1]
