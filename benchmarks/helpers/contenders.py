"""The loops that the speed benchmark compares. Each takes a `Cell` and a number of steps."""

from __future__ import annotations

import ctypes
import dataclasses
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj
from benchmarks.helpers import plain

START, EPS = 0.5, 0.1
Loop = Callable[[], Any]


def paper_objective(x: jax.Array) -> jax.Array:
    """The objective of the paper's Figure 2."""
    return x**2 - jnp.cos(x) - jnp.sin(5 * x) / 5 + 4


def quadratic(x: jax.Array) -> jax.Array:
    """A cheap objective, which leaves the optimizer's own cost in view."""
    return jnp.sum(x**2)


@dataclasses.dataclass(frozen=True)
class Cell:
    """One workload. A dimension of 0 stands for the paper's scalar objective."""

    dimension: int
    runs: int
    dtype: str
    method: str = "paper"
    bits: int | None = None

    @property
    def label(self) -> str:
        return {"paper": "paper", "ranks": "`auto(model=False)`", "auto": "`auto()`"}[self.method]

    @property
    def fun(self) -> Callable[[jax.Array], jax.Array]:
        return quadratic if self.dimension else paper_objective

    @property
    def x0(self) -> np.ndarray:
        return np.full((self.dimension,) if self.dimension else (), START, self.dtype)

    @property
    def cap(self) -> float:
        """A first step size at which no run diverges, in any dimension."""
        return 0.01 / self.x0.size**1.5


PAPER = Cell(0, 128, "float64")
QUADRATIC = Cell(10, 1024, "float32")
CHEAP_DRAWS = dataclasses.replace(QUADRATIC, bits=16)
HEADLINE = (
    ("paper's objective", PAPER, 200_000),
    ("quadratic", QUADRATIC, 20_000),
    ("quadratic, `bits=16`", CHEAP_DRAWS, 20_000),
)


def method(cell: Cell, steps: int) -> Any:
    """Return the method that a cell names."""
    if cell.method != "paper":
        return sj.auto(model=None if cell.method == "auto" else False)
    exploration = sj.zigzag(bits=cell.bits)
    optimizer = optax.sgd(sj.power_law(0.6, cap=cell.cap))
    return sj.descent(sj.one_point(exploration, sj.distance_gain(EPS)), optimizer, steps * 3 // 10)


def library(cell: Cell, steps: int) -> Loop:
    """`spsa_jax.run`, with everything that a call costs, building the method included."""

    def loop() -> jax.Array:
        chosen = method(cell, steps)
        result = sj.run(cell.fun, cell.x0, chosen, steps=steps, runs=cell.runs, progress=False)
        if not np.all(np.asarray(result.nit) == steps):
            raise RuntimeError(f"Some runs of {cell} stopped early.")
        return result.x

    return loop


def plain_program(cell: Cell, steps: int) -> tuple[Callable[..., Any], tuple[Any, Any]]:
    """Return the same recursion as a plain `vmap` of `scan`, and its arguments."""
    if cell.method == "paper":
        program = plain.paper_loop(cell.fun, steps, EPS, cell.cap)
    else:
        program = plain.method_loop(cell.fun, steps, method(cell, steps))
    keys = jax.random.split(jax.random.key(0), cell.runs)
    return program, (keys, jax.device_put(np.stack(cell.runs * [cell.x0])))


def plain_loop(cell: Cell, steps: int) -> Loop:
    """That program, ready to call."""
    program, args = plain_program(cell, steps)
    return lambda: program(*args)


def native(cell: Cell, steps: int) -> Loop:
    """The C loop, on all the cores."""
    lanes = 1 if cell.runs == 1 or cell.dimension > 100 else 64
    real = "double" if cell.dtype == "float64" else "float"
    program = _build(real, cell.x0.size, lanes, not cell.dimension, cell.bits or 0)
    out = np.empty((cell.runs, *cell.x0.shape), cell.dtype)
    numbers = [ctypes.c_double(value) for value in (START, EPS, cell.cap)]

    def loop() -> np.ndarray:
        program.run(cell.runs, steps, *numbers, ctypes.c_void_p(out.ctypes.data))
        return out

    return loop


@functools.cache
def _build(real: str, dimension: int, lanes: int, paper: bool, bits: int) -> ctypes.CDLL:
    flags = ["-Ofast", "-march=native", "-mprefer-vector-width=512", "-fopenmp", "-fPIC"]
    macros = [f"-DREAL={real}", f"-DD={dimension}", f"-DLANES={lanes}", f"-DPAPER={int(paper)}"]
    macros.append(f"-DBITS={bits}")
    source = Path(__file__).with_name("native.c")
    with tempfile.TemporaryDirectory() as folder:
        code, shared = Path(folder, "native.o"), Path(folder, "native.so")
        subprocess.run(["cc", *flags, *macros, "-c", source, "-o", code], check=True)
        # Linked without -Ofast, which would change the whole process's rounding of tiny numbers.
        subprocess.run(["cc", "-shared", "-fopenmp", code, "-o", shared, "-lm"], check=True)
        return ctypes.CDLL(str(shared))


def open_es(cell: Cell, evaluations: int) -> Loop:
    """evosax's `Open_ES` with two members, as a `vmap` of `scan`."""
    from evosax.algorithms import Open_ES

    strategy = Open_ES(population_size=2, solution=jnp.asarray(cell.x0))
    settings = strategy.default_params

    def one_run(key: jax.Array) -> jax.Array:
        def generation(state: Any, key: jax.Array) -> Any:
            ask_key, tell_key = jax.random.split(key)
            members, state = strategy.ask(ask_key, state, settings)
            values = jax.vmap(cell.fun)(members)
            new, _ = strategy.tell(tell_key, members, values, state, settings)
            return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, state), None

        state = strategy.init(key, jnp.asarray(cell.x0), settings)
        return jax.lax.scan(generation, state, jax.random.split(key, evaluations // 2))[0].mean

    program, keys = jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), cell.runs)
    return lambda: program(keys)


def qiskit(cell: Cell, evaluations: int) -> Loop:
    """One run of Qiskit's SPSA with fixed gains. It has no batches and no float32."""
    from qiskit_algorithms.optimizers import SPSA

    optimizer = SPSA(maxiter=evaluations // 2, learning_rate=cell.cap, perturbation=EPS)
    return lambda: optimizer.minimize(lambda x: x @ x, np.full(cell.x0.size, START)).x


def black_box() -> Loop:
    """`minimize` on a Python objective that costs next to nothing."""
    return lambda: sj.minimize(lambda x: x @ x, np.ones(30), 2000, progress=False).x


def dense_layer(
    width: int = 64, outputs: int = 256, rows: int = 4096, rate: float | None = 0.1
) -> Loop:
    """A jitted step of `spsa` on one layer, by default with a large batch."""
    params, inputs = (jnp.ones((width, outputs)), jnp.ones(outputs)), jnp.ones((rows, width))
    tx = sj.spsa(rate)

    def loss(layer):
        return jnp.argmax(jnp.tanh(inputs @ layer[0] + layer[1]) @ layer[0].T, 1).mean()

    step, state = (
        jax.jit(lambda state: tx.update(None, state, params, value_fn=loss)),
        tx.init(params),
    )
    return lambda: step(state)
