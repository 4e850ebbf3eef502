"""Several devices, and several processes, give the result of one."""

import json
import socket

import numpy as np
import pytest
from cases import finish, start_python

EXPERIMENT = """
import json, cases, jax, numpy as np, spsa_jax as sj

def experiment(runs, checkpoint=None):
    start = lambda key: jax.random.normal(key, (3,))
    grid = {"eps": [0.1, 0.2]}
    for steps in (100, 300) if checkpoint else (300,):
        result = sj.sweep(
            cases.bowl, start, cases.paper_method, grid, steps=steps, runs=runs, record_every=100,
            checkpoint=checkpoint,
        )
    return result

def show(result, **more):
    print(json.dumps({"x": result.x.tolist(), "history": result.history.x.tolist(), **more}))
"""


@pytest.fixture(scope="module")
def expected():
    namespace = {}
    exec(EXPERIMENT, namespace)
    return namespace["experiment"](7)


def assert_agrees(output, expected):
    found = json.loads(output.splitlines()[-1])
    np.testing.assert_allclose(found["x"], expected.x, atol=1e-4)
    np.testing.assert_allclose(found["history"], expected.history.x, atol=1e-4)
    return found


def test_runs_are_sharded_over_all_devices(expected):
    code = """
run = lambda **options: sj.run(cases.bowl, cases.X0, cases.paper_method(), steps=9, **options)
even = run(runs=8)
np.testing.assert_allclose(run(runs=3).x, even.x[:3], atol=1e-5)
np.testing.assert_allclose(run(state=run().state).x, run(state=even.state).x[0], atol=1e-5)
show(experiment(7), shards=[shard.data.shape for shard in even.x.addressable_shards])
"""
    output = finish(start_python(EXPERIMENT + code, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"))
    assert assert_agrees(output, expected)["shards"] == 4 * [[2, 3]]


def assert_two_processes_agree(expected, checkpoint, cache):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = f"""
import sys, jax
jax.distributed.initialize({address!r}, 2, int(sys.argv[1]), coordinator_bind_address={address!r})
"""
    run = """
result = experiment(7, sys.argv[2])
assert jax.config.jax_enable_compilation_cache
show(result, devices=jax.device_count())
"""
    code = setup + EXPERIMENT + run
    environment = {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    processes = [start_python(code, rank, checkpoint, **environment) for rank in range(2)]
    try:
        for process in processes:
            assert assert_agrees(finish(process), expected)["devices"] == 4
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_agree_with_one(expected, tmp_path):
    cache = tmp_path / "compiled"
    assert_two_processes_agree(expected, tmp_path / "cold.npz", cache)
    assert_two_processes_agree(expected, tmp_path / "warm.npz", cache)
