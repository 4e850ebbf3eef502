"""`run` against the manual's plain version of the paper's method, on the same draws."""

import importlib
import operator
import re

import jax
import numpy as np
import optax
import pytest
from cases import uniform_draws
from pages import ROOT, run_examples

import spsa_jax as sj

PAGE = ROOT / "docs" / "algorithm.md"


@pytest.fixture(scope="module")
def page():
    with jax.enable_x64(True):
        return run_examples(PAGE)


def plain_paths(page, seed, runs, steps, **options):
    draws = np.stack([uniform_draws(seed, run, steps, page.θ0.size) for run in range(runs)])
    return jax.jit(jax.vmap(lambda w: page.one_run(page.Γ, page.θ0, w, **options)))(draws)


def test_the_pages_call_of_run_gives_the_average_of_its_plain_loop(page, x64):
    paths = plain_paths(page, seed=0, runs=100, steps=5000)
    np.testing.assert_allclose(page.result.x, paths[:, 999:].mean(axis=1), rtol=1e-10)
    np.testing.assert_allclose([page.θ_bar, page.result.x], 1, atol=0.05)


def test_run_takes_each_step_of_the_plain_loop(page, x64):
    center = np.array([0.5, -1.0])
    estimator = sj.one_point(sj.zigzag(scale=0.9), sj.distance_gain(0.3, center, spread=2.0))
    # The cap holds for the first 267 steps, so both branches of the step size are met.
    method = sj.descent(estimator, optax.sgd(sj.power_law(0.7, cap=0.02)))
    result = sj.run(page.Γ, page.θ0, method, steps=600, runs=3, key=5, record_every=1)
    symbols = {"ε0": 0.3, "θ_ctr": center, "σ_p": 2.0, "α0": 0.02, "ρ": 0.7, "ς": 0.9}
    paths = plain_paths(page, seed=5, runs=3, steps=600, **symbols)
    np.testing.assert_allclose(result.history.x, paths, rtol=0, atol=1e-10)


def test_each_line_lives_where_the_page_says():
    rows = re.findall(r"\| `([\w.]+)`[^|]*\| \[[^(]*\(\.\./([\w/]+)\.py\)", PAGE.read_text("utf-8"))
    assert len(rows) == 11
    for name, path in rows:
        module = importlib.import_module(path.replace("/", "."))
        assert operator.attrgetter(name)(module).__module__ == module.__name__
