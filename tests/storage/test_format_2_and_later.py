"""What format 2 or a later one stored opens whole, and goes on as its release did.

`checkpoints/write.py` wrote format 2 at commit 7737d00 and format 3 at 8b5ecd8 and 0497734, and
recorded what those reported. `calibrated` has other rules since, so it keeps what it had learned,
but takes other steps.
"""

import contextlib
import functools
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from checkpoints import calls
from flax import serialization

import spsa_jax as sj
from spsa_jax._drivers._blackbox._loop import Loop
from spsa_jax._drivers._run._checkpoint import RunCheckpoint

FOLDER = Path(__file__).parents[1] / "checkpoints"
RESULTS = {
    version: json.loads((FOLDER / f"v{version}_results.json").read_text()) for version in (2, 3)
}
CURRENT_VERSION = 4
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def has_auto(name):
    return "auto" in name or "has_seed" in name


def first_version(name):
    return 3 if any(word in name for word in ("calibrated", "with_state", "recorded")) else 2


def cases(names):
    """Return each call with each version that stored it."""
    return [
        pytest.param(name, version, marks=[pytest.mark.slow] * has_auto(name))
        for name in names
        for version in RESULTS
        if version >= first_version(name)
    ]


def copy(name, folder, prefix):
    return shutil.copy(FOLDER / f"{prefix}_{name}.npz", folder)


def header(path):
    return json.loads(str(np.load(path)["header"]))


def expected_doubt(name):
    """A wrapper cannot be compared with the class that it replaces, and the user is told so."""
    if "wrapper" in name:
        return pytest.warns(UserWarning, match="cannot be told")
    return contextlib.nullcontext()


def assert_reports(result, expected, tolerance):
    for field, value in expected.items():
        found = np.asarray(getattr(result, field), float)
        np.testing.assert_allclose(found, value, tolerance, tolerance, err_msg=field)


def assert_goes_on(name, version, result):
    reported = RESULTS[version][name]
    stored, later = reported["stored"], reported["later"]
    if has_auto(name):  # Its steps turn on rounding, and may improve.
        assert result.success and result.nfev == later["nfev"]
        assert calls.bowl(result.x) < max(calls.bowl(np.array(stored["x"])) / 10, 1e-12)
    elif "calibrated" in name:
        assert result.success and result.nfev == later["nfev"]
        assert calls.bowl(result.x) < calls.bowl(np.array(stored["x"])) / 2
    else:
        is_half = "bfloat16" in name
        assert_reports(result, later, 2.0**-7 if is_half else 1e-8)


def assert_keeps_calibration(new, old):
    """Compare with the leaves of format 3's state of `calibrated`, in order."""
    gain, reach, has_tied, step_size, readings, spread, bend, dip, signal, _, slope, drop = old
    kept = [
        (new.gains, gain),
        (new.reaches, np.maximum(gain, reach)),
        (new.trials.ties, has_tied),
        (new.step_size, step_size),
        (new.trials.readings, readings),
        *zip(new.means[1:5], (spread, bend, dip, signal), strict=True),
        (new.last_slope, slope),
        (new.last_drop, drop),
    ]
    for found, expected in kept:
        np.testing.assert_array_equal(found, np.squeeze(expected))


def assert_holds_the_same(path, original, version, result):
    old, new = np.load(original), np.load(path)
    assert header(original)["version"] == version
    assert header(path)["version"] == CURRENT_VERSION
    if "calibrated" in original.name:  # whose state follows the key and the parameters
        leaves = [old[f"state/{place}"] for place in range(2, 14)]
        return assert_keeps_calibration(optax.tree.get(result.state, "calibration"), leaves)
    # By position within each group, less what format 4 added.
    names = header(path)["dtypes"]
    kept = [name for name in names if not {"trend", "audit", "vigil"} & set(name.split("/"))]
    answers = [name for name in kept if name.startswith("history/answer")]
    is_averaged = "average_from" in json.dumps(header(path)["settings"]["method"])
    for name in answers:
        iterates = new[name.replace("answer", "x")]
        np.testing.assert_array_equal(new[name], np.nan if is_averaged else iterates)
    kept = [name for name in kept if name not in answers]
    for group in {name.split("/")[0] for name in [*names, *header(original)["dtypes"]]}:
        now = [name for name in kept if name.split("/")[0] == group]
        assert f"{group}/{len(now)}" not in old
        for place, name in enumerate(now):
            np.testing.assert_array_equal(new[name], old[f"{group}/{place}"], name, strict=True)


@pytest.mark.parametrize(("name", "version"), cases(calls.CHECKPOINTED))
def test_a_checkpoint_opens_whole_and_goes_on(name, version, tmp_path, monkeypatch, x64):
    path = copy(name, tmp_path, f"v{version}")
    os.utime(path, (0, 0))
    call = calls.CHECKPOINTED[name]
    with expected_doubt(name), monkeypatch.context() as patch:
        # A call that adds nothing would not save what it has read.
        unread = property(lambda _: None, lambda *_: None)
        patch.setattr(Loop, "_nfev_when_read", unread)
        patch.setattr(RunCheckpoint, "_step_when_read", unread, raising=False)
        opened = call(calls.STORED, checkpoint=path)
    assert os.path.getmtime(path) > 0, "Unless it is saved again, the file is compared with itself."
    assert_reports(opened, RESULTS[version][name]["stored"], 1e-12)
    assert_holds_the_same(path, FOLDER / f"v{version}_{name}.npz", version, opened)
    with pytest.raises(ValueError, match="holds 48"):
        call(calls.STORED - 6, checkpoint=path)
    assert_goes_on(name, version, call(calls.LATER, checkpoint=path))


@pytest.mark.parametrize("name", ["run_descent", "minimize_descent"])
def test_a_file_from_numpy_2_0_resumes(name, tmp_path, x64):
    path = copy(name, tmp_path, "v2_numpy20")
    assert "allow_pickle" in np.load(path)
    assert_goes_on(name, 2, calls.CHECKPOINTED[name](calls.LATER, checkpoint=path))
    assert "allow_pickle" not in np.load(path)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("minimize_descent", {"y": 2.0}, r"`args\[0\]\['y'\]`"),
        ("minimize_descent", {"offset": 3.0}, r"`args\[1\]\.offset`"),
        ("minimize_descent", {"weights": 2 * calls.WEIGHTS}, "`weights`"),
        ("run_jitted", {"weights": 2 * calls.WEIGHTS}, "`fun`"),
    ],
)
@pytest.mark.parametrize("version", RESULTS)
def test_other_data_is_still_refused(name, change, cause, version, tmp_path, x64):
    path = copy(name, tmp_path, f"v{version}")
    with pytest.raises(ValueError, match=cause):
        calls.CHECKPOINTED[name](calls.LATER, checkpoint=path, **change)


@pytest.mark.parametrize("version", RESULTS)
def test_an_old_file_knows_its_objective_after_load_and_save(version, tmp_path, x64):
    path = copy("minimize_descent", tmp_path, f"v{version}")
    sj.Optimizer.load(path, calls.centered()).save(path)
    call = calls.CHECKPOINTED["minimize_descent"]
    with pytest.raises(ValueError, match="`weights`"):
        call(calls.LATER, checkpoint=path, weights=2 * calls.WEIGHTS)
    assert_goes_on("minimize_descent", version, call(calls.LATER, checkpoint=path))


@pytest.mark.parametrize(("name", "version"), cases(calls.OPTIMIZERS))
def test_an_optimizer_takes_its_pending_points_and_goes_on(name, version, tmp_path):
    original = FOLDER / f"v{version}_{name}.npz"
    reported = RESULTS[version][name]
    with expected_doubt(name):
        optimizer = sj.Optimizer.load(original, calls.OPTIMIZERS[name]())
    assert_reports(optimizer.result, reported["stored"], 1e-12)
    if "wrapper" not in name or "calibrated" in name:  # The rounds of the others held their ξ.
        optimizer.save(tmp_path / "again")
        assert_holds_the_same(tmp_path / "again", original, version, optimizer.result)
    assert len(optimizer.result.state.tickets) >= 3
    assert_goes_on(name, version, calls.finish(optimizer, np.array(reported["pending"])))


@pytest.mark.parametrize(("name", "version"), cases(calls.TRANSFORMATIONS))
def test_an_optax_state_opens_whole_and_goes_on(name, version):
    data = (FOLDER / f"v{version}_{name}.msgpack").read_bytes()
    train, start = calls.untrained(name)
    stored = sj.upgrade(serialization.msgpack_restore(data), like=start)
    old, new = serialization.msgpack_restore(data), serialization.to_state_dict(stored)
    if "calibrated" in name:
        calibration = optax.tree.get(stored["state"], "calibration")
        assert_keeps_calibration(calibration, old["state"].pop("inner").values())
        del new["state"]["inner"]
        assert not jax.tree.leaves(old["state"].pop("rounding")) and not new["state"].pop(
            "rounding"
        )
    elif "rate" in name:
        del new["state"]["inner"]["progress"]
    elif "with_state" in name:
        new["state"]["inner"] |= new["state"]["inner"].pop("own")
    elif "auto" in name:
        del new["state"]["inner"]["audit"], new["state"]["inner"]["vigil"]
        if local := new["state"]["inner"]["local"]:
            local["scout"], local["stalled"] = local.pop("search_mean"), local.pop("spent_credit")
    ours = new["state"].get("0", new["state"])
    del ours["trend"], ours["links"]
    jax.tree.map(
        functools.partial(np.testing.assert_array_equal, strict=True), jax.device_get(new), old
    )

    if "calibrated" not in name:
        rounding = 2.0**-7 if "bfloat16" in name else 1e-4
        expected = RESULTS[version][name]["next"]
        for leaf, found in train(stored, 1)["params"].items():
            np.testing.assert_allclose(found.astype(float), expected[leaf], rounding)
    later = train(stored, 1000)
    assert optax.tree.get(later["state"], "steps") == calls.STORED + 1000
    assert calls.loss(later["params"]) <= calls.loss(stored["params"]) / 2


def load_scaled(name):
    with expected_doubt(name):
        return sj.Optimizer.load(FOLDER / f"v3_{name}.npz", calls.SCALED[name]())


def test_a_wrapper_with_a_scale_opens_whole_and_goes_on():
    name = "optimizer_scaled_wrapper"
    optimizer, reported = load_scaled(name), RESULTS[3][name]
    assert_reports(optimizer.result, reported["stored"], 1e-12)
    np.testing.assert_array_equal(optimizer.result.last, reported["stored"]["last"])
    result = calls.finish(optimizer, np.array(reported["pending"]))
    assert_goes_on(name, 3, result)
    assert calls.bowl(result.last) < calls.bowl(np.array(reported["stored"]["last"])) / 2


@pytest.mark.slow
def test_a_wrapper_of_auto_with_a_scale_opens_as_auto_alone_does():
    names = "optimizer_scaled_auto_wrapper", "optimizer_scaled_auto"
    found, expected = optimizers = list(map(load_scaled, names))
    close = functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9)
    jax.tree.map(close, found.result.method_state.inner, expected.result.method_state)
    for name, optimizer in zip(names, optimizers, strict=True):
        for x in np.array(RESULTS[3][name]["pending"]):
            optimizer.tell(calls.bowl(x), x=x)
    close(found.ask(), expected.ask())


def test_a_batch_of_old_states_opens_from_its_leaves():
    old = serialization.msgpack_restore((FOLDER / "v3_optax_calibrated.msgpack").read_bytes())
    tx = sj.spsa()
    one = sj.upgrade(old["state"], like=tx.init(old["params"]))
    *counts, inner, _ = old["state"].values()
    leaves = [np.stack([leaf, leaf]) for leaf in (*counts, *inner.values())]
    both = sj.upgrade(leaves, like=jax.vmap(lambda _: tx.init(old["params"]))(np.arange(2)))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, [b, b]), both, one)


def test_a_state_of_the_old_default_is_told_which_line_to_write():
    old = serialization.msgpack_restore((FOLDER / "v3_optax_auto.msgpack").read_bytes())
    with pytest.raises(ValueError, match=r"`spsa\(method=auto\(\)\)`"):
        sj.upgrade(old["state"], like=sj.spsa().init(old["params"]))
