"""A batch computes the user's products as exactly as they are alone, also on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from programs import precisions

import spsa_jax as sj
from spsa_jax._core import _measures
from spsa_jax._tracing import _products

A = np.random.default_rng(0).normal(size=(40, 6)).astype(np.float32)
X0 = np.ones(6, np.float32)


def descent(eps=1e-3):
    return sj.descent(sj.two_point(sj.iid(), eps), optax.sgd(0.01))


def solved(fun, method=None, **options):
    return lambda x0: sj.run(fun, x0, method or descent(), steps=2, runs=3, **options)


def fit(x):
    return jnp.mean((A @ x - 1) ** 2)


@jax.custom_jvp
def with_jvp(x):
    return fit(x)


with_jvp.defjvp(lambda x, dx: (fit(*x), jnp.sum(*dx)))


@jax.custom_vjp
def with_vjp(x):
    return fit(x)


with_vjp.defvjp(lambda x: (fit(x), x), lambda x, dy: (x * dy,))


def root(x):
    return lax.custom_root(lambda y: y - fit(x), 0.0, lambda *_: fit(x), lambda f, y: y / f(1.0))


NESTED = {
    "jit": jax.jit(fit),
    "scan": lambda x: lax.scan(lambda total, _: (total + fit(x), None), 0.0, length=2)[0],
    "while": lambda x: lax.while_loop(lambda total: total < 9, lambda t: t + 1 + fit(x), 0.0),
    "cond": lambda x: lax.cond(x[0] > 0, fit, jnp.sum, x),
    "remat": lambda x: jax.checkpoint(fit)(x),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "custom_root": root,
    "cg": lambda x: jax.scipy.sparse.linalg.cg(lambda v: A.T @ (A @ v), x, maxiter=2)[0][0],
    "vectors": lambda x: x @ x,
    "stacked": lambda x: jnp.einsum("sij,sj->si", np.stack([A, A]), jnp.stack([x, -x])).sum(),
    "column": lambda x: jnp.sum(A @ x[:, None]),
    "tiny": lambda x: jnp.sum(A[:3, :3] @ x.reshape(3, 2)),
}


def assert_kept_exact(fun):
    batched, points = jax.vmap(_products.kept_exact(fun)), np.stack([X0, -2 * X0])
    assert "DEFAULT" in precisions(jax.vmap(fun), points)
    assert precisions(batched, points) == {"HIGHEST"}
    np.testing.assert_array_equal(jax.jit(batched)(points), jax.jit(jax.vmap(fun))(points))


@pytest.mark.parametrize("name", NESTED)
def test_a_product_that_is_exact_alone_stays_so_wherever_it_lies(name):
    assert_kept_exact(NESTED[name])


def test_also_in_the_next_form_of_remat(remat3):
    assert_kept_exact(NESTED["remat"])


@pytest.mark.parametrize("fun", [with_jvp, with_vjp])
def test_also_in_a_custom_derivative_which_stays_in_force(fun):
    kept = jax.value_and_grad(_products.kept_exact(fun))
    assert precisions(jax.vmap(kept), X0[None]) == {"HIGHEST"}
    np.testing.assert_array_equal(kept(X0)[1], X0)


def test_every_function_of_a_sweep_keeps_its_products():
    def make(eps):
        gain = sj.state_gain(lambda x, step: eps * (1 + x @ x))
        scaled = optax.stateless(lambda estimate, params: -0.01 * A[:6] @ estimate)
        return sj.descent(sj.two_point(sj.iid(), gain), scaled)

    def start(key):
        return A[:6] @ jax.random.normal(key, (6,))

    def swept(eps):
        return sj.sweep(fit, start, make, {"eps": eps}, steps=2, runs=3, observe=jax.grad(fit))

    assert precisions(swept, np.float32([0.1, 0.2])) == {"HIGHEST"}


@pytest.mark.parametrize("make", [sj.auto, sj.calibrated])
def test_our_methods_add_no_rounded_product(make):
    assert precisions(solved(fit, make()), X0) == {"HIGHEST"}


def test_theory_and_plots_keep_the_products(monkeypatch):
    def field(x):
        return sj.theory.mean_field(fit, sj.two_point(sj.iid("rademacher"), 0.1), x)

    assert precisions(jax.vmap(field), np.stack([X0, X0])) == {"HIGHEST"}
    found, in_batches = [], lax.map

    def watched(function, rows, **options):
        found.append(precisions(jax.vmap(function), rows))
        return in_batches(function, rows, **options)

    monkeypatch.setattr(lax, "map", watched)
    _measures.evaluate(fit, A, (len(A),))
    assert found == [{"HIGHEST"}]


@pytest.mark.parametrize(
    ("fun", "setting", "expected"),
    [
        (lambda x: jnp.sum(A @ jnp.outer(x, x)), None, "DEFAULT"),
        (lambda x: jnp.matmul(A, x, precision="default").sum(), None, "DEFAULT"),
        (fit, "tensorfloat32", "HIGH"),
    ],
)
def test_a_matrix_product_and_a_chosen_precision_are_left_alone(fun, setting, expected):
    with jax.default_matmul_precision(setting):
        assert precisions(solved(fun), X0) == {expected}
