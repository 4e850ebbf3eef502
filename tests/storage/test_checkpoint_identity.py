"""A checkpoint belongs to one problem, is always whole, and outlives an outage or an upgrade."""

import json
import os
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from black_boxes import X0, Recorded, bowl, single
from jax.experimental import io_callback

import spsa_jax as sj
from spsa_jax._drivers._blackbox import _optimizer
from spsa_jax._storage import _file

TABLE = np.linspace(0, 1, 1000, dtype=np.float32)
NUDGED = TABLE + 1e-6 * (np.arange(1000) == 500)


def run(path, steps, *, target=1.0, table=TABLE, far=0.0, late=0.01, observe=jnp.sin):
    def fun(x, target):
        return bowl(x - target) + 1000 + jnp.sum(x[0] * table) / 1000 + jnp.maximum(far * x[0], 99)

    rate = optax.piecewise_constant_schedule(0.01, {50: late})
    method = sj.descent(sj.two_point(sj.iid(), 0.1), optax.sgd(rate))
    return sj.run(fun, X0, method, steps=steps, args=target, observe=observe, checkpoint=path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"target": -1.0}, "`args`"),
        ({"table": NUDGED.astype(np.float32)}, "closes over"),
        ({"far": 0.5}, "`fun`"),
        ({"late": 0.02}, "schedule"),
        ({"observe": jnp.cos}, "`observe`"),
    ],
)
def test_a_change_that_the_first_steps_do_not_show_is_refused(change, cause, tmp_path):
    run(tmp_path / "run", 10)
    with pytest.raises(ValueError, match=cause):
        run(tmp_path / "run", 20, **change)


@pytest.mark.parametrize("draws", [{"bits": 8}, {"rank": 1}])
def test_cheaper_draws_are_another_method(draws, tmp_path):
    def solve(**draws):
        method = sj.descent(sj.two_point(sj.iid(**draws), 0.1), optax.sgd(0.01))
        return sj.minimize(bowl, X0, 10, method, checkpoint=tmp_path / "run")

    solve()
    with pytest.raises(ValueError, match="method"):
        solve(**draws)


@pytest.mark.slow
def test_auto_with_other_args_is_refused(tmp_path):
    def fun(x, t):
        return jnp.sum((x - t) ** 2) + 1000

    sj.run(fun, X0, sj.auto(), steps=50, args=1.0, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="`args`"):
        sj.run(fun, X0, sj.auto(), steps=50, args=-1.0, checkpoint=tmp_path / "run")


def test_a_sweep_whose_method_differs_away_from_its_first_point_is_refused(tmp_path):
    def sweep(power):
        def make(k):
            return sj.descent(sj.two_point(sj.iid(), 0.1), optax.sgd(0.01 * k**power))

        return sj.sweep(bowl, X0, make, {"k": [1.0, 2.0]}, steps=5, checkpoint=tmp_path / "run")

    np.testing.assert_array_equal(sweep(1).x, sweep(1).x)
    with pytest.raises(ValueError, match="`method`"):
        sweep(2)


def as_from_an_older_jax(path):
    """Give the file another version, and programs that were traced differently."""
    arrays = dict(np.load(path))
    header = json.loads(str(arrays["header"]))
    functions = header["settings"]["functions"]
    functions["versions"][0] = "0.1"
    for entries in functions["named"].values():
        for entry in entries:
            entry["digest"] = "older"
    np.savez(path, **{**arrays, "header": json.dumps(header)})


@pytest.mark.filterwarnings("error")
def test_after_an_upgrade_functions_are_known_by_their_values(tmp_path):
    path = tmp_path / "run.npz"
    run(path, 10)
    as_from_an_older_jax(path)
    for change in ({"table": -TABLE}, {"late": 0.5}, {"observe": jnp.cos}, {"target": 2.0}):
        with pytest.raises(ValueError, match="does not match"):
            run(path, 20, **change)
    np.testing.assert_array_equal(run(path, 20).x, run(None, 20).x)


def test_after_an_upgrade_a_callback_is_taken_on_trust(tmp_path):
    def fun(x):
        return jax.pure_callback(np.square, jax.typeof(x), x)

    sj.run(fun, 1.0, single(), steps=5, checkpoint=tmp_path / "run.npz")
    as_from_an_older_jax(tmp_path / "run.npz")
    with pytest.warns(UserWarning, match="another version"):
        assert sj.run(fun, 1.0, single(), steps=9, checkpoint=tmp_path / "run.npz").nit == 9


@pytest.mark.parametrize(
    "make",
    [
        lambda t: (t,),
        lambda t: (np.full(50, t),),
        lambda t: ({"data": [0, t]},),
        lambda t: (types.SimpleNamespace(target=t),),
        lambda t: (pd.DataFrame({"name": ["a"], "target": [t]}),),
        lambda t: (None,) * int(t),
    ],
)
def test_minimize_refuses_other_args(make, tmp_path):
    def go(t):
        return sj.minimize(
            lambda x, *_: bowl(x), X0, 5, single(), args=make(t), checkpoint=tmp_path / "run"
        )

    assert go(1.0).nfev == go(1.0).nfev == 5
    with pytest.raises(ValueError, match="`args`"):
        go(2.0)


@pytest.mark.parametrize("jit", [False, True])
def test_minimize_refuses_another_closed_over_array(jit, tmp_path):
    def go(data):
        return sj.minimize(
            lambda x: bowl(x - data), X0, 5, single(), jit=jit, checkpoint=tmp_path / "run"
        )

    assert go(np.ones(3)).nfev == go(np.ones(3)).nfev == 5
    with pytest.raises(ValueError, match="closes over"):
        go(np.zeros(3))


def test_minimize_warns_of_other_code_or_another_number(tmp_path):
    def go(fun):
        return sj.minimize(fun, X0, 5, single(), checkpoint=tmp_path / "run")

    def shifted(shift):
        return lambda x: bowl(x - shift)

    go(shifted(1.0))
    with pytest.warns(UserWarning, match="`shift` changed"):
        go(shifted(2.0))
    with pytest.warns(UserWarning, match="code of `fun` changed"):
        go(bowl)


@pytest.mark.filterwarnings("error")
def test_what_the_objective_itself_changes_is_not_data(tmp_path):
    total = np.zeros(3)

    def fun(x, log, rng):
        log.append(x)
        total[:] += x
        return bowl(x) + rng.normal()

    for budget in (5, 10):
        args = ([None] * budget, np.random.default_rng())
        assert sj.minimize(fun, X0, budget, args=args, checkpoint=tmp_path / "run").nfev == budget


@pytest.mark.parametrize("make", [sj.auto, single])
@pytest.mark.parametrize("good", [0, 50])
@pytest.mark.parametrize("how", ["checkpoint", "state", "load"])
def test_minimize_carries_on_after_an_outage(how, good, make, tmp_path):
    path, fun = tmp_path / "run", Recorded(at=dict.fromkeys(range(good + 1, good + 101)))
    stopped = sj.minimize(fun, X0, 2000, make(), checkpoint=path)
    assert (stopped.status, stopped.nfev) == (sj.Status.NOT_FINITE, good + 100)
    if how == "checkpoint":
        result = sj.minimize(fun, X0, 2000, make(), checkpoint=path)
    else:
        state = (stopped if how == "state" else sj.Optimizer.load(path, make()).result).state
        result = sj.minimize(fun, X0, 1900 - good, make(), state=state)
    assert result.success and result.nfev == len(fun.points) == 2000
    assert np.abs(fun.points[good + 100] - stopped.last).max() < 5
    np.testing.assert_allclose(result.x, 1, atol=0.2)


def test_run_carries_on_after_an_outage(tmp_path):
    measure = Recorded(at=dict.fromkeys(range(51, 151), np.nan))
    scalar = jax.ShapeDtypeStruct((), np.float32)

    def fun(x):
        return io_callback(lambda y: np.float32(measure(y)), scalar, x)

    def go(**how):
        return sj.run(fun, X0, single(), steps=400, record_every=50, **how)

    stopped = go(checkpoint=tmp_path / "run")
    assert (stopped.status, stopped.nit) == (sj.Status.NOT_FINITE, 150)
    result = go(checkpoint=tmp_path / "run")
    assert result.success and result.nit == len(measure.points) == 400
    np.testing.assert_array_equal(result.history.x[:3], stopped.history.x[:3])
    assert go(state=stopped.state).nit == 550


def test_writers_that_share_a_path_leave_it_whole(tmp_path):
    def hammer(key):
        optimizer = sj.Optimizer(np.zeros(3000), single(), key=key)
        for _ in range(40):
            optimizer.save(tmp_path / "run")
            assert len(dict(np.load(tmp_path / "run"))["x0"]) == 3000

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(hammer, range(3)))
    assert sorted(os.listdir(tmp_path)) == [".run.lock", "run"]


FRONT_ENDS = {
    "run": lambda path: sj.run(bowl, X0, single(), steps=2, checkpoint=path),
    "minimize": lambda path: sj.minimize(bowl, X0, 2, single(), checkpoint=path),
    "save": lambda path: sj.Optimizer(X0, single()).save(path),
}


@pytest.mark.parametrize("write", FRONT_ENDS.values(), ids=FRONT_ENDS)
def test_paths_as_people_write_them(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    with pytest.raises(TypeError, match="path of a file"):
        write(True)
    for folder in ("out/", tmp_path, ""):
        with pytest.raises(ValueError, match="names a folder"):
            write(folder)
    write("~/run.npz")
    assert os.listdir() == ["home"] and sorted(os.listdir("home")) == [".run.npz.lock", "run.npz"]


@pytest.mark.parametrize("write", FRONT_ENDS.values(), ids=FRONT_ENDS)
@pytest.mark.parametrize("first", ["minimize", "run"])
def test_a_second_writer_is_refused(first, write, tmp_path, monkeypatch):
    monkeypatch.setattr(_optimizer, "_SAVE_SECONDS", 0.01)
    path, errors = tmp_path / "run", []
    save = _file.save

    def save_and_intrude(*arguments):
        save(*arguments)
        monkeypatch.setattr(_file, "save", save)
        with pytest.raises(ValueError, match="in use by another run") as caught:
            write(path)
        errors.append(caught)

    monkeypatch.setattr(_file, "save", save_and_intrude)
    FRONT_ENDS[first](path)
    assert len(errors) == 1 and FRONT_ENDS[first](path).nfev == 2


@pytest.mark.parametrize("front_end", ["minimize", "run"])
def test_a_call_that_adds_nothing_changes_no_file(front_end, tmp_path):
    def go(shift):
        def fun(x):
            return np.float32(np.sum((x - shift) ** 2))

        def traced(x):
            return io_callback(fun, jax.ShapeDtypeStruct((), np.float32), x)

        if front_end == "minimize":
            return sj.minimize(fun, X0, 5, single(), checkpoint=path)
        return sj.run(traced, np.float32(X0), single(), steps=5, checkpoint=path)

    path = tmp_path / "run"
    go(1.0)
    stored = path.read_bytes()
    for _ in range(2):
        with pytest.warns(UserWarning, match="shift"):
            go(2.0)
    assert path.read_bytes() == stored


def test_load_and_save_keep_what_minimize_stored(tmp_path):
    def go(data, evaluations=6):
        options = {"args": (data,), "has_seed": True, "record_every": 1, "checkpoint": path}
        return sj.minimize(lambda x, _, data: bowl(x - data), X0, evaluations, single(), **options)

    path = tmp_path / "run"
    first = go(np.ones(3))
    sj.Optimizer.load(path, single()).save(path)
    with pytest.raises(ValueError, match="args"):
        go(np.zeros(3))
    np.testing.assert_array_equal(go(np.ones(3), 8).history.x[:6], first.history.x)


def test_only_old_partial_files_are_cleared(tmp_path):
    old, new = (tmp_path / f"run.{digit * 8}.partial" for digit in "01")
    old.touch(), new.touch(), os.utime(old, (0, 0))
    FRONT_ENDS["minimize"](tmp_path / "run")
    assert new.exists() and not old.exists()
