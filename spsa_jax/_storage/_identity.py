"""Tell whether a checkpoint belongs to the traced functions in hand.

A traced function is known by a digest of its program and of the arrays that it closes over.
Another version of JAX may trace it differently, so its values at a few points are kept as well.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import optax

from spsa_jax._core._custom_method import wraps_a_built_in
from spsa_jax._storage import _file, _format_2, _format_3, _program_text, _samples
from spsa_jax._storage._file import Checkpoint
from spsa_jax._tracing import _staging
from spsa_jax._tracing._fingerprint import digest, hash_of
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

# Files keep all the functions of a method under this name.
_METHOD = "the optimizer or a schedule in `method`"
# Values agree within this share of their range over the points, plus so many roundings.
_SHARE = 1e-3
_ROUNDINGS = 64
# Smaller closed-over arrays may be JAX's own, and change with its version.
_DATA_SIZE = 16


def _versions() -> list[str]:
    return [jax.__version__, optax.__version__]


class TracedFunctions:
    """The identity of a method's functions, and of a problem's as the user wrote it."""

    def __init__(self, method: PyTree, problem: Any = None, start: PyTree = None) -> None:
        methods = method if isinstance(method, tuple) else (method,)
        wrappers = list(filter(wraps_a_built_in, methods))
        states = [wrapper.code.init.output_shapes() for wrapper in wrappers]
        # The last format in which a wrapped method traced differently. Format 2 did not tell it of
        # its space, and format 3 had another `calibrated`.
        self._traced_otherwise = 3 if _format_3.differs(states) else 2 if wrappers else 0
        self._groups = {_METHOD: list(map(_Function, _staging.functions_in(method)))}
        if problem is not None:
            is_drawn = isinstance(start, Staged)
            near = None if is_drawn else _samples.Near(start, problem.space)
            objective = _Function(problem.objective, near, problem.args)
            observe = [_Function(problem.observe, near)] if problem.observe else []
            self._groups["`x0`"] = [_Function(start)] if is_drawn else []
            self._groups["`fun`, or what it closes over,"] = [objective]
            self._groups["`observe`"] = observe

    def describe(self) -> dict[str, Any]:
        """Return the identity as JSON."""
        named = {name: [f.description for f in group] for name, group in self._groups.items()}
        return {"versions": _versions(), "named": named}

    def require(self, saved: Checkpoint) -> None:
        """Refuse a checkpoint that was written with other functions."""
        theirs = saved.settings["functions"]["named"]
        for name, functions in self._groups.items():
            if name == _METHOD and saved.identity_version <= self._traced_otherwise:
                _warn_of_doubt(saved, "spsa_jax", "`method`")
            elif name in theirs:
                _require_group(saved, name, theirs[name], functions)


class _Function:
    """The identity of one function. `near` and `args` are those of `_samples.values`."""

    def __init__(
        self, staged: Staged, near: _samples.Near | None = None, args: list[Any] | None = None
    ) -> None:
        self.staged = staged
        self._x64 = jax.enable_x64.value
        inlined = staged.with_data_as_leaves()
        text = _program_text.text_of(inlined.program.jaxpr)
        data = [array for array in staged.constants if np.size(array) > _DATA_SIZE]
        # A call into Python may be noisy or costly, and `nfev` must count it.
        values = None if staged.program.callbacks() else _samples.values(inlined, near, args)
        constants = list(map(digest, inlined.constants))
        # Our own code within it, as `mean_field` in `observe`, once left its products unmarked.
        self._unmarked_digest = hash_of(text.replace("HIGHEST", "DEFAULT"), constants)
        self.description = {
            "digest": hash_of(text, constants),
            "data": sorted(set(map(digest, data))),
            "values": values,
        }

    def matches(self, stored: dict[str, Any], saved: Checkpoint) -> bool | None:
        """Tell whether it is the function that a file describes. None leaves that open."""
        ours = self.description["digest"]
        if saved.identity_version == 2:
            with jax.enable_x64(self._x64):
                ours = _format_2.digest_of(self.staged)
        upgraded = saved.settings["functions"]["versions"] != _versions()
        is_same = stored["digest"] in (ours, self._unmarked_digest)
        return is_same or (upgraded and _agree(stored, self.description))


def _require_group(saved: Checkpoint, name: str, stored: list[Any], ours: list[_Function]) -> None:
    if len(stored) != len(ours):
        what = "a function in `method`" if name == _METHOD else name
        raise _file.refuse(saved.path, f"does not match this call: {what} differs")
    doubts = []
    for description, function in zip(stored, ours, strict=True):
        what = function.staged.role or name
        verdict = function.matches(description, saved)
        if verdict is False:
            raise _file.refuse(saved.path, f"does not match this call: {what} differs")
        if verdict is None:
            doubts.append(what)
    for what in dict.fromkeys(doubts):
        _warn_of_doubt(saved, "JAX or optax", what)


def _warn_of_doubt(saved: Checkpoint, library: str, name: str) -> None:
    _checks.warn(
        f"The checkpoint {str(saved.path)!r} was written under another version of {library}, and "
        f"whether {name} is unchanged cannot be told. It is taken to be."
    )


def _agree(old: dict[str, Any], new: dict[str, Any]) -> bool | None:
    """Compare two functions by their values. None means that those leave it open."""
    if old["values"] is None or new["values"] is None:
        return None
    before, now = (np.nan_to_num(f["values"], posinf=0, neginf=0) for f in (old, new))
    if before.shape != now.shape or not before.size:
        return None if before.size else True
    gap = abs(before - now)
    rounding = _ROUNDINGS * np.finfo(np.float32).eps * abs(before)
    allowed = _SHARE * np.ptp(before, axis=0) + rounding
    if np.all(gap <= allowed):
        return True if old["data"] == new["data"] else None
    # Chaos magnifies rounding, and a new JAX may draw other noise from the same key.
    sensitivity = abs(np.subtract(*np.split(before, 2))).max(axis=0)
    return None if np.all(gap <= allowed + 2 * sensitivity) else False
