"""The theory of a baseline, and of the last iterate at a finite step."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import spsa_jax as sj


def bowl(x):
    return 3 + jnp.sum(np.array([1.0, 2.0]) * x**2)


def lopsided(x):
    return 3 + jnp.sum(jnp.exp(x) - x) + x[0] * x[1] / 2


@pytest.mark.parametrize("rate", [0.1, 1.0])
def test_a_baseline_against_closed_forms(rate):
    # With ±1 draws every probe of the bowl has one value, so only the noise is left.
    estimator = sj.one_point(sj.iid("rademacher"), 0.5, baseline=rate)
    p = sj.theory.predict(bowl, estimator, [1.0, 1.0], noise_std=0.3)
    np.testing.assert_allclose(p.noise_cov, 0.36 * 2 / (2 - rate) * np.eye(2), atol=1e-9)
    np.testing.assert_allclose(p.jacobian, -np.diag([2, 4]), atol=1e-9)

    estimator = sj.one_point(sj.zigzag("rademacher"), 0.5, baseline=rate)
    field = sj.theory.mean_field(bowl, estimator, [1.0, 1.0])
    np.testing.assert_allclose(field, -(1 + rate / 2) * np.array([2, 4]))


@pytest.mark.parametrize(
    ("weights", "probes", "rate", "noise"),
    [
        ([1], 2, 0.5, 0.1),
        ([1, -1], 1, 0.7, 0.0),
        ([1, -1], 3, 1.0, 0.2),
        ([1, 0.5, -1], 2, 0.6, 0.1),
    ],
)
def test_a_baseline_against_its_recursion_at_a_fixed_point(weights, probes, rate, noise):
    estimator = sj.one_point(sj.moving_average(weights), 0.8, baseline=rate, probes=probes)
    p = sj.theory.predict(lopsided, estimator, [0.0, 0.0], noise, samples=2**17)
    rng, steps, lags = np.random.default_rng(0), 400_000, 12

    def directions(theta):
        xi = lfilter(weights, 1, rng.uniform(-1, 1, (steps * probes, 2)), axis=0)
        x = theta + 0.8 * xi
        y = np.sum(np.exp(x) - x, axis=1) + x.prod(axis=1) / 2 + noise * rng.normal(size=len(x))
        y = y.reshape(steps, probes)
        baseline = lfilter([0, rate], [1, rate - 1], y.mean(axis=1))
        terms = xi.reshape(steps, probes, 2) * (y - baseline[:, None])[..., None]
        return -terms.mean(axis=1)[50:] / 0.8

    f = directions(p.root)
    assert np.all(
        abs(f.mean(axis=0)) < 4 * np.sqrt(np.diag(p.noise_cov) / steps) + 4 * p.error.root
    )
    around = lfilter(np.ones(2 * lags + 1), 1, f, axis=0)[2 * lags :]
    products = f[lags:-lags, :, None] * around[:, None, :]
    parts = np.array([part.mean(axis=0) for part in np.array_split(products, 100)])
    error = np.hypot(parts.std(axis=0) / 10, p.error.noise_cov)
    assert np.all(abs(parts.mean(axis=0) - p.noise_cov) < 4 * error)
    assert error.max() < 0.03 * p.noise_cov.max()

    f = directions(p.root + 0.5)
    field, error = sj.theory.mean_field(lopsided, estimator, p.root + 0.5, return_error=True)
    assert np.all(abs(f.mean(axis=0) - field) < 4 * np.hypot(2 * f.std(axis=0) / steps**0.5, error))


def test_the_last_iterate_against_closed_forms():
    step, estimator = 0.1, sj.two_point(sj.iid("rademacher"), 0.5)
    p = sj.theory.predict(lambda x: x**2, estimator, 1.0, noise_std=1.0)
    np.testing.assert_allclose(p.last_cov_at(step), 2 * step**2 / (1 - (1 - 2 * step) ** 2))
    with pytest.raises(ValueError, match="do not settle"):
        p.last_cov_at(1.5)

    # Zig-zag leaves α ς W Γ*/ε in the last iterate, where Γ* is the mean observation.
    p = sj.theory.predict(lambda x: 30 + x**2, sj.one_point(sj.zigzag(), 0.1), 1.0)
    jolt = (1e-4 * (30 + 0.01 / 3) / 0.1) ** 2 / 2 / 3
    np.testing.assert_allclose(p.last_cov_at(1e-4), 1e-4 * p.last_cov + jolt, rtol=1e-3)


ESTIMATORS = {
    "zig-zag": sj.one_point(sj.zigzag(), 0.3),
    "three weights": sj.one_point(sj.moving_average([0.4, 0.4, -0.8]), 0.3, probes=2),
    "baseline": sj.one_point(sj.zigzag(), 0.3, baseline=0.5),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_last_iterate_and_the_average_against_runs(name):
    step, steps, runs = 0.002, 40_000, 1000
    p = sj.theory.predict(bowl, ESTIMATORS[name], [1.0, 1.0], samples=2**16)
    method = sj.descent(ESTIMATORS[name], optax.sgd(step), average_from=1)
    result = sj.run(bowl, p.root.astype(np.float32), method, steps=steps, runs=runs)
    tolerance = 3.5 * np.sqrt(2 / runs)
    np.testing.assert_allclose(result.last.var(axis=0), np.diag(p.last_cov_at(step)), tolerance)
    if name == "baseline":
        np.testing.assert_allclose(steps * result.x.var(axis=0), np.diag(p.average_cov), tolerance)
    else:
        assert np.all(np.diag(p.last_cov_at(step)) > 2 * step * np.diag(p.last_cov))
