"""Make all the points of a step, and map the objective over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core._points import Points
from spsa_jax._core._space import Space
from spsa_jax._core._step import Loss
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Stacked(NamedTuple):
    """The evaluator for a batch of small runs. `over` maps a function over a leading axis."""

    over: Callable[..., Any]

    @property
    def is_lazy(self) -> bool:
        return False

    def __call__(
        self, loss: Loss, points: Points, space: Space, kept: PyTree
    ) -> tuple[jax.Array, PyTree]:
        def value_at(point: PyTree, number: Any) -> jax.Array:
            value, _ = loss(space.cast(point), number)
            return value

        if len(points) == 1:
            return value_at(_tree.row(points.all(), 0), 0)[None], kept
        return self.over(value_at)(points.all(), np.arange(len(points), dtype=np.uint32)), kept
