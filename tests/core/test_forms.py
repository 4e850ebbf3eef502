"""Parameters come back as they went in, and other inputs are read as people write them."""

import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from black_boxes import X0, Recorded, bowl, paired
from cases import finish, start_python
from flax.core import FrozenDict

import spsa_jax as sj


class Tensor(np.ndarray):
    """An array with an attribute, as PennyLane's has."""

    def __array_finalize__(self, source):
        self.requires_grad = getattr(source, "requires_grad", True)


def frozen_tensor():
    tensor = np.zeros(2).view(Tensor)
    tensor.requires_grad = False
    return tensor


def nested():
    series = pd.Series([0.0, 0.0], ["width", "angle"], name="start")
    frame = pd.DataFrame(0.0, pd.MultiIndex.from_tuples([("b", 1), ("a", 2)]), ["y", "x"])
    return {"z": [{"series": series, "frame": frame}], "a": {9: frozen_tensor(), 1: [0, 0]}}


def assert_written_like_nested(x):
    ((inner,), numbered) = x.values()
    assert (list(x), list(inner), list(numbered)) == (["z", "a"], ["series", "frame"], [9, 1])
    series, frame = inner.values()
    assert (list(series.index), series.name) == (["width", "angle"], "start")
    assert (list(frame.index), list(frame.columns)) == ([("b", 1), ("a", 2)], ["y", "x"])
    assert type(numbered[9]) is Tensor and numbered[9].requires_grad is False
    assert type(numbered[1]) is np.ndarray


def test_the_form_holds_everywhere(tmp_path):
    fun, reports = Recorded(lambda x: sum(bowl(np.asarray(a)) for a in jax.tree.leaves(x))), []
    path = tmp_path / "run"
    result = sj.minimize(fun, nested(), 800, paired(), callback=reports.append, checkpoint=path)
    loaded = sj.Optimizer.load(path, paired())
    twin = copy.copy(loaded)
    for x in (fun.points[0], reports[0].x, reports[0].last, result.x, result.last):
        assert_written_like_nested(x)
    for x in (loaded.ask(), loaded.ask_all()[1], loaded.result.x, twin.ask()):
        assert_written_like_nested(x)
    assert fun.fun(result.x) < 1e-6 and "width" not in repr(result)


def model(width, angle):
    return (width - 1) ** 2 + (angle - 2) ** 2


@pytest.mark.parametrize("container", [dict, FrozenDict])
@pytest.mark.parametrize(
    "solve",
    [
        lambda fun, x0: sj.minimize(fun, x0, 600, paired()).x,
        lambda fun, x0: sj.minimize(fun, x0, 600, paired(), jit=True).x,
        lambda fun, x0: sj.run(fun, x0, paired(), steps=150).x,
        lambda fun, x0: sj.run(fun, lambda key: x0, paired(), steps=150).last,
        lambda fun, x0: (
            sj.run(fun, None, paired(), steps=150, state=sj.run(fun, x0, paired(), steps=1).state).x
        ),
        lambda fun, x0: sj.theory.predict(fun, sj.two_point(sj.iid(), 0.1), x0, samples=2048).root,
    ],
    ids=["minimize", "jit", "run", "drawn", "state", "theory"],
)
def test_keys_keep_their_order(solve, container):
    x = solve(lambda p: model(*p.values()), container({"width": 0.0, "angle": 0.0}))
    np.testing.assert_allclose([x["width"], x["angle"]], [1, 2], atol=1e-3)
    assert type(x) is container


def test_a_result_of_run_and_its_args_keep_their_order():
    x0, target = {"width": 0.0, "angle": 0.0}, {"width": 1.0, "angle": 2.0}

    def fun(p, t):
        return sum((a - b) ** 2 for a, b in zip(p.values(), t.values(), strict=True))

    result = sj.run(fun, x0, paired(), steps=150, args=(target,), record_every=50)
    assert list(result.x) == list(result.last) == list(result.history.x) == list(x0)
    np.testing.assert_allclose(list(result.x.values()), [1, 2], atol=1e-3)


def test_an_optax_loss_gets_the_order_of_the_parameters():
    seen, params, tx = [], {"width": 0.0, "angle": 0.0}, sj.spsa(0.1)
    tx.update(None, tx.init(params), params, value_fn=lambda p: seen.extend(p) or 0.0)
    assert seen == ["width", "angle"]


SERIES = pd.Series({"width": 0.0, "angle": 0.0})
LOWER, UPPER = pd.Series({"angle": -1, "width": -2}), pd.Series({"angle": 0.5, "width": 9})


@pytest.mark.parametrize(
    "bounds", [sj.Box(LOWER, UPPER), (LOWER, UPPER), sj.Box(upper={"angle": 0.5, "width": None})]
)
def test_bounds_and_scale_match_by_label(bounds):
    fun, scale = Recorded(lambda p: model(p.width, p.angle)), pd.Series({"angle": 1, "width": 2})
    result = sj.minimize(fun, SERIES, 600, paired(), bounds=bounds, scale=scale)
    np.testing.assert_allclose(result.x, [1, 0.5], atol=0.05)
    plain = sj.Optimizer(SERIES, paired()).ask()
    np.testing.assert_allclose(fun.points[0] / plain, [2, 1])


def test_labels_that_do_not_match_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"`bounds`.*\['angel', 'angle'\]"):
        sj.Optimizer(SERIES, paired(), bounds=sj.Box(pd.Series({"width": 0, "angel": 0})))
    result = sj.minimize(bowl, SERIES, 4, paired(), checkpoint=tmp_path / "run")
    for how in ({"state": result.state}, {"checkpoint": tmp_path / "run"}):
        with pytest.raises(ValueError, match="labels"):
            sj.minimize(bowl, SERIES[::-1], 8, paired(), **how)


@pytest.mark.slow
def test_pandas_stays_optional():
    code = """
import sys, numpy as np, spsa_jax as sj
sj.Optimizer({"b": np.zeros(2), "a": 1.0}, bounds=sj.Box(-1.0)).ask()
print("pandas" in sys.modules)
"""
    assert finish(start_python(code)).split() == ["False"]


@pytest.mark.parametrize("row", [np.array, list])
def test_lower_and_upper_at_two_coordinates_are_warned_of(row):
    with pytest.warns(UserWarning, match=r"0 ≤ x\[0\] ≤ 3.*0 ≤ x\[0\] ≤ 5.*Box") as caught:
        sj.Optimizer([1, 6], paired(), bounds=(row([0, 3]), row([5, 10])))
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spell", [lambda pairs: pairs, np.array, lambda p: np.array(p).tolist()])
def test_plain_pairs_are_not(spell):
    x = sj.Optimizer([1, 6], paired(), bounds=spell([(0, 3), (5, 10)])).ask()
    assert x[0] <= 3 and x[1] >= 5


@pytest.mark.parametrize("solve", [sj.Optimizer, lambda x0: sj.run(bowl, x0, paired(), steps=1)])
def test_a_module_with_a_function_in_it_is_explained(solve):
    with pytest.raises(TypeError, match=r"`x0.activation`.*eqx.partition"):
        solve(eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0)))


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda: optax.noisy_sgd(0.01, key=jax.random.key(1)),
        lambda: optax.MultiSteps(optax.sgd(0.1), 2),
    ],
)
def test_any_optax_optimizer_runs_and_saves(optimizer, tmp_path):
    method = sj.descent(sj.two_point(sj.iid(), 0.1), optimizer())
    for budget in (2000, 4000):
        result = sj.minimize(bowl, X0, budget, method, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(result.x, 1, atol=0.05)


@pytest.mark.parametrize(
    "solve",
    [
        lambda **how: sj.minimize(bowl, X0, 40, paired(), bounds=(-9, 9), callback=id, **how),
        lambda **how: sj.minimize(bowl, X0, 40, paired(), jit=True, **how),
        lambda **how: sj.run(bowl, X0, paired(), steps=10, runs=3, **how),
    ],
    ids=["minimize", "jit", "run"],
)
def test_a_transfer_guard_is_no_obstacle(solve, tmp_path):
    key = jax.random.key(3)
    with jax.transfer_guard("disallow"):
        guarded = solve(key=key, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(guarded.x, solve(key=key).x)


def test_a_legacy_key_of_another_generator_is_its_typed_key():
    with jax.default_prng_impl("rbg"):
        legacy, typed, other = (
            sj.Optimizer(X0, paired(), key).ask()
            for key in (jax.random.PRNGKey(1), jax.random.key(1), jax.random.PRNGKey(2))
        )
    assert jnp.array_equal(legacy, typed) and not jnp.array_equal(legacy, other)
