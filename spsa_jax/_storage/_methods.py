"""How a checkpoint knows its method: by the public calls that make it, and by the user's hooks."""

from __future__ import annotations

import json
from typing import Any

import jax

from spsa_jax._core._hooks import Hooked
from spsa_jax._core._method import Solver
from spsa_jax._storage import _file
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._python_code import PythonCode
from spsa_jax._tracing._reach import Part
from spsa_jax._tracing._user_code import UserCode

# The argument that names a class of the user's. It is shown, and not compared.
_CLASS = "class"
_HOOKS = "hooks"


def settings(method: Solver) -> dict[str, Any]:
    """Return what a file says of a method."""
    description = json.loads(json.dumps(describe(method)))
    return {"method": description, _HOOKS: _hooks(method).describe()}


def require(saved: Checkpoint, method: Solver) -> None:
    """Refuse a checkpoint that was made with another method."""
    ours, theirs = settings(method)["method"], saved.settings["method"]
    if _unnamed(theirs) != _unnamed(ours):
        both = f"it has `method` = {_text(theirs)}, the call has {_text(ours)}"
        raise _file.refuse(saved.path, f"does not match this call: {both}")
    _hooks(method).require(saved, _HOOKS)


def require_default(saved: Checkpoint, default: Solver) -> None:
    """Refuse a checkpoint that was not made with the default method."""
    if saved.settings["method"] != settings(default)["method"]:
        cause = f"was made with {_text(saved.settings['method'])}; pass that method as `method=`"
        raise _file.refuse(saved.path, cause)


def describe(part: Any) -> Any:
    """Return a part as {function: arguments} for JSON. An argument that is None is left out.

    Functions from outside the library, such as an optax optimizer, are left to `_identity`.
    """
    if hasattr(part, "call"):
        function, arguments = part.call()
        described = {name: describe(x) for name, x in arguments.items() if x is not None}
        user = getattr(getattr(part, "code", None), "user", None)
        return {function: described if user is None else {**described, _CLASS: type(user).__name__}}
    if isinstance(part, UserCode) or callable(part):
        return "function"
    if part is None or isinstance(part, str | int | float):
        return part
    return [_file.digest(leaf) for leaf in jax.tree.leaves(part)]


def _hooks(method: Solver | None) -> PythonCode:
    """Return the identity of the hooks. Their trace would not do, since it holds code of ours."""
    classes = []
    while isinstance(method, Hooked):
        functions = {name: x for name, x in vars(method.user).items() if callable(x)}
        classes.append((type(method.user), functions))
        method = method.inner
    return PythonCode(Part(classes, "method"))


def _unnamed(part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    return {name: _unnamed(x) for name, x in part.items() if name != _CLASS}


def _text(part: Any) -> str:
    """Return a description written like a call."""
    if not isinstance(part, dict):
        return repr(part)
    ((function, arguments),) = part.items()
    shown = (
        f"{name}={_text(x)}" for name, x in arguments.items() if name != _CLASS and x != "function"
    )
    return f"{arguments.get(_CLASS, function)}({', '.join(shown)})"
