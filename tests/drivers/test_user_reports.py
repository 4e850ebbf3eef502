"""What users of other SPSA libraries report going wrong, tried on the default method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from black_boxes import X0, Recorded, assert_same, bowl, paired, single

import spsa_jax as sj

LOWER, UPPER = np.array([2.0, -4.0, -1.0]), np.array([5.0, 4.0, 1.05])


@pytest.mark.parametrize(
    "bounds",
    [
        list(zip(LOWER, UPPER, strict=True)),
        np.stack([LOWER, UPPER], axis=1),
        scipy.optimize.Bounds(LOWER, UPPER),
        sj.Box(LOWER, UPPER),
    ],
    ids=["pairs", "array", "Bounds", "Box"],
)
@pytest.mark.slow
def test_every_spelling_of_bounds_holds_and_does_not_bias_the_answer(bounds):
    fun = Recorded()
    result = sj.minimize(fun, X0, 2000, bounds=bounds)
    assert np.all((fun.points >= LOWER) & (fun.points <= UPPER))
    np.testing.assert_allclose(result.x, [2, 1, 1], atol=1e-3)


def test_no_evaluation_goes_uncounted():
    fun = Recorded()
    assert sj.minimize(fun, X0, 137).nfev == len(fun.points) == 137


def test_a_tolerance_does_not_switch_the_budget_off():
    # A quadratic would be solved exactly, which meets any tolerance.
    fun = Recorded(lambda x: bowl(x) ** 2)
    result = sj.scipy_method(fun, X0, tol=1e-300, maxfev=200)
    assert (result.nfev, len(fun.points), result.success, result.status) == (200, 200, False, 1)


def test_the_same_seed_gives_the_same_run_however_it_is_spelled():
    expected = sj.minimize(bowl, X0, 9, key=7)
    for key in (7, jax.random.key(7), jax.random.PRNGKey(7)):
        assert_same(sj.minimize(bowl, X0, 9, key=key), expected)
    assert np.max(abs(sj.minimize(bowl, X0, 9, key=8).x - expected.x)) > 0


@pytest.mark.parametrize("make", [sj.auto, single])
def test_a_reused_method_carries_nothing_over(make):
    method = make()
    sj.minimize(lambda x: bowl(x / 2), X0 + 1, 50, method)
    assert_same(sj.minimize(bowl, X0, 50, method), sj.minimize(bowl, X0, 50, make()))


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_the_scale_of_the_objective_does_not_matter(factor, offset):
    result = sj.minimize(lambda x: factor * bowl(x) + offset, X0, 1200)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-4, 1e4, np.array([1e-2, 1, 1e2])], ids=str)
def test_the_scale_of_the_parameters_does_not_matter(unit):
    result = sj.minimize(lambda x: bowl(x / unit), X0 * unit, 4000)
    np.testing.assert_allclose(result.x / unit, 1, atol=1e-3)


@pytest.mark.slow
def test_scale_is_a_hint_for_wildly_mixed_coordinates():
    unit = np.array([1e-9, 1, 1e9])
    result = sj.minimize(lambda x: bowl(x / unit), X0 * unit, 1200, scale=unit)
    np.testing.assert_allclose(result.x / unit, 1, atol=1e-3)


def test_a_flat_objective_divides_by_nothing():
    fun = Recorded(lambda x: 0.0)
    result = sj.minimize(fun, X0, 3000)
    assert result.success and result.fun == 0 and np.isfinite([*fun.points, result.x]).all()


def test_a_start_at_the_optimum_stays_there():
    result = sj.minimize(lambda x: x @ x, np.zeros(3), 1200)
    assert result.success and np.abs(result.x).max() < 1e-3


def test_a_spike_at_the_end_does_not_move_the_answer():
    result = sj.minimize(Recorded(at={1199: 1e12, 1200: -1e12}), X0, 1200)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_a_run_that_ends_on_failures_says_so():
    result = sj.minimize(Recorded(at=dict.fromkeys(range(180, 201))), X0, 200)
    assert not result.success and result.skipped == 21


def test_a_run_can_be_stopped_saved_and_extended(tmp_path):
    path = tmp_path / "run"
    stopped = sj.minimize(bowl, X0, 500, callback=lambda step: step.nfev == 40, checkpoint=path)
    assert stopped.nfev == sj.Optimizer.load(path).result.nfev == 40
    assert_same(sj.minimize(bowl, X0, 600, checkpoint=path), sj.minimize(bowl, X0, 600))


def test_the_objective_gets_its_arguments_and_nothing_else():
    extra, calls = (object(), "name", [1, 2]), []
    sj.minimize(lambda *args, **kwargs: calls.append((args, kwargs)) or 1.0, X0, 5, args=extra)
    assert [(args[0].shape, args[1:], kwargs) for args, kwargs in calls] == [((3,), extra, {})] * 5


@pytest.mark.slow
def test_one_float32_field_does_not_drag_the_others_down():
    x0 = {"coarse": np.zeros(1, np.float32), "fine": np.zeros(2)}
    fun = Recorded(lambda x: bowl(x["coarse"].astype(float)) + bowl(x["fine"] - 1e-9))
    result = sj.minimize(fun, x0, 1200)
    for x in [*fun.points, result.x, result.last]:
        assert (x["coarse"].dtype, x["fine"].dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(result.x["fine"], 1, atol=1e-3)
    assert np.all(result.x["fine"] != result.x["fine"].astype(np.float32))


@pytest.mark.parametrize("dtype", [np.float16, jnp.bfloat16])
def test_half_precision_neither_drifts_nor_stands_still(dtype):
    x0 = np.array([100, -100, 50], dtype)
    still = sj.minimize(lambda x: 1.0, x0, 300, paired(gain=1e-6))
    assert still.last.dtype == dtype and np.array_equal(still.last, x0)
    moving = sj.minimize(lambda x: bowl(x.astype(float)), x0, 2000, paired(gain=1e-6))
    assert np.abs(moving.last.astype(float) - 1).max() < 0.1


@pytest.mark.parametrize("budget", [1, 2, 9])
def test_progress_works_on_short_runs_and_changes_nothing(budget, capsys):
    result = sj.minimize(bowl, X0, budget, progress=True)
    assert f"{budget}/{budget}" in capsys.readouterr().err
    assert_same(result, sj.minimize(bowl, X0, budget))
    assert capsys.readouterr() == ("", "")


def test_some_evaluations_may_fail():
    failures = dict.fromkeys(np.flatnonzero(np.random.default_rng(0).random(2000) < 0.2) + 1)
    result = sj.minimize(Recorded(at=failures), X0, 2000)
    assert result.success and result.skipped == len(failures)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
