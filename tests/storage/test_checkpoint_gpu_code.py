"""A checkpoint knows an objective that is written for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import pallas

import spsa_jax as sj
from spsa_jax._drivers._run import _launch
from spsa_jax._storage import _file, _samples
from spsa_jax._storage._identity import TracedFunctions

TABLE = np.eye(8, dtype=np.float32)


def with_kernel(power=2, first=0, block=lambda i: (i,)):
    def kernel(x, out):
        out[...] = x[...] ** power + x[first]

    def fun(x):
        blocks = pallas.BlockSpec((4,), block)
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        call = pallas.pallas_call(kernel, like, grid=(2,), in_specs=[blocks], out_specs=blocks)
        return jnp.sum(jax.nn.relu(call(x)))

    return fun


def with_algorithm(algorithm="TF32_TF32_F32_X3", table=TABLE, offset=1.0):
    return jax.jit(lambda x: jnp.sum((jnp.dot(table, x, precision=algorithm) - offset) ** 2))


@pytest.fixture
def identity(monkeypatch, tmp_path):
    """Call `run` up to where the objective would be computed, and return its identity."""
    monkeypatch.setattr(_samples, "values", lambda *_: None)
    found = []

    def stop(batch, checkpoint, progress):
        found.append(checkpoint._functions)
        raise InterruptedError

    def of(fun) -> TracedFunctions:
        method = sj.descent(sj.two_point(sj.iid(), 0.1), optax.sgd(0.1))
        with pytest.raises(InterruptedError):
            sj.run(fun, TABLE[0], method, steps=9, checkpoint=tmp_path / "run")
        return found.pop()

    monkeypatch.setattr(_launch, "run_compiled", stop)
    return of


def stored(functions, path):
    _file.save(path, "run", {"functions": functions.describe()}, {})
    return _file.load(path, "run")


@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (with_kernel, [{"power": 4}, {"first": 1}, {"block": lambda i: (1 - i,)}]),
        (with_algorithm, [{"algorithm": "TF32_TF32_F32"}, {"table": -TABLE}, {"offset": 2.0}]),
    ],
)
def test_what_no_cpu_can_run_is_recognised_and_a_change_is_refused(
    make, changes, identity, tmp_path
):
    saved = stored(identity(make()), tmp_path / "run")
    identity(make()).require(saved)
    for change in changes:
        with pytest.raises(_file.CheckpointError, match="`fun`"):
            identity(make(**change)).require(saved)


def test_a_file_outlives_a_change_to_full_precision_but_not_from_it(identity, tmp_path):
    rounded, full = (identity(with_algorithm(name)) for name in (None, "highest"))
    full.require(stored(rounded, tmp_path / "rounded"))
    with pytest.raises(_file.CheckpointError, match="`fun`"):
        rounded.require(stored(full, tmp_path / "full"))
