"""How a checkpoint describes its method."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import jax

from spsa_jax._core._method import Solver
from spsa_jax._storage import _file, _format_3
from spsa_jax._storage._file import Checkpoint
from spsa_jax._tracing import _user_code

# Formats 1 and 2 did not keep the names of the user's classes.
_UNNAMED = {"CustomMethod": "<your Method>", "CustomEstimator": "<your Estimator>"}


def settings(method: Solver) -> dict[str, Any]:
    """Return a method's description, which must match, and the names to show it with."""
    parts: list[Any] = [method, getattr(method, "estimator", None)]
    own = [part for part in parts if type(part).__name__ in _UNNAMED]
    classes = {type(part).__name__: type(part.code.user).__name__ for part in own}
    return {"method": json.loads(json.dumps(describe(method))), "classes": classes}


def require(saved: Checkpoint, method: Solver) -> None:
    """Refuse a checkpoint that was made with another method."""
    ours = settings(method)
    if _format_3.described(saved.settings["method"]) != ours["method"]:
        both = f"it has `method` = {_text(saved.settings)}, the call has {_text(ours)}"
        raise _file.refuse(saved.path, f"does not match this call: {both}")


def require_default(saved: Checkpoint, default: Solver) -> None:
    """Refuse a checkpoint that was not made with the default method."""
    if saved.settings["method"] != settings(default)["method"]:
        cause = f"was made with {_text(saved.settings)}; pass that method as `method=`"
        raise _file.refuse(saved.path, cause)


def describe(part: Any) -> Any:
    """Return a method's parts and hyperparameters in a form that JSON keeps.

    Functions from outside the library, such as an optax optimizer, are left to `_identity`.
    """
    if isinstance(part, _user_code.UserCode):
        return "function"
    if dataclasses.is_dataclass(part):
        ((kind, fields),) = _fields(part).items()
        return {kind: {name: describe(value) for name, value in fields.items()}}
    if callable(part):
        return "function"
    if part is None or isinstance(part, str | int | float):
        return part
    return [_file.digest(leaf) for leaf in jax.tree.leaves(part)]


def _fields(part: Any) -> dict[str, dict[str, Any]]:
    """Return a part's fields under its name. One that is stored otherwise says how."""
    if hasattr(part, "fields"):
        return part.fields()
    return {type(part).__name__: {f.name: getattr(part, f.name) for f in dataclasses.fields(part)}}


def _text(settings: dict[str, Any]) -> str:
    """Return a description written like a call."""
    classes = _UNNAMED | settings.get("classes", {})

    def text(part: Any) -> str:
        if not isinstance(part, dict):
            return str(part)
        ((kind, fields),) = part.items()
        shown = (f"{name}={text(value)}" for name, value in fields.items() if value != "function")
        return f"{classes.get(kind, kind)}({', '.join(shown)})"

    return text(settings["method"])
