"""A run carries on from `state=` within other bounds than it had."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from black_boxes import X0, Recorded, centered

import spsa_jax as sj

HESSIAN = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1]], np.float32)
NOISE = 0.05
# All have one form, so that they share their programs. The others shut out `X0`.
WIDE = np.array([(-9.0, 9)] * 3)
AROUND_THE_ANSWER = np.array([(0.7, 1.3)] * 3)
BESIDE_THE_ANSWER = np.array([(2.0, 4), (-1, 3), (-1, 3)])

narrower = pytest.mark.parametrize(
    ("bounds", "optimum"),
    [(AROUND_THE_ANSWER, [1, 1, 1]), (BESIDE_THE_ANSWER, [2, 0.5, 1])],
    ids=["around", "beside"],
)


def valley(x):
    return (x - 1) @ HESSIAN @ (x - 1)


def noisy_valley(noise):
    rng = np.random.default_rng(0)
    return Recorded(lambda x: valley(x) + noise * rng.normal())


def averaged():
    return sj.descent(sj.two_point(sj.iid(), 0.3), optax.sgd(0.1), average_from=100)


class KeepsItsBest(sj.Method):
    exploration = sj.iid()

    def init(self, params):
        return jnp.inf

    def ask(self, state, params, xi, step):
        return params[None] + 0.1 * xi

    def tell(self, state, params, xi, values, step):
        moved = jnp.where(values[0] < state, params + 0.1 * xi[0], params)
        return moved, jnp.minimum(values[0], state)


def is_within(bounds, *points):
    points = np.vstack(points)
    return np.all((bounds[:, 0] <= points) & (points <= bounds[:, 1]))


@narrower
@pytest.mark.parametrize(
    ("make", "noise"), [(sj.auto, NOISE), (sj.auto, 0), (averaged, NOISE), (KeepsItsBest, 0)]
)
def test_minimize_finds_the_optimum_within_narrower_bounds(make, noise, bounds, optimum):
    fun = noisy_valley(noise)
    first = sj.minimize(fun, X0, 600, make(), bounds=WIDE)
    assert is_within(AROUND_THE_ANSWER, first.x, first.last)
    result = sj.minimize(fun, X0, 1000, make(), bounds=bounds, state=first.state)
    assert is_within(bounds, result.x, result.last, *fun.points[600:])
    assert result.success and result.nfev == len(fun.points) == 1600
    assert result.improved is not False
    np.testing.assert_allclose(result.x, optimum, atol=0.1)


def test_bounds_that_hold_the_answer_keep_it_and_others_claim_no_value():
    first = sj.minimize(noisy_valley(NOISE), X0, 600, bounds=WIDE)
    around = sj.Optimizer(X0, bounds=AROUND_THE_ANSWER, state=first.state).result
    assert (around.x.tolist(), around.fun) == (first.x.tolist(), first.fun)
    beside = sj.Optimizer(X0, bounds=BESIDE_THE_ANSWER, state=first.state).result
    assert is_within(BESIDE_THE_ANSWER, beside.x, beside.last) and np.isnan(beside.fun)


def test_of_the_pending_points_those_inside_are_kept(tmp_path):
    optimizer = sj.Optimizer(X0, centered(), bounds=WIDE)
    for _ in range(31):
        optimizer.tell(valley(optimizer.ask()))
    pending = optimizer.ask(5)
    first = optimizer.result
    fun = Recorded(valley)
    sj.minimize(fun, X0, 30, centered(), bounds=WIDE + 20, state=first.state)
    assert is_within(WIDE + 20, *fun.points)

    bounds = np.stack([np.min(pending, axis=0), np.max(pending, axis=0)], axis=1)
    sj.Optimizer(X0, centered(), bounds=bounds, state=first.state).save(tmp_path / "run")
    optimizer = sj.Optimizer.load(tmp_path / "run", centered())
    for point in pending:
        optimizer.tell(valley(point), x=point)
    assert optimizer.result.nfev == 36 and is_within(bounds, *optimizer.ask(9))


@narrower
@pytest.mark.parametrize("make", [lambda: sj.auto(model=False), averaged], ids=["auto", "descent"])
def test_run_finds_it_too(make, bounds, optimum):
    def fun(x, key, bounds):
        is_inside = jnp.all((bounds[:, 0] <= x) & (x <= bounds[:, 1]))
        return jnp.where(is_inside, valley(x) + NOISE * jax.random.normal(key), jnp.nan)

    def run(bounds, state=None):
        bounds = np.float32(bounds)
        options = {"args": (bounds,), "has_key": True, "bounds": bounds, "state": state}
        return sj.run(fun, np.float32(X0), make(), steps=1500, **options)

    result = run(bounds, run(WIDE).state)
    assert result.success and (result.nit, result.skipped) == (3000, 0)
    np.testing.assert_allclose(result.x, optimum, atol=0.1)
