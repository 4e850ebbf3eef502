"""Rounds that were set aside, and whose values may come late, in any order, or never."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from spsa_jax._drivers._blackbox._round import IN_TURN, NEW, OUT, TOLD, Place, Round
from spsa_jax._trees._types import PyTree

# At least so many rounds are remembered. Beyond that the oldest is forgotten.
CAPACITY = 1024
# The weight of the newest delay in the running mean of the delays.
_SMOOTHING = 0.25
# Among equal points, a value goes to one at the earliest of these stages.
_PREFERENCE = (OUT, IN_TURN, NEW)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class PendingRound(Round):
    """A round with its own copy of all that its step needs. Checkpoints hold its leaves.

    Attributes:
      observation: The step's query and values.
      points: The points as the objective gets them, stacked.
      issued: The number of rounds that had come back when this one went out.
    """

    kind: Any
    seed: Any
    observation: Any
    points: PyTree
    stages: np.ndarray
    issued: Any

    @classmethod
    def copy_of(cls, original: Round, observation: Any) -> PendingRound:
        """Return a copy of a round, given a copy of its observation."""
        size = len(original.stages)
        rows = len(observation.values)
        stages = np.full(rows, TOLD, np.int8)
        stages[:size] = original.stages
        # The round of a centre has one point. It is repeated, so that all rounds have one shape.
        points = [original.point(number) for number in range(size)] * (rows // size)
        return cls(
            kind=np.int64(original.kind),
            seed=np.int64(original.seed),
            observation=observation,
            points=jax.tree.map(lambda *leaves: np.stack(leaves), *points),
            stages=stages,
            issued=np.int64(0),
        )

    def point(self, number: int) -> PyTree:
        return jax.tree.map(lambda x: x[number, ...].copy(), self.points)

    def values(self) -> np.ndarray:
        return self.observation.values


def _key(point: PyTree) -> bytes:
    """Return a point as bytes. Adding 0 makes −0 and 0 alike."""
    return b"".join((np.asarray(leaf, float) + 0.0).tobytes() for leaf in jax.tree.leaves(point))


class Pending:
    """The rounds that were set aside, oldest first, with indices that find their points at once.

    Attributes:
      depth: How many rounds came back in a chain, each asked after the one before was back.
    """

    def __init__(self, rounds: Sequence[PendingRound] = ()) -> None:
        self.rounds: dict[PendingRound, None] = {}
        self.capacity = max(CAPACITY, len(rounds))
        self.depth = 0
        self._by_point: dict[bytes, list[Place]] = {}
        self._new_or_in_turn: dict[Place, None] = {}
        self._returned = 0
        self._returned_at_last_link = 0
        self._issued_since_return = 0
        self._mean_delay = 0.0
        for each in rounds:
            self.add(each)

    def __len__(self) -> int:
        return len(self.rounds)

    def make_room(self, in_flight: int) -> None:
        """Remember enough rounds for so many points at once."""
        self.capacity = max(self.capacity, 2 * in_flight)

    def add(self, new: PendingRound) -> None:
        """Take in a round."""
        new.issued = np.int64(self._returned)
        self.rounds[new] = None
        self._issued_since_return += 1
        for place in new.untold():
            self._by_point.setdefault(_key(new.point(place.number)), []).append(place)
            self.mark(place, place.stage)
        while len(self.rounds) > self.capacity:
            self._drop(next(iter(self.rounds)))

    def mark(self, place: Place, stage: int) -> None:
        """Move a point to a stage."""
        place.round.mark(place, stage)
        if stage in (NEW, IN_TURN):
            self._new_or_in_turn[place] = None
        else:
            self._new_or_in_turn.pop(place, None)
        if stage == TOLD:
            key = _key(place.round.point(place.number))
            self._by_point[key].remove(place)
            if not self._by_point[key]:
                del self._by_point[key]

    def has_turns(self) -> bool:
        """Tell whether some point is new, or out in turn."""
        return bool(self._new_or_in_turn)

    def at(self, stage: int) -> Iterator[Place]:
        """Yield the points that are new, or those that are out in turn."""
        return (place for place in list(self._new_or_in_turn) if place.stage == stage)

    def find(self, point: PyTree) -> Place | None:
        """Return the oldest place that waits for the value at this point."""
        places = self._by_point.get(_key(point), [])
        return min(places, key=lambda place: _PREFERENCE.index(place.stage), default=None)

    def record(self, place: Place, value: float) -> PendingRound | None:
        """Write a value. If that completes its round, let go of the round and return it."""
        own = place.round
        assert isinstance(own, PendingRound)
        own.record(place, value)
        self.mark(place, TOLD)
        if own.missing:
            return None
        self._drop(own)
        self._count_return(int(own.issued))
        return own

    def in_flight(self) -> int:
        """Estimate how many rounds are being evaluated. Those that are lost must not count."""
        return min(len(self.rounds), max(round(self._mean_delay), self._issued_since_return))

    def _drop(self, old: PendingRound) -> None:
        for place in old.untold():
            self.mark(place, TOLD)
        del self.rounds[old]

    def _count_return(self, issued: int) -> None:
        delay = self._returned - issued
        self._mean_delay += _SMOOTHING * (delay - self._mean_delay)
        self._returned += 1
        self._issued_since_return = 0
        if issued >= self._returned_at_last_link:
            self.depth += 1
            self._returned_at_last_link = self._returned
