"""Zig-zag beside a baseline, with and without noise: `python -m benchmarks.variance`.

This is the experiment of the paper's Figure 2, with normal noise added to each observation. The
measure is (N − N₀) · Var(mean ∇Γ) across runs, beside its limit from `theory.predict`.
"""

from typing import NamedTuple

import jax
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers.report import header, machine, row
from spsa_jax._cli._paper import (
    BURN_IN,
    STEP_EXPONENT,
    gradient,
    objective,
    random_start,
)
from spsa_jax.plots import _scaled_variance

RUNS = 100
STEPS = 500_000
AVERAGE_FROM = round(BURN_IN * STEPS)
GAINS = (0.05, 0.1)
NOISES = (0.0, 0.01, 0.1, 1.0)


class Variant(NamedTuple):
    """An exploration, and the rate of the baseline if there is one."""

    exploration: sj.Exploration
    baseline: float | None = None


VARIANTS = {
    "i.i.d.": Variant(sj.iid()),
    "zig-zag": Variant(sj.zigzag()),
    "i.i.d. with a baseline": Variant(sj.iid(), baseline=0.1),
    "zig-zag with a baseline": Variant(sj.zigzag(), baseline=0.1),
}


def observation(theta: jax.Array, key: jax.Array, noise: float) -> jax.Array:
    return objective(theta) + noise * jax.random.normal(key)


def estimator_of(variant: Variant, eps: float) -> sj.Estimator:
    return sj.one_point(variant.exploration, sj.distance_gain(eps), baseline=variant.baseline)


def limit(variant: Variant, eps: float, noise: float) -> float:
    """Return the variance as N → ∞."""
    prediction = sj.theory.predict(objective, estimator_of(variant, eps), 0.0, noise)
    return _scaled_variance.predicted(prediction, gradient)


def last_iterate() -> None:
    """Print the variance of the last iterate at a constant step, beside its predictions."""
    header("Step α", "Estimator", "Variance of θ", "`last_cov_at(α)`", "α `last_cov`")
    for step in 1e-4, 1e-3:
        for name in list(VARIANTS)[1:]:
            estimator = estimator_of(VARIANTS[name], GAINS[-1])
            p = sj.theory.predict(objective, estimator, 0.0)
            method = sj.descent(estimator, optax.sgd(step))
            last = sj.run(objective, p.root, method, steps=30_000, runs=2000, progress=False).last
            row(step, name, float(last.var()), p.last_cov_at(step).item(), step * p.last_cov.item())


def simulate(variant: Variant, eps: float, noise: float) -> sj.Result:
    estimator = estimator_of(variant, eps)
    optimizer = optax.sgd(sj.power_law(STEP_EXPONENT, cap=1.0))
    return sj.run(
        observation,
        random_start,
        sj.descent(estimator, optimizer, AVERAGE_FROM),
        steps=STEPS,
        runs=RUNS,
        args=(noise,),
        has_key=True,
        observe=gradient,
        progress=False,
    )


def variance_of(result: sj.Result) -> float:
    """Return the scaled variance across the runs that did not fail."""
    means = np.asarray(result.observed)[np.asarray(result.success)]
    return float(_scaled_variance.measured(means, STEPS - AVERAGE_FROM).value)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    error = np.sqrt(2 / (RUNS - 1))
    print(f"\n## {machine()}")
    print(f"\n{RUNS} runs of {STEPS:,} steps. A variance has a standard error of {error:.0%}.")
    ratios = "I.i.d. ÷ this, measured", "I.i.d. ÷ this, in the limit"
    header("ε•", "Noise σ", "Estimator", "Failed runs", "Variance", "Limit", *ratios)
    for eps in GAINS:
        for noise in NOISES:
            results = {name: simulate(v, eps, noise) for name, v in VARIANTS.items()}
            variances = {name: variance_of(result) for name, result in results.items()}
            limits = {name: limit(variant, eps, noise) for name, variant in VARIANTS.items()}
            for name, result in results.items():
                failed = RUNS - int(np.sum(result.success))
                measured_ratio = variances["i.i.d."] / variances[name]
                limit_ratio = limits["i.i.d."] / limits[name]
                figures = variances[name], limits[name], measured_ratio, limit_ratio
                row(eps, noise, name, failed, *figures)
    last_iterate()


if __name__ == "__main__":
    main()
