"""What watches a run of `minimize` between its steps: the callback, `tol` and the history."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core._result import Answers, History
from spsa_jax._core._status import Status
from spsa_jax._core._step import Outcome
from spsa_jax._drivers._blackbox._records import Records
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

# `tol` judges a run over so many steps in which the method can learn from the steps before, and
# so many more for each coordinate, which may be taken side by side.
_STEPS_IN_TURN = 20
_STEPS_PER_COORDINATE = 10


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


class Tolerance:
    """Tells when a run has come to rest.

    One step says little, since it goes in a random direction. So the run is judged over windows
    of steps that were not skipped. A gain that grew means that the method is still searching.
    Steps that were in flight together say nothing of where their results lead, so a window also
    needs enough depth: a chain of steps, each asked after the one before was back.
    """

    def __init__(self, tol: float, size: int) -> None:
        self._tol = _checks.number("tol", tol, "0 or more", lambda value: value >= 0)
        self._window = _STEPS_IN_TURN + _STEPS_PER_COORDINATE * size
        self._start: Report | None = None
        self._depth_at_start = 0

    def due(self, steps: int, depth: int) -> bool:
        """Tell whether a window has ended, after this many steps that were not skipped."""
        if self._start is None:
            return True
        has_steps = steps - (self._start.nit - self._start.skipped) >= self._window
        return has_steps and depth - self._depth_at_start >= _STEPS_IN_TURN

    def is_met(self, now: Report, depth: int, doubt: jax.Array | None) -> bool:
        """Judge the window that has ended, and start another. `doubt` is `Answer.doubt`."""
        start = self._start
        self._start = now._replace(x=_copy(now.x), last=_copy(now.last))
        self._depth_at_start = depth
        if start is None or (doubt is not None and doubt > self._tol):
            return False
        moved = abs(_flat.ravel((now.x, now.last)) - _flat.ravel((start.x, start.last))).max()
        return bool(moved <= self._tol and now.gain <= start.gain)


def _copy(tree: PyTree) -> PyTree:
    """Return plain arrays that the callback cannot change."""
    return jax.tree.map(np.array, tree)


class Watcher:
    """Looks at a run after each step, and says when to stop it.

    Attributes:
      verdict: `Status.STOPPED` or `Status.CONVERGED`, once it has said so.
      records: The history.
    """

    def __init__(
        self, callback: Any, tol: float | None, record_every: int | None, x0: PyTree
    ) -> None:
        if callback is not None:
            _checks.function("callback", callback)
        self._callback = callback
        self._tolerance = None if tol is None else Tolerance(tol, _tree.size(x0))
        self._every = _checks.whole_or_none("record_every", record_every)
        self.is_idle = callback is None and tol is None and record_every is None
        self.verdict: Status | None = None
        self.records = Records(x0)

    def expect(self, steps: int) -> None:
        """Make room for the records of so many more steps, unless the run may stop long before."""
        if self._every is not None and self._callback is None and self._tolerance is None:
            self.records.make_room(len(self.records) + math.ceil(steps / self._every))

    def history(self, like: PyTree) -> tuple[History | None, Answers | None]:
        """Return the records as a `Result` holds them."""
        if not self.records and self._every is None:
            return None, None
        history, answers = self.records.stacked(like)
        return history, answers if self.records else None

    def see(self, stats: Any, nfev: int, depth: int, look: Callable[[], Outcome]) -> None:
        """Take in a step.

        Args:
          stats: The run's `Stats`, in Python numbers.
          depth: As in `Tolerance`.
          look: Returns the answer. It is called only if that is needed.
        """
        tolerance = self._tolerance
        if tolerance is not None and not tolerance.due(stats.steps - stats.skipped, depth):
            tolerance = None
        is_recorded = self._every is not None and stats.steps % self._every == 0
        if self._callback is None and tolerance is None and not is_recorded:
            return
        outcome = look()
        report = Report(
            x=outcome.x,
            last=outcome.last,
            fun=float(outcome.fun),
            nfev=nfev,
            nit=stats.steps,
            skipped=stats.skipped,
            value=stats.latest,
            gain=stats.gain,
        )
        if is_recorded:
            self.records.add(*_record_of(report, outcome))
        if tolerance is not None and tolerance.is_met(report, depth, outcome.doubt):
            self.verdict = Status.CONVERGED
        if self._callback is not None and _wants_to_stop(self._callback, report):
            self.verdict = Status.STOPPED


def _record_of(report: Report, outcome: Outcome) -> tuple[History, Answers]:
    if outcome.uncertainty is None:
        scale = jax.tree.map(lambda _: np.nan, report.x)
    else:
        scale = outcome.uncertainty.scale
    history = History(report.nit, report.last, report.value, report.gain)
    return history, Answers(report.nfev, report.x, scale)


def _wants_to_stop(callback: Callable[[Report], Any], report: Report) -> bool:
    try:
        answer = callback(report)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda report: file.write(...)` does not mean to stop.
    is_boolean = isinstance(answer, bool | np.bool | np.ndarray | jax.Array)
    return is_boolean and np.result_type(answer) == np.bool and bool(answer)
