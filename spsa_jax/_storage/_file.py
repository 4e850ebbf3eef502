"""The checkpoint file: a NumPy `.npz` archive with a JSON header, and no pickle.

The header holds "format", "version", "kind" (which front end wrote it) and "settings" (what must
agree for the run to carry on). The other members are arrays, each named by its path in a pytree,
as in "state/iterate/params/w".
"""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import json
import os
import time
import urllib.parse
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._storage import _nested
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

PathLike = str | os.PathLike[str]

_FORMAT = "spsa_jax checkpoint"
VERSION = 4
# Files keep all the functions of a method under this name.
OF_METHOD = "the optimizer or a schedule in `method`"
_HEADER = "header"
# A partial file this old was left by a process that was killed.
_ABANDONED_SECONDS = 3600
# A partial file is told from another writer's by so many random hexadecimal digits.
_PARTIAL_DIGITS = 8
_ZIP_MAGIC = b"PK\x03\x04"
# The settings show an array of up to so many numbers, so that a message can.
_MOST_NUMBERS_SHOWN = 8
# Saves are at least so many seconds apart, and take at most this share of the time.
_SAVE_SECONDS = 1.0
_SAVE_SHARE = 0.1


class CheckpointError(ValueError):
    """A checkpoint cannot be used. The file has not been changed."""


def refuse(path: PathLike, cause: str) -> CheckpointError:
    """Return the error for a checkpoint that cannot be used."""
    return CheckpointError(
        f"The checkpoint {os.fspath(path)!r} {cause}. The file was left alone; "
        "to start afresh, remove it or choose another path."
    )


def read_path(path: Any, name: str = "checkpoint") -> Path:
    """Return the file that the user means, wherever the working directory goes from here."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file; got {path!r}.")
    text = os.path.expanduser(os.fsdecode(path))
    if not os.path.basename(text) or os.path.isdir(text):
        raise ValueError(
            f"`{name}` must be the path of a file, but {text!r} names a folder. "
            f"Try {os.path.join(text, 'run.npz')!r}."
        )
    return Path(os.path.realpath(text))


@contextlib.contextmanager
def locked(path: Path, seconds: float = 0) -> Iterator[None]:
    """Be the only writer of a checkpoint. The lock ends with the process, however that ends."""
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), seconds)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise in_use(path) from None
    try:
        yield
    finally:
        lock.release()


def in_use(path: PathLike) -> CheckpointError:
    """Return the error for a checkpoint that has another writer."""
    return CheckpointError(
        f"The checkpoint {os.fspath(path)!r} is in use by another run. The file was left alone; "
        "wait for that run to end, or choose another path."
    )


def save(path: PathLike, kind: str, settings: dict[str, Any], groups: dict[str, PyTree]) -> None:
    """Write a `locked` checkpoint, so that a crash at any moment leaves the old file or the new."""
    arrays = {
        "/".join(urllib.parse.quote(name, safe="") for name in path): np.asarray(leaf)
        for path, leaf in _nested.items(_nested.of(groups))
    }
    header = {
        "format": _FORMAT,
        "version": VERSION,
        "kind": kind,
        "settings": settings,
        # NumPy stores bfloat16 as anonymous bytes.
        "dtypes": {name: array.dtype.name for name, array in arrays.items()},
    }
    members: dict[str, Any] = {**arrays, _HEADER: np.array(json.dumps(header))}
    target = Path(path)
    partial = target.with_name(f"{target.name}.{uuid.uuid4().hex[:_PARTIAL_DIGITS]}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_abandoned(path: Path) -> None:
    """Remove what killed processes left beside a checkpoint."""
    digits = "[0-9a-f]" * _PARTIAL_DIGITS
    for partial in path.parent.glob(f"{glob.escape(path.name)}.{digits}.partial"):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that has been read."""

    path: PathLike
    version: int
    settings: dict[str, Any]
    groups: dict[str, _nested.Nested]

    def require(self, settings: dict[str, Any]) -> None:
        """Refuse to go on unless the checkpoint was written with these settings."""
        for name, wanted in json.loads(json.dumps(settings)).items():
            found = self.settings.get(name)
            if found != wanted:
                raise refuse(
                    self.path,
                    f"does not match this call: it has `{name}` = {found}, the call has {wanted}",
                )

    def leaves(self, group: str) -> list[np.ndarray]:
        """Return the arrays of a group, in order."""
        return _nested.leaves(self.groups.get(group, {}))

    def warn_of_doubt(self, library: str, name: str) -> None:
        """Say that some part of the call cannot be compared."""
        _checks.warn(
            f"The checkpoint {str(self.path)!r} was written under another version of {library}, "
            f"and whether {name} is unchanged cannot be told. It is taken to be."
        )


def load(path: PathLike, kind: str) -> Checkpoint:
    """Read a checkpoint that the front end `kind` wrote."""
    with open(path, "rb") as file:
        if not _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):
            raise refuse(path, "is not a spsa_jax checkpoint")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive) if _HEADER in archive else {}
            header = json.loads(str(arrays.pop(_HEADER, "{}")))
        except (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError) as error:
            raise refuse(path, f"is truncated or corrupt ({type(error).__name__})") from error
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise refuse(path, "is not a spsa_jax checkpoint")
    if header["version"] > VERSION:
        raise refuse(path, f"has format version {header['version']}; upgrade spsa_jax to read it")
    if header["kind"] != kind:
        raise refuse(path, f"was written by `{header['kind']}`, not by `{kind}`")
    if not arrays.keys() >= header["dtypes"].keys():
        raise refuse(path, "is truncated or corrupt (arrays are missing)")
    groups = _nested.joined(
        (tuple(map(urllib.parse.unquote, name.split("/"))), arrays[name].view(jnp.dtype(dtype)))
        for name, dtype in header["dtypes"].items()
    )
    return Checkpoint(path, header["version"], header["settings"], groups)


def outline(tree: PyTree) -> list[str]:
    """Return the path, dtype and shape of each leaf."""
    return [
        f"{jax.tree_util.keystr(path)}{leaf.dtype.name}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def digest(array: Any) -> Any:
    """Return a short array's values, or a long one's checksum."""
    array = np.asarray(array)
    if array.size <= _MOST_NUMBERS_SHOWN:
        return array.astype(float).tolist()
    return f"crc32 {zlib.crc32(array.tobytes()):08x}"


class SaveTimer:
    """Says when to save."""

    def __init__(self) -> None:
        self._next = 0.0

    def due(self) -> bool:
        """Tell whether it is time to save."""
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Wrap a save, to learn what it costs."""
        start = time.monotonic()
        yield
        end = time.monotonic()
        self._next = max(end + _SAVE_SECONDS, start + (end - start) / _SAVE_SHARE)
