"""How often 95% intervals hold what they should: python -m benchmarks.intervals.

The width is the mean width, as a multiple of 2 · 1.96 standard deviations across the runs.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers.report import header, row

RUNS, NOISE = 300, 0.3
X0 = np.array([1.0, -0.5, 0.5])
OBJECTIVES = {
    "Σ i x_i² + 1": lambda x: jnp.arange(1.0, 4) @ x**2 + 1,
    "Σ exp x_i − x_i": lambda x: jnp.sum(jnp.exp(x) - x),
}


def measure(fun, method, steps, truth):
    """Return the share of intervals given, the share of those that cover, and their width."""

    def noisy(x, key):
        return fun(x) + NOISE * jax.random.normal(key)

    result = sj.run(noisy, X0, method, steps=steps, runs=RUNS, has_key=True, progress=False)
    with warnings.catch_warnings(action="ignore"):
        low, high = map(np.asarray, result.interval(0.95))
    given = ~np.isnan(low)
    covers = ((low <= truth) & (truth <= high))[given].mean()
    width = np.mean(np.nanmean(high - low, axis=0) / (2 * 1.96 * np.std(result.x, axis=0)))
    return f"{given.mean():.0%}", f"{covers:.1%}", f"{width:.2f}"


def main():
    jax.config.update("jax_enable_x64", True)
    header("Objective", "Method", "Steps", "Given", "Cover", "Width")
    for name, fun in OBJECTIVES.items():
        for label, exploration in (("i.i.d.", sj.iid()), ("zig-zag", sj.zigzag())):
            estimator, steps = sj.one_point(exploration, sj.distance_gain(0.5)), 100_000
            rate = optax.sgd(sj.power_law(0.6, cap=0.02))
            method = sj.descent(estimator, rate, steps // 10, error_bars=True)
            root = sj.theory.predict(fun, estimator, X0).root
            row(name, label, f"{steps:,}", *measure(fun, method, steps, root))
        for steps in (150, 1200):
            row(name, "`auto`", f"{steps:,}", *measure(fun, sj.auto(), steps, 0))


if __name__ == "__main__":
    main()
