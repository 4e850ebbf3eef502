"""Make a small compiled function quick to call from Python on a CPU.

Left alone, JAX hands the call to another thread, which takes longer than the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from spsa_jax._xla import _switch


def synchronous(function: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
    """Return `jax.jit(function)`, run on the thread that calls it."""

    def call(array: jax.Array) -> jax.Array:
        output = function(array)
        if jax.default_backend() != "cpu" or not _switch.is_on("calling_thread"):
            return output
        # JAX does so for a program that was traced with a callback. This one is never selected,
        # and the compiler removes it.
        return lax.select(False, jax.pure_callback(np.asarray, jax.typeof(output), output), output)

    return jax.jit(call)
