"""A custom method for `scipy.optimize.minimize`, which Qiskit's algorithms accept as well."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from spsa_jax._core import _bounds, _random
from spsa_jax._core._bounds import Box
from spsa_jax._core._method import Method
from spsa_jax._core._result import Result
from spsa_jax._core._status import Status
from spsa_jax._drivers._blackbox._minimize import Workers
from spsa_jax._drivers._blackbox._spikes import WatchedLoop
from spsa_jax._drivers._blackbox._values import read_value
from spsa_jax._drivers._blackbox._watching import Report, Watcher
from spsa_jax._user import _checks, _inputs

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_EVALUATIONS_PER_COORDINATE = 400
# With the last evaluation, this is as many as a run can count.
_UNLIMITED = _random.MAX_STEPS - 1
# The values of SciPy's `status`.
_SUCCESS = 0
_OUT_OF_BUDGET = 1
_FAILURE = 2
_STOPPED_BY_CALLBACK = 99


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    disp: bool = False,
    method: Method | None = None,
    key: Any = 0,
    scale: Any = None,
    workers: Workers | None = None,
    in_flight: int | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """`minimize` as the `method` of `scipy.optimize.minimize`, or the `optimizer` of a Qiskit VQE.

    The last evaluation is made at the answer, so the result's `fun` is an observation at `x`,
    unless that fails or is a spike. A start outside the bounds is moved inside.
    Derivatives are ignored and constraints are refused. The callback takes the answer so far, or
    an `OptimizeResult` if its parameter is called `intermediate_result`; to stop the run it
    raises `StopIteration`.

    Args:
      fun, x0, args, bounds, callback: As SciPy passes them.
      tol: Stop once the answer and the iterate have each moved by at most this much, in every
        coordinate, over a window of 20 + 10 d steps. The budget holds all the same.
      maxiter: The most steps to take.
      maxfev: The most evaluations to make, the last one included. With neither limit, 400 d.
      disp: Show a progress bar and print the outcome.
      method, key, scale, workers, in_flight: As in `minimize`.

    Returns:
      An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `skipped`, `success`, `message` and
      `status`: 0 for success, 1 if the budget ended before a given `tol` was met, 2 if the run
      failed, and 99 if the callback stopped it.

    >>> import numpy as np, scipy.optimize, spsa_jax as sj
    >>> def fun(x):
    ...     return np.sum((x - 1) ** 2)
    >>> result = scipy.optimize.minimize(fun, [3, -2], method=sj.scipy_method, tol=1e-6)
    >>> result.x.round(3), result.success
    (array([1., 1.]), True)
    """
    # Importing `scipy.optimize` is slow, and most users of the package do not need it.
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if constraints is not None and not (np.iterable(constraints) and not list(constraints)):
        raise ValueError(
            "`scipy_method` cannot handle `constraints`, only `bounds`. Add a penalty to the "
            "objective, or use a method such as COBYQA."
        )
    # SciPy may come to pass further arguments, as None where the user gave none.
    if ignored := [name for name, value in unknown.items() if value is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(ignored)}", OptimizeWarning, 3)
    x0 = np.atleast_1d(x0)
    args = _inputs.as_args(args)
    if bounds is not None:
        bounds = _read_bounds(bounds, x0)
        x0 = _clip(x0, bounds)
    loop = WatchedLoop(x0, method, key, bounds, scale)
    steps = _limit("maxiter", maxiter, minimum=0)
    evaluations = _limit("maxfev", maxfev, minimum=1)
    budget = min(evaluations - 1, steps * loop.per_step)
    would_never_end = budget == math.inf and tol is None and not callback
    if would_never_end or (maxiter is None and maxfev is None):
        budget = _EVALUATIONS_PER_COORDINATE * x0.size - 1
    notify = None if callback is None else _adapt(callback, OptimizeResult)
    result = loop.drive(
        fun,
        args,
        int(min(budget, _UNLIMITED)),
        Watcher(notify, tol, record_every=None, x0=loop.x0),
        max_steps=steps,
        progress=bool(disp),
        workers=workers,
        in_flight=in_flight,
    )
    with loop.rescuing():
        value = read_value(fun(result.x.copy(), *args))
    status, message = _verdict(result, tol)
    if status == _SUCCESS and not math.isfinite(value) and result.nit == 0:
        status = _FAILURE
        message = Status.NOT_FINITE.message
    outcome = OptimizeResult(
        x=result.x,
        fun=value if loop.is_credible(result, value) else float(result.fun),
        nfev=result.nfev + 1,
        nit=result.nit,
        skipped=result.skipped,
        success=status == _SUCCESS,
        status=status,
        message=message,
    )
    if disp:
        print(outcome)
    return outcome


def _limit(name: str, value: Any, minimum: int) -> float:
    """Read a limit that may be None, infinite or, as SciPy allows, no whole number."""
    if value is None or value == math.inf:
        return math.inf
    return _checks.whole(name, math.ceil(value) if isinstance(value, float) else value, minimum)


def _read_bounds(bounds: Any, x0: np.ndarray) -> Box:
    """Read any iterable of pairs, whose entries may be None or arrays of size 1."""
    if np.iterable(bounds):
        bounds = [tuple(map(_unwrapped, pair)) if np.iterable(pair) else pair for pair in bounds]
    return _bounds.as_box(bounds or Box(), x0)


def _unwrapped(entry: Any) -> Any:
    return entry.item() if np.size(entry) == 1 and hasattr(entry, "item") else entry


def _clip(x0: np.ndarray, box: Box) -> np.ndarray:
    """Move a start inside the bounds, as a hop of `basinhopping` may need."""
    x0 = _inputs.as_params(x0)
    return _bounds.moved_inside(_bounds.make_space(x0, _inputs.template_of(x0), box), x0)


def _adapt(callback: Callable[..., Any], result_type: Any) -> Callable[[Report], Any]:
    """Return a function that calls a SciPy callback in the style its signature asks for."""
    _checks.function("callback", callback)
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in with no signature
        names = set()

    def notify(report: Report) -> None:
        if names == {"intermediate_result"}:
            so_far = result_type(x=report.x, fun=report.fun, nit=report.nit, nfev=report.nfev)
            callback(intermediate_result=so_far)
        else:
            callback(report.x)

    return notify


def _verdict(result: Result, tol: float | None) -> tuple[int, str]:
    """Return SciPy's status and message for a run."""
    if not result.success:
        return _FAILURE, result.message
    if result.status == Status.STOPPED:
        return _STOPPED_BY_CALLBACK, "`callback` raised `StopIteration`."
    if tol is not None and result.status != Status.CONVERGED:
        remedy = "Raise `maxfev` or `maxiter`, or `tol`."
        return _OUT_OF_BUDGET, f"The budget ended before `tol` was met. {remedy}"
    return _SUCCESS, result.message
