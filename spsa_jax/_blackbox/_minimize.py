"""`minimize`: the loop around ask and tell, with a budget, a callback and checkpoints."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._method import Method
from spsa_jax._algorithm._result import Result, rescue
from spsa_jax._algorithm._status import Status
from spsa_jax._blackbox import _checkpoint, _rounds
from spsa_jax._blackbox._checkpoint import OptimizerState
from spsa_jax._blackbox._optimizer import Optimizer
from spsa_jax._storage import _file, _identity
from spsa_jax._storage._file import PathLike
from spsa_jax._util import _checks, _progress, _random
from spsa_jax._util._types import PyTree

Workers = Callable[[Callable[[PyTree], Any], list[PyTree]], Iterable[Any]]


class Report(NamedTuple):
    """What a callback of `minimize` is given after a step.

    Attributes:
      x, last, fun, nfev, nit, skipped: As in `Result`.
      value: The step's mean observation, which was made at the probes. NaN if it failed.
      gain: The step's exploration gain ε.
    """

    x: PyTree
    last: PyTree
    fun: float
    nfev: int
    nit: int
    skipped: int
    value: float
    gain: float


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    max_evals: int,
    method: Method | None = None,
    key: Any = 0,
    args: Any = (),
    bounds: Any = None,
    scale: Any = None,
    callback: Callable[[Report], Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    jit: bool = False,
    *,
    workers: Workers | None = None,
    state: OptimizerState | None = None,
) -> Result:
    """Minimize any Python function: a simulator, a subprocess, a quantum circuit.

    Every evaluation belongs to a step, so `Result.fun` is an estimate and `nfev` is the number of
    calls that returned. After an exception or Ctrl-C, the exception's `result` holds the progress
    so far, and the checkpoint is up to date.

    Args:
      fun: The objective, `fun(x, *args) -> scalar`. `x` is a fresh NumPy array, or pytree of
        them, with the shapes and float dtypes of `x0`. Return None or NaN if the evaluation fails.
      x0: The start: an array, a list of numbers or a pytree.
      max_evals: The budget. A step is not begun unless the budget can finish it, so a method with
        k evaluations per step leaves up to k − 1 unspent.
      method: `auto()`, the default, or `descent(...)`.
      key: An int or a JAX key. It fixes the draws, which are those of `run`.
      args: Further arguments of `fun`.
      bounds: (low, high) pairs with None for no bound, a `scipy.optimize.Bounds`, or a `Box`.
        The objective is never called outside them.
      scale: The rough size of a sensible change: one number, or one for each coordinate.
      callback: Called after each step with a named tuple of `x`, `last`, `fun`, `nfev`, `nit` and
        `skipped` (as in `Result`), and that step's mean observation `value` and its `gain`. To
        stop the run, it returns True or raises `StopIteration`.
      checkpoint: A file to save to, about once a second. If it exists, the run carries on from
        it until `max_evals` have been spent in all.
      progress: Whether to show a bar. By default, long runs show one in a terminal or notebook.
      jit: Trace `fun` in the precision of `x0` and compile it into the loop. It must be written
        in JAX; noise from NumPy would be frozen.
      workers: A function like `map`, such as a pool's, to evaluate a step's points in parallel.
      state: An earlier `Result.state`, from which to spend `max_evals` more.

    >>> import numpy as np, spsa_jax as sj
    >>> result = sj.minimize(lambda x: np.sum((x - 1) ** 2), [3, -2], max_evals=1000)
    >>> result.x.round(2), result.nfev
    (array([1., 1.]), 1000)
    """
    max_evals = _checks.whole("max_evals", max_evals)
    loop = Loop(x0, method, key, bounds, scale, state=state)
    if state is None and max_evals < loop.per_step:
        raise ValueError(
            f"`max_evals` must be at least {loop.per_step}, the evaluations in one step of this "
            f"`method`; got {max_evals}."
        )
    return loop.drive(
        fun,
        args,
        max_evals,
        callback,
        checkpoint=checkpoint,
        progress=progress,
        jit=jit,
        workers=workers,
    )


class Loop(Optimizer):
    """An optimizer that calls the objective itself."""

    _path: Path | None = None

    @functools.cached_property
    def per_step(self) -> int:
        """The evaluations in one step."""
        return _step.evaluations_per_step(self._setup.method)

    def drive(
        self,
        fun: Callable[..., Any],
        args: Any,
        max_evals: int,
        callback: Callable[[Report], Any] | None,
        *,
        max_steps: float = math.inf,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        jit: bool = False,
        workers: Workers | None = None,
    ) -> Result:
        """Spend up to `max_evals` more evaluations. The arguments are those of `minimize`."""
        _check_functions(fun, callback, workers, jit)
        args = args if isinstance(args, tuple) else (args,)
        first, limit = self._nfev, self._nfev + max_evals
        if jit and limit // self.per_step > _random.MAX_STEPS:
            raise ValueError(f"`max_evals` must keep a run within {_random.MAX_STEPS:,} steps.")
        problem = self._engine.trace(fun, args) if jit else None
        if checkpoint is not None:
            self._objective = _identity.PythonObjective(fun, args)
            self._functions = self._engine.identify(problem, self._setup.x0)
            self._open_checkpoint(_file.read_path(checkpoint), limit)
        objective = functools.partial(_call, fun, args) if args else fun
        proceed: Callable[[], None] = functools.partial(self._evaluate, objective, workers)
        if problem is not None:
            proceed = self._compiled(problem, limit, proceed, singly=callback is not None)

        stopped = False
        with self.rescuing():
            with _progress.progress_bar(progress, max_evals, self._nfev - first, "eval") as bar:
                while not stopped and self._can_finish_step(limit, max_steps):
                    before = self._cursor
                    nfev = before.spent + before.told
                    proceed()
                    now = self._cursor
                    bar.update(now.spent + now.told - nfev)
                    self._save_if_due()
                    if callback is not None and now.steps > before.steps:
                        stopped = _wants_to_stop(callback, self._report())
            result = self.result
            if result.status == Status.BAD_GAIN and not jit:
                raise ValueError(result.message)
            if self._path is not None:
                self.save(self._path)
        if stopped and result.success:
            return dataclasses.replace(result, status=Status.STOPPED)
        return result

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
            save = None if self._path is None else functools.partial(self.save, self._path)
            rescue(error, self.result, save)
            raise

    def _can_finish_step(self, limit: int, max_steps: float) -> bool:
        now = self._cursor
        needed = now.size if now.round == _rounds.PROBES else self.per_step
        return (
            now.round != _rounds.STOPPED and now.spent + needed <= limit and now.steps < max_steps
        )

    def _evaluate(self, objective: Callable[[PyTree], Any], workers: Workers | None) -> None:
        """Evaluate the next point, or with `workers` the rest of the round."""
        now = self._cursor
        if now.told == now.size:
            return self._advance()
        if workers is None:
            return self._record(self._read(objective(self._engine.point(now, now.told))))
        # Each value is kept as it arrives, in case a later evaluation raises.
        for _, value in zip(
            range(now.told, now.size), workers(objective, self.ask_all()), strict=False
        ):
            self._record(self._read(value))
            self._save_if_due()
        if self._cursor is now:
            raise ValueError("`workers` must return one value for each point, as `map` does.")

    def _compiled(
        self, problem: Any, limit: int, by_hand: Callable[[], None], singly: bool
    ) -> Callable[[], None]:
        """Return a function that takes a stretch of steps in compiled code."""
        count = 1

        def stride() -> None:
            nonlocal count
            now, clock = self._cursor, time.perf_counter()
            past_center = now.round == _rounds.PROBES and now.size < self.per_step
            if now.told or past_center:
                return by_hand()
            steps = min(count, (limit - now.spent) // self.per_step)
            self._cursor = self._engine.stride(now, problem, steps)
            if not singly:
                count = max(1, int(steps * _progress.CALL_SECONDS / (time.perf_counter() - clock)))

        return stride

    def _report(self) -> Report:
        x, last, fun, *_ = self._engine.outcome(self._cursor)
        stats: Any = self._engine.stats(self._cursor)
        return Report(
            x, last, float(fun), self._nfev, stats.steps, stats.skipped, stats.latest, stats.gain
        )

    def _identity(self) -> dict[str, Any]:
        return {**super()._identity(), "objective": self._objective.describe()}

    def _open_checkpoint(self, path: Path, limit: int) -> None:
        _file.remove_abandoned(path)
        if path.exists():
            self._resume(saved := _checkpoint.load(path))
            self._objective.require(saved)
            if self._nfev > limit:
                cause = f"holds {self._nfev} evaluations, more than `max_evals` asks for"
                raise _file.refuse(path, cause)
        # Saving at once finds a path that cannot be written before any evaluation is paid for.
        self._path, self._timer = path, _file.SaveTimer()
        self._save_if_due()

    def _save_if_due(self) -> None:
        if self._path is not None and self._timer.due():
            with self._timer.saving():
                self.save(self._path)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: PyTree) -> Any:
    return fun(x, *args)


def _check_functions(fun: Any, callback: Any, workers: Any, jit: bool) -> None:
    _checks.function("fun", fun)
    if callback is not None:
        _checks.function("callback", callback)
    if not (workers is None or callable(workers)):
        raise TypeError(
            f"`workers` must be a function like `map`, such as a pool's; got {workers!r}."
        )
    if jit and workers is not None:
        raise ValueError("`workers` cannot call a compiled objective; drop it or `jit=True`.")


def _wants_to_stop(callback: Callable[[Report], Any], report: Report) -> bool:
    try:
        answer = callback(report)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda report: file.write(...)` does not mean to stop.
    is_boolean = isinstance(answer, bool | np.bool | np.ndarray | jax.Array)
    return is_boolean and np.result_type(answer) == np.bool and bool(answer)
