"""`sweep` is `run` at each point of a grid."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from cases import X0, assert_identical, bowl, paper_method

import spsa_jax as sj
from spsa_jax._drivers._run import _sizes

GRID = {"lr": [0.002, 0.02], "eps": [0.1, 0.2, 0.4], "average_from": [0, 60]}
OPTIONS = {"steps": 100, "runs": 3, "key": 5, "has_key": True, "record_every": 50}


def noisy(x, key):
    return bowl(x) + 0.1 * jax.random.normal(key)


def start(key):
    return jax.random.normal(key, (3,))


@pytest.fixture(scope="module")
def swept():
    return sj.sweep(noisy, start, paper_method, GRID, **OPTIONS)


def test_each_point_is_the_run_with_the_same_key(swept):
    assert swept.history.x.shape == (2, 3, 2, 3, 2, 3)
    for index in np.ndindex(2, 3, 2):
        point = {name: values[i] for (name, values), i in zip(GRID.items(), index, strict=True)}
        single = sj.run(noisy, start, paper_method(**point), **OPTIONS)
        np.testing.assert_allclose(swept.x[index], single.x, atol=1e-4)
        np.testing.assert_allclose(swept.history.x[index], single.history.x, atol=1e-4)


def test_a_sweep_is_a_table(swept):
    table = pd.DataFrame(swept.columns())
    assert len(table) == 36
    (found,) = table.query("lr == 0.02 and eps == 0.2 and average_from == 0 and run == 2")["x[1]"]
    assert found == swept.x[1, 1, 0, 2, 1]


def test_new_values_and_a_new_lambda_do_not_compile(swept, compilations):
    grid = {name: 2 * np.array(values) for name, values in GRID.items()}
    result = sj.sweep(noisy, start, lambda **point: paper_method(**point), grid, **OPTIONS)
    assert not compilations
    assert_identical(result.last[0, 0, 0] != swept.last[0, 1, 0], np.ones((3, 3), bool))


def test_parts_and_resuming_change_nothing(swept, monkeypatch):
    monkeypatch.setattr(_sizes, "_MOST_RUNS", 5)
    half = {**OPTIONS, "steps": 50}
    state = sj.sweep(noisy, start, paper_method, GRID, **half).state
    resumed = sj.sweep(noisy, start, paper_method, GRID, state=state, **half)
    np.testing.assert_allclose(resumed.x, swept.x, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "grid", "message"),
    [
        (paper_method, {}, "`grid`"),
        (paper_method, {"eps": []}, "grid\\['eps'\\]"),
        (paper_method, {"eps": ["a"]}, "grid\\['eps'\\]"),
        (paper_method, {"eps": [0.1, -1]}, "`eps`.*-1"),
        (paper_method, {"epsilon": [0.1]}, "epsilon"),
        (paper_method(), {"eps": [0.1]}, "`make_method`"),
        (
            lambda k: sj.descent(sj.two_point(sj.iid(), 0.1, probes=k), optax.sgd(0.1)),
            {"k": [1, 2]},
            "`probes`.*one call for each",
        ),
    ],
)
def test_a_bad_grid_names_the_cause(make, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.sweep(bowl, X0, make, grid, steps=1)
