"""From a `Method` that called a built-in one, to the `Wrapper` that has taken its place.

Its state was a dict with the wrapped state under "inner", or that state alone. Its rounds kept ξ,
and in format 3 also the wrapped method's query, if the points were that one's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from spsa_jax._core._directions import Drawn
from spsa_jax._storage import _nested
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._migrations import _format_3, _units
from spsa_jax._storage._migrations._changes import Change, Live, Part, without
from spsa_jax._storage._nested import Nested


class State(Change):
    """The part that holds a method's state: an iterate, or an optax state.

    Attributes:
      is_bare: Whether a wrapper with no state of its own kept the wrapped one with no dict.
    """

    def __init__(self, is_bare: bool) -> None:
        self.is_bare = is_bare

    def applies_to(self, new: Part) -> bool:
        is_holder = "stats" in new or {"seed", "streak"} <= new.keys()
        return is_holder and _is_of_wrapper(new.get(_name_of_state(new)))

    def before(self, new: Part) -> Part:
        name = _name_of_state(new)
        return new | {name: self._before(new[name])}

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        name = _name_of_state(new)
        return {name: self._after(old[name], new[name])}

    def _before(self, new: Nested) -> Nested:
        if not _is_of_wrapper(new):
            return new
        inner, own = self._before(new.get("inner", {})), new.get("own", {})
        if not isinstance(own, dict):
            raise KeyError  # Its place among the others is not known.
        return inner if self.is_bare and not own else dict(sorted({**own, "inner": inner}.items()))

    def _after(self, old: Nested, new: Nested) -> Nested:
        if not _is_of_wrapper(new):
            return old
        if self.is_bare and "own" not in new:
            return {"inner": self._after(old, new["inner"])}
        inner = self._after(old.get("inner", {}), new.get("inner", {}))
        return {"inner": inner, "own": without(old, "inner")}


def _name_of_state(holder: Part) -> str:
    return "state" if "stats" in holder else "inner"


def _is_of_wrapper(state: Nested) -> bool:
    return isinstance(state, dict) and bool(state) and state.keys() <= {"inner", "own"}


class Round(Change):
    """A query. Unless the wrapped method's was kept, `complete` must make it."""

    names = frozenset({"points", "direction", "gain"})

    def __init__(self, has_inner_query: bool) -> None:
        self.has_inner_query = has_inner_query

    def before(self, new: Part) -> Part:
        xi = {"xi": new["points"]}
        return new | {"direction": xi | {"query": new} if self.has_inner_query else xi}

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        if self.has_inner_query:
            return {"direction": old["direction"]["query"]["direction"]}
        return {"direction": _nested.mapped(lambda x: np.zeros(x.shape, x.dtype), new["direction"])}


def complete(saved: Checkpoint, old: Part, new: Part, live: Live) -> None:
    """Make, within the migrated groups of an `Optimizer`, what a wrapper's file does not hold."""
    position = new["state"]["position"]
    if live.space.scale is not None:
        _units.convert(saved, position["iterate"].get("state", {}), live)
    iterate = _nested.filled(live.iterate, position["iterate"])
    rounds = [(old["state"]["position"], position)]
    rounds += [(old["tickets"], new["tickets"])] if "tickets" in new else []
    for stored, migrated in rounds:
        query = stored["observation"]["query"]
        if "query" not in query["direction"]:
            migrated["observation"]["query"] = _proposed_again(live, iterate, query)


def _proposed_again(live: Live, iterate: Any, query: Part) -> Part:
    """Return the queries that the method makes of the ξ of stored ones, with the stored points."""
    method = live.method

    def own_draws(xi: np.ndarray) -> np.ndarray:
        # `calibrated` was handed the last step's draws too.
        return xi if len(xi) == method.probes else xi[method.probes :] / _format_3.UNIT_VARIANCE

    def propose(xi: Any) -> Any:
        center = iterate.center(iterate.stats.steps, live.space, live.key)
        return method.propose(center, Drawn(jax.tree.map(own_draws, xi))).made()

    xi = _nested.filled(iterate.params, query["direction"]["xi"])
    made = (jax.vmap(propose) if np.ndim(query["gain"]) else propose)(xi)
    return _nested.of(jax.device_get(made)) | {"points": {"rows": query["points"]}}
