"""The one switch: `SPSA_JAX_XLA_OFF=all`, or the names of some workarounds with commas between."""

import os
from collections.abc import Callable
from typing import Any

from jax import lax

VARIABLE = "SPSA_JAX_XLA_OFF"
WORKAROUNDS = (
    "cpu_loop",
    "late_guards",
    "lanes_last",
    "store_shared",
    "vector_width",
    "fused_sums",
    "calling_thread",
    "one_kernel",
    "store_repeats",
    "factored_probe",
    "store_probe",
    "share_kernels",
)


def turned_off() -> frozenset[str]:
    """Return the workarounds that are off. A cache of programs must have this in its key."""
    names = frozenset(os.environ.get(VARIABLE, "").replace(",", " ").split())
    if unknown := names - {"all", *WORKAROUNDS}:
        raise ValueError(f"{VARIABLE} must be `all` or some of {WORKAROUNDS}; got {set(unknown)}.")
    return frozenset(WORKAROUNDS) if "all" in names else names


def is_on(name: str) -> bool:
    """Tell whether to use a workaround."""
    return name not in turned_off()


def on_cpu(
    name: str,
    workaround: Callable[..., Any],
    *args: Any,
    elsewhere: Callable[..., Any] = lambda x: x,
) -> Any:
    """Return `workaround(*args)` in a CPU's program, if it is on, and else `elsewhere(*args)`."""
    if not is_on(name):
        return elsewhere(*args)
    return lax.platform_dependent(*args, cpu=workaround, default=elsewhere)
