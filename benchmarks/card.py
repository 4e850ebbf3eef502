"""What only a GPU can tell, in at most eight minutes: `python -m benchmarks.card`.

It needs the package's dependencies and a JAX that sees a GPU, and no network. It fails if a figure
differs from the CPU's, or if a row is not finished. A time that misses its target is only marked.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.helpers import card_parts as parts
from benchmarks.helpers.card_parts import Size
from benchmarks.helpers.report import line, machine
from benchmarks.helpers.worker import Unfinished, Worker

# This leaves half a minute for Python to start and to end.
SECONDS = 450
# A row may take this many times its even share of the time that is left.
SHARES = 3
# How many times faster than the plain loop `run` should be, by dimension, and the most forward
# passes that an evaluation should cost.
SPEEDUPS = {0: 5, 10: 2}
FORWARD_PASSES = 1.1

AGREEMENT = "Figure", "On the card", "On the CPU", "Allowed difference", "Verdict"
RUNS = "A step of `run`", "Plain loop, µs", "`run`, µs", "Times faster", "Target", "Verdict"
OPTAX = "An evaluation in optax", "Forward pass, µs", "Ours, µs", "Ratio", "Target", "Verdict"
DIFFERS = "DIFFERS"


class Row(NamedTuple):
    """The columns of a row's table, its first cell, and a function that returns the others."""

    columns: tuple[str, ...]
    name: str
    cells: Callable[[], list[object]]


def card_name(size: Size) -> str:
    return f"{jax.devices(size.platform)[0].device_kind}, beside {machine()}"


def agreement(figure: Callable[[Size], float], allowed: float, size: Size) -> list[object]:
    def on(platform: str) -> float:
        with jax.default_device(platform):
            return float(figure(size))

    card, cpu = on(size.platform), on("cpu")
    return [card, cpu, allowed, "agrees" if abs(card - cpu) <= allowed else DIFFERS]


def speed_of_run(dimension: int, runs: int, size: Size) -> list[object]:
    with jax.default_device(size.platform):  # One card, as the plain loop has.
        plain, ours = parts.step_of_runs(dimension, runs, size)
    target = SPEEDUPS[dimension]
    return [plain, ours, plain / ours, target, "met" if plain / ours >= target else "missed"]


def speed_in_optax(name: str, rows: int, size: Size) -> list[object]:
    with jax.default_device(size.platform):
        forward, ours = parts.evaluation_in_optax(name, rows, size)
    ratio = ours / forward
    return [forward, ours, ratio, FORWARD_PASSES, "met" if ratio <= FORWARD_PASSES else "missed"]


def all_rows(size: Size) -> Iterator[Row]:
    partial = functools.partial
    for name, figure, allowed in (
        ("Bytes that `minimize` takes for a NumPy objective", parts.memory_of_minimize, 0),
        # Rounding can send a run another way. This is four standard errors of independent runs.
        ("Figure 1, oblivious: share converged", partial(parts.converged_share, "oblivious"), 0.03),
        ("Figure 1, active: share converged", partial(parts.converged_share, "active"), 0.002),
        ("Figure 2, i.i.d.: log₁₀ variance", partial(parts.log_variance, "i.i.d."), 0.01),
        ("Figure 2, zig-zag: log₁₀ variance", partial(parts.log_variance, "zig-zag"), 0.01),
        ("Least squares in float32: largest error", parts.least_squares_error, 1e-5),
        ("Resumed from the CPU's checkpoint: mean error", parts.resumed_from_the_cpu, 1e-3),
        ("Resumed from its own checkpoint: largest change", parts.change_by_resuming, 0),
        ("`calibrated()` in bfloat16: share of the loss left", parts.loss_in_bfloat16, 0.05),
    ):
        yield Row(AGREEMENT, name, partial(agreement, figure, allowed, size))
    for dimension, runs in itertools.product(SPEEDUPS, size.batches):
        objective = f"d = {dimension}" if dimension else "The paper's objective"
        yield Row(RUNS, f"{objective}, {runs:,} runs", partial(speed_of_run, dimension, runs, size))
    for name, rows in itertools.product(("spsa(rate)", "calibrated()"), size.rows):
        network = f"width {size.width}, depth {size.layers}, a batch of {rows:,}"
        yield Row(OPTAX, f"`{name}`, {network}", partial(speed_in_optax, name, rows, size))


def fill_in(rows: list[Row], worker: Worker, deadline: float, write: Callable[[str], None]) -> bool:
    """Write each row as soon as it is known. Return whether all were finished and agree."""
    is_sound = True
    for place, (columns, name, measure) in enumerate(rows):
        if place == 0 or columns != rows[place - 1].columns:
            write(f"\n{line(*columns)}\n{line(*['---'] * len(columns))}")
        share = min(1, SHARES / (len(rows) - place))
        try:
            cells = worker.call(measure, share * (deadline - time.monotonic()))
            is_sound &= DIFFERS not in cells
        except Unfinished as why:
            cells = [None] * (len(columns) - 2) + [f"UNFINISHED: {why}".replace("|", "/")]
            is_sound = False
        write(line(name, *cells))
    return is_sound


def main() -> None:
    deadline = time.monotonic() + SECONDS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="results/card.md", help="where to write")
    parser.add_argument("--rehearse", action="store_true", help="run at a tiny size, on the CPU")
    options = parser.parse_args()
    size = parts.TINY if options.rehearse else parts.FULL

    def write(text: str) -> None:
        print(text, flush=True)
        with options.output.open("a", encoding="utf-8") as file:
            print(text, file=file)

    with contextlib.closing(Worker()) as worker:
        try:
            name = worker.call(functools.partial(card_name, size), SECONDS / 4)
        except Unfinished as why:
            sys.exit(f"JAX finds no GPU here, so nothing was measured. ({why})")
        options.output.parent.mkdir(parents=True, exist_ok=True)
        options.output.write_text("")
        write(f"## {name}")
        if not fill_in(list(all_rows(size)), worker, deadline, write):
            sys.exit("Some rows differ from the CPU's, or were not finished.")


if __name__ == "__main__":
    main()
