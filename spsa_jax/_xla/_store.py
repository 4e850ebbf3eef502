"""Make XLA's CPU compiler store a value, where it would compute it again for each reader."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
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


class Storer:
    """Stores values in place, within one trace.

    A kernel has one output, so the two words of a generator's block would each take all its
    rounds. They are stored together, as the bits of a complex number.
    """

    def __init__(self) -> None:
        self._hidden_one = hidden_ones()
        self._first_words: dict[tuple[int, ...], _graph.Value] = {}

    def __call__(self, value: _graph.Value) -> None:
        shape = value.array.shape
        if value.array.dtype != jnp.uint32:
            value.array = store(value.array, self._hidden_one)
        elif shape not in self._first_words:
            self._first_words[shape] = value
        elif _HEEDS_BARRIERS:
            first = self._first_words.pop(shape)
            pair = lax.complex(first.array.view(jnp.float32), value.array.view(jnp.float32))
            pair = lax.optimization_barrier(pair)
            first.array = pair.real.view(jnp.uint32)
            value.array = pair.imag.view(jnp.uint32)


def stored(point: PyTree) -> PyTree:
    """Store a probe, lest a bias be drawn again for every row of the batch."""
    return (
        _switch.on_cpu("store_probe", _store_leaves, point) if _checks.is_traced(point) else point
    )


def _store_leaves(tree: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(store, hidden_one=hidden_ones()), tree)


def after(value: jax.Array | None, tree: PyTree) -> PyTree:
    """Return `tree` in a form that must wait for `value`, so nothing is made of it early and kept.

    It differs only if the value is NaN.
    """
    if value is None:
        return tree
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(value), 0, x), tree)


def without_repeats(closed: Any, *arrays: jax.Array) -> list[jax.Array]:
    """Evaluate a jaxpr, with the work stored that its kernels would repeat.

    On a small program that costs no time, and spares the compiler most of its work.
    """
    operations, outputs = _graph.flatten(closed, list(map(_graph.Value, arrays)))
    is_wanted = _HEEDS_BARRIERS and _switch.is_on("store_repeats")
    shared = _graph.read_by_several(operations) if is_wanted else set()
    _graph.evaluate(operations, lax.optimization_barrier, shared)
    return [output.array for output in outputs]


def decided(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return `function(*args)`, a long way to a few numbers, which a CPU then goes only once."""
    if not _checks.is_traced(args):
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    outputs = _switch.on_cpu(
        "store_repeats",
        lambda: lax.optimization_barrier(without_repeats(closed, *leaves)),
        elsewhere=lambda: jaxpr_as_fun(closed)(*leaves),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def sharing(function: Callable[[], PyTree]) -> PyTree:
    """Return `function()`, with the scalars stored that the kernels of many leaves would repeat."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    operations, outputs = _graph.flatten(closed, [])
    store_on_cpu = functools.partial(_switch.on_cpu, "share_kernels", _store_one)
    _graph.evaluate(operations, store_on_cpu, _graph.scalars_read_by_arrays(operations))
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

    def never(numbers: list[Any]) -> list[Any]:
        # This branch must look costly, or both would be inlined.
        return [numbers[0] % 3] * len(numbers)

    return lax.cond(lax.optimization_barrier(True), lambda numbers: numbers, never, integers)
