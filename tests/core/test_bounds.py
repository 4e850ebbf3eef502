"""Bounds hold for the probes too, and do not bias the answer."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import assert_identical
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds

import spsa_jax as sj
from spsa_jax._core import _bounds
from spsa_jax._user import _inputs

LOWER, UPPER = np.array([0.1, -1, -np.inf, 0.3]), np.array([0.7, 1, np.inf, 0.3])
X0 = [0.5, 0.0, 0.0, 0.3]
# On a bound, a fifth of a gain from one, free, and pinned.
TARGET, BEST = np.array([0.9, 0.98, -2, 0]), np.array([0.7, 0.98, -2, 0.3])
METHODS = {
    "one": sj.one_point(sj.zigzag(), 0.1, baseline=0.1),
    "two": sj.two_point(sj.iid("normal"), 0.1),
}


def fenced(x):
    inside = jnp.all((x >= LOWER) & (x <= UPPER))
    return jnp.where(inside, jnp.sum((x - TARGET) ** 2), jnp.nan)


def run(bounds, name="one", steps=40_000):
    method = sj.descent(METHODS[name], optax.sgd(sj.power_law(0.6, cap=0.02)), steps // 2)
    return sj.run(fenced, X0, method, steps=steps, bounds=bounds)


@pytest.mark.parametrize("name", METHODS)
def test_optima_on_and_near_a_bound_are_found_from_inside(name):
    result = run(sj.Box(LOWER, UPPER), name)
    assert result.skipped == 0
    np.testing.assert_allclose(result.x, BEST, atol=3e-3)


def test_every_spelling_means_the_same():
    pairs = [(0.1, 0.7), (-1, 1), (None, None), (0.3, 0.3)]
    expected = run(sj.Box(LOWER, UPPER), steps=100)
    for bounds in (pairs, Bounds(LOWER, UPPER), np.column_stack([LOWER, UPPER])):
        assert_identical(run(bounds, steps=100), expected)


def test_a_box_may_be_a_prefix_of_the_tree():
    x0 = {"w": {"a": np.ones(2), "b": 1.0}, "free": 1.0}

    def fun(x):
        return jnp.sum((x["w"]["a"] + 1) ** 2) + (x["w"]["b"] + 1) ** 2 + (x["free"] + 1) ** 2

    method = sj.descent(METHODS["two"], optax.sgd(sj.power_law(0.6, cap=0.02)), 5000)
    x = sj.run(fun, x0, method, steps=10_000, bounds=sj.Box({"w": 0, "free": None})).x
    np.testing.assert_allclose([*x["w"]["a"], x["w"]["b"], x["free"]], [0, 0, 0, -1], atol=0.03)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    lower=st.floats(-1e3, 1e3),
    width=st.floats(0.02, 1),
    share=st.floats(0, 1),
    offset=st.floats(-1e4, 1e4),
    dtype=st.sampled_from([np.float32, np.float16, jnp.bfloat16]),
)
def test_no_rounding_takes_a_probe_outside(lower, width, share, offset, dtype):
    upper = lower + width * (1 + abs(lower))
    space = _bounds.make_space(np.zeros(1, dtype), _inputs.template_of(0), (lower, upper))
    center = space.project(np.float32([lower + share * (upper - lower)]))
    points = space.probe(center, np.float32([[offset], [-offset]]), np.float32(abs(offset)))
    seen = np.asarray(space.cast(points), float)
    assert (lower <= seen).all() and (seen <= upper).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float16, jnp.bfloat16])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_bound_too_small_for_the_dtype_still_excludes_zero(sign, dtype):
    seen = []

    def fun(x):
        seen.append(sign * float(x[0]))
        return seen[-1]

    bounds = sorted([sign * 1e-300, sign * 2.0])
    method = sj.descent(METHODS["two"], optax.sgd(0.5))
    sj.minimize(fun, np.array([sign], dtype), 40, method, bounds=bounds)
    assert 1e-300 <= min(seen) < 1e-7


def test_a_start_on_a_bound_too_small_for_the_dtype_is_accepted():
    method = sj.descent(METHODS["two"], optax.sgd(0.5))
    result = sj.run(jnp.sum, [1e-300], method, steps=5, bounds=(1e-300, 1))
    assert 1e-300 <= float(result.last[0]) < 1e-7
