"""From formats 2 and 3, which have one layout but for the rounds of a wrapper."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spsa_jax._storage import _nested
from spsa_jax._storage._migrations._changes import Change, Part, without
from spsa_jax._storage._nested import Nested

# The model of `auto` has this credit for each parameter, and for two more.
_CREDIT = 20
# The directions of `calibrated` were stored at this multiple of its draws.
UNIT_VARIANCE = math.sqrt(3)
_ALONG_LAST_STEP = -2


def _filled(new: Nested, numbers: dict[str, Any] | None = None) -> Nested:
    """Return a new part with zeros, but for the leaves with these names."""
    return _nested.joined(
        (path, np.full(leaf.shape, (numbers or {}).get(path[-1], 0), leaf.dtype))
        for path, leaf in _nested.items(new)
    )


class _Added(Change):
    """Some entries are new, and start as zeros."""

    def __init__(self, names: set[str], *added: str) -> None:
        self.names = names
        self._added = added

    def before(self, new: Part) -> Part:
        return without(new, *self._added)

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        return {name: _filled(new[name]) for name in self._added if name in new}


class _Limit(_Added):
    def applies_to(self, new: Part) -> bool:
        return (
            super().applies_to(new)
            and isinstance(new["progress"], dict)
            and "tally" in new["progress"]
        )


class _Auto(Change):
    """The audit and the vigil are new. The audit's search starts at `x0`."""

    names = frozenset({"search", "evidence", "audit", "vigil"})

    def before(self, new: Part) -> Part:
        return without(new, "audit", "vigil")

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        inf = np.inf
        firsts = {
            "periods": 1,
            "earlier": inf,
            "lowest": inf,
            "levels": [inf, -inf],
            "is_dormant": 1,
        }
        audit = _filled(without(new["audit"], "search"), firsts)
        if "search" in new["audit"]:
            start = old["evidence"]["start"]
            audit["search"] = {"center": start, "answer": start, "log_gain": audit["taken"]}
        vigil = {"limit": inf, "least_limit": -inf, "start_range": inf, "is_calm": 1}
        return {"audit": audit, "vigil": _filled(new["vigil"], vigil)}


class _ModelSearch(Change):
    names = frozenset({"model", "search_mean", "spent_credit"})

    def before(self, new: Part) -> Part:
        older = {"search_mean": "scout", "spent_credit": "stalled"}
        return {older.get(name, name): entry for name, entry in new.items()}

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        # Format 2 counted every step of a leading model under noise, and ignored the sum.
        is_excess = old["leads"] & (old["stalled"] > _CREDIT * (old["scout"].shape[-1] + 2))
        return {"search_mean": old["scout"], "spent_credit": np.where(is_excess, 0, old["stalled"])}


class _Calibrated(Change):
    """It had one gain, which every leaf gets. Nothing counts as won, and the trials begin anew."""

    names = frozenset({"calibration", "last_step", "last_weights"})

    def before(self, new: Part) -> Part:
        names = """next_gain reach has_tied step_size readings spread bend dip signal last_direction
            last_slope last_drop"""
        scalars = dict.fromkeys(names.split(), new["calibration"]["step_size"])
        return scalars | {"last_direction": new["last_weights"]}

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        state = _filled(new["calibration"], {"leap": 4})
        leaves, probes = state["gains"].shape[-1], old["last_direction"].shape[-1]
        readings = old["readings"]
        state |= {name: old[name] for name in ("step_size", "last_slope", "last_drop")}
        state["reaches"] += np.maximum(old["next_gain"], old["reach"])[..., None]
        state["gains"] += old["next_gain"][..., None]
        state["means"] |= {name: old[name] for name in ("spread", "bend", "dip", "signal")}
        state["means"] |= {"lines": readings, "probe_bend": old["bend"]}
        state["means"]["signal_variance"] += 1 / (probes - 1)

        due = np.ceil(np.minimum(0.3 * readings, 1.5 * np.sqrt((leaves - 0.9) * readings)))
        in_round = leaves + 1 if leaves > 1 else 1
        state["trials"] |= {
            "readings": readings.astype(np.int32),
            "made": (np.maximum(due - 1, 0) // in_round * in_round).astype(np.int32),
            "ties": old["has_tied"].astype(readings.dtype),
        }
        last_step = _steps(around) - np.int32(1)
        return {"calibration": state, "last_step": last_step, "last_weights": old["last_direction"]}


def _steps(around: Sequence[Nested]) -> np.ndarray:
    """Return the count of the run or the optax state that holds a method's state."""
    return next(p.get("stats", p)["steps"] for p in around if "streak" in p.get("stats", p))


class Query(Change):
    """Points and directions were bare trees."""

    names = frozenset({"points", "direction", "gain"})

    def applies_to(self, new: Part) -> bool:
        return super().applies_to(new) and _is_held(new["points"])

    def before(self, new: Part) -> Part:
        direction = new["direction"]
        if _is_held(direction):
            direction = direction["rows"]
        elif "pair" in direction:
            direction = {
                "rows": direction["draws"]["rows"],
                "least": new["gain"],
                "reach": new["gain"],
            }
        return {"points": new["points"]["rows"], "direction": direction, "gain": new["gain"]}

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        changed = {"points": {"rows": old["points"]}, "direction": old["direction"]}
        if _is_held(new["direction"]):
            changed["direction"] = {"rows": old["direction"]}
        elif "pair" in new["direction"]:
            rows = _nested.mapped(lambda x: x / UNIT_VARIANCE, old["direction"]["rows"])
            batch = np.shape(old["gain"])
            sizes = [math.prod(x.shape[len(batch) + 1 :]) for x in _nested.leaves(rows)]
            steps = around[-1]["state"]["position"]["iterate"]["stats"]["steps"]
            numbers = {"pair": _ALONG_LAST_STEP, "sizes": sizes, "step": steps}
            asked = _filled(without(new["direction"], "draws"), numbers)
            changed["direction"] = asked | {"draws": {"rows": rows}}
            changed["is_outlying"] = np.zeros(new["is_outlying"].shape, bool)
        return changed


class Records(Change):
    """The history of `run` had no answers. Those that `_arrays` cannot tell are NaN."""

    names = frozenset({"x", "value", "gain", "answer"})

    def before(self, new: Part) -> Part:
        return without(new, "answer")

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        return {"answer": _nested.mapped(lambda x: np.full_like(x, np.nan), old["x"])}


def _is_held(part: Nested) -> bool:
    return isinstance(part, dict) and part.keys() == {"rows"}


OF_STATES = (
    _Added({"steps", "skipped", "streak", "trend"}, "trend", "links"),
    _Limit({"estimator", "progress"}, "progress"),
    _Auto(),
    _ModelSearch(),
    _Calibrated(),
)
CHANGES = *OF_STATES, Query(), Records()
