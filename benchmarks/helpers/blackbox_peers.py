"""The optimizers that `benchmarks.blackbox` compares, each on its defaults, behind one signature.

Each takes the counted objective, the problem, the budget and a seed, and returns its answer.
"""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.optimize

from benchmarks.helpers.blackbox_problems import Objective, Problem

Solver = Callable[[Objective, Problem, int, int], np.ndarray]


class OverBudget(Exception):
    """An optimizer asked for one evaluation too many."""


class Counted:
    """An objective that counts its calls and refuses to exceed the budget."""

    def __init__(self, fun: Objective, budget: int) -> None:
        self.fun, self.left = fun, budget
        self.best, self.lowest = None, np.inf

    def __call__(self, x: np.ndarray, *seed: int) -> float:
        if self.left == 0:
            raise OverBudget
        self.left -= 1
        value = float(self.fun(x, *seed))
        if value < self.lowest:
            self.best, self.lowest = np.array(x), value
        return value


def auto(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    import spsa_jax as sj

    return sj.minimize(fun, problem.x0, budget, key=seed, bounds=problem.bounds, progress=False).x


def auto_without_model(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    import spsa_jax as sj

    options = {"key": seed, "bounds": problem.bounds, "progress": False}
    return sj.minimize(fun, problem.x0, budget, sj.auto(model=False), **options).x


def auto_seeded(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """With common random numbers."""
    import spsa_jax as sj

    options = {"key": seed, "bounds": problem.bounds, "progress": False, "has_seed": True}
    return sj.minimize(Counted(problem.seeded, budget), problem.x0, budget, **options).x


def cma_strategy(problem: Problem, seed: int, **options: Any) -> Any:
    """Within bounds, CMA-ES starts from a quarter of each range, as pycma advises."""
    import cma

    options, spread = {"seed": seed, "verbose": -9, **options}, problem.spread
    if problem.bounds is not None:
        options |= {"bounds": list(problem.bounds.T), "CMA_stds": np.ptp(problem.bounds, axis=1)}
        spread = 0.25
    return cma.CMAEvolutionStrategy(problem.x0, spread, options)


def lq_cma_es(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """The loop of `cma.fmin_lq_surr2`, cut off at the budget, with no restarts."""
    from cma.fitness_models import SurrogatePopulation

    strategy, surrogate = cma_strategy(problem, seed), SurrogatePopulation(fun)
    with contextlib.suppress(OverBudget, AssertionError, np.linalg.LinAlgError):  # on overflow
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, surrogate(points))
            strategy.inject([surrogate.model.xopt])
    return fun.best if problem.exact else strategy.result.xfavorite


def cobyqa(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """Scaled by the bounds, where there are some."""
    options = {"maxfev": budget, "scale": problem.bounds is not None}
    return scipy.optimize.minimize(
        fun, problem.x0, method="COBYQA", bounds=problem.bounds, options=options
    ).x


def bobyqa_noisy(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """Py-BOBYQA with `objfun_has_noise`, scaled by the bounds where there are some."""
    import pybobyqa

    np.random.seed(seed)
    options = {"maxfun": budget, "objfun_has_noise": True, "do_logging": False}
    if problem.bounds is not None:
        options |= {"bounds": tuple(problem.bounds.T), "scaling_within_bounds": True}
    with contextlib.suppress(OverflowError, ValueError, np.linalg.LinAlgError):
        return pybobyqa.solve(fun, problem.x0, **options).x
    return fun.best  # It breaks down where the objective overflows.


def cma_es(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """The answer is the mean of the search distribution, which pycma advises under noise."""
    strategy = cma_strategy(problem, seed)
    while strategy.countevals + strategy.popsize <= budget and not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, [fun(x) for x in points])
    return fun.best if problem.exact else strategy.result.xfavorite


def qiskit_spsa(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """Calibration takes 50 evaluations and the final value one."""
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    return SPSA(maxiter=(budget - 51) // 2).minimize(fun, problem.x0.copy()).x


def noisyopt_spsa(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """`paired=False`, because these objectives take no seed."""
    from noisyopt import minimizeSPSA

    np.random.seed(seed)
    return minimizeSPSA(fun, problem.x0.copy(), niter=(budget - 1) // 2, paired=False).x


def spsa_package(fun: Objective, problem: Problem, budget: int, seed: int) -> np.ndarray:
    """The package takes neither a budget nor a seed, so its iterator runs until it is cut off.

    As in `spsa.minimize`, the last two evaluations choose between the best average and the last
    iterate, which the iterator does not yield.
    """
    import spsa

    rng, now = np.random.default_rng(seed), None
    with mock.patch("numpy.random.default_rng", lambda: rng), contextlib.suppress(OverBudget):
        steps = spsa.iterator.minimize(Counted(fun, budget - 2), problem.x0.copy())
        for now in steps:
            x, best = steps.gi_frame.f_locals["x"].copy(), now["x_best"].copy()
    if now is None:
        return problem.x0
    margin = 0.25 * np.sqrt(now["noise"] / now["beta_noise"])
    return best if now["y_best"] - margin < min(fun(x), fun(x)) else x


SOLVERS: dict[str, Solver] = {
    "auto": auto,
    "auto, no model": auto_without_model,
    "auto, has_seed": auto_seeded,
    "CMA-ES": cma_es,
    "lq-CMA-ES": lq_cma_es,
    "COBYQA": cobyqa,
    "Py-BOBYQA": bobyqa_noisy,
    "Qiskit SPSA": qiskit_spsa,
    "noisyopt": noisyopt_spsa,
    "spsa": spsa_package,
}
