"""`theory` against tabulated values, closed forms, and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import spsa_jax as sj
from spsa_jax import theory

pytestmark = pytest.mark.optimized

ZIGZAG = sj.one_point(sj.zigzag(), sj.distance_gain(0.1))


def wavy(x, xp=jnp):
    return x**2 - xp.cos(x) - xp.sin(5 * x) / 5 + 4


def hessian(d):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    return rotation * np.linspace(1, 3, d) @ rotation.T


def bowl(x, h):
    return (x - 1) @ h @ (x - 1) / 2 + 2


def cubic_part(h, eps):
    """Cov of the third Hermite component of ε ξ ξᵀHξ/2 for standard normal ξ (Wick's theorem)."""
    return eps**2 / 4 * (2 * np.trace(h @ h) * np.eye(len(h)) + 4 * h @ h)


# The paper's experiment by 60-point Gauss–Legendre quadrature: θ*, A*, Σ_CLT, N·Var(mean θ).
@pytest.mark.parametrize(
    ("exploration", "eps", "exact"),
    [
        (sj.iid(), 0.05, (0.191296019, -2.347429, 1079.43, 195.888)),
        (sj.iid(), 0.075, (0.190643551, -2.333886, 482.118, 88.5103)),
        (sj.iid(), 0.1, (0.189725278, -2.315070, 273.049, 50.9464)),
        (sj.zigzag(), 0.05, (0.191122580, -2.343814, 0.00213593, 0.000388813)),
        (sj.zigzag(), 0.075, (0.190252081, -2.325828, 0.0047328, 0.000874909)),
        (sj.zigzag(), 0.1, (0.189026301, -2.300929, 0.0082364, 0.00155572)),
    ],
)
@pytest.mark.parametrize("x64", [False, True])
def test_the_papers_experiment(exploration, eps, exact, x64):
    with jax.enable_x64(x64):
        p = theory.predict(wavy, sj.one_point(exploration, sj.distance_gain(eps)), jnp.float32(7))
    assert p.hurwitz and p.integration == "quadrature"
    assert isinstance(p.average_cov, np.ndarray) and p.root.dtype == np.float64
    assert_allclose(p.root, exact[0], rtol=1e-8)
    assert_allclose(np.ravel([p.jacobian, p.noise_cov, p.average_cov]), exact[1:], rtol=1e-5)
    assert p.error.average_cov < 1e-5 * p.average_cov


def test_iid_on_a_quadratic_with_noise_and_probes():
    h = hessian(2)
    eps = 0.3
    noise = 0.7
    probes = 4
    estimator = sj.one_point(sj.iid("normal"), eps, probes=probes)
    p = theory.predict(bowl, estimator, [9, -9], noise, args=(h,))
    linear = (2 / eps + eps * np.trace(h) / 2) * np.eye(2) + eps * h
    exact = (linear @ linear + cubic_part(h, eps) + (noise / eps) ** 2 * np.eye(2)) / probes
    assert_allclose(p.root, 1, rtol=1e-9)
    assert_allclose(p.jacobian, -h, rtol=1e-9)
    assert_allclose(p.noise_cov, exact, rtol=1e-9)
    assert_allclose(p.average_cov, np.linalg.solve(h, np.linalg.solve(h, exact).T), rtol=1e-8)


def normal_sampler(key, shape, dtype):
    return jax.random.normal(key, shape, dtype)


@pytest.mark.parametrize(("d", "draw"), [(6, "normal"), (2, normal_sampler)])
@pytest.mark.slow
def test_sampling_states_its_error(d, draw):
    h = hessian(d)
    eps = 0.01
    estimator = sj.one_point(sj.zigzag(draw), eps)
    p = theory.predict(bowl, estimator, np.zeros(d), args=(h,), samples=2**16)
    # The linear component telescopes. The cubic one has the correlation (−1/2)³ at lags ±1.
    exact = 0.75 * cubic_part(h, eps)
    assert p.integration == "sampling"
    assert_allclose(p.root, 1, rtol=1e-9)
    assert p.error.noise_cov.max() < 0.08 * exact.max()
    scores = [(p.noise_cov - exact) / p.error.noise_cov, (p.jacobian + h) / p.error.jacobian]
    assert np.abs(scores).max() < 4.5
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2


def test_two_point_on_a_pytree_feels_only_the_noise():
    def fun(p):
        return jnp.sum((p["a"] - 1) ** 2) + 3 * (p["b"] + 2) ** 2 + 50

    estimator = sj.two_point(sj.iid("rademacher"), 0.2)
    p = theory.predict(fun, estimator, {"a": np.zeros((1, 2)), "b": 0}, noise_std=0.1)
    assert p.integration == "enumeration" and p.root["a"].shape == (1, 2)
    assert_allclose([*p.root["a"][0], p.root["b"]], [1, 1, -2], rtol=1e-9)
    assert_allclose(p.jacobian, -np.diag([2, 2, 6]), atol=1e-9)
    assert_allclose(p.noise_cov, 0.1**2 / (2 * 0.2**2) * np.eye(3), atol=1e-9)


def test_a_noisy_objective_gain_against_a_frozen_iterate():
    eps = 0.3
    floor = 2.0
    noise = 0.25
    probes = 3
    estimator = sj.one_point(sj.zigzag(), sj.objective_gain(eps, floor), probes=probes)
    p = theory.predict(wavy, estimator, 3.0, noise)
    rng = np.random.default_rng(0)
    blocks = 2000
    steps = 250
    xi = np.diff(rng.uniform(-1, 1, blocks * steps * probes + 1)).reshape(-1, probes) / 2**0.5

    def observed(x, shape):
        return wavy(x, np) + noise * rng.normal(size=shape)

    gain = eps * np.sqrt(1 + observed(p.root, (len(xi), 1)) - floor)
    f = -np.mean(xi * observed(p.root + gain * xi, xi.shape) / gain, axis=1)
    f += xi.mean(axis=1) * wavy(p.root, np) / gain.mean()  # any fixed multiple of ξ telescopes
    # Sum the lags −1, 0 and 1 within each block.
    terms = (f * (f + 2 * np.roll(f, 1))).reshape(blocks, steps).mean(axis=1)
    error = terms.std() / blocks**0.5
    assert abs(f.mean()) < 4 * (p.noise_cov.item() / len(f)) ** 0.5
    assert abs(terms.mean() - p.noise_cov.item()) < 4 * error < 0.03 * p.noise_cov.item()


def test_an_asymmetric_sampler_has_a_bias_of_first_order():
    def skewed(key, shape, dtype):
        return jax.random.exponential(key, shape, dtype) - 1

    p = theory.predict(lambda x: x**2, sj.one_point(sj.iid(skewed), 0.1), 5.0)
    # f̄ = −(2θ E ξ² + ε E ξ³), and those moments are 1 and 2.
    assert abs(p.root + 0.1) < 4 * p.error.root < 0.01


@pytest.mark.parametrize("exploration", [sj.iid(), sj.zigzag()], ids=["iid", "zigzag"])
@pytest.mark.slow
def test_simulation_in_five_dimensions(exploration, x64):
    h = hessian(5)
    runs = 256
    steps = 24_000
    first = 2000
    rate = 0.004

    def fun(x):
        return x @ h @ x / 2 + jnp.sum(jnp.logaddexp(0, 2 * x - 1)) / 2 - 0.4

    estimator = sj.one_point(exploration, sj.distance_gain(0.5, spread=2.0))
    p = theory.predict(fun, estimator, np.full(5, 20.0), samples=2**17)
    # The step is small enough for the linear theory, and 1/(rate · A*) is short beside the window.
    method = sj.descent(estimator, optax.sgd(rate), average_from=first)
    x = np.asarray(sj.run(fun, p.root, method, steps=steps, runs=runs).x)
    window = steps - first
    sampling_error = np.sqrt(np.diag(p.average_cov) / window / runs + p.error.root**2)
    assert np.all(abs(x.mean(axis=0) - p.root - rate * p.step_bias) < 4 * sampling_error)
    # Whitened by the prediction, the sample covariance is I with errors of about 1/√runs.
    white = np.linalg.solve(np.linalg.cholesky(p.average_cov / window), (x - x.mean(axis=0)).T)
    assert np.all(abs(np.cov(white) - np.eye(5)) < 4 * np.sqrt((1 + np.eye(5)) / runs))
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


@pytest.mark.parametrize(
    "estimator",
    [sj.one_point(sj.iid(), 0.5), sj.one_point(sj.zigzag(), sj.distance_gain(0.3), probes=2)],
    ids=["iid", "zigzag"],
)
def test_step_bias_is_the_offset_under_a_constant_step(estimator, x64):
    def fun(x):
        return jnp.exp(x - 1) - x + 1

    rate = 0.01
    runs = 256
    p = theory.predict(fun, estimator, 0.0)
    method = sj.descent(estimator, optax.sgd(rate), average_from=3000)
    x = np.asarray(sj.run(fun, p.root, method, steps=30_000, runs=runs).x)
    offset = x.mean() - p.root
    error = x.std() / runs**0.5
    assert abs(offset) > 7 * error
    # The term of second order in α is a few times α smaller.
    assert abs(offset - rate * p.step_bias) < 4 * error + 3 * rate * abs(offset)


@pytest.mark.parametrize("x0", [-1e8, 1e4])
@pytest.mark.parametrize("gain", [0.1, sj.distance_gain(0.1)], ids=["oblivious", "distance"])
def test_the_root_from_far_away(gain, x0):
    estimator = sj.one_point(sj.iid("rademacher"), gain)

    def width(x):
        return 0.1 if gain == 0.1 else 0.1 * np.hypot(1, x)

    exact = brentq(lambda x: wavy(x + width(x), np) - wavy(x - width(x), np), 0, 1)
    assert_allclose(theory.predict(wavy, estimator, x0).root, exact, rtol=1e-9)


def test_the_root_of_a_curved_valley():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    p = theory.predict(rosenbrock, sj.two_point(sj.iid("rademacher"), 1e-4), [-120, 100])
    assert p.hurwitz
    assert_allclose(p.root, 1, atol=1e-5)


def test_the_flow_leaves_a_maximum_for_the_nearby_well():
    estimator = sj.two_point(sj.iid("rademacher"), 0.1)

    def well(x):
        return (x**2 - 1) ** 2

    for x0 in (-0.01, 0.01):
        assert_allclose(theory.predict(well, estimator, x0).root, np.sign(x0) * 0.99**0.5)


@pytest.mark.parametrize(
    "fun",
    [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: (x[0] + x[1]) ** 2, lambda x: 1.0],
    ids=["saddle", "trough", "flat"],
)
def test_a_root_that_does_not_attract(fun):
    p = theory.predict(fun, sj.one_point(sj.iid("rademacher"), 0.1), [0.3, 0.2])
    assert not p.hurwitz and np.isnan(p.average_cov).all() and "NOT Hurwitz" in repr(p)
    assert abs(p.root.sum()) < 1e-8 or not p.jacobian.any()


def test_an_objective_with_jumps():
    # For Γ = 1{|θ| > a} and uniform ξ, f̄(θ) = −a θ/ε³ near 0, though Γ′ is 0 almost everywhere.
    p = theory.predict(lambda x: 1.0 * (abs(x) > 0.5), sj.one_point(sj.iid(), 1.0), 0.7)
    assert p.integration == "sampling" and abs(p.root) < 1e-3
    assert abs(p.jacobian + 0.5) < 4 * p.error.jacobian < 0.03


def test_a_new_gain_does_not_compile_again(compilations):
    theory.predict(wavy, ZIGZAG, 0.0)
    compilations.clear()
    theory.predict(wavy, sj.one_point(sj.zigzag(), sj.distance_gain(0.2)), 1.0)
    assert not compilations


def quartic_field(x, eps):
    """f̄ for Γ = Σ θ⁴ and uniform i.i.d. ξ, whose second and fourth moments are 1/3 and 1/5."""
    return -(4 * x**3 / 3 + 4 * x * eps**2 / 5)


def quartic(x):
    return jnp.sum(x**4)


@pytest.mark.parametrize("d", [2, 12])
def test_mean_field_and_its_error(d):
    x = np.linspace(-1, 2, d)
    estimator = sj.one_point(sj.iid(), sj.distance_gain(0.2))
    value, error = theory.mean_field(quartic, estimator, x, return_error=True)
    assert value.dtype == np.float64 and error.max() < (1e-12 if d == 2 else 0.2)
    assert np.all(abs(value - quartic_field(x, 0.2 * np.sqrt(1 + x @ x))) < 4.5 * error + 1e-12)


@pytest.mark.filterwarnings("error::UserWarning")
def test_mean_field_under_transformations():
    constant = jax.jit(lambda: theory.mean_field(jnp.square, ZIGZAG, 3.0, samples=64))
    assert_allclose(constant(), -2, rtol=1e-4)

    def field(eps, x):
        return theory.mean_field(quartic, sj.one_point(sj.iid(), eps), x, samples=64)

    slopes = jax.jit(jax.vmap(jax.grad(field), (None, 0)))(0.5, jnp.array([1.0, 2.0]))
    assert_allclose(slopes, [-0.8, -1.6], rtol=1e-4)


def test_target_bias_from_a_history_and_through_observe(x64):
    estimator = sj.one_point(sj.iid(), 0.5)
    method = sj.descent(estimator, optax.sgd(0.02), average_from=20)

    def observe(x):
        return theory.mean_field(quartic, estimator, x, samples=64)

    result = sj.run(quartic, [1, -0.5], method, steps=50, runs=3, record_every=1, observe=observe)
    exact = quartic_field(np.asarray(result.history.x)[:, 19:], 0.5).mean(axis=1)
    assert_allclose(theory.target_bias(quartic, estimator, result, average_from=20), exact)
    assert_allclose(result.observed, exact)
    with pytest.raises(ValueError, match="average_from"):
        theory.target_bias(quartic, estimator, result, average_from=51)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"estimator": sj.one_point(sj.iid(), sj.objective_gain(0.1, -9), 0.1), "noise_std": 1},
            ValueError,
            "reads noise",
        ),
        ({"estimator": sj.one_point(sj.iid(), sj.power_law(0.3))}, ValueError, "schedule"),
        ({"estimator": sj.two_point(sj.iid(), lambda n: 0.1)}, ValueError, "schedule"),
        ({"estimator": sj.descent(ZIGZAG, optax.sgd(0.1))}, TypeError, "pass its estimator"),
        ({"estimator": sj.zigzag()}, TypeError, "one_point"),
        ({"estimator": sj.one_point(sj.iid(), sj.objective_gain(0.1, 3.5))}, ValueError, "floor"),
        ({"estimator": sj.one_point(sj.iid(jax.random.uniform), 0.1)}, ValueError, "zero mean"),
        ({"fun": lambda x: float(x) ** 2}, TypeError, "jax.numpy"),
        ({"fun": lambda x: jnp.stack([x, x])}, ValueError, "scalar"),
        ({"fun": lambda x: jnp.log(x - 5)}, ValueError, "not finite"),
        ({"fun": lambda x: x}, ValueError, "no root"),
        ({"x0": np.nan}, ValueError, "x0"),
        ({"noise_std": -1}, ValueError, "noise_std"),
        ({"samples": 100}, ValueError, "samples"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        theory.predict(**{"fun": wavy, "estimator": ZIGZAG, "x0": 1.0, **changes})


def test_auto_is_refused():
    with pytest.raises(TypeError, match="does not cover `auto"):
        theory.predict(wavy, sj.auto(), 1.0)


def test_the_general_parts_are_predicted_as_the_papers():
    gain = sj.state_gain(lambda x, step: 0.1 * jnp.sqrt(1 + x**2))
    general = sj.one_point(sj.moving_average([2**-0.5, -(2**-0.5)]), gain)
    p = theory.predict(wavy, general, 0.0)
    assert_allclose([p.root, p.noise_cov.item()], [0.189026301, 0.0082364], rtol=1e-5)
    assert_allclose(p.last_cov, 0.0082364 / (2 * 2.300929), rtol=1e-5)


@pytest.mark.parametrize("weights", [(0.5, -1.0, 0.5), (0.8, 0.4), (1.0, -0.2, 0.3, -0.5)])
def test_a_filter_of_normal_draws_on_a_parabola(weights):
    """f = −(Γ ξ/ε + ε ξ³) has a first and a third Hermite component, whose lags are r and r³."""
    eps = 0.3
    r = np.correlate(weights, weights, "full")
    estimator = sj.one_point(sj.moving_average(weights, "normal"), eps)
    p = theory.predict(lambda x: x**2 + 0.2, estimator, 1.0)
    exact = (0.2 / eps + 3 * eps * r.max()) ** 2 * r.sum() + 6 * eps**2 * np.sum(r**3)
    assert abs(p.noise_cov - exact) < 4 * p.error.noise_cov + 1e-9 < 0.15 * exact


@pytest.mark.slow
def test_the_last_iterate_scatters_as_predicted():
    estimator = sj.one_point(sj.moving_average([0.8, 0.4]), 0.5)
    rate = 1e-3
    runs = 2000
    p = theory.predict(bowl, estimator, [1, 1], args=(hessian(2),))
    method = sj.descent(estimator, optax.sgd(rate))
    last = sj.run(bowl, [1, 1], method, steps=15_000, runs=runs, args=(hessian(2),)).last
    assert_allclose(np.var(last, axis=0), rate * np.diag(p.last_cov), rtol=4 * np.sqrt(2 / runs))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((sj.sinusoids(), 0.1), "`sinusoids`"),
        ((sj.markov(lambda key, x: x, lambda x, key: (x, x)), 0.1), "`markov`"),
        ((sj.iid(), sj.state_gain(lambda x, step: 1 / (1 + step))), "reads `step`"),
    ],
)
def test_parts_outside_the_theory_are_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        theory.predict(wavy, sj.one_point(*parts), 0.0)
