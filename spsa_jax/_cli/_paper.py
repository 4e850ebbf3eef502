"""The experiments of Lauand and Meyn, and two that check the rates which they prove.

Each returns tables, as lists of rows. All need JAX's x64 flag.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import brentq

import spsa_jax as sj
from spsa_jax._cli._tables import Row, Table
from spsa_jax._paper._gains import Schedule
from spsa_jax.plots import _scaled_variance

EXPLORATIONS = {"i.i.d.": sj.iid(), "zig-zag": sj.zigzag()}
# The values of ε• at which Figure 2 is measured, and those at which its limits are computed.
GAINS = (0.05, 0.06, 0.07, 0.08, 0.09, 0.1)
_CURVE_GAINS = np.linspace(GAINS[0], GAINS[-1], 11).round(4).tolist()
# The ε• of the experiment on the rate: the largest of those, at which runs settle soonest.
RATE_GAIN = 0.1
# The paper's step size falls as n^−STEP_EXPONENT, and its gain in Figure 1 as n^−GAIN_EXPONENT.
STEP_EXPONENT = 0.6
GAIN_EXPONENT = 0.3
# A run of Figure 1 has converged if it ends this close to the minimum.
CONVERGED = 0.1
# Figure 1 shows this many runs, each at no more than this many steps.
PATHS = 4
_POINTS_PER_PATH = 600
# The share of a run that the average leaves out.
BURN_IN = 0.3
# The α₀ of the two further experiments. With the paper's α₀ = 1 a run can stray as far as 1e16,
# and a short run would still be on its way back.
CALM_STEP = 0.05
# Figure 2 is repeated with steps this much smaller: the same limit, within reach of the same N.
SMALLER_STEPS = 0.05


class Size(NamedTuple):
    """How large an experiment is."""

    runs: int
    steps: int


class Averages(NamedTuple):
    """Statistics across runs for each exploration and ε•, and their theory at more values of ε•."""

    points: Table
    curves: Table


def objective(theta: Any, level: Any = 0.0) -> jax.Array:
    """Return the objective of Figure 2, less `level`."""
    return theta**2 - jnp.cos(theta) - jnp.sin(5 * theta) / 5 + 4 - level


gradient = jax.jit(jax.grad(objective))


@functools.cache
def optimum() -> float:
    """Return θ_opt, the objective's only stationary point."""
    return brentq(gradient, 0.0, 1.0, xtol=1e-15)


def random_start(key: jax.Array) -> jax.Array:
    """Draw θ₀ uniformly from [−10, 10]."""
    return jax.random.uniform(key, (), minval=-10, maxval=10)


def _square(theta: jax.Array) -> jax.Array:
    return theta**2


def _run_on_square(gain: str, exponent: float, **options: Any) -> sj.Result:
    """Run Figure 1's setting, with an "oblivious" or "active" gain that falls as n^−exponent."""
    schedule = sj.power_law(exponent)
    eps = sj.distance_gain(schedule) if gain == "active" else schedule
    estimator = sj.one_point(sj.iid("rademacher"), eps)
    method = sj.descent(estimator, optax.sgd(sj.power_law(STEP_EXPONENT)))
    return sj.run(_square, random_start, method, **options)


def divergence(size: Size, key: int) -> Table:
    """Return Figure 1's table: how runs on θ² end under each gain, falling or not."""
    rows: Table = []
    for gain, exponent in itertools.product(("oblivious", "active"), (GAIN_EXPONENT, 0.0)):
        result = _run_on_square(gain, exponent, runs=size.runs, steps=size.steps, key=key)
        rows.append(
            {
                "gain": gain,
                "exponent": exponent,
                "runs": size.runs,
                "steps": size.steps,
                "diverged": _count_failures(result.success),
                "converged": int(np.sum(abs(np.asarray(result.last)) < CONVERGED)),
            }
        )
    return rows


def first_paths(steps: int, key: int) -> Table:
    """Return Figure 1's curves: the first runs of `divergence`, at geometrically spaced steps."""
    kept = np.unique(np.geomspace(1, steps + 1, _POINTS_PER_PATH).round().astype(int) - 1)
    options = {"runs": PATHS, "key": key, "record_every": 1}
    rows: Table = []
    for gain in ("oblivious", "active"):
        # A history begins after the first step.
        starts = _run_on_square(gain, GAIN_EXPONENT, steps=0, **options).last
        result = _run_on_square(gain, GAIN_EXPONENT, steps=steps, **options)
        assert result.history is not None
        iterates = np.column_stack([starts, result.history.x])
        for run, end in enumerate(np.asarray(result.nit)):
            for step in kept[kept <= end]:
                theta = float(iterates[run, step])
                rows.append({"gain": gain, "run": run, "step": int(step), "theta": theta})
    return rows


def _count_failures(success: Any) -> int:
    return int(np.sum(~np.asarray(success)))


def _estimator(exploration: str, eps: float) -> sj.Estimator:
    return sj.one_point(EXPLORATIONS[exploration], sj.distance_gain(eps))


def _average_from(steps: int) -> int:
    """Return N₀ for a run of N steps."""
    return round(BURN_IN * steps)


def _method(exploration: str, steps: int, step_size: Schedule, eps: float) -> sj.Method:
    return sj.descent(_estimator(exploration, eps), optax.sgd(step_size), _average_from(steps))


def _prediction(exploration: str, eps: float, level: float) -> sj.theory.Prediction:
    return sj.theory.predict(objective, _estimator(exploration, eps), 0.0, args=(level,))


def _predicted_columns(prediction: sj.theory.Prediction, mean_step: float) -> Row:
    """Return the limits of the variances and of the bias, and the bias at a mean step size."""
    bias_limit = float(prediction.root) - optimum()
    return {
        "gradient_variance_limit": _scaled_variance.predicted(prediction, gradient),
        "theta_variance_limit": _scaled_variance.predicted(prediction),
        "bias_limit": bias_limit,
        "bias_predicted": bias_limit + mean_step * float(prediction.step_bias),
    }


def _variance_columns(name: str, means: np.ndarray, window: int) -> Row:
    interval = _scaled_variance.measured(means, window)
    return {
        name: float(interval.value),
        f"{name}_low": float(interval.low),
        f"{name}_high": float(interval.high),
    }


def _mean_columns(name: str, values: np.ndarray) -> Row:
    error = values.std(ddof=1) / len(values) ** 0.5
    return {name: float(values.mean()), f"{name}_std_error": float(error)}


def averages(
    size: Size, key: int, *, lowered: bool = False, scale: float = 1.0, progress: bool | None = None
) -> Averages:
    """Run Figure 2's experiment, with every step size multiplied by `scale`.

    If `lowered`, Γ(θ_opt) is subtracted from the objective and the first steps are calmer. That
    leaves θ* where it is, and removes the term ξ Γ(θ*)/ε behind which its bias would hide.
    """
    level = float(objective(optimum())) if lowered else 0.0
    step_size = sj.power_law(STEP_EXPONENT, scale, cap=CALM_STEP if lowered else 1.0)
    first = _average_from(size.steps)
    window = size.steps - first
    mean_step = float(step_size(np.arange(first, size.steps)).mean())

    @functools.cache
    def predicted(exploration: str, eps: float) -> Row:
        return _predicted_columns(_prediction(exploration, eps, level), mean_step)

    points: Table = []
    curves: Table = []
    for name in EXPLORATIONS:
        # One key gives both explorations, and every ε•, the same starts and the same W.
        result = sj.sweep(
            objective,
            random_start,
            functools.partial(_method, name, size.steps, step_size),
            {"eps": GAINS},
            steps=size.steps,
            runs=size.runs,
            key=key,
            args=(level,),
            observe=gradient,
            progress=progress,
        )
        for i, eps in enumerate(GAINS):
            success = np.asarray(result.success)[i]
            mean_thetas = np.asarray(result.x)[i, success]
            mean_gradients = np.asarray(result.observed)[i, success]
            points.append(
                {
                    "exploration": name,
                    "eps": eps,
                    "runs": size.runs,
                    "steps": size.steps,
                    "average_from": first,
                    "failed": _count_failures(success),
                    **_variance_columns("gradient_variance", mean_gradients, window),
                    **_variance_columns("theta_variance", mean_thetas, window),
                    **_mean_columns("bias", mean_thetas - optimum()),
                    **predicted(name, eps),
                }
            )
        for eps in _CURVE_GAINS:
            curves.append({"exploration": name, "eps": eps, **predicted(name, eps)})
    return Averages(points, curves)


def rate(size: Size, key: int) -> Table:
    """Return the mean-square error of the average about θ* for four N, on the lowered objective."""
    level = float(objective(optimum()))
    step_size = sj.power_law(STEP_EXPONENT, cap=CALM_STEP)
    rows: Table = []
    for name in EXPLORATIONS:
        prediction = _prediction(name, RATE_GAIN, level)
        for steps in (size.steps // 30, size.steps // 10, size.steps // 3, size.steps):
            method = _method(name, steps, step_size, RATE_GAIN)
            result = sj.run(
                objective, random_start, method, steps=steps, runs=size.runs, key=key, args=(level,)
            )
            errors = np.asarray(result.x)[np.asarray(result.success)] - prediction.root
            first = _average_from(steps)
            rows.append(
                {
                    "exploration": name,
                    "eps": RATE_GAIN,
                    "runs": size.runs,
                    "steps": steps,
                    "average_from": first,
                    "failed": _count_failures(result.success),
                    **_mean_columns("mse", errors**2),
                    "mse_limit": _scaled_variance.predicted(prediction) / (steps - first),
                }
            )
    return rows
