"""Compute on explicit mesh axes, where the type of an array says how it is split."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


def like(template: PyTree, function: Callable[..., PyTree], *args: Any) -> PyTree:
    """Return `function(*args)`, split like `template`, with each device making only its own share.

    On explicit mesh axes the compiler may not split what is made from small arrays, unless told.
    Leading axes that the template lacks are not split, and nor are the factors of a `LowRank`.
    `function` must close over no traced value, which would belong to the mesh outside.
    """
    if not (_checks.is_traced(template) and any(map(_tree.is_split, jax.tree.leaves(template)))):
        return function(*args)

    def sharding(model: jax.Array, result: Any) -> Any:
        own = jax.typeof(model).sharding
        if _low_rank.is_low_rank(result):
            return own.update(spec=jax.P())
        return own.update(spec=jax.P(*[None] * (result.ndim - model.ndim), *own.spec))

    shapes = jax.eval_shape(function, *jax.tree.map(replicated, args))
    shardings = jax.tree.map(sharding, template, shapes)
    return jax.sharding.auto_axes(function, out_sharding=shardings)(*args)


def whole(function: Callable[[jax.Array], jax.Array], array: jax.Array) -> jax.Array:
    """Return the small result of `function(array)` on every device, however the array is split."""
    if not _tree.is_split(array):
        return function(array)
    everywhere = jax.typeof(array).sharding.update(spec=jax.P())
    return jax.sharding.auto_axes(function, out_sharding=everywhere)(array)


def kept_whole(array: jax.Array) -> jax.Array:
    """Keep the compiler from splitting a small array along automatic mesh axes."""
    sharding = jax.typeof(array).sharding
    if sharding.mesh.empty or not sharding.mesh.are_all_axes_auto:
        return array
    return jax.lax.with_sharding_constraint(array, sharding.update(spec=jax.P()))


def replicated(array: jax.Array) -> jax.Array:
    """Return an array that no explicit mesh axis splits."""
    if not _tree.is_split(array):
        return array
    return jax.sharding.reshard(array, jax.typeof(array).sharding.update(spec=jax.P()))
