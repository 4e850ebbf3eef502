"""The caches of compiled programs do not keep data that the user has dropped."""

import gc
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import X0, single
from cases import finish, start_python

import spsa_jax as sj

SCALAR = jax.ShapeDtypeStruct((), np.float32)
FRONT_ENDS = {
    "run": lambda fun, path: sj.run(fun, X0, single(), steps=3),
    "checkpoint": lambda fun, path: sj.run(fun, X0, single(), steps=3, checkpoint=path),
    "observe": lambda fun, path: sj.run(jnp.sum, X0, single(), steps=3, observe=fun),
    "traced": lambda fun, path: jax.vmap(lambda x0: sj.run(fun, x0, single(), steps=3))(X0[None]),
    "minimize": lambda fun, path: sj.minimize(fun, np.float32(X0), 3, single(), jit=True),
}


def jitted(data):
    return jax.jit(lambda x: jnp.mean((x[0] - data) ** 2))


def jitted_in_a_loop(data):
    fun = jitted(data)
    return lambda x: jax.lax.fori_loop(0, 2, lambda i, total: total + fun(x + i), 0.0)


def calling_back(data):
    return lambda x: jax.pure_callback(lambda y: np.mean((y[0] - data) ** 2), SCALAR, x)


def solve_and_drop(solve, make, count, folder):
    """Return a weak reference to each of some sets of data."""
    references = []
    for number in range(count):
        data = jnp.full(100_000, number, np.float32)
        jax.block_until_ready(solve(make(data), folder / str(number)))
        references.append(weakref.ref(data))
    return references


def alive(references):
    gc.collect()
    return sum(reference() is not None for reference in references)


@pytest.mark.parametrize("solve", FRONT_ENDS.values(), ids=FRONT_ENDS)
def test_the_data_of_a_jitted_objective_is_freed(solve, tmp_path):
    assert alive(solve_and_drop(solve, jitted, 2, tmp_path)) == 0


def test_other_data_in_a_jitted_objective_is_read_and_compiles_nothing(compilations):
    first, second = (np.full(100_000, value, np.float32) for value in (0, 5))
    expected = sj.run(lambda x: (x[0] - 5) ** 2, X0, single(), steps=3).x
    sj.run(jitted(first), X0, single(), steps=3)
    compilations.clear()
    found = sj.run(jitted(second), X0, single(), steps=3).x
    assert not compilations
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("make", [jitted_in_a_loop, calling_back])
@pytest.mark.parametrize("front_end", ["run", "minimize"])
def test_only_the_latest_programs_with_data_inside_are_kept(front_end, make, tmp_path):
    references = solve_and_drop(FRONT_ENDS[front_end], make, 4, tmp_path)
    assert alive(references[:2]) == 0


CLEARED = """
import pathlib, sys, jax
sys.path.append(sys.argv[1])
import test_dropped_data as t
references = t.solve_and_drop(t.FRONT_ENDS["run"], t.calling_back, 1, pathlib.Path())
before = t.alive(references)
jax.clear_caches()
print(before, t.alive(references))
"""


def test_clearing_jaxs_caches_frees_those_too():
    # In a process of its own, lest the other tests lose what they have compiled.
    assert finish(start_python(CLEARED, Path(__file__).parent)).split() == ["1", "0"]
