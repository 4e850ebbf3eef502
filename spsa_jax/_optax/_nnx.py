"""Let the points of a step see one state of a Flax NNX model, whose forward pass changes it.

Each point then meets the same dropout masks, and batch statistics are updated once.
"""

from __future__ import annotations

import sys
from typing import Any

from spsa_jax._optax._loss import Loss
from spsa_jax._util import _reach
from spsa_jax._util._types import PyTree


class SharedState:
    """A loss that starts every call from the variables as they were before the first.

    After each call they are as the first one left them.
    """

    def __init__(self, loss: Loss, params: PyTree, calls: int) -> None:
        self._loss = loss
        self._unseen = _variables(loss, params) if calls > 1 else []
        # For each variable that the loss changes, its value before and after the first call.
        self._changes: list[tuple[Any, Any, Any]] = []

    def allows_loops(self) -> bool:
        """Tell, after a first call, whether others may be in a loop, where NNX forbids changes."""
        return not self._changes

    def __call__(self, point: PyTree) -> Any:
        if self._unseen:
            return self._first_call(point)
        for variable, before, _ in self._changes:
            variable.set_raw_value(before)
        value = self._loss(point)
        for variable, _, after in self._changes:
            variable.set_raw_value(after)
        return value

    def _first_call(self, point: PyTree) -> Any:
        earlier = [(variable, variable.get_raw_value()) for variable in self._unseen]
        self._unseen = []
        value = self._loss(point)
        for variable, before in earlier:
            if (after := variable.get_raw_value()) is not before:
                self._changes.append((variable, before, after))
        return value


def _variables(loss: Loss, params: PyTree) -> list[Any]:
    """Return the variables that the loss reaches, if the parameters are those of an NNX model."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not isinstance(params, nnx.State | nnx.Module):
        return []
    parts = _reach.reach(_reach.Part(loss, "loss"), lambda x: not isinstance(x, nnx.Variable))
    found = {id(part.item): part.item for part in parts if isinstance(part.item, nnx.Variable)}
    return list(found.values())
