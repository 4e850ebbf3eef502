"""The time that `minimize` spends per evaluation outside the objective, beside Qiskit's SPSA.

    python -m benchmarks.overhead [--dimension 10]

Each optimizer runs on its defaults. Its own time is the wall time of the whole call, set-up
included, less the time inside the objective, divided by the calls counted from outside. The first
call, which compiles, is reported apart. The optimizers then take turns. Shown are the medians
of the times, and of their ratios to Qiskit's in the same turn.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import scipy.optimize
from qiskit_algorithms.optimizers import SPSA

import spsa_jax as sj

PEER = "Qiskit SPSA"


class Sphere:
    """A noisy objective that counts and times its own calls."""

    def __init__(self) -> None:
        self.calls, self.seconds = 0, 0.0
        self._rng = np.random.default_rng(0)

    def __call__(self, x: np.ndarray) -> float:
        start = time.perf_counter()
        value = float(x @ x) + 0.01 * self._rng.standard_normal()
        self.calls += 1
        self.seconds += time.perf_counter() - start
        return value


def ask_and_tell(fun: Sphere, x0: np.ndarray, budget: int) -> None:
    optimizer = sj.Optimizer(x0)
    for _ in range(budget):
        optimizer.tell(fun(optimizer.ask()))


def descent() -> Any:
    return sj.descent(sj.two_point(sj.iid("rademacher"), 0.1), optax.sgd(0.01))


CONTENDERS: dict[str, Callable[[Sphere, np.ndarray, int], Any]] = {
    PEER: lambda fun, x0, n: SPSA(maxiter=n // 2).minimize(fun, x0),
    "COBYQA": lambda fun, x0, n: scipy.optimize.minimize(fun, x0, method="COBYQA"),
    "minimize": lambda fun, x0, n: sj.minimize(fun, x0, n, progress=False),
    "minimize, bounds": lambda fun, x0, n: sj.minimize(fun, x0, n, bounds=(-5, 5), progress=False),
    "minimize, callback": lambda fun, x0, n: sj.minimize(
        fun, x0, n, callback=lambda report: None, progress=False
    ),
    "minimize, no model": lambda fun, x0, n: sj.minimize(
        fun, x0, n, sj.auto(model=False), progress=False
    ),
    "minimize, two_point": lambda fun, x0, n: sj.minimize(fun, x0, n, descent(), progress=False),
    "Optimizer": ask_and_tell,
    "scipy_method": lambda fun, x0, n: scipy.optimize.minimize(
        fun, x0, method=sj.scipy_method, options={"maxfev": n}
    ),
}


def own_time(name: str, dimension: int, budget: int) -> tuple[float, int]:
    """Return the seconds that one call spends outside the objective, and its evaluations."""
    fun, start = Sphere(), time.perf_counter()
    CONTENDERS[name](fun, np.ones(dimension), budget)
    return time.perf_counter() - start - fun.seconds, fun.calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--evaluations", type=int, default=4000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()

    first = {name: own_time(name, options.dimension, 100)[0] for name in CONTENDERS}
    micros: dict[str, list[float]] = {name: [] for name in CONTENDERS}
    for _ in range(options.repeats):
        for name in CONTENDERS:
            seconds, calls = own_time(name, options.dimension, options.evaluations)
            micros[name].append(1e6 * seconds / calls)

    print(f"d = {options.dimension}, {options.evaluations} evaluations, JAX {jax.__version__}\n")
    print("| Optimizer | µs per evaluation | Against Qiskit | First call, s |\n|---|---|---|---|")
    for name, times in micros.items():
        median = statistics.median(times)
        ratio = statistics.median(np.divide(times, micros[PEER]))
        print(f"| {name} | {median:.1f} | {ratio:.2f} | {first[name]:.2f} |")


if __name__ == "__main__":
    main()
