"""Show a function one batch axis, however many `vmap`s lie around it.

A callback or a custom batching rule can tell how it is mapped, and may be written for one axis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


def call(objective: Staged, point: PyTree, words: Any, args: list[Any]) -> jax.Array:
    """Return the objective at a point, as a row of a batch. It has no reverse-mode derivative."""
    rows = _tree.as_row((point, words))
    shared = objective, args
    leaves, structure = jax.tree.flatten((rows, shared))
    count = len(jax.tree.leaves(rows))

    def at_row(*leaves: Any) -> jax.Array:
        row, (function, data) = jax.tree.unflatten(structure, leaves)
        return function(*row, data)

    has_rows = [place < count for place in range(len(leaves))]
    values = _over_rows(at_row, has_rows)(*leaves)
    return values[0]


def _over_rows(function: Callable[..., jax.Array], has_rows: list[bool]) -> Any:
    """Return `function` mapped over the rows of some arguments. Mapping that adds more rows."""
    mapped = jax.vmap(function, tuple(0 if flag else None for flag in has_rows))
    over_rows = jax.custom_batching.custom_vmap(mapped)

    @over_rows.def_vmap
    def over_more_rows(size: int, is_batched: list[bool], *arrays: Any) -> tuple[jax.Array, bool]:
        rows = arrays[0].shape[1 if is_batched[0] else 0]

        def merged(array: Any, batched: bool, with_rows: bool) -> Any:
            if not (batched or with_rows):
                return array
            array = array if batched else array[None]
            array = array if with_rows else array[:, None]
            rest = array.shape[2:]
            return jnp.broadcast_to(array, (size, rows, *rest)).reshape(size * rows, *rest)

        either = [a or b for a, b in zip(is_batched, has_rows, strict=True)]
        values = _over_rows(function, either)(*map(merged, arrays, is_batched, has_rows))
        return values.reshape(size, rows), True

    return over_rows
