"""`auto` minimizes the mean, and its answer rests on values that still hold."""

import numpy as np
import pytest
from black_boxes import Recorded, bowl
from seeds import mostly

import spsa_jax as sj
from benchmarks import skewed

pytestmark = [pytest.mark.optimized, pytest.mark.slow]
RARE = skewed.rare_cost(0.05)
SEEDS = range(64)


@pytest.mark.parametrize("has_seed", [False, True])
def test_a_rare_cost_does_not_lure_it_from_the_optimum(has_seed):
    def is_right(result):
        true = RARE.mean(result.x)
        return true <= 1.2 and abs(result.fun - true) < 0.3 and not result.improved

    assert mostly(is_right(skewed.answer(RARE, RARE.best, 3000, s, has_seed)) for s in SEEDS)


def test_a_run_too_short_to_weigh_a_rare_cost_claims_no_gain():
    assert mostly(not skewed.answer(RARE, RARE.best, 700, seed).improved for seed in SEEDS)


def test_a_rare_gain_at_the_start_is_not_given_up():
    def chance(x):
        return 0.1 / (1 + np.exp(3 * x[0] - 1.5))

    def mean(x):
        return bowl(x) - 40 * chance(x)

    def is_right(seed):
        def fun(x):
            return bowl(x) + 0.05 * rng.normal() - 40 * (rng.random() < chance(x))

        rng, x0 = np.random.default_rng(seed), np.array([-0.2, 1.0, 1.0])
        result = sj.minimize(fun, x0, 4000, key=seed)
        return mean(result.x) < mean(x0) + 0.1

    assert mostly(map(is_right, SEEDS))


def test_a_newsvendor_keeps_its_optimum():
    shop = skewed.newsvendor()
    answers = (skewed.answer(shop, shop.best, 3000, seed).x for seed in SEEDS)
    assert mostly(shop.mean(x) < 1.05 * shop.mean(shop.best) for x in answers)


def test_it_finds_the_minimum_of_the_mean_from_afar():
    results = (skewed.answer(RARE, np.full(3, 5.0), 6000, seed) for seed in SEEDS)
    allowed = RARE.gap(RARE.by_median) / 4
    assert mostly(RARE.gap(result.x) < allowed and result.improved for result in results)


def test_spikes_that_do_not_depend_on_x_are_harmless_and_count_in_fun():
    results = (skewed.answer(skewed.spikes(), np.zeros(3), 3000, seed) for seed in SEEDS)
    # The spikes have a mean of 5, which 500 calls measure with a standard error of 1.
    assert mostly(bowl(r.x) < 0.01 and abs(r.fun - 5) < 3 and r.improved for r in results)


def test_the_audit_leaves_a_descent_under_fading_noise_its_steps():
    def audited_share(seed):
        rng = np.random.default_rng(seed)
        result = sj.minimize(lambda x: bowl(x) * rng.lognormal(), np.zeros(3), 1500, key=seed)
        return result.state.position.iterate.state.audit.taken / 1500

    assert mostly(audited_share(seed) < 0.05 for seed in SEEDS)


def test_the_audit_keeps_within_narrower_bounds():
    first = skewed.answer(RARE, np.full(3, 5.0), 2000, seed=0)
    assert first.state.position.iterate.state.audit.search.answer[0] < 0.9
    rng = np.random.default_rng(0)
    fun = Recorded(lambda x: RARE.observe(x, rng))
    sj.minimize(fun, np.full(3, 5.0), 500, bounds=sj.Box(0.9, 6.0), state=first.state)
    assert np.min(fun.points) >= 0.9


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_after_the_target_has_moved_no_old_value_is_reported(noise):
    rng = np.random.default_rng(0)

    def mean(x, target):
        return 1 + np.sum((x - target) ** 2)

    def fun(x, target):
        return mean(x, target) + noise * rng.normal()

    first = sj.minimize(fun, np.zeros(3), 500 if noise else 200, args=(1.0,))
    for calls in (10, 50, 200):
        later = sj.minimize(fun, np.zeros(3), calls, args=(5.0,), state=first.state)
        assert abs(later.fun - mean(later.x, 5.0)) < 0.1 * mean(later.x, 5.0) + 5 * noise
    assert later.improved and mean(later.x, 5.0) < 1.1


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_after_a_fall_that_makes_the_start_the_best_point_no_gain_is_claimed(noise):
    def is_right(key):
        rng = np.random.default_rng(key)
        first = sj.minimize(lambda x: bowl(x) + noise * rng.normal(), np.zeros(3), 1000, key=key)
        later = sj.minimize(
            lambda x: x @ x - 10 + noise * rng.normal(), np.zeros(3), 300, state=first.state
        )
        return later.x @ later.x < 0.1 and abs(later.fun + 10) < 0.2 and not later.improved

    assert mostly(map(is_right, SEEDS))


def test_a_drifting_optimum_is_followed():
    def lag(key):
        optimizer = sj.Optimizer(np.zeros(3), key=key)
        for target in 1 + 0.001 * np.arange(2000):
            optimizer.tell(np.sum((optimizer.ask() - target) ** 2))
        return np.linalg.norm(optimizer.result.last - target)

    assert mostly(lag(key) < 0.1 for key in SEEDS)
