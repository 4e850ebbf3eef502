"""Tell whether a checkpoint belongs to the problem in hand.

A traced function is known by a digest of its program and of the arrays that it closes over.
Another version of JAX may trace it differently, so its values at a few points are kept as well.
A Python objective cannot be traced or called for this, so it is known by the data within reach.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import numbers
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spsa_jax._storage import _file
from spsa_jax._storage._file import Checkpoint
from spsa_jax._util import _checks, _staging
from spsa_jax._util._fingerprint import digest
from spsa_jax._util._form import is_pandas
from spsa_jax._util._staging import Staged
from spsa_jax._util._types import PyTree

# A function is tried at one point for each of these, which its integer arguments take.
_COUNTS = (0, 1, 7, 100, 10**4, 10**6)
# The most numbers kept of each result.
_KEPT = 32
# Values agree within this share of their range over the points, plus so many roundings.
_SHARE, _ROUNDINGS = 1e-3, 64
# Smaller closed-over arrays may be JAX's own, and change with its version.
_DATA_SIZE = 16
# How many containers and objects deep to look for a Python objective's data.
_DEPTH = 4


def _hash(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _versions() -> list[str]:
    return [jax.__version__, optax.__version__]


def functions_of(method: PyTree, problem: Any = None, start: PyTree = None) -> Any:
    """Return the identity of a staged method's functions, and of a problem's, as JSON."""
    found = [_function(staged) for staged in _staging.functions_in(method)]
    named = {"the optimizer or a schedule in `method`": found}
    if problem is not None:
        is_drawn = isinstance(start, Staged)
        near = None if is_drawn else (start, problem.space)
        named["`x0`"] = [_function(start)] if is_drawn else []
        named["`fun`, or what it closes over,"] = [_function(problem.objective, near, problem.args)]
        named["`observe`"] = [_function(problem.observe, near)] if problem.observe else []
    return {"versions": _versions(), "named": named}


def _function(staged: Staged, near: Any = None, args: list[Any] | None = None) -> dict[str, Any]:
    constants = list(map(digest, staged.constants))
    sizes = map(np.size, staged.constants)
    return {
        "digest": _hash(_staging.lowered_text(staged.program.jaxpr), constants),
        "data": sorted({c for c, size in zip(constants, sizes, strict=True) if size > _DATA_SIZE}),
        # A call into Python may be noisy or dear, and `nfev` must count it.
        "values": None if staged.program.callbacks() else _values(staged, near, args),
    }


def _values(staged: Staged, near: Any, args: list[Any] | None) -> list[Any]:
    """Return a function's values at fixed points, then at their neighbours with other keys."""
    generator = np.random.RandomState(0)  # whose stream NumPy keeps frozen

    def make_up(like: Any, start: Any = None) -> Any:
        shape = (len(_COUNTS), *like.shape)
        if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0, impl="threefry2x32"), 2 * len(_COUNTS))
        if like.dtype == np.uint32:
            return generator.randint(2**31, size=(2 * len(_COUNTS), *like.shape)).astype(np.uint32)
        if not jnp.issubdtype(like.dtype, jnp.floating):
            return np.broadcast_to(2 * _COUNTS, (*like.shape[::-1], 2 * len(_COUNTS))).T.astype(
                like.dtype
            )
        points = generator.uniform(0.1, 1, shape)
        if start is not None:
            start = np.asarray(start, float)
            points = start + (points - 0.5) * (1 + abs(start))
        neighbours = points * (1 + 2 * float(jnp.finfo(like.dtype).eps))
        return np.concatenate([points, neighbours]).astype(like.dtype)

    shapes = list(staged.input_shapes())[: None if args is None else -1]
    inputs = jax.tree.map(make_up, shapes)
    if near is not None:
        start, space = near
        inputs[0] = space.cast(space.project(jax.tree.map(make_up, shapes[0], start)))
    outputs = jax.tree.leaves(
        jax.device_get(_try_at(staged, inputs, [] if args is None else [args]))
    )
    flat = np.hstack([np.real(x).astype(float).reshape(len(x), -1) for x in outputs] or [[[]]])
    return flat[:, :: max(1, flat.shape[1] // _KEPT)].tolist()


@jax.jit
def _try_at(staged: Staged, inputs: list[PyTree], shared: list[PyTree]) -> PyTree:
    if not jax.tree.leaves(staged.output_shapes()):
        return None
    once = lambda: jax.tree.map(lambda x: jnp.stack([x, x]), staged(*inputs, *shared))
    return (
        jax.lax.map(lambda row: staged(*row, *shared), inputs)
        if jax.tree.leaves(inputs)
        else once()
    )


def require_functions(saved: Checkpoint, ours: dict[str, Any]) -> None:
    """Refuse a checkpoint that was written with other functions than `functions_of` found."""
    theirs = saved.settings["functions"]
    upgraded = theirs["versions"] != ours["versions"]
    for name in [name for name in ours["named"] if name in theirs["named"]]:
        old, new = theirs["named"][name], ours["named"][name]
        changed = [(a, b) for a, b in zip(old, new, strict=False) if a["digest"] != b["digest"]]
        verdicts = [upgraded and _agree(a, b) for a, b in changed]
        if len(old) != len(new) or False in verdicts:
            raise _file.refuse(saved.path, f"does not match this call: {name} differs")
        if None in verdicts:
            _checks.warn(
                f"The checkpoint {str(saved.path)!r} was written under another version of JAX or "
                f"optax, and whether {name} is unchanged cannot be told. It is taken to be."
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


class PythonObjective:
    """The identity of an objective that is not traced: its code and the data within its reach.

    What the run itself changes, such as a log of calls, is state and not data, and is left out.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._fun, self._args = fun, args
        self._data = {name: [_digest_any(item), firm] for name, item, firm in self._reach()}

    def describe(self) -> dict[str, Any]:
        """Return the identity as JSON."""
        data = self._data
        same = [n for n, item, _ in self._reach() if n in data and data[n][0] == _digest_any(item)]
        self._data = {name: data[name] for name in same}
        code = _code_of(self._fun)
        return {
            "python": list(sys.version_info[:2]),
            "code": code and _hash_code(code),
            "count": len(self._args),
            "data": self._data,
        }

    def require(self, saved: Checkpoint) -> None:
        """Refuse a checkpoint with other `args` or arrays. Warn of changes that may be harmless."""
        theirs, ours = saved.settings.get("objective"), self.describe()
        if theirs is None:
            return
        same_code = theirs["code"] == ours["code"] or theirs["python"] != ours["python"]
        changed = {
            name: firm
            for name, (found, firm) in theirs["data"].items()
            if ours["data"].get(name, [None if name.startswith("args") else found])[0] != found
            and (same_code or name.startswith("args"))
        }
        if theirs["count"] != ours["count"]:
            changed["args"] = True
        if refused := [name for name, firm in changed.items() if firm]:
            what = "`args`" if refused[0].startswith("args") else "what `fun` closes over"
            cause = f"does not match this call: {what} differs, in `{refused[0]}`"
            raise _file.refuse(saved.path, cause)
        if doubts := [f"`{name}`" for name in changed] if same_code else ["the code of `fun`"]:
            _checks.warn(
                f"Since the checkpoint {str(saved.path)!r} was written, {', '.join(doubts)} "
                "changed. The run carries on; if this is another problem, choose another path."
            )

    def _reach(self) -> Iterator[tuple[str, Any, bool]]:
        """Yield each datum's name and value, and whether a change in it means another problem."""
        for position, item in enumerate(self._args):
            yield from _data_in(f"args[{position}]", item, firm=True, depth=0)
        for name, item in _variables(self._fun).items():
            yield from _data_in(name, item, firm=False, depth=1)


def _code_of(fun: Any) -> types.CodeType | None:
    while isinstance(fun, functools.partial):
        fun = fun.func
    return getattr(fun, "__code__", None) or getattr(type(fun).__call__, "__code__", None)


def _hash_code(code: types.CodeType) -> str:
    def constant(item: Any) -> Any:
        if isinstance(item, types.CodeType):
            return _hash_code(item)
        return sorted(map(repr, item)) if isinstance(item, frozenset) else item

    return _hash(code.co_code, code.co_names, *map(constant, code.co_consts))


def _variables(fun: Any) -> dict[str, Any]:
    """Return what a callable holds or names directly."""
    if isinstance(fun, functools.partial):
        return {**_variables(fun.func), "partial.args": fun.args, **fun.keywords}
    if not isinstance(fun, types.FunctionType):
        return {"self": getattr(fun, "__self__", fun)}
    found = {name: fun.__globals__.get(name) for name in fun.__code__.co_names}
    for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or (), strict=True):
        if cell != types.CellType():
            found[name] = cell.cell_contents
    return {**found, "defaults": fun.__defaults__, **(fun.__kwdefaults__ or {})}


def _is_array(item: Any) -> bool:
    return is_pandas(item) or (isinstance(item, np.ndarray | jax.Array) and item.dtype != object)


def _data_in(name: str, item: Any, firm: bool, depth: int) -> Iterator[tuple[str, Any, bool]]:
    if _is_array(item):
        yield name, item, firm or item.ndim > 0
    elif isinstance(item, bool | np.bool):
        # Within an object, a flag is as likely to say that an instrument is back.
        yield from [(name, item, depth == 0)] if firm else []
    elif isinstance(item, numbers.Number | str | bytes | list) or (item is None and firm):
        yield name, item, firm
    elif depth < _DEPTH and isinstance(item, Mapping | tuple):
        for key, child in list(item.items() if isinstance(item, Mapping) else enumerate(item)):
            if isinstance(key, str | int):
                yield from _data_in(f"{name}[{key!r}]", child, firm, depth + 1)
    elif depth < _DEPTH and not isinstance(item, type | types.ModuleType | types.FunctionType):
        is_record = dataclasses.is_dataclass(item) or isinstance(item, types.SimpleNamespace)
        for key, child in list(getattr(item, "__dict__", {}).items()):
            if is_record or not key.startswith("_"):
                below = depth + 1 if is_record else _DEPTH
                yield from _data_in(f"{name}.{key}", child, firm and is_record, below)


def _digest_any(item: Any) -> str:
    if is_pandas(item):
        return digest(sys.modules["pandas"].util.hash_pandas_object(item).to_numpy())
    if _is_array(item) and item.ndim > 0:
        return digest(item)
    if isinstance(item, list | tuple):
        return _hash(*map(_digest_any, item))
    if isinstance(item, np.generic | np.ndarray) and item.ndim == 0:
        item = item.item()
    if isinstance(item, numbers.Number):
        return _hash(complex(item) if complex(item) == item else item)  # type: ignore[call-overload]
    if isinstance(item, jax.Array):
        return digest(item)
    return _hash(item if isinstance(item, str | bytes | None) else type(item).__name__)
