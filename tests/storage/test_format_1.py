"""What format 1 stored still opens, and carries on from what it holds.

Its files in `checkpoints/` were written by commit ba99341, by the calls below. They must never be
written again.
"""

import contextlib
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as orbax
import pytest
from black_boxes import Recorded, centered
from cases import X0, bowl, paper_method
from flax import serialization
from optax_loops import bowl as tree_bowl
from optax_loops import step

import spsa_jax as sj

FOLDER = Path(__file__).parents[1] / "checkpoints"
START = X0.astype(float)


def numpy_bowl(x):
    return np.sum((x - 1) ** 2)


CALLS = {
    "run_descent": lambda count, fun=bowl, **more: sj.run(
        fun, START, paper_method(average_from=9), steps=count, runs=2, record_every=20, **more
    ),
    "minimize_descent": lambda count, **more: sj.minimize(
        numpy_bowl, START, count, centered(), **more
    ),
    "run_auto": lambda count, fun=bowl, **more: sj.run(fun, START, sj.auto(), steps=count, **more),
    "minimize_auto": lambda count, **more: sj.minimize(
        numpy_bowl, START, count, bounds=(-3, 3), **more
    ),
}


def copy(name, folder):
    return shutil.copy(FOLDER / f"v1_{name}.npz", folder)


@pytest.mark.parametrize("name", ["run_descent", "minimize_descent"])
def test_descent_goes_on_as_if_it_had_never_stopped(name, tmp_path, x64):
    path = copy(name, tmp_path)
    with pytest.raises(ValueError, match=r"holds (40|39)"):
        CALLS[name](38, checkpoint=path)
    CALLS[name](51, checkpoint=path)
    resumed, whole = CALLS[name](60, checkpoint=path), CALLS[name](60)
    np.testing.assert_array_equal(resumed.nfev, whole.nfev)
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-8)


def test_explicit_parts_give_the_released_numbers():
    released = [1.5545961064827007, -0.40359059800418423, 0.7995832746183948]
    np.testing.assert_allclose(CALLS["minimize_descent"](60).x, released, rtol=1e-9)


@pytest.mark.parametrize(
    "name", [pytest.param("run_auto", marks=pytest.mark.slow), "minimize_auto"]
)
def test_auto_goes_on_from_where_it_was(name, tmp_path, x64):
    path = copy(name, tmp_path)
    center = np.load(path)["state/1"].ravel()
    # The file of `run` knows its objective only by steps that `auto` no longer takes.
    doubt = (
        pytest.warns(UserWarning, match="`fun`") if name == "run_auto" else contextlib.nullcontext()
    )
    with doubt:
        opened = CALLS[name](40, checkpoint=path)
    np.testing.assert_array_equal(opened.last, center)
    with doubt:
        resumed = CALLS[name](200, checkpoint=path)
    assert (opened.nfev, resumed.nfev) == (40, 200) and bowl(resumed.x) < 1e-9 < bowl(opened.x) < 5


def test_another_objective_is_still_refused(tmp_path, x64):
    with pytest.raises(ValueError, match="`fun`"):
        CALLS["run_descent"](
            60, fun=lambda x: bowl(x + 1), checkpoint=copy("run_descent", tmp_path)
        )


def test_another_optimizer_is_still_refused(tmp_path):
    method = sj.descent(centered().estimator, optax.adam(0.5))
    with pytest.raises(ValueError, match="the optimizer"):
        sj.minimize(numpy_bowl, START, 60, method, checkpoint=copy("minimize_descent", tmp_path))


def test_a_point_that_was_out_can_still_be_told():
    optimizer = sj.Optimizer.load(FOLDER / "v1_optimizer_auto.npz")
    result, fun = optimizer.result, Recorded(lambda p: numpy_bowl(p["b"]) + numpy_bowl(p["a"]))
    np.testing.assert_allclose(result.x["b"], [1.0016652718015, 0.9972312411046, 1.0039563484456])
    assert (result.nfev, result.fun) == (300, pytest.approx(0.001695048162))
    for _ in range(100):
        optimizer.tell(fun(optimizer.ask()))
    np.testing.assert_allclose(
        fun.points[0]["b"], [0.9944235062514, 0.9996271691113, 0.9991011842505]
    )
    assert max(map(fun.fun, fun.points)) < 50 and optimizer.result.fun < 1e-9


def stored(name):
    return serialization.msgpack_restore((FOLDER / f"v1_optax_{name}.msgpack").read_bytes())


def train(tx, params, state, steps):
    return jax.lax.scan(
        lambda c, _: (step(tx, tree_bowl, *c), None), (params, state), length=steps
    )[0]


def test_the_state_of_spsa_with_a_rate_is_upgraded():
    tx, old = sj.spsa(0.01), stored("rate")
    state = sj.upgrade(old["state"], like=tx.init(old["params"]))
    kept = serialization.to_state_dict(state)
    del kept["inner"]["progress"], kept["trend"], kept["links"]
    jax.tree.map(np.testing.assert_array_equal, kept, old["state"])
    params, state = train(tx, old["params"], state, 300)
    assert state.steps == 450 and tree_bowl(params) < tree_bowl(old["params"])


@pytest.mark.parametrize("name", ["auto", "auto_large"])
def test_the_upgrade_keeps_all_that_the_search_had_learned(name):
    old = stored(name)
    new = sj.upgrade(old["state"], like=sj.spsa(method=sj.auto()).init(old["params"])).inner
    search = new.search
    kept = {"mixing": search.shape, "lag": new.lag, "misses": new.misses}
    same_name = ("widths", "recent", "progress", "proven", "searched", "miss_rate")
    kept |= {field: getattr(search, field) for field in same_name}

    def numbers(tree):
        return [x for leaf in jax.tree.leaves(tree) for x in np.ravel(leaf)]

    for field, found in kept.items():
        found, expected = serialization.to_state_dict(found), old["state"]["inner"][field]
        np.testing.assert_array_equal(numbers(found), numbers(expected), err_msg=field)


@pytest.mark.parametrize("name", [pytest.param("auto", marks=pytest.mark.slow), "auto_large"])
def test_the_state_of_auto_is_upgraded(name, tmp_path):
    tx, old = sj.spsa(method=sj.auto()), stored(name)
    # The template need not be of the parameters that were reached.
    like = optax.chain(tx).init(jax.tree.map(jnp.zeros_like, old["params"]))
    (state,) = sj.upgrade({"0": old["state"]}, like=like)
    widths = jnp.hstack(jax.tree.leaves(state.inner.search.widths))
    np.testing.assert_array_equal(
        widths, jnp.hstack(jax.tree.leaves(old["state"]["inner"]["widths"]))
    )
    params, after = train(tx, old["params"], state, 300)
    assert after.steps == 450 and tree_bowl(params) < 0.7 * tree_bowl(old["params"])

    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", after)
        checkpointer.wait_until_finished()
        nested = checkpointer.restore(tmp_path / "state")
    for form in (nested, jax.tree.leaves(after)):
        jax.tree.map(np.testing.assert_array_equal, sj.upgrade(form, like=like[0]), after)
    with pytest.raises(ValueError, match="`stored` has shape"):
        sj.upgrade(old["state"], like=tx.init(jax.tree.map(lambda x: jnp.ones(2), params)))
