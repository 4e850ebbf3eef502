"""What the benchmarks share: Markdown tables, a note of the machine, and a command line."""

from __future__ import annotations

import argparse
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

IMAGES = Path(__file__).parents[2] / "docs" / "images"
OWN_COLOR = "black"


def seconds(loop: Callable[[], Any]) -> float:
    """Time one call."""
    start = time.perf_counter()
    jax.block_until_ready(loop())
    return time.perf_counter() - start


def best_of(turns: int, *calls: Callable[[], Any]) -> np.ndarray:
    """Let some calls take turns, and return the least seconds of each. The first turn compiles."""
    return np.min([list(map(seconds, calls)) for _ in range(turns)], axis=0)


def line(*cells: Any) -> str:
    """Return a table row, with numbers to three digits."""

    def show(c):
        return f"{float(f'{c:.3g}'):,g}" if isinstance(c, float) else str(c)

    return f"| {' | '.join('–' if c is None else show(c) for c in cells)} |"


def row(*cells: Any) -> None:
    """Print one."""
    print(line(*cells), flush=True)


def header(*names: str) -> None:
    """Start a table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def machine() -> str:
    """Name the processor and the versions."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = found[1] if (found := re.search(r"model name\s*: (.*)", text)) else platform.processor()
    vectors = " (AVX-512)" if "avx512f" in text else ""
    return (
        f"{os.cpu_count()} cores of an {name}{vectors}, Python {platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.default_backend()}"
    )


def main(description: str, *sections: Callable[[], None]) -> None:
    """Run the sections that the command line names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    names = parser.parse_args().sections or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"\n## {machine()}")
    for name in names:
        print(f"\n{by_name[name].__doc__}")
        by_name[name]()
