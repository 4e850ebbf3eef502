"""Make, walk and evaluate jaxprs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

Bind = Callable[[JaxprEqn, list[Any]], list[Any]]


class Trace:
    """Stands for a function of one pytree, and evaluates its jaxpr in place of calling it again.

    The function may close over traced values, and return other things than arrays.

    Attributes:
      closed: The jaxpr, from the leaves of the argument to the traced leaves of the result.
      is_traced: For each leaf of the result, whether the jaxpr returns it.
    """

    def __init__(self, function: Callable[[PyTree], PyTree], example: PyTree) -> None:
        self._function = function
        self._types = _types(example)

        def traced_outputs(argument: PyTree) -> list[jax.Array]:
            outputs, self._structure = jax.tree.flatten(function(argument))
            self.is_traced = list(map(_checks.is_traced, outputs))
            arrays, self._others = _tree.partition(self.is_traced, outputs)
            return arrays

        self.closed = jax.make_jaxpr(traced_outputs)(example)

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], example: PyTree) -> Trace:
        """Trace a function, unless it is a trace that fits the example."""
        if isinstance(function, Trace) and function.fits(example):
            return function
        return cls(function, example)

    def fits(self, argument: PyTree) -> bool:
        """Tell whether an argument has the types that were traced. On a mesh they may differ."""
        return _types(argument) == self._types

    def result(self, arrays: Sequence[jax.Array]) -> PyTree:
        """Return the function's result, given the outputs of its jaxpr."""
        leaves = _tree.combine(self.is_traced, arrays, self._others)
        return jax.tree.unflatten(self._structure, leaves)

    def __call__(self, argument: PyTree) -> PyTree:
        if not self.fits(argument):
            return self._function(argument)
        return self.result(jaxpr_as_fun(self.closed)(*jax.tree.leaves(argument)))


def _types(tree: PyTree) -> list[Any]:
    return list(map(jax.typeof, jax.tree.leaves(tree)))


def bind(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Perform one operation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def interpret(
    jaxpr: Any,
    inputs: Sequence[Any],
    perform: Bind = bind,
    literal: Callable[[Literal], Any] = lambda atom: atom.val,
) -> list[Any]:
    """Evaluate a jaxpr on its constants and arguments, with hooks for operations and literals."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = perform(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def scan_inputs(equation: JaxprEqn, inputs: Sequence[Any]) -> list[list[Any]]:
    """Split the inputs of a `scan` into its constants, its carry and what it scans over."""
    params = equation.params
    if "ft_in" in params:
        constants, carry, _ = map(len, params["ft_in"].unpack())
    else:
        constants = params["num_consts"]
        carry = params["num_carry"]
    ends = itertools.pairwise((0, constants, constants + carry, len(inputs)))
    return [list(inputs[start:stop]) for start, stop in ends]


def is_jaxpr(value: Any) -> bool:
    """Tell whether `value` is a jaxpr, with or without its constants."""
    return isinstance(getattr(value, "jaxpr", value), Jaxpr)


def is_remat3(equation: JaxprEqn) -> bool:
    """Tell whether an operation is `jax.checkpoint` under `jax_remat3`."""
    return type(equation.params.get("_prim")).__name__ == "RematTraced"


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    """Yield the functions, bodies and branches of an operation."""
    if is_remat3(equation):
        yield equation.params["_prim"].jaxpr
        return
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Yield every operation of a jaxpr, those in nested calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def operands(jaxpr: Any) -> Iterator[Any]:
    """Yield what a jaxpr's own operations read and what it returns, as `interpret` meets them."""
    for equation in jaxpr.eqns:
        yield from equation.invars
    yield from jaxpr.outvars


def inner_constants(equation: JaxprEqn) -> Iterator[Any]:
    """Yield the arrays that jitted functions within an operation close over."""
    for inner in inner_jaxprs(equation):
        yield from getattr(inner, "consts", ())
        for nested in inner.eqns:
            yield from inner_constants(nested)
