"""`state=` and `checkpoint=` carry on as if the run had never stopped."""

import json
import random
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import X0, assert_identical, bowl, finish, paper_method, start_python

import spsa_jax as sj
from spsa_jax._drivers._run import _chunks
from spsa_jax._storage import _file


def run(steps, **changes):
    arguments = {"fun": bowl, "x0": X0, "method": paper_method(), "runs": 3, "record_every": 30}
    return sj.run(steps=steps, **{**arguments, **changes})


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "new folder" / "run.npz"
    run(100, checkpoint=path)
    return path


def test_state_continues_bit_for_bit():
    whole, first = run(250), run(100)
    for rest in (run(150, state=first.state), run(150, state=first.state, x0=None, runs=None)):
        assert_identical((rest.x, rest.nfev, rest.state), (whole.x, whole.nfev, whole.state))
        assert_identical(rest.history.x, whole.history.x[:, 3:])


@pytest.mark.parametrize(
    "change", [{"runs": 4}, {"method": sj.auto()}, {"observe": bowl}], ids=lambda c: next(iter(c))
)
def test_a_mismatched_state_is_refused(change):
    with pytest.raises(ValueError, match=f"`state`.*`{next(iter(change))}`"):
        run(10, state=run(100).state, **change)


def test_a_checkpoint_continues_to_the_total(saved):
    assert_identical(run(100, checkpoint=saved), run(100))
    assert_identical(run(250, checkpoint=saved), run(250))
    assert {file.name for file in saved.parent.iterdir()} == {"run.npz", ".run.npz.lock"}


def test_half_precision_survives_a_checkpoint(tmp_path):
    options = {"x0": jnp.asarray(X0, jnp.bfloat16), "checkpoint": tmp_path / "run.npz"}
    run(100, **options)
    assert_identical(run(200, **options), run(200, x0=options["x0"]))


def test_an_optimizer_with_a_random_key_survives_a_checkpoint(tmp_path):
    optimizer = optax.chain(optax.add_noise(0.1, 0.5, key=jax.random.key(0)), optax.sgd(0.01))
    method = sj.descent(paper_method().estimator, optimizer)
    run(100, method=method, checkpoint=tmp_path / "run.npz")
    assert_identical(
        run(200, method=method, checkpoint=tmp_path / "run.npz"), run(200, method=method)
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"steps": 50}, "more than `steps`"),
        ({"key": 1}, "`key`"),
        ({"runs": 4}, "`runs`"),
        ({"record_every": 10}, "`record_every`"),
        ({"x0": np.ones(2)}, "`x0`"),
        ({"x0": X0 + 1}, "`x0"),
        ({"method": paper_method(eps=0.2)}, "`method`"),
        ({"method": paper_method(lr=0.021)}, "optimizer"),
        ({"method": sj.descent(paper_method().estimator, optax.adam(0.1), 50)}, "`method`"),
        ({"fun": lambda x: bowl(x + 1)}, "`fun`"),
        ({"bounds": (-9, 9)}, "`bounds`"),
    ],
)
def test_a_mismatched_checkpoint_is_refused_and_left_alone(saved, change, cause):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=cause):
        run(**{"steps": 200, **change}, checkpoint=saved)
    assert saved.read_bytes() == before


def test_another_objective_is_noticed_before_the_iterate_has_moved(tmp_path):
    options = {"method": sj.auto(model=False), "checkpoint": tmp_path / "run.npz"}
    run(100, fun=lambda x, shift: bowl(x + shift), args=0.0, **options)
    with pytest.raises(ValueError, match="`args`"):
        run(200, fun=lambda x, shift: bowl(x + shift), args=1.0, **options)


def test_an_objective_with_noise_of_its_own_can_resume(tmp_path):
    rng = np.random.default_rng(0)

    def measure(x):
        return np.float32(np.sum(x**2) + rng.normal())

    scalar = jax.ShapeDtypeStruct((), np.float32)

    def fun(x):
        return jax.pure_callback(measure, scalar, x, vmap_method="sequential")

    first, second = (run(steps, fun=fun, checkpoint=tmp_path / "run.npz") for steps in (30, 60))
    assert_identical(second.history.x[:, :1], first.history.x)


def rewrite_header(path, **changes):
    arrays = dict(np.load(path, allow_pickle=False))
    arrays["header"] = json.dumps({**json.loads(str(arrays["header"])), **changes})
    np.savez(path, **arrays)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(np.load(path)["history/x"].tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_bit, "corrupt"),
        (lambda path: path.write_text("my notes"), "not a spsa_jax checkpoint"),
        (lambda path: np.savez(path, data=[1, 2]), "not a spsa_jax checkpoint"),
        (lambda path: rewrite_header(path, version=99), "version 99"),
        (lambda path: rewrite_header(path, kind="Optimizer"), "written by `Optimizer`"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(saved, damage, cause):
    damage(saved)
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=cause):
        run(200, checkpoint=saved)
    assert saved.read_bytes() == before


def test_an_exception_carries_the_progress_and_saves_it(tmp_path, monkeypatch):
    advance, path = _chunks.Chunks.advance, tmp_path / "run.npz"

    def fail_later(self, parts, first, last):
        if first > 10:
            raise KeyboardInterrupt
        return advance(self, parts, first, last)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(_chunks.Chunks, "advance", fail_later)
        run(10**7, checkpoint=path)
    partial = caught.value.result
    steps = int(partial.state.step)
    assert steps == _file.load(path, "run").leaves("step")[0] > 10
    assert_identical(partial, jax.device_get(run(steps)))


INTERRUPTED = """
import signal, cases, spsa_jax as sj
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
run = lambda steps: sj.run(cases.bowl, cases.X0, cases.paper_method(), steps=steps, runs=200)
run(10)
try:
    print("running", flush=True)
    run(2_000_000_000)
except KeyboardInterrupt as error:
    cases.assert_identical(error.result.x, run(int(error.result.state.step)).x.__array__())
    print(error.result.state.step)
"""


def test_ctrl_c_ends_a_run_of_hours():
    process = start_python(INTERRUPTED)
    assert process.stdout.readline() == "running\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert int(finish(process)) > 0


# Saves after every short round, and stalls in the middle of each write so that kills land there.
KILLED = """
import glob, os, sys, time, cases, spsa_jax as sj
from spsa_jax._storage import _file
from spsa_jax._user import _progress
_file.SaveTimer.due = lambda self: True
_progress.CALL_SECONDS = 0.003
def stall(descriptor):
    size = os.fstat(descriptor).st_size
    partial = max(glob.glob(sys.argv[1] + "*.partial"), key=os.path.getmtime)
    tail = os.pread(os.open(partial, os.O_RDONLY), size, size // 2)
    os.ftruncate(descriptor, size // 2)
    print("writing", flush=True)
    time.sleep(0.05)
    os.pwrite(descriptor, tail, size // 2)
os.fsync = stall
sj.run(cases.bowl, cases.X0, cases.paper_method(), steps=10**9, runs=3, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_loses_only_its_last_interval(tmp_path):
    path, moments, reached = tmp_path / "run.npz", random.Random(0), [0]
    for delay in (0, moments.uniform(0, 0.2), moments.uniform(0, 0.2)):
        with start_python(KILLED, path) as process:
            try:
                assert [process.stdout.readline() for _ in range(3)] == 3 * ["writing\n"]
                time.sleep(delay)
            finally:
                process.kill()
        reached.append(int(_file.load(path, "run").leaves("step")[0]))
        assert reached[-1] > reached[-2]
    total = reached[-1] + 500
    resumed = run(total, record_every=None, checkpoint=path)
    assert_identical(resumed, run(total, record_every=None))
