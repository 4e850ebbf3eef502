"""Where a batch runs: cores, devices and hosts, and how much memory they have."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from spsa_jax._trees._types import PyTree


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices that share each chunk of a batch. With one, `threads` chunks run at once."""

    devices: tuple[Any, ...]
    threads: int

    @classmethod
    def for_runs(cls, runs: int) -> Placement:
        """Use as much of the hardware as so many runs can keep busy."""
        (default,) = jax.device_put(np.int32(0)).devices()
        devices = jax.devices(default.platform)
        if jax.process_count() > 1:
            return cls(tuple(devices), threads=1)
        if min(runs, len(devices)) > 1 and jax.default_device.value is None:
            return cls(tuple(devices[:runs]), threads=1)
        return cls((default,), threads=min(runs, cores()) if default.platform == "cpu" else 1)

    @property
    def is_cpu(self) -> bool:
        """Whether the devices are CPUs."""
        return self.devices[0].platform == "cpu"

    @property
    def spans_hosts(self) -> bool:
        """Whether other processes take part. They must then all make the same calls."""
        return jax.process_count() > 1

    def sharding(self, split: bool) -> Sharding:
        """Return the sharding that splits the leading axis, or that copies to every device."""
        return _sharding(self.devices, split)

    def put(self, tree: PyTree, split: bool) -> PyTree:
        """Move a tree that every host holds onto the devices."""
        sharding = self.sharding(split)
        if not self.spans_hosts:
            return jax.device_put(tree, sharding)

        def put_leaf(leaf: Any) -> jax.Array:
            local = jax.device_put(leaf)
            return jax.make_array_from_callback(local.shape, sharding, local.__getitem__)

        return jax.tree.map(put_leaf, tree)

    def fetch(self, tree: PyTree) -> PyTree:
        """Return a tree as NumPy arrays, whole on every host."""
        if self.spans_hosts:
            tree = _gatherer(self.sharding(split=False))(tree)
        return jax.tree.map(np.asarray, tree)

    def agree(self, *numbers: int) -> list[int]:
        """Return the first host's numbers on every host."""
        if not self.spans_hosts:
            return list(numbers)
        return multihost_utils.broadcast_one_to_all(np.array(numbers, np.int32)).tolist()

    def compiling_alike(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which the programs of all hosts can talk to each other.

        CPU hosts tag their messages with the program's fingerprint. In JAX 0.12 that of a loop
        changes when it is read from the persistent cache, where only the first host finds it.
        The hosts would wait for each other for ever.
        """
        if self.spans_hosts and self.is_cpu:
            return _without_persistent_cache()
        return contextlib.nullcontext()

    def device_memory(self) -> int:
        """Return the bytes that one device can hold."""
        stats = None if self.is_cpu else jax.local_devices()[0].memory_stats()
        return (stats or {}).get("bytes_limit", host_memory())


@contextlib.contextmanager
def _without_persistent_cache() -> Iterator[None]:
    def enable(is_enabled: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", is_enabled)
        compilation_cache.reset_cache()  # or the setting would not be read again

    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    enable(False)
    try:
        yield
    finally:
        enable(was_enabled)


@functools.cache
def _sharding(devices: tuple[Any, ...], split: bool) -> Sharding:
    if len(devices) == 1:
        return jax.device_put(np.int32(0), devices[0]).sharding
    mesh = Mesh(np.array(devices), ("runs",))
    return NamedSharding(mesh, PartitionSpec("runs") if split else PartitionSpec())


@functools.cache
def _gatherer(sharding: Sharding) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=sharding)


def cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def host_memory() -> int:
    """Return the bytes of memory that this process may use, or a vast number if unknown."""
    limits = [2**50]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
