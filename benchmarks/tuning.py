"""How much the constants of `auto` matter: python -m benchmarks.tuning [NAME=VALUE ...].

It prints the mean score on `tuning_problems`, none of which is in a reported suite. Each argument
replaces one constant of `spsa_jax._auto._constants`.
"""

import argparse
import warnings

import numpy as np

from benchmarks import tuning_problems
from benchmarks.blackbox import print_table
from benchmarks.blackbox_peers import auto
from spsa_jax._auto import _constants

NOISES, BUDGETS = (0, 1e-3, 0.05), (20, 50, 150)
DIMENSIONS, INSTANCES = (2, 4, 8), (0, 1)


def score(noise, budget):
    """Return the mean score after `budget` evaluations for each coordinate."""
    cases = [
        (p, d, i)
        for d in DIMENSIONS
        for i in INSTANCES
        for p in tuning_problems.problems(noise, d, i)
    ]
    return np.mean([p.score(auto(p.observe, p, budget * d, seed)) for p, d, seed in cases])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*", metavar="NAME=VALUE")
    for name, value in (change.split("=") for change in parser.parse_args().changes):
        setattr(_constants, name, type(getattr(_constants, name))(value))
    with warnings.catch_warnings(action="ignore"):
        rows = [([f"{noise:.1%}"], [score(noise, n) for n in BUDGETS]) for noise in NOISES]
    print_table(["Noise", *(f"{budget} d" for budget in BUDGETS)], rows)


if __name__ == "__main__":
    main()
