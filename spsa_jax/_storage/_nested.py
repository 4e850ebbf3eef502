"""A pytree as files hold it: nested dicts, keyed by the names on the way to each leaf.

The dicts keep JAX's order of the leaves. A part with no leaves is left out.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax

from spsa_jax._trees._types import PyTree

Nested = Any
Path = tuple[str, ...]


def path_of(keys: Iterable[Any]) -> Path:
    """Return the names in one of JAX's paths."""
    kinds = ("name", "key", "idx")
    return tuple(str(next((getattr(k, x) for x in kinds if hasattr(k, x)), k)) for k in keys)


def of(tree: PyTree) -> Nested:
    """Return a pytree as nested dicts."""
    return joined((path_of(keys), leaf) for keys, leaf in jax.tree.leaves_with_path(tree))


def joined(leaves: Iterable[tuple[Path, Any]]) -> Nested:
    """Undo `items`."""
    top: dict[str, Any] = {}
    for path, leaf in leaves:
        *way, name = "", *path
        holder = functools.reduce(lambda part, name: part.setdefault(name, {}), way, top)
        if name in holder:
            raise ValueError(f"Two leaves have the path {'/'.join(path)!r}; give them other keys.")
        holder[name] = leaf
    return top.get("", {})


def items(nested: Nested) -> Iterator[tuple[Path, Any]]:
    """Yield each leaf with its path."""
    if not isinstance(nested, dict):
        yield (), nested
        return
    for name, part in nested.items():
        yield from (((name, *path), leaf) for path, leaf in items(part))


def leaves(nested: Nested) -> list[Any]:
    """Return the leaves, in order."""
    return [leaf for _, leaf in items(nested)]


def mapped(function: Callable[[Any], Any], nested: Nested) -> Nested:
    """Apply a function to each leaf."""
    return joined((path, function(leaf)) for path, leaf in items(nested))


def at(stored: Any, path: Path) -> Any:
    """Return the leaf at a path in any mappings and lists, or raise a `KeyError` with the path."""
    for name in path:
        parts = enumerate(stored) if isinstance(stored, list | tuple) else ()
        if isinstance(stored, Mapping):
            if name in stored:
                stored = stored[name]
                continue
            parts = stored.items()  # type: ignore[assignment]
        stored = next((part for key, part in parts if str(key) == name), None)
    if stored is None or isinstance(stored, Mapping | list | tuple):
        raise KeyError("/".join(path))
    return stored


def filled(like: PyTree, stored: Any) -> PyTree:
    """Return `like` with the leaves that `stored` has at the same paths."""
    return jax.tree.map_with_path(lambda keys, _: at(stored, path_of(keys)), like)
