"""Ask and tell, and the file that `save` writes."""

import collections
import copy
import decimal
import fractions
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from black_boxes import (
    EVALUATIONS_PER_STEP,
    X0,
    assert_same,
    bowl,
    centered,
    paired,
    single,
)

import spsa_jax as sj

every_method = pytest.mark.parametrize("make", EVALUATIONS_PER_STEP)


def advance(optimizer, evaluations, fun=bowl):
    for _ in range(evaluations):
        optimizer.tell(fun(optimizer.ask()))
    return optimizer


@every_method
def test_the_plain_loop_is_minimize(make):
    result = advance(sj.Optimizer(X0, make(), key=3), 60).result
    assert_same(result, sj.minimize(bowl, X0, 60, make(), key=3))
    assert (result.nfev, result.nit) == (60, 60 // EVALUATIONS_PER_STEP[make])


def test_a_step_follows_the_equation():
    optimizer = sj.Optimizer(X0, paired(gain=0.1, rate=0.3))
    points = np.array(optimizer.ask_all())
    xi = (points[:2] - X0) / 0.1
    np.testing.assert_allclose(points[2:], X0 - 0.1 * xi)
    optimizer.tell_all([5.0, 1.0, 2.0, 7.0])
    estimate = (xi[0] * (5 - 2) + xi[1] * (1 - 7)) / (2 * 0.1) / 2
    np.testing.assert_allclose(optimizer.result.last, X0 - 0.3 * estimate, rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "sizes"), [(single, [1, 1]), (paired, [4, 4]), (centered, [1, 2])]
)
def test_whole_rounds_take_the_same_steps(make, sizes):
    optimizer, seen = sj.Optimizer(X0, make()), []
    for _ in range(10):
        points = optimizer.ask_all()
        seen.append(len(points))
        optimizer.tell_all(map(bowl, points))
    assert seen == sizes * 5
    assert_same(optimizer.result, advance(sj.Optimizer(X0, make()), sum(seen)).result)


def test_single_and_whole_rounds_mix():
    optimizer = advance(sj.Optimizer(X0, paired()), 1)
    first, *rest = optimizer.ask_all()
    np.testing.assert_array_equal(optimizer.ask(), first)
    optimizer.tell(bowl(first))
    optimizer.tell_all(np.array([bowl(x) for x in rest]))
    assert_same(optimizer.result, advance(sj.Optimizer(X0, paired()), 4).result)


def test_the_objective_gain_asks_for_the_centre_first():
    optimizer = advance(sj.Optimizer(X0, centered()), 6)
    np.testing.assert_array_equal(optimizer.ask(), optimizer.result.last)


def test_a_failed_centre_spares_the_probes():
    optimizer = sj.Optimizer(X0, centered())
    optimizer.ask()
    optimizer.tell(None)
    result = optimizer.result
    assert (result.nfev, result.nit, result.skipped) == (1, 1, 1)
    np.testing.assert_array_equal(optimizer.ask(), X0)


def test_points_and_results_belong_to_the_caller():
    optimizer = sj.Optimizer(X0, centered())
    for _ in range(9):
        optimizer.ask()[:] = np.nan
        result = optimizer.result
        for array in (result.x, result.last, result.state.position.iterate.params):
            array[:] = np.nan
        optimizer.tell(bowl(optimizer.ask()))
    assert_same(optimizer.result, advance(sj.Optimizer(X0, centered()), 9).result)


def test_the_result_before_any_step_is_the_start():
    result = sj.Optimizer(X0, single()).result
    np.testing.assert_array_equal(result.x, X0)
    assert result.nfev == 0 and np.isnan(result.fun)


def test_tell_needs_an_ask():
    optimizer = sj.Optimizer(X0, paired())
    with pytest.raises(RuntimeError, match="needs an `ask`"):
        optimizer.tell(1.0)
    advance(optimizer, 1)
    with pytest.raises(RuntimeError, match="needs an `ask`"):
        optimizer.tell(1.0)
    with pytest.raises(RuntimeError, match="needs an `ask_all`"):
        optimizer.tell_all([1.0] * 3)
    assert optimizer.result.nfev == 1


@pytest.mark.parametrize(
    "value",
    [
        2,
        np.float16(2),
        np.array([[2]]),
        [2.0],
        jnp.array([2], jnp.bfloat16),
        fractions.Fraction(2),
        decimal.Decimal(2),
    ],
    ids=repr,
)
def test_anything_that_is_one_number_counts(value):
    assert advance(sj.Optimizer(X0, single()), 1, lambda x: value).result.fun == 2


@pytest.mark.parametrize("value", [None, np.nan, np.inf, -np.inf, np.ma.masked, [None]], ids=repr)
def test_a_failed_evaluation_changes_nothing(value):
    optimizer = advance(sj.Optimizer(X0, single()), 30)
    before = optimizer.result
    after = advance(optimizer, 1, lambda x: value).result

    def held(result):
        return result.state.position.iterate[:2]

    jax.tree.map(np.testing.assert_array_equal, held(after), held(before))
    assert (after.skipped, after.nfev, after.fun, after.success) == (1, 31, before.fun, True)


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (np.ones(2), ValueError, "one real number"),
        (np.ones(0), ValueError, "one real number"),
        ((1.0, np.ones(3)), ValueError, "one real number"),
        (np.complex64(1), ValueError, "complex"),
        ("1.0", TypeError, "one real number"),
        (np.str_("1.0"), TypeError, "one real number"),
        ({"loss": 1.0}, TypeError, "one real number"),
        (-1.0, ValueError, "Lower `floor`"),
    ],
)
def test_a_refused_value_can_be_told_again(value, error, words):
    optimizer = sj.Optimizer(X0, centered())
    x = optimizer.ask()
    with pytest.raises(error, match=words):
        optimizer.tell(value)
    optimizer.tell(bowl(x))
    assert_same(advance(optimizer, 5).result, advance(sj.Optimizer(X0, centered()), 6).result)


@pytest.mark.parametrize(
    ("values", "words"),
    [([1.0] * 3, "each of the 4 points"), ([1, 2, 3, "4"], "real number"), (1.0, "use `tell`")],
)
def test_refused_values_are_not_half_taken(values, words):
    optimizer = sj.Optimizer(X0, paired())
    optimizer.ask_all()
    with pytest.raises((TypeError, ValueError), match=words):
        optimizer.tell_all(values)
    assert optimizer.result.nfev == 0


def test_a_stopped_run_says_why_when_asked():
    optimizer = advance(sj.Optimizer(X0, single()), 100, lambda x: None)
    with pytest.raises(RuntimeError, match="NaN or infinity many times"):
        optimizer.ask()
    assert optimizer.result.status == sj.Status.NOT_FINITE


def test_it_points_to_run_inside_jit():
    with pytest.raises(TypeError, match="use `run`"):
        jax.jit(lambda x: sj.Optimizer(x, single()).ask())(X0)


def test_an_optimizer_with_a_random_state_resumes(tmp_path):
    def make():
        return sj.descent(sj.two_point(sj.iid(), 0.1), optax.noisy_sgd(0.1, key=1))

    optimizer = advance(sj.Optimizer(X0, make()), 10)
    optimizer.save(tmp_path / "run")
    loaded = sj.Optimizer.load(tmp_path / "run", make())
    assert_same(advance(loaded, 10).result, advance(optimizer, 10).result)


@every_method
def test_saving_at_any_moment_changes_nothing(make, tmp_path):
    path, optimizer = tmp_path / "run.npz", sj.Optimizer(X0, make(), key=5)
    for _ in range(6):
        x = optimizer.ask()
        optimizer.save(path)
        optimizer = sj.Optimizer.load(path, make())
        optimizer.tell(bowl(x))
        optimizer.save(path)
        optimizer = sj.Optimizer.load(path, make())
        with pytest.raises(RuntimeError, match="needs an `ask`"):
            optimizer.tell(1.0)
    assert_same(advance(optimizer, 30).result, advance(sj.Optimizer(X0, make(), key=5), 36).result)


@pytest.mark.slow
def test_load_and_copy_keep_the_default_method_and_its_space(tmp_path):
    optimizer = advance(sj.Optimizer(X0, key=2, bounds=[(2, 4), (-3, 3), (0, None)]), 20)
    x = optimizer.ask()
    optimizer.save(tmp_path / "run")
    twins = [
        sj.Optimizer.load(tmp_path / "run"),
        pickle.loads(pickle.dumps(optimizer)),
        copy.deepcopy(optimizer),
    ]
    expected = advance(optimizer, 100).result
    for twin in twins:
        np.testing.assert_array_equal(twin.ask(), x)
        assert_same(advance(twin, 100).result, expected)


Pair = collections.namedtuple("Pair", "first second")


@pytest.mark.parametrize("container", [lambda *items: items, Pair], ids=["tuple", "namedtuple"])
def test_a_pytree_comes_back_with_its_containers_and_dtypes(container, tmp_path):
    x0 = {"a": container(np.ones((2, 2)), {7: jnp.ones(2, jnp.bfloat16)}), "b": None, "c": 0.5}

    def fun(x):
        return sum(bowl(leaf.astype(float) + 1) for leaf in jax.tree.leaves(x))

    bounds = sj.Box(lower={"a": 0.75, "b": None, "c": None})
    optimizer = advance(sj.Optimizer(x0, paired(), bounds=bounds, scale=2), 9, fun)
    optimizer.save(tmp_path / "run")
    if container is Pair:
        with pytest.raises(ValueError, match=r"Pair.*`like=`"):
            sj.Optimizer.load(tmp_path / "run", paired())
    loaded = sj.Optimizer.load(tmp_path / "run", paired(), like=x0 if container is Pair else None)
    point = loaded.ask()
    assert jax.tree.structure(point) == jax.tree.structure(x0)
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(point))
    assert [leaf.dtype.name for leaf in jax.tree.leaves(point)] == [
        "float64",
        "bfloat16",
        "float64",
    ]
    assert_same(advance(loaded, 31, fun).result, advance(optimizer, 31, fun).result)
    np.testing.assert_array_equal(loaded.result.x["a"][0].min(), 0.75)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (None, "pass that method as `method=`"),
        (paired(), "`method`"),
        (single(eps=0.2), "`method`"),
        (single(rate=0.02002), "the optimizer or a schedule"),
    ],
)
def test_load_refuses_another_method(method, words, tmp_path):
    advance(sj.Optimizer(X0, single()), 5).save(tmp_path / "run")
    with pytest.raises(ValueError, match=words):
        sj.Optimizer.load(tmp_path / "run", method)


def test_the_file_is_plain_numpy_and_json(tmp_path):
    sj.Optimizer(X0, single(), key=7).save(tmp_path / "run")
    assert {path.name for path in tmp_path.iterdir()} == {"run", ".run.lock"}
    with np.load(tmp_path / "run", allow_pickle=False) as archive:
        members = dict(archive)
    header = json.loads(str(members["header"]))
    assert (header["version"], header["settings"]["key"]) == (4, [0, 7])
    np.testing.assert_array_equal(members["x0"], X0)
