"""Simulated networks with many parameters, whose noise grows with x.

Each is a function of x and of rows of uniform draws, one row for each replication. Every draw has
the same role whatever x is, so one seed gives common random numbers. The mean cost is taken over a
fixed Sobol' sample.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.stats

from benchmarks.helpers.blackbox_problems import Problem
from benchmarks.helpers.simulations import simulation

Costs = Callable[[np.ndarray, np.ndarray], np.ndarray]

SOBOL_POINTS = 2**15


def _network(
    name: str, costs: Costs, draws: int, x0: np.ndarray, bounds: np.ndarray, instance: int
) -> Problem:
    """Return the problem whose call is one replication with so many uniform draws."""
    sample = scipy.stats.qmc.Sobol(draws, seed=instance).random(SOBOL_POINTS)

    def simulate(x: np.ndarray, seed: int) -> float:
        return costs(x, np.random.default_rng(seed).random((1, draws)))[0]

    def mean(x: np.ndarray) -> float:
        return np.mean(costs(x, sample))

    return simulation(name, simulate, mean, x0, bounds, instance)


def _exponential(uniforms: np.ndarray) -> np.ndarray:
    return -np.log1p(-uniforms)


def activities(d: int, instance: int) -> Problem:
    """Buy shorter mean durations for d activities, each of which waits for up to two others."""
    rng = np.random.default_rng([d, instance])
    prices = rng.uniform(0.5, 2, d)
    predecessors = [rng.choice(i, min(i // 2, 2), replace=False) for i in range(d)]

    def costs(durations: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        ends = durations * _exponential(uniforms)
        for i, earlier in enumerate(predecessors):
            ends[:, i] += np.max(ends[:, earlier], axis=1, initial=0)
        return np.max(ends, axis=1) + prices @ (1 / durations)

    return _network("activities", costs, d, np.full(d, 8.0), np.tile([0.1, 20], (d, 1)), instance)


def supply_tree(d: int, instance: int) -> Problem:
    """Choose base stocks for a depot and d − 1 shops, which share the depot's shortage."""
    rng = np.random.default_rng([d, instance])
    demand = 10 ** rng.uniform(1, 2, d - 1)
    penalty = rng.uniform(3, 9, d - 1)
    depot_holding = 0.5

    def costs(levels: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        earlier, later = np.split(np.tile(demand, 2) * _exponential(uniforms), 2, axis=1)
        at_depot = levels[0] - earlier.sum(axis=1)
        withheld = np.maximum(-at_depot, 0)[:, None] * demand / demand.sum()
        at_shops = levels[1:] - later - withheld
        of_shops = np.sum(np.maximum(at_shops, -penalty * at_shops), axis=1)
        return depot_holding * np.maximum(at_depot, 0) + of_shops

    usual = np.append(demand.sum(), demand)
    bounds = np.stack([0 * usual, 8 * usual], axis=1)
    return _network("supply tree", costs, 2 * (d - 1), 5 * usual, bounds, instance)


def assembly(d: int, instance: int) -> Problem:
    """Order d parts, of which a random share is usable. A product needs one of each."""
    rng = np.random.default_rng([d, instance])
    prices = rng.uniform(0.5, 2, d)
    least_yield = rng.uniform(0.3, 0.8, d)
    margin = 4 * prices.sum()

    def costs(orders: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        usable = orders * (least_yield + (1 - least_yield) * uniforms[:, 1:])
        demand = 50 + 50 * _exponential(uniforms[:, 0])
        sold = np.minimum(demand, usable.min(axis=1))
        return usable @ prices + margin * (demand - sold)

    bounds = np.tile([0.0, 600], (d, 1))
    return _network("assembly", costs, d + 1, np.full(d, 400.0), bounds, instance)


def networks(d: int, instance: int) -> Iterator[Problem]:
    """The three networks in d dimensions."""
    return (make(d, instance) for make in (activities, supply_tree, assembly))
