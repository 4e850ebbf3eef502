"""What `benchmarks.card` measures. Each function computes on the default device."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers import contenders
from benchmarks.helpers.contenders import Cell
from benchmarks.helpers.report import best_of
from spsa_jax._cli import _paper
from spsa_jax._xla import _devices

TURNS = 3
# Least squares in ten unknowns, which are all 1.
MATRIX = np.random.default_rng(0).normal(size=(200, 10)).astype(np.float32)
# So few steps leave it far from solved, and a wrong resumption would show.
RESUMED_STEPS = 40
RATE = 1e-4


class Size(NamedTuple):
    """How much to do, and where.

    Attributes:
      platform: That of the card.
      runs, steps: The size of the paper's experiments.
      batches: The numbers of runs to time.
      most_steps, most_numbers: A timed loop takes at most so many steps, and draws in all.
      width, layers: Those of the network whose step is timed.
      rows: The sizes of its batches.
    """

    platform: str
    runs: int
    steps: int
    batches: tuple[int, ...]
    most_steps: int
    most_numbers: int
    width: int
    layers: int
    rows: tuple[int, ...]


FULL = Size(
    "gpu", 1000, 20_000, (10**3, 10**4, 10**5, 10**6), 50_000, 5 * 10**10, 2048, 8, (512, 8192)
)
TINY = Size("cpu", 8, 200, (8,), 16, 1000, 4, 1, (2,))


# Figures that must agree with the CPU's.


def memory_of_minimize(size: Size) -> float:
    """Return the bytes ever used on the device. Nothing else may have run in this process."""
    sj.minimize(lambda x: x @ x, np.ones(3), 10, _descent(), progress=False)
    device = jax.devices(_devices.default_platform())[0]
    return (device.memory_stats() or {}).get("peak_bytes_in_use", 0)


def converged_share(gain: str, size: Size) -> float:
    with jax.enable_x64(True):
        options = {"runs": size.runs, "steps": size.steps, "progress": False}
        result = _paper._run_on_square(gain, _paper.GAIN_EXPONENT, **options)
        return np.mean(abs(np.asarray(result.last)) < _paper.CONVERGED)


def log_variance(exploration: str, size: Size) -> float:
    """Return Figure 2's variance, with the smaller steps, which soon forget a rounding."""
    with jax.enable_x64(True):
        step_size = sj.power_law(_paper.STEP_EXPONENT, _paper.SMALLER_STEPS)
        method = _paper._method(exploration, size.steps, step_size, _paper.RATE_GAIN)
        options = {"runs": size.runs, "steps": size.steps, "progress": False}
        result = sj.run(
            _paper.objective, _paper.random_start, method, observe=_paper.gradient, **options
        )
        return np.log10((1 - _paper.BURN_IN) * size.steps * np.var(np.asarray(result.observed)))


def _descent() -> sj.Method:
    return sj.descent(sj.two_point(sj.iid(), 1e-4), optax.sgd(0.1))


def _solved(size: Size, steps: int, precision: str | None = None, **options: Any) -> np.ndarray:
    def fun(x: jax.Array) -> jax.Array:
        return jnp.mean((jnp.dot(MATRIX, x, precision=precision) - MATRIX.sum(axis=1)) ** 2)

    x0 = np.zeros(MATRIX.shape[1], np.float32)
    result = sj.run(fun, x0, _descent(), steps=steps, runs=size.runs, progress=False, **options)
    return np.asarray(result.x)


def least_squares_error(size: Size) -> float:
    return abs(_solved(size, 1000) - 1).max()


def resumed_from_the_cpu(size: Size) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.npz")
        with jax.default_device("cpu"):
            _solved(size, RESUMED_STEPS // 2, checkpoint=path)
        return abs(_solved(size, RESUMED_STEPS, checkpoint=path) - 1).mean()


def change_by_resuming(size: Size) -> float:
    """On a GPU, the objective has a product that no CPU can compute."""
    precision = None if _devices.default_platform() == "cpu" else "TF32_TF32_F32_X3"
    with tempfile.TemporaryDirectory() as folder:
        for steps in RESUMED_STEPS // 2, RESUMED_STEPS:
            resumed = _solved(size, steps, precision, checkpoint=Path(folder, "run.npz"))
    return abs(resumed - _solved(size, RESUMED_STEPS, precision)).max()


def loss_in_bfloat16(size: Size) -> float:
    """Return the share of a regression's loss that `calibrated` leaves."""
    generator = np.random.default_rng(0)
    inputs, best = (generator.normal(size=(rows, 64)).astype(np.float32) for rows in (256, 64))
    targets = inputs @ best / 8

    def loss(weights: jax.Array) -> jax.Array:
        return jnp.mean((inputs.astype(jnp.bfloat16) @ weights - targets) ** 2)

    tx = sj.spsa(method=sj.calibrated())
    step = _training_step(tx, loss)
    start = np.zeros(best.shape, jnp.bfloat16)
    carry = jnp.asarray(start), tx.init(start)
    for _ in range(size.steps // 20):
        carry = step(*carry)
    return float(loss(carry[0]) / loss(start))


def _training_step(tx: Any, loss: Callable[..., jax.Array]) -> Callable[..., Any]:
    @functools.partial(jax.jit, donate_argnums=0)
    def step(params: Any, state: Any, *batch: jax.Array) -> Any:
        updates, state = tx.update(None, state, params, value_fn=lambda p: loss(p, *batch))
        return optax.apply_updates(params, updates), state

    return step


# Times, in microseconds: the yardstick's, and ours.


def step_of_runs(dimension: int, runs: int, size: Size) -> np.ndarray:
    cell = Cell(dimension, runs, "float32")
    steps = min(size.most_steps, size.most_numbers // (runs * cell.x0.size))
    loops = contenders.plain_loop(cell, steps), contenders.library(cell, steps)
    return 1e6 * best_of(TURNS, *loops) / steps


def evaluation_in_optax(name: str, rows: int, size: Size, repeats: int = 5) -> np.ndarray:
    """Time a residual network in float32. Several calls are queued, as in a training loop."""
    first, second, third = jax.random.split(jax.random.key(0), 3)
    shape = size.layers, size.width, 4 * size.width
    widening, narrowing = (list(jax.random.normal(k, shape) / size.width) for k in (first, second))
    params = list(zip(widening, narrowing, strict=True))
    batch = jax.random.normal(third, (rows, size.width))

    def loss(params: Any, x: jax.Array) -> jax.Array:
        for up, down in params:
            x += jax.nn.gelu(x @ up) @ down.T
        return jnp.mean(x**2)

    method = sj.calibrated() if name == "calibrated()" else None
    tx = sj.spsa(RATE) if method is None else sj.spsa(method=method)
    forward, step = jax.jit(loss), _training_step(tx, loss)
    carry = [params, tx.init(params)]

    def passes() -> list[jax.Array]:
        return [forward(carry[0], batch) for _ in range(repeats)]

    def steps() -> Any:
        for _ in range(repeats):
            carry[:] = step(*carry, batch)
        return carry

    evaluations = 1 if method is None else method.points_per_step
    return 1e6 * best_of(TURNS, passes, steps) / repeats / [1, evaluations]
