"""Which estimator to choose, at equal evaluations: python -m benchmarks.ablation.

Every estimator but `auto` gets its best gain, step size and step-size law from a grid, and the
better of its last and its averaged iterate, for each problem. The choice is made on one set of
seeds and scored on another. `auto` runs once, as it comes. The score is that of
`benchmarks.blackbox`: log10 of the share of the initial gap left after 400 d evaluations.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.blackbox import print_table
from benchmarks.helpers.report import machine

D = 10
BUDGET = 400 * D
TUNING_RUNS = 3
RUNS = 31
GRID = {
    "eps": np.logspace(-4, 0.5, 10),
    "lr": np.logspace(-5.5, 0.5, 13),
    "exponent": np.array([0, 0.6]),
}
ESTIMATORS = {
    "i.i.d.": lambda gain: sj.one_point(sj.iid(), gain),
    "zig-zag": lambda gain: sj.one_point(sj.zigzag(), gain),
    "i.i.d. + baseline": lambda gain: sj.one_point(sj.iid(), gain, baseline=0.1),
    "zig-zag + baseline": lambda gain: sj.one_point(sj.zigzag(), gain, baseline=0.1),
    "residual feedback": lambda gain: sj.one_point(sj.iid(), gain, baseline=1.0),
    "`two_point`": lambda gain: sj.two_point(sj.iid(), gain),
}
UNTUNED = {"`auto()`": sj.auto(), "`auto(model=False)`": sj.auto(model=False)}


class Problem(NamedTuple):
    """A bowl, which is a sum of absolute values if it is `kinked` and of squares if not.

    Attributes:
      offset: The value at the optimum.
      noise: The standard deviation of an observation.
    """

    condition: float = 1.0
    kinked: bool = False
    offset: float = 0.0
    noise: float = 0.0


PROBLEMS = {
    "sphere": Problem(),
    "sphere + 100": Problem(offset=100.0),
    "ellipsoid, condition 1e4": Problem(condition=1e4),
    "kinks": Problem(kinked=True),
}
NOISES = (0.0, 0.01)  # standard deviation, as a share of the initial gap

_RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(_RNG.normal(size=(D, D)))[0]
BEST = _RNG.choice([-1.0, 1.0], D)
START = np.zeros(D)


def gap(x: jax.Array, problem: Problem) -> jax.Array:
    """The distance in value to the optimum, scaled so that it is about D at the start."""
    u = (x - BEST) @ ROTATION
    weights = problem.condition ** jnp.linspace(0, 1, D)
    return jnp.where(problem.kinked, abs(u), u**2) @ (weights / weights.mean())


def observe(x: jax.Array, key: jax.Array, problem: Problem) -> jax.Array:
    return gap(x, problem) + problem.offset + problem.noise * jax.random.normal(key)


def score(x: jax.Array, problem: Problem) -> np.ndarray:
    """The median score over the last axis of runs."""
    share = np.nan_to_num(gap(x, problem) / gap(START, problem), nan=np.inf)
    return np.median(np.log10(np.clip(share, 1e-12, 1e3)), axis=-1)


def method(name: str, eps: float, lr: float, exponent: float):
    estimator = ESTIMATORS[name](sj.distance_gain(eps))
    step_size = sj.power_law(exponent, scale=lr, offset=100)
    return sj.descent(estimator, optax.sgd(step_size), average_from=steps(name) // 2)


def steps(name: str) -> int:
    return BUDGET // 2 if name == "`two_point`" else BUDGET


def tuned(name: str, problem: Problem) -> tuple[float, float]:
    """The best setting's score on fresh seeds, and the share that cut the gap tenfold."""
    options = {"steps": steps(name), "args": (problem,), "has_key": True, "progress": False}
    make = functools.partial(method, name)
    trial = sj.sweep(observe, START, make, GRID, runs=TUNING_RUNS, key=0, **options)
    scores = np.stack([score(trial.x, problem), score(trial.last, problem)])
    use_last, *index = np.unravel_index(np.argmin(scores), scores.shape)
    setting = {key: float(values[i]) for (key, values), i in zip(GRID.items(), index, strict=True)}
    result = sj.run(observe, START, make(**setting), runs=RUNS, key=1, **options)
    assert np.all(result.nfev <= BUDGET)
    answer = result.last if use_last else result.x
    return float(score(answer, problem)), float(np.mean(scores.min(axis=0) < -1))


def untuned(name: str, problem: Problem) -> float:
    options = {"steps": BUDGET, "args": (problem,), "has_key": True, "progress": False}
    result = sj.run(observe, START, UNTUNED[name], runs=RUNS, key=1, **options)
    return float(score(result.x, problem))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, nargs="+", default=NOISES)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"\n## {machine()}")
    rows = []
    shares = []
    for noise in options.noise:
        for label in options.problems:
            exact = PROBLEMS[label]
            problem = exact._replace(noise=noise * float(gap(START, exact)))
            scores, good = zip(*(tuned(name, problem) for name in ESTIMATORS), strict=True)
            untuned_scores = [untuned(name, problem) for name in UNTUNED]
            rows.append(([label, f"{noise:.0%}"], [*scores, *untuned_scores]))
            shares.append(good)
    print_table(["Problem", "Noise", *ESTIMATORS, *UNTUNED], rows)
    print("\nShare of the grid that cuts the gap tenfold:\n")
    for name, share in zip(ESTIMATORS, np.mean(shares, axis=0), strict=True):
        print(f"- {name}: {share:.0%}")


if __name__ == "__main__":
    main()
