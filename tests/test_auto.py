"""`auto` on problems whose optimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spsa_jax as sj
from spsa_jax._auto import _constants
from spsa_jax._auto._geometry import fold
from spsa_jax._auto._ranks import Recent

pytestmark = pytest.mark.optimized

D = 6
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
BEST = np.array([1.0, -2.0, 0.5, 1.5, -1.0, 2.0])
ZERO = np.zeros(D)
both_shapes = pytest.mark.parametrize("full", [True, False], ids=["full", "diagonal"])


def bowl(x, key, p):
    """One objective for many tests, so that they share a compiled program."""
    u = (x / p["units"] - p["best"]) @ p["matrix"]
    u = jnp.where(p["stairs"], jnp.round(u), u)
    value = jnp.sum(jnp.where(p["kinks"], abs(u), u**2))
    noise, luck = jax.random.normal(key, (2,), x.dtype)
    value += p["noise"] * noise + jnp.where(luck > 1.5, p["outliers"] * noise, 0)
    fails = (luck < p["fail_below"]) | jnp.any(x < p["valid_from"])
    return jnp.where(fails, jnp.nan, p["a"] * value + p["b"])


def solve(steps, x0=ZERO, full=True, bounds=None, state=None, **changes):
    p = {"units": 1.0, "best": BEST, "matrix": np.eye(D), "stairs": 0, "kinks": 0, "noise": 0}
    p |= {"outliers": 0, "fail_below": -np.inf, "valid_from": -np.inf, "a": 1, "b": 0} | changes
    p["units"] = p["units"] * np.ones(D)
    p = {name: np.asarray(value, x0.dtype) for name, value in p.items()}
    method = sj.auto(full_matrix=full)
    options = {"args": (p,), "has_key": True, "bounds": bounds, "state": state}
    return sj.run(bowl, x0, method, steps=steps, runs=4, **options)


def error(result, best=BEST, units=1.0):
    """The largest error over coordinates and runs."""
    assert np.all(result.success)
    return np.max(abs(np.asarray(result.x) / units - best))


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"units": 1e4},
        {"units": 1e6},
        {"units": 1e-4},
        {"units": np.logspace(-3, 3, D)},
        {"kinks": True},
        {"x0": BEST},
        {"x0": 1e6 * BEST},
        {"fail_below": -0.5},
    ],
    ids=["plain", "far", "farther", "tiny", "mixed", "kinks", "at optimum", "large start", "flaky"],
)
def test_finds_the_optimum_without_a_hint(full, changes):
    # On kinks the model hands over late, at a time that turns on rounding. Of 16 runs, 2 are short
    # of the goal at 6000 steps, and all are within 1e-10 at 9000.
    steps = 10_000 if "kinks" in changes else 6000
    result = solve(steps if full else 16_000, full=full, **changes)
    assert error(result, units=changes.get("units", 1.0)) < 1e-6


@pytest.mark.usefixtures("x64")
def test_only_the_full_matrix_solves_a_narrow_slanted_valley():
    matrix = ROTATION * np.logspace(0, 3, D)
    assert error(solve(400 * D, matrix=matrix)) < 1e-6
    assert error(solve(400 * D, matrix=matrix, full=False)) > 1e-2


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize("units", [1.0, 100.0])
def test_leaves_a_plateau(full, units):
    result = solve(6000, full=full, stairs=True, units=units)
    # The start is on level 11 or above. Nothing points from level 1 to the lowest.
    assert np.min(result.fun) == 0 and np.max(result.fun) <= 1


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize("outliers", [0, 1e6])
@pytest.mark.parametrize("noise", [1e-3, 1.0])
@pytest.mark.slow
def test_averages_noise_away(full, noise, outliers):
    # One observation cannot tell apart points whose gap is below the noise.
    gaps = []
    for steps in (1500, 12_000):
        x = solve(steps, full=full, noise=noise, outliers=outliers).x
        gaps.append(np.median(np.sum((x - BEST) ** 2, axis=1)))
    assert gaps[0] < noise / 5
    assert gaps[1] < gaps[0] / 3


@both_shapes
@pytest.mark.parametrize("a", [2.0**-66, 2.0**66])
@pytest.mark.slow
def test_steps_do_not_depend_on_the_scale_of_the_objective(full, a):
    x0 = ZERO.astype(np.float32)
    np.testing.assert_allclose(solve(25, x0, full, a=a).x, solve(25, x0, full).x, atol=1e-2)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_steps_do_not_depend_on_an_affine_change(full):
    changed = solve(100, full=full, a=37.3, b=-1e3, noise=0.1)
    np.testing.assert_allclose(changed.x, solve(100, full=full, noise=0.1).x, atol=1e-6)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_a_run_can_be_extended(full):
    first = solve(200, full=full, noise=0.1)
    both = solve(300, full=full, noise=0.1, state=first.state)
    np.testing.assert_array_equal(both.x, solve(500, full=full, noise=0.1).x)


@both_shapes
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-5), (0.01, 0.02)])
@pytest.mark.slow
def test_stays_put_in_float32(full, noise, tolerance):
    best = BEST * (np.arange(D) > 0)  # One coordinate could underflow.
    result = solve(15_000, ZERO.astype(np.float32), full, best=best, noise=noise)
    assert error(result, best) < tolerance


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("axes", [np.eye(D), ROTATION], ids=["aligned", "slanted"])
@pytest.mark.slow
def test_directions_of_no_effect_do_not_run_away(axes, noise):
    matrix = axes * (np.arange(D) < D // 2)
    result = solve(10_000, ZERO.astype(np.float32), matrix=matrix, noise=noise)
    assert np.max(abs((result.x - BEST) @ matrix)) < 1e-4 + 5 * noise
    assert np.median(np.max(abs(result.x - BEST), axis=1)) < 100 and error(result) < 300


@both_shapes
@pytest.mark.slow
def test_a_flat_objective_moves_nothing(full):
    result = solve(5000, BEST.astype(np.float32), full, a=0, b=3)
    assert error(result) == 0
    np.testing.assert_array_equal(result.fun, 3)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_follows_an_optimum_that_moves_after_convergence(full):
    settled = solve(10_000, full=full, noise=0.01)
    moved = solve(4000, full=full, noise=0.01, best=BEST + 5, state=settled.state)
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
def test_a_region_that_fails_is_no_trap(full, start, best, tolerance):
    assert (
        error(solve(6000 if full else 14_000, start, full, best=best, valid_from=0), best)
        < tolerance
    )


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
def test_finds_an_optimum_at_a_wall(lower, upper):
    lower, upper = lower + ZERO, upper + ZERO
    result = solve(4000, np.clip(ZERO, lower, upper), bounds=sj.Box(lower, upper))
    assert error(result, np.clip(BEST, lower, upper)) < 1e-6


@pytest.mark.slow
def test_many_parameters_with_a_hundred_on_walls():
    best = np.linspace(-2, 2, 200)
    fun = lambda x: np.sum((x - best) ** 2)
    result = sj.minimize(fun, np.zeros(200), max_evals=25_000, bounds=sj.Box(0.0, 1.5))
    assert error(result, np.clip(best, 0, 1.5)) < 1e-4


def test_a_wall_is_a_smooth_fold():
    # With a margin of 0.1 the fold of the wall at 0 is at -0.1, and it ends at 0.1.
    offsets = np.linspace(-1.1, 0, 45, dtype=np.float32)
    x, turned = fold(jnp.full(45, 0.5), offsets, 0.0, np.inf, 0.1 / 0.09)
    t = 0.5 + offsets + 0.1
    np.testing.assert_allclose(x, np.where(abs(t) < 0.2, t**2 / 0.4, abs(t) - 0.1), atol=1e-6)
    clear = abs(t) > 1e-6
    np.testing.assert_array_equal(turned[clear], t[clear] < 0)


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
