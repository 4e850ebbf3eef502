"""Speed and memory of `run`: `python -m benchmarks.speed [section ...]`.

It prints Markdown tables, and runs unchanged on whatever device JAX picks. Every ratio compares
timings taken moments apart. A column whose package or compiler is missing shows a dash.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import os
import resource
import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers import contenders, plain
from benchmarks.helpers.contenders import CHEAP_DRAWS, PAPER, QUADRATIC, Cell, Loop
from benchmarks.helpers.report import IMAGES, OWN_COLOR, header, machine, main, row, seconds
from spsa_jax._xla import _switch


def nanoseconds(make: Callable[[Cell, int], Loop], cell: Cell, steps: int) -> float | None:
    """Return the best time per run and evaluation of two calls, after one that compiles."""
    try:
        loop = make(cell, steps)
    except (ImportError, FileNotFoundError, subprocess.CalledProcessError):
        return None
    seconds(loop)
    return min(seconds(loop) for _ in range(2)) / (cell.runs * steps) * 1e9


def headline() -> None:
    """The reference workloads, in ns for each run and step: medians of five alternating calls."""
    header("Workload", "`run`", "Plain", "C", "Plain ÷ `run`", "`run` ÷ C")
    figure, panels = plt.subplots(1, len(contenders.HEADLINE), figsize=(10, 2.4), layout="tight")
    for ax, (name, cell, steps) in zip(panels, contenders.HEADLINE, strict=True):
        makers = {"run": contenders.library, "plain": contenders.plain_loop}
        if shutil.which("cc"):
            makers["C"] = contenders.native
        with jax.enable_x64(cell.dtype == "float64"):
            loops = [make(cell, steps) for make in makers.values()]
            times = np.median([list(map(seconds, loops)) for _ in range(6)][1:], axis=0)
        ours, usual, native, *_ = *times / (cell.runs * steps) * 1e9, None
        row(name, ours, usual, native, usual / ours, native and ours / native)
        bars = ax.barh(list(makers), times[1] / times, color=[OWN_COLOR, "0.7", "0.7"])
        ax.bar_label(bars, fmt=" %.2g×")
        ax.set(title=name.replace("`", ""), xlabel="speed beside the plain loop")
        ax.margins(x=0.2)
    figure.suptitle(machine(), size="small")
    figure.savefig(IMAGES / "speed.png", dpi=110)


def second_call() -> None:
    """A call of 1000 steps once all is compiled, in ms: medians of 21 alternating calls."""
    header("Workload", "Runs", "`run`", "Plain", "`run` ÷ plain")
    for (name, cell, _), runs in itertools.product(contenders.HEADLINE[:2], (1, 128, 1024)):
        cell = dataclasses.replace(cell, runs=runs)
        with jax.enable_x64(cell.dtype == "float64"):
            loops = contenders.library(cell, 1000), contenders.plain_loop(cell, 1000)
            ours, usual = np.median([list(map(seconds, loops)) for _ in range(22)][1:], axis=0)
        row(name, runs, 1e3 * ours, 1e3 * usual, ours / usual)


def cells() -> Iterator[Cell]:
    """Yield the workloads of the full table."""
    axes = (1, 10, 1000), (1, 100, 10_000), ("float32", "float64")
    yield from itertools.starmap(Cell, itertools.product(*axes))
    for dimension, runs in itertools.product((10, 1000), (1, 100)):
        yield Cell(dimension, runs, "float32", "ranks")


def table() -> None:
    """Every dimension, batch size, precision and method, in ns per run and evaluation."""
    names = "`run`", "plain", "plain ÷ `run`", "C", "`run` ÷ C", "`Open_ES`", "Qiskit"
    header("Method", "d", "Runs", "Precision", *names)
    for cell in cells():
        # Enough steps for `run` to take a few tenths of a second, and never fewer than 40.
        work = cell.runs * (cell.dimension + 3) + 150
        steps = max(40, int((2e8 if cell.method == "paper" else 2e7) / work))
        with jax.enable_x64(cell.dtype == "float64"):
            ours = nanoseconds(contenders.library, cell, steps)
            # The others have no fixed cost to spread, so a shorter run measures them as well.
            short = max(10, steps // 10 * 2)
            usual = nanoseconds(contenders.plain_loop, cell, short)
            native = evosax = qiskit = None
            if cell.method == "paper":
                native = nanoseconds(contenders.native, cell, steps)
                evosax = nanoseconds(contenders.open_es, cell, short)
                if cell.runs == 1 and cell.dtype == "float64":
                    qiskit = nanoseconds(contenders.qiskit, cell, 4000)
        assert ours and usual
        where = cell.label, cell.dimension, f"{cell.runs:,}", cell.dtype
        row(*where, ours, usual, usual / ours, native, native and ours / native, evosax, qiskit)


def scaling() -> None:
    """Time at ten times the usual size, as a multiple of the usual time."""
    header("Ten times the", "From", "Time grows by")
    steps = 20_000
    wide = dataclasses.replace(QUADRATIC, dimension=1000, runs=100)
    for name, small, count, changes, longer in (
        ("steps", QUADRATIC, steps, {}, 10),
        ("runs", QUADRATIC, steps, {"runs": 10_240}, 1),
        ("dimension", QUADRATIC, steps, {"dimension": 100}, 1),
        ("dimension", wide, steps // 10, {"dimension": 10_000}, 1),
    ):
        large = dataclasses.replace(small, **changes)
        before = nanoseconds(contenders.library, small, count)
        after = nanoseconds(contenders.library, large, count * longer)
        assert before and after
        growth = after / before * longer * large.runs / small.runs
        row(name, f"d = {small.dimension}, {small.runs} runs, {count:,} steps", growth)


def compiling(tx: Any, loss: Callable[[Any], jax.Array], params: Any) -> Loop:
    """Compile an optimizer's step, afresh each time."""

    def step(state, params):
        return tx.update(None, state, params, value_fn=loss)

    return lambda: (jax.clear_caches(), jax.jit(step).lower(tx.init(params), params).compile())


def compiling_leaves() -> Loop:
    params = [jnp.ones((64, 64 * (1 + i % 3))) for i in range(30)]
    return compiling(sj.spsa(0.1), optax.tree.sum, params)


def compiling_layers(count: int = 30) -> Loop:
    def loss(layers: list[jax.Array]) -> jax.Array:
        return functools.reduce(lambda x, w: jnp.tanh(x @ w), layers, jnp.eye(32, 128)).sum()

    return compiling(sj.spsa(method=sj.calibrated()), loss, [jnp.ones((128, 128))] * count)


def workarounds() -> None:
    """What each workaround for the compiler gains: the best of five alternating calls."""
    header("Workaround", "Workload", "Time without it ÷ with it")
    loops = {
        "paper's objective": lambda: contenders.library(PAPER, 50_000),
        "quadratic": lambda: contenders.library(QUADRATIC, 5000),
        "quadratic, `bits=16`": lambda: contenders.library(CHEAP_DRAWS, 5000),
        "quadratic, d = 1000": lambda: contenders.library(Cell(1000, 100, "float32"), 500),
    }
    calls = {"`minimize`": contenders.black_box}
    workloads = {"calling_thread": calls, "one_kernel": calls}
    workloads["store_probe"] = {
        "`spsa`, dense layer": contenders.dense_layer,
        "`calibrated`, dense layer": functools.partial(contenders.dense_layer, 512, 512, 32, None),
    }
    wide = functools.partial(contenders.dense_layer, 2048, 2048, 32)
    workloads["factored_probe"] = {"`spsa`, wide layer": wide}
    workloads["share_kernels"] = {
        "`spsa`, compiling": compiling_leaves,
        "`calibrated`, compiling": compiling_layers,
    }
    workloads["store_repeats"] = {
        f"`calibrated`, compiling {count} layers": functools.partial(compiling_layers, count)
        for count in (2, 30)
    }

    # A workaround that others build on is measured with those off on both sides.
    also_off = {"cpu_loop": "lanes_last,late_guards", "lanes_last": "store_shared"}

    def with_off(off: str, action: Callable[[], Any]) -> Any:
        with mock.patch.dict(os.environ, {_switch.VARIABLE: off}):
            return action()

    for name in _switch.WORKAROUNDS:
        for label, make in workloads.get(name, loops).items():
            with jax.enable_x64(label == "paper's objective"):
                others = also_off.get(name, "")
                timers = {
                    off: functools.partial(seconds, make()) for off in (f"{name},{others}", others)
                }
                times = [[with_off(*pair) for pair in timers.items()] for _ in range(5)]
            row(f"`{name}`", label, float(np.divide(*np.min(times, axis=0))))


def in_fresh_process(expression: str) -> float:
    """Evaluate an expression of this module in a new interpreter."""
    code = f"from benchmarks.speed import *; print({expression})"
    return float(subprocess.check_output([sys.executable, "-c", code], text=True))


def first_call_seconds(name: str, cell: Cell) -> float:
    """Time a contender's first call, once JAX itself has started."""
    with jax.enable_x64(cell.dtype == "float64"):
        jax.jit(lambda x: x + 1)(1.0).block_until_ready()
        return seconds(getattr(contenders, name)(cell, 1000))


def first_call() -> None:
    """A first call of 1000 steps, compilation included: the median of three new processes."""
    header("First call", "`run` s", "plain s", "`run` ÷ plain")
    for name, cell in (
        ("paper's objective, 1 run", Cell(0, 1, "float32")),
        ("paper's objective, 128 runs", PAPER),
        ("quadratic, d = 10, 100 runs", Cell(10, 100, "float32")),
        ("`auto`, d = 10, 100 runs", Cell(10, 100, "float32", "auto")),
    ):
        calls = [f"first_call_seconds({n!r}, {cell})" for n in ("library", "plain_loop")]
        samples = [list(map(in_fresh_process, calls)) for _ in range(3)]
        ours, theirs = map(statistics.median, zip(*samples, strict=True))
        row(name, ours, theirs, ours / theirs)
    samples = [
        [in_fresh_process(f"many_leaves_seconds({x})") for x in (True, False)] for _ in range(3)
    ]
    ours, theirs = np.median(samples, axis=0)
    row("500 leaves, beside one vector", ours, theirs, ours / theirs)


def many_leaves_seconds(is_ours: bool) -> float:
    """Time a first call of 8 runs on 500 leaves of 4 numbers. The plain loop has one vector."""
    cell, leaves, steps = Cell(2000, 8, "float32"), 500, 1000
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()

    def fun(parts: list[jax.Array]) -> jax.Array:
        return sum(map(contenders.quadratic, parts))

    if is_ours:
        x0, method = np.split(cell.x0, leaves), contenders.method(cell, steps)
        return seconds(lambda: sj.run(fun, x0, method, steps=steps, runs=cell.runs).x)
    loop = plain.paper_loop(lambda x: fun(jnp.split(x, leaves)), steps, contenders.EPS, cell.cap)
    keys = jax.random.split(jax.random.key(0), cell.runs)
    return seconds(lambda: loop(keys, np.stack(cell.runs * [cell.x0])))


def peak_megabytes(steps: int) -> float:
    """Return this process's peak resident memory after the paper's workload."""
    with jax.enable_x64(True):
        seconds(contenders.library(PAPER, steps))
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, `ru_maxrss` starts at the parent's peak and would hide this process's own.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def gradient_bytes(steps: int) -> int:
    """Return the compiler's count of the scratch memory for a gradient through `run`."""

    def loss(eps: jax.Array) -> jax.Array:
        method = sj.descent(sj.one_point(sj.zigzag(), sj.distance_gain(eps)), optax.sgd(1e-3))
        result = sj.run(QUADRATIC.fun, QUADRATIC.x0, method, steps=steps, runs=100)
        return (result.x**2).sum()

    return jax.jit(jax.grad(loss)).lower(0.1).compile().memory_analysis().temp_size_in_bytes


def memory() -> None:
    """Peak memory against the number of steps."""
    header("Memory", "Short, MB", "Long, MB", "Ratio", "√ of the steps' ratio")
    short, long = (in_fresh_process(f"peak_megabytes({n})") for n in (500_000, 5_000_000))
    row("process peak, 5e5 and 5e6 steps", short, long, long / short, None)
    short, long = (gradient_bytes(n) / 1e6 for n in (10_000, 1_000_000))
    row("reverse mode, 1e4 and 1e6 steps", short, long, long / short, math.sqrt(100))


if __name__ == "__main__":
    main(__doc__, headline, second_call, first_call, table, scaling, memory, workarounds)
