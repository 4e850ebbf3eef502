"""`auto` on problems whose optimum is known."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from seeds import mostly

import spsa_jax as sj
from spsa_jax._methods._auto import _constants
from spsa_jax._methods._auto._geometry import fold
from spsa_jax._methods._auto._ranks import Recent

pytestmark = pytest.mark.optimized

D = 6
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
BEST = np.array([1.0, -2.0, 0.5, 1.5, -1.0, 2.0])
ZERO = np.zeros(D)
METHODS = {
    "full": sj.auto(full_matrix=True),
    "diagonal": sj.auto(full_matrix=False),
    "ranks": sj.auto(model=False),
}
# The runs in one compiled batch. Only "full" has a model, which makes a step far slower.
BATCH = {"full": 4, "diagonal": 64, "ranks": 64}
both_shapes = pytest.mark.parametrize("method", ["full", "diagonal"])
every_method = pytest.mark.parametrize("method", METHODS)


def bowl(x, key, p):
    """One objective for many tests, so that they share a compiled program."""
    u = (x / p["units"] - p["best"]) @ p["matrix"]
    u = jnp.where(p["stairs"], jnp.round(u), u)
    value = jnp.sum(jnp.where(p["kinks"], abs(u), u**2))
    noise, luck = jax.random.normal(key, (2,), x.dtype)
    value += p["noise"] * noise + jnp.where(luck > 1.5, p["outliers"] * noise, 0)
    fails = (luck < p["fail_below"]) | jnp.any(x < p["valid_from"])
    return jnp.where(fails, jnp.nan, p["a"] * value + p["b"])


def solve(steps, x0=ZERO, method="full", bounds=None, state=None, key=0, **changes):
    p = {"units": 1.0, "best": BEST, "matrix": np.eye(D), "stairs": 0, "kinks": 0, "noise": 0}
    p |= {"outliers": 0, "fail_below": -np.inf, "valid_from": -np.inf, "a": 1, "b": 0} | changes
    p["units"] = p["units"] * np.ones(D)
    p = {name: np.asarray(value, x0.dtype) for name, value in p.items()}
    options = {"args": (p,), "has_key": True, "bounds": bounds, "state": state, "key": key}
    return sj.run(bowl, x0, METHODS[method], steps=steps, runs=BATCH[method], **options)


def keys(runs, method="full"):
    """The keys of as many batches as make up `runs`."""
    return range(math.ceil(runs / BATCH[method]))


def solve_until(reached, steps, **options):
    """Like `solve`, but stop soon after every run has reached its goal."""
    leg = 250
    result = solve(leg, **options)
    while np.max(result.nit) < steps and not np.all(reached(result)):
        result = solve(leg, state=result.state, **options)
    assert np.all(result.success)
    return result


def error(result, best=BEST, units=1.0):
    """The largest error over coordinates and runs."""
    assert np.all(result.success)
    return np.max(abs(np.asarray(result.x) / units - best))


def at_optimum(result):
    return np.max(abs(result.x - BEST), axis=1) < 1e-6


PROBLEMS = {
    "plain": {},
    "far": {"units": 1e4},
    "farther": {"units": 1e6},
    "tiny": {"units": 1e-4},
    "mixed": {"units": np.logspace(-3, 3, D)},
    "kinks": {"kinks": True},
    "at optimum": {"x0": BEST},
    "large start": {"x0": 1e6 * BEST},
    "flaky": {"fail_below": -0.5},
}
# `auto` may take no more steps than its first release was allowed.
BUDGET = {"full": 5000, "diagonal": 14_000, "ranks": 5000}
# Each of these has tests of its own below.
TOO_SLOW = [("full", "kinks"), ("diagonal", "flaky")]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("method", "problem"),
    [(m, problem) for m in METHODS for problem in PROBLEMS if (m, problem) not in TOO_SLOW],
)
def test_finds_the_optimum_without_a_hint(method, problem):
    changes = PROBLEMS[problem]
    result = solve(BUDGET[method], method=method, **changes)
    assert error(result, units=changes.get("units", 1.0)) < 1e-6


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_kinks_take_about_the_steps_of_the_rank_search():
    # The model may spend as many steps as the rank search needs before it gives way, but no more.
    alone = solve_until(at_optimum, BUDGET["ranks"], method="ranks", kinks=True)
    steps = min(2 * np.max(alone.nit), BUDGET["full"])
    for key in keys(48):
        assert np.all(at_optimum(solve_until(at_optimum, steps, key=key, kinks=True)))


@pytest.mark.usefixtures("x64")
def test_failed_evaluations_leave_the_diagonal_search_within_its_budget():
    steps = BUDGET["diagonal"]
    for key in keys(256, "diagonal"):
        assert error(solve(steps, method="diagonal", key=key, **PROBLEMS["flaky"])) < 1e-6


@pytest.mark.usefixtures("x64")
def test_failed_evaluations_only_delay_the_diagonal_search():
    assert error(solve(16_000, method="diagonal", **PROBLEMS["flaky"])) < 1e-6


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("d", "steps", "released"), [(2, 300, -3.2), (10, 1500, -4.2)])
def test_the_diagonal_search_ends_as_near_as_in_its_first_release(d, steps, released):
    # `released` is the median log gap at commit ba99341. That of 64 runs has an error of 0.1.
    def fun(x):
        return jnp.sum((x - 1) ** 2)

    result = sj.run(fun, np.zeros(d), METHODS["diagonal"], steps=steps, runs=64)
    assert np.median(np.log10(result.fun)) < released + 0.3


@pytest.mark.usefixtures("x64")
def test_only_the_full_matrix_solves_a_narrow_slanted_valley():
    matrix = ROTATION * np.logspace(0, 3, D)
    assert error(solve(400 * D, matrix=matrix)) < 1e-6
    assert error(solve(400 * D, matrix=matrix, method="diagonal")) > 1e-2


def on_lowest_level(result):
    return result.fun == 0


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("method", "units"),
    [
        ("full", 1.0),
        ("full", 100.0),
        ("diagonal", 1.0),
        ("diagonal", 100.0),
        ("ranks", 1.0),
        ("ranks", 100.0),
    ],
)
@pytest.mark.slow
def test_every_run_descends_the_stairs(method, units):
    # From the middle of level 1, a blind probe half a stair wide lands on the lowest level with a
    # chance of 0.16 · 0.68⁵ = 1/43. So 3000 steps leave no run to bad luck.
    # If one run in 70 fails, 640 runs miss that with a chance of 0.0001.
    options = {"method": method, "stairs": True, "units": units}
    for key in keys(640, method):
        assert np.all(on_lowest_level(solve_until(on_lowest_level, 3000, key=key, **options)))


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize("units", [1.0, 100.0])
def test_leaves_a_plateau(method, units):
    # The start is on level 11 or above.
    result = solve_until(on_lowest_level, 6000, method=method, stairs=True, units=units)
    assert np.min(result.fun) == 0
    assert np.max(result.fun) <= 1


@functools.cache
def gaps(steps, method, noise, outliers, key):
    """The gaps that a batch leaves, in units of the noise."""
    result = solve(steps, method=method, noise=noise, outliers=outliers, key=key)
    assert np.all(result.success)
    return np.sum((np.asarray(result.x) - BEST) ** 2, axis=1) / noise


# On a smooth convex objective, N observations leave a mean gap of the order of d/√N times the
# noise. That is about a tenth at 2500 steps, and √10 times less at ten times as many.
NOISES = [1.0, 1e-3]
MEAN_GAP = 1 / 10


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("method", "outliers", "runs"),
    [
        ("full", 0, 16),
        ("full", 1e6, 320),
        ("diagonal", 0, 64),
        ("diagonal", 1e6, 64),
        ("ranks", 0, 320),
        ("ranks", 1e6, 320),
    ],
)
@pytest.mark.slow
def test_averages_noise_away(method, outliers, runs):
    for noise in NOISES:
        batches = []
        for key in keys(runs, method):
            batches.append(gaps(2500, method, noise, outliers, key))
            # A gap above the noise is one that single observations show.
            assert np.max(batches[-1]) < 1
        assert np.mean(batches) < MEAN_GAP


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.slow
def test_most_runs_with_a_model_average_outliers_away(noise):
    batches = (gaps(2500, "full", noise, 1e6, key) for key in keys(128))
    assert mostly(gap < MEAN_GAP for batch in batches for gap in batch)


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize("outliers", [0, 1e6])
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.slow
def test_ten_times_the_steps_leave_a_third_of_the_gap(method, noise, outliers):
    early = [gaps(2500, method, noise, outliers, key) for key in keys(16, method)]
    late = [gaps(25_000, method, noise, outliers, key) for key in keys(8, method)]
    # In logarithms, one bad early run cannot pass for progress by all.
    assert np.mean(np.log(late)) < np.mean(np.log(early)) - np.log(3)
    assert np.max(late) < 1


@pytest.mark.parametrize(
    ("method", "power"),
    [
        ("full", -66),
        ("full", -10),
        ("full", 66),
        ("diagonal", -66),
        ("diagonal", 66),
        ("ranks", -66),
        ("ranks", 66),
    ],
)
@pytest.mark.slow
def test_steps_do_not_depend_on_the_scale_of_the_objective(method, power):
    # A power of two changes only the exponents of the values, so nothing is rounded otherwise.
    x0 = ZERO.astype(np.float32)
    scaled = solve(300, x0, method, a=2.0**power)
    np.testing.assert_array_equal(scaled.x, solve(300, x0, method).x)


@pytest.mark.slow
def test_the_first_steps_of_the_model_are_alike_for_tiny_values():
    x0 = ZERO.astype(np.float32)
    np.testing.assert_allclose(solve(25, x0, a=2.0**-66).x, solve(25, x0).x, atol=1e-2)


@pytest.mark.usefixtures("x64")
@every_method
def test_steps_do_not_depend_on_an_affine_change(method):
    # The change rounds the values by about 1e-14 and keeps their order, so ranks see nothing of it.
    # The model solves normal equations, which may lose half the digits.
    tolerance = np.finfo(float).eps ** 0.5 if method == "full" else 0
    changed = solve(300, method=method, a=37.3, b=-1e3, noise=0.1)
    plain = solve(300, method=method, noise=0.1)
    np.testing.assert_allclose(changed.x, plain.x, rtol=0, atol=tolerance)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_a_run_can_be_extended(method):
    first = solve(200, method=method, noise=0.1)
    both = solve(300, method=method, noise=0.1, state=first.state)
    np.testing.assert_array_equal(both.x, solve(500, method=method, noise=0.1).x)


@both_shapes
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-5), (0.01, 0.02)])
@pytest.mark.slow
def test_stays_put_in_float32(method, noise, tolerance):
    best = BEST * (np.arange(D) > 0)  # One coordinate could underflow.
    result = solve(40_000, ZERO.astype(np.float32), method, best=best, noise=noise)
    assert error(result, best) < tolerance


HALF_IDLE = {
    "aligned": np.eye(D) * (np.arange(D) < D // 2),
    "slanted": ROTATION * (np.arange(D) < D // 2),
}
IDLE_STEPS = 15_000
# To run away is to outpace a random walk whose every step is as long as the first scale, which
# is 1. This is that walk's standard deviation in one coordinate.
WALK = math.sqrt(IDLE_STEPS / D)


@functools.cache
def idle_offsets(method, axes, noise, key):
    """How far from `BEST` a batch ends, if half the directions have no effect."""
    x0 = ZERO.astype(np.float32)
    result = solve(IDLE_STEPS, x0, method, key=key, matrix=HALF_IDLE[axes], noise=noise)
    assert np.all(result.success)
    return np.asarray(result.x) - BEST


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("axes", HALF_IDLE)
@pytest.mark.parametrize("method", ["full", "ranks"])
@pytest.mark.slow
def test_directions_of_no_effect_do_not_disturb_the_search(method, axes, noise):
    offsets = idle_offsets(method, axes, noise, 0)
    assert np.max(abs(offsets @ HALF_IDLE[axes])) < 1e-4 + 5 * noise
    # Seven walks in eight end within two standard deviations in all three idle directions.
    assert np.median(np.max(abs(offsets), axis=1)) < 2 * WALK


@pytest.mark.parametrize(
    ("method", "axes", "noise", "runs"),
    [
        *[("full", axes, noise, 4) for axes in HALF_IDLE for noise in (0, 0.01)],
        ("ranks", "aligned", 0, 2560),
        ("ranks", "aligned", 0.01, 64),
        ("ranks", "slanted", 0, 64),
        ("ranks", "slanted", 0.01, 64),
    ],
)
@pytest.mark.slow
def test_directions_of_no_effect_do_not_run_away(method, axes, noise, runs):
    # Of thousands of walks, one ends beyond six standard deviations with a chance below 0.0001.
    for key in keys(runs, method):
        assert np.max(abs(idle_offsets(method, axes, noise, key))) < 6 * WALK


@both_shapes
@pytest.mark.slow
def test_a_flat_objective_moves_nothing(method):
    result = solve(5000, BEST.astype(np.float32), method, a=0, b=3)
    assert error(result) == 0
    np.testing.assert_array_equal(result.fun, 3)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_follows_an_optimum_that_moves_after_convergence(method):
    settled = solve(10_000, method=method, noise=0.01)
    moved = solve(4000, method=method, noise=0.01, best=BEST + 5, state=settled.state)
    assert error(moved, BEST + 5) < 0.1


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize(
    ("start", "best", "tolerance"),
    [
        (ZERO + 1e-4, abs(BEST), 1e-6),
        (np.array([-0.5, 30, 30, 30, 30, 30]), abs(BEST), 1e-6),
        (ZERO + 1, np.maximum(BEST, 0), 1e-3),
    ],
    ids=["start in a corner", "start outside", "optimum on the edge"],
)
def test_a_region_that_fails_is_no_trap(method, start, best, tolerance):
    steps = 6000 if method == "full" else 14_000
    assert error(solve(steps, start, method, best=best, valid_from=0), best) < tolerance


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        (-0.25, 0.25),
        (0.0, np.inf),
        (BEST - 1e-4, BEST + 3),
        (BEST - 1e-5, BEST + 2e-5),
        (np.array([3, 0, -9, -np.inf, -9, 0]), np.array([3, 0, 9, np.inf, -2, 1])),
    ],
    ids=["corner", "one-sided", "just inside", "narrow", "fixed and free"],
)
@pytest.mark.slow
def test_finds_an_optimum_at_a_bound(lower, upper):
    lower = lower + ZERO
    upper = upper + ZERO
    result = solve(4000, np.clip(ZERO, lower, upper), bounds=sj.Box(lower, upper))
    assert error(result, np.clip(BEST, lower, upper)) < 1e-6


@pytest.mark.slow
def test_many_parameters_with_a_hundred_on_bounds():
    best = np.linspace(-2, 2, 200)

    def fun(x):
        return np.sum((x - best) ** 2)

    result = sj.minimize(fun, np.zeros(200), max_evals=25_000, bounds=sj.Box(0.0, 1.5))
    assert error(result, np.clip(best, 0, 1.5)) < 1e-4


def test_a_bound_is_a_smooth_fold():
    # With a margin of 0.1 the fold of the bound at 0 is at -0.1, and it ends at 0.1.
    offsets = np.linspace(-1.1, 0, 45, dtype=np.float32)
    x, reflected = fold(jnp.full(45, 0.5), offsets, 0.0, np.inf, 0.1 / 0.09)
    t = 0.5 + offsets + 0.1
    np.testing.assert_allclose(x, np.where(abs(t) < 0.2, t**2 / 0.4, abs(t) - 0.1), atol=1e-6)
    clear = abs(t) > 1e-6
    np.testing.assert_array_equal(reflected[clear], t[clear] < 0)


def test_ranks_weigh_recent_observations_more():
    recent = Recent.empty(np.float32)
    for value in (5.0, 2.0, 1.0):  # Their weights are 1/4, 1/2 and 1.
        recent = recent.add(jnp.float32([value]), fade=0.5)
    np.testing.assert_allclose(recent.rank(jnp.float32(2)), [0.75 / 1.75, 0.5 / 1.75], rtol=1e-6)


@pytest.mark.parametrize(
    ("seen", "tied"), [([1, 2, 3], False), ([0, 1, 0], False), ([2, 1, 2], True)]
)
def test_ties_are_equal_observations_other_than_zero(seen, tied):
    observations = jnp.zeros(_constants.RECENT).at[:3].set(jnp.float32(seen))
    assert Recent(observations, jnp.ones_like(observations)).has_ties() == tied
