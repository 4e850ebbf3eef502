"""The promises of `minimize`, and what it does with bad input."""

import io
import itertools
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from black_boxes import (
    EVALUATIONS_PER_STEP,
    X0,
    Recorded,
    assert_same,
    bowl,
    centered,
    default,
    paired,
    single,
)

import spsa_jax as sj

every_method = pytest.mark.parametrize("make", EVALUATIONS_PER_STEP)


@pytest.mark.parametrize("make", [default, centered])
def test_it_takes_the_steps_of_run(make):
    result = sj.minimize(bowl, X0, 30 * EVALUATIONS_PER_STEP[make], make(), key=4)
    with jax.enable_x64(True):
        expected = jax.device_get(sj.run(bowl, X0, make(), steps=30, key=4))
    for name in ("x", "last", "fun", "nfev", "nit"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), 1e-9, 1e-9)


@every_method
@pytest.mark.parametrize("budget", [12, 13, 23])
def test_the_budget_buys_whole_steps(make, budget):
    fun = Recorded()
    result = sj.minimize(fun, X0, budget, make())
    assert result.nfev == len(fun.points) == budget - budget % EVALUATIONS_PER_STEP[make]


def test_noise_from_numpy_is_not_frozen():
    rng, values = np.random.default_rng(0), []
    sj.minimize(lambda x: rng.normal(), X0, 20, single(), callback=lambda r: values.append(r.value))
    np.testing.assert_array_equal(values, np.random.default_rng(0).normal(size=20))


def test_float64_stays_float64_and_the_flag_stays_off():
    flags = set()

    def fun(x):
        flags.add(jax.config.jax_enable_x64)
        return bowl(x - 1e-10)

    def watch(report):
        flags.add(jax.config.jax_enable_x64)

    result = sj.minimize(fun, X0, 4000, paired(), callback=watch)
    np.testing.assert_allclose(result.x, 1 + 1e-10, rtol=1e-14)
    assert flags == {False} and not jax.config.jax_enable_x64


@pytest.mark.parametrize("jit", [False, True])
def test_float32_stays_float32_with_the_flag_on(jit, x64):
    target, dtypes = jnp.ones(3), set()

    def fun(x):
        dtypes.add(x.dtype)
        return bowl(x - target)

    result = sj.minimize(fun, X0.astype(np.float32), 1000, paired(), jit=jit)
    assert dtypes == {result.x.dtype} == {np.dtype(np.float32)}
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_value_beyond_float32_is_skipped():
    result = sj.minimize(Recorded(at={2: 1e300}), X0.astype(np.float32), 8, paired())
    assert result.skipped == 1


@pytest.mark.parametrize("x0", [[3, -2, 0], (3, -2.0, 0), np.array([3, -2, 0]), 3, np.ones((3, 1))])
def test_the_objective_gets_float_arrays_shaped_like_the_start(x0):
    fun = Recorded()
    result = sj.minimize(fun, x0, 8, paired())
    for x in [*fun.points, result.x]:
        assert (type(x), x.shape, x.dtype) == (np.ndarray, np.shape(x0), np.float64)


def test_the_objective_may_keep_or_ruin_its_argument():
    def vandal(x):
        value = bowl(x)
        x[:] = np.nan
        return value

    x0, keeper, copies = X0.copy(), Recorded(), []
    expected = sj.minimize(lambda x: copies.append(x.copy()) or keeper(x), x0, 30, centered())
    assert_same(sj.minimize(vandal, x0, 30, centered()), expected)
    np.testing.assert_array_equal(keeper.points, copies)
    np.testing.assert_array_equal(x0, X0)


@pytest.mark.parametrize("jit", [False, True])
def test_a_second_problem_of_the_same_shapes_does_not_compile(jit, compilations):
    def fun(x, shift):
        return bowl(x - shift)

    sj.minimize(fun, X0, 10, single(), args=(1.0,), bounds=(-9, 9), jit=jit)
    compilations.clear()
    sj.minimize(fun, X0 + 1, 25, single(0.3, 0.01), key=9, args=(2.0,), bounds=(-5, 7), jit=jit)
    assert compilations == []


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"x0": []}, ValueError, "`x0` is empty"),
        ({"x0": [1.0, np.nan]}, ValueError, "`x0` holds NaN"),
        ({"x0": "1.0"}, TypeError, "`x0` must hold real numbers"),
        ({"bounds": (1, 0)}, ValueError, "`bounds` are crossed"),
        ({"bounds": (0, 5)}, ValueError, "`x0` lies outside `bounds`"),
        ({"bounds": [(-5, 5)] * 2}, ValueError, "`bounds` has 2 pairs"),
        ({"scale": 0}, ValueError, "`scale` must be finite and greater than 0"),
        ({"scale": [1, 2]}, ValueError, "`scale` has shape"),
        ({"max_evals": 0}, ValueError, "`max_evals` must be at least 1"),
        ({"max_evals": 3}, ValueError, "`max_evals` must be at least 4"),
        ({"max_evals": 10.5}, TypeError, "`max_evals` must be a whole number"),
        ({"max_evals": 1e12, "jit": True}, ValueError, "`max_evals` must keep a run within"),
        ({"method": sj.auto}, TypeError, "parentheses"),
        ({"key": "seed"}, TypeError, "`key` must be"),
        ({"fun": 1.0}, TypeError, "`fun` must be a function"),
        ({"callback": []}, TypeError, "`callback` must be a function"),
        ({"checkpoint": True}, TypeError, "`checkpoint` must be the path"),
        ({"workers": "4"}, TypeError, "`workers` must be a number of processes"),
        ({"in_flight": 4}, ValueError, "`in_flight` needs `workers`"),
        ({"workers": lambda fun, points: []}, ValueError, "one value for each point"),
        ({"workers": map, "jit": True}, ValueError, "`workers` cannot"),
        ({"state": {}}, TypeError, "`state` must be"),
        ({"fun": lambda x: float(x[0]), "jit": True}, TypeError, "drop `jit=True`"),
    ],
)
def test_bad_arguments_are_named_before_any_evaluation(change, error, words):
    fun = Recorded()
    with pytest.raises(error, match=words):
        sj.minimize(**{"fun": fun, "x0": X0, "max_evals": 8, "method": paired(), **change})
    assert fun.points == []


@pytest.mark.parametrize(("value", "words"), [(np.ones(3), "a scalar"), (-1.0, "Lower `floor`")])
def test_a_bad_value_is_an_error_that_keeps_the_progress(value, words):
    with pytest.raises(ValueError, match=words) as caught:
        sj.minimize(Recorded(at={7: value}), X0, 30, centered())
    assert_same(caught.value.result, sj.minimize(bowl, X0, 6, centered()))


def test_a_gain_that_reaches_zero_is_an_error_only_if_it_is_needed():
    method, fun = paired(gain=optax.linear_schedule(0.1, 0.0, 5)), Recorded()
    assert sj.minimize(bowl, X0, 20, method).success
    with pytest.raises(ValueError, match="`gain` was not greater than 0"):
        sj.minimize(fun, X0, 40, method)
    assert len(fun.points) == 20


def test_many_failures_in_a_row_stop_at_the_last_good_iterate():
    result = sj.minimize(Recorded(at=dict.fromkeys(range(11, 999))), X0, 900, single())
    assert (result.status, result.success, result.nfev) == (sj.Status.NOT_FINITE, False, 110)
    assert "`bounds`" in result.message
    np.testing.assert_array_equal(result.x, sj.minimize(bowl, X0, 10, single()).last)


@pytest.mark.parametrize("method", [single(rate=1e200), paired(rate=1e308)])
def test_overflow_stops_the_run_and_never_reaches_the_objective(method):
    fun = Recorded(lambda x: 100 * np.abs(x).max())
    result = sj.minimize(fun, X0, 1000, method)
    assert not result.success and "auto()" in result.message
    assert np.isfinite([*fun.points, result.x]).all() and result.nfev == len(fun.points) < 1000


def test_the_callback_sees_every_step_by_name():
    fun, reports = Recorded(), []
    result = sj.minimize(fun, X0, 20, paired(gain=0.25), callback=reports.append)
    assert [(r.nit, r.nfev, r.skipped, r.gain) for r in reports] == [
        (n, 4 * n, 0, 0.25) for n in range(1, 6)
    ]
    means = np.reshape([bowl(x) for x in fun.points], (5, 4)).mean(axis=1)
    np.testing.assert_allclose([report.value for report in reports], means)
    np.testing.assert_array_equal(reports[1].x, sj.minimize(bowl, X0, 8, paired(gain=0.25)).x)
    assert reports[-1].fun == result.fun


def raise_at_seven(report):
    if report.nit == 7:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda r: r.nit == 7, lambda r: np.equal(r.nit, 7), raise_at_seven]
)
def test_the_callback_can_stop_the_run(callback):
    result = sj.minimize(bowl, X0, 100, centered(), callback=callback)
    assert (result.status, result.success) == (sj.Status.STOPPED, True)
    assert_same(result, sj.minimize(bowl, X0, 21, centered()))


def test_a_callback_that_happens_to_return_something_does_not_stop_it():
    for callback in (lambda report: io.StringIO().write("step"), lambda report: report.x):
        assert sj.minimize(bowl, X0, 5, single(), callback=callback).nit == 5


@pytest.mark.parametrize("make", [paired, centered])
def test_workers_evaluate_a_round_together(make):
    with ThreadPoolExecutor(2) as pool:
        result = sj.minimize(bowl, X0, 24, make(), workers=pool.map)
    assert_same(result, sj.minimize(bowl, X0, 24, make()))


@every_method
@pytest.mark.parametrize("kind", [OSError, KeyboardInterrupt, StopIteration])
def test_an_exception_loses_no_evaluation(make, kind, tmp_path):
    error, path = kind("the instrument is offline"), tmp_path / "run"
    with pytest.raises(kind) as caught:
        sj.minimize(Recorded(at={15: error}), X0, 48, make(), checkpoint=path)
    assert caught.value is error and error.result.nfev == 14 and "`result`" in error.__notes__[0]
    expected, rest = sj.minimize(bowl, X0, 48, make()), Recorded()
    assert_same(sj.minimize(rest, X0, 48, make(), checkpoint=path), expected)
    assert len(rest.points) == 34
    assert_same(sj.minimize(bowl, X0, 34, make(), state=error.result.state), expected)


def test_ctrl_c_on_any_line_of_a_step_leaves_a_run_that_resumes_exactly():
    expected, package = sj.minimize(bowl, X0, 3), str(Path(sj.__file__).parent)
    for line in itertools.count():
        lines, tracer = itertools.count(), sys.gettrace()

        def interrupt(frame, event, argument, lines=lines, line=line):
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return interrupt if frame.f_code.co_filename.startswith(package) else None

        def trace_the_second_step(report, interrupt=interrupt, tracer=tracer):
            sys.settrace(interrupt if report.nit == 1 else tracer)

        try:
            sj.minimize(bowl, X0, 3, callback=trace_the_second_step)
            break
        except KeyboardInterrupt as error:
            partial = error.result
        finally:
            sys.settrace(tracer)
        assert not jax.enable_x64.value
        assert_same(sj.minimize(bowl, X0, 3 - partial.nfev, state=partial.state), expected)
    assert line > 30


def test_an_exception_that_cannot_hold_the_result_still_arrives(tmp_path):
    class Sealed(Exception):
        result = property(lambda self: "its own")

    with pytest.raises(Sealed):
        sj.minimize(Recorded(at={5: Sealed()}), X0, 9, single(), checkpoint=tmp_path / "run")
    assert sj.Optimizer.load(tmp_path / "run", single()).result.nfev == 4


def test_a_checkpoint_that_fails_late_does_not_cost_the_result(tmp_path):
    def block(report):
        (tmp_path / "folder").rename(tmp_path / "moved")
        (tmp_path / "folder").touch()

    with pytest.raises(OSError) as caught:
        sj.minimize(bowl, X0, 1, single(), checkpoint=tmp_path / "folder" / "run", callback=block)
    assert caught.value.result.nfev == 1


def test_a_checkpoint_that_cannot_be_written_fails_before_any_evaluation(tmp_path):
    (tmp_path / "file").touch()
    fun = Recorded()
    with pytest.raises(OSError):
        sj.minimize(fun, X0, 9, single(), checkpoint=tmp_path / "file" / "run")
    assert fun.points == []


@every_method
def test_an_extended_run_equals_an_uninterrupted_one(make, tmp_path):
    fun = Recorded()
    for budget in (10, 25, 25, 60):
        result = sj.minimize(fun, X0, budget, make(), checkpoint=tmp_path / "new" / "run")
    assert_same(result, sj.minimize(bowl, X0, 60, make()))
    assert len(fun.points) == 60


@pytest.mark.slow
def test_a_killed_process_is_resumed(tmp_path):
    script = (
        "import sys, spsa_jax as sj, black_boxes as b;"
        "sj.minimize(b.bowl, b.X0, 1e9, b.single(), checkpoint=sys.argv[1])"
    )
    path, saved = tmp_path / "run", 0
    search = f"import sys; sys.path[:0] = {sys.path!r};"
    with subprocess.Popen([sys.executable, "-c", search + script, path]) as process:
        try:
            while not saved and process.poll() is None:
                time.sleep(0.1)
                saved = path.exists() and sj.Optimizer.load(path, single()).result.nfev
        finally:
            process.kill()
    saved = sj.Optimizer.load(path, single()).result.nfev
    fun = Recorded()
    with pytest.warns(UserWarning, match="code of `fun`"):
        result = sj.minimize(fun, X0, saved + 10, single(), checkpoint=path)
    assert saved > 0 and len(fun.points) == 10
    np.testing.assert_allclose(result.x, sj.minimize(bowl, X0, saved + 10, single()).x, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": X0 + 1e-9}, "`x0`"),
        ({"x0": 1.0}, "`x0`"),
        ({"key": 1}, "`key`"),
        ({"bounds": (-9, 9)}, "`bounds`"),
        ({"scale": 2}, "`scale`"),
        ({"method": single()}, "`method`"),
        ({"method": paired(gain=0.2)}, "`method`"),
        ({"method": paired(rate=0.2)}, "the optimizer or a schedule"),
        ({"max_evals": 4}, "more than `max_evals`"),
    ],
)
def test_a_mismatched_checkpoint_is_named_and_left_alone(change, words, tmp_path):
    path = tmp_path / "run"
    call = {"fun": bowl, "x0": X0, "max_evals": 8, "method": paired(), "checkpoint": path}
    sj.minimize(**call)
    written = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        sj.minimize(**{**call, **change})
    assert path.read_bytes() == written


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data.replace(X0.tobytes(), (2 * X0).tobytes()), "corrupt"),
        (lambda data: b"x,y\n1,2\n", "not a spsa_jax checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_named_and_left_alone(damage, words, tmp_path):
    path = tmp_path / "run"
    sj.minimize(bowl, X0, 5, single(), checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=words):
        sj.minimize(bowl, X0, 9, single(), checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_state_of_another_method_is_refused_with_advice_that_works():
    result = sj.minimize(bowl, X0, 5, single())
    with pytest.raises(ValueError, match=r"another kind.*leave `state` out.*`x0=result.last`"):
        sj.minimize(bowl, X0, 8, paired(), state=result.state)
    assert sj.minimize(bowl, result.last, 8, paired()).success


@pytest.mark.parametrize("make", [single, centered])
def test_jit_traces_once_and_takes_the_same_steps(make):
    fun = Recorded()
    result = sj.minimize(fun, X0, 61, make(), jit=True)
    expected = sj.minimize(bowl, X0, 61, make())
    assert len(fun.points) == 1 and (result.nfev, result.nit) == (expected.nfev, expected.nit)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-10)


def test_jit_keeps_callbacks_and_checkpoints(tmp_path):
    options, steps = {"jit": True, "checkpoint": tmp_path / "run"}, []
    sj.minimize(
        bowl, X0, 90, centered(), callback=lambda r: steps.append(r.nit) or r.nit == 4, **options
    )
    assert steps == [1, 2, 3, 4]
    result = sj.minimize(bowl, X0, 90, centered(), **options)
    assert_same(result, sj.minimize(bowl, X0, 90, centered(), jit=True))


@pytest.mark.parametrize("told", [1, 2])
def test_jit_finishes_a_step_that_was_begun_without_it(told):
    with pytest.raises(KeyError) as caught:
        sj.minimize(Recorded(at={told + 1: KeyError()}), X0, 30, centered())
    result = sj.minimize(bowl, X0, 30 - told, centered(), state=caught.value.result.state, jit=True)
    np.testing.assert_allclose(result.x, sj.minimize(bowl, X0, 30, centered()).x, rtol=1e-10)
    assert result.nfev == 30


def test_under_jit_a_value_below_the_floor_is_a_status():
    result = sj.minimize(bowl, X0, 30, centered(floor=50.0), jit=True)
    assert (result.status, result.nit) == (sj.Status.BELOW_FLOOR, 1)
