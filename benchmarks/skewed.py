"""`minimize` under skewed noise: python -m benchmarks.skewed.

A cell is the median gap of the mean at the answer, and how many runs close nine tenths of the gap
that the median's minimum leaves. Where the skew does not depend on x, it is the median gap alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import spsa_jax as sj
from benchmarks.helpers.report import header, row

D = 3
SEEDS = range(100, 116)
BUDGET = 3000


class Problem(NamedTuple):
    """An objective of x and a generator, its mean, and the minima of its mean and its median."""

    observe: Callable[[np.ndarray, np.random.Generator], float]
    mean: Callable[[np.ndarray], float]
    best: np.ndarray
    by_median: np.ndarray

    def gap(self, x):
        return self.mean(x) - self.mean(self.best)


def bowl(x):
    return np.sum((x - 1) ** 2)


def rare_cost(chance):
    """A cost that grows with the first coordinate, and has a mean of 5 at the bowl's minimum."""
    return Problem(
        lambda x, rng: bowl(x) + (rng.random() < chance) * 5 / chance * x[0] ** 2,
        lambda x: bowl(x) + 5 * x[0] ** 2,
        best=np.array([1 / 6, *[1] * (D - 1)]),
        by_median=np.ones(D),
    )


def newsvendor():
    """An item that is left over costs 1, and one that is lacking 19. Demand is exponential."""

    def observe(x, rng):
        excess = x - rng.exponential(size=D)
        return np.sum(np.maximum(excess, -19 * excess))

    def mean(x):
        return np.sum(np.where(x > 0, x - 1 + 20 * np.exp(-abs(x)), 19 * (1 - x)))

    return Problem(observe, mean, best=np.full(D, np.log(20)), by_median=np.full(D, 1.7))


def spikes():
    """Spikes that do not depend on x, on top of normal noise."""

    def observe(x, rng):
        return bowl(x) + 100 * (rng.random() < 0.05) + 0.1 * rng.normal()

    return Problem(observe, bowl, best=np.ones(D), by_median=np.ones(D))


def answer(problem, x0, budget, seed, has_seed=False):
    rng = np.random.default_rng(seed)

    def fun(x, seed=None):
        return problem.observe(x, rng if seed is None else np.random.default_rng(seed))

    return sj.minimize(fun, x0, budget, key=seed, has_seed=has_seed, progress=False)


def cell(problem, x0, has_seed):
    gaps = [problem.gap(answer(problem, x0, BUDGET, seed, has_seed).x) for seed in SEEDS]
    allowed = problem.gap(problem.by_median) / 10
    closed = f", {np.sum(np.less(gaps, allowed))} of {len(SEEDS)}" if allowed else ""
    return f"{np.median(gaps):.2g}{closed}"


def main():
    header("Problem", "Start", "Gap at the median's minimum", "`minimize`", "With `has_seed`")
    problems = {
        "A cost in 5% of the calls": rare_cost(0.05),
        "A cost in 2% of the calls": rare_cost(0.02),
        "Newsvendor": newsvendor(),
        "Spikes of one size": spikes(),
    }
    for name, problem in problems.items():
        starts = {"Optimum": problem.best, "Far": np.full(D, 5.0)}
        for start, x0 in list(starts.items())[not problem.gap(problem.by_median) :]:
            cells = [cell(problem, x0, has_seed) for has_seed in (False, True)]
            row(name, start, f"{problem.gap(problem.by_median):.2g}", *cells)


if __name__ == "__main__":
    main()
