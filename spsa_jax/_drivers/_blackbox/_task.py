"""The objective as workers get it: a copy must not repeat its noise, or garble its exceptions.

Workers get this module by value, so it must need neither JAX nor the rest of the package.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import itertools
import operator
import os
import pickle
import random
import sys
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from spsa_jax._tracing._reach import GENERATORS, Part, content, is_array, is_value, reach

Objective = Callable[..., Any]
# By the name and position of each part: a digest of its content, `_GENERATOR`, or None.
Sources = dict[tuple[str, int], str | None]
_GENERATOR = "generator"
# JAX's settings for where and how exactly an objective is computed. Each thread has its own.
_SETTINGS = ("enable_x64", "default_matmul_precision", "default_device")


class Task:
    """Calls the objective. Pickled for another process, it calls a copy with `_evaluate`."""

    def __init__(
        self, fun: Objective, args: tuple[Any, ...], run: list[int], has_seed: bool
    ) -> None:
        """`run` is some numbers that tell this run from others."""
        self._fun = fun
        self._args = args
        self._run = run
        self._settings = _chosen_settings()
        self._copies = itertools.count()
        self._is_noisy: bool | None = None
        # Until a value is back, copies look for changes that their call makes in the objective.
        self._watches = not has_seed
        self._has_reported = False

    def change_behind(self, value: Any) -> str | None:
        """Take in a value. Return what its evaluation changed in a copy, the first time one did."""
        self._watches = False
        if self._has_reported or not isinstance(value, _Value):
            return None
        self._has_reported = True
        return value.changed

    def __call__(self, *arguments: Any) -> Any:
        with _applied(self._settings):
            return self._fun(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._is_noisy is None:
            generators = _generators(self._fun, self._args)
            # They move on as if they were used, so that the next run meets other noise.
            for generator in generators:
                _draw(generator)
            self._is_noisy = bool(generators)
        copy = types.SimpleNamespace(
            fun=self._fun,
            entropy=[*self._run, next(self._copies)],
            calls=0,
            is_noisy=self._is_noisy,
            watches=self._watches,
            settings=self._settings,
            callers_pid=os.getpid(),
        )
        # Schedulers unpickle a task and pickle it again, so most of the code stays in bytes.
        return functools.partial, (_sealed(_load_and_call), _sealed(_evaluate).pickled, copy)


class _Sealed:
    """A function of this module, which arrives by value whichever pickler sends it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.pickled = cloudpickle.dumps(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.pickled,)


_sealed = functools.cache(_Sealed)


def _load_and_call(code: bytes, *arguments: Any) -> Any:
    return pickle.loads(code)(*arguments)


def _evaluate(copy: types.SimpleNamespace, x: Any, *args: Any) -> Any:
    """Call a copy of the objective, in a worker."""
    _reseed(copy, x, args)
    before = _sources(copy.fun, args) if copy.watches else None
    try:
        with _applied(copy.settings):
            value = copy.fun(x, *args)
    except Exception as error:
        if _survives_pickling(error):
            raise
        raise _Carrier(error) from error
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(value, jax.Array):
        value = np.asarray(value)  # The thread that unpickles it may not have float64 on.
    changed = None if before is None else _change(before, _sources(copy.fun, args))
    return value if changed is None else _with_change(value, changed or "fun")


def _reseed(copy: types.SimpleNamespace, x: Any, args: tuple[Any, ...]) -> None:
    """Give each generator a stream of its own for this call."""
    generators = _generators(copy.fun, args) if copy.is_noisy else []
    if os.getpid() != copy.callers_pid:
        # Workers that were forked, or that import a module which seeds these, have them alike.
        global_draws: list[Any] = [np.random.random, random.random]
        generators += [draw.__self__ for draw in global_draws]
    # One copy may serve several calls, and be loaded by several workers.
    copy.calls += 1
    entropy = [*copy.entropy, copy.calls, zlib.crc32(cloudpickle.dumps(x))]
    for number, generator in enumerate(generators):
        _restart(generator, np.random.SeedSequence([*entropy, number, _draw(generator)]))


def spread(task: Objective, arguments: tuple[Any, ...]) -> Any:
    """Call a task with several arguments, for a `map` that passes one."""
    return task(*arguments)


def _chosen_settings() -> dict[str, Any]:
    """Return those of `_SETTINGS` that this thread has set, in a form that can be pickled."""
    jax = sys.modules["jax"]
    settings = {name: value for name in _SETTINGS if (value := getattr(jax, name).value)}
    device = settings.get("default_device")
    if isinstance(device, jax.Device):
        place = jax.local_devices(backend=device.platform).index(device)
        # The name of a platform stands for its first device.
        settings["default_device"] = (device.platform, place) if place else device.platform
    return settings


@contextlib.contextmanager
def _applied(settings: dict[str, Any]) -> Iterator[None]:
    """Give this thread the caller's settings, if JAX is in use here."""
    device = settings.get("default_device")
    if isinstance(device, tuple):
        # The environment cannot name this device, so it cannot wait for the objective's import.
        platform, place = device
        device = importlib.import_module("jax").local_devices(backend=platform)[place]
        settings = settings | {"default_device": device}
    with contextlib.ExitStack() as stack:
        if jax := sys.modules.get("jax"):
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
        yield


def _parts(fun: Objective, args: tuple[Any, ...]) -> Iterator[Part]:
    return itertools.chain(reach(Part(fun)), reach(Part(args, "args")))


def _generators(fun: Objective, args: tuple[Any, ...]) -> list[Any]:
    found = (part.item for part in _parts(fun, args) if isinstance(part.item, GENERATORS))
    return list({id(generator): generator for generator in found}.values())


def _draw(generator: Any) -> int:
    if isinstance(generator, random.Random):
        return generator.getrandbits(64)
    if isinstance(generator, np.random.BitGenerator):
        return int(generator.random_raw())
    return int.from_bytes(generator.bytes(8))


def _restart(generator: Any, seed: np.random.SeedSequence) -> None:
    """Give a generator another stream in place, so that all who hold it get that."""
    if isinstance(generator, random.Random):
        generator.seed(seed.generate_state(4).tobytes())
    elif isinstance(generator, np.random.RandomState):
        fresh = np.random.RandomState(type(generator._bit_generator)(seed))
        generator.set_state(fresh.get_state(legacy=False))
    else:
        bits = getattr(generator, "bit_generator", generator)
        bits.__setstate__(type(bits)(seed).__getstate__())


def _sources(fun: Objective, args: tuple[Any, ...]) -> Sources:
    """Return what noise could come from. Floats are mostly work space, so any content will do."""

    def state(item: Any) -> str | None:
        if isinstance(item, GENERATORS):
            return _GENERATOR
        is_whole = is_array(item) and any(kind in str(item.dtype) for kind in ("int", "key"))
        could_be_seed = is_whole or type(item) in (int, list) or isinstance(item, np.integer)
        return content(item) if could_be_seed else None

    return {
        (part.name, part.position): state(part.item)
        for part in _parts(fun, args)
        if isinstance(part.item, GENERATORS) or (part.item is not None and is_value(part.item))
    }


def _change(before: Sources, after: Sources) -> str | None:
    """Return the name of a value that changed or is gone, or of a generator that is new."""
    changed = [place for place in before if place not in after or after[place] != before[place]]
    made = [place for place in after if place not in before and after[place] == _GENERATOR]
    return next((name for name, _ in changed + made), None)


class _Value(float):
    """A value whose evaluation changed the part of the objective that is named `changed`."""

    changed: str

    @classmethod
    def of(cls, value: float, changed: str) -> _Value:
        """Return a value with the name of a change."""
        noted = cls(value)
        noted.changed = changed
        return noted

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.call, (_Sealed(_Value.of), float(self), self.changed)


def _with_change(value: Any, changed: str) -> Any:
    try:
        return _Value.of(np.asarray(value, float).item(), changed)
    except (TypeError, ValueError):  # The caller will say what is wrong with it.
        return value


def _survives_pickling(item: Any) -> bool:
    try:
        copy = cloudpickle.loads(cloudpickle.dumps(item))
        return not isinstance(item, Exception) or str(copy) == str(item)
    except Exception:
        return False


class _Carrier(Exception):
    """Takes an exception to the caller without the use of its constructor."""

    def __init__(self, error: Exception) -> None:
        super().__init__(f"{type(error).__name__}: {error}")
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self._error
        attributes = {name: _picklable(value) for name, value in vars(error).items()}
        args = tuple(map(_picklable, error.args))
        return operator.call, (_Sealed(_rebuild), type(error), args, attributes)


def _picklable(item: Any) -> Any:
    return item if _survives_pickling(item) else repr(item)


def _rebuild(kind: type[Exception], args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    built_in: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error = built_in.__new__(kind, *args)
    built_in.__init__(error, *args)
    vars(error).update(attributes)
    return error


for _module in (__name__, Part.__module__):
    cloudpickle.register_pickle_by_value(sys.modules[_module])
