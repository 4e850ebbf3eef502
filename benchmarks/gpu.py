"""The programs that `run` gives a GPU: `python -m benchmarks.gpu [counts] [tricks]`.

It compiles for an A100 without one, which needs the extra `gpu`. `benchmarks.card` needs a card.
"""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import spsa_jax as sj
from benchmarks.helpers import a100, contenders
from benchmarks.helpers.contenders import Cell
from benchmarks.helpers.report import header, main, row
from spsa_jax._drivers._run import _accelerator_loop, _chunks, _launch, _programs

RUNS, STEPS = 4096, 1024
CELLS = [
    Cell(dimension, RUNS, "float32", method)
    for method, dimension in (("paper", 1), ("paper", 10), ("ranks", 10), ("auto", 10))
]
# A function, its arguments, and the steps that it takes.
Program = tuple[Callable[..., Any], tuple[Any, ...], int]


def plain(cell: Cell, steps: int) -> Program:
    return *contenders.plain_program(cell, steps), steps


def jitted(cell: Cell, steps: int) -> Program:
    method = contenders.method(cell, steps)
    return lambda x0: sj.run(cell.fun, x0, method, steps=steps, runs=cell.runs).x, (cell.x0,), steps


def direct(cell: Cell, steps: int) -> Program:
    """Return what a direct call would compile, and then call as often as `steps` needs."""
    stop = mock.patch.object(_launch, "run_compiled", side_effect=InterruptedError)
    with stop as driver, contextlib.suppress(InterruptedError):
        contenders.library(cell, steps)()
    batch = driver.call_args.args[0]
    options = _chunks.loop_options(batch, batch.size, is_cpu=False, devices=1)
    shapes = _chunks.shapes_of_chunk(batch, batch.size, rows=0, sharding=None)
    arguments = batch.problem, np.zeros(4, np.int32), {}, *shapes
    return functools.partial(_programs.advance, **options), arguments, options["length"]


def counts() -> None:
    """Launches and waits for each step of 4096 runs in float32, compiled for an A100."""
    if a100.device() is None:
        return print(a100.MISSING)
    a100.compile(lambda x: x + 1, np.ones(2, np.float32))
    header(
        "Method", "d", "Program", "Launches", "Waits", "Scratch, MB", "Compiling, CPU s", "÷ plain"
    )
    for cell in CELLS:
        compiling = []
        for name, make in ("plain", plain), ("`run`", direct), ("`jit(run)`", jitted):
            began = time.process_time()
            function, args, steps = make(cell, STEPS)
            program = a100.compile(function, *args)
            compiling.append(time.process_time() - began)
            launches, waits = (count / steps for count in a100.cost(program))
            scratch = program.memory_analysis().temp_size_in_bytes / 1e6
            figures = launches, waits, scratch, compiling[-1], compiling[-1] / compiling[0]
            row(cell.label, cell.dimension, name, *figures)


def tricks() -> None:
    """Launches for each step of `run` with and without each trick of the loop, for an A100."""
    if a100.device() is None:
        return print(a100.MISSING)

    def launches(cell: Cell) -> float:
        function, args, steps = direct(cell, STEPS)
        return a100.cost(a100.compile(function, *args)).launches / steps

    header("Trick", "Method", "d", "With it", "Without it", "Share saved")
    for cell in CELLS:
        if cell.method == "paper":
            name = "Unrolling"
            turned_off = mock.patch.object(_accelerator_loop, "UNROLL", 1)
        else:
            name = "Small leaves in one vector"
            turned_off = mock.patch.object(_accelerator_loop, "_BUNDLED_SIZE", 0)
        with_it = launches(cell)
        with turned_off:
            without = launches(cell)
        row(name, cell.label, cell.dimension, with_it, without, f"{1 - with_it / without:.0%}")


if __name__ == "__main__":
    main(__doc__, counts, tricks)
