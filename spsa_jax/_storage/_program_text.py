"""A traced program as text that is the same on every machine, and holds no name from Python."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jax.extend.core import Literal

from spsa_jax._tracing import _fingerprint, _jaxpr, _staging


def text_of(jaxpr: Any) -> str:
    """Return the program as a CPU gets it, or else a list of its operations.

    A GPU's program would not do for the rest, since its kernels hold their place in the source.
    """
    try:
        return _without_names(_staging.lowered_text(jaxpr))
    except (NotImplementedError, ValueError):
        return f"{_operations(jaxpr)} {_fingerprint.wiring(jaxpr)}"


def _without_names(text: str) -> str:
    """Number the inner functions of a program, whose names come from Python."""
    names = re.findall(r'func\.func private (@"[^"]*"|@[^\s(]+)', text)
    numbers = {name: f"@{number}" for number, name in enumerate(names)}
    return re.sub(r'@"[^"]*"|@[^\s(]+', lambda name: numbers.get(name[0], name[0]), text)


def _operations(jaxpr: Any) -> list[Any]:
    literals = [str(atom.val) for atom in _jaxpr.operands(jaxpr) if isinstance(atom, Literal)]
    operations = [
        (e.primitive.name, _plain(e.params), [str(atom.aval) for atom in e.outvars])
        for e in jaxpr.eqns
    ]
    return [literals, operations]


def _plain(value: Any) -> Any:
    """Return the parameters of an operation, or a part of them, as lists of strings."""
    if _jaxpr.is_jaxpr(value):
        jaxpr = getattr(value, "jaxpr", value)
        constants = list(map(_fingerprint.digest, getattr(value, "consts", ())))
        return [_operations(jaxpr), _fingerprint.wiring(jaxpr), constants]
    if isinstance(value, Mapping):
        return sorted([str(key), _plain(item)] for key, item in value.items() if key != "name")
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, type):
        return value.__name__
    if callable(value) or hasattr(value, "call_wrapped"):
        return _plain(getattr(value, "params", None))
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _plain([type(value), *fields])
    return re.sub(r" at 0x\w+", "", repr(value))
