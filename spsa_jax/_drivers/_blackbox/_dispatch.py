"""Send the points of `minimize` to workers: in batches to a `map`, or singly to an executor."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
from concurrent.futures import Executor, Future
from typing import Any, Protocol

from spsa_jax._drivers._blackbox import _workers
from spsa_jax._drivers._blackbox._round import Place
from spsa_jax._drivers._blackbox._task import Task, spread

_NOTHING = object()


class Source(Protocol):
    """Where the points come from, and their values go."""

    task: Task

    @property
    def is_stopping(self) -> bool:
        """Whether the callback or `tol` has ended the run."""

    def next_place(self, out: int) -> Place | None:
        """Hand out one more point if the run should have one, while `out` are being evaluated."""

    def has_new_points(self) -> bool:
        """Tell whether a round that has begun has more points."""

    def arguments(self, place: Place) -> tuple[Any, ...]:
        """Return what to call the task with."""

    def take(self, place: Place, value: Any) -> None:
        """Record a value that a worker sent back."""

    def offer_again(self, place: Place) -> None:
        """Take back a point that was not evaluated."""

    def after_value(self) -> None:
        """Do what is due between values."""


def in_batches(source: Source, mapper: Any, size: int | None) -> None:
    """Evaluate with a function like `map`: `size` points at a time, or else a round."""
    while places := _next_batch(source, size):
        calls = list(map(source.arguments, places))
        if len(calls[0]) > 1:
            values = iter(mapper(functools.partial(spread, source.task), calls))
        else:
            values = iter(mapper(source.task, [x for (x,) in calls]))
        # Each value is kept as it arrives, in case a later evaluation raises.
        for place in places:
            value = next(values, _NOTHING)
            if value is _NOTHING:
                raise ValueError("`workers` must return one value for each point, as `map` does.")
            source.take(place, value)
            source.after_value()


def _next_batch(source: Source, size: int | None) -> list[Place]:
    places: list[Place] = []
    while (place := source.next_place(len(places))) is not None:
        places.append(place)
        is_full = not source.has_new_points() if size is None else len(places) == size
        if is_full:
            break
    return places


def on_executor(source: Source, executor: Executor, in_flight: int) -> None:
    """Keep `in_flight` evaluations going, and take each value as it comes."""
    running = _Running(source, executor)
    try:
        while running.fill(in_flight):
            running.take_first()
            source.after_value()
            if source.is_stopping:
                running.cancel_unstarted()
    except BaseException:
        running.keep_finished()
        raise
    finally:
        if isinstance(executor, _workers.Processes):
            executor.shutdown()


class _Running:
    """The evaluations that an executor has, oldest first."""

    def __init__(self, source: Source, executor: Executor) -> None:
        self._source = source
        self._executor = executor
        self._places: dict[Future[Any], Place] = {}

    def fill(self, most: int) -> bool:
        """Start evaluations until there are so many, and tell whether there is any."""
        source = self._source
        while len(self._places) < most and (place := source.next_place(len(self._places))):
            future = _workers.submit(self._executor, source.task, *source.arguments(place))
            self._places[future] = place
        return bool(self._places)

    def take_first(self) -> None:
        """Take one value only, so that each new point knows of the one that freed its worker."""
        done, _ = concurrent.futures.wait(self._places, return_when="FIRST_COMPLETED")
        self._take(next(future for future in self._places if future in done))

    def cancel_unstarted(self) -> None:
        """Cancel what no worker has begun."""
        for future in list(self._places):
            if future.cancel():
                self._take(future)

    def keep_finished(self) -> None:
        """After an error, cancel what can be cancelled, and keep the values that are there."""
        begun = [future for future in self._places if not future.cancel()]
        for future in begun:
            # A value that is refused must not hide the first error, nor cost the other values.
            with contextlib.suppress(TypeError, ValueError):
                if future.done() and future.exception() is None:
                    self._take(future)

    def _take(self, future: Future[Any]) -> None:
        place = self._places.pop(future)
        if not future.cancelled():
            self._source.take(place, _workers.value_of(self._executor, future))
        elif not self._source.is_stopping:
            self._source.offer_again(place)
