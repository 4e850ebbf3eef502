"""Let the points of a step see one state of a Flax NNX model, whose forward pass changes it.

Each point then meets the same dropout masks, and batch statistics are updated once.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from spsa_jax._optax._loss import Loss
from spsa_jax._util import _reach
from spsa_jax._util._types import PyTree


class SharedState:
    """A loss as a pure function, which returns its changes to the variables that it reaches."""

    def __init__(self, loss: Loss, params: PyTree) -> None:
        self._loss = loss
        self._variables = _variables(loss, params)

    def __call__(self, point: PyTree) -> tuple[Any, dict[int, Any]]:
        """Return the loss's output, and the new value of each changed variable by its place."""
        before = [variable.get_raw_value() for variable in self._variables]
        with _borrowed(self._variables):
            output = self._loss(point)
            after = [variable.get_raw_value() for variable in self._variables]
        return output, {i: value for i, value in enumerate(after) if value is not before[i]}

    def apply(self, changes: dict[int, Any]) -> None:
        """Make the changes that one call returned."""
        for place, value in changes.items():
            self._variables[place].set_raw_value(value)


@contextlib.contextmanager
def _borrowed(variables: list[Any]) -> Iterator[None]:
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


def _variables(loss: Loss, params: PyTree) -> list[Any]:
    """Return the variables that the loss reaches, if the parameters are those of an NNX model."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not isinstance(params, nnx.State | nnx.Module):
        return []
    parts = _reach.reach(_reach.Part(loss, "loss"), lambda x: not isinstance(x, nnx.Variable))
    found = {id(part.item): part.item for part in parts if isinstance(part.item, nnx.Variable)}
    return list(found.values())
