"""What watches a run of `minimize` between its steps: the callback, `tol` and the history."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._algorithm._result import Answers, History
from spsa_jax._algorithm._status import Status
from spsa_jax._algorithm._step import Outcome
from spsa_jax._util import _checks, _flat
from spsa_jax._util._template import in_order
from spsa_jax._util._types import PyTree

# `tol` judges a run over so many steps in which the method can learn from the steps before, and
# so many more for each coordinate, which may be taken side by side.
_STEPS_IN_TURN, _STEPS_PER_COORDINATE = 20, 10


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

    One step says little, since it goes in a random direction. So the run is judged over stretches
    of steps that were not skipped. A gain that grew means that the method is still searching.
    Steps that were in flight together say nothing of where their results lead, so a stretch also
    needs enough waves of them.
    """

    def __init__(self, tol: float, size: int) -> None:
        self._tol = _checks.number("tol", tol, "0 or more", lambda value: value >= 0)
        self._stretch = _STEPS_IN_TURN + _STEPS_PER_COORDINATE * size
        self._mark: Report | None = None
        self._waves_at_mark = 0

    def due(self, steps: int, waves: int) -> bool:
        """Tell whether a stretch has ended, after this many steps that were not skipped."""
        if self._mark is None:
            return True
        has_steps = steps - (self._mark.nit - self._mark.skipped) >= self._stretch
        return has_steps and waves - self._waves_at_mark >= _STEPS_IN_TURN

    def is_met(self, now: Report, waves: int, doubt: jax.Array | None) -> bool:
        """Judge the stretch that has ended. `doubt` is that of `Solver.doubt`."""
        mark, self._mark = self._mark, now
        self._waves_at_mark = waves
        if mark is None or (doubt is not None and doubt > self._tol):
            return False
        moved = abs(_flat.ravel((now.x, now.last)) - _flat.ravel((mark.x, mark.last))).max()
        return bool(moved <= self._tol and now.gain <= mark.gain)


class Watcher:
    """Looks at a run after each step, and says when to stop it.

    Attributes:
      verdict: `Status.STOPPED` or `Status.CONVERGED`, once it has said so.
      rows: The records of the history.
    """

    def __init__(
        self, callback: Any, tol: float | None, record_every: int | None, size: int
    ) -> None:
        if callback is not None:
            _checks.function("callback", callback)
        self._callback, self._tolerance = callback, None if tol is None else Tolerance(tol, size)
        self._every = None if record_every is None else _checks.whole("record_every", record_every)
        self.is_idle = callback is None and tol is None and record_every is None
        self.verdict: Status | None = None
        self.rows: list[tuple[History, Answers]] = []

    def see(self, stats: Any, nfev: int, waves: int, look: Callable[[], Outcome]) -> None:
        """Take in a step.

        Args:
          waves: The length of a chain of steps, each asked after the one before was back.
          look: Returns the answer. It is called only if that is needed.
        """
        steps, skipped, _, _, value, _, gain = stats
        judges = self._tolerance is not None and self._tolerance.due(steps - skipped, waves)
        records = self._every is not None and steps % self._every == 0
        if self._callback is None and not judges and not records:
            return
        x, last, fun, _, uncertainty, _, doubt = look()
        copy = lambda tree: jax.tree.map(np.array, tree)
        report = Report(x, last, float(fun), nfev, steps, skipped, value, gain)
        if records:
            scale = (
                jax.tree.map(lambda x: np.full(np.shape(x), np.nan), x)
                if uncertainty is None
                else uncertainty.scale
            )
            self.rows.append(
                (History(steps, copy(last), value, gain), Answers(nfev, copy(x), scale))
            )
        if (
            judges
            and self._tolerance
            and self._tolerance.is_met(report._replace(x=copy(x), last=copy(last)), waves, doubt)
        ):
            self.verdict = Status.CONVERGED
        if self._callback is not None and _wants_to_stop(self._callback, report):
            self.verdict = Status.STOPPED

    def records(self, like: PyTree) -> tuple[History | None, Answers | None]:
        """Return the records stacked, for parameters like these."""
        if not self.rows:
            none = jax.tree.map(lambda x: np.zeros((0, *np.shape(x))), like)
            empty = History(np.zeros(0, int), none, np.zeros(0), np.zeros(0))
            return None if self._every is None else empty, None
        history, answers = jax.tree.map(lambda *xs: np.stack(xs), *self.rows)
        return history._replace(x=in_order(history.x, like)), answers

    def restore(self, columns: list[np.ndarray], like: PyTree) -> None:
        """Take back the leaves of `records`."""
        structure = jax.tree.structure((History(0, like, 0, 0), Answers(0, like, like)))
        self.rows = [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]


def _wants_to_stop(callback: Callable[[Report], Any], report: Report) -> bool:
    try:
        answer = callback(report)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda report: file.write(...)` does not mean to stop.
    is_boolean = isinstance(answer, bool | np.bool | np.ndarray | jax.Array)
    return is_boolean and np.result_type(answer) == np.bool and bool(answer)
