"""Tell from its trace whether a function does the same to each number of some trees.

Such a function may be given the numbers in any other layout, such as one vector.
"""

from __future__ import annotations

import functools
import itertools
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax

from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla import _graph

# The number of the first tree among a function's arguments.
FIRST = 0
# In place of the terms of any other function.
MIXES = object()
_COPIES = ("convert_element_type", "copy", "neg")


class Term(NamedTuple):
    """How a scalar is computed, or each number of a tree from those at its place in other trees.

    Attributes:
      formula: Equal for equal computations.
      reads: The numbers of the trees that it reads.
      leaf: The place of the leaf that it belongs to, or None for a scalar.
      is_multiple: Whether it is an input times some scalars.
    """

    formula: Hashable
    reads: frozenset[int] = frozenset()
    leaf: int | None = None
    is_multiple: bool = False


class _MixesError(Exception):
    """The function mixes numbers, or tells the leaves apart."""


def is_term(item: Any) -> bool:
    return isinstance(item, Term)


def terms(function: Staged, like: PyTree) -> PyTree:
    """Return the result with a `Term` for each tree like `like` and each scalar, or `MIXES`."""
    numbers = itertools.count(FIRST)

    def of_input(part: Any) -> Any:
        if not _tree.have_same_shapes(part, like):
            return _scalar(part, ("input", next(scalars)))
        number = next(numbers)
        reads = frozenset({number})
        leaves, structure = jax.tree.flatten(part)
        return jax.tree.unflatten(
            structure, [Term(number, reads, i, True) for i in range(len(leaves))]
        )

    scalars = itertools.count()
    is_tree = functools.partial(_tree.have_same_shapes, second=like)
    try:
        inputs = jax.tree.map(of_input, function.input_shapes(), is_leaf=is_tree)
        outputs = iter(_evaluate(function, jax.tree.leaves(inputs, is_term)))

        def of_output(part: Any) -> Term:
            own = [next(outputs) for _ in jax.tree.leaves(part)]
            places = range(len(own)) if is_tree(part) else [None]
            is_in_place = all(x.leaf in (i, None) for x, i in zip(own, places, strict=True))
            if not is_in_place or len({term.formula for term in own}) > 1:
                raise _MixesError
            return own[0]._replace(leaf=None)

        return jax.tree.map(of_output, function.output_shapes(), is_leaf=is_tree)
    except _MixesError:
        return MIXES


def _scalar(like: Any, formula: Hashable) -> Term:
    if getattr(like, "shape", ()):
        raise _MixesError
    return Term(formula)


def _evaluate(function: Staged, inputs: list[Term]) -> list[Term]:
    jaxpr = function.program.jaxpr
    constants = [_scalar(x, id(x) if _checks.is_traced(x) else repr(x)) for x in function.constants]
    closed = types.SimpleNamespace(jaxpr=jaxpr, consts=constants)
    operations, outputs = _graph.flatten(closed, list(map(_graph.Value, inputs)))
    for operation in operations:
        term = _apply(operation, [_term_of(value.array) for value in operation.inputs])
        for place, output in enumerate(operation.outputs):
            output.array = term._replace(formula=(term.formula, place)) if place else term
    return [_term_of(output.array) for output in outputs]


def _term_of(item: Any) -> Term:
    return item if is_term(item) else _scalar(item, repr(item))


def _apply(operation: _graph.Operation, inputs: list[Term]) -> Term:
    name = operation.equation.primitive.name
    of_trees = [term for term in inputs if term.leaf is not None]
    is_scalar = not of_trees and not any(
        getattr(v.aval, "shape", ()) for v in operation.equation.outvars
    )
    is_filling = name == "broadcast_in_dim" and inputs[0].leaf is None
    if len({term.leaf for term in of_trees}) > 1:
        raise _MixesError
    if is_filling:
        return inputs[0]
    if not (is_scalar or operation.is_elementwise):
        raise _MixesError
    params = {key: x for key, x in operation.equation.params.items() if "sharding" not in key}
    formula = hash((name, repr(params), *(term.formula for term in inputs)))
    if not of_trees:
        return Term(formula)
    is_linear = name in (*_COPIES, "mul") or (name == "div" and inputs[1].leaf is None)
    is_multiple = is_linear and len(of_trees) == 1 and of_trees[0].is_multiple
    reads = frozenset().union(*(term.reads for term in inputs))
    return Term(formula, reads, of_trees[0].leaf, is_multiple)
