"""A training step on a Flax transformer: `python -m benchmarks.transformer [section ...]`.

Every step is jitted with its arguments donated, and includes `optax.apply_updates`. Compiling
counts tracing too. Times are medians, with the contenders taking turns. Scratch is the compiler's
own count, less that of the forward pass, in copies of the parameters.
"""

from __future__ import annotations

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend.backend import clear_backends

import spsa_jax as sj
from benchmarks.helpers import a100, language_model
from benchmarks.helpers.language_model import Contender, Distilgpt2, KeepLowest, Task, Transformer
from benchmarks.helpers.report import header, main, row, seconds

SMALL, LARGE = Task(Transformer(256, 4)), Task(Transformer(896, 4))
HUGE = Task(Transformer(4096, 34, 32_000, jnp.bfloat16), (8, 512))
DEVICES = 8
DONATED = {"donate_argnums": (0, 1)}
TURNS, FEW_TURNS = 21, 7
COMPILATIONS = 3
# The yardsticks, the default, `calibrated` bare and wrapped, and the cheapest `two_point`.
CHIEF = 6


def shapes(task: Task, contender: Contender) -> tuple[Any, Any, Any]:
    """Return the shapes of a step's arguments."""
    key = jax.random.key(0)
    params = jax.eval_shape(task.start, key)
    return params, jax.eval_shape(contender.init, params), jax.eval_shape(task.tokens, key)


def size(tree: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def title(params: Any) -> str:
    leaves = jax.tree.leaves(params)
    return f"{sum(x.size for x in leaves) / 1e6:,.1f} million parameters in {len(leaves)} leaves"


def on_cpu(task: Task, count: int | None = None, turns: int = TURNS) -> None:
    """Compile each contender, then let them take turns at stepping."""
    start, tokens = task.start(jax.random.key(0)), task.tokens(jax.random.key(1))
    makers = list(language_model.contenders(task).items())[:count]
    contenders = {name: make() for name, make in makers}
    carries = {
        name: (jax.tree.map(jnp.copy, start), contender.init(start))
        for name, contender in contenders.items()
    }
    programs = {}

    def compile_step(name: str) -> float:
        jax.clear_caches()
        began = time.perf_counter()
        jitted = jax.jit(contenders[name].step, **DONATED)
        programs[name] = jitted.lower(*carries[name], tokens).compile()
        return time.perf_counter() - began

    def step(name: str) -> Any:
        carries[name] = programs[name](*carries[name], tokens)
        return carries[name]

    def time_step(name: str) -> float:
        # After another contender the processor's caches are cold, which would slow the forward
        # pass far more than a step of many evaluations.
        jax.block_until_ready(step(name))
        return seconds(lambda: step(name))

    compiling = np.median([list(map(compile_step, contenders)) for _ in range(COMPILATIONS)], 0)
    times = np.median([list(map(time_step, contenders)) for _ in range(turns)], 0)
    scratch = [program.memory_analysis().temp_size_in_bytes for program in programs.values()]
    speeds = "Step, ms", "An evaluation ÷ forward"
    header(title(start), "Compiling, s", "÷ Adam", *speeds, "Scratch", "State")
    for i, (name, contender) in enumerate(contenders.items()):
        memory = (scratch[i] - scratch[0]) / size(start), size(carries[name][1]) / size(start)
        speed = 1e3 * times[i], times[i] / contender.evaluations / times[0]
        row(name, compiling[i], compiling[i] / compiling[1], *speed, *(f"{x:.2f}" for x in memory))


def small() -> None:
    """A batch of 4 × 64 tokens in float32. The state is in copies of the parameters too."""
    on_cpu(SMALL)


def large() -> None:
    """The same, with eleven times the parameters."""
    on_cpu(LARGE, CHIEF, FEW_TURNS)


def distilgpt2() -> None:
    """The same, with distilgpt2."""
    on_cpu(Distilgpt2(), CHIEF, FEW_TURNS)


def in_run() -> None:
    """A first call of `run` on the smaller model, with zig-zag and one step, in seconds."""
    params, tokens = jax.jit(SMALL.start)(jax.random.key(0)), SMALL.tokens(jax.random.key(1))
    adam = language_model.contenders(SMALL)["Adam with backpropagation"]()
    calls = {"Adam's first step": lambda: jax.jit(adam.step)(params, adam.init(params), tokens)}
    for name, rank in ("`rank=1`", 1), ("full draws", None):
        estimator = sj.one_point(sj.zigzag(rank=rank), language_model.MEZO_GAIN)
        method = sj.descent(estimator, optax.sgd(language_model.RATE))
        calls[name] = functools.partial(sj.run, SMALL.loss, params, method, steps=1, args=tokens)
    times = {name: jax.clear_caches() or seconds(call) for name, call in calls.items()}
    header(title(params), "Seconds", "÷ Adam")
    for name, taken in times.items():
        row(name, taken, taken / times["Adam's first step"])


def memory_of_run() -> None:
    """Scratch of `jit(run)` on the larger model, beside the iterate, which is the result."""
    params, tokens = jax.eval_shape(lambda k: (LARGE.start(k), LARGE.tokens(k)), jax.random.key(0))

    def scratch(function: Any) -> int:
        return (
            jax.jit(function).lower(params, tokens).compile().memory_analysis().temp_size_in_bytes
        )

    header(title(params), "Scratch")
    forward = scratch(LARGE.loss)
    for name, method in (
        ("`calibrated()`", sj.calibrated()),
        ("The same, wrapped", KeepLowest(sj.calibrated())),
    ):
        ours = scratch(lambda x, data, m=method: sj.run(LARGE.loss, x, m, steps=9, args=data).x)
        row(name, f"{(ours - forward) / size(params):.2f}")


def gpu() -> None:
    """The programs that XLA compiles for an A100. They are not run."""
    if a100.device() is None:
        return print(a100.MISSING)
    for task in SMALL, LARGE, Distilgpt2():
        makers, forward = list(language_model.contenders(task).items())[:CHIEF], None
        for name, make in makers:
            args = shapes(task, make())
            program = a100.compile(make().step, *args, **DONATED)
            scratch = program.memory_analysis().temp_size_in_bytes
            if forward is None:
                forward = scratch
                header(title(args[0]), "Scratch", "Launches", "Waits")
            row(name, f"{(scratch - forward) / size(args[0]):.2f}", *a100.cost(program))


def sharded() -> None:
    """GB on each of 8 virtual CPU devices, in bfloat16, compiled from shapes alone and not run."""
    clear_backends()  # Extra devices bring threads, which would disturb the timings.
    jax.config.update("jax_num_cpu_devices", DEVICES)
    mesh = jax.sharding.Mesh(jax.devices("cpu"), "devices")

    def placed(x: Any) -> Any:
        axes = [None] * x.ndim
        if x.ndim > 1 and max(x.shape) % DEVICES == 0:
            axes[np.argmax(x.shape)] = "devices"
        return jax.ShapeDtypeStruct(
            x.shape, x.dtype, sharding=jax.NamedSharding(mesh, jax.P(*axes))
        )

    makers = language_model.contenders(HUGE)
    for i, name in enumerate(("Forward pass", "`calibrated()`", "`spsa(rate)`")):
        params, state, tokens = shapes(HUGE, makers[name]())
        args = jax.tree.map(placed, (params, state))
        places = jax.tree.map(lambda x: x.sharding, args)
        step = jax.jit(makers[name]().step, out_shardings=places, **DONATED)
        memory = step.lower(*args, tokens).compile().memory_analysis()
        if i == 0:
            header(title(params), "Parameters", "Remainder", "Scratch", "Total")
        held = [
            sum(
                np.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize
                for x in jax.tree.leaves(tree)
            )
            for tree in args
        ]
        gigabytes = [*held, memory.temp_size_in_bytes, sum(held) + memory.temp_size_in_bytes]
        row(name, *(f"{x / 1e9:.1f}" for x in gigabytes))


if __name__ == "__main__":
    main(__doc__, small, large, distilgpt2, in_run, memory_of_run, gpu, sharded)
