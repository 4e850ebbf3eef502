"""An optimizer that calls the objective itself: in turn, compiled, in batches or on workers."""

from __future__ import annotations

import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._result import Result, rescue
from spsa_jax._algorithm._status import Status
from spsa_jax._auto._method import Auto
from spsa_jax._blackbox import _checkpoint, _rounds, _workers
from spsa_jax._blackbox._optimizer import Optimizer
from spsa_jax._blackbox._pending import NEW, OUT, TOLD, Place
from spsa_jax._blackbox._task import Task, spread
from spsa_jax._blackbox._watching import Watcher
from spsa_jax._storage import _file
from spsa_jax._storage._file import PathLike
from spsa_jax._storage._python_code import PythonCode
from spsa_jax._util import _checks, _progress, _random, _tree
from spsa_jax._util._types import PyTree


class Loop(Optimizer):
    """The loop behind `minimize` and `scipy_method`."""

    _path: Path | None = None

    @functools.cached_property
    def per_step(self) -> int:
        """The evaluations in one step."""
        return _step.evaluations_per_step(self._setup.method)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return _tree.size(self._setup.x0)

    def drive(
        self,
        fun: Callable[..., Any],
        args: Any,
        max_evals: int,
        watcher: Watcher,
        *,
        max_steps: float = math.inf,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        jit: bool = False,
        has_seed: bool = False,
        workers: Any = None,
        in_flight: int | None = None,
    ) -> Result:
        """Spend up to `max_evals` more evaluations. The arguments are those of `minimize`."""
        _checks.function("fun", fun)
        workers, in_flight = _workers.read(workers, in_flight)
        first = self._nfev
        self._fun, self._args = fun, args if isinstance(args, tuple) else (args,)
        self._limit, self._max_steps = first + max_evals, max_steps
        self._watcher, self._has_seed = watcher, bool(has_seed)
        self._has_workers = workers is not None
        if jit and workers is not None:
            raise ValueError("`workers` cannot call a compiled objective; drop it or `jit=True`.")
        if jit and self._limit // self.per_step > _random.MAX_STEPS:
            raise ValueError(f"`max_evals` must keep a run within {_random.MAX_STEPS:,} steps.")
        problem = self._engine.trace(fun, self._args, self._has_seed) if jit else None
        if checkpoint is not None:
            self._functions = self._engine.identify(problem, self._setup.x0)
            self._open_checkpoint(_file.read_path(checkpoint))
        self._recall_tickets(in_flight or 1)
        self._task = Task(fun, self._args, [*self._setup.key.tolist(), self._nfev], has_seed)

        with self.rescuing():
            self._seen = self._cursor.steps, self._nfev
            with _progress.progress_bar(
                progress, max_evals, self._nfev - first, "eval"
            ) as self._bar:
                if hasattr(workers, "submit"):
                    self._on_executor(workers, in_flight or 1)
                elif workers is not None:
                    self._in_batches(workers, in_flight)
                else:
                    self._in_batches(map, 1, only_tickets=True)
                    self._one_by_one(problem and self._engine.prepare(problem))
            result = self.result
            if result.status == Status.BAD_GAIN and not jit:
                raise ValueError(result.message)
            if self._path is not None:
                self._save()
        if watcher.verdict is not None and result.success:
            return dataclasses.replace(result, status=watcher.verdict)
        return result

    @property
    def result(self) -> Result:
        """The `Result` so far, with the history."""
        result = super().result
        history, answers = self._watcher.records(result.last)
        return dataclasses.replace(result, history=history, answers=answers)

    @contextlib.contextmanager
    def rescuing(self) -> Iterator[None]:
        """Let an exception pass, with the progress so far attached and in the checkpoint."""
        # Ctrl-C can land inside the engine's own switch of x64 and leave it on. Leaving this
        # context a second time puts back the setting that it found.
        with (setting := jax.enable_x64(False)):
            pass
        try:
            yield
        except BaseException as error:
            setting.__exit__(None, None, None)
            rescue(error, self.result, None if self._path is None else self._save)
            raise

    def _after_value(self) -> None:
        """Show the progress, save if it is time, and let the watcher see a step that has ended."""
        now, (steps, nfev) = self._cursor, self._seen
        self._seen = now.steps, now.spent + now.told
        self._bar.update(now.spent + now.told - nfev)
        if not self._watcher.is_idle and now.steps > steps and self._watcher.verdict is None:
            waves = self._pending.waves if self._has_workers else now.steps
            outcome = functools.partial(self._engine.outcome, now)
            self._watcher.see(self._engine.stats(now), self._nfev, waves, outcome)
        self._save_if_due()

    def _may_go_on(self) -> bool:
        """Tell whether the round under way is wanted, and the budget can finish its step."""
        now, tickets = self._cursor, self._pending.tickets
        needed = now.size if now.round == _rounds.PROBES else self.per_step
        for ticket in tickets:
            probes_to_come = (self.per_step - 1) * (ticket.round == _rounds.CENTER)
            needed += np.count_nonzero(ticket.stages != TOLD) + probes_to_come
        wanted = now.round != _rounds.STOPPED and self._watcher.verdict is None
        return (
            wanted
            and now.spent + needed <= self._limit
            and now.steps + len(tickets) < self._max_steps
        )

    def _arguments(self, x: PyTree, seed: Any) -> tuple[Any, ...]:
        return (x, int(seed), *self._args) if self._has_seed else (x, *self._args)

    def _one_by_one(self, problem: Any) -> None:
        """Evaluate each point in turn, or with a traced `problem` take stretches of steps."""
        count = 1
        while self._may_go_on():
            now = self._cursor
            past_center = now.round == _rounds.PROBES and now.size < self.per_step
            if problem is not None and not (now.told or past_center):
                steps, clock = (
                    min(count, (self._limit - now.spent) // self.per_step),
                    time.perf_counter(),
                )
                self._cursor = self._engine.stride(now, problem, steps)
                if self._watcher.is_idle:
                    count = max(
                        1, int(steps * _progress.CALL_SECONDS / (time.perf_counter() - clock))
                    )
            elif now.told == now.size:
                self._advance()
            else:
                x = self._engine.point(now, now.told)
                self._record(self._read(self._fun(*self._arguments(x, self._engine.seed(now)))))
            self._after_value()

    def _next_place(self, out: int, only_tickets: bool = False) -> Place | None:
        """Hand out one more point if the run should have one, while `out` are being evaluated."""
        if self._watcher.verdict is not None or self._cursor.round == _rounds.STOPPED:
            return None
        while next(self._pending.at(NEW), None) is None:
            if only_tickets or not self._may_go_on():
                return None
            if self._cursor.told == self._cursor.size:
                self._advance()
            else:
                self._cursor.asked = 0
                self._make_ticket()
        return self._hand_out(OUT) if self._nfev + out < self._limit else None

    def _in_batches(self, mapper: Any, size: int | None, only_tickets: bool = False) -> None:
        """Evaluate with a function like `map`: `size` points at a time, or else a round."""
        method = self._setup.method
        if size is None and isinstance(method, Auto):
            size = _workers.size_of(mapper)
        if size is None and self.per_step == 1:
            _checks.warn(
                "This method has one point in a step, so `workers` gets one at a time. Pass "
                "`in_flight=`, the number of points to evaluate at once."
            )
        has_arguments = self._args or self._has_seed
        call = functools.partial(spread, self._task) if has_arguments else self._task
        while True:
            places: list[Place] = []
            while len(places) < (size or 1) or (size is None and any(self._pending.at(NEW))):
                if (place := self._next_place(len(places), only_tickets)) is None:
                    break
                places.append(place)
            if not places:
                return
            calls = [self._arguments(self._point(place), place[0].seed) for place in places]
            values = iter(mapper(call, calls if has_arguments else [x for (x,) in calls]))
            # Each value is kept as it arrives, in case a later evaluation raises.
            for place in places:
                if (value := next(values, places)) is places:
                    raise ValueError(
                        "`workers` must return one value for each point, as `map` does."
                    )
                self._take(place, value)
                self._after_value()

    def _on_executor(self, executor: Any, in_flight: int) -> None:
        """Keep `in_flight` evaluations going, and take each value as it comes."""
        running: dict[concurrent.futures.Future[Any], Place] = {}

        def take(future: concurrent.futures.Future[Any]) -> None:
            place = running.pop(future)
            if not future.cancelled():
                self._take(place, _workers.value_of(executor, future))
            elif self._watcher.verdict is None:
                self._pending.mark(place, NEW)

        try:
            while True:
                while len(running) < in_flight and (place := self._next_place(len(running))):
                    arguments = self._arguments(self._point(place), place[0].seed)
                    running[_workers.submit(executor, self._task, *arguments)] = place
                if not running:
                    return
                done, _ = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
                # One at a time, so that each new point knows of the value that freed its worker.
                take(next(future for future in running if future in done))
                self._after_value()
                if self._watcher.verdict is not None:
                    for future in [future for future in running if future.cancel()]:
                        take(future)
        except BaseException:
            for future in [future for future in running if not future.cancel() and future.done()]:
                with contextlib.suppress(Exception):
                    if future.exception() is None:
                        take(future)
            raise
        finally:
            if isinstance(executor, _workers.Processes):
                executor.shutdown()

    def _take(self, place: Place, value: Any) -> None:
        """Record a value that a worker sent back."""
        self._record_late(place, self._read(value))
        if (changed := self._task.change_behind(value)) is not None:
            _checks.warn(
                f"The objective changes `{changed}`, but workers have copies of it, so the change "
                "is lost. If the noise comes from it, every call meets the same sample, and the "
                "answer fits that alone. Pass `has_seed=True`, and draw from the seed."
            )

    def _recall_tickets(self, in_flight: int) -> None:
        """Offer again what an earlier call had out. Its workers are gone."""
        self._pending.capacity = max(self._pending.capacity, 2 * in_flight)
        for ticket in list(self._pending.tickets):
            for index in np.flatnonzero(ticket.stages != TOLD).tolist():
                self._pending.mark((ticket, index), NEW)

    def _save(self) -> None:
        assert self._path is not None
        identity = {
            **self._identity(),
            "objective": self._objective.describe(),
            "has_seed": self._has_seed,
        }
        records = self._watcher.records(self._setup.x0) if self._watcher.rows else None
        _checkpoint.save(self._path, self._setup, identity, self._state(), records)

    def _open_checkpoint(self, path: Path) -> None:
        self._objective = PythonCode.of_objective(self._fun, self._args)
        _file.remove_abandoned(path)
        if path.exists():
            saved = _checkpoint.load(path)
            if saved.settings.get("has_seed", False) != self._has_seed:
                raise _file.refuse(path, "does not match this call: `has_seed` differs")
            self._resume(saved)
            self._objective.require(saved)
            self._watcher.restore(saved.leaves("history"), self._setup.x0)
            if self._nfev > self._limit:
                raise _file.refuse(
                    path, f"holds {self._nfev} evaluations, more than `max_evals` asks for"
                )
        # Saving at once finds a path that cannot be written before any evaluation is paid for.
        self._path, self._timer = path, _file.SaveTimer()
        self._save_if_due()

    def _save_if_due(self) -> None:
        if self._path is not None and self._timer.due():
            with self._timer.saving():
                self._save()
