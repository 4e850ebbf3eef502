"""`result.interval` under `descent`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spsa_jax as sj

pytestmark = pytest.mark.optimized

BEST, NOISE, RUNS = np.array([1.0, -2.0, 0.5]), 0.3, 300


def noisy(x, key):
    return jnp.sum(np.array([1, 2, 3]) * (x - BEST) ** 2) + 1 + NOISE * jax.random.normal(key)


def make(exploration=None, rate=0.005, average_from=2000, error_bars=True):
    estimator = sj.one_point(exploration or sj.zigzag(), 0.5)
    return sj.descent(estimator, optax.sgd(rate), average_from, error_bars=error_bars)


def run(method, steps=42_000, runs=RUNS, **options):
    return sj.run(noisy, BEST + 0.5, method, steps=steps, runs=runs, has_key=True, **options)


@pytest.mark.parametrize("exploration", [sj.iid(), sj.zigzag()], ids=["iid", "zigzag"])
def test_intervals_cover_and_are_not_much_wider_than_they_need_be(exploration):
    result = run(make(exploration))
    for level, tolerance in ((0.95, 0.03), (0.5, 0.07)):  # four standard errors
        low, high = result.interval(level)
        assert np.mean((low < BEST) & (high > BEST)) == pytest.approx(level, abs=tolerance)
    low, high = result.interval()
    assert np.all(np.mean(high - low, axis=0) < 1.5 * 2 * 1.96 * np.std(result.x, axis=0))


def test_the_interval_is_that_of_random_scaling(x64):
    result = run(make(average_from=1001), steps=21_000, runs=None, record_every=1)
    iterates = np.asarray(result.history.x)[1000:]
    s = np.arange(1, len(iterates) + 1.0)[:, None]
    means = np.cumsum(iterates, axis=0) / s
    scale = np.sqrt(np.sum(s**2 * (means - means[-1]) ** 2, axis=0) / len(s) ** 3)
    # The quantiles tabulated by Abadir and Paruolo, as Lee et al. give them.
    for level, quantile in ((0.8, 3.875), (0.9, 5.323), (0.95, 6.747)):
        np.testing.assert_allclose(
            result.interval(level)[1] - result.x, quantile * scale, rtol=2e-4
        )


def test_they_carry_across_a_resume_and_cost_nothing_when_off(tmp_path):
    run(make(), steps=9000, checkpoint=tmp_path / "run")
    whole, resumed = run(make()), run(make(), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.interval(), whole.interval())
    plain = run(make(error_bars=False), steps=1)

    def size(result):
        return sum(leaf.size for leaf in jax.tree.leaves(result.state))

    assert size(whole) - size(plain) == 3 * BEST.size * RUNS


def test_minimize_gives_them_in_the_form_of_x0():
    rng = np.random.default_rng(0)

    def fun(p):
        return (p["b"] - 1) ** 2 + p["a"] ** 2 + NOISE * rng.normal()

    low, high = sj.minimize(fun, {"b": 0.5, "a": 0.5}, 9000, make(rate=0.03)).interval(0.99)
    assert list(low) == ["b", "a"] and 0.9 < low["b"] < 1 < high["b"] < 1.1


@pytest.mark.parametrize(
    ("method", "steps"),
    [(make(), 1000), (make(), 2050), (make(rate=1e-6), 5000), (make(rate=0.0), 5000)],
    ids=["not begun", "few iterates", "still travelling", "not moving"],
)
def test_too_short_a_window_gives_no_number(method, steps):
    with pytest.raises(ValueError, match="too short"):
        run(method, steps, runs=None).interval()


def test_a_failed_run_of_a_batch_gives_nan():
    grid = {"rate": [0.005, 9.0]}
    result = sj.sweep(noisy, BEST, lambda rate: make(rate=rate), grid, steps=42_000, has_key=True)
    with pytest.warns(UserWarning, match="3 of 6 intervals are NaN"):
        assert np.isnan(result.interval()[0]).all(axis=1).tolist() == [False, True]


def test_without_an_average_there_are_none():
    with pytest.warns(UserWarning, match="`average_from`"):
        method = make(average_from=None)
    with pytest.raises(ValueError, match="average_from"):
        run(method, steps=1, runs=None).interval()
    with pytest.raises(ValueError, match="`level`"):
        run(make(), steps=1, runs=None).interval(95)
