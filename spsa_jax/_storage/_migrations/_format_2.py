"""The digests by which format 2 knew a problem, made again to compare with its files."""

from __future__ import annotations

import collections
import functools
import numbers
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from spsa_jax._tracing import _fingerprint, _reach, _staging
from spsa_jax._tracing._reach import Part
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees._template import is_pandas


def digest_of(staged: Staged) -> str:
    """Return the digest of a traced function."""
    text = _staging.lowered_text(staged.program.jaxpr, keep_unused=True)
    return _fingerprint.hash_of(text, list(map(_fingerprint.digest, staged.constants)))


def changes(stored: dict[str, Any], roots: dict[str, Part]) -> Iterator[tuple[str, str, str]]:
    """Yield each change in a Python objective: its root, its name, and its kind.

    A change in the objective's own code has no name.
    """
    if stored["code"] != _code_digest(roots["fun"].item):
        yield "fun", "", "code"
    if stored["count"] != len(roots["args"].item):
        yield "args", "args", "data"
    items = collections.defaultdict(list)
    for root, start in roots.items():
        for part in _reach.reach(start):
            items[root, part.name].append(part.item)
    for name, (digest, is_data) in stored["data"].items():
        root = "args" if name.startswith("args[") else "fun"
        candidates = _find(items, root, name.removeprefix("self."))
        if candidates and digest not in map(_digest, candidates):
            yield root, name, "data" if is_data else "detail"


def _find(items: dict[tuple[str, str], list[Any]], root: str, name: str) -> list[Any]:
    """Return the items that have this name."""
    if (root, name) in items:
        return items[root, name]
    # Format 2 named every entry of a collection, however long.
    holder, _, key = name.removesuffix("]").rpartition("[")
    for collection in items.get((root, holder), [])[:1]:
        if isinstance(collection, dict | tuple):
            entries = collection.items() if isinstance(collection, dict) else enumerate(collection)
            return [item for found, item in entries if repr(found) == key]
    return []


def _code_digest(fun: Any) -> str | None:
    while isinstance(fun, functools.partial):
        fun = fun.func
    code = getattr(fun, "__code__", None) or getattr(type(fun).__call__, "__code__", None)
    return code and _fingerprint.hash_of_code(code)


def _digest(item: Any) -> str:
    if is_pandas(item):
        return _fingerprint.digest(sys.modules["pandas"].util.hash_pandas_object(item).to_numpy())
    is_numpy = isinstance(item, np.ndarray) and item.dtype != object and item.ndim > 0
    if is_numpy or isinstance(item, jax.Array):
        return _fingerprint.digest(item)
    if isinstance(item, list | tuple):
        return _fingerprint.hash_of(*map(_digest, item))
    if isinstance(item, np.generic | np.ndarray) and item.ndim == 0:
        item = item.item()
    if isinstance(item, numbers.Number):
        number: Any = item
        return _fingerprint.hash_of(complex(number) if complex(number) == number else number)
    is_text = isinstance(item, str | bytes | None)
    return _fingerprint.hash_of(item if is_text else type(item).__name__)
