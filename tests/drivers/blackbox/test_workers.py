"""`minimize` on many workers, with `tol` and with a history."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import matplotlib.pyplot as plt
import numpy as np
import psutil
import pytest
from black_boxes import EVALUATIONS_PER_STEP, X0, Recorded, bowl, paired, single
from cases import start_python
from clusters import dask_client

import spsa_jax as sj


@pytest.mark.parametrize("make", EVALUATIONS_PER_STEP)
@pytest.mark.parametrize("batches", [False, True])
def test_the_budget_is_exact(make, batches):
    fun = Recorded()
    with ThreadPoolExecutor(5) as pool:
        result = sj.minimize(
            fun, X0, 47, make(), workers=pool.map if batches else pool, in_flight=5
        )
    assert result.nfev == len(fun.points) == 47 - 47 % EVALUATIONS_PER_STEP[make]


def test_a_slow_evaluation_holds_up_no_other():
    calls, rest_done = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 1:
            assert rest_done.wait(60)
        elif len(calls) == 200:
            rest_done.set()
        return bowl(x)

    with ThreadPoolExecutor(4) as pool:
        assert sj.minimize(fun, X0, 200, workers=pool).fun < 1e-8


def test_a_map_gets_batches_from_auto_or_says_how():
    together = threading.Barrier(4, timeout=60)
    with ThreadPoolExecutor(4) as pool:
        assert (
            sj.minimize(lambda x: together.wait() * 0 + bowl(x), X0, 200, workers=pool.map).fun
            < 1e-8
        )
    with pytest.warns(UserWarning, match="`in_flight=`"):
        sj.minimize(bowl, X0, 4, workers=map)


def workers_left():
    return [p for p in psutil.Process().children() if "popen_loky" in " ".join(p.cmdline())]


def test_local_processes_take_a_lambda_and_outlive_a_death(tmp_path):
    def fun(x):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
            if file.tell() == 20:
                file.flush()
                os._exit(1)
        return ((x - 1) ** 2).sum()

    with pytest.warns(UserWarning, match="worker died"):
        result = sj.minimize(lambda x: fun(x), X0, 200, workers=3)
    assert result.success and result.fun < 1e-6 and 1 <= result.skipped <= 3
    assert result.nfev == (tmp_path / "calls").stat().st_size == 200 and not workers_left()


def test_an_exception_leaves_no_process_and_loses_no_result(tmp_path):
    def fun(x):
        if ((x - 1) ** 2).sum() < 0.1:
            raise KeyError("close enough")
        return ((x - 1) ** 2).sum()

    with pytest.raises(KeyError) as caught:
        sj.minimize(fun, X0, 500, workers=2, checkpoint=tmp_path / "run")
    assert not workers_left()
    assert 5 < caught.value.result.nfev == sj.Optimizer.load(tmp_path / "run").result.nfev


def test_a_bad_value_hides_neither_an_exception_nor_the_values_after_it():
    class AtOnce:
        def submit(self, task, x):
            future = pool.submit(task, x)
            future.exception()
            return future

    fun = Recorded(at={1: KeyError("first"), 2: "no number", 3: [1.0, 2.0]})
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyError) as caught:
        sj.minimize(fun, X0, 50, single(), workers=AtOnce(), in_flight=5)
    assert caught.value.result.nfev == 2


@pytest.mark.parametrize("make", EVALUATIONS_PER_STEP)
@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_cancels_the_queue_and_any_number_of_workers_resume(make, workers, tmp_path):
    fun, path = Recorded(at={14: KeyboardInterrupt()}), tmp_path / "run"
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt) as caught:
        sj.minimize(
            lambda x: time.sleep(0.01) or fun(x),
            X0,
            60,
            make(),
            workers=pool,
            in_flight=30,
            checkpoint=path,
        )
    kept, rest = caught.value.result.nfev, Recorded()
    assert 13 <= kept <= len(fun.points) - 1 < 40
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="code of `fun`"):
        result = sj.minimize(rest, X0, 60, make(), workers=workers and pool, checkpoint=path)
    assert result.nfev == kept + len(rest.points) == 60
    assert result.nit == 60 // EVALUATIONS_PER_STEP[make]


@pytest.mark.filterwarnings("ignore:A worker died")
def test_a_dask_worker_is_killed_in_mid_run():
    with dask_client(threads_per_worker=2) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill(report):
            if report.nit == 30:
                os.kill(victim, 9)

        def fun(x):
            return ((x - 1) ** 2).sum() + 1e-3 * np.random.default_rng().normal()

        result = sj.minimize(fun, X0, 150, workers=client.get_executor(), callback=kill)
        assert victim not in client.run(os.getpid).values()
    assert result.nfev == 150 and bowl(result.x) < 0.05 and result.improved


DRIVER = """
import sys, time, concurrent.futures, spsa_jax as sj, black_boxes as b
fun = lambda x: time.sleep(0.02) or b.bowl(x)
pool = concurrent.futures.ThreadPoolExecutor(4)
sj.minimize(fun, b.X0, 10**6, b.paired(), workers=pool, checkpoint=sys.argv[1])
"""


@pytest.mark.filterwarnings("ignore:Since the checkpoint")
def test_the_driver_is_killed_and_resumed(tmp_path):
    path, saved = tmp_path / "run", lambda: sj.Optimizer.load(path, paired()).result.nfev
    with start_python(DRIVER, path) as process:
        while process.poll() is None and not (path.exists() and saved()):
            time.sleep(0.1)
        process.kill()
    fun, before = Recorded(), saved()
    with ThreadPoolExecutor(3) as pool:
        result = sj.minimize(fun, X0, 2000, paired(), workers=pool, checkpoint=path)
    assert before > 0 and before + len(fun.points) == result.nfev == 2000 and bowl(result.x) < 1e-6


def test_tol_stops_as_scipy_method_does():
    result = sj.minimize(bowl, X0, 5000, tol=1e-6)
    assert (result.status, result.success) == (sj.Status.CONVERGED, True) and bowl(result.x) < 1e-12
    assert result.nit == sj.scipy_method(bowl, X0, tol=1e-6).nit < 500
    with ThreadPoolExecutor(4) as pool:
        fun = Recorded()
        assert sj.minimize(fun, X0, 5000, tol=1e-6, workers=pool).nfev == len(fun.points) < 500


def test_the_history_is_that_of_run_and_survives_a_checkpoint(tmp_path, x64):
    for budget in (25, 60):
        result = sj.minimize(
            bowl, X0, budget, single(), record_every=10, checkpoint=tmp_path / "run"
        )
    expected = sj.run(bowl, X0, single(), steps=60, record_every=10).history
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), result.history, expected)
    np.testing.assert_array_equal(
        sj.plots.convergence(result).lines[0].get_ydata(), result.history.value
    )
    assert sj.plots.paths(result, bowl).collections
    plt.close("all")


def test_the_plot_of_the_parameters_ends_on_the_answer_and_its_interval():
    rng = np.random.default_rng(0)
    result = sj.minimize(lambda x: bowl(x) + rng.normal(), X0, 400, record_every=20)
    ax = sj.plots.parameters(result, coordinates=[2])
    assert ax.lines[0].get_xydata()[-1].tolist() == [400, result.x[2]]
    band = ax.collections[-1].get_paths()[-1].vertices
    ends = np.unique(band[band[:, 0] == 400, 1])
    np.testing.assert_allclose(ends, np.array(result.interval())[:, 2])
    plt.close("all")
