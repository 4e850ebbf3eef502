"""The books on a round: which of its points have been handed out, and which have their values.

The round under way and those whose values may come late keep the same books. They differ only in
where their points and values lie.
"""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spsa_jax._trees._types import PyTree

# The stages of a point. Checkpoints hold these numbers.
NEW = 0
OUT = 1  # for a `tell` that names the point
IN_TURN = 2  # for a `tell` with no `x`
TOLD = 3


class Place(NamedTuple):
    """The point with this number in a round."""

    round: Round
    number: int

    @property
    def stage(self) -> int:
        return self.round.stages.item(self.number)


class Round(abc.ABC):
    """Points that can be evaluated together.

    Attributes:
      kind: One of the kinds in `_position`.
      seed: The seed that its points share.
      stages: The stage of each point, as int8.
    """

    kind: Any
    seed: Any
    stages: np.ndarray

    @abc.abstractmethod
    def point(self, number: int) -> PyTree:
        """Return a copy of one of the points."""

    @abc.abstractmethod
    def values(self) -> np.ndarray:
        """Return the array that the values are written into."""

    def count(self, stage: int) -> int:
        """Count the points at a stage."""
        return self.stages.tobytes().count(stage)  # Each evaluation asks, and NumPy is slower.

    @property
    def missing(self) -> int:
        """How many values are still to come."""
        return len(self.stages) - self.count(TOLD)

    def at(self, stage: int) -> Iterator[Place]:
        """Yield the points at a stage, in order."""
        stages = self.stages.tobytes()
        number = stages.find(stage)
        while number >= 0:
            yield Place(self, number)
            number = stages.find(stage, number + 1)

    def untold(self) -> list[Place]:
        """Return the points that have no value yet, in order."""
        return [Place(self, number) for number in np.flatnonzero(self.stages != TOLD).tolist()]

    def mark(self, place: Place, stage: int) -> None:
        """Move one of the points to a stage."""
        self.stages[place.number] = stage

    def record(self, place: Place, value: float) -> None:
        """Write a point's value. It counts only once it is marked, so Ctrl-C cannot split this."""
        self.values()[place.number] = value
        self.mark(place, TOLD)
