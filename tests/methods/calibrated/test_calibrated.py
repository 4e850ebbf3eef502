"""What `calibrated` promises: no tuning, from any start and in any units."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_identical, bowl
from optax_loops import trace, train

import spsa_jax as sj
from spsa_jax._drivers._optax._rounding import random_updates

METHOD = sj.calibrated()
RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(RNG.normal(size=(10, 10)))[0].astype(np.float32)
INPUTS = RNG.normal(size=(1000, 10)).astype(np.float32)
TRUTH = ROTATION[0]


def ellipsoid(x):
    return jnp.sum(jnp.linspace(0.1, 1, 10) * (ROTATION @ (x - 1)) ** 2)


def kinks(x):
    return jnp.sum(abs(ROTATION @ (x - 1)))


def on_batches(loss, steps, x0, seeds=8, size=32):
    """Return each seed's parameters after every step, with a new batch in each."""

    def one(seed):
        rows = jax.random.randint(jax.random.key(seed), (steps, size), 0, len(INPUTS))
        return trace(sj.spsa(method=METHOD, key=seed), loss, x0, rows)[0]

    return np.asarray(jax.jit(jax.vmap(one))(jnp.arange(seeds)))


def test_other_units_give_the_same_steps():
    def end(unit, value_unit):
        def loss(x, unit, value_unit):
            return value_unit * ellipsoid(x / unit)

        x0 = np.float32(unit * np.arange(10))
        return sj.run(loss, x0, METHOD, steps=40, args=(unit, value_unit)).x / unit

    # Powers of two change no rounding.
    expected = end(1.0, 1.0)
    for units in (2.0**-30, 2.0**80), (2.0**30, 2.0**-80):
        np.testing.assert_allclose(end(*units), expected, rtol=1e-4)


@pytest.mark.parametrize("loss", [ellipsoid, kinks])
@pytest.mark.parametrize("start", [0, 1e-6])
def test_it_finds_the_units_from_a_start_that_hides_them(loss, start):
    for unit in 1e-5, 1.0, 1e5:

        def scaled(x, unit):
            return loss(x / unit)

        x0 = np.full(10, start * unit, np.float32)
        result = sj.run(scaled, x0, METHOD, steps=600, runs=16, args=unit)
        assert result.success.all()
        np.testing.assert_allclose(result.x / unit, 1, atol=1e-2)


def test_without_noise_the_gain_keeps_up_with_the_error():
    # A gain that narrowed only at the calm pace would lag, and leave several times this error.
    def loss(x):
        return jnp.sum(jnp.arange(1, 4) * x**2)

    result = sj.run(loss, np.ones(3, np.float32), METHOD, steps=200, runs=16)
    np.testing.assert_allclose(result.x, 0, atol=2e-5)


def test_it_passes_through_zero_on_a_noisy_loss():
    def loss(x, key):
        return (x + 1) ** 2 + 0.1 * jax.random.normal(key)

    result = sj.run(loss, 1.0, METHOD, steps=300, runs=32, has_key=True)
    np.testing.assert_allclose(result.x, -1, atol=0.2)


def test_it_leaves_a_plateau_wider_than_the_parameters():
    def loss(x):
        return jnp.sum(jnp.round(x / 100 - 3) ** 2)

    result = sj.run(loss, np.ones(3, np.float32), METHOD, steps=300, runs=16)
    np.testing.assert_array_equal(jax.vmap(loss)(result.x), 0)


@pytest.mark.optimized
def test_a_long_run_on_an_error_rate_keeps_what_it_gained():
    def error_rate(x, rows=slice(None)):
        inputs = jnp.asarray(INPUTS)[rows]
        return jnp.mean((inputs @ x > 0) != (inputs @ TRUTH > 0))

    errors = jax.vmap(jax.vmap(error_rate))(on_batches(error_rate, 20_000, jnp.zeros(10))[:, ::100])
    quarters = errors.reshape(len(errors), 4, -1).mean(axis=2)
    assert (quarters[:, -1] < quarters[:, 0]).all()
    # On a batch of 32, an error rate below 1/32 is mostly no error at all.
    assert quarters[:, -1].max() < 1 / 32


@pytest.mark.optimized
def test_an_error_rate_gives_up_few_classes():
    rng, classes, seeds = np.random.default_rng(1), 10, 96
    labels = jnp.arange(len(INPUTS)) % classes
    centers = rng.normal(size=(classes, 30))
    inputs = jnp.float32(centers[labels] + rng.normal(size=(len(labels), 30)))

    def is_right(w, rows):
        return jnp.argmax(inputs[rows] @ w, axis=1) == labels[rows]

    def loss(w, rows):
        return 1 - is_right(w, rows).mean()

    ends = on_batches(loss, 500, jnp.float32(rng.normal(size=(30, classes))), seeds, 64)[:, -1]
    recalls = np.array([is_right(w, slice(None)).reshape(-1, classes).mean(0) for w in ends])
    # The count is about Poisson. It is 4 here, and 27 if ties do not widen the early probes.
    assert np.sum(recalls < 0.5) < 4 + 4.5 * np.sqrt(4)


@pytest.mark.optimized
def test_skewed_batches_lead_to_their_mean():
    # A step that each batch normalized for itself would lead to the median, 0.45.
    samples = jnp.asarray(INPUTS[:, 0] ** 2)

    def loss(x, rows):
        return jnp.mean((x - samples[rows]) ** 2)

    ends = on_batches(loss, 4000, jnp.zeros(()), seeds=64, size=1)[:, 2000:].mean(axis=1)
    error = ends.std() / 8
    assert abs(ends.mean() - samples.mean()) < 4.5 * error < 0.05


def test_a_loss_that_never_changes_moves_nothing():
    tx = sj.spsa(method=METHOD)
    params, state = train(tx, lambda x: 0.1 + 0 * x.sum(), jnp.ones(3), 300)
    np.testing.assert_array_equal(params, 1)
    chex.assert_tree_all_finite(state)


def test_a_loss_with_no_bottom_is_no_success():
    assert not sj.run(jnp.sum, np.ones(3, np.float32), METHOD, steps=1000).success


def test_failed_batches_are_skipped():
    def loss(x, is_bad):
        return jnp.where(is_bad, jnp.nan, ellipsoid(x))

    is_bad = (np.arange(500) % 4 == 3) | (np.arange(500) // 50 == 1)
    params, states = trace(sj.spsa(method=METHOD), loss, jnp.zeros(10), is_bad)
    assert states.skipped[-1] == is_bad.sum() and states.status[99] == sj.Status.NOT_FINITE
    np.testing.assert_array_equal(params[99], params[49])
    np.testing.assert_allclose(params[-1], 1, atol=1e-3)


def test_probes_that_leave_the_domain_are_narrowed():
    def loss(x):
        return jnp.sum(x - 1e-3 * jnp.log(x))

    result = sj.run(loss, np.float32([2e-3, 1.0]), METHOD, steps=20, runs=8)
    assert (result.skipped >= 3).all() and (result.skipped < 20).all()


def test_bounds_and_scale():
    scale, seen = np.array([1e-3, 1, 1e3, 1]), []

    def loss(x):
        seen.append(x / scale)
        return np.sum((x / scale - [0.5, 0.5, 0.5, 3]) ** 2)

    options = {"bounds": sj.Box(0 * scale, scale), "scale": scale, "max_evals": 4400}
    result = sj.minimize(loss, 0.1 * scale, method=METHOD, **options)
    assert np.min(seen) >= 0 and np.max(seen) <= 1 and result.nfev == len(seen) == 4400
    # The slope into the bound is noise to the other coordinates. Over seeds they scatter by 0.014.
    np.testing.assert_allclose(result.x / scale, [0.5, 0.5, 0.5, 1], atol=4.5 * 0.014)


def test_values_may_come_late():
    optimizer = sj.Optimizer(np.zeros(3), method=METHOD)
    for _ in range(150):
        for point in optimizer.ask(4 * METHOD.points_per_step):
            optimizer.tell(np.sum((point - 1) ** 2), x=point)
    np.testing.assert_allclose(optimizer.result.x, 1, atol=1e-2)


def test_sweep_and_checkpoints(tmp_path):
    x0, path = np.float32([3, -2]), tmp_path / "run.npz"
    whole = sj.run(bowl, x0, METHOD, steps=30, runs=2)
    sj.run(bowl, x0, METHOD, steps=12, runs=2, checkpoint=path)
    assert_identical(sj.run(bowl, x0, METHOD, steps=30, runs=2, checkpoint=path).x, whole.x)
    with pytest.raises(ValueError, match=r"probes=8.*probes=4"):
        sj.run(bowl, x0, sj.calibrated(probes=4), steps=30, runs=2, checkpoint=path)
    swept = sj.sweep(bowl, x0, lambda unused: METHOD, {"unused": [0, 1]}, steps=30, runs=2)
    np.testing.assert_allclose(swept.x, [whole.x, whole.x], atol=1e-4)


def test_minimize_resumes(tmp_path):
    call = functools.partial(sj.minimize, lambda x: np.sum(x**4), [3.0, -2.0], method=METHOD)
    call(max_evals=110, checkpoint=tmp_path / "run.npz")
    assert_identical(call(max_evals=330, checkpoint=tmp_path / "run.npz").x, call(max_evals=330).x)


@pytest.mark.slow
def test_a_run_can_be_differentiated(x64):
    def end(shift):
        return sj.run(lambda x, s: bowl(x - s), np.zeros(2), METHOD, steps=12, args=shift).x.sum()

    expected = (end(0.3 + 1e-6) - end(0.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(end)(0.3), expected, rtol=1e-5)


def test_the_state_is_a_few_numbers_a_leaf_and_a_mask_holds(strict):
    params = {"frozen": jnp.ones(5), "half": jnp.ones((70, 70), jnp.bfloat16), "x": jnp.zeros(9)}
    tx = sj.spsa(method=METHOD, mask={"frozen": False, "half": True, "x": True})

    def loss(p):
        return jnp.sum(p["x"]) + jnp.sum(p["frozen"]) + jnp.sum(p["half"], dtype=jnp.float32)

    after, state = train(tx, loss, params, 3)
    larger = tx.init(params | {"half": jnp.ones((700, 700), jnp.bfloat16)})
    assert optax.tree.size(state) == optax.tree.size(larger)
    assert optax.tree.size(state._replace(trend=None)) < 120
    assert optax.tree.get(state, "gain") > 0 and optax.tree.get(state, "step_size") > 0
    np.testing.assert_array_equal(after["frozen"], 1)
    assert after["half"].dtype == jnp.bfloat16 and loss(after) < loss(params)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_steps_far_below_the_rounding_add_up(dtype):
    starts = jnp.array([1, -1, 0, 3e-6, 100], dtype)
    spacing = jnp.maximum(abs(starts.astype(jnp.float32)) * float(jnp.finfo(dtype).eps), 2**-24)
    params, steps, share = jnp.tile(starts, (500, 1)), 400, 0.01

    def nudge(params, word):
        center = params.astype(jnp.float32) + share * spacing
        return optax.apply_updates(params, random_updates(params, center, word)), None

    after, _ = jax.lax.scan(nudge, params, jax.random.bits(jax.random.key(0), steps, jnp.uint32))
    moved = (np.float64(after) - np.float64(params)) / np.asarray(spacing)
    # Each entry makes a binomial count of jumps, none longer than the spacing.
    np.testing.assert_allclose(
        moved.mean(0), steps * share, atol=4.5 * (steps * share / 500) ** 0.5
    )


@pytest.mark.optimized
def test_bfloat16_learns_as_float32_does():
    targets = INPUTS @ RNG.normal(size=(10, 500)).astype(np.float32) / 3

    def loss(w):
        return jnp.mean((INPUTS[:64] @ w.astype(jnp.float32) - targets[:64]) ** 2)

    start = RNG.normal(size=(10, 500)) / 3
    tx = sj.spsa(method=METHOD)
    half, single = (
        train(tx, loss, jnp.asarray(start, t), 1500)[0] for t in ("bfloat16", "float32")
    )
    # At best each of the 10,500 directions removes 1/5000 of the loss, which leaves an eighth.
    assert loss(single) < loss(start) / 2 and loss(half) < 1.2 * loss(single)


def test_no_probe_is_wider_than_max_gain():
    # The plateau calls for far pairs, and the slope beyond it for ever wider probes.
    points, limit = [], 0.05

    def loss(x):
        points.append(x)
        return -max(np.sum(x), 0.03)

    sj.minimize(loss, np.zeros(3), method=sj.calibrated(max_gain=limit), max_evals=550)
    by_step = np.reshape(points, (50, 11, 3))
    offsets = abs(by_step[:, 3:] - by_step[:, :1])
    # A uniform draw of variance 1 is at most √3, and so is a far pair's.
    assert 0.95 * limit * 3**0.5 < offsets.max() <= limit * 3**0.5
    assert abs(by_step[0, 1:3]).max() <= limit * 3**0.5

    grid = {"max_gain": [0.01, 0.1]}
    swept = sj.sweep(jnp.sum, np.zeros(3, np.float32), sj.calibrated, grid, steps=20)
    np.testing.assert_allclose(np.ravel(optax.tree.get(swept.state, "gains")), grid["max_gain"])


@pytest.mark.parametrize("option", [{"probes": 1}, {"max_gain": 0}])
def test_a_bad_option_is_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sj.calibrated(**option)
