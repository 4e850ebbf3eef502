"""Keep the products of a function as exact in a batch as they are alone.

Unless told otherwise, a GPU rounds the float32 factors of a matrix product to ten bits. It computes
a product with a vector, or a tiny one, as a plain sum. But `vmap` makes matrix products of those.
So they are marked as needing full precision, which to a CPU makes no difference.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import linear_util
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from spsa_jax._tracing import _jaxpr
from spsa_jax._trees._types import PyTree

_FULL = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
_ROUNDED_DTYPES = ("float32", "complex64")
# XLA computes a product as a sum if its two matrices hold fewer numbers than this.
_TINY = 100
# The parameters that return the jaxpr of a custom derivative, which computes the value again.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def kept_exact(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function that traces `function`, and evaluates it with its products marked."""

    def call(*args: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = exact_function(closed)(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def exact_function(closed: Any) -> Callable[..., list[jax.Array]]:
    """Return a function that evaluates a jaxpr with its products marked."""
    return jaxpr_as_fun(_Marker().within(closed))


def marked(equations: list[JaxprEqn]) -> list[JaxprEqn]:
    """Return the operations with their products marked, in nested calls and loops too."""
    return list(map(_Marker().operation, equations))


def _is_exact_only_alone(product: JaxprEqn) -> bool:
    operands: list[Any] = [atom.aval for atom in product.invars]
    if product.params["precision"] is not None:
        return False
    if not any(operand.dtype in _ROUNDED_DTYPES for operand in operands):
        return False
    (summed, _), (stacked, _) = product.params["dimension_numbers"]
    terms, matrices = (math.prod(operands[0].shape[a] for a in axes) for axes in (summed, stacked))
    sizes = [operand.size // max(matrices, 1) for operand in operands]
    has_vector = terms in sizes
    return has_vector or sum(sizes) < _TINY


class _Marker:
    """Marks products. What holds none comes back as the same object, which JAX's caches know."""

    def __init__(self) -> None:
        # A function that is called many times stays one function.
        self._in_jaxpr = functools.cache(self._in_new_jaxpr)

    def operation(self, equation: JaxprEqn) -> JaxprEqn:
        name = equation.primitive.name
        if name == "dot_general" and _is_exact_only_alone(equation):
            return equation.replace(params={**equation.params, "precision": _FULL})
        if name == "pallas_call":  # `vmap` repeats a kernel as it is.
            return equation
        params = self._in_params(equation.params)
        return equation if params is equation.params else equation.replace(params=params)

    def within(self, value: Any) -> Any:
        if _jaxpr.is_jaxpr(value):
            return self._in_jaxpr(value)
        if isinstance(value, tuple) and any(map(_jaxpr.is_jaxpr, value)):
            items = tuple(map(self.within, value))
            return value if items == value else getattr(value, "_make", tuple)(items)
        return value

    def _in_new_jaxpr(self, closed: Any) -> Any:
        jaxpr = getattr(closed, "jaxpr", closed)
        equations = list(map(self.operation, jaxpr.eqns))
        if equations == list(jaxpr.eqns):
            return closed
        changed = jaxpr.replace(eqns=equations)
        return changed if jaxpr is closed else closed.replace(jaxpr=changed)

    def _in_params(self, params: dict[str, Any]) -> dict[str, Any]:
        new = {
            name: self._in_high_level(value) if name == "_prim" else self.within(value)
            for name, value in params.items()
        }
        if all(new[name] is value for name, value in params.items()):
            return params
        return new | {name: self._in_rule(new[name]) for name in _RULES if name in new}

    def _in_rule(self, rule: Any) -> Any:
        def call(*zeros: bool) -> tuple[Any, ...]:
            return self.within(rule.call_wrapped(*zeros))

        return linear_util.wrap_init(call, debug_info=rule.debug_info)

    def _in_high_level(self, primitive: Any) -> Any:
        """Mark an operation that newer JAX keeps as an object: `custom_root`, or the next remat."""
        params = self._in_params(primitive.params)
        if params is primitive.params:
            return primitive
        if "solve" in params:
            params["solve"] = kept_exact(params["solve"])
        changed = copy.copy(primitive)
        vars(changed).update(params, params=params)
        return changed
