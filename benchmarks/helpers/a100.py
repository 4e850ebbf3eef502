"""XLA's program for an NVIDIA A100, compiled without one. It gives counts and memory, no times.

This needs the extra `gpu`. JAX's CUDA plugin does the compiling, from a description of the chip.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

MISSING = 'This section needs `pip install ".[gpu]"`, and without CUDA also JAX_PLATFORMS=cpu.'

# NVIDIA's figures for the A100 with 80 GB, under the names of XLA's `GpuDeviceInfoProto`.
_CHIP = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_KERNELS = ("fusion", "custom-call", "copy", "sort")
_OPERATION = re.compile(r"[\]})] ([a-z-]+)\(")
_CALLED = re.compile(r"(?:body|to_apply|calls)=(%[^,\s]+)|branch_computations=\{([^}]*)")


@functools.cache
def device() -> Any:
    """Return the described A100, or None if the CUDA plugin is not installed."""
    chip = " ".join(f"{name}: {value}" for name, value in _CHIP.items())
    description = f'gpu_device_info {{ {chip} }} platform_name: "CUDA"'
    jax.devices()
    try:
        found = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=description
        )
    except (RuntimeError, ValueError):
        return None
    return found.devices[0]


def compile(function: Callable[..., Any], *args: Any, **options: Any) -> jax.stages.Compiled:
    """Compile `jax.jit(function, **options)` for arguments shaped like `args`."""
    there = jax.sharding.SingleDeviceSharding(device())
    typed = jax.eval_shape(lambda *args: args, *args)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), typed)
    return jax.jit(function, **options).lower(*shapes).compile()


class Cost(NamedTuple):
    """The kernels that a call launches, and how often the host waits for the device within it."""

    launches: float
    waits: float


def cost(program: jax.stages.Compiled) -> Cost:
    """Count one call. A loop of unknown length counts as infinite, a branch as its dearest side."""
    computations: dict[str, list[str]] = {}
    for line in program.as_text().splitlines():
        if line.startswith(("%", "ENTRY")):
            lines = computations[line.split()[0]] = []
        elif computations:
            lines.append(line)

    def of(name: str) -> Cost:
        return Cost(*map(sum, zip((0, 0), *map(of_line, computations[name]), strict=True)))

    def of_line(line: str) -> Cost:
        operation = found[1] if (found := _OPERATION.search(line)) else None
        if operation not in ("while", "conditional", "call"):
            return Cost(operation in _KERNELS, 0)
        names = "".join(_CALLED.findall(line)[0]).replace(",", " ").split()
        launches, waits = max(map(of, names))
        if operation != "while":
            return Cost(launches, waits + (operation == "conditional"))
        if not (trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line)):
            return Cost(math.inf, math.inf)
        return Cost(int(trips[1]) * launches, int(trips[1]) * waits)

    return of("ENTRY")
