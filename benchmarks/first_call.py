"""The first call of the README's `minimize`: `python -m benchmarks.first_call`.

Each call has a new process and no compilation cache. Calls with and without the workaround
`store_repeats` take turns.
"""

import os
import subprocess
import sys

import numpy as np

from benchmarks.helpers.report import header, machine, row
from spsa_jax._xla import _switch

TURNS = 7
PROGRAM = """
import time, numpy as np, spsa_jax as sj
rng = np.random.default_rng(0)
start = time.perf_counter()
sj.minimize(lambda x: np.sum((x - 1) ** 2) + 0.01 * rng.normal(), [3, -2, 0], max_evals=500)
print(time.perf_counter() - start)
"""


def seconds(off: str) -> float:
    """Time the call with some workarounds off."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0", _switch.VARIABLE: off}
    command = [sys.executable, "-c", PROGRAM]
    return float(subprocess.check_output(command, env=environment, text=True))


def main() -> None:
    times = np.array([(seconds(off=""), seconds(off="store_repeats")) for _ in range(TURNS)])
    usual, without = times.T
    print(f"\n## {machine()}\n\nThe median of {TURNS} turns.")
    header("Seconds", "Seconds without `store_repeats`", "Time without it ÷ with it")
    row(np.median(usual), np.median(without), np.median(without / usual))


if __name__ == "__main__":
    main()
