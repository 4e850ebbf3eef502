"""A change to one part of a stored state, and how a list of them is applied."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import jax

from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._core._step import Iterate
from spsa_jax._storage._nested import Nested
from spsa_jax._trees._types import PyTree

Part = dict[str, Nested]


class Live(NamedTuple):
    """The call's first run as it starts, for what an older file does not hold.

    Attributes:
      objective: (point, step, number) -> value, if it may be called for the sake of a comparison.
    """

    method: Solver
    space: Space
    key: jax.Array
    iterate: Iterate
    objective: Callable[[PyTree, Any, Any], jax.Array] | None = None


class Change(abc.ABC):
    """How a format changed one kind of part, which it knows by the names in the newer layout.

    The leaves of a layout are those of a run's start. Any leaf may have a batch's axes in front.
    """

    names: Set[str]

    def applies_to(self, new: Part) -> bool:
        """Tell whether a part is of this kind."""
        return self.names <= new.keys()

    @abc.abstractmethod
    def before(self, new: Part) -> Nested:
        """Return the older layout, in its order."""

    @abc.abstractmethod
    def after(self, old: Any, new: Part, around: Sequence[Nested]) -> Part:
        """Return the entries that changed. `around` has the old parts that hold this one."""


def layout_before(changes: Sequence[Change], new: Nested) -> Nested:
    """Return a layout as it was before some changes."""
    if not isinstance(new, dict):
        return new
    parts = {name: layout_before(changes, part) for name, part in new.items()}
    change = _change_of(changes, new)
    return parts if change is None else change.before(parts)


def migrated(
    changes: Sequence[Change], old: Nested, new: Nested, around: Sequence[Nested] = ()
) -> Nested:
    """Return stored arrays in the layout `new`."""
    if not isinstance(new, dict):
        return old
    change = _change_of(changes, new)
    changed = {} if change is None else change.after(old, new, around)
    return {
        name: changed[name]
        if name in changed
        else migrated(changes, old.get(name, {}), part, (old, *around))
        for name, part in new.items()
    }


def without(part: Part, *names: str) -> Part:
    """Return a part less some of its entries."""
    return {name: entry for name, entry in part.items() if name not in names}


def _change_of(changes: Sequence[Change], new: Part) -> Change | None:
    return next((change for change in changes if change.applies_to(new)), None)
