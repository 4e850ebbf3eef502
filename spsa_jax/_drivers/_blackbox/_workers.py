"""Where the evaluations of `minimize` run: local processes, or the user's executor."""

from __future__ import annotations

import enum
import os
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import jax

from spsa_jax._drivers._run import _hardware
from spsa_jax._user import _checks

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


class Processes(Executor):
    """Local processes, each in a pool of its own, so that one's death breaks no other's work."""

    def __init__(self, count: int) -> None:
        self._max_workers = count
        self._environment = _jax_settings()
        self._pools: dict[Any, Future[Any]] = {}

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        from loky import ProcessPoolExecutor  # Most calls of `minimize` do not need it.

        for pool in [pool for pool, last in self._pools.items() if last.done()]:
            try:
                self._pools[pool] = pool.submit(fn, *args, **kwargs)
                return self._pools[pool]
            except BrokenExecutor:
                del self._pools[pool]
                pool.shutdown(kill_workers=True)
        pool = ProcessPoolExecutor(1, env=self._environment)
        self._pools[pool] = pool.submit(fn, *args, **kwargs)
        return self._pools[pool]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools:
            pool.shutdown(kill_workers=True)


def _jax_settings() -> dict[str, str]:
    """Return the environment in which JAX starts with the settings that it has here and now."""
    # Or else the first worker to use a GPU would reserve three quarters of it.
    environment = {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")}
    for name, setting in jax.config.values.items():
        if isinstance(setting, jax.Device):
            environment[name.upper()] = setting.platform
        elif not isinstance(setting, enum.Enum):
            if isinstance(setting, int | float | str):
                environment[name.upper()] = str(setting)
        elif isinstance(setting.value, str):  # JAX cannot read other choices from there
            environment[name.upper()] = setting.value
    return environment


def _is_dask(executor: Any) -> bool:
    return type(executor).__module__.startswith("distributed.")


def size_of(workers: Any) -> int | None:
    """Return how many evaluations an executor, or the owner of a `map`, runs at once, if known."""
    owner = getattr(workers, "__self__", workers)
    if _is_dask(owner) and hasattr(owner, "_client"):
        return sum(owner._client.nthreads().values()) or None
    return getattr(owner, "_max_workers", None) or getattr(owner, "_processes", None)


def read(workers: Any, in_flight: int | None) -> tuple[Any, int | None]:
    """Check `workers` and `in_flight`. Return an executor, a `map` or None, and their number."""
    in_flight = _checks.whole_or_none("in_flight", in_flight)
    if workers is None and in_flight is not None:
        raise ValueError("`in_flight` needs `workers` to run the evaluations.")
    if hasattr(workers, "get_executor"):
        workers = workers.get_executor()  # a Dask client
    if hasattr(workers, "submit"):
        count = in_flight or size_of(workers)
        if count is None:
            raise ValueError("Pass `in_flight`, the evaluations to keep going on `workers`.")
        return workers, count
    if workers is None or callable(workers):
        return workers, in_flight
    if isinstance(workers, bool) or not hasattr(workers, "__index__"):
        raise TypeError(
            "`workers` must be a number of processes, a `concurrent.futures.Executor` or a "
            f"function like `map`; got {workers!r}."
        )
    count = _hardware.cores() if workers == -1 else _checks.whole("workers", workers)
    count = min(count, in_flight or count)
    return Processes(count), count


def submit(executor: Any, fun: Callable[..., Any], *args: Any) -> Future[Any]:
    """Start one evaluation."""
    if _is_dask(executor):
        # Dask would take a repeated observation for the same task, and hide the noise.
        return executor.submit(lambda _, *args: fun(*args), uuid.uuid4().hex, *args)
    return executor.submit(fun, *args)


def value_of(executor: Any, future: Future[Any]) -> Any:
    """Return what an evaluation gave, or None if its worker died. Its own exception is raised."""
    try:
        return future.result()
    except Exception as error:
        # Only our own processes go on after a death that breaks a pool.
        ours = ("TerminatedWorkerError",) if isinstance(executor, Processes) else ()
        if type(error).__name__ not in (*ours, "KilledWorker", "ProcessExpired"):
            raise
        _checks.warn(f"A worker died, and its evaluation counts as failed: {error}")
        return None
