"""Evaluate one point after another, each in the state that the last left a plant in."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core._plant import Running
from spsa_jax._core._points import Points
from spsa_jax._core._space import Space
from spsa_jax._core._step import Loss
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree

# Up to this many points, each is a call of the plant. More would make the program too long.
_SEPARATE_CALLS = 2


class ThroughPlant(NamedTuple):
    """It keeps a `Running`. The loss takes the plant's state too, and returns the next."""

    @property
    def is_lazy(self) -> bool:
        return False

    def __call__(
        self, loss: Loss, points: Points, space: Space, kept: Running
    ) -> tuple[jax.Array, Running]:
        def visit(running: Running, row: tuple[PyTree, Any]) -> tuple[Running, jax.Array]:
            point, number = row
            value, state = loss(space.cast(point), number, running.state)
            is_paid = jnp.isfinite(value)
            return Running(state, running.paid.add(jnp.where(is_paid, value, 0), is_paid)), value

        rows = points.all(), np.arange(len(points), dtype=np.uint32)
        if len(points) > _SEPARATE_CALLS:
            kept, values = lax.scan(visit, kept, rows)
            return values, kept
        each = []
        for number in range(len(points)):
            kept, value = visit(kept, _tree.row(rows, number))
            each.append(value[None])
        return _low_rank.stack(each), kept
