"""Fit the rates of `auto`'s rank search: `python -m benchmarks.tuning.fitting METHOD`.

CMA-ES searches their logarithms, and each generation is scored on new cases of `family`.
The result is then compared with the start on cases of other seeds.
The diagonal search shares most rates with the full one, so put those in the package first.
"""

import argparse

import cma
import numpy as np

from benchmarks.helpers.report import header, row
from benchmarks.tuning import family, scoring

# For some of `scoring.METHODS`, the constants that are fitted, and where the fit starts.
STARTS: dict[str, scoring.Constants] = {
    "ranks": {
        "LENGTH_SPREAD": 0.35,
        "MEMORY": 4.0,
        "STEP": 0.44,
        "SKEW": 1.1,
        "SURVIVAL": 3.0,
        "HORIZON": 10.0,
        "AGEING": 0.54,
        "REFRESHING": 0.41,
        "NARROWING": 1.7,
        "CURVATURE": 0.04,
        "TARGET": 0.5,
        "WIDE_TARGET": 0.17,
        "PROVEN_SHARE": 0.3,
        "SLOPE": 0.055,
        "SHORT_PATH": 2.7,
        "PLATEAU": 0.13,
        "WIDTHS": 0.043,
        "MATRIX": 0.25,
        "ALONG_PATH": 0.12,
        "PATH_LIMIT": 0.7,
        "PATH": 0.28,
    },
    "diagonal": {
        "DIAGONAL_CURVATURE": 0.096,
        "DIAGONAL_TARGET": 0.35,
        "IMPROVING": 1.25,
        "QUICK_STEPS": 100.0,
    },
}
GENERATIONS = {"ranks": 40, "diagonal": 12}
# Above 20 parameters the rank search has no model beside it, so the fit must reach there.
DIMENSIONS = {"ranks": (2, 4, 8, 24), "diagonal": (40,)}
POPULATION = 16
# A generation has one case of each kind, and three of these. On the first three the model gives way
# to the rank search, and on the others one score says little.
REPEATED = [
    *("valleys", "rough", "rugged"),
    *("noisy bad scale", "strong noise", "heavy noise", "long tail", "coins"),
]
FIRST_STEP = 0.1
# The price of a factor of e on one constant, as a share of the decades gained. It holds those
# constants that the scores do not.
PRIOR = 0.05
# The fit starts at this seed, and the comparison has those below it.
FIRST_SEED = 3


def draw_cases(dimensions: tuple[int, ...], seed: int) -> list[family.Case]:
    """Return the cases of one generation."""
    rng = np.random.default_rng(seed)
    drawn = []
    for kind in family.KINDS:
        cases = family.cases([kind], dimensions, [seed])
        count = 3 if kind in REPEATED else 1
        drawn += [cases[i] for i in rng.permutation(len(cases))[:count]]
    return drawn


def fit(name: str) -> scoring.Constants:
    """Return the fitted constants, to two digits."""
    method, _ = scoring.METHODS[name]
    dimensions = DIMENSIONS[name]
    start = STARTS[name]

    def constants(logs: np.ndarray) -> scoring.Constants:
        return dict(zip(start, np.exp(logs) * list(start.values()), strict=True))

    options = {"popsize": POPULATION, "seed": 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(len(start)), FIRST_STEP, options)
    means = []
    for seed in range(FIRST_SEED, FIRST_SEED + GENERATIONS[name]):
        members = strategy.ask()
        scores = scoring.scores(method, list(map(constants, members)), draw_cases(dimensions, seed))
        # The first budget is left out, since the model has led for most of it.
        scores = scores[..., 1:]
        # Noise allows few decades, so each score counts as a share of what the population gains.
        shares = scores / np.maximum(abs(scores.mean(axis=0)), 1)
        strategy.tell(members, shares.mean(axis=(1, 2)) + PRIOR * np.sum(np.square(members), 1))
        means.append(strategy.mean.copy())
    # The mean wanders with the cases, so the second half of its path is averaged.
    fitted = constants(np.mean(means[len(means) // 2 :], axis=0))
    return {constant: float(f"{value:.2g}") for constant, value in fitted.items()}


def print_comparison(name: str, fitted: scoring.Constants) -> None:
    """Print the fitted constants, and what they gain on each kind of problem."""
    method, _ = scoring.METHODS[name]
    dimensions = DIMENSIONS[name]
    start = STARTS[name]
    print(f"\n## {name.capitalize()}, d = {', '.join(map(str, dimensions))}")
    header("Constant", "Start", "Fitted")
    for constant in fitted:
        row(f"`{constant}`", start[constant], fitted[constant])

    gains = {}
    for kind in family.KINDS:
        cases = family.cases([kind], dimensions, range(FIRST_SEED))
        before, after = scoring.scores(method, [start, fitted], cases)
        gains[kind] = before - after
    gains["all"] = np.concatenate(list(gains.values()))
    header("Kind of problem", "Runs", *[f"Gain at {budget}·d" for budget in scoring.BUDGETS])
    for kind, found in gains.items():
        row(kind, len(found), *map(scoring.mean_and_error, found.T))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=STARTS)
    chosen = parser.parse_args().method
    print_comparison(chosen, fit(chosen))
