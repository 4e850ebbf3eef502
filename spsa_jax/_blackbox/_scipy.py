"""A custom method for `scipy.optimize.minimize`, which Qiskit's algorithms accept as well."""

from __future__ import annotations

import collections
import inspect
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from spsa_jax._algorithm._method import Method
from spsa_jax._algorithm._result import Result
from spsa_jax._algorithm._status import Status
from spsa_jax._blackbox._minimize import Loop, Report, Workers
from spsa_jax._blackbox._optimizer import read_value
from spsa_jax._util import _bounds, _checks, _space
from spsa_jax._util._bounds import Box

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_EVALUATIONS_PER_COORDINATE = 400
_UNLIMITED = 2**31 - 5
# The last evaluation is judged by this many before it. It is a spike if it lies outside their
# range by more than this multiple of that range.
_RECENT, _SPIKE = 100, 2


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
    **unknown: Any,
) -> OptimizeResult:
    """`minimize` as the `method` of `scipy.optimize.minimize`, or the `optimizer` of a Qiskit VQE.

    The last evaluation is made at the answer, so the result's `fun` is an observation at `x`,
    unless that fails or is a spike. A start outside the bounds is moved inside.
    Derivatives are ignored and constraints are refused. The callback takes the answer so far, or
    an `OptimizeResult` if its parameter is called `intermediate_result`; to stop the run it
    raises `StopIteration`.

    Args:
      tol: Stop once the answer and the iterate have each moved by at most this much, in every
        coordinate, over a stretch of 20 + 10 d steps. The budget holds all the same.
      maxiter: The most steps to take.
      maxfev: The most evaluations to make, the last one included. With neither limit, 400 d.
      disp: Show a progress bar and print the outcome.
      method, key, scale, workers: As in `minimize`.

    Returns:
      An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `skipped`, `success`, `message` and
      `status`: 0 for success, 1 if the budget ended before a given `tol` was met, 2 if the run
      failed, and 99 if the callback stopped it.

    >>> import numpy as np, scipy.optimize, spsa_jax as sj
    >>> fun = lambda x: np.sum((x - 1) ** 2)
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
    x0, args = np.atleast_1d(x0), args if isinstance(args, tuple) else (args,)
    if bounds is not None:
        bounds = _read_bounds(bounds, x0)
        x0 = _clip(x0, bounds)
    loop = _Watched(x0, method, key, bounds, scale)
    steps, evaluations = _limit("maxiter", maxiter, 0), _limit("maxfev", maxfev, 1)
    budget = min(evaluations - 1, steps * loop.per_step)
    if (maxiter is None and maxfev is None) or (
        budget == math.inf and tol is None and not callback
    ):
        budget = _EVALUATIONS_PER_COORDINATE * x0.size - 1
    tolerance = None if tol is None else _Tolerance(tol, x0.size)
    notify = None if callback is None else _adapt(callback, OptimizeResult)

    def watch(report: Report) -> bool:
        if notify is not None:
            notify(report._replace(x=report.x.copy()))
        return tolerance is not None and tolerance.update(report)

    watcher = None if notify is None and tolerance is None else watch
    result = loop.drive(
        fun,
        args,
        int(min(budget, _UNLIMITED)),
        watcher,
        max_steps=steps,
        progress=bool(disp),
        workers=workers,
    )
    with loop.rescuing():
        value = read_value(fun(result.x.copy(), *args))
    status, message = _verdict(result, tolerance)
    if status == 0 and not math.isfinite(value) and result.nit == 0:
        status, message = 2, Status.NOT_FINITE.message
    outcome = OptimizeResult(
        x=result.x,
        fun=value if loop.is_credible(result.x, value) else float(result.fun),
        nfev=result.nfev + 1,
        nit=result.nit,
        skipped=result.skipped,
        success=status == 0,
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
        entry = lambda item: item.item() if np.size(item) == 1 and hasattr(item, "item") else item
        bounds = [tuple(map(entry, pair)) if np.iterable(pair) else pair for pair in bounds]
    return _bounds.as_box(bounds or Box(), x0)


def _clip(x0: np.ndarray, box: Box) -> np.ndarray:
    """Move a start inside the bounds, as a hop of `basinhopping` may need."""
    x0 = _space.as_params(x0)
    space = _bounds.make_space(x0, _space.form_of(x0), box)
    return x0 if space.lower is None else np.clip(x0, space.lower, space.upper).astype(x0.dtype)


class _Watched(Loop):
    """A loop that remembers its latest observations, to judge the last one by."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._recent: collections.deque[Any] = collections.deque(maxlen=_RECENT)
        self._highest = -math.inf

    def _record(self, number: float) -> None:
        if not math.isnan(number):
            self._recent.append((self._engine.point(self._cursor, self._cursor.told), number))
            self._highest = max(self._highest, number)
        super()._record(number)

    def is_credible(self, x: np.ndarray, value: float) -> bool:
        """Tell whether `value` is finite, and no spike among the observations around `x`."""
        if not math.isfinite(value) or len(self._recent) < _RECENT // 4:
            return math.isfinite(value)
        points, values = map(np.array, zip(*self._recent, strict=True))
        low, high = values.min(), values.max()
        surrounded = np.all(abs(x - points.mean(axis=0)) <= np.ptp(points, axis=0))
        # Probes of one length may all lie far above the minimum between them.
        depth = max(_SPIKE * (high - low), min(abs(low), self._highest - low))
        return not surrounded or low - depth <= value <= high + _SPIKE * (high - low)


class _Tolerance:
    """Tells when a run has come to rest.

    One step says little, since it goes in a random direction. So the run is judged over stretches
    of steps that were not skipped. A gain that grew means that the method is still searching.
    """

    def __init__(self, tol: float, size: int) -> None:
        self._tol = _checks.number("tol", tol, "0 or more", lambda value: value >= 0)
        self._stretch = 20 + 10 * size
        self._mark: Report | None = None
        self.met = False

    def update(self, now: Report) -> bool:
        """Take in a step, and tell whether the tolerance is met."""
        mark = self._mark
        if mark is None:
            self._mark = now
        elif (now.nit - now.skipped) - (mark.nit - mark.skipped) >= self._stretch:
            moved = np.abs([now.x - mark.x, now.last - mark.last]).max()
            self._mark, self.met = now, bool(moved <= self._tol and now.gain <= mark.gain)
        return self.met


def _adapt(callback: Callable[..., Any], result_type: Any) -> Callable[[Report], Any]:
    """Return a function that calls a SciPy callback in the style its signature asks for."""
    _checks.function("callback", callback)
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in with no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda r: callback(
            intermediate_result=result_type(x=r.x, fun=r.fun, nit=r.nit, nfev=r.nfev)
        )
    return lambda report: callback(report.x)


def _verdict(result: Result, tolerance: _Tolerance | None) -> tuple[int, str]:
    """Return SciPy's status and message for a run."""
    if not result.success:
        return 2, result.message
    if tolerance is not None and tolerance.met:
        return 0, "Reached the tolerance."
    if result.status == Status.STOPPED:
        return 99, "`callback` raised `StopIteration`."
    if tolerance is not None:
        return 1, "The budget ended before `tol` was met. Raise `maxfev` or `maxiter`, or `tol`."
    return 0, result.message
