"""Make XLA's CPU compiler store a value, where it would compute it again for each reader."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._util import _checks, _jaxpr
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _graph, _switch

# Older compilers fuse across barriers.
_HEEDS_BARRIERS = jax.__version_info__ >= (0, 12)


def store(array: jax.Array, hidden_one: Callable[[np.dtype], jax.Array]) -> jax.Array:
    """Store an array, given a 1 that the compiler cannot see."""
    if _HEEDS_BARRIERS:
        return lax.optimization_barrier(array)
    if array.dtype == bool:
        return store(array.astype(jnp.float32), hidden_one) > 0
    return lax.div(array, hidden_one(array.dtype))  # They never repeat a division.


def hidden_ones() -> Callable[[np.dtype], jax.Array]:
    """Return the second argument of `store`, for use within one trace."""
    return functools.cache(lambda dtype: lax.optimization_barrier(dtype.type(1)))


def overwritten(array: jax.Array, update: Callable[..., jax.Array], *args: PyTree) -> jax.Array:
    """Return `update(array, *args)` from a kernel of its own, which may write over `array`."""
    if _HEEDS_BARRIERS:
        return lax.optimization_barrier(update(array, *args))
    return lax.cond(lax.optimization_barrier(True), update, lambda array, *_: array, array, *args)


def keeper() -> Callable[[_graph.Value], None]:
    """Return a function that stores a value in place, for use within one trace.

    A kernel has one output, so the two words of a generator's block would each take all its
    rounds. They are stored together, as the bits of a complex number.
    """
    hidden_one, waiting = hidden_ones(), {}

    def keep(value: _graph.Value) -> None:
        shape = value.array.shape
        if value.array.dtype != jnp.uint32:
            value.array = store(value.array, hidden_one)
        elif shape not in waiting:
            waiting[shape] = value
        elif _HEEDS_BARRIERS:
            words = waiting.pop(shape), value
            pair = lax.optimization_barrier(
                lax.complex(*(x.array.view(jnp.float32) for x in words))
            )
            for word, part in zip(words, (pair.real, pair.imag), strict=True):
                word.array = part.view(jnp.uint32)

    return keep


def stored(point: PyTree) -> PyTree:
    """Store a probe, lest a bias be drawn again for every row of the batch."""
    each = lambda point: jax.tree.map(functools.partial(store, hidden_one=hidden_ones()), point)
    return _switch.on_cpu("store_probe", each, point) if _checks.is_traced(point) else point


def without_repeats(closed: Any, array: jax.Array) -> jax.Array:
    """Evaluate a jaxpr from one array to one, with the work stored that its kernels would repeat.

    On a small program that costs no time, and spares the compiler most of its work.
    """
    operations, (output,) = _graph.flatten(closed, [_graph.Value(array, False)])
    is_wanted = _HEEDS_BARRIERS and _switch.is_on("store_repeats")
    shared = _graph.read_by_several(operations) if is_wanted else set()
    for operation in operations:
        results = _jaxpr.bind(operation.equation, [value.array for value in operation.inputs])
        for value, result in zip(operation.outputs, results, strict=True):
            value.array = lax.optimization_barrier(result) if value in shared else result
    return output.array


def sharing(function: Callable[[], PyTree]) -> PyTree:
    """Return `function()`, with the scalars stored that the kernels of many leaves would repeat."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    operations, outputs = _graph.flatten(closed, [])
    spread = {value for reader in operations if reader.size > 1 for value in reader.inputs}
    for operation in operations:
        results = _jaxpr.bind(operation.equation, [value.array for value in operation.inputs])
        for value, array in zip(operation.outputs, results, strict=True):
            wanted = value in spread and operation.size == 1 and operation.is_elementwise
            value.array = _switch.on_cpu("share_kernels", _store_one, array) if wanted else array
    return jax.tree.unflatten(jax.tree.structure(shapes), [value.array for value in outputs])


@jax.jit
def _store_one(array: jax.Array) -> jax.Array:
    return store(array, hidden_ones())


def hidden(integers: list[Any]) -> list[Any]:
    """Hide constants, so that kernels which differ only in them are compiled once."""
    return _switch.on_cpu("share_kernels", _hide, integers)


@jax.jit
def _hide(integers: list[Any]) -> list[Any]:
    if _HEEDS_BARRIERS:
        return lax.optimization_barrier(integers)
    # The branch never taken must look costly, or both would be inlined.
    never = lambda numbers: [numbers[0] % 3] * len(numbers)
    return lax.cond(lax.optimization_barrier(True), lambda numbers: numbers, never, integers)
