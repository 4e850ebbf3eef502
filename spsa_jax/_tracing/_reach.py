"""Everything that a Python function reaches, found the way pickling finds it.

An object's parts are those of its `__reduce_ex__`, and a function's globals are those that
cloudpickle would send with it. Pickling stops at whatever can be imported; this goes on into the
user's own modules. It passes over what cannot be pickled, such as a lock.

Workers get this module by value, so it must import neither JAX nor the rest of the package.
"""

from __future__ import annotations

import collections
import contextlib
import copyreg
import dataclasses
import enum
import functools
import hashlib
import inspect
import io
import numbers
import operator
import os
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)

_ATOMS = (numbers.Number, np.generic, str, bytes, bytearray, types.NoneType)
_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)
# The entries of a longer collection share one name, so that data cannot make names without end.
_MOST_NAMED_ENTRIES = 32
# Nor can a chain of objects: a name grows no further once it is this long.
_LONGEST_NAME = 100
# Pickling gives up at about this depth too. An object may make up new parts without end.
_DEEPEST = 1000
# A position is a polynomial hash of the indices on the way to a part. Checkpoints hold digests of
# positions, so Python's own `hash`, which may change with its version, will not do.
_POSITION_BASE = 2**31 - 1
_POSITION_MODULUS = 2**61 - 1
_HASH_DIGITS = 32
_PICKLE_PROTOCOL = 4
_PACKAGE = __name__.partition(".")[0]


class Standing(enum.IntEnum):
    """How surely a part belongs to the problem. It depends on the way to the part."""

    GIVEN = 0  # in an argument or an array, with only containers and records on the way
    HELD = 1  # in a variable of a function, or an attribute of an object
    NEARBY = 2  # in a method that the objective may never call
    INTERNAL = 3  # in a private attribute of a library's object


class Part(NamedTuple):
    """One of the things that are reached.

    Attributes:
      item: The thing itself.
      name: How the user would write it, starting from the root. Several parts may share a name.
      standing: See `Standing`.
      position: Tells apart the parts that share a name.
      depth: How many parts lie on the way to it.
      alias: The name under which the item was opened, if that was done before.
    """

    item: Any
    name: str = ""
    standing: Standing = Standing.HELD
    position: int = 0
    depth: int = 0
    alias: str | None = None

    def attribute(self, name: str, item: Any, standing: Standing) -> Part:
        """Return a variable or an attribute of this part."""
        return self.below(f".{name}" if self.name else name, item, standing)

    def below(self, suffix: str, item: Any, standing: Standing, index: int = 0) -> Part:
        """Return a part of this one. It stands no better than this one does."""
        name = self.name + suffix if len(self.name) < _LONGEST_NAME else self.name
        position = (self.position * _POSITION_BASE + index + 1) % _POSITION_MODULUS
        return Part(item, name, max(self.standing, standing), position, self.depth + 1)


def reach(root: Part, opens: Callable[[Any], bool] = lambda item: True) -> Iterator[Part]:
    """Yield the root and all its parts. An item is opened once, where it stands best."""
    queues: dict[Standing, collections.deque[Part]] = {s: collections.deque() for s in Standing}
    queues[root.standing].append(root)
    # Keeping the parts also keeps the ids of temporary items from being used again.
    opened: dict[int, Part] = {}
    modules = _Modules()
    while queue := next(filter(None, queues.values()), None):
        part = queue.popleft()
        if is_value(part.item) or isinstance(part.item, GENERATORS) or not opens(part.item):
            yield part
        elif id(part.item) in opened:
            yield part._replace(alias=opened[id(part.item)].name)
        else:
            if part.standing == Standing.INTERNAL and is_users(part.item):
                part = part._replace(standing=Standing.NEARBY)
            if type(part.item) is not tuple:  # whether equal tuples are one object is chance
                opened[id(part.item)] = part
            yield part
            for child in (*_parts_of(part), *modules.newly_reached(part)):
                if child.depth <= _DEEPEST and _can_be_inspected(child.item):
                    queues[child.standing].append(child)


def attempt(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, or None if it raises. It must run no code of this package.

    An object of the user's may refuse to be read or pickled with any error that it likes.
    """
    try:
        return function(*args)
    except Exception:
        return None


def _can_be_inspected(item: Any) -> bool:
    """Tell whether an item has a class, as a proxy with nothing behind it has not."""
    return isinstance(attempt(getattr, item, "__class__"), type)


def is_atom(item: Any) -> bool:
    """Tell whether an item is a number, a text or None."""
    return isinstance(item, _ATOMS)


def is_array(item: Any) -> bool:
    """Tell whether an item is an array in memory whose bytes are all there is to it."""
    if not hasattr(type(item), "shape"):
        return False
    if isinstance(item, np.ndarray):
        return not (item.dtype.hasobject or item.dtype.names or np.ma.isMaskedArray(item))
    jax = sys.modules.get("jax")
    is_jax = jax is not None and isinstance(item, jax.Array | jax.Ref)
    return is_jax or hasattr(type(item), "__dlpack__")


def is_long_list_of_atoms(item: Any) -> bool:
    """Tell whether an item is a list that is better read at once than entry by entry."""
    is_long = type(item) in (list, tuple) and len(item) > _MOST_NAMED_ENTRIES
    return is_long and all(issubclass(kind, _ATOMS) for kind in set(map(type, item)))


def is_value(item: Any) -> bool:
    """Tell whether an item is data that is read whole, and not opened."""
    return is_atom(item) or is_array(item) or is_long_list_of_atoms(item)


def hash_of_bytes(*pieces: Any) -> str:
    """Return a hash of some buffers laid end to end."""
    hashed = hashlib.sha256()
    for piece in pieces:
        hashed.update(piece)
    return hashed.hexdigest()[:_HASH_DIGITS]


def hash_of_array(array: np.ndarray) -> str:
    """Return a hash of an array's dtype, shape and contents."""
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    return hash_of_bytes(f"{array.dtype.name}{array.shape}".encode(), data)


def content(item: Any) -> str:
    """Return a hash of a value. Equal numbers have the same one, whatever their types."""
    if is_array(item):
        array = _as_numpy(item)
        return hash_of_array(array) if array.ndim else content(array[()])
    atoms = [item] if is_atom(item) else item
    return hash_of_bytes(repr(list(map(_plain, atoms))).encode())


def _plain(atom: Any) -> Any:
    atom = atom.item() if isinstance(atom, np.generic) else atom
    return int(atom) if isinstance(atom, float) and atom.is_integer() else atom


def _as_numpy(array: Any) -> np.ndarray:
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(array, jax.Array | jax.Ref):
        array = array[...] if isinstance(array, jax.Ref) else array
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        array = jax.random.key_data(array) if is_key else array
    entries = attempt(np.asarray, array)
    if entries is None:  # A tensor may be on a GPU or need gradients, and an array may be deleted.
        entries = attempt(operator.methodcaller("tolist"), array)
    return np.asarray(type(array).__name__ if entries is None else entries)


def is_users(item: Any) -> bool:
    """Tell whether a function, module, class or instance comes from code that is not installed."""
    if isinstance(item, types.FunctionType):
        namespace = item.__globals__
    elif isinstance(item, types.ModuleType):
        namespace = vars(item)
    else:
        name = (item if isinstance(item, type) else type(item)).__module__
        namespace = getattr(sys.modules.get(name), "__dict__", {})
    package = str(namespace.get("__name__")).partition(".")[0]
    if package == "__main__":
        return True
    file = namespace.get("__file__") or getattr(sys.modules.get(package), "__file__", "")
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(str(file).split(os.sep))
    return not (is_installed or package in sys.stdlib_module_names or package == _PACKAGE)


def _parts_of(part: Part) -> Iterable[Part]:
    item = part.item
    if isinstance(item, types.FunctionType):
        return _variables(part)
    if isinstance(item, types.MethodType):
        return [part.below("", x, Standing.HELD) for x in (item.__func__, item.__self__)]
    if isinstance(item, functools.partial):
        bound = {"partial.args": item.args, **item.keywords}
        return [part.below("", item.func, Standing.HELD), *_attributes(part, bound, Standing.HELD)]
    if isinstance(item, type):
        return _members(part)
    if isinstance(item, types.ModuleType):
        return []
    if type(item) in (dict, types.MappingProxyType):
        return _entries(part, item.items())
    if type(item) in _COLLECTIONS:
        return _elements(part, item)
    return list(_columns(part)) or _reduced(part)


def _variables(part: Part) -> Iterator[Part]:
    """Yield what a function closes over, and the globals that it names unless it is a library's."""
    function = part.item
    wrapped = vars(function).get("__wrapped__")
    if wrapped is not None:
        yield part.below("", wrapped, Standing.HELD)
    # The objective itself may be installed, and is the user's all the same.
    is_objective = not part.name and wrapped is None
    variables = _globals_named(function) if is_objective or is_users(function) else {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            variables[name] = cell.cell_contents
    if function.__defaults__:
        variables["defaults"] = function.__defaults__
    variables |= function.__kwdefaults__ or {}
    variables |= {name: x for name, x in vars(function).items() if not name.startswith("__")}
    yield from _attributes(part, variables, Standing.HELD)


def _globals_named(function: types.FunctionType) -> dict[str, Any]:
    # cloudpickle opens only a function that cannot be imported, which a copy cannot.
    copy = types.FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    _, _, (_, slots), *_ = cloudpickle.Pickler(io.BytesIO()).reducer_override(copy)
    return dict(slots["__globals__"])


def _members(part: Part) -> Iterator[Part]:
    """Yield the methods, data and bases of a class of the user's."""
    if not is_users(part.item):
        return
    for name, member in vars(part.item).items():
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        if name == "__call__":
            yield part.below("", member, Standing.HELD)
        elif callable(member):
            yield part.attribute(name, member, Standing.NEARBY)
        elif not name.startswith(("__", "_abc_")):
            yield part.attribute(name, member, Standing.HELD)
    yield from (part.below("", base, Standing.HELD) for base in part.item.__bases__)


def _elements(part: Part, elements: Any) -> Iterator[Part]:
    is_ordered = not isinstance(elements, set | frozenset)
    is_named = is_ordered and len(elements) <= _MOST_NAMED_ENTRIES
    for index, element in enumerate(list(elements)):
        suffix = f"[{index}]" if is_named else "[...]"
        yield part.below(suffix, element, Standing.GIVEN, index if is_ordered else 0)


def _entries(part: Part, entries: Iterable[tuple[Any, Any]]) -> Iterator[Part]:
    entries = list(entries)
    for index, (key, value) in enumerate(entries):
        if isinstance(key, str | int) and len(entries) <= _MOST_NAMED_ENTRIES:
            yield part.below(f"[{key!r}]", value, Standing.GIVEN)
        else:
            yield part.below("[...]", (key, value), Standing.GIVEN, index)


def _attributes(part: Part, attributes: Mapping[str, Any], standing: Standing) -> Iterator[Part]:
    hides = not is_users(part.item)
    for name, value in list(attributes.items()):
        is_internal = hides and str(name).startswith("_")
        yield part.attribute(name, value, Standing.INTERNAL if is_internal else standing)


def _columns(part: Part) -> Iterator[Part]:
    """Yield the contents of an array that is more than its bytes, or of a table."""
    item = part.item
    kind = type(item)  # A mock or a proxy may claim another class.
    library = str(kind.__module__).partition(".")[0]
    if issubclass(kind, np.ma.MaskedArray):
        columns = [item.filled(), np.ma.getmaskarray(item)]
    elif issubclass(kind, np.ndarray) and item.dtype.names:
        columns = [item.dtype.names, *(item[field] for field in item.dtype.names)]
    elif issubclass(kind, np.ndarray):
        columns = [item.tolist()]
    elif library == "pandas" and hasattr(kind, "axes") and hasattr(kind, "values"):
        series = [column for _, column in item.items()] if item.ndim == 2 else [item]
        columns = [np.asarray(x.values) for x in (*item.axes, *series)]
    elif library == "xarray" and hasattr(kind, "variable") and hasattr(kind, "indexes"):
        data = attempt(getattr, item.variable, "data")  # It may lie in a file that is gone.
        columns = [data, *(x.values for x in item.indexes.values())]
    else:
        return
    standing = Standing.GIVEN if part.standing == Standing.HELD else part.standing
    for index, column in enumerate(columns):
        yield part.below("", column, standing, index)._replace(standing=standing)


def _reduced(part: Part) -> Iterator[Part]:
    """Yield what pickling would rebuild an object from."""
    item = part.item
    if callable(item) and not is_users(item) and _wraps(item):
        # The rest of a wrapper such as `jax.jit` is machinery.
        yield part.below("", attempt(getattr, item, "__wrapped__"), Standing.HELD)
        return
    reducer = copyreg.dispatch_table.get(type(item))
    recipe = attempt(reducer or operator.methodcaller("__reduce_ex__", _PICKLE_PROTOCOL), item)
    if isinstance(recipe, str):  # the name of a global
        return
    if not isinstance(recipe, tuple):
        yield from _state(part, attempt(getattr, item, "__dict__"))
        return
    padded: list[Any] = [*recipe, None, None, None]
    _, arguments, state, elements, entries = padded[:5]
    if isinstance(item, tuple):
        elements = item
    else:
        for index, argument in enumerate(attempt(list, arguments) or ()):
            yield part.below("", argument, Standing.HELD, index)
    yield from _state(part, state)
    yield from _elements(part, attempt(list, elements) or ())
    yield from _entries(part, attempt(list, entries) or ())


def _wraps(item: Any) -> bool:
    # A proxy for a remote object has any attribute that `hasattr` asks for.
    return inspect.getattr_static(item, "__wrapped__", None) is not None


def _state(part: Part, state: Any) -> Iterator[Part]:
    """Yield an object's class and attributes."""
    item = part.item
    yield part.below("", type(item), Standing.HELD)
    is_record = dataclasses.is_dataclass(item) or isinstance(item, types.SimpleNamespace)
    # The state of an object with slots is a pair of dicts.
    for index, piece in enumerate(state if type(state) is tuple else [state]):
        if isinstance(piece, dict):
            yield from _attributes(part, piece, Standing.GIVEN if is_record else Standing.HELD)
        elif piece is not None:
            yield part.below("", piece, Standing.HELD, index)


class _Modules:
    """The user's modules that were met. An attribute of one is reached once some code names it."""

    def __init__(self) -> None:
        self._modules: list[Part] = []
        self._names: set[str] = set()

    def newly_reached(self, part: Part) -> list[Part]:
        """Take in a part, and return the attributes of modules that it brings within reach."""
        if isinstance(part.item, types.ModuleType) and is_users(part.item):
            self._modules.append(part)
            modules = [part]
            names = self._names
        elif isinstance(part.item, types.FunctionType) and is_users(part.item):
            modules = self._modules
            names = _names_in(part.item.__code__) - self._names
            self._names |= names
        else:
            return []
        return [
            module.attribute(name, vars(module.item)[name], part.standing)
            for module in modules
            for name in sorted(names & vars(module.item).keys())
        ]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)
