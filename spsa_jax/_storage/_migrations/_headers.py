"""Bring an older file's settings into the present form, less what cannot be compared."""

from __future__ import annotations

import dataclasses
from typing import Any

from spsa_jax._storage import _file
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._migrations import _format_2
from spsa_jax._tracing._reach import Part
from spsa_jax._tracing._staging import Staged

_BY_CALL = 4
# In "functions", the format whose digests they are, if those are not the present ones.
_DIGESTS = "format of the digests"
# The settings that format 2 added.
_OF_DATA = "args", "x0 or state", "common_noise", "labels of x0"
_FUNCTIONS = {
    "Auto": "auto",
    "Calibrated": "calibrated",
    "CustomEstimator": "Estimator",
    "CustomMethod": "Method",
    "Descent": "descent",
    "DistanceGain": "distance_gain",
    "Markov": "markov",
    "MovingAverage": "moving_average",
    "ObjectiveGain": "objective_gain",
    "OnePoint": "one_point",
    "PowerLaw": "power_law",
    "Sinusoids": "sinusoids",
    "StateGain": "state_gain",
    "TwoPoint": "two_point",
}
_ARGUMENTS = {"distribution": "draw", "sequence": "exploration"}
_DEFAULTS: dict[str, dict[str, Any]] = {"Auto": {"probes": 1}, "Descent": {"error_bars": False}}


def with_present_header(saved: Checkpoint) -> Checkpoint:
    """Return a file with its method described by public calls."""
    if saved.version >= _BY_CALL:
        return saved
    settings = dict(saved.settings)
    settings["method"] = _described(settings["method"], settings.pop("classes", {}))
    settings["functions"] = settings.get("functions", {"named": {}})
    if saved.version == 2:
        settings["functions"] = {**settings["functions"], _DIGESTS: 2}
    return dataclasses.replace(saved, settings=settings)


def comparable(saved: Checkpoint, ours: dict[str, Any]) -> Checkpoint:
    """Return a file that has the call's own settings wherever its format cannot tell."""
    settings = dict(saved.settings)
    if saved.version == 1:
        settings |= {name: ours[name] for name in _OF_DATA if name in ours}
    wrapper, stored = (x["method"].get("Method", {}) for x in (ours, settings))
    is_alike = all(stored.get(name) == wrapper.get(name) for name in ("probes", "points_per_step"))
    if saved.version < _BY_CALL and "inner" in wrapper and is_alike:
        saved.warn_of_doubt("spsa_jax", "`method`")
        named = {
            name: x for name, x in settings["functions"]["named"].items() if name != _file.OF_METHOD
        }
        settings |= {
            "method": ours["method"],
            "functions": settings["functions"] | {"named": named},
        }
    return dataclasses.replace(saved, settings=settings)


def digests(saved: Checkpoint, function: Staged) -> list[str]:
    """Return the older digests by which a file may know a traced function."""
    return [_format_2.digest_of(function)] if _DIGESTS in saved.settings["functions"] else []


def python_changes(stored: dict[str, Any], roots: dict[str, Part]) -> list[Any] | None:
    """Return the changes in a Python objective that an older format describes, and else None."""
    return None if "digests" in stored else list(_format_2.changes(stored, roots))


def _described(part: Any, classes: dict[str, str]) -> Any:
    if not isinstance(part, dict):
        return part
    ((kind, fields),) = part.items()
    function = _FUNCTIONS.get(kind, kind)
    if kind == "WithLastStep":
        function, fields = "iid", {"draw": "uniform", "rank": 1}
    elif kind == "Exploration":
        function = "iid" if fields["scale"] is None else "zigzag"
    elif kind in ("Markov", "StateGain"):
        fields = {}
    elif kind in ("CustomMethod", "CustomEstimator"):
        sizes = dict(
            zip(("probes", "points_per_step"), map(int, fields.get("sizes", ())), strict=False)
        )
        fields = (
            fields | sizes | {"code": None, "sizes": None, "class": classes.get(kind, function)}
        )
    arguments = {
        _ARGUMENTS.get(name, name): _described(x, classes)
        for name, x in fields.items()
        if x is not None
    }
    return {function: _DEFAULTS.get(kind, {}) | arguments}
