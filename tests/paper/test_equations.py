"""`run` against a NumPy transcription of the paper's equations, fed the same draws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import uniform_draws

import spsa_jax as sj

STEPS, AVERAGE_FROM, SEED, RUNS = 60, 20, 7, 2
X0 = np.array([1.5, -0.5, 0.25])
CENTER = np.array([0.5, 0.0, -1.0])


def objective(x, xp=jnp):
    return xp.sum(x**2 - xp.cos(x) - xp.sin(5 * x) / 5) + 4 + x[0] * x[1] / 2


def draws(run, probes):
    return uniform_draws(SEED, run, STEPS, probes * X0.size).reshape(-1, probes, X0.size)


def transcription(w, zigzag, gain, two_point, baseline, fails=lambda point: False):
    def gamma(point):
        return np.nan if fails(point) else objective(point, np)

    chain = w.reshape(-1, X0.size)
    xis = np.diff(chain, axis=0, prepend=0).reshape(w.shape) / np.sqrt(2) if zigzag else w
    thetas, level = [X0], None
    for n in range(1, STEPS + 1):
        theta, xi = thetas[-1], xis[n]
        eps = gain(n, theta)
        weights = seen = np.array([gamma(theta + eps * e) for e in xi])
        if two_point:
            weights = (seen - [gamma(theta - eps * e) for e in xi]) / 2
        if np.isnan(weights).any():
            thetas.append(theta)
            continue
        if baseline is not None:
            level = seen.mean() if level is None else level
            weights = seen - level
            level = (1 - baseline) * level + baseline * seen.mean()
        taken = len({id(t) for t in thetas})
        thetas.append(theta - min(0.01, 0.05 * taken**-0.6) * (weights @ xi) / len(xi) / eps)
    return np.array(thetas)


GAINS = {
    "constant": (0.3, lambda n, theta: 0.3),
    "schedule": (sj.power_law(0.3, scale=0.7), lambda n, theta: 0.7 * n**-0.3),
    "optax schedule": (
        lambda count: 0.5 / (1 + count.astype(float) / 50),
        lambda n, theta: 0.5 / (1 + (n - 1) / 50),
    ),
    "distance": (
        sj.distance_gain(0.2, CENTER, spread=2.0),
        lambda n, theta: 0.2 * np.sqrt(1 + np.sum((theta - CENTER) ** 2) / 4),
    ),
    "objective": (
        sj.objective_gain(sj.power_law(0.1, 0.2), floor=-1.0),
        lambda n, theta: 0.2 * n**-0.1 * np.sqrt(2 + objective(theta, np)),
    ),
}
ESTIMATORS = {
    "one": (False, None, 1),
    "baseline": (False, 0.25, 1),
    "probes": (False, None, 3),
    "residual probes": (False, 1.0, 2),
    "two": (True, None, 1),
    "two probes": (True, None, 2),
}
# Every gain meets both kinds of estimator, and every estimator both kinds of exploration.
CASES = sorted(
    {(gain, kind, kind == "one") for gain in GAINS for kind in ("one", "two")}
    | set(itertools.product(["distance"], ESTIMATORS, [False, True]))
)


def run(fun, gain, kind, zigzag):
    two_point, baseline, probes = ESTIMATORS[kind]
    parts = sj.zigzag() if zigzag else sj.iid(), GAINS[gain][0]
    estimator = (
        sj.two_point(*parts, probes) if two_point else sj.one_point(*parts, baseline, probes)
    )
    method = sj.descent(estimator, optax.sgd(sj.power_law(0.6, 0.05, cap=0.01)), AVERAGE_FROM)
    options = {"steps": STEPS, "runs": RUNS, "key": SEED, "record_every": 1}
    return sj.run(fun, X0, method, observe=jnp.square, **options)


@pytest.mark.parametrize(("gain", "kind", "zigzag"), CASES)
def test_run_follows_the_equations(gain, kind, zigzag, x64):
    result = run(objective, gain, kind, zigzag)
    two_point, baseline, probes = ESTIMATORS[kind]
    for i in range(RUNS):
        thetas = transcription(draws(i, probes), zigzag, GAINS[gain][1], two_point, baseline)
        gains = [GAINS[gain][1](n + 1, theta) for n, theta in enumerate(thetas[:-1])]
        close = {"rtol": 1e-11, "atol": 1e-12}
        np.testing.assert_allclose(result.history.x[i], thetas[1:], **close)
        np.testing.assert_allclose(result.history.gain[i], gains, **close)
        np.testing.assert_allclose(result.x[i], thetas[AVERAGE_FROM:].mean(0), **close)
        np.testing.assert_allclose(
            result.observed[i], (thetas[AVERAGE_FROM:] ** 2).mean(0), **close
        )
    per_step = probes * (1 + two_point) + (gain == "objective")
    assert result.nfev.tolist() == RUNS * [STEPS * per_step]


def test_a_failed_step_reaches_no_baseline_average_or_step_count(x64):
    def fails(x):
        return (x[0] * 1000) % 4 < 1

    result = run(lambda x: jnp.where(fails(x), jnp.nan, objective(x)), "distance", "baseline", True)
    thetas = transcription(draws(0, 1), True, GAINS["distance"][1], False, 0.25, fails)
    failed = np.isnan(result.history.value[0])
    assert 5 < failed.sum() == result.skipped[0]
    np.testing.assert_allclose(result.history.x[0], thetas[1:], rtol=1e-11)
    in_window = ~failed & (np.arange(1, STEPS + 1) >= AVERAGE_FROM)
    np.testing.assert_allclose(result.x[0], thetas[1:][in_window].mean(0), rtol=1e-11)


def test_any_optax_optimizer_gets_the_estimates(x64):
    optimizer = optax.chain(optax.clip(2.0), optax.adamw(0.05))
    method = sj.descent(sj.two_point(sj.iid(), 0.1), optimizer, average_from=0)
    result = sj.run(objective, X0, method, steps=STEPS, key=SEED)
    thetas, state = [X0], optimizer.init(X0)
    for (xi,) in draws(0, 1)[1:]:
        theta = thetas[-1]
        estimate = xi * (objective(theta + 0.1 * xi, np) - objective(theta - 0.1 * xi, np)) / 0.2
        update, state = jax.jit(optimizer.update)(estimate, state, theta)
        thetas.append(theta + np.asarray(update))
    np.testing.assert_allclose(result.last, thetas[-1], rtol=1e-10)
    np.testing.assert_allclose(result.x, np.mean(thetas, 0), rtol=1e-10)


def test_power_law_counts_from_zero(x64):
    counts = np.array([0, 1, 99, 2**24 + 1, 2**31 - 2])
    expected = np.minimum(0.5, 3 * (counts + 11.0) ** -0.7)
    schedule = sj.power_law(0.7, scale=3, cap=0.5, offset=10)
    np.testing.assert_allclose(schedule(counts.astype(np.int32)), expected, rtol=1e-14)
