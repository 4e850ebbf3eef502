"""The first call of the README's `minimize`: `python -m benchmarks.first_call COMMIT`.

Each call has a new process and no compilation cache, and the versions take turns.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.releases import ROOT, package_at
from benchmarks.report import header, machine, row
from spsa_jax._xla import _switch

TURNS = 7
PROGRAM = """
import time, numpy as np, spsa_jax as sj
rng = np.random.default_rng(0)
start = time.perf_counter()
sj.minimize(lambda x: np.sum((x - 1) ** 2) + 0.01 * rng.normal(), [3, -2, 0], max_evals=500)
print(time.perf_counter() - start)
"""


def seconds(folder: Path | str, off: str = "") -> float:
    """Time the call with the package in `folder`, and with some workarounds off."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0", _switch.VARIABLE: off}
    command = [sys.executable, "-c", PROGRAM]
    return float(subprocess.check_output(command, cwd=folder, env=environment, text=True))


def compare(commit: str, folder: str) -> None:
    """Print the table, given a folder with the earlier package."""
    versions = {
        commit: (folder,),
        "Now": (ROOT,),
        "Without `store_repeats`": (ROOT, "store_repeats"),
    }
    times = np.array([[seconds(*version) for version in versions.values()] for _ in range(TURNS)])
    print(f"\n## {machine()}\n\nThe median of {TURNS} turns.")
    header("Version", "Seconds", f"Times as soon as {commit}")
    for name, own in zip(versions, times.T, strict=True):
        row(name, np.median(own), np.median(times[:, 0] / own))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the earlier version")
    commit = parser.parse_args().commit
    with package_at(commit) as folder:
        compare(commit, folder)
