"""The CPU tuning computes what `jax.vmap` computes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import paper_method

import spsa_jax as sj
from spsa_jax._tracing import _staging
from spsa_jax._xla._vmap import _map

pytestmark = pytest.mark.optimized


def mixed(matrix, x, seed):
    key = jax.random.key(seed)
    noise = jax.random.normal(key, x.shape, x.dtype)
    hidden = jax.nn.softmax(jax.nn.relu(matrix @ x)) + jnp.cos(x).sum()
    _, scanned = jax.lax.scan(lambda c, v: (c + v, c * v), x[0], jnp.sort(x))
    return {
        "algebra": jnp.linalg.solve(matrix + jnp.outer(x, x) + 9 * jnp.eye(3), hidden),
        "control": jax.lax.cond(x[0] > 0, jnp.sin, jnp.exp, scanned) + noise,
        "indexing": x.at[seed % 3].mul(hidden[jnp.argmax(x)])[::-1].reshape(3, 1) * matrix.T,
        "integers": jax.lax.bitcast_convert_type(x, jnp.uint8).sum() + (x > 0).sum() // 2,
        "complex": jnp.abs(jnp.fft.fft(jnp.exp(1j * x))) + jnp.sin(x + 1j).real,
        "choices": jnp.where(jnp.tanh(x) > 0.1, jnp.clip(x, -1, matrix[0]), jnp.log(abs(x)) ** 2),
        "host": jax.pure_callback(np.cumsum, jax.typeof(x), x, vmap_method="sequential"),
        "unmapped": matrix.sum(),
    }


@pytest.mark.parametrize("axis", [0, -1])
def test_mapping_by_operation_is_vmap(axis):
    rng = np.random.default_rng(0)
    matrix, x = (
        rng.normal(size=(3, 3)).astype("float32"),
        rng.normal(size=(70, 3)).astype("float32"),
    )
    args = (matrix, np.moveaxis(x, 0, axis), np.arange(70, dtype=np.int32))
    found = jax.jit(functools.partial(_map, mixed, axis))(*args)
    expected = jax.jit(jax.vmap(mixed, (None, axis, axis), axis))(*args)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-5, atol=2e-6, strict=True)


def test_the_objective_is_compiled_once(cpu):
    def solve(x0):
        return sj.run(lambda x: x**2 + jnp.sin(x), x0, paper_method(), steps=99, runs=64)

    assert jax.jit(solve).lower(1.0).compile().as_text().count(" sine(") == 1


def test_staged_functions_are_equal_only_if_they_compute_the_same():
    x = np.ones(3, np.float32)

    def structure(f, **options):
        return jax.tree.structure(_staging.stage(f, x, **options))

    def nested(c):
        return lambda x: jax.lax.scan(lambda s, v: (s + c * v, None), 0.0, x)[0]

    assert structure(lambda x: 2 * x) == structure(lambda x: 2 * x) != structure(lambda x: 3 * x)
    assert structure(lambda x: x - x[::-1]) != structure(lambda x: x[::-1] - x)
    assert structure(lambda x: {"a": x}) != structure(lambda x: {"b": x})
    assert structure(nested(2.0)) == structure(nested(2.0)) != structure(nested(3.0))
    lifted = [_staging.stage(lambda x, c=c: c * x, x, lift_literals=True) for c in (2.0, 3.0)]
    call = jax.jit(lambda staged: staged(x)[0])
    assert jax.tree.structure(lifted[0]) == jax.tree.structure(lifted[1])
    assert [call(staged) for staged in lifted] == [2, 3]


def test_the_switch_turns_every_workaround_off(monkeypatch):
    tx, x0 = sj.spsa(0.1), jnp.ones(3)

    def outcomes():
        def solve():
            return sj.run(jnp.linalg.norm, x0, paper_method(), steps=9, runs=64).x

        def update():
            return tx.update(None, tx.init(x0), x0, value_fn=jnp.sum)

        texts = [jax.jit(function).lower().as_text() for function in (solve, update)]
        found = solve(), sj.minimize(np.linalg.norm, x0, 9, paper_method()).x
        return ["optimization_barrier" in text for text in texts], np.vstack(found)

    tuned = outcomes()
    monkeypatch.setenv("SPSA_JAX_XLA_OFF", "all")
    plain = outcomes()
    assert (tuned[0], plain[0]) == ([True, True], [False, False])
    np.testing.assert_allclose(tuned[1], plain[1], rtol=1e-4)
    monkeypatch.setenv("SPSA_JAX_XLA_OFF", "everything")
    with pytest.raises(ValueError, match="SPSA_JAX_XLA_OFF"):
        outcomes()
