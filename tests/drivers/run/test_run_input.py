"""What `run` and its parts do with bad input and failing objectives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import X0, bowl, paper_method

import spsa_jax as sj

ESTIMATOR = sj.two_point(sj.iid(), 0.1)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: sj.iid("gauss"), "draw"),
        (lambda: sj.iid(lambda key: 0.0), "draw"),
        (lambda: sj.zigzag(scale=0), "scale"),
        (lambda: sj.power_law(-0.6), "exponent"),
        (lambda: sj.power_law(0.6, cap=0), "cap"),
        (lambda: sj.distance_gain(-1), "eps"),
        (lambda: sj.distance_gain(np.nan), "eps"),
        (lambda: sj.distance_gain(0.1, spread=0), "spread"),
        (lambda: sj.distance_gain(0.1, center=[0, np.inf]), "center"),
        (lambda: sj.objective_gain(0.1, floor=None), "floor"),
        (lambda: sj.one_point(sj.zigzag, 0.1), "exploration"),
        (lambda: sj.one_point(sj.iid(), 0), "gain"),
        (lambda: sj.one_point(sj.iid(), sj.distance_gain), "gain"),
        (lambda: sj.one_point(sj.iid(), 0.1, baseline=2), "baseline"),
        (lambda: sj.two_point(sj.iid(), 0.1, probes=0), "probes"),
        (lambda: sj.descent(sj.iid(), optax.sgd(0.1)), "estimator"),
        (lambda: sj.descent(ESTIMATOR, 0.1), "optimizer"),
        (lambda: sj.descent(ESTIMATOR, optax.sgd(0.1), average_from=0.5), "average_from"),
    ],
)
def test_a_bad_part_names_its_argument(build, named):
    with pytest.raises((TypeError, ValueError), match=f"`{named}`"):
        build()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: x**2}, "one real number"),
        ({"fun": lambda x: (bowl(x), 0)}, "one real number"),
        ({"fun": None}, "`fun`"),
        ({"fun": lambda x: math.sin(x[0])}, "minimize"),
        ({"fun": lambda x: np.linalg.norm(x)}, "minimize"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, "minimize"),
        ({"fun": lambda x: x[x > 0].sum()}, "minimize"),
        ({"x0": []}, "`x0` is empty"),
        ({"x0": [1, np.nan]}, "`x0` holds NaN"),
        ({"x0": [1j]}, "`x0` must hold real"),
        ({"x0": lambda key: jnp.log(jax.random.normal(key, (9,)))}, "`x0` is not finite"),
        ({"method": ESTIMATOR}, "`method`"),
        ({"method": sj.descent(ESTIMATOR, optax.lbfgs())}, "line search"),
        ({"steps": -1}, "`steps`"),
        ({"steps": 2**31}, "`steps`"),
        ({"runs": 0}, "`runs`"),
        ({"record_every": 0.5}, "`record_every`"),
        ({"key": jax.random.split(jax.random.key(0))}, "`key`"),
        ({"state": X0}, "`state`"),
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": (0, 5)}, "outside `bounds`"),
        ({"bounds": [(-5, 5)] * 2}, "2 pairs but `x0` has 3"),
        ({"bounds": ([-5] * 3, [5] * 3)}, "Box"),
        ({"bounds": sj.Box({"a": 0})}, "`bounds`"),
        ({"x0": {"a": 1.0, "b": 1.0}, "fun": lambda x: x["a"], "bounds": [(0, 2)] * 2}, "Box"),
    ],
)
def test_a_bad_call_names_the_cause(change, message):
    arguments = {"fun": bowl, "x0": X0, "method": paper_method(), "steps": 10, **change}
    with pytest.raises((TypeError, ValueError), match=message):
        sj.run(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 10**9, "runs": 10**5, "record_every": 1}, r"history.* GB.*`record_every`"),
        ({"steps": 1, "runs": 10**13}, r"state.* GB.*`runs`"),
    ],
)
def test_what_cannot_fit_is_refused_beforehand(options, message):
    with pytest.raises(MemoryError, match=message):
        sj.run(bowl, X0, paper_method(), **options)


def test_a_diverging_run_stops_and_leaves_the_others_alone():
    method = sj.descent(sj.one_point(sj.iid("rademacher"), 1.0), optax.sgd(sj.power_law(0.6)))

    def start(key):
        return jax.random.uniform(key, (), minval=-4, maxval=4)

    batch = sj.run(jnp.square, start, method, steps=3000, runs=64, record_every=1)
    good = np.asarray(batch.success)
    assert 0 < good.sum() < 64
    assert np.isfinite(batch.history.x).all()
    assert (abs(batch.x[good]) < 0.5).all() and (batch.nit[good] == 3000).all()
    assert (abs(batch.x[~good]) > 1e15).all() and (batch.nit[~good] < 500).all()
    assert (batch.status[~good] == sj.Status.DIVERGED).all()
    assert all("distance_gain" in message for message in batch.message[~good])
    assert f"{(~good).sum()} failed" in repr(batch)


@pytest.mark.parametrize(("dtype", "rate"), [(np.float32, 1e38), (np.float16, 1e4)])
def test_an_overflowing_step_keeps_the_last_finite_iterate(dtype, rate):
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 1.0), optax.sgd(rate), average_from=0)
    result = sj.run(lambda x: 10 * x, dtype(3), method, steps=50)
    assert (result.status, result.x, result.last, result.nit) == (sj.Status.DIVERGED, 3, 3, 1)


@pytest.mark.parametrize(("value", "steps", "taken"), [(np.nan, 3, 3), (-np.inf, 500, 100)])
def test_a_run_that_sees_no_finite_value_fails(value, steps, taken):
    result = sj.run(lambda x, v: bowl(x) + v, X0, paper_method(), steps=steps, args=value)
    assert not result.success and np.isnan(result.fun) and "bounds" in result.message
    assert result.nit == result.skipped == taken
    np.testing.assert_array_equal(result.x, X0)


@pytest.mark.parametrize(
    ("gain", "x0", "status"),
    [
        (lambda count: 0.1 - count / 64, 1.0, sj.Status.BAD_GAIN),
        (sj.objective_gain(0.01, floor=0.5), 1.0, sj.Status.BELOW_FLOOR),
        (1e-3, 1e8, sj.Status.UNRESOLVED),
    ],
)
def test_faults_found_on_the_way_become_a_status(gain, x0, status):
    method = sj.descent(sj.two_point(sj.iid(), gain), optax.sgd(0.1))
    result = sj.run(jnp.abs, x0, method, steps=200)
    assert result.status == status and not result.success and np.isfinite(result.x)
