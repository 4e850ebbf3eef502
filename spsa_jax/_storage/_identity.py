"""Tell whether a checkpoint belongs to the traced functions in hand.

A traced function is known by a digest of its program and of the arrays that it closes over.
Another version of JAX may trace it differently, so its values at a few points are kept as well.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import optax

from spsa_jax._storage import _file, _migrations, _program_text, _samples
from spsa_jax._storage._file import Checkpoint
from spsa_jax._tracing import _staging, _user_code
from spsa_jax._tracing._fingerprint import digest, hash_of
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees._types import PyTree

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
        own = [f for f in _staging.functions_in(method) if f.role != _user_code.KNOWN_BY_CODE]
        self._groups = {_file.OF_METHOD: list(map(_Function, own))}
        if problem is not None:
            is_drawn = isinstance(start, Staged)
            near = None if is_drawn else _samples.Near(start, problem.space)
            objective = _Function(problem.objective, near, problem.args)
            observe = [_Function(problem.observe, near)] if problem.observe else []
            self._groups["`x0`"] = [_Function(start)] if is_drawn else []
            self._groups["`fun`, or what it closes over,"] = [objective]
            self._groups["`observe`"] = observe
            self._groups["`init` of the plant"] = (
                [_Function(problem.plant, near)] if problem.plant else []
            )

    def describe(self) -> dict[str, Any]:
        """Return the identity as JSON."""
        named = {name: [f.description for f in group] for name, group in self._groups.items()}
        return {"versions": _versions(), "named": named}

    def require(self, saved: Checkpoint) -> None:
        """Refuse a checkpoint that was written with other functions."""
        theirs = saved.settings["functions"]["named"]
        for name, functions in self._groups.items():
            if name in theirs:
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
        # A file outlives a change of all products to full precision.
        self._less_exact_digest = hash_of(text.replace("HIGHEST", "DEFAULT"), constants)
        self.description = {
            "digest": hash_of(text, constants),
            "data": sorted(set(map(digest, data))),
            "values": values,
        }

    def matches(self, stored: dict[str, Any], saved: Checkpoint) -> bool | None:
        """Tell whether it is the function that a file describes. None leaves that open."""
        with jax.enable_x64(self._x64):
            digests = self.description["digest"], *_migrations.digests(saved, self.staged)
        upgraded = saved.settings["functions"]["versions"] != _versions()
        is_same = stored["digest"] in (*digests, self._less_exact_digest)
        return is_same or (upgraded and _agree(stored, self.description))


def _require_group(saved: Checkpoint, name: str, stored: list[Any], ours: list[_Function]) -> None:
    if len(stored) != len(ours):
        what = "a function in `method`" if name == _file.OF_METHOD else name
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
        saved.warn_of_doubt("JAX or optax", what)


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
