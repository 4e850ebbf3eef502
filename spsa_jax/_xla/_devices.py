"""Where JAX puts new arrays."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


def default_platform() -> str:
    """Return the platform of the default device. `jax.default_backend` ignores a chosen one."""
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute on the CPU, unless `JAX_PLATFORMS` leaves it out.

    With the first array on a GPU, JAX reserves three quarters of its memory.
    """
    config: Any = jax.config
    if default_platform() == "cpu" or "cpu" not in (config.jax_platforms or "cpu"):
        yield
    else:
        with jax.default_device("cpu"):
            yield
