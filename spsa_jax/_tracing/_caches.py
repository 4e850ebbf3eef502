"""Caches of programs that let go of the user's data.

A program can hold data: in its callbacks, or in a jitted function within a loop. What is made from
such a program is kept apart, and only for the latest few. `jax.clear_caches()` drops everything.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

from spsa_jax._tracing import _staging
from spsa_jax._trees._types import PyTree

_MOST_PROGRAMS = 128
# Enough to go back and forth between two sets of data without compiling.
_MOST_WITH_DATA = 2

Function = Callable[..., Any]


@functools.cache
def _common_caches() -> dict[Function, Function]:
    return {}


@functools.lru_cache(maxsize=_MOST_WITH_DATA)
def _caches_with_data(*programs: _staging.Program) -> dict[Function, Function]:
    return {}


register_backend_cache(_common_caches, "spsa_jax")
register_backend_cache(_caches_with_data, "spsa_jax")


def memoized(function: Function, tree: PyTree) -> Function:
    """Return `function` with a cache, for arguments made from the staged functions in `tree`."""
    programs = [staged.program for staged in _staging.functions_in(tree)]
    with_data = [program for program in programs if program.holds_data]
    caches = _caches_with_data(*with_data) if with_data else _common_caches()
    if function not in caches:
        caches[function] = functools.lru_cache(maxsize=_MOST_PROGRAMS)(function)
    return caches[function]


def call(function: Function, *args: PyTree, static: tuple[Hashable, ...] = ()) -> Any:
    """Return `function(*static, *args)`, computed under `jax.jit`."""
    leaves, structure = jax.tree.flatten(args)
    return memoized(_jit, args)(function, structure, static)(*leaves)


def eval_shape(function: Function, *args: PyTree) -> Any:
    """Return `jax.eval_shape(function, *args)`."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(jax.typeof, leaves))
    return memoized(_eval_shape, args)(function, structure, types, jax.enable_x64.value)


def _eval_shape(function: Function, structure: Any, types: tuple[Any, ...], x64: bool) -> Any:
    """`x64` is there only for the cache to compare."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return jax.eval_shape(of_leaves(function, structure), *shapes)


def _jit(function: Function, structure: Any, static: tuple[Hashable, ...]) -> Any:
    return jax.jit(of_leaves(functools.partial(function, *static), structure))


def of_leaves(function: Function, structure: Any) -> Function:
    """Return a function that takes the leaves of its arguments.

    JAX keeps the structure of what `jit` is given, and with it any program, for a long time.
    """

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = getattr(function, "func", function).__name__
    return flat
