"""The paper's claims, by simulation. Tolerances are four standard errors unless they say more."""

import jax
import numpy as np
import optax
import pytest

import spsa_jax as sj
from spsa_jax._cli import _paper
from spsa_jax._cli._paper import Size
from spsa_jax._cli._tables import column, exponent

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimized]

OPTIMUM = 0.1918159289
# By Gauss–Legendre quadrature: θ*, N·Var(mean θ) and N·Var(mean ∇Γ), for each exploration and ε•.
EXACT = {
    ("i.i.d.", 0.05): (0.191296019, 195.888, 9784.78),
    ("i.i.d.", 0.1): (0.189725278, 50.9464, 2528.67),
    ("zig-zag", 0.05): (0.191122580, 0.000388813, 0.019408),
    ("zig-zag", 0.1): (0.189026301, 0.00155572, 0.0769956),
}
RUNS = 100
STEPS = 500_000
FIRST = 150_000
# The standard error of the logarithm of a variance.
LOG_ERROR = np.sqrt(2 / (RUNS - 1))


@pytest.mark.slow
def test_figure_1():
    outcomes = _paper.divergence(Size(1000, 20_000), key=0)
    # An independent simulation lost 968 and 939 of 1000 runs. Both counts are binomial.
    for row, reference in zip(outcomes[:2], (968, 939), strict=True):
        assert abs(row["diverged"] - reference) < 4 * np.sqrt(
            2 * reference * (1 - reference / 1000)
        )
        assert row["diverged"] + row["converged"] == 1000
    assert [(row["diverged"], row["converged"]) for row in outcomes[2:]] == [(0, 1000)] * 2


@pytest.mark.slow
def test_figure_2_at_full_size_and_with_smaller_steps():
    """The limits do not depend on the step size, but the distance to them at a given N does."""
    scales = [1.0, 0.05]
    gradient_variances = []
    mean_steps = np.array(scales) * np.mean(np.arange(FIRST, STEPS + 1.0) ** -0.6)
    for name, exploration in _paper.EXPLORATIONS.items():
        estimator = sj.one_point(exploration, sj.distance_gain(0.1))

        def make_method(scale, estimator=estimator):
            return sj.descent(estimator, optax.sgd(sj.power_law(0.6, scale)), average_from=FIRST)

        result = sj.sweep(
            _paper.objective, _paper.random_start, make_method, {"scale": scales},
            steps=STEPS, runs=RUNS, observe=jax.grad(_paper.objective),
        )  # fmt: skip
        assert result.success.all()
        root, theta_limit, gradient_limit = EXACT[name, 0.1]
        x = np.asarray(result.x)
        theta, gradient = ((STEPS - FIRST) * np.var(v, 1, ddof=1) for v in (x, result.observed))
        gradient_variances.append(gradient[0])

        assert abs(np.log(gradient[1] / gradient_limit)) < 4 * LOG_ERROR
        assert abs(np.log(theta[1] / theta_limit)) < 4 * LOG_ERROR

        offsets = x.mean(axis=1) - root
        first_order = mean_steps * sj.theory.predict(_paper.objective, estimator, 0.0).step_bias
        assert abs(offsets[1] - first_order[1]) < 4 * x[1].std() / np.sqrt(RUNS)
        assert abs(offsets[1]) < 0.1 * abs(offsets[0])
    assert gradient_variances[0] > 1e4 * gradient_variances[1]


@pytest.mark.parametrize("name", _paper.EXPLORATIONS)
def test_the_variance_is_the_exact_limit_at_both_gains(name):
    """Small steps from θ* leave nothing but the limit, so many short runs can pin it down."""
    runs = 1500
    first = 1000
    steps = 21_000
    gains = [0.05, 0.1]
    # Zig-zag's limit is the same on Γ − min Γ, where it is reached sooner. I.i.d.'s is not.
    lowest = _paper.objective(OPTIMUM) if name == "zig-zag" else 0
    rate = 0.005 if name == "zig-zag" else 1e-3

    def make_method(eps):
        estimator = sj.one_point(_paper.EXPLORATIONS[name], sj.distance_gain(eps))
        return sj.descent(estimator, optax.sgd(rate), average_from=first)

    result = sj.sweep(
        lambda x: _paper.objective(x) - lowest, OPTIMUM, make_method, {"eps": gains},
        steps=steps, runs=runs, observe=jax.grad(_paper.objective),
    )  # fmt: skip
    ratios = (
        (steps - first)
        * np.var(np.asarray(result.observed), 1)
        / [EXACT[name, e][2] for e in gains]
    )
    np.testing.assert_allclose(ratios, 1, atol=4 * np.sqrt(2 / runs))


@pytest.mark.slow
def test_the_bias_shrinks_as_the_square_of_the_gain():
    points = _paper.averages(Size(RUNS, 30_000), key=0, lowered=True).points
    for name in _paper.EXPLORATIONS:
        ends = []
        for eps in (0.05, 0.1):
            bias, error, first_order, limit = (
                column(points, field, exploration=name, eps=eps).item()
                for field in ("bias", "bias_std_error", "bias_predicted", "bias_limit")
            )
            exact = EXACT[name, eps][0] - OPTIMUM
            assert abs(bias - exact - (first_order - limit)) < 4 * error < 0.2 * abs(exact)
            ends.append(error / bias)
        # The gains share their draws, so taking the errors as independent overstates them.
        slope_error = np.hypot(*ends) / np.log(2)
        assert abs(exponent(points, "eps", "bias", exploration=name) - 2) < slope_error


@pytest.mark.slow
def test_the_mean_square_error_falls_as_one_over_n():
    rows = _paper.rate(Size(RUNS, 90_000), key=0)
    for name in _paper.EXPLORATIONS:
        mse, limit, steps = (
            column(rows, f, exploration=name) for f in ("mse", "mse_limit", "steps")
        )
        assert np.all(abs(np.log(mse / limit)) < 4 * LOG_ERROR)
        slope_error = LOG_ERROR / np.sqrt(len(steps) * np.log(steps).var())
        assert abs(exponent(rows, "steps", "mse", exploration=name) + 1) < 4 * slope_error


def test_both_explorations_are_built_from_the_same_draws():
    def sequence(exploration):
        # On Γ = 1 with ε = α = 1, each step moves θ by −ξ.
        method = sj.descent(sj.one_point(exploration, 1.0), optax.sgd(1.0))
        result = sj.run(lambda x: 1.0, 0.0, method, steps=50, runs=3, key=5, record_every=1)
        return -np.diff(result.history.x)

    w, zigzag = map(sequence, _paper.EXPLORATIONS.values())
    np.testing.assert_allclose(zigzag[:, 1:], np.diff(w) / np.sqrt(2), atol=1e-12)
