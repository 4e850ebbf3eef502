"""Make a small compiled function quick to call from Python on a CPU.

Left alone, JAX hands the call to another thread, and XLA deals its dozens of tiny kernels out to a
pool. Each takes several times as long as the arithmetic. Both remedies here are only hints: a
compiler that ignores them gives the same results.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from spsa_jax._tracing import _jaxpr
from spsa_jax._xla import _devices, _store, _switch

# XLA can merge these into one kernel. It cannot merge what it hands to a library: products, sorts,
# factorizations, and sums of `_LIBRARY_SIZE` terms or more.
_PLAIN = frozenset(
    """abs add and argmax erf erfc polynomial
    bitcast_convert_type broadcast_in_dim clamp clz concatenate convert_element_type copy
    cos custom_jvp_call div dynamic_slice dynamic_update_slice eq erf_inv exp expm1 floor ge gt
    integer_pow iota is_finite jit le log log1p lt max min mul ne neg not or pad pow reduce
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack xor""".split()  # noqa: SIM905
)
_LIBRARY_SIZE = 4096
# XLA splits a long output among threads, which a merged kernel does not survive on JAX 0.10.
_LONGEST = 8192

Function = Callable[[Any], jax.Array]


def synchronous(function: Function) -> jax.stages.Wrapped:
    """Return `jax.jit(function)`, run on the thread that calls it."""

    def call(array: jax.Array) -> jax.Array:
        output = function(array)
        if _devices.default_platform() != "cpu" or not _switch.is_on("calling_thread"):
            return output
        # JAX does so for a program that was traced with a callback. This one is never selected,
        # and the compiler removes it.
        return lax.select(False, jax.pure_callback(np.asarray, jax.typeof(output), output), output)

    return jax.jit(call)


def merged(function: Function) -> Function:
    """Return `function`, marked for XLA to compile as one kernel if it is small and plain.

    It must take one array: JAX 0.10 aborts if a merged kernel turns out not to need an argument.
    """

    def call(array: jax.Array) -> jax.Array:
        closed = jax.make_jaxpr(function)(array)
        if not _can_merge(closed):
            (output,) = jaxpr_as_fun(closed)(array)
            return output
        (output,) = jax.jit(functools.partial(_store.without_repeats, closed))(array)
        return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")

    return call


def _can_merge(closed: Any) -> bool:
    is_small = _devices.default_platform() == "cpu" and closed.out_avals[0].size <= _LONGEST
    is_wanted = is_small and _switch.is_on("one_kernel")
    return is_wanted and all(map(_is_plain, _jaxpr.equations(closed)))


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith("reduce") and math.prod(equation.invars[0].aval.shape) >= _LIBRARY_SIZE:
        return False
    return name in _PLAIN
