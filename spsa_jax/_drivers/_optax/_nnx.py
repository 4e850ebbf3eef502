"""Find the variables of Flax NNX, and lend them to a trace. Flax itself is never imported."""

from __future__ import annotations

import contextlib
import inspect
import operator
import sys
import traceback
from collections.abc import Iterator
from typing import Any

import jax

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


def kinds(name: str) -> tuple[type, ...]:
    """Return the class of NNX with this name, or none if the program does not use NNX."""
    nnx = sys.modules.get("flax.nnx")
    return () if nnx is None else (getattr(nnx, name),)


def variables_in(tree: PyTree) -> list[Any]:
    """Return the variables within a pytree."""
    variable = kinds("Variable")
    return _tree.parts_of_type(tree, variable) if variable else []


@contextlib.contextmanager
def borrowed(variables: list[Any]) -> Iterator[None]:
    """Let the current trace change variables that were made outside it, and then undo that."""
    states = [variable.__getstate__() for variable in variables]
    for variable in variables:
        # A copy belongs to the trace that makes it, and pickling carries that over.
        value = variable.get_raw_value()
        variable.__setstate__(variable.copy().__getstate__())
        variable.set_raw_value(value)
    try:
        yield
    finally:
        for variable, state in zip(variables, states, strict=True):
            variable.__setstate__(state)


def with_variables(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return keywords with the variables that `nnx.Optimizer.update` replaced by their arrays.

    What a loss changed in bare arrays would be lost, so every step would get the same masks.
    """
    given = _keywords_of_optimizer() if keywords else {}
    stripped = [name for name in keywords if _is_stripped(keywords[name], given.get(name))]
    return keywords | {name: given[name] for name in stripped}


def _keywords_of_optimizer() -> dict[str, Any]:
    """Return what the running `nnx.Optimizer.update` was given. Only its frame still has that."""
    for optimizer in kinds("Optimizer"):
        code = inspect.unwrap(vars(optimizer)["update"]).__code__
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            if frame.f_code is code:
                arguments = inspect.getargvalues(frame)
                return arguments.locals[arguments.keywords] if arguments.keywords else {}
    return {}


def _is_stripped(received: PyTree, given: PyTree) -> bool:
    """Tell whether `received` is `given` without its variables, and otherwise untouched."""
    if not variables_in(given):
        return False
    arrays = jax.tree.leaves(received)
    originals = jax.tree.leaves(given)
    return len(arrays) == len(originals) and all(map(operator.is_, arrays, originals))
