"""Choosing a setting, and comparing methods at equal cost."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy.stats import binom

import spsa_jax as sj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def gap(x):
    return jnp.sum((x - 1) ** 2)


def noisy(x, key):
    return gap(x) + 0.1 * jax.random.normal(key)


def make_method(eps, lr):
    return sj.descent(sj.two_point(sj.iid("rademacher"), eps), optax.sgd(lr), average_from=50)


GRID = {"eps": [0.01, 1.0, 0.1], "lr": [0.001, 0.1, 1e6]}
OPTIONS = {"has_key": True, "runs": 20, "record_every": 25}


@pytest.fixture(scope="module")
def swept():
    yield sj.sweep(noisy, [3.0, -2.0], make_method, GRID, steps=100, **OPTIONS)
    plt.close("all")


def with_scores(swept, scores, failed=None):
    status = np.where(np.zeros(scores.shape, bool) if failed is None else failed, 1, 0)
    return dataclasses.replace(swept, score=scores, status=status.astype(np.int32))


def test_settings_are_ranked_by_the_objective_at_their_answers(swept):
    gaps = np.sum((np.asarray(swept.x) - 1) ** 2, axis=-1)
    noise = (swept.score - gaps)[:, 1]
    np.testing.assert_allclose(noise, noise[0, 0], atol=1e-5)
    assert 0 < abs(noise[0, 0]) < 4 * 0.1 / 10**0.5
    # On a quadratic the widest gain is best, though its probes lie highest.
    assert np.median(swept.fun[:, 1], axis=-1).argmin() == 2
    for measure in None, gap:
        with pytest.warns(UserWarning, match="edge of the grid, at eps = 1.$"):
            assert swept.best(measure) == {"eps": 1.0, "lr": 0.1}
    ax = sj.plots.sweep_heatmap(swept)
    ax.set_title("A title of the user's, which is long enough to fill the width")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 1]])
    ax.figure.canvas.draw()
    note = ax.texts[-1]
    assert "edge" in note.get_text() and "failed" in note.get_text()
    assert not note.get_window_extent().overlaps(ax.title.get_window_extent())


def test_a_record_with_no_answer_is_drawn_at_its_iterate(swept):
    history = swept.history
    unknown, iterates = (history._replace(answer=x) for x in (np.nan * history.x, history.x))
    found, expected = (
        sj.plots.convergence(dataclasses.replace(swept, history=h), gap).lines[1].get_ydata()
        for h in (unknown, iterates)
    )
    assert np.isfinite(found).all() and np.array_equal(found, expected)


def test_an_evaluation_that_fails_does_not_spoil_a_score():
    def flaky(x, key):
        return jnp.where(jax.random.bernoulli(key, 0.3), jnp.nan, gap(x))

    grid = {"eps": [0.1], "lr": [0.001, 0.01]}
    result = sj.sweep(flaky, [3.0, -2.0], make_method, grid, steps=200, runs=4, has_key=True)
    np.testing.assert_allclose(result.score, np.sum((result.x - 1) ** 2, axis=-1), rtol=1e-5)


def test_it_says_when_to_doubt_the_best(swept):
    scores = np.random.default_rng(0).uniform(1, 2, (3, 3, 20))
    scores[2, 1] -= 1
    assert with_scores(swept, scores).best() == {"eps": 0.1, "lr": 0.1}

    failed = np.zeros(scores.shape, bool)
    failed[2, 1, :2] = True
    with pytest.warns(UserWarning, match="failed in 2 of 20 runs.$"):
        with_scores(swept, scores, failed).best()
    failed[2, 1, :12] = True
    with pytest.warns(UserWarning, match="edge"):
        assert with_scores(swept, scores, failed).best() != {"eps": 0.1, "lr": 0.1}
    with pytest.raises(ValueError, match="No setting"):
        with_scores(swept, scores, np.ones_like(failed)).best()

    scores[0, 1] = scores[2, 1] + np.resize([0.1, 0.1, -0.01], 20)
    with pytest.warns(UserWarning, match="cannot be told from eps = 0.01 in"):
        with_scores(swept, scores).best()


def test_the_interval_of_a_median_is_that_of_the_binomial_law(swept):
    scores = np.broadcast_to(np.arange(20.0)[::-1], (3, 3, 20))
    row = {name: x[0, 0] for name, x in with_scores(swept, scores).summarize().items()}
    low = binom.ppf(0.025, 20, 0.5) - 1
    assert row == {"median": 10, "low": low, "high": 19 - low, "failed": 0, "runs": 20, "nfev": 200}
    assert np.all(swept.summarize()["failed"][:, 2] == 20)


def test_a_plant_is_ranked_by_what_was_paid():
    plant = sj.Plant(lambda key, x0: 0.0, lambda state, x, key: (gap(x), state))
    result = sj.sweep(plant, 1.0, make_method, {"eps": [1.0, 0.1], "lr": [0.1]}, steps=9, runs=8)
    np.testing.assert_allclose(result.score[:, 0, 0], [1, 0.01], rtol=1e-5)
    with pytest.warns(UserWarning, match="edge"):
        assert result.best()["eps"] == 0.1


def test_a_record_is_what_the_run_would_have_ended_with(swept):
    shorter = sj.sweep(noisy, [3.0, -2.0], make_method, GRID, steps=75, **OPTIONS)
    np.testing.assert_array_equal(swept.history.answer[..., 2, :], shorter.x)
    np.testing.assert_array_equal(swept.history.nfev[..., 2], shorter.nfev)
    rest = sj.sweep(noisy, None, make_method, GRID, steps=75, state=shorter.state, **OPTIONS)
    np.testing.assert_array_equal(rest.history.nfev[..., 0], swept.nfev)
    np.testing.assert_array_equal(rest.history.nfev[..., -1], rest.nfev)
    assert (rest.nfev[:, 2] < 300).all(), "These runs have stopped."


@pytest.mark.parametrize("front_end", ["run", "minimize"])
def test_the_curve_shows_the_answer_against_evaluations(front_end):
    method, options = make_method(0.1, 0.01), {"record_every": 25}
    if front_end == "run":
        result = sj.run(gap, [3.0, -2.0], method, steps=100, runs=4, **options)
    else:
        result = sj.minimize(gap, [3.0, -2.0], 200, method, **options)
    evaluations, medians = sj.plots.convergence(result, gap).lines[0].get_data()
    plt.close("all")
    np.testing.assert_array_equal(evaluations, [50, 100, 150, 200])
    np.testing.assert_allclose(medians[-1], result.summarize(gap)["median"], rtol=1e-6)
    with pytest.raises(ValueError, match="Pass `measure`"):
        result.summarize()


@pytest.mark.parametrize(
    ("frequencies", "clash"), [([0.1, 0.2], "0.1 and 0.1 .* 0.2"), ([0.3, 0.45, 0.25], "beat at")]
)
def test_frequencies_that_clash_are_named(frequencies, clash):
    sj.sinusoids([0.1, 0.23])
    with pytest.warns(UserWarning, match=clash):
        sj.sinusoids(frequencies)
