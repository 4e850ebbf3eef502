"""A traced function's values at a few fixed points. Checkpoints hold them, so the points stay."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._tracing import _caches
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

# There is a point for each of these, which the function's integer arguments take.
_COUNTS = (0, 1, 7, 100, 10**4, 10**6)
# Each point is followed, after all the others, by a neighbour with another key.
_ROWS = 2 * len(_COUNTS)
# About so many numbers are kept of each result.
_KEPT = 32


class Near(NamedTuple):
    """A start and its space, around which a function's first argument is chosen."""

    start: PyTree
    space: Space


def values(staged: Staged, near: Near | None, args: list[Any] | None) -> list[list[float]]:
    """Return a row of results for each point, with `args` as the last argument if it is given.

    Only one point exists at a time.
    """
    size = _tree.size(staged.output_shapes())
    if not size:
        return [[]]
    shapes = list(staged.input_shapes())
    if args is not None:
        shapes.pop()
    generator = np.random.RandomState(0)  # whose stream NumPy keeps frozen
    leaves, structure = jax.tree.flatten(shapes)
    columns = [_column(generator, like) for like in leaves]
    if near is not None:
        for place, center in enumerate(jax.tree.leaves(near.start)):
            columns[place] = _column(generator, leaves[place], center)
    rows = []
    # A function of nothing has one point, and its neighbour.
    for _ in range(_ROWS if leaves else 2):
        inputs = jax.tree.unflatten(structure, map(next, columns))
        if near is not None:
            inputs[0] = near.space.cast(near.space.project(inputs[0]))
        outputs = _caches.call(_apply, staged, inputs if args is None else [*inputs, args])
        rows.append(_thinned(jax.tree.leaves(outputs), max(1, size // _KEPT)))
    return rows


def _apply(staged: Staged, inputs: list[PyTree]) -> PyTree:
    return staged(*inputs)


def _thinned(arrays: list[jax.Array], stride: int) -> list[float]:
    """Return every so many numbers of the arrays laid end to end."""
    kept = []
    passed = 0
    for array in arrays:
        kept += np.real(np.ravel(array)[-passed % stride :: stride]).astype(float).tolist()
        passed += array.size
    return kept


def _column(generator: np.random.RandomState, like: Any, start: Any = None) -> Iterator[Any]:
    """Return one leaf's value at each point, and move the generator past their draws."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return iter(jax.random.split(jax.random.key(0, impl="threefry2x32"), _ROWS))
    if like.dtype == np.uint32:
        return iter(generator.randint(2**31, size=(_ROWS, *like.shape)).astype(np.uint32))
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return (np.full(like.shape, count).astype(like.dtype) for count in 2 * _COUNTS)
    column = _floats(copy.deepcopy(generator), like, start)
    for _ in _COUNTS:
        generator.uniform(size=like.shape)
    return column


def _floats(generator: np.random.RandomState, like: Any, start: Any) -> Iterator[np.ndarray]:
    def point(source: np.random.RandomState) -> np.ndarray:
        draw = source.uniform(0.1, 1, like.shape)
        if start is None:
            return draw
        center = np.asarray(start, float)
        return center + (draw - 0.5) * (1 + abs(center))

    for factor in (1, 1 + 2 * float(jnp.finfo(like.dtype).eps)):
        source = copy.deepcopy(generator)
        for _ in _COUNTS:
            yield np.asarray(factor * point(source)).astype(like.dtype)
