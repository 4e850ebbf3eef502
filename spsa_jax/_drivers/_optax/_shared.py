"""Let the points of a step see one state of a model whose forward pass changes it.

Flax NNX changes its variables in place, and Equinox voids a `State` that has been used. Here each
point meets the same dropout masks, and batch statistics are updated once.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

from spsa_jax._drivers._optax import _nnx
from spsa_jax._drivers._optax._loss import Loss
from spsa_jax._tracing import _reach
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree

# A longer list is taken for data, unless its first entry holds state. Outside `jit`, every step
# searches the loss anew.
_LONGEST_SEARCHED = 1000


class SharedState:
    """A loss as a pure function, which returns its changes to the variables that it can reach.

    Those are the variables around the loss, and then those within its argument.

    Attributes:
      failure: The latest error that came out of the loss itself.
    """

    def __init__(self, loss: Loss, params: PyTree) -> None:
        self._loss = loss
        self.failure: Exception | None = None
        variable = _nnx.kinds("Variable")
        reached = _reached(loss, variable + _equinox_state())
        self._around: list[Any] = [item for item in reached if isinstance(item, variable)]
        self._states = [item for item in reached if not isinstance(item, variable)]
        self._within = _nnx.variables_in(params)

    def __call__(self, point: PyTree) -> tuple[Any, dict[int, Any]]:
        """Return the loss's output, and the new value of each changed variable by its place."""
        variables = self._around + _nnx.variables_in(point)
        before = [variable.get_raw_value() for variable in variables]
        with _nnx.borrowed(self._around), _kept_valid(self._states):
            output = _detached(self._call_loss(point))
            after = [variable.get_raw_value() for variable in variables]
        return output, {i: value for i, value in enumerate(after) if value is not before[i]}

    def _call_loss(self, point: PyTree) -> Any:
        try:
            return self._loss(point)
        except Exception as error:
            self.failure = error
            raise

    def apply(self, changes: dict[int, Any], perturbed: PyTree) -> None:
        """Make the changes that one call returned, but leave no probe behind in the model.

        `perturbed` is like the parameters, with None for each leaf that the call got unchanged.
        """
        variables = self._around + self._within
        holds_probe = [isinstance(variable, _nnx.kinds("Param")) for variable in self._around]
        holds_probe += [bool(jax.tree.leaves(part)) for part in _nnx.variables_in(perturbed)]
        for place, value in changes.items():
            if not holds_probe[place]:
                variables[place].set_raw_value(value)


def _equinox_state() -> tuple[type, ...]:
    layers = sys.modules.get("equinox.nn")
    return () if layers is None else (layers.State,)


def _reached(loss: Loss, kinds: tuple[type, ...]) -> list[Any]:
    """Return the objects of these kinds that the loss closes over or is given."""
    if not kinds:
        return []

    def is_data(item: Any) -> bool:
        return _is_long(item) and not _found(item[0], kinds, passes_over=_is_long)

    return _found(loss, kinds, passes_over=is_data)


def _is_long(item: Any) -> bool:
    return type(item) in (list, tuple) and len(item) > _LONGEST_SEARCHED


def _found(root: Any, kinds: tuple[type, ...], passes_over: Callable[[Any], bool]) -> list[Any]:
    def opens(item: Any) -> bool:
        return not (isinstance(item, kinds) or passes_over(item))

    parts = _reach.reach(_reach.Part(root, "loss"), opens)
    found = {id(part.item): part.item for part in parts if isinstance(part.item, kinds)}
    return list(found.values())


@contextlib.contextmanager
def _kept_valid(states: list[Any]) -> Iterator[None]:
    """Undo the mark that Equinox leaves on a `State` when it returns the next one."""
    contents = [dict(vars(state)) for state in states]
    try:
        yield
    finally:
        for state, content in zip(states, contents, strict=True):
            vars(state).update(content)


def _detached(output: Any) -> Any:
    """Copy the variables in an output, so that they keep the values that the loss gave them."""
    if not _nnx.variables_in(output):
        return output
    return in_order(jax.tree.map(lambda leaf: leaf, output), output)
