"""How well `result.best()` chooses: `python -m benchmarks.studies`.

Each of four methods is tuned on each of three problems, by a sweep of 32 seeds that sees only the
noisy objective. The truth is the median gap of every setting on 300 other seeds.
"""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers.report import header, main, row

EVALUATIONS = 2000
GRID = {"eps": np.geomspace(0.01, 2, 7), "lr": np.geomspace(1e-4, 0.3, 8)}
ESTIMATORS = {
    "i.i.d.": functools.partial(sj.one_point, sj.iid()),
    "zig-zag": functools.partial(sj.one_point, sj.zigzag()),
    "baseline": functools.partial(sj.one_point, sj.iid(), baseline=0.1),
    "two-point": functools.partial(sj.two_point, sj.iid()),
}
# The gap, and what is observed, given the gap and two normal numbers.
PROBLEMS = {
    "ellipsoid, additive noise": (
        lambda x: jnp.sum(np.geomspace(0.3, 3, 6) * x**2),
        lambda gap, x, z: 1 + gap + 0.3 * z[0],
    ),
    "lopsided, relative noise": (
        lambda x: jnp.sum(jnp.expm1(x) - x),
        lambda gap, x, z: (2 + gap) * (1 + 0.05 * z[0]),
    ),
    "kinks, noise in the input": (
        lambda x: jnp.sum(jnp.maximum(2 * x, -x)),
        lambda gap, x, z: gap + 0.1 * z[0] + 0.3 * z[1] * x.sum(),
    ),
}


def ratios(gap: Any, observed: Any, estimator: Any) -> list[float]:
    """Return the true gap of the choice, and of that by `fun`, over the grid's least."""
    steps = EVALUATIONS // len(estimator(1.0).stencil)

    def fun(x: jax.Array, key: jax.Array) -> jax.Array:
        return observed(gap(x), x, jax.random.normal(key, (2,)))

    def make(eps: float, lr: float) -> sj.Method:
        return sj.descent(estimator(sj.distance_gain(eps, spread=3.0)), optax.sgd(lr), steps // 2)

    sweep = functools.partial(sj.sweep, fun, np.ones(6), make, GRID, steps=steps, has_key=True)
    tuned, truth = sweep(runs=32), sweep(runs=300, key=1).summarize(gap)["median"]
    choices = tuned.best(), dataclasses.replace(tuned, score=tuned.fun).best()
    places = [tuple(list(GRID[name]).index(choice[name]) for name in GRID) for choice in choices]
    return [float(truth[place] / truth.min()) for place in places]


def studies() -> None:
    """The true gap of the chosen setting, over that of the best in the grid."""
    warnings.filterwarnings("ignore", "The best setting")
    header("Problem", "Method", "`best()`", "By the values at the probes")
    for problem, (gap, observed) in PROBLEMS.items():
        for name, estimator in ESTIMATORS.items():
            row(problem, name, *ratios(gap, observed, estimator))


if __name__ == "__main__":
    main(__doc__, studies)
