"""`auto` on problems whose optimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spsa_jax as sj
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
    result = solve(5000 if full else 14_000, full=full, **changes)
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
    assert error(solve(3000, full=full, stairs=True, units=units), units=units) <= 0.5


@pytest.mark.usefixtures("x64")
@both_shapes
@pytest.mark.parametrize("outliers", [0, 1e6])
@pytest.mark.parametrize("noise", [1e-3, 1.0])
def test_averages_noise_away(full, noise, outliers):
    # One observation cannot tell apart points whose gap is below the noise.
    gaps = []
    for steps in (2500, 25_000):
        x = solve(steps, full=full, noise=noise, outliers=outliers).x
        gaps.append(np.mean(np.sum((x - BEST) ** 2, axis=1)))
    assert gaps[0] < noise / 10
    assert gaps[1] < gaps[0] / 3


@both_shapes
@pytest.mark.parametrize("a", [2.0**-66, 2.0**66])
def test_steps_do_not_depend_on_the_scale_of_the_objective(full, a):
    x0 = ZERO.astype(np.float32)
    np.testing.assert_array_equal(solve(300, x0, full, a=a).x, solve(300, x0, full).x)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_steps_do_not_depend_on_an_affine_change(full):
    changed = solve(300, full=full, a=37.3, b=-1e3, noise=0.1)
    np.testing.assert_array_equal(changed.x, solve(300, full=full, noise=0.1).x)


@pytest.mark.usefixtures("x64")
@both_shapes
def test_a_run_can_be_extended(full):
    first = solve(200, full=full, noise=0.1)
    both = solve(300, full=full, noise=0.1, state=first.state)
    np.testing.assert_array_equal(both.x, solve(500, full=full, noise=0.1).x)


@both_shapes
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-5), (0.01, 0.02)])
def test_stays_put_in_float32(full, noise, tolerance):
    best = BEST * (np.arange(D) > 0)  # One coordinate could underflow.
    result = solve(40_000, ZERO.astype(np.float32), full, best=best, noise=noise)
    assert error(result, best) < tolerance


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("axes", [np.eye(D), ROTATION], ids=["aligned", "slanted"])
def test_directions_of_no_effect_do_not_run_away(axes, noise):
    matrix = axes * (np.arange(D) < D // 2)
    result = solve(15_000, ZERO.astype(np.float32), matrix=matrix, noise=noise)
    assert np.max(abs((result.x - BEST) @ matrix)) < 1e-4 + 5 * noise
    assert np.median(np.max(abs(result.x - BEST), axis=1)) < 100 and error(result) < 300


@both_shapes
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
def test_finds_an_optimum_at_a_wall(lower, upper):
    lower, upper = lower + ZERO, upper + ZERO
    result = solve(4000, np.clip(ZERO, lower, upper), bounds=sj.Box(lower, upper))
    assert error(result, np.clip(BEST, lower, upper)) < 1e-6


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


@pytest.mark.usefixtures("x64")
def test_scale_is_a_change_of_units():
    units = 2.0 ** np.arange(-9, 9, 3)
    gap = lambda x: np.sum((ROTATION @ (x - BEST)) ** 4)
    plain = sj.minimize(gap, ZERO, max_evals=200, scale=np.ones(D))
    scaled = sj.minimize(lambda x: gap(x / units), ZERO, max_evals=200, scale=units)
    np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-9)


def test_a_failed_evaluation_moves_neither_centre_nor_answer():
    optimizer = sj.Optimizer(ZERO)
    for _ in range(50):
        optimizer.tell(np.sum((optimizer.ask() - BEST) ** 2))
    before = optimizer.result
    optimizer.ask()
    optimizer.tell(np.inf)
    for name in ("x", "last", "fun"):
        np.testing.assert_array_equal(getattr(optimizer.result, name), getattr(before, name))


def test_a_good_start_is_kept():
    # The first probes are thousands of times too wide.
    fun = lambda x: np.sum(np.log1p((1e4 * x - BEST) ** 2))
    x0 = 0.9e-4 * BEST
    for budget in (20, 60, 300):
        assert fun(sj.minimize(fun, x0, max_evals=budget).x) <= fun(x0)


def test_one_parameter():
    assert error(sj.minimize(lambda x: (x - 300) ** 2, 0.0, max_evals=600), 300) < 1e-6


@pytest.mark.usefixtures("x64", "strict")
def test_leaves_of_mixed_precision():
    x0 = {"a": jnp.zeros(2, jnp.bfloat16), "b": jnp.zeros((), jnp.float32), "c": jnp.zeros((1, 2))}
    fun = lambda x: sum(jnp.sum((leaf.astype(float) - 1.5) ** 2) for leaf in x.values())
    x = sj.run(fun, x0, sj.auto(), steps=3000, bounds=sj.Box(-1.0, 9.0)).x
    for name, leaf in x.items():
        assert leaf.dtype == x0[name].dtype
        np.testing.assert_allclose(np.asarray(leaf, float), 1.5, atol=0.02)


def test_trains_a_network_of_a_thousand_weights():
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(64, 30)).astype(np.float32)
    targets = np.sin(inputs[:, 0]) + inputs[:, 1]
    x0 = [rng.normal(size=shape).astype(np.float32) / 6 for shape in ((30, 32), (32,))]
    loss = lambda w: jnp.mean((jnp.tanh(inputs @ w[0]) @ w[1] - targets) ** 2)
    result = sj.run(loss, x0, sj.auto(), steps=4000, record_every=200)
    assert max(jax.vmap(loss)(result.history.x)) <= loss(x0)
    assert loss(result.x) < loss(x0) / 20


@pytest.mark.usefixtures("x64")
def test_gradient_through_a_bounded_run_matches_a_finite_difference():
    def end(x0):
        fun = lambda x: jnp.sum((x - BEST[:2]) ** 2)
        return sj.run(fun, x0, sj.auto(), steps=30, bounds=sj.Box(-0.5, None)).x.sum()

    x0, h = jnp.array([0.3, -0.45]), jnp.array([1e-7, 2e-7])
    value = jax.jit(jax.value_and_grad(end))
    np.testing.assert_allclose(value(x0)[1] @ h, (value(x0 + h)[0] - value(x0 - h)[0]) / 2, 1e-5)


def test_refuses_a_bad_option():
    with pytest.raises(TypeError, match="`full_matrix` must be True, False or None"):
        sj.auto(full_matrix="yes")
