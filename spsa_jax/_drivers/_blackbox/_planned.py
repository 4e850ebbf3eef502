"""The round under way, which Python reads and writes within the packed position."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._drivers._blackbox import _position
from spsa_jax._drivers._blackbox._round import NEW, TOLD, Round
from spsa_jax._trees._types import PyTree


class Slots:
    """Where a position lies among the words, and how its points are to look.

    Attributes:
      position: A `Position` with a `Slot` for each leaf.
      probes: The slot of each leaf of the probes, and the dtype that the objective sees.
      sizes: The number of points in each kind of round that has some.
    """

    def __init__(self, position: Any, space: Space, points_per_step: int) -> None:
        self.position = position
        self.space = space
        leaves, self.structure = jax.tree.flatten(position.observation.query.points.all())
        self.probes = list(zip(leaves, space.dtypes, strict=True))
        self.sizes = {_position.PROBES: points_per_step, _position.CENTER: 1}


class PlannedRound(Round):
    """The round that the last compiled call laid out. Its points are told in order.

    Another round replaces it in one assignment, so that Ctrl-C never finds it half changed.

    Attributes:
      words: The packed method, space and position.
      steps: The steps before it.
      spent: The evaluations besides its own.
    """

    def __init__(self, slots: Slots, words: np.ndarray, spent: int) -> None:
        self._slots = slots
        self.words = words
        self.spent = spent
        self.kind = slots.position.kind.item(words)
        self.seed = slots.position.signals.seed.item(words)
        self.steps = slots.position.iterate.stats.steps.item(words)
        self.stages = np.zeros(slots.sizes.get(self.kind, 0), np.int8)

    @property
    def nfev(self) -> int:
        """The evaluations so far, its own included."""
        return self.spent + self.count(TOLD)

    @property
    def asked(self) -> int:
        """How many of its points have been handed out."""
        return len(self.stages) - self.count(NEW)

    def point(self, number: int) -> PyTree:
        slots = self._slots
        if self.kind == _position.CENTER:
            center = jax.tree.map(lambda slot: slot.view(self.words), slots.position.iterate.params)
            return slots.space.cast(center)
        leaves = [slot.view(self.words)[number, ...].astype(dtype) for slot, dtype in slots.probes]
        return jax.tree.unflatten(slots.structure, leaves)

    def replace_point(self, point: PyTree) -> None:
        """Put another point in the place of the round's only one."""
        for (slot, _), leaf in zip(self._slots.probes, jax.tree.leaves(point), strict=True):
            slot.view(self.words)[0] = leaf

    def values(self) -> np.ndarray:
        return self._slots.position.observation.values.view(self.words)
