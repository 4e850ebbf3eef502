"""Rounds that were handed out, and whose values may come late, in any order, or never."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from spsa_jax._util._types import PyTree

# How far a point has got. Checkpoints hold these numbers.
NEW, OUT, IN_TURN, TOLD = range(4)  # IN_TURN is out for a `tell` with no `x`.
# At least so many rounds are remembered. Beyond that the oldest is forgotten.
CAPACITY = 1024
# The weight of the newest delay in the running mean of the delays.
_SMOOTHING = 0.25


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Ticket:
    """One round: its kind, seed and observation, its points stacked, and how far each has got.

    `issued` is the number of rounds that had come back when this one went out.
    """

    round: Any
    seed: Any
    observation: Any
    points: PyTree
    stages: np.ndarray
    issued: Any

    @classmethod
    def of(
        cls, kind: int, seed: int, observation: Any, points: list[PyTree], told: int, asked: int
    ) -> Ticket:
        """Return the ticket of a round of which `told` values are known and `asked` points out."""
        index, rows = np.arange(len(observation.values)), len(observation.values)
        stages = np.select(
            [(index < told) | (index >= len(points)), index < asked], [TOLD, IN_TURN], NEW
        )
        # The round of a centre has one point. It is repeated, so that all tickets have one shape.
        stacked = jax.tree.map(lambda *xs: np.stack(xs * (rows // len(points))), *points)
        return cls(
            np.int64(kind),
            np.int64(seed),
            observation,
            stacked,
            stages.astype(np.int8),
            np.int64(0),
        )

    def point(self, index: int) -> PyTree:
        """Return a copy of one of the points."""
        return jax.tree.map(lambda x: x[index, ...].copy(), self.points)


Place = tuple[Ticket, int]


def _key(point: PyTree) -> bytes:
    return b"".join((np.asarray(leaf, float) + 0.0).tobytes() for leaf in jax.tree.leaves(point))


class Pending:
    """The tickets that are open, oldest first.

    Attributes:
      waves: How many rounds came back in a chain, each asked after the one before was back.
    """

    def __init__(self, tickets: Any = ()) -> None:
        self.tickets: dict[Ticket, None] = {}
        self.capacity = max(CAPACITY, len(tickets))
        self._by_point: dict[bytes, list[Place]] = {}
        self._waiting: dict[Place, None] = {}
        self._returned, self._since, self._delay = 0, 0, 0.0
        self.waves = 0
        self._wave_began = 0
        for ticket in tickets:
            self.add(ticket)

    def add(self, ticket: Ticket) -> None:
        """Open a ticket."""
        ticket.issued, self.tickets[ticket] = np.int64(self._returned), None
        self._since += 1
        for index in np.flatnonzero(ticket.stages != TOLD).tolist():
            self._by_point.setdefault(_key(ticket.point(index)), []).append((ticket, index))
            self.mark((ticket, index), ticket.stages[index])
        while len(self.tickets) > self.capacity:
            self.drop(next(iter(self.tickets)))

    def drop(self, ticket: Ticket) -> None:
        """Forget a ticket."""
        for index in np.flatnonzero(ticket.stages != TOLD).tolist():
            self.mark((ticket, index), TOLD)
        del self.tickets[ticket]

    def mark(self, place: Place, stage: int) -> None:
        """Note how far a point has got."""
        ticket, index = place
        ticket.stages[index] = stage
        if stage in (NEW, IN_TURN):
            self._waiting[place] = None
        else:
            self._waiting.pop(place, None)
        if stage == TOLD:
            places = self._by_point[key := _key(ticket.point(index))]
            places.remove(place)
            if not places:
                del self._by_point[key]

    def at(self, stage: int) -> Iterator[Place]:
        """Yield the points that are new, or those that are out in turn."""
        return (place for place in list(self._waiting) if place[0].stages[place[1]] == stage)

    def find(self, point: PyTree) -> Place | None:
        """Return the oldest place that waits for the value at this point."""
        places = self._by_point.get(_key(point), [])
        return min(
            places,
            key=lambda place: (OUT, IN_TURN, NEW).index(place[0].stages[place[1]]),
            default=None,
        )

    def record(self, place: Place, value: float) -> bool:
        """Write a value, and tell whether that completes its ticket, which is then closed."""
        ticket, index = place
        ticket.observation.values[index] = value
        self.mark(place, TOLD)
        if np.any(ticket.stages != TOLD):
            return False
        self.drop(ticket)
        self._delay += _SMOOTHING * (self._returned - int(ticket.issued) - self._delay)
        self._returned, self._since = self._returned + 1, 0
        if ticket.issued >= self._wave_began:
            self.waves += 1
            self._wave_began = self._returned
        return True

    def crowd(self) -> int:
        """Estimate how many rounds are being evaluated. Those that are lost must not count."""
        return min(len(self.tickets), max(round(self._delay), self._since))
