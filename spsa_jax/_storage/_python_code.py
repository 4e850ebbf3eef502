"""Tell whether a checkpoint belongs to the Python code in hand: an objective, or callbacks.

Such code cannot be traced, and is not called for this. It is known by all that it reaches.
"""

from __future__ import annotations

import collections
import re
import sys
import types
from collections.abc import Callable, Mapping, Sized
from typing import Any, NamedTuple

from spsa_jax._storage import _file, _migrations
from spsa_jax._storage._file import Checkpoint
from spsa_jax._tracing import _fingerprint, _reach
from spsa_jax._tracing._reach import Part, Standing
from spsa_jax._user import _checks

# Kinds of part. Other data means another problem. Other code or another detail may not, since a
# repair or a line of logging changes those too.
DATA = "data"
CODE = "code"
DETAIL = "detail"
_MOST_NAMES_SHOWN = 5


class Entry(NamedTuple):
    """The parts of one kind that have one name, starting from `root`: "fun" or "args"."""

    root: str
    name: str
    kind: str

    def __str__(self) -> str:
        name = f"`{self.name or self.root}`"
        return f"the code of {name}" if self.kind == CODE else name


class PythonCode:
    """The identity of code that is not traced.

    What the run itself changes, such as a log of calls, is state and not data, and is left out.
    So are random generators.
    """

    def __init__(self, fun: Part, args: tuple[Any, ...] = ()) -> None:
        self._roots = {"fun": fun, "args": Part(args, "args", Standing.GIVEN)}
        self._digests = self._survey()
        self._changing: set[tuple[str, str]] = set()

    @classmethod
    def of_objective(cls, fun: Callable[..., Any], args: tuple[Any, ...]) -> PythonCode:
        """Return the identity of an objective of `minimize`."""
        return cls(Part(fun), args)

    @classmethod
    def of_callbacks(cls, callbacks: list[Any]) -> PythonCode:
        """Return the identity of the functions that a compiled program calls."""
        return cls(Part(callbacks, "callbacks"))

    def describe(self) -> dict[str, Any]:
        """Return the identity as JSON."""
        now = self._survey()
        changed = [entry for entry, digest in self._digests.items() if now.get(entry) != digest]
        self._changing |= {(entry.root, entry.name) for entry in changed}
        return {
            "python": list(sys.version_info[:2]),
            "digests": [[*e, digest] for e, digest in self._digests.items() if self._is_steady(e)],
            "changing": sorted(self._changing),
        }

    def require(self, saved: Checkpoint, setting: str = "objective") -> None:
        """Refuse a checkpoint with other data. Warn of changes that may be harmless."""
        theirs = saved.settings.get(setting)
        if theirs is None:
            return
        if (found := _migrations.python_changes(theirs, self._roots)) is not None:
            changes = [Entry(*change) for change in found]
        else:
            self._changing |= {(root, name) for root, name in theirs["changing"]}
            changes = self._changes_since(theirs)
        if theirs["python"] != list(sys.version_info[:2]):
            changes = [entry for entry in changes if entry.kind != CODE]
        _report(saved, changes)

    def _changes_since(self, theirs: dict[str, Any]) -> list[Entry]:
        """Return what differs. A part that is gone shows as a change in what held it."""
        present = {(entry.root, entry.name) for entry in self._digests}
        changes = []
        for *fields, digest in theirs["digests"]:
            entry = Entry(*fields)
            if entry in self._digests and self._digests[entry] != digest:
                changes.append(entry)
            elif entry not in self._digests and (entry.root, entry.name) in present:
                changes.append(entry._replace(kind=DETAIL))
        return changes

    def _is_steady(self, entry: Entry) -> bool:
        """Tell whether the run leaves an entry alone, and the lists that it has a place in."""
        indices = re.finditer(r"""\[(?!['"])""", entry.name)  # and not the keys of a dict
        lists = [entry.name[: index.start()] for index in indices]
        return not any((entry.root, holder) in self._changing for holder in (entry.name, *lists))

    def _survey(self) -> dict[Entry, str]:
        found = collections.defaultdict(list)
        for root, start in self._roots.items():
            for part in _reach.reach(start):
                if (kind := _kind(part)) is not None:
                    found[Entry(root, part.name, kind)].append((part.position, _summary(part)))
        return {entry: _fingerprint.hash_of(*sorted(parts)) for entry, parts in found.items()}


def _kind(part: Part) -> str | None:
    """Return what a change in a part would mean, or None if it means nothing."""
    item = part.item
    is_array = _reach.is_array(item) and len(getattr(item, "shape", ())) > 0
    if isinstance(item, _reach.GENERATORS):
        return None
    if part.standing == Standing.INTERNAL:
        return DETAIL if is_array else None
    if part.alias is not None:
        return DETAIL
    if isinstance(item, types.FunctionType) and (_reach.is_users(item) or not part.name):
        return CODE
    if is_array and part.standing <= Standing.HELD:
        return DATA
    # Within an object, a flag is as likely to say that an instrument is back.
    is_inner_flag = isinstance(item, bool) and not re.fullmatch(r"args\[\d+\]", part.name)
    is_plain = _reach.is_value(item) or type(item) in (list, tuple)
    return DATA if part.standing == Standing.GIVEN and is_plain and not is_inner_flag else DETAIL


def _summary(part: Part) -> str:
    """Return what there is to say of a part itself, without its own parts."""
    item = part.item
    if part.alias is not None:
        return f"the same as {part.alias}"
    if _reach.is_value(item):
        return _reach.content(item)
    if _kind(part) == CODE:
        return _fingerprint.hash_of_code(item.__code__)
    if isinstance(item, Mapping | list | tuple | set | frozenset | collections.deque):
        return _outline(item)
    is_named = callable(item) or isinstance(item, types.ModuleType)
    name = getattr(item, "__name__", None) if is_named else None
    return name if isinstance(name, str) else type(item).__name__


def _outline(collection: Sized) -> str:
    if type(collection) is dict:
        return repr(sorted(repr(key) for key in collection if _reach.is_atom(key)))
    length = _reach.attempt(len, collection)  # A mapping may stand for a file that is closed.
    return type(collection).__name__ if length is None else f"{length} entries"


def _report(saved: Checkpoint, changes: list[Entry]) -> None:
    # In code that has changed, a name may stand for something else.
    rewritten = [entry for entry in changes if entry.kind == CODE]
    changes = [entry for entry in changes if not any(_holds(code, entry) for code in rewritten)]
    if data := [entry for entry in changes if entry.kind == DATA]:
        what = "`args`" if data[0].root == "args" else "what `fun` closes over"
        raise _file.refuse(saved.path, f"does not match this call: {what} differs, in {data[0]}")
    if changes:
        names = list(dict.fromkeys(map(str, changes)))
        more = " and more" if len(names) > _MOST_NAMES_SHOWN else ""
        _checks.warn(
            f"Since the checkpoint {str(saved.path)!r} was written, "
            f"{', '.join(names[:_MOST_NAMES_SHOWN])}{more} changed. The run carries on; if this is "
            "another problem, choose another path."
        )


def _holds(code: Entry, entry: Entry) -> bool:
    """Tell whether an entry is reached by way of some code."""
    is_below = not code.name or f"{entry.name}.".startswith(f"{code.name}.")
    return entry != code and entry.root == code.root and is_below
