"""Which setting of a sweep is best, and what should make one doubt it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spsa_jax._core._measures import chance_of_at_most, quantiles

# A neighbour is worse once chance would let it win so few runs less often than this.
_SIGNIFICANCE = 0.05


def lowest(scores: np.ndarray) -> tuple[int, ...]:
    """Return the place with the lowest median over the last axis, and then the fewest failures."""
    failed = np.isposinf(scores).sum(axis=-1)
    first = np.lexsort([failed.ravel(), quantiles(scores, 0.5).ravel()])[0]
    return tuple(map(int, np.unravel_index(first, failed.shape)))


def doubts(
    scores: np.ndarray, grid: dict[str, np.ndarray], place: tuple[int, ...]
) -> Iterator[str]:
    """Yield the reasons to doubt the setting at a place, each of which completes "The best …"."""
    own = scores[place]
    if failed := np.isposinf(own).sum():
        yield f"failed in {failed} of {len(own)} runs"
    edges, alike = [], []
    for axis, (name, values) in enumerate(grid.items()):
        value = values[place[axis]]
        distinct = np.unique(values)
        rank = int(np.searchsorted(distinct, value))
        if len(distinct) > 1 and rank in (0, len(distinct) - 1):
            edges.append(f"{name} = {value:.3g}")
        for other in distinct[max(rank - 1, 0) : rank + 2]:
            theirs = scores[*place[:axis], np.argmax(values == other), *place[axis + 1 :]]
            # The sign test, since the runs of all settings share their seeds.
            wins, losses = np.sum(theirs < own), np.sum(theirs > own)
            if other != value and not chance_of_at_most(wins, wins + losses) <= _SIGNIFICANCE:
                alike.append(f"{name} = {other:.3g}")
    if edges:
        yield f"lies on the edge of the grid, at {' and '.join(edges)}"
    if alike:
        yield f"cannot be told from {' or '.join(alike)} in so few runs"
