"""Read a checkpoint, of any format, into the pytrees of a call."""

from __future__ import annotations

from typing import Any

import jax

from spsa_jax._core._method import Solver
from spsa_jax._storage import _file, _methods, _migrations, _nested
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._migrations import Live
from spsa_jax._trees._types import PyTree


def load(path: _file.PathLike, kind: str) -> Checkpoint:
    """Read a checkpoint that the front end `kind` wrote."""
    return _migrations.with_present_header(_file.load(path, kind))


def require(saved: Checkpoint, settings: dict[str, Any], method: Solver) -> Checkpoint:
    """Refuse a checkpoint with other settings or another method. Return it as it was compared."""
    saved = _migrations.comparable(saved, settings | _methods.settings(method))
    saved.require(settings)
    _methods.require(saved, method)
    return saved


def read(saved: Checkpoint, like: dict[str, PyTree], live: Live | None = None) -> dict[str, PyTree]:
    """Return some groups with the structure of `like`, whatever the shapes of their arrays."""
    layout = _nested.of(like)
    try:
        groups = _migrations.groups(saved, list(like), layout, live)
        if len(_nested.leaves(groups)) != len(_nested.leaves(layout)):
            raise KeyError
        return _nested.filled(like, groups)
    except KeyError:
        raise _mismatch(saved, like) from None


def restore(saved: Checkpoint, like: dict[str, PyTree], live: Live | None = None) -> PyTree:
    """Return some groups with the structure, shapes and dtypes of `like`."""
    groups = read(saved, like, live)
    if not jax.tree.all(
        jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), groups, like)
    ):
        raise _mismatch(saved, like)
    return groups


def _mismatch(saved: Checkpoint, like: dict[str, PyTree]) -> Exception:
    return _file.refuse(
        saved.path,
        f"does not match this call: its {next(iter(like))} has other shapes or dtypes, "
        "so `method`, `x0` or `observe` differs",
    )
