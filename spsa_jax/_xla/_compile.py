"""Compile programs ahead of time, with options that suit small loops on a CPU.

JAX's settings, such as x64, are per thread. A compiled program can be called from any thread.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Sharding

from spsa_jax._tracing import _caches
from spsa_jax._xla import _switch

_CPU_OPTIONS = {
    "vector_width": ("xla_cpu_prefer_vector_width", 512),
    # The kernel library is good at matrix products, but slower than fused code at short sums.
    "fused_sums": ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
}


class Program:
    """A lowered function, which compiles once."""

    def __init__(self, lowered: jax.stages.Lowered, is_cpu: bool) -> None:
        self._lowered = lowered
        wanted = [option for name, option in _CPU_OPTIONS.items() if _switch.is_on(name)]
        self._options: Any = dict(wanted) if is_cpu else {}
        self._compiled: jax.stages.Compiled | None = None

    def compile(self) -> Callable[..., Any]:
        """Return the compiled function."""
        executable = self._executable()
        return lambda *args: executable(*jax.tree.leaves(args))

    def _executable(self) -> jax.stages.Compiled:
        if self._compiled is None:
            try:
                self._compiled = self._lowered.compile(self._options)
            except jax.errors.JaxRuntimeError as error:
                # The options only add speed, so a compiler that has dropped one goes without.
                if not any(name in str(error) for name in self._options):
                    raise
                self._compiled = self._lowered.compile()
        return self._compiled

    @functools.cached_property
    def scratch_bytes(self) -> int:
        """The memory that a call needs beside its arguments and results."""
        memory = self._executable().memory_analysis()
        return memory.temp_size_in_bytes if memory else 0


def lower(function: Callable[..., Any], args: Any, output: Sharding, **options: Any) -> Program:
    """Return `function(*args, **options)` as a program, the same one for the same types."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((x.shape, x.dtype, x.sharding) for x in leaves)
    settings = jax.enable_x64.value, jax.default_matmul_precision.value, _switch.turned_off()
    cached = _caches.memoized(_lower, args)
    return cached(function, structure, types, output, tuple(options.items()), settings)


def _lower(
    function: Any, structure: Any, types: Any, output: Any, options: Any, settings: Any
) -> Program:
    """`settings` is there only for the cache to compare."""
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=place) for shape, dtype, place in types]
    flat = _caches.of_leaves(functools.partial(function, **dict(options)), structure)
    is_cpu = all(device.platform == "cpu" for device in output.device_set)
    return Program(jax.jit(flat, out_shardings=output).lower(*shapes), is_cpu)
