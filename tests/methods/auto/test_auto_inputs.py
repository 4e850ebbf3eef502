"""`auto` on parameters of every shape, and its equations against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_auto import BEST, ROTATION, ZERO

import spsa_jax as sj
from spsa_jax._core._space import Space
from spsa_jax._methods._auto._fit import Rows, Sizes, features, fit
from spsa_jax._methods._auto._geometry import Domain
from spsa_jax._methods._auto._proposal import SEARCH, Proposal, Step
from spsa_jax._methods._auto._search import Search

D = len(BEST)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_scale_is_a_change_of_units():
    units = 2.0 ** np.arange(-9, 9, 3)

    def gap(x):
        return np.sum((ROTATION @ (x - BEST)) ** 4)

    plain = sj.minimize(gap, ZERO, max_evals=200, scale=np.ones(D))
    scaled = sj.minimize(lambda x: gap(x / units), ZERO, max_evals=200, scale=units)
    np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-9)


def test_a_failed_evaluation_moves_neither_centre_nor_answer():
    optimizer = sj.Optimizer(ZERO)
    for _ in range(50):
        optimizer.tell(np.sum((optimizer.ask() - BEST) ** 2))
    before = optimizer.result
    optimizer.ask()
    optimizer.tell(np.inf)
    for name in ("x", "last", "fun"):
        np.testing.assert_array_equal(getattr(optimizer.result, name), getattr(before, name))


def test_a_good_start_is_kept():
    # The first probes are thousands of times too wide.
    def fun(x):
        return np.sum(np.log1p((1e4 * x - BEST) ** 2))

    x0 = 0.9e-4 * BEST
    for budget in (20, 60, 300):
        assert fun(sj.minimize(fun, x0, max_evals=budget).x) <= fun(x0)


@pytest.mark.usefixtures("x64", "strict")
@pytest.mark.slow
def test_leaves_of_mixed_precision():
    x0 = {"a": jnp.zeros(2, jnp.bfloat16), "b": jnp.zeros((), jnp.float32), "c": jnp.zeros((1, 2))}

    def fun(x):
        return sum(jnp.sum((leaf.astype(float) - 1.5) ** 2) for leaf in x.values())

    x = sj.run(fun, x0, sj.auto(), steps=3000, bounds=sj.Box(-1.0, 9.0)).x
    for name, leaf in x.items():
        assert leaf.dtype == x0[name].dtype
        np.testing.assert_allclose(np.asarray(leaf, float), 1.5, atol=0.02)


@pytest.mark.optimized
@pytest.mark.slow
def test_trains_a_network_of_a_thousand_weights():
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(64, 30)).astype(np.float32)
    targets = np.sin(inputs[:, 0]) + inputs[:, 1]
    x0 = [rng.normal(size=shape).astype(np.float32) / 6 for shape in ((30, 32), (32,))]

    def loss(w):
        return jnp.mean((jnp.tanh(inputs @ w[0]) @ w[1] - targets) ** 2)

    result = sj.run(loss, x0, sj.auto(), steps=4000, record_every=200)
    assert max(jax.vmap(loss)(result.history.x)) <= loss(x0)
    assert loss(result.x) < loss(x0) / 20


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_gradient_through_a_bounded_run_matches_a_finite_difference():
    def end(x0):
        def fun(x):
            return jnp.sum((x - BEST[:2]) ** 2)

        return sj.run(fun, x0, sj.auto(), steps=12, bounds=sj.Box(-0.5, None)).x.sum()

    x0 = jnp.array([0.3, -0.45])
    h = jnp.array([1e-7, 2e-7])
    value_and_grad = jax.jit(jax.value_and_grad(end))
    _, gradient = value_and_grad(x0)
    above, _ = value_and_grad(x0 + h)
    below, _ = value_and_grad(x0 - h)
    np.testing.assert_allclose(gradient @ h, (above - below) / 2, 1e-5)


def test_refuses_a_bad_option():
    with pytest.raises(TypeError, match="`full_matrix` must be True, False or None"):
        sj.auto(full_matrix="yes")


def test_the_fit_is_the_posterior_mean_of_the_documented_model(x64):
    rng = np.random.default_rng(0)
    d = 7
    z = rng.normal(size=(90, d)) / 2
    y = rng.normal(size=90)
    noise = 0.3
    misfit = 0.2
    slope = 1.0
    anisotropy = 0.5
    r2 = np.sum(z**2, axis=1)
    # As a Gaussian process, which needs no list of the Hessian's terms.
    wide = 32.0
    dots = z @ z.T
    covariance = wide**2 * (1 + np.outer(r2, r2) / 4)
    covariance += (slope**2 + misfit**2 * np.outer(r2, r2)) * dots
    variances = noise**2 + misfit**2 * (r2 + 0.3**2) ** 3
    alpha = np.linalg.solve(covariance + anisotropy**2 * dots**2 / 4 + np.diag(variances), y)
    hessian = wide**2 * alpha @ r2 / 2 * np.eye(d) + anisotropy**2 * (z.T * alpha) @ z / 2

    sizes = Sizes(*jnp.array([noise, misfit, slope, anisotropy]))
    rows = Rows(features(jnp.array(z.T)), r2, jnp.array(y), jnp.ones(90))
    found = jax.jit(lambda: fit(rows, sizes, d))()
    np.testing.assert_allclose(found.value, wide**2 * alpha.sum(), rtol=1e-7)
    np.testing.assert_allclose(found.gradient, slope**2 * alpha @ z, rtol=1e-7)
    np.testing.assert_allclose(found.hessian, hessian, rtol=1e-6)


def test_a_step_of_the_rank_search_follows_its_equations(x64):
    rng = np.random.default_rng(0)
    ones = jnp.ones(D)
    xi = rng.normal(size=D)
    earlier = rng.normal(size=32)
    value = 0.4
    n = D + 2
    domain = Domain(Space.of(ones), scale=ones)
    search = Search.start(ones, domain, has_matrix=True)
    search = search._replace(recent=search.recent.add(jnp.array(earlier)))
    proposal = Proposal(SEARCH, search.directions(xi[None]), 0, 0, share=jnp.ones(()))
    step = Step(proposal, gain=None, points=None, values=jnp.array([value]), shares_seed=False)
    moved, after = jax.jit(lambda: search.update(ones, step, np.inf, jnp.array(False), domain))()

    u = xi * np.mean(xi**2) ** ((0.37 - 1) / 2)
    r = np.mean(np.sign(value - earlier))
    utility = np.sqrt(3) * r - 1.2 * (r**2 - 1 / 3)
    np.testing.assert_allclose(moved, 1 - 0.55 / np.sqrt(n) * utility * D**-0.25 * u)
    np.testing.assert_allclose(after.shape.path, -np.sqrt(0.25 / n * (2 - 0.25 / n)) * utility * u)
    slope = 2.7 * (np.mean(after.shape.path**2) - 1)
    length = np.sum(xi**2 - 1) / np.sqrt(2 * D)
    growth = 0.062 / n * slope - 0.04 / np.sqrt(n) * (np.sqrt(3) * r * length - 0.54 / np.sqrt(n))
    volume = np.linalg.slogdet(after.widths[:, None] * after.shape.matrix)[1] / D
    np.testing.assert_allclose(volume, np.log(D**-0.25) + growth, atol=1e-3 * abs(growth) + 1e-4)
