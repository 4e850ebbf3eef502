"""What the plots draw, read back from their artists. Most results here are made by hand."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from matplotlib import cbook
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

import spsa_jax as sj
from spsa_jax import plots
from spsa_jax._core._result import History
from spsa_jax.plots import _scaled_variance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

STEPS = np.array([10, 20, 30, 40])


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def made_up(x, failed=False, **grid):
    """A result whose runs follow `x[..., step, coordinate]`. Any failure is at step 25."""
    batch = x.shape[:-2]
    failed = np.broadcast_to(failed, batch)
    value = x.sum(axis=-1)
    nit = np.where(failed, 25, 40)
    return sj.Result(
        x=x[..., -1, :], last=x[..., -1, :], fun=value[..., -1], nfev=nit, nit=nit, skipped=0 * nit,
        status=np.where(failed, sj.Status.DIVERGED, sj.Status.OK),
        history=History(STEPS, x, value, value, answer=x, nfev=STEPS), grid=grid or None,
        score=value[..., -1] if grid else None,
        axes=(*grid, "run")[: len(batch)],
    )  # fmt: skip


def decaying(runs):
    """Paths on which run i has both coordinates at (i + 1)/10ᵏ after the k-th record."""
    return np.arange(1.0, runs + 1)[:, None, None] * np.tile(0.1 ** np.arange(4), (2, 1)).T


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def crosses(ax):
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == "x"])


def test_convergence_draws_the_median_and_the_band(ax):
    assert plots.convergence(made_up(decaying(11)), lambda x: x[0], ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata().T, [STEPS, [6, 0.6, 0.06, 0.006]], rtol=1e-6)
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 10, 1]), [2, 10])
    assert ax.get_yscale() == "log"


def test_convergence_ranks_failed_runs_last_and_keeps_the_view(ax):
    x = decaying(5)
    x[:2, 1] = 1e300
    plots.convergence(made_up(x, np.arange(5) < 2), label="fast", ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [6, 1, 0.1, 0.01])
    assert legend(ax) == ["fast (2 of 5 failed)"]
    assert_array_equal(crosses(ax)[:, 0], [25, 25])
    assert len(ax.collections[1].get_segments()) == 2
    assert 10 <= ax.get_ylim()[1] < 100


def test_a_cross_stands_where_a_run_left_the_view_for_good(ax):
    x = decaying(5)
    x[0, 1:] = 1e9
    # This one returns, and then stops within the view.
    x[1, 0] = 1e9
    plots.convergence(made_up(x, np.arange(5) < 2), ax=ax)
    assert_array_equal(crosses(ax)[:, 0], [20, 25])


def test_a_cross_does_not_wait_for_the_run_to_be_stopped(ax):
    def fun(x):
        return jnp.where(x > 0, x, jnp.nan)

    # θ falls by 1 in each step. It is −0.5 after the fifth, so the sixth is the first to fail.
    # Each takes two evaluations.
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.25), optax.sgd(1.0))
    result = sj.run(fun, 4.5, method, steps=200, record_every=1)
    assert result.nit > 100
    plots.convergence(result, abs, ax=ax)
    assert_array_equal(crosses(ax)[:, 0], [12])
    assert_allclose(ax.lines[0].get_ydata()[:6], [3.5, 2.5, 1.5, 0.5, 0.5, np.nan])


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e308, 0.0])
def test_a_batch_in_which_every_run_failed(ax, value):
    x = np.full((2, 3, 4, 4, 2), value / 2)
    result = made_up(x, True, a=[1, 2], b=[1, 2, 3])
    _, others = plt.subplots(3)
    plots.convergence(result, ax=ax)
    assert len(crosses(ax)) == 24
    assert legend(plots.paths(result, jnp.sum, ax=others[0])) == ["24 of 24 failed"]
    assert [text.get_text() for text in plots.sweep_lines(result, ax=others[1]).texts] == [
        "4/4"
    ] * 6
    heatmap = plots.sweep_heatmap(result, ax=others[2])
    (note,) = heatmap.texts
    assert "all, if unmarked" in note.get_text()
    others[0].figure.canvas.draw()


def test_a_single_run_a_numpy_measure_and_no_axes(ax):
    new = plots.convergence(made_up(decaying(1)[0]), lambda x: float(np.linalg.norm(x)) - 1)
    assert new is not ax and new.get_yscale() == "linear"
    assert_allclose(new.lines[0].get_ydata(), 2**0.5 * 0.1 ** np.arange(4) - 1)


def test_paths_over_contours(ax):
    x = np.concatenate([np.full((3, 4, 1), 7.0), decaying(3) * [1, -1]], axis=-1)
    x[0, 1:, 1] = 1e30

    def fun(x):
        return x[1] ** 2 + x[2] ** 2 + 10 * x[0]

    assert plots.paths(made_up(x, np.arange(3) == 0), fun, coordinates=(1, 2), ax=ax) is ax
    contours, healthy, lost = ax.collections
    assert_allclose(healthy.get_segments(), x[1:, :, 1:])
    assert_allclose(crosses(ax), lost.get_segments()[0][-1:])
    assert crosses(ax)[0, 0] == pytest.approx(ax.get_xlim()[1]) and ax.get_xlim()[1] < 4
    on_contour = np.sum(contours.get_paths()[8].vertices ** 2, axis=1) + 70
    assert_allclose(on_contour, contours.levels[8], rtol=1e-4)
    assert legend(ax) == ["1 of 3 failed"]


@pytest.fixture
def swept():
    """A sweep whose three runs end at rate · eps · (1, 2, 3), and of which three runs failed."""
    grid = {"rate": np.array([100.0, 1, 10]), "eps": np.array([1.0, 2])}
    finals = np.einsum("i,j,k->ijk", *grid.values(), [1, 2, 3])
    failed = np.zeros(finals.shape, bool)
    failed[0, 1, :2] = failed[2, 0, 0] = True
    return made_up(np.tile(finals[..., None, None], (4, 1)), failed, **grid)


def test_sweep_lines(ax, swept):
    assert plots.sweep_lines(swept, ax=ax) is ax
    first, second = (line for line in ax.lines if line.get_marker() == "o")
    assert_allclose(first.get_xydata(), [[1, 2], [10, 30], [100, 200]])
    assert_allclose(second.get_ydata(), [4, 40, np.inf])
    assert [(text.xy[0], text.get_text()) for text in ax.texts] == [(10, "1/3"), (100, "2/3")]
    assert legend(ax) == ["eps = 1 (1 of 9 failed)", "eps = 2 (2 of 9 failed)"]
    assert (ax.get_xlabel(), ax.get_xscale()) == ("rate", "log")


def test_sweep_heatmap(ax, swept):
    assert plots.sweep_heatmap(swept, lambda x: 2 * x[0], ax=ax) is ax
    assert_allclose(ax.images[0].get_array().filled(-1), [[400, 4, 60], [-1, 8, 80]])
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 0]])
    assert [text.get_text() for text in ax.texts[:-1]] == ["×2", "×1"]
    assert ax.texts[-1].get_text().endswith("n of 3 failed")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["100", "1", "10"]


def heatmap_of(finals, ax):
    x = np.tile(np.reshape(finals, (3, 4, 1, 1)), (4, 1))
    plots.sweep_heatmap(made_up(x, a=[1, 2, 3], b=[1, 2, 3, 4]), ax=ax)
    (image,) = ax.images
    return image, image.to_rgba(image.get_array().T).reshape(12, 4)


def test_an_outlier_has_its_own_colour_and_does_not_flatten_the_heatmap(ax):
    image, colors = heatmap_of([*range(1, 12), 1e20], ax)
    assert image.get_clim() == (1, 11) and image.colorbar.extend == "max"
    assert len(np.unique(colors, axis=0)) == 12
    assert [(text.get_position(), text.get_text()) for text in ax.texts[:-1]] == [((2, 3), "1e+20")]
    assert ax.texts[-1].get_text().startswith("The best lies on the edge")


def test_a_zero_on_a_logarithmic_heatmap_does_not_pass_for_a_failure(ax):
    _, colors = heatmap_of([0, *2.0 ** np.arange(11)], ax)
    assert_array_equal(colors[0], colors[1])
    assert_array_equal(colors[:, 3], 1)


def test_intervals_take_the_colours_of_their_own_lines(ax):
    for _ in range(2):
        plots.parameters(made_up(decaying(1)[0]), ax=ax)
    lines = [line for line in ax.lines if line.get_label().startswith("θ")]
    bands = [band for band in ax.collections if isinstance(band, PolyCollection)]
    assert len(lines) == 4
    for line, band in zip(lines, bands, strict=True):
        assert to_rgb(band.get_facecolor()[0]) == to_rgb(line.get_color())


def drawn(texts):
    """Return what is shown. It must not be typeset as mathematics."""
    assert not any(cbook.is_math_text(text.get_text()) for text in texts)
    return [text.get_text().replace(r"\$", "$").lstrip("\u200b") for text in texts]


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_from_the_users_data_stay_text(ax):
    names = ["_bias", "buy_$_sell_$", "cost in $ per $ sold"]
    result = made_up(decaying(1)[0])
    x, history = dict.fromkeys(names, 1.0), dict.fromkeys(names, np.ones(4))
    result = dataclasses.replace(result, x=x, history=result.history._replace(answer=history))
    plots.parameters(result, ax=ax).figure.canvas.draw()
    assert drawn(ax.get_legend().get_texts()) == names


def test_a_grid_stays_text_and_its_values_distinct(ax):
    close = np.array([0.1001, 0.1002])
    result = made_up(np.ones((2, 2, 1, 4, 2)), **{"$_$": close, "=1+1": close})
    plots.sweep_heatmap(result, ax=ax)
    assert drawn([ax.xaxis.label, *ax.get_xticklabels()]) == ["$_$", "0.1001", "0.1002"]
    lines = plots.sweep_lines(result)
    assert drawn(lines.get_legend().get_texts()) == ["=1+1 = 0.1001", "=1+1 = 0.1002"]
    assert list(result.columns())[:2] == ["$_$", "grid['=1+1']"]


def averaged(eps):
    estimator = sj.one_point(sj.iid("rademacher"), eps)
    return sj.descent(estimator, optax.sgd(0.01), average_from=500)


def test_variance_beside_theory(ax):
    def fun(x):
        return x**2 + 1

    def observe(x):
        return 3 * x

    grid = {"eps": [0.5, 0.7, 1.0]}
    result = sj.sweep(fun, 0.0, averaged, grid, steps=3000, runs=64, observe=observe)
    status = np.array(result.status)
    status[0, 0] = sj.Status.DIVERGED
    result = dataclasses.replace(result, status=status)
    assert plots.variance(result, fun, averaged, observe=observe, ax=ax) is ax
    (curve,) = (line for line in ax.lines if line.get_label() == "theory")
    eps, limit = curve.get_data()
    assert_allclose(limit, 9 * (1 / eps + eps) ** 2 / 4, rtol=1e-6)
    points, _, (bars,) = ax.containers[0]
    value = 2500 * np.var(result.observed[0, 1:], ddof=1)
    assert_allclose(points.get_ydata()[0], value, rtol=1e-5)
    assert_allclose(bars.get_segments()[0][:, 1], value * 62 / chi2.isf([0.025, 0.975], 62), 1e-5)
    assert abs(points.get_ydata()[-1] / limit[-1] - 1) < 3 * np.sqrt(2 / 63)
    assert "measured (1 of 192 failed)" in legend(ax)


def test_the_interval_covers_a_trace_nineteen_times_in_twenty():
    spreads = np.array([3.0, 2.0, 1.0, 1.0])
    samples = np.random.default_rng(0).normal(size=(2000, 50, 4)) * spreads
    _, low, high = np.array([_scaled_variance.measured(sample, 1) for sample in samples]).T
    covered = np.mean((low < spreads @ spreads) & (spreads @ spreads < high))
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(samples))


def test_spectrum(ax):
    for exploration in (sj.iid(), sj.zigzag()):
        assert plots.spectrum(exploration, ax=ax) is ax
    (frequency, flat), (_, rising) = (line.get_data() for line in ax.lines)
    # Each frequency averages about 2000 segments.
    assert_allclose(flat, 1 / 3, rtol=0.12)
    assert_allclose(rising, (1 - np.cos(2 * np.pi * frequency)) / 3, rtol=0.12, atol=3e-4)


def test_refusals(swept):
    plain = made_up(decaying(3))
    for call, message in [
        (lambda: plots.convergence(dataclasses.replace(plain, history=None)), "record_every"),
        (lambda: plots.convergence(plain, band=80), "band"),
        (lambda: plots.paths(swept), "coordinates"),
        (lambda: plots.sweep_lines(plain), "sweep"),
        (lambda: plots.sweep_heatmap(plain), "two hyperparameters"),
        (lambda: plots.variance(swept, jnp.sum, averaged), "one hyperparameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="parentheses"):
        plots.spectrum(sj.zigzag)


def test_matplotlib_is_imported_only_for_plots():
    code = (
        "import sys, spsa_jax.theory, spsa_jax._cli._main; assert 'matplotlib' not in sys.modules; "
        "spsa_jax.plots.spectrum; assert 'matplotlib' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_spectrum_of_any_exploration():
    def step(x, key):
        x = 0.5 * x + jax.random.normal(key, (2,))
        return x, x

    def drawn(exploration):
        return plots.spectrum(exploration).lines[0].get_data()

    frequency, power = drawn(sj.markov(lambda key, params: np.zeros(2), step))
    np.testing.assert_allclose(power, 1 / (1.25 - np.cos(2 * np.pi * frequency)), rtol=0.1)
    frequency, power = drawn(sj.sinusoids([0.125, 0.3125]))
    assert sorted(frequency[np.argsort(power)[-2:]]) == [0.125, 0.3125]
