"""`auto` against solvers for smooth problems with no noise: `python -m benchmarks.smooth`.

Each solver gets 50·d evaluations at d = 20, and its answer is the best point that it evaluated.
The score is that of `benchmarks.blackbox`: log10 of the share of the initial gap that is left.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy
import scipy.optimize
import scipy.special

import spsa_jax as sj
from benchmarks.blackbox import print_table
from benchmarks.helpers.blackbox_peers import Counted, OverBudget
from benchmarks.helpers.report import machine

D = 20
BUDGET = 50 * D
INSTANCES = 5
LEAST_SHARE = 1e-12

Objective = Callable[[np.ndarray], float]

# ---- Surfaces: functions of u with a minimum of 0 at 0 ----


def ramp(condition: float) -> np.ndarray:
    return np.geomspace(1, condition, D)


def exponentials(u: np.ndarray) -> float:
    return ramp(100) @ (np.expm1(u) - u)


def soft_absolute(u: np.ndarray) -> float:
    return ramp(100) @ (u**2 / (1 + np.sqrt(1 + u**2)))


def log_sum_exp(u: np.ndarray) -> float:
    both_sides = np.concatenate([u, -u])
    return scipy.special.logsumexp(both_sides) - np.log(len(both_sides))


def rosenbrock(u: np.ndarray) -> float:
    return scipy.optimize.rosen(1 + u)


def powell_singular(u: np.ndarray) -> float:
    a, b, c, d = u.reshape(4, -1)
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


SURFACES: dict[str, Objective] = {
    "quadratic, condition 100": lambda u: ramp(100) @ u**2,
    "quadratic, condition 10⁴": lambda u: ramp(1e4) @ u**2,
    "exp u − u, condition 100": exponentials,
    "√(1 + u²), condition 100": soft_absolute,
    "log-sum-exp": log_sum_exp,
    "Rosenbrock's valley": rosenbrock,
    "Powell's singular function": powell_singular,
}


def instance(surface: Objective, seed: int) -> Objective:
    """Return the surface under a random rotation, with its minimum at a random point."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(D, D)))[0]
    best = rng.normal(size=D)
    return lambda x: surface(rotation @ (x - best))


# ---- Solvers. SciPy's have their stopping rules turned off, so that they use the budget. ----


def auto(fun: Objective, x0: np.ndarray, seed: int) -> None:
    sj.minimize(fun, x0, BUDGET, key=seed, progress=False)


def auto_without_model(fun: Objective, x0: np.ndarray, seed: int) -> None:
    sj.minimize(fun, x0, BUDGET, sj.auto(model=False), key=seed, progress=False)


def cobyqa(fun: Objective, x0: np.ndarray, seed: int) -> None:
    options = {"maxfev": BUDGET, "final_tr_radius": 1e-12}
    scipy.optimize.minimize(fun, x0, method="COBYQA", options=options)


def lbfgs(fun: Objective, x0: np.ndarray, seed: int) -> None:
    """Its gradients are forward differences, each of which costs d evaluations."""
    with contextlib.suppress(OverBudget):
        scipy.optimize.minimize(fun, x0, method="L-BFGS-B", options={"ftol": 0, "gtol": 0})


SOLVERS = {
    "`auto()`": auto,
    "`auto(model=False)`": auto_without_model,
    "COBYQA": cobyqa,
    "L-BFGS-B": lbfgs,
}


def median_score(solver: Callable[[Objective, np.ndarray, int], None], surface: Objective) -> float:
    x0 = np.zeros(D)
    shares = []
    for seed in range(INSTANCES):
        fun = instance(surface, seed)
        counted = Counted(fun, BUDGET)
        solver(counted, x0, seed)
        shares.append(max(counted.lowest / fun(x0), LEAST_SHARE))
    return float(np.median(np.log10(shares)))


def main() -> None:
    print(f"\n## {machine()}, SciPy {scipy.__version__}")
    print(f"\nlog10 of the share of the gap left after {BUDGET} evaluations at d = {D}.")
    print(f"Each figure is the median of {INSTANCES} instances, and −12 is the floor.")
    rows = [
        ([name], [median_score(solver, surface) for solver in SOLVERS.values()])
        for name, surface in SURFACES.items()
    ]
    print_table(["Problem", *SOLVERS], rows)


if __name__ == "__main__":
    main()
