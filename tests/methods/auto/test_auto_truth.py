"""`auto` finds its scale, and what it reports is so."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from black_boxes import X0, Recorded, bowl, paired, single
from optax_loops import trace
from seeds import mostly

import spsa_jax as sj

pytestmark = [pytest.mark.optimized, pytest.mark.slow]


# Most tests have three parameters, with or without bounds, so as to share two compilations.
def each_seed(make_fun, x0, budget, seeds=10, **options):
    results = [
        sj.minimize(make_fun(np.random.default_rng(seed)), x0, budget, key=seed, **options)
        for seed in range(seeds)
    ]
    assert all(result.success for result in results)
    return results


def noisy(fun, size):
    return lambda rng: lambda x: fun(x) + size * rng.normal()


GAMES = 40_000
START_DEFICIT = 16.2
# A game has a standard deviation of 1/2, and an Elo point is worth ln(10)/1600 of a win. So all the
# games, played at one point, would measure its strength to this many Elo: 1.7.
RESOLUTION = 0.5 / np.sqrt(GAMES) / (np.log(10) / 1600)


def deficit(x):
    """How many Elo `x` is below the best."""
    return 0.6 * ((x - np.float32([13, 7, 13])) ** 2).sum(axis=-1)


def game(x, key):
    """1 for a loss against the start, and 0 for a win."""
    chance = 1 / (1 + 10 ** ((START_DEFICIT - deficit(x)) / 400))
    return (jax.random.uniform(key) < chance).astype(x.dtype)


def deficits_after_games(method, runs, key=0):
    options = {"runs": runs, "key": key, "has_key": True, "bounds": sj.Box(0.0, 20.0)}
    result = sj.run(game, np.full(3, 10.0), method, steps=GAMES, **options)
    assert np.all(result.success)
    return deficit(np.asarray(result.x))


def test_win_or_loss_within_bounds():
    batches = (deficits_after_games(sj.auto(), runs=2, key=key) for key in range(64))
    assert mostly(elo < RESOLUTION for batch in batches for elo in batch)


def test_win_or_loss_leaves_the_rank_search_no_worse_than_its_start():
    assert np.max(deficits_after_games(sj.auto(model=False), runs=32)) < START_DEFICIT + RESOLUTION


@pytest.mark.parametrize("model", [None, False])
def test_one_noisy_parameter_keeps_improving(model):
    def fun(x, key):
        return 10 * (x - 0.2) ** 2 + 0.3 * jax.random.normal(key)

    def solve(n):
        return sj.run(fun, 1.0, sj.auto(model=model), steps=n, runs=8, has_key=True).x

    short, long = (np.mean((solve(steps) - 0.2) ** 2) for steps in (500, 8000))
    assert long < short / 3 and long < 1e-4


def test_bounds_give_the_scale():
    def fun(x):
        return 0.2 * ((x[0] - 5.6e9) / 6e8) ** 2 + bowl(x[1:])

    bounds = [(4e9, 6e9), (None, None), (None, None)]
    for result in each_seed(noisy(fun, 0.01), [5e9, 0, 0], 1200, bounds=bounds):
        assert abs(result.x[0] - 5.6e9) < 2e7


@pytest.mark.parametrize("start", [600, 0])
def test_probes_widen_until_they_see_through_the_noise(start):
    def cost(x):
        return 600 + 1e-3 * np.sum((x - start - 200) ** 2)

    results = each_seed(noisy(cost, 20), np.full(3, start), 1200)
    # N observations leave a mean gap of the order of d/√N times the noise. The start's gap is 120.
    assert np.mean([cost(result.x) - 600 for result in results]) < 20 * 3 / np.sqrt(1200)


def test_each_coordinate_finds_its_own_scale():
    t = np.linspace(70, 760, 14)

    def curve(p):
        return p[0] * (1 - np.exp(-p[1] * t))

    def fun(p):
        return np.sum((curve(p) - curve([239, 5.5e-4])) ** 2) + (p[2] - 1) ** 2

    result = sj.minimize(fun, [500, 1e-4, 1e-3], 1200)
    np.testing.assert_allclose(result.x, [239, 5.5e-4, 1], rtol=1e-3)
    answers = (sj.minimize(fun, [500, 1e-4, 1e-3], 1200, key=key).x for key in range(128))
    assert mostly(np.allclose(x, [239, 5.5e-4, 1], rtol=1e-3, atol=0) for x in answers)


@pytest.mark.parametrize("scale", [None, 1.0])
def test_a_plateau_is_not_for_good(scale):
    t = np.linspace(1, 200, 20)

    def curve(p):
        return p[0] * np.exp(np.minimum(-p[1] * t**2 + p[2] * t, 50))

    def fun(p):
        return np.sum(np.minimum(abs(curve(p) - curve([2.5, 5e-5, -2e-2])), 3) ** 2)

    x0 = [2, 1e-4, -1e-2]
    assert sj.minimize(fun, x0, 1200, scale=scale).fun < 1e-3 * fun(x0)


@pytest.mark.parametrize("method", [sj.auto(), sj.auto(model=False), sj.auto(probes=3)])
@pytest.mark.parametrize("budget", [3, 30, 600])
def test_with_no_noise_the_answer_is_the_best_point_seen(method, budget):
    fun = Recorded(lambda x: np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x)))
    result = sj.minimize(fun, np.full(3, 2.2), budget, method)
    lowest = min(map(fun.fun, fun.points))
    assert result.fun == fun.fun(result.x) == lowest
    assert budget < 30 or result.improved is bool(lowest < fun.fun(np.full(3, 2.2)))


TOSSES = 4000


def chance(x):
    """0.76 at the start, 0.3 at best, and 0.9 on the plateau that lies all around."""
    return 0.9 - 0.6 * np.exp(-bowl(x) / 9)


@functools.cache
def tossed(model):
    def coin(rng):
        return lambda x: rng.random() < chance(x)

    return each_seed(coin, X0, TOSSES, seeds=24, method=sj.auto(model=model))


def has_the_best_chance(result):
    # All the tosses together would show a greater excess at six standard errors.
    return chance(result.x) - 0.3 < 6 * 0.5 / np.sqrt(TOSSES)


@pytest.mark.parametrize("model", [None, False])
def test_zeros_and_ones_lead_to_the_optimum(model):
    assert all(map(has_the_best_chance, tossed(model)))


@pytest.mark.parametrize("model", [None, False])
def test_fun_is_the_mean_of_zeros_and_ones(model):
    errors = np.array([result.fun - chance(result.x) for result in tossed(model)])
    # The replications alone amount to about 30 tosses.
    standard_error = 0.5 / np.sqrt(30)
    assert np.sqrt(np.mean(errors**2)) < standard_error
    assert np.max(abs(errors)) < 4 * standard_error


def test_improved_takes_evidence_and_the_message_says_when_there_is_none():
    flat = [
        sj.minimize(noisy(lambda x: 0, 1)(np.random.default_rng(s)), X0, 300, key=s)
        for s in range(40)
    ]
    assert sum(result.improved for result in flat) <= 1
    assert all(
        "No progress" in r.message and "`scale`" in r.message for r in flat if not r.improved
    )
    result = sj.minimize(noisy(bowl, 1)(np.random.default_rng(0)), X0, 150)
    assert result.improved is True and "No progress" not in result.message
    assert sj.minimize(bowl, np.ones(3), 100).improved is False
    assert sj.minimize(bowl, X0, 9, single()).improved is None


def test_a_start_at_the_optimum_is_not_lost_to_noise():
    def well(x):
        return 1 - np.exp(-1e4 * bowl(x))

    # No run may lose as much as a single observation would show.
    for result in each_seed(noisy(well, 0.1), np.ones(3), 600):
        assert well(result.x) < 0.1


def test_intervals_cover_the_minimizer():
    covered = []
    for seed in range(30):
        fun = noisy(lambda x: np.sum(np.exp(x - 1) - x), 0.05)(np.random.default_rng(seed))
        low, high = sj.minimize(fun, X0, 600, key=seed).interval(0.95)
        covered += list((low < 1) & (high > 1))
        assert np.all(high - low < 0.5)
    assert np.mean(covered) > 0.88  # three standard errors below 95%


def test_without_noise_or_a_model_there_is_no_interval():
    for result in (sj.minimize(bowl, X0, 99), sj.minimize(bowl, X0, 99, sj.auto(model=False))):
        with pytest.raises(ValueError, match="no model of the optimum"):
            result.interval()


def shifted(x, seed):
    """Each seed's minimizer is another, and its level swamps the rest."""
    rng = np.random.default_rng(seed)
    return bowl(x - 0.5 * rng.normal(size=3)) + 1e3 * rng.normal()


@pytest.mark.parametrize(
    ("method", "points"), [(None, 2), (sj.auto(probes=3), 3), (paired(rate=0.01), 4)]
)
def test_a_shared_seed_cancels_and_the_answer_is_that_of_the_mean(method, points):
    seeds = []

    def recorded(x, seed):
        seeds.append(seed)
        return shifted(x, seed)

    result = sj.minimize(recorded, X0, 6000, method, has_seed=True)
    steps = np.reshape(seeds, (-1, points))
    assert type(seeds[0]) is int and np.ptp(steps, axis=1).max() == 0
    assert len(set(steps[:, 0])) == len(steps) and result.improved in (None, True)
    np.testing.assert_allclose(result.x, 1, atol=0.15)


def test_a_seeded_run_keeps_its_seeds_across_a_checkpoint(tmp_path):
    def go(n, **how):
        return sj.minimize(shifted, X0, n, has_seed=True, **how)

    go(20, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(go(60, checkpoint=tmp_path / "run").x, go(60).x)
    assert sj.Optimizer.load(tmp_path / "run").result.nfev == 60
    with pytest.raises(ValueError, match="`has_seed`"):
        sj.minimize(bowl, X0, 80, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("method", [sj.auto(model=False), paired(rate=0.02)])
def test_common_noise_in_a_compiled_run(method):
    def fun(x, key):
        return bowl(x) + 1e2 * jax.random.normal(key)

    result = sj.run(fun, X0, method, steps=2000, runs=4, has_key=True, common_noise=True)
    assert np.all(result.nfev >= 4000) and np.max(abs(result.x - 1)) < 0.2
    with pytest.raises(ValueError, match="`has_key=True`"):
        sj.run(bowl, X0, method, steps=1, common_noise=True)


@pytest.mark.parametrize(("probes", "ceiling"), [(1, 0.65), (2, 0.55)])
def test_the_loss_on_minibatches_falls(probes, ceiling):
    rng = np.random.default_rng(0)
    inputs = jnp.asarray(rng.normal(size=(4000, 300)))
    signs = jnp.sign(inputs @ rng.normal(size=300))

    def loss(w, rows):
        return jnp.mean(jax.nn.softplus(-signs[rows] * (inputs[rows] @ w)))

    tx = sj.spsa(method=sj.auto(probes=probes))

    def step(carry, rows):
        weights, state = carry
        updates, state = tx.update(None, state, weights, value_fn=loss, rows=rows)
        return (optax.apply_updates(weights, updates), state), None

    start = jnp.zeros(300)
    batches = rng.integers(4000, size=(5000, 32))
    (weights, _), _ = jax.lax.scan(step, (start, tx.init(start)), batches)
    assert loss(weights, slice(None)) < ceiling


def test_a_large_classifier_learns_from_the_error_rate_of_minibatches():
    rng = np.random.default_rng(0)
    inputs = jnp.float32(rng.normal(size=(2000, 20)))
    labels = jnp.argmax(inputs @ jnp.float32(rng.normal(size=(20, 10))), axis=1)
    start = jnp.float32(rng.normal(size=(20, 10)) / np.sqrt(20))

    def error_rate(weights, rows):
        return jnp.mean(jnp.argmax(inputs[rows] @ weights, axis=1) != labels[rows])

    def final_error(seed):
        batches = jax.random.randint(jax.random.key(seed), (10_000, 32), 0, len(inputs))
        weights, _ = trace(sj.spsa(method=sj.auto(), key=seed), error_rate, start, batches)
        return error_rate(weights[-1], slice(None))

    errors = jax.lax.map(final_error, jnp.arange(16))
    # The mean is 0.36, with a standard error of 0.005. It is 0.41 if ties do not widen the probes.
    assert errors.mean() < 0.36 + 4.5 * 0.005
