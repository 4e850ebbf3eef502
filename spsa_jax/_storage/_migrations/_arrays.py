"""Name the arrays of an older file or optax state, and take them through each later format."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from spsa_jax._core._hooks import Wrapped
from spsa_jax._storage import _nested
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._migrations import _format_1, _format_3, _opening, _wrappers
from spsa_jax._storage._migrations._changes import Change, Live, layout_before, migrated
from spsa_jax._storage._nested import Nested

_BY_PATH = 4
_WAS_AUTO = (
    "Before version 0.3, `spsa()` was `spsa(method=auto())`. If the state is from there, write "
    "that, both for `like` and to train on."
)

# The changes on the way back from the present format, newest first.
History = Sequence[Sequence[Change]]


def groups(saved: Checkpoint, names: list[str], layout: Nested, live: Live | None) -> Nested:
    """Return some groups of a file in the present `layout`, or raise a `KeyError`."""
    stored = {name: saved.groups[name] for name in names if name in saved.groups}
    if saved.version >= _BY_PATH:
        return stored
    is_wrapper = live is not None and isinstance(live.method, Wrapped)
    if saved.version == 1 and live is not None:
        _opening.require_same(saved, live)

    def named(older: Nested) -> Nested:
        return {
            name: _by_position(older.get(name, {}), saved.leaves(name))
            for name in {*older, *stored}
        }

    for history in _histories(saved.version, is_wrapper):
        with contextlib.suppress(KeyError):
            old, new = _through(history, layout, named)
            if live is not None and is_wrapper and "position" in new["state"]:
                _wrappers.complete(saved, old, new, live)
            if "answer" in new.get("history", {}) and _answers_with_its_iterate(saved):
                new["history"]["answer"] = new["history"]["x"]
            return new
    raise KeyError


def _answers_with_its_iterate(saved: Checkpoint) -> bool:
    ((function, arguments),) = saved.settings["method"].items()
    return function in ("descent", "calibrated") and "average_from" not in arguments


def optax_state(stored: Any, layout: Nested) -> Nested:
    """Return a state of any format, nested or a list of leaves, in the present `layout`."""
    is_flat = isinstance(stored, list) and jax.tree_util.all_leaves(stored)

    def named(older: Nested) -> Nested:
        source = stored
        if is_flat and len(stored) == len(_nested.leaves(older)):
            source = _by_position(older, stored)
        return _nested.joined(
            (path, _array(source, path, like)) for path, like in _nested.items(older)
        )

    def as_numpy(older: Nested) -> Nested:
        return _nested.mapped(np.asarray, named(older))

    try:
        return named(layout)
    except KeyError as error:
        complaint = f"`stored` has nothing at {error}, so it is no state like `like`."
    for version, is_wrapper in (3, False), (3, True), (1, False), (1, True):
        for history in _histories(version, is_wrapper):
            with contextlib.suppress(KeyError):
                return _through(history, layout, as_numpy)[1]
    has_calibration = any("calibration" in path for path, _ in _nested.items(layout))
    raise ValueError(f"{complaint} {_WAS_AUTO}" if has_calibration else complaint)


def _array(stored: Any, path: _nested.Path, like: Any) -> Any:
    found = _nested.at(stored, path)
    if np.shape(found) != np.shape(like):
        raise ValueError(
            f"`stored` has shape {np.shape(found)} at {'/'.join(path)!r}; "
            f"`like` has {np.shape(like)}."
        )
    return found


def _histories(version: int, is_wrapper: bool) -> Iterator[History]:
    """Yield the ways in which a state may have come from a format."""
    oldest = [_format_1.CHANGES] if version == 1 else []
    if not is_wrapper:
        yield [_format_3.CHANGES, *oldest]
        return
    for is_first_kind in (True, False):
        of_wrapper = _wrappers.State(is_first_kind), _wrappers.Round(is_first_kind and version == 3)
        yield [_format_3.CHANGES, of_wrapper, *oldest]


def _through(
    history: History, layout: Nested, named: Callable[[Nested], Nested]
) -> tuple[Nested, Nested]:
    """Return the stored arrays as `named` finds them for their own layout, and then in this one."""
    if not history:
        old = named(layout)
        return old, old
    newest, *older = history
    old, arrays = _through(older, layout_before(newest, layout), named)
    return old, migrated(newest, arrays, layout)


def _by_position(layout: Nested, arrays: list[Any]) -> Nested:
    paths = [path for path, _ in _nested.items(layout)]
    if len(paths) != len(arrays):
        raise KeyError
    return _nested.joined(zip(paths, arrays, strict=True))
