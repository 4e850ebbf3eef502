"""This checkout's speed beside an earlier commit's: `python -m benchmarks.releases COMMIT`.

Each version has a process of its own, and they take turns, so that both meet the same machine.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks.helpers import contenders
from benchmarks.helpers.contenders import Cell
from benchmarks.helpers.report import header, machine, row, seconds

ROOT = Path(__file__).parents[1]
TURNS = 21
SHORT_CALL = "a repeated short call", Cell(0, 1, "float64"), 100


def serve() -> None:
    """Time each workload that standard input names, with whichever package this process found."""
    loop = functools.cache(contenders.library)
    for line in sys.stdin:
        cell, steps = eval(line)
        with jax.enable_x64(cell.dtype == "float64"):
            print(seconds(loop(cell, steps)), flush=True)


def start(folder: Path | str) -> subprocess.Popen[str]:
    """Start a process that serves the package in `folder`."""
    command = [sys.executable, "-c", "from benchmarks.releases import serve; serve()"]
    environment, pipe = {**os.environ, "PYTHONPATH": str(ROOT)}, subprocess.PIPE
    return subprocess.Popen(
        command, cwd=folder, env=environment, stdin=pipe, stdout=pipe, text=True
    )


def ask(server: subprocess.Popen[str], cell: Cell, steps: int) -> float:
    """Return the nanoseconds for each run and step."""
    assert server.stdin and server.stdout
    print((cell, steps), file=server.stdin, flush=True)
    return float(server.stdout.readline()) / (cell.runs * steps) * 1e9


def compare(commit: str, folder: str) -> None:
    """Print the table, given a folder with the earlier package."""
    print(f"\n## {machine()}\n\nThe median of {TURNS} turns, in ns for each run and step.")
    header("Workload", commit, "Now", "Times as fast", "Quartiles of that")
    with start(folder) as earlier, start(ROOT) as now:
        for name, cell, steps in (*contenders.HEADLINE, SHORT_CALL):
            turns = [(ask(earlier, cell, steps), ask(now, cell, steps)) for _ in range(TURNS + 1)]
            times = np.array(turns[1:])  # The first turn compiles.
            low, middle, high = np.percentile(times[:, 0] / times[:, 1], (25, 50, 75))
            row(name, *np.median(times, axis=0), middle, f"{low:.2f} to {high:.2f}")


@contextlib.contextmanager
def package_at(commit: str) -> Iterator[str]:
    """Give a folder that holds the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "spsa_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the earlier version")
    commit = parser.parse_args().commit
    with package_at(commit) as folder:
        compare(commit, folder)
