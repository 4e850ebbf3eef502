"""`vmap` for small loops on a CPU. The results are the same up to rounding.

`jax.vmap` moves the mapped axis to the front whenever shapes differ. With few coordinates that
leaves the innermost loop too short for vector instructions. Here each operation is mapped on its
own, so the batch can stay on the last axis; those without a rule go through `jax.vmap`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._tracing import _caches, _jaxpr
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _graph, _store, _switch
from spsa_jax._xla._graph import Operation, Value


def vmap_by_operation(function: Callable[..., PyTree], axis: int) -> Callable[..., PyTree]:
    """Map `function(shared, *args)` over `axis` (0 or -1) of `args`. Not for differentiation."""

    def mapped(shared: PyTree, *args: PyTree) -> PyTree:
        # What this does not know is left to `jax.vmap`, which will say if it cannot either.
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            if _switch.is_on("lanes_last"):
                # Under `jit`, a failed attempt leaves no operation behind.
                leaves, structure = jax.tree.flatten((shared, *args))
                attempt = _caches.of_leaves(functools.partial(_map, function, axis), structure)
                return jax.jit(attempt, inline=True)(*leaves)
        return jax.vmap(functools.partial(function, shared), axis, axis)(*args)

    return mapped


def _map(function: Callable[..., PyTree], axis: int, shared: PyTree, *args: PyTree) -> PyTree:
    """Trace the function for one element of the batch, and perform each operation for all."""

    def element(x: jax.Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[:-1] if axis else x.shape[1:], x.dtype)

    leaves, structure = jax.tree.flatten((shared, *jax.tree.map(element, args)))
    flat = _caches.of_leaves(function, structure)
    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)

    arrays = jax.tree.leaves(args)
    inputs = [Value(x) for x in jax.tree.leaves(shared)] + [Value(x, mapped=True) for x in arrays]
    operations, outputs = _graph.flatten(closed, inputs)
    batch = arrays[0].shape[axis]
    stored = set()
    if _switch.is_on("store_shared"):
        stored = _graph.worth_storing(operations, outputs, batch)

    store = _store.Storer()
    mapper = _Mapper(batch, axis)
    for operation in operations:
        results, flags = mapper.perform(operation)
        for value, array, is_mapped in zip(operation.outputs, results, flags, strict=True):
            value.array = array
            value.mapped = is_mapped
            if value in stored:
                store(value)
    values = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return jax.tree.map(lambda like, value: mapper.spread(value, like.shape), shapes, values)


class _Mapper:
    """Performs operations for a batch of this size, which lies on the first axis or the last."""

    def __init__(self, batch: int, axis: int) -> None:
        self._batch = batch
        self._axis = axis

    def _with_batch(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape, self._batch) if self._axis else (self._batch, *shape)

    def spread(self, value: Value, shape: tuple[int, ...], axes: Any = None) -> jax.Array:
        """Broadcast a value along `axes` of `shape`, and across the batch."""
        if axes is None:
            axes = range(jnp.ndim(value.array) - value.mapped)
        if self._axis:
            axes = (*axes, len(shape)) if value.mapped else tuple(axes)
        else:
            axes = (0,) * value.mapped + tuple(axis + 1 for axis in axes)
        return lax.broadcast_in_dim(value.array, self._with_batch(shape), axes)

    def perform(self, operation: Operation) -> tuple[list[Any], list[bool]]:
        """Perform one operation for the whole batch. Return its results, and which are mapped."""
        equation = operation.equation
        inputs = operation.inputs
        name = operation.name
        arrays = [value.array for value in inputs]
        if not all(isinstance(atom.aval, jax.core.ShapedArray) for atom in equation.outvars):
            raise NotImplementedError("A mutable array can be mapped only with all its uses.")
        if not any(value.mapped for value in inputs):
            return _jaxpr.bind(equation, arrays), [False] * len(operation.outputs)
        if operation.is_elementwise:
            arrays = [self.spread(value, operation.shape) for value in inputs]
            # Without its axes of length 1, a result can take the place of the array it replaces.
            short = self._with_batch(tuple(n for n in operation.shape if n != 1))
            (result,) = _jaxpr.bind(equation, [lax.reshape(x, short) for x in arrays])
            return [lax.reshape(result, self._with_batch(operation.shape))], [True]
        if name == "broadcast_in_dim":
            axes = equation.params["broadcast_dimensions"]
            return [self.spread(inputs[0], operation.shape, axes)], [True]
        if name == "squeeze" or (name == "reshape" and equation.params["dimensions"] is None):
            return [lax.reshape(arrays[0], self._with_batch(operation.shape))], [True]
        return self._by_its_own_rule(operation, arrays)

    def _by_its_own_rule(self, operation: Operation, arrays: list[Any]) -> tuple[Any, list[bool]]:
        """Map with `jax.vmap`. A batching rule may leave a result unmapped, and mean it."""
        flags: list[bool] = []

        def apply(arrays: list[Any]) -> tuple[list[Any], list[Any]]:
            results = _jaxpr.bind(operation.equation, arrays)
            flags.extend(map(_is_mapped, results))
            return _tree.partition(flags, results)

        in_axes = [self._axis if value.mapped else None for value in operation.inputs]
        mapped, unmapped = jax.vmap(apply, (in_axes,), (self._axis, None))(arrays)
        return _tree.combine(flags, mapped, unmapped), flags


def _is_mapped(array: Any) -> bool:
    """Tell whether the innermost `jax.vmap` maps an array. If this errs, that `vmap` raises."""
    return getattr(array, "batch_dim", None) is not None


def uniform_leaves(
    step: Callable[..., PyTree], axis: int, carry: PyTree, *mapped: PyTree
) -> list[bool]:
    """Flag the counts in a loop's carry that stay equal across the batch, if they start so.

    `step(carry, *mapped)` returns the next carry of one element.
    """
    leaves, structure = jax.tree.flatten(carry)
    flags = [x.ndim == 1 and x.dtype in (bool, jnp.int32) for x in leaves]
    before = None

    def attempt(leaves: list[Any], *mapped: PyTree) -> None:
        results = jax.tree.leaves(step(jax.tree.unflatten(structure, leaves), *mapped))
        flags[:] = [flag and not _is_mapped(x) for flag, x in zip(flags, results, strict=True)]

    while flags != before:
        before = flags.copy()
        given = [x[0] if flag else x for flag, x in zip(flags, leaves, strict=True)]
        axes = [None if flag else axis for flag in flags], *[axis] * len(mapped)
        jax.eval_shape(jax.vmap(attempt, axes), given, *mapped)
    return flags
