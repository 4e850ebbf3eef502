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
from spsa_jax._algorithm._gains import Schedule
from spsa_jax.plots import _variance

Table = list[dict[str, Any]]

EXPLORATIONS = {"i.i.d.": sj.iid(), "zig-zag": sj.zigzag()}
GAINS = (0.05, 0.06, 0.07, 0.08, 0.09, 0.1)
RATE_GAIN = 0.1
STEP_EXPONENT = 0.6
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


def _on_square(gain: str, exponent: float, **options: Any) -> sj.Result:
    eps = sj.power_law(exponent)
    estimator = sj.one_point(
        sj.iid("rademacher"), sj.distance_gain(eps) if gain == "active" else eps
    )
    method = sj.descent(estimator, optax.sgd(sj.power_law(STEP_EXPONENT)))
    return sj.run(_square, random_start, method, **options)


def divergence(size: Size, key: int) -> Table:
    """Figure 1's table: how runs on θ² end under each gain, with and without the factor n^−0.3."""
    rows: Table = []
    for gain, exponent in itertools.product(("oblivious", "active"), (0.3, 0.0)):
        result = _on_square(gain, exponent, **size._asdict(), key=key)
        rows.append(
            {
                "gain": gain,
                "exponent": exponent,
                **size._asdict(),
                "diverged": _failures(result),
                "converged": int(np.sum(abs(np.asarray(result.last)) < 0.1)),
            }
        )
    return rows


def first_paths(steps: int, key: int) -> Table:
    """Figure 1's curves: the first four runs of `divergence`, at geometrically spaced steps."""
    kept = np.unique(np.geomspace(1, steps + 1, 600).round().astype(int) - 1)
    rows: Table = []
    for gain in ("oblivious", "active"):
        four = functools.partial(_on_square, gain, 0.3, runs=4, key=key, record_every=1)
        starts, result = four(steps=0).last, four(steps=steps)
        assert result.history is not None
        iterates = np.column_stack([starts, result.history.x])
        rows += [
            {"gain": gain, "run": number, "step": int(step), "theta": float(path[step])}
            for number, (path, end) in enumerate(zip(iterates, np.asarray(result.nit), strict=True))
            for step in kept[kept <= end]
        ]
    return rows


def _failures(result: sj.Result, index: Any = ...) -> int:
    return int(np.sum(~np.asarray(result.success)[index]))


def _estimator(exploration: str, eps: float) -> sj.Estimator:
    return sj.one_point(EXPLORATIONS[exploration], sj.distance_gain(eps))


def _window(steps: int) -> tuple[int, int]:
    """Return N₀ and N − N₀."""
    first = round(BURN_IN * steps)
    return first, steps - first


def _method(exploration: str, steps: int, step_size: Schedule, eps: float) -> sj.Method:
    return sj.descent(_estimator(exploration, eps), optax.sgd(step_size), _window(steps)[0])


def _prediction(exploration: str, eps: float, level: float) -> sj.theory.Prediction:
    return sj.theory.predict(objective, _estimator(exploration, eps), 0.0, args=(level,))


def _bias_predicted(
    prediction: sj.theory.Prediction, steps: int, step_size: Schedule
) -> dict[str, float]:
    """Return θ* − θ_opt, and the same with the step size's share over the averaging window."""
    mean_step = float(step_size(np.arange(_window(steps)[0], steps)).mean())
    limit = float(prediction.root) - optimum()
    return {"bias_limit": limit, "bias_predicted": limit + mean_step * float(prediction.step_bias)}


def _named(name: str, interval: _variance.Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, interval), strict=True))


def _mean_of(name: str, values: np.ndarray) -> dict[str, float]:
    error = values.std(ddof=1) / len(values) ** 0.5
    return {name: float(values.mean()), f"{name}_std_error": float(error)}


def averages(
    size: Size, key: int, *, lowered: bool = False, scale: float = 1.0, progress: bool | None = None
) -> tuple[Table, Table]:
    """Figure 2. Return the statistics across runs for each exploration and ε•, and their theory.

    If `lowered`, Γ(θ_opt) is subtracted from the objective and the first steps are calmer. That
    leaves θ* where it is, and removes the term ξ Γ(θ*)/ε behind which its bias would hide.
    Every step size is multiplied by `scale`.
    """
    level, cap = (float(objective(optimum())), CALM_STEP) if lowered else (0.0, 1.0)
    first, window = _window(size.steps)
    step_size = sj.power_law(STEP_EXPONENT, scale, cap)

    @functools.cache
    def predicted(exploration: str, eps: float) -> dict[str, float]:
        prediction = _prediction(exploration, eps, level)
        return {
            "gradient_variance_limit": _variance.predicted(prediction, gradient),
            "theta_variance_limit": _variance.predicted(prediction),
            **_bias_predicted(prediction, size.steps, step_size),
        }

    points: Table = []
    curves: Table = []
    for name in EXPLORATIONS:
        # One key gives both explorations, and every ε•, the same starts and the same W.
        make_method = functools.partial(_method, name, size.steps, step_size)
        result = sj.sweep(
            objective, random_start, make_method, {"eps": GAINS}, **size._asdict(), key=key,
            args=(level,), observe=gradient, progress=progress,
        )  # fmt: skip
        for i, eps in enumerate(GAINS):
            good = np.asarray(result.success)[i]
            means, gradients = np.asarray(result.x)[i, good], np.asarray(result.observed)[i, good]
            points.append(
                {
                    "exploration": name,
                    "eps": eps,
                    **size._asdict(),
                    "average_from": first,
                    "failed": _failures(result, i),
                    **_named("gradient_variance", _variance.measured(gradients, window)),
                    **_named("theta_variance", _variance.measured(means, window)),
                    **_mean_of("bias", means - optimum()),
                    **predicted(name, eps),
                }
            )
        for eps in np.linspace(GAINS[0], GAINS[-1], 11).round(4).tolist():
            curves.append({"exploration": name, "eps": eps, **predicted(name, eps)})
    return points, curves


def rate(size: Size, key: int) -> Table:
    """Return the mean-square error of the average about θ* for four N, on the lowered objective."""
    level = float(objective(optimum()))
    rows: Table = []
    for name in EXPLORATIONS:
        prediction = _prediction(name, RATE_GAIN, level)
        for steps in (size.steps // 30, size.steps // 10, size.steps // 3, size.steps):
            method = _method(name, steps, sj.power_law(STEP_EXPONENT, cap=CALM_STEP), RATE_GAIN)
            result = sj.run(
                objective, random_start, method, steps=steps, runs=size.runs, key=key, args=(level,)
            )
            errors = np.asarray(result.x)[np.asarray(result.success)] - prediction.root
            rows.append(
                {
                    "exploration": name,
                    "eps": RATE_GAIN,
                    "runs": size.runs,
                    "steps": steps,
                    "average_from": _window(steps)[0],
                    "failed": _failures(result),
                    **_mean_of("mse", errors**2),
                    "mse_limit": _variance.predicted(prediction) / _window(steps)[1],
                }
            )
    return rows


def column(table: Table, name: str, **where: Any) -> np.ndarray:
    """Return one column, from the rows that have the values in `where`."""
    return np.array([row[name] for row in table if where.items() <= row.items()])


def slope(table: Table, x: str, y: str, **where: Any) -> float:
    """Return the exponent p of the least-squares fit |y| = c·xᵖ."""
    logs = (np.log(abs(column(table, name, **where))) for name in (x, y))
    return float(np.polynomial.Polynomial.fit(next(logs), next(logs), 1).convert().coef[1])
