"""Keys that are equal only for traced programs that compute the same thing."""

from __future__ import annotations

import dataclasses
import dis
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from spsa_jax._tracing import _jaxpr, _reach
from spsa_jax._trees import _tree

# The parameters that hold custom derivatives, which have no effect on a value.
_DERIVATIVES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_IMMUTABLE = (str, bytes, int, float, np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)


class Opaque(Exception):
    """A jaxpr holds Python code that runs later, when it is batched or lowered."""


class Identity:
    """Stands in for an object that is equal only to itself, and keeps it alive."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.item is self.item


def digest(array: Any) -> str:
    """Return a hash of an array's dtype, shape and contents."""
    return _reach.hash_of_array(np.asarray(jax.device_get(_tree.without_keys(array))))


def hash_of(*parts: Any) -> str:
    """Return a hash of some things whose `repr` says all about them."""
    return _reach.hash_of_bytes(repr(parts).encode())


def hash_of_code(code: types.CodeType) -> str:
    """Return a hash of a function's code, whatever its own name and its place in a file."""

    def constant(item: Any) -> Any:
        if isinstance(item, types.CodeType):
            return hash_of_code(item)
        return sorted(map(repr, item)) if isinstance(item, frozenset) else item

    return hash_of(code.co_code, code.co_names, *map(constant, code.co_consts))


def outline(jaxpr: Any, with_literals: bool) -> Hashable:
    """Return a jaxpr's operations and how they connect, or raise `Opaque`."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes() if with_literals else None
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def operation(equation: JaxprEqn) -> Hashable:
        ignored = _DERIVATIVES.get(equation.primitive.name, ())
        options = [item for item in sorted(equation.params.items()) if item[0] not in ignored]
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, equation.ctx, _option(options), atoms

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def wiring(jaxpr: Any) -> str:
    """Return a hash of how a jaxpr's operations connect, the unused and the nested ones too."""
    numbers: dict[Any, int] = {}

    def number(atom: Any) -> int | None:
        return None if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))

    def links(jaxpr: Any) -> list[Any]:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        found: list[Any] = [list(map(number, jaxpr.invars))]
        for equation in jaxpr.eqns:
            atoms = list(map(number, [*equation.invars, *equation.outvars]))
            found.append((atoms, list(map(links, _jaxpr.inner_jaxprs(equation)))))
        return [*found, list(map(number, jaxpr.outvars))]

    return hash_of(links(jaxpr))


def _option(value: Any) -> Hashable:
    if _jaxpr.is_jaxpr(value):
        constants = tuple(map(digest, getattr(value, "consts", ())))
        return outline(getattr(value, "jaxpr", value), with_literals=True), constants
    if isinstance(value, type | jax.sharding.Mesh) or type(value).__name__ == "PRNGImpl":
        return value
    if isinstance(value, tuple | list):
        return tuple(map(_option, value))
    if hasattr(value, "call_wrapped") or callable(value):
        raise Opaque
    try:
        hash(value)
    except TypeError:
        raise Opaque from None
    return value


def derivative_rules(jaxpr: Any) -> Iterator[Identity]:
    """Yield the custom derivatives in a jaxpr. They cannot be compared but by identity."""
    for equation in _jaxpr.equations(jaxpr):
        for name in _DERIVATIVES.get(equation.primitive.name, ()):
            yield Identity(equation.params.get(name, equation))


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """A Python function that a compiled program calls.

    A `def` inside an objective makes a new function at every trace. It can stand in for the last
    one if it has the same code and its variables hold the very same objects.
    """

    function: Any

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        # Compared as they are now: a variable may have been assigned since the trace.
        return isinstance(other, Callback) and _makeup(self.function) == _makeup(other.function)


def python_function(callback: Any) -> Any:
    """Return the user's function within the `callback` parameter of an operation."""
    return getattr(callback, "callback_func", callback)


def _makeup(callback: Any) -> list[Any]:
    """Return the code and the objects that a callback consists of."""

    def token(item: Any) -> Any:
        if item is None or isinstance(item, _IMMUTABLE):
            return type(item), item
        if not _is_replaceable(item):
            return Identity(item)
        if isinstance(item, types.FunctionType):
            return Identity(item.__code__), Identity(item.__globals__)
        if isinstance(item, tuple):
            return item if _reach.is_value(item) else len(item)
        return type(item)

    root = _reach.Part((python_function(callback), getattr(callback, "in_tree", None)), "callback")
    return [(part.name, token(part.item)) for part in _reach.reach(root, opens=_is_replaceable)]


def _is_replaceable(item: Any) -> bool:
    """Tell whether another item with the same parts would do as well."""
    if isinstance(item, types.FunctionType):
        return not _assigns_nonlocal(item.__code__)
    return type(item) in (tuple, functools.partial, types.MethodType)


@functools.lru_cache
def _assigns_nonlocal(code: types.CodeType) -> bool:
    stores = (op.argval for op in dis.get_instructions(code) if op.opname == "STORE_DEREF")
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return any(name in code.co_freevars for name in stores) or any(map(_assigns_nonlocal, inner))
