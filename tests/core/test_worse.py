"""A run whose loss has plainly risen is no success, on any front end. A healthy one stays OK."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from black_boxes import X0, bowl, single
from optax_loops import trace
from scipy import stats

import spsa_jax as sj
from benchmarks import alarms

WORSE = sj.Status.WORSE
GAIN = sj.distance_gain(0.1)


def with_offset(offset, baseline, steps=20_000, **options):
    """The README's batched example."""
    estimator = sj.one_point(sj.zigzag(), GAIN, baseline=baseline)
    method = sj.descent(estimator, optax.sgd(sj.power_law(0.6, cap=0.02)), average_from=5000)
    return sj.run(lambda x: bowl(x) + offset, [3, -2], method, steps=steps, runs=16, **options)


@pytest.mark.optimized
def test_an_offset_that_flings_the_run_away_is_reported_and_a_baseline_prevents_it():
    spoilt = with_offset(1e4, None)
    assert np.all(np.sum((spoilt.x - 1) ** 2, axis=1) > 100 * bowl(np.array([3, -2])))
    assert np.all(spoilt.status == WORSE) and not spoilt.success.any()
    assert "baseline" in spoilt.message[0]
    for offset in (100.0, 1e4):
        result = with_offset(offset, 0.1)
        assert result.success.all() and np.abs(result.x - 1).max() < 0.01


@pytest.mark.optimized
def test_the_trend_does_not_depend_on_how_a_run_is_cut_or_which_loop_takes_it(monkeypatch):
    def trend(result):
        return result.state.lanes.iterate.stats.trend

    whole = with_offset(1.0, 0.1, 1300)
    in_parts = with_offset(1.0, 0.1, 1300 - 77, state=with_offset(1.0, 0.1, 77).state)
    jax.tree.map(np.testing.assert_array_equal, trend(in_parts), trend(whole))
    monkeypatch.setenv("SPSA_JAX_XLA_OFF", "late_guards")
    guarded = with_offset(1.0, 0.1, 1300)
    np.testing.assert_allclose(trend(guarded), trend(whole), rtol=1e-4, atol=1e-5)


@pytest.mark.optimized
def test_nor_for_a_step_so_long_that_its_loop_branches(monkeypatch):
    def trend():
        method = sj.descent(sj.two_point(sj.iid(), 0.01), optax.sgd(1e-4))
        result = sj.run(bowl, jnp.zeros(4096), method, steps=300)
        return result.state.lanes.iterate.stats.trend

    unguarded = trend()
    monkeypatch.setenv("SPSA_JAX_XLA_OFF", "late_guards")
    np.testing.assert_allclose(unguarded, trend(), rtol=1e-3)
    assert unguarded.span > 250


def test_a_first_probe_that_hits_the_minimum_is_no_start():
    """Every later probe lies ε from the minimum, and so above the first."""
    method = sj.descent(sj.one_point(sj.iid("rademacher"), 1.0, baseline=0.1), optax.sgd(0.02))
    result = sj.run(bowl, jnp.full(2, 1.5), method, steps=3000, runs=256)
    assert np.abs(result.x - 1).max() < 0.01 and result.success.all()


def test_a_leap_to_a_bound_in_a_short_run_is_reported():
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.01), optax.sgd(50.0))
    result = sj.run(jnp.square, 1.0, method, steps=100, bounds=sj.Box(-10.0, 10.0))
    assert abs(result.x) == 10 and result.status == WORSE


def test_values_that_are_told_a_step_late_are_reported():
    optimizer = sj.Optimizer(X0, single(), bounds=sj.Box(-10.0, 10.0))
    earlier = bowl(X0)
    for _ in range(1000):
        value = bowl(optimizer.ask())
        optimizer.tell(earlier)
        earlier = value
    assert bowl(optimizer.result.x) > 5 * bowl(X0)
    assert optimizer.result.status == WORSE


def test_a_run_that_rests_on_a_bound_far_above_its_start_has_not_converged():
    method = sj.descent(sj.two_point(sj.iid(), 0.1, probes=2), optax.scale(0.05))
    result = sj.minimize(bowl, X0, 4000, method, bounds=sj.Box(-30.0, 30.0), tol=1e-3)
    assert result.nfev < 4000 and result.status == WORSE and not result.success


@pytest.mark.parametrize(
    "options", [{"learning_rate": 0.01}, {}, {"method": sj.auto(model=False)}], ids=str
)
def test_an_optax_state_is_worse_while_the_loss_is_up(options):
    # The early spike must not hide the rise.
    rise = jnp.zeros(100).at[30:60].set(1000.0).at[3].set(1e4)
    _, states = trace(sj.spsa(**options), lambda x, up: bowl(x) + up, jnp.zeros(3), rise)
    is_worse = np.asarray(states.status == WORSE)
    assert not is_worse[:30].any() and is_worse[50:60].all() and not is_worse[63:].any()


def test_empty_batches_at_the_start_are_no_start():
    weight = jnp.ones(200).at[:20].set(0.0)
    _, states = trace(sj.spsa(0.01), lambda x, w: w * (bowl(x) + 50), jnp.zeros(3), weight)
    assert np.all(states.status == sj.Status.OK)


@pytest.mark.optimized
@pytest.mark.parametrize("noise", ["Student's t, 2 degrees", "Regression, batch of 1"])
def test_healthy_runs_from_the_optimum_are_worse_less_than_once_in_10_000(noise):
    runs = 30_000
    method = alarms.healthy_method()
    found = alarms.count(alarms.NOISY[noise], np.ones(alarms.D), method, 1000, runs, has_key=True)
    assert found <= stats.poisson.isf(0.01, runs / 10_000)
