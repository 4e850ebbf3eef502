"""The points of a step. They are made only when an evaluator asks: all at once, or one by one."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from spsa_jax._core._space import Space
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree, node
from spsa_jax._user import _checks
from spsa_jax._xla import _sharding, _switch
from spsa_jax._xla._factored import Perturbed
from spsa_jax._xla._store import stored

# A smaller leaf is quicker to perturb than a batch is to multiply by its factors.
_LARGE_LEAF = 2**12


class Series(NamedTuple):
    """Points that one function makes, as the objective takes them. A leaf may be `Perturbed`.

    Attributes:
      point: (number, the value before it or None) -> the point. It must wait for that value, or
        the compiler may make all the points first. The value is never NaN.
      count: The numbers run from 0 to this.
    """

    point: Callable[[Any, jax.Array | None], PyTree]
    count: int  # type: ignore[assignment]


class Points(abc.ABC):
    """Some points within the bounds. `len` counts them, and `+` lays them end to end."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def all(self) -> PyTree:
        """Return them, stacked on a leading axis. That takes a copy of the parameters for each."""

    def series(self, space: Space) -> list[Series]:
        """Return the functions that make them one by one."""
        rows = self.all()
        return [Series(lambda number, _: as_seen(space, _tree.row(rows, number)), len(self))]

    def made(self) -> Listed:
        """Return them held in full."""
        return Listed(self.all())

    def __add__(self, other: Points) -> Points:
        return Joined(self, other) if isinstance(other, Points) else NotImplemented


@node
class Listed(Points):
    """Points that are held in full."""

    rows: PyTree

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def all(self) -> PyTree:
        return self.rows


@node
class Here(Points):
    """The centre alone."""

    params: PyTree

    def __len__(self) -> int:
        return 1

    def all(self) -> PyTree:
        return _tree.as_row(self.params)

    def series(self, space: Space) -> list[Series]:
        return [Series(lambda *_: space.cast(self.params), 1)]


@node
class Joined(Points):
    """Some points, and then some more."""

    first: Points
    second: Points

    def __len__(self) -> int:
        return len(self.first) + len(self.second)

    def all(self) -> PyTree:
        return _low_rank.stack([self.first.all(), self.second.all()])

    def series(self, space: Space) -> list[Series]:
        return self.first.series(space) + self.second.series(space)


def may_stay_factored(leaf: jax.Array) -> bool:
    """Tell whether a low-rank probe is best not made. Outside a trace the loss may be NumPy's."""
    is_worthwhile = leaf.size >= _LARGE_LEAF and _switch.is_on("factored_probe")
    return is_worthwhile and _checks.is_traced(leaf)


def shifted(space: Space, params: PyTree, offset: PyTree, widths: PyTree) -> PyTree:
    """Return one of `Space.probe`'s points as the objective takes it, for an unscaled offset."""
    if not space.is_plain:
        row = _tree.as_row(space.scaled(_low_rank.dense(offset)))
        return as_seen(space, _tree.row(space.probe(params, row, space.scaled(widths)), 0))

    def leaf(x: jax.Array, seen: jax.Array, offset: Any) -> Any:
        if _low_rank.is_low_rank(offset) and may_stay_factored(x):
            return Perturbed(seen, offset, seen.dtype)
        return x + _sharding.like(x, _low_rank.dense, offset)

    return as_seen(space, jax.tree.map(leaf, params, space.cast(params), offset))


def as_seen(space: Space, point: PyTree) -> PyTree:
    """Return a point in working precision as the objective takes it."""
    leaves, structure = jax.tree.flatten(point, is_leaf=lambda x: isinstance(x, Perturbed))
    is_factored = [isinstance(x, Perturbed) for x in leaves]
    factored, arrays = _tree.partition(is_factored, zip(leaves, space.dtypes, strict=True))
    made = stored([x.astype(dtype) for x, dtype in arrays])
    return jax.tree.unflatten(structure, _tree.combine(is_factored, (x for x, _ in factored), made))
