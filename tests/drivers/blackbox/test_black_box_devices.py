"""`minimize` leaves the accelerator to the objective, which gets the caller's settings."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import X0, bowl, single
from cases import finish, start_python

import spsa_jax as sj
from spsa_jax._xla import _latency

# Any use of a device that is not there raises an error.
ABSENT = "tpu"
BOUNDS = [(-5, 5)] * 3


@pytest.mark.parametrize("make", [single, sj.auto])
def test_nothing_is_put_on_the_default_device(make, tmp_path):
    def fun(x):
        assert jax.default_device.value == ABSENT
        return bowl(x)

    path = tmp_path / "run"
    with jax.default_device(ABSENT):
        with pytest.raises(RuntimeError):
            jnp.zeros(3)
        for budget in (30, 60):
            sj.minimize(
                fun, X0, budget, make(), bounds=BOUNDS, checkpoint=path, record_every=9, tol=1e-9
            )
        optimizer = sj.Optimizer.load(path, make())
        for x in optimizer.ask(2):
            optimizer.tell(fun(x), x=x)
        optimizer.save(path)
        again = sj.minimize(fun, X0, 8, make(), bounds=BOUNDS, state=optimizer.result.state)
        assert again.nfev == 70


def test_nor_by_scipys_interface():
    with jax.default_device(ABSENT):
        found = sj.scipy_method(bowl, X0, bounds=BOUNDS, maxiter=20, method=single())
    assert found.nit == 20


def test_ctrl_c_within_our_switch_of_the_device_does_not_leave_it_on():
    def fun(x):
        jax.default_device("cpu").__enter__()
        raise KeyboardInterrupt

    with jax.default_device(ABSENT):
        with pytest.raises(KeyboardInterrupt):
            sj.minimize(fun, X0, 4, single())
        assert jax.default_device.value == ABSENT


def test_a_compiled_objective_runs_on_the_default_device():
    with jax.default_device(ABSENT), pytest.raises(RuntimeError, match=ABSENT):
        sj.minimize(bowl, X0, 4, single(), jit=True)


def test_the_hints_for_a_cpu_follow_the_default_device():
    def operations(device):
        with jax.default_device(device):
            function = _latency.synchronous(_latency.merged(lambda x: x + 1))
            return str(function.trace(np.ones(3, np.float32)).jaxpr)

    for hint in ("pure_callback", "xla_metadata"):
        assert hint in operations("cpu") and hint not in operations(ABSENT)


def test_our_workers_reserve_no_memory_unless_told_to(monkeypatch):
    def fun(x, expected):
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == expected
        return 0.0

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert sj.minimize(fun, X0, 1, single(), args="false", workers=1).success
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    assert sj.minimize(fun, X0, 1, single(), args="true", workers=1).success


SETTINGS = """
import concurrent.futures, jax, black_boxes, spsa_jax as sj

def fun(x):
    import jax

    (device,) = jax.numpy.asarray(x).devices()
    assert (device.id, jax.default_matmul_precision.value) == (1, "highest")
    return 0.0

threads = concurrent.futures.ThreadPoolExecutor(1)
with jax.default_device(jax.devices()[1]), jax.default_matmul_precision("highest"):
    for workers in (threads, threads.map, 1):
        sj.minimize(fun, black_boxes.X0, 1, black_boxes.single(), workers=workers, in_flight=1)
"""


def test_the_device_and_the_precision_reach_threads_and_processes():
    finish(start_python(SETTINGS, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu"))


def test_a_first_device_reaches_a_process_that_imports_jax_late():
    def fun(x):
        import jax

        assert jax.default_device.value == "cpu"
        return 0.0

    with jax.default_device(jax.devices("cpu")[0]):
        assert sj.minimize(fun, X0, 1, single(), workers=1).success
