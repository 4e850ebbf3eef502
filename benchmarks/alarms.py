"""How often a run ends as `Status.WORSE`, rightly or not: python -m benchmarks.alarms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers.report import header, row

D = 4
STEPS = (100, 1000, 5000)
# Runs times steps in each cell.
WORK = 5e7
MOST_RUNS = 50_000


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def with_noise(draw, x, key):
    return bowl(x) + draw(key)


def glitch(key):
    """Normal noise, and in one call in a hundred a jump of 100 to either side."""
    noise, chance = jax.random.normal(key, (2,))
    return noise + jnp.where(abs(chance) > 2.576, 100 * jnp.sign(chance), 0)


def regression(batch, x, key):
    """The squared error on a new batch, with noise in the targets."""
    data = jax.random.normal(key, (batch, D + 1))
    return jnp.mean((data[:, :D] @ (x - 1) - data[:, D]) ** 2)


def game(x, key):
    return (jax.random.uniform(key) < jax.nn.sigmoid(bowl(x) - 1)).astype(x.dtype)


def student(key):
    """Student's t with two degrees of freedom, by its quantile function."""
    p = jax.random.uniform(key, minval=1e-7, maxval=1 - 1e-7)
    return (2 * p - 1) / jnp.sqrt(2 * p * (1 - p))


NOISY = {
    "Normal": partial(with_noise, jax.random.normal),
    "Student's t, 2 degrees": partial(with_noise, student),
    "Cauchy": partial(with_noise, jax.random.cauchy),
    "Lognormal, σ = 1.5": partial(with_noise, partial(jax.random.lognormal, sigma=1.5)),
    "0 or 1, with a chance of 0.9": partial(with_noise, partial(jax.random.bernoulli, p=0.9)),
    "Glitches, 1%": partial(with_noise, glitch),
    "Regression, batch of 1": partial(regression, 1),
    "Regression, batch of 8": partial(regression, 8),
    "Win or loss": game,
}


def healthy_method():
    """Its steps are clipped, or heavy tails would make the runs really worse."""
    optimizer = optax.chain(optax.clip(3.0), optax.sgd(sj.power_law(0.6, cap=0.005)))
    return sj.descent(sj.one_point(sj.iid(), 0.5, baseline=0.1), optimizer)


def count(fun, x0, method, steps, runs, **options):
    result = sj.run(fun, x0, method, steps=steps, runs=runs, progress=False, **options)
    return int(np.sum(result.status == sj.Status.WORSE))


def false_alarms():
    print("\nHealthy runs that are `WORSE`, from the optimum and from a gap of 4 together.")
    runs = [min(int(WORK / steps), MOST_RUNS) for steps in STEPS]
    header("Noise", *(f"{s:,} steps, of {2 * n:,}" for s, n in zip(STEPS, runs, strict=True)))
    method = healthy_method()
    cases = {name: (fun, True) for name, fun in NOISY.items()} | {"None": (bowl, False)}
    for name, (fun, has_key) in cases.items():
        counts = [
            sum(count(fun, np.full(D, x0), method, s, n, key=x0, has_key=has_key) for x0 in (0, 1))
            for s, n in zip(STEPS, runs, strict=True)
        ]
        row(name, *map(str, counts))


def true_alarms():
    print("\nRuns of the paper's method that an offset of 10,000 has spoilt, and that are `WORSE`.")
    lengths = (200, 1000, 5000, 20_000)
    header("Noise", *(f"{steps:,} steps" for steps in lengths))
    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1))
    method = sj.descent(estimator, optax.sgd(sj.power_law(0.6, cap=0.02)))
    cases = {
        "None": (lambda x: bowl(x) + 1e4, False),
        "Normal": (lambda x, key: NOISY["Normal"](x, key) + 1e4, True),
    }
    for name, (fun, has_key) in cases.items():
        counts = [count(fun, [3.0, -2.0], method, n, 1000, has_key=has_key) for n in lengths]
        row(name, *(f"{found / 1000:.0%}" for found in counts))


if __name__ == "__main__":
    false_alarms()
    true_alarms()
