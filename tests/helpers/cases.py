"""Small problems and methods that the tests of `run` share, so that they share compilations."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend.random import threefry_2x32

import spsa_jax as sj

X0 = np.array([2.0, -1.0, 0.5], np.float32)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def paper_method(eps=0.1, lr=0.02, average_from=50):
    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(eps))
    return sj.descent(estimator, optax.sgd(sj.power_law(0.6, cap=lr)), average_from)


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)
        assert not np.isnan(a).any()


def start_python(code, *args, **environment):
    """Start a new interpreter that can import the package and this module."""
    here = Path(__file__).parent
    path = os.pathsep.join(map(str, [here.parents[1], here]))
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        env={
            **os.environ,
            "PYTHONPATH": path,
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
            **environment,
        },
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Wait for a process to succeed, and return what it printed."""
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def uniform_draws(seed, run, steps, size):
    """W[0] … W[steps] of one run by the documented recipe, from JAX's own Threefry."""
    key = threefry_2x32(np.uint32([0, seed]), np.uint32([0, run]))
    counters = np.indices((steps + 1, size), np.uint32)
    words = np.asarray(threefry_2x32(key, counters))[0].view(np.int32)
    return ((words >> 7) | 1) / 2**24
