"""`minimize`, for any Python function."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

from spsa_jax._core._method import Method
from spsa_jax._core._result import Result
from spsa_jax._core._user_methods import as_solver
from spsa_jax._drivers._blackbox._checkpoint import OptimizerState
from spsa_jax._drivers._blackbox._loop import Loop
from spsa_jax._drivers._blackbox._watching import Report, Watcher
from spsa_jax._methods._auto._method import auto
from spsa_jax._storage._file import PathLike
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

Workers = int | Executor | Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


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
    in_flight: int | None = None,
    has_seed: bool = False,
    tol: float | None = None,
    record_every: int | None = None,
    state: OptimizerState | None = None,
) -> Result:
    """Minimize any Python function: a simulator, a subprocess, a quantum circuit.

    Every evaluation belongs to a step, so `Result.fun` is an estimate and `nfev` is the number of
    calls that returned. After an exception or Ctrl-C, the exception's `result` holds the progress
    so far, and the checkpoint is up to date.

    Args:
      fun: The objective, `fun(x, *args) -> scalar`. `x` is a fresh NumPy array, or pytree of
        them, written like `x0`. Return None or NaN if the evaluation fails.
      x0: The start: an array, a list of numbers or a pytree.
      max_evals: The budget. A step is not begun unless the budget can finish it, so a method with
        k evaluations per step leaves up to k − 1 unspent.
      method: `auto()`, the default, `calibrated()`, `descent(...)` or a `Method` of your own.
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
      workers: Where to evaluate: a number of local processes (−1 for one on each core), any
        `concurrent.futures.Executor`, or a function like `map`, which works in batches.
      in_flight: How many evaluations to keep going at once. By default, as many as there are
        workers; but a `map` gets one step of `descent` at a time.
      has_seed: Call `fun(x, seed, *args)` with an int that the points of a step share, so that
        much of the noise cancels between them. `auto()` then takes two points in a step.
      tol: Stop, with `Status.CONVERGED`, once the answer and the iterate have each moved by at most
        this much, in every coordinate, over a window of 20 + 10 d steps.
      record_every: Keep a history of every so many steps, for the plots.
      state: An earlier `Result.state`, from which to spend `max_evals` more.

    >>> import numpy as np, spsa_jax as sj
    >>> result = sj.minimize(lambda x: np.sum((x - 1) ** 2), [3, -2], max_evals=1000)
    >>> result.x.round(2), result.nfev
    (array([1., 1.]), 1000)
    """
    max_evals = _checks.whole("max_evals", max_evals)
    if has_seed:
        method = as_solver(auto() if method is None else method).paired()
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
        Watcher(callback, tol, record_every, loop.x0),
        checkpoint=checkpoint,
        progress=progress,
        jit=jit,
        has_seed=has_seed,
        workers=workers,
        in_flight=in_flight,
    )
