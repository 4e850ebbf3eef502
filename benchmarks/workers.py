"""Many workers, on evaluations whose times vary tenfold: python -m benchmarks.workers [section].

`busy` runs real threads on a real clock. `race` runs every optimizer on one simulated clock, on
which an evaluation takes between 1 and 10 units, log-uniformly, and an optimizer takes no time.
"""

import argparse
import heapq
import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import spsa_jax as sj
from benchmarks.speed import header, row

D, SEEDS = 10, range(3)
# An optimizer is given up on after this many evaluations.
MOST_EVALUATIONS = 20_000
# nevergrad is slow to simulate, so it is also given up on at this multiple of `auto`'s time.
PATIENCE = 3
BOX = 5.0
# The noise, and the share of the initial gap to reach.
TARGETS = {0.0: 1e-6, 1e-3: 1e-3}


def duration(rng):
    return 10 ** rng.random()


def objective(seed):
    """Return a rotated bowl of condition 100 that is not a quadratic, with a gap of 1 at 0."""
    rng = np.random.default_rng(seed)
    best, rotation = rng.uniform(-2, 2, D), np.linalg.qr(rng.normal(size=(D, D)))[0]

    def value(x):
        return np.logspace(0, 2, D) @ (np.hypot(1, rotation @ (x - best)) - 1)

    return lambda x: value(x) / value(np.zeros(D))


class Auto:
    def __init__(self, workers, seed):
        self.optimizer = sj.Optimizer(np.zeros(D), key=seed, bounds=(-BOX, BOX))

    def ask(self):
        (x,) = self.optimizer.ask(1)
        return x, x

    def tell(self, x, value):
        self.optimizer.tell(value, x=x)

    def answer(self):
        return self.optimizer.result.x


class Generations:
    """CMA-ES with a member for each worker, if that is more than its default."""

    def __init__(self, workers, seed):
        import cma

        options = {"seed": seed + 1, "verbose": -9, "bounds": [-BOX, BOX]}
        options["popsize"] = max(workers, 4 + int(3 * np.log(D)))
        self.strategy = cma.CMAEvolutionStrategy(np.zeros(D), BOX / 2, options)
        self.unasked, self.told = self.strategy.ask(), []

    def ask(self):
        return (self.unasked[-1], self.unasked.pop()) if self.unasked else None

    def tell(self, x, value):
        self.told.append((x, value))
        if len(self.told) == self.strategy.popsize:
            self.strategy.tell(*map(list, zip(*self.told, strict=True)))
            self.unasked, self.told = self.strategy.ask(), []

    def answer(self):
        return self.strategy.result.xfavorite


class Nevergrad:
    """nevergrad's asynchronous CMA-ES."""

    def __init__(self, workers, seed):
        import nevergrad

        space = nevergrad.p.Array(init=np.zeros(D), lower=-BOX, upper=BOX)
        space.random_state = np.random.RandomState(seed)
        self.optimizer = nevergrad.optimizers.CMA(space, MOST_EVALUATIONS, num_workers=workers)

    def ask(self):
        candidate = self.optimizer.ask()
        return candidate, candidate.value

    def tell(self, candidate, value):
        self.optimizer.tell(candidate, value)

    def answer(self):
        return self.optimizer.recommend().value


def reach(make, workers, noise, seed, deadline):
    """Return the evaluations and the time that it takes the answer to reach the target."""
    optimizer, gap, rng = make(workers, seed), objective(seed), np.random.default_rng(seed)
    running, order, now = [], itertools.count(), 0.0
    for count in range(1, MOST_EVALUATIONS + 1):
        while len(running) < workers and (asked := optimizer.ask()):
            heapq.heappush(running, (now + duration(rng), next(order), *asked))
        now, _, handle, x = heapq.heappop(running)
        if now > deadline:
            break
        optimizer.tell(handle, gap(x) + noise * rng.normal())
        if count % (10 + count // 100) == 0 and gap(optimizer.answer()) < TARGETS[noise]:
            return count, now
    return np.inf, np.inf


def median(make, workers, noise, deadline=np.inf):
    return np.median([reach(make, workers, noise, seed, deadline) for seed in SEEDS], axis=0)


def race():
    """The median evaluations and time to the target. Infinity means that it was not reached."""
    header(
        "Noise",
        "Workers",
        "`auto`: evaluations",
        "÷ one worker's",
        "`auto`: time",
        "CMA-ES",
        "nevergrad",
    )
    for noise in TARGETS:
        for workers in (1, 8, 32, 256):
            count, ours = median(Auto, workers, noise)
            if workers == 1:
                alone = count
            generations = median(Generations, workers, noise)[1]
            asynchronous = median(Nevergrad, workers, noise, PATIENCE * ours)[1]
            row(f"{noise:.1%}", workers, count, count / alone, ours, generations, asynchronous)


def busy():
    """The share of the time that threads spend in evaluations of 0.05 to 0.5 seconds."""
    header("Workers", "Evaluations", "Busy")
    gap, rng = objective(0), np.random.default_rng(0)
    sj.minimize(gap, np.zeros(D), 50)  # compiles

    def slow(x):
        spent.append(0.05 * duration(rng))
        time.sleep(spent[-1])
        return gap(x)

    for workers in (8, 32):
        spent, start = [], time.perf_counter()
        with ThreadPoolExecutor(workers) as pool:
            sj.minimize(slow, np.zeros(D), 50 * workers, workers=pool, progress=False)
        row(workers, len(spent), f"{sum(spent) / workers / (time.perf_counter() - start):.0%}")


def main():
    sections = {f.__name__: f for f in (busy, race)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", nargs="?", choices=sections, help="default: both")
    chosen = parser.parse_args().section
    with warnings.catch_warnings(action="ignore"):
        for name in [chosen] if chosen else sections:
            sections[name]()


if __name__ == "__main__":
    main()
