"""Stochastic simulations in SimPy, each with a mean cost that is known without simulating."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import scipy.stats
import simpy

from benchmarks.helpers.blackbox_problems import Objective, Problem

HORIZON = 30


def simulation(
    name: str,
    simulate: Callable,
    mean: Objective,
    x0: np.ndarray,
    bounds: np.ndarray,
    instance: int,
) -> Problem:
    """Return the problem of minimizing `mean`, which `simulate(x, seed)` observes."""
    # It is slow to find, and a problem whose scores are kept never needs it.
    lowest = functools.cache(lambda: scipy.optimize.minimize(mean, x0, bounds=bounds, tol=1e-12))
    seeds = itertools.count(instance * 10**6)

    def observe(x):
        return simulate(x, next(seeds))

    def gap(x):
        return mean(x) - lowest().fun

    return Problem(name, observe, gap, x0, bounds=bounds, seeded=simulate)


def tandem_queue(d: int, instance: int) -> Problem:
    """Buy service rates for d queues in a row. Started in equilibrium, each is an M/M/1 queue."""
    prices = np.random.default_rng([d, instance]).uniform(0.3, 2, d)

    def simulate(rates: np.ndarray, seed: int) -> float:
        rng, env, time_spent = np.random.default_rng(seed), simpy.Environment(), []
        servers = [simpy.Resource(env) for _ in rates]

        def customer(arrival: float, first: int, work: np.ndarray) -> Iterator:
            yield env.timeout(arrival)
            time_spent.append(HORIZON - arrival)
            for i in range(first, d):
                with servers[i].request() as turn:
                    yield turn
                    yield env.timeout(work[i] / rates[i])
            time_spent.append(env.now - HORIZON)

        for arrival in rng.uniform(0, HORIZON, rng.poisson(HORIZON)):
            env.process(customer(arrival, 0, rng.exponential(size=d)))
        for i, waiting in enumerate(rng.exponential(size=d) // np.log(rates)):
            for work in rng.spawn(1)[0].exponential(size=(int(waiting), d)):
                env.process(customer(0, i, work))
        env.run(HORIZON)
        return sum(time_spent) / HORIZON + prices @ rates

    def mean(rates):
        return np.sum(1 / (rates - 1)) + prices @ rates

    bounds = np.tile([1.2, 8], (d, 1))
    return simulation("tandem queue", simulate, mean, np.full(d, 5.0), bounds, instance)


def base_stock(d: int, instance: int) -> Problem:
    """Choose order-up-to levels for d products, with a lead time and backorders."""
    rng = np.random.default_rng([d, instance])
    demand, lead, penalty = (
        10 ** rng.uniform(1, 2.5, d),
        rng.integers(1, 4, d),
        rng.uniform(3, 9, d),
    )

    def simulate(levels: np.ndarray, seed: int) -> float:
        rng, env, costs = np.random.default_rng(seed), simpy.Environment(), []
        stock = levels.copy()

        def order(i: int, amount: float) -> Iterator:
            stock[i] -= amount
            if env.now >= lead[i]:
                costs.append(max(stock[i], -penalty[i] * stock[i]))
            yield env.timeout(lead[i] + 0.5)
            stock[i] += amount

        def product(i: int) -> Iterator:
            for amount in rng.exponential(demand[i], HORIZON + lead[i]):
                env.process(order(i, amount))
                yield env.timeout(1)

        env.run(env.all_of([env.process(product(i)) for i in range(d)]))
        return sum(costs) / HORIZON

    def mean(levels: np.ndarray) -> float:
        def above(shape):
            return scipy.stats.gamma.sf(levels, shape, scale=demand)

        short = (lead + 1) * demand * above(lead + 2) - levels * above(lead + 1)
        return np.sum(levels - (lead + 1) * demand + (1 + penalty) * short)

    usual = (lead + 1) * demand
    bounds = np.stack([0 * usual, 6 * usual], axis=1)
    return simulation("base stock", simulate, mean, 0.8 * usual, bounds, instance)


def parallel_tasks(d: int, instance: int) -> Problem:
    """Buy shorter mean durations for d tasks, the last of which ends a project."""
    prices = np.random.default_rng([d, instance]).uniform(0.3, 3, d)
    subsets = np.array(list(itertools.product([0, 1], repeat=d))[1:])

    def simulate(durations: np.ndarray, seed: int) -> float:
        env = simpy.Environment()
        for draws in np.random.default_rng(seed).exponential(size=(5, d)):
            env.run(env.all_of([env.timeout(time) for time in draws * durations]))
        return env.now / 5 + prices @ (1 / durations)

    # The mean of the largest of independent exponentials, by inclusion and exclusion.
    def mean(t):
        return -((-1.0) ** subsets.sum(1)) @ (1 / (subsets @ (1 / t))) + prices @ (1 / t)

    bounds = np.tile([0.1, 12], (d, 1))
    return simulation("parallel tasks", simulate, mean, np.full(d, 8.0), bounds, instance)


def simulations(d: int, instance: int) -> Iterator[Problem]:
    """The three simulations in d dimensions."""
    return (make(d, instance) for make in (tandem_queue, base_stock, parallel_tasks))
