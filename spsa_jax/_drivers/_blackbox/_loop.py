"""An optimizer that calls the objective itself, within a budget and with a checkpoint."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from spsa_jax._core import _random, _step
from spsa_jax._core._plant import refuse_plant
from spsa_jax._core._result import Result, rescue
from spsa_jax._core._status import Status
from spsa_jax._drivers._blackbox import _checkpoint, _dispatch, _position, _workers
from spsa_jax._drivers._blackbox._optimizer import Optimizer
from spsa_jax._drivers._blackbox._round import NEW, TOLD, Place
from spsa_jax._drivers._blackbox._task import Task
from spsa_jax._drivers._blackbox._watching import Watcher
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._storage import _file
from spsa_jax._storage._file import PathLike
from spsa_jax._storage._python_code import PythonCode
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks, _inputs, _progress


class Loop(Optimizer):
    """The loop behind `minimize` and `scipy_method`. It is a `_dispatch.Source` for workers."""

    _path: Path | None = None
    _nfev_when_read: int | None = None

    @functools.cached_property
    def per_step(self) -> int:
        """The evaluations in one step."""
        return _step.evaluations_per_step(self._setup.method)

    @property
    def x0(self) -> PyTree:
        """The start, in plain arrays."""
        return self._setup.x0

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
        refuse_plant(fun)
        _checks.function("fun", fun)
        workers, in_flight = _workers.read(workers, in_flight)
        nfev_before = self._nfev
        self._fun = fun
        self._args = _inputs.as_args(args)
        self._max_nfev = nfev_before + max_evals
        self._max_steps = max_steps
        self._watcher = watcher
        self._has_seed = bool(has_seed)
        self._has_workers = workers is not None
        problem = self._trace() if jit else None
        with contextlib.ExitStack() as stack:
            if checkpoint is not None:
                path = _file.read_path(checkpoint)
                self._functions = self._engine.identify(problem)
                stack.enter_context(_file.locked(path))
                self._open_checkpoint(path)
            watcher.expect((self._max_nfev - self._planned.spent) // self.per_step)
            self._offer_pending_again(in_flight or 1)
            self.task = Task(fun, self._args, [*self._setup.key.tolist(), self._nfev], has_seed)

            stack.enter_context(self.rescuing())
            self._seen_steps = self._planned.steps
            self._seen_nfev = self._nfev
            done = self._nfev - nfev_before
            with _progress.progress_bar(progress, max_evals, done, "eval") as self._bar:
                self._evaluate(problem, workers, in_flight)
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
        history, answers = self._watcher.history(result.last)
        if history is not None and answers is not None:
            history = history._replace(answer=in_order(answers.x, result.last), nfev=answers.nfev)
        return dataclasses.replace(result, history=history, answers=answers)

    @contextlib.contextmanager
    def rescuing(self) -> Iterator[None]:
        """Let an exception pass, with the progress so far attached and in the checkpoint."""
        # Ctrl-C can land inside the engine's own switch of a setting and leave it on. Leaving these
        # contexts a second time puts back the settings that they found.
        precision, device = jax.enable_x64(False), jax.default_device(None)
        with precision, device:
            pass
        try:
            yield
        except BaseException as error:
            precision.__exit__(None, None, None)
            device.__exit__(None, None, None)
            rescue(error, self.result, None if self._path is None else self._save)
            raise

    # What `_dispatch.Source` asks for.

    @property
    def is_stopping(self) -> bool:
        return self._watcher.verdict is not None

    def next_place(self, out: int) -> Place | None:
        if self._has_ended():
            return None
        while not self.has_new_points():
            if not self._may_go_on():
                return None
            if not self._planned.missing:
                self._advance()
                continue
            # Whoever was given its points by an earlier `ask()` is gone.
            for place in self._planned.untold():
                self._planned.mark(place, NEW)
            self._set_aside()
        return self._hand_out() if self._nfev + out < self._max_nfev else None

    def has_new_points(self) -> bool:
        return next(self._pending.at(NEW), None) is not None

    def arguments(self, place: Place) -> tuple[Any, ...]:
        seed = [int(place.round.seed)] if self._has_seed else []
        return self._point(place), *seed, *self._args

    def take(self, place: Place, value: Any) -> None:
        self._record(place, self._read(value))
        if (changed := self.task.change_behind(value)) is not None:
            _checks.warn(
                f"The objective changes `{changed}`, but workers have copies of it, so the change "
                "is lost. If the noise comes from it, every call meets the same sample, and the "
                "answer fits that alone. Pass `has_seed=True`, and draw from the seed."
            )

    def offer_again(self, place: Place) -> None:
        self._pending.mark(place, NEW)

    def after_value(self) -> None:
        """Show the progress, save if it is time, and let the watcher see a step that has ended."""
        now = self._planned
        nfev = now.nfev
        has_stepped = now.steps > self._seen_steps
        self._bar.update(nfev - self._seen_nfev)
        self._seen_steps = now.steps
        self._seen_nfev = nfev
        if has_stepped and not (self._watcher.is_idle or self.is_stopping):
            depth = self._pending.depth if self._has_workers else now.steps
            outcome = functools.partial(self._engine.outcome, now)
            self._watcher.see(self._engine.stats(now), nfev, depth, outcome)
        self._save_if_due()

    # Evaluating.

    def _trace(self) -> Problem:
        if self._has_workers:
            raise ValueError("`workers` cannot call a compiled objective; drop it or `jit=True`.")
        if self._max_nfev // self.per_step > _random.MAX_STEPS:
            raise ValueError(f"`max_evals` must keep a run within {_random.MAX_STEPS:,} steps.")
        return self._engine.trace(self._fun, self._args, self._has_seed)

    def _evaluate(self, problem: Problem | None, workers: Any, in_flight: int | None) -> None:
        if hasattr(workers, "submit"):
            _dispatch.on_executor(self, workers, in_flight or 1)
        elif workers is not None:
            _dispatch.in_batches(self, workers, in_flight or self._batch_size(workers))
        else:
            self._finish_pending()
            self._one_by_one(problem and self._engine.prepare(problem))

    def _batch_size(self, mapper: Any) -> int | None:
        """Return how many points a function like `map` should get at once, or None for a round."""
        size = _workers.size_of(mapper) if self._setup.method.traits.is_asynchronous else None
        if size is None and self.per_step == 1:
            _checks.warn(
                "This method has one point in a step, so `workers` gets one at a time. Pass "
                "`in_flight=`, the number of points to evaluate at once."
            )
        return size

    def _finish_pending(self) -> None:
        """Evaluate what an earlier call left pending."""
        while self.has_new_points() and (place := self.next_place(out=0)):
            self._call_at(place)
            self.after_value()

    def _one_by_one(self, problem: Problem | None) -> None:
        """Evaluate each point in turn, or with a traced `problem` take many steps in each call."""
        steps = 1
        while self._may_go_on():
            now = self._planned
            told = now.count(TOLD)
            if problem is not None and not (told or self._is_past_center):
                steps = self._take_compiled_steps(problem, steps)
            elif now.missing:
                self._call_at(Place(now, told))
            else:
                self._advance()
            self.after_value()

    def _call_at(self, place: Place) -> None:
        self._record(place, self._read(self._fun(*self.arguments(place))))

    def _take_compiled_steps(self, problem: Problem, most: int) -> int:
        """Take up to so many steps, and return how many to take next."""
        steps = min(most, (self._max_nfev - self._planned.spent) // self.per_step)
        began = time.perf_counter()
        self._planned = self._engine.take_steps(self._planned, problem, steps)
        if not self._watcher.is_idle:
            return 1
        return max(1, int(steps * _progress.CALL_SECONDS / (time.perf_counter() - began)))

    def _has_ended(self) -> bool:
        return self.is_stopping or self._planned.kind == _position.STOPPED

    def _may_go_on(self) -> bool:
        """Tell whether the round under way is wanted, and the budget can finish its step."""
        now = self._planned
        needed = len(now.stages) if now.kind == _position.PROBES else self.per_step
        for pending in self._pending.rounds:
            probes_to_come = self.per_step - 1 if pending.kind == _position.CENTER else 0
            needed += pending.missing + probes_to_come
        has_evaluations = now.spent + needed <= self._max_nfev
        has_steps = now.steps + len(self._pending) < self._max_steps
        return has_evaluations and has_steps and not self._has_ended()

    def _offer_pending_again(self, in_flight: int) -> None:
        """Offer again what an earlier call had out. Its workers are gone."""
        self._pending.make_room(in_flight)
        for pending in self._pending.rounds:
            for place in pending.untold():
                self.offer_again(place)

    # The checkpoint.

    def _open_checkpoint(self, path: Path) -> None:
        self._objective = PythonCode.of_objective(self._fun, self._args)
        _file.remove_abandoned(path)
        if path.exists():
            saved = _checkpoint.load(path)
            if saved.settings.get("has_seed", False) != self._has_seed:
                raise _file.refuse(path, "does not match this call: `has_seed` differs")
            self._resume(saved)
            self._objective.require(saved)
            records = self._watcher.records
            records.restore(_checkpoint.history(saved, records.example))
            if self._nfev > self._max_nfev:
                raise _file.refuse(
                    path, f"holds {self._nfev} evaluations, more than `max_evals` asks for"
                )
            self._nfev_when_read = self._nfev
        self._path = path
        self._timer = _file.SaveTimer()
        # Saving at once finds a path that cannot be written before any evaluation is paid for.
        self._save_if_due()

    def _save_if_due(self) -> None:
        if self._path is not None and self._timer.due():
            with self._timer.saving():
                self._save()

    def _save(self) -> None:
        assert self._path is not None
        if self._nfev == self._nfev_when_read:
            return  # The file would claim that this objective gave its values.
        identity = {
            **self._identity(),
            "objective": self._objective.describe(),
            "has_seed": self._has_seed,
        }
        records = self._watcher.history(self.x0) if self._watcher.records else None
        _checkpoint.save(self._path, self._setup, identity, self._state(), records)
