"""A process for work that may hang or crash, and must not take its caller along."""

from __future__ import annotations

import contextlib
import multiprocessing
import traceback
from collections.abc import Callable
from typing import Any


class Unfinished(Exception):
    """A call gave no result. The message says why, in one line."""


class Worker:
    """Makes calls in another process, which is replaced once a call has gone wrong."""

    def __init__(self) -> None:
        self._process: Any = None

    def call(self, function: Callable[[], Any], seconds: float) -> Any:
        """Return `function()` within so many seconds, or raise `Unfinished`."""
        if seconds <= 0:
            raise Unfinished("no time was left")
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
        try:
            self._pipe.send(function)
            is_ready = self._pipe.poll(seconds)
            outcome = self._pipe.recv() if is_ready else Unfinished("it ran out of time")
        except (EOFError, ConnectionError):
            outcome = Unfinished("its process died")
        if isinstance(outcome, Unfinished):
            self.close()  # After an error, a GPU may refuse all further work from a process.
            raise outcome
        return outcome

    def close(self) -> None:
        """End the process. An idle one gets a second in which to tidy up."""
        if self._process is not None:
            self._pipe.close()
            self._process.join(1)
            self._process.kill()
            self._process.join()
            self._process = None


def _serve(pipe: Any) -> None:
    with contextlib.suppress(EOFError):
        while True:
            pipe.send(_outcome(pipe.recv()))


def _outcome(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except Exception as error:
        traceback.print_exc()
        return Unfinished(f"{type(error).__name__}: {error}".splitlines()[0])
