"""What every front end returns."""

from __future__ import annotations

import contextlib
import html
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core import _measures, _ranking
from spsa_jax._core._measures import Measure
from spsa_jax._core._status import Status
from spsa_jax._core._summary import NO_PROGRESS, summary
from spsa_jax._core._uncertainty import Uncertainty
from spsa_jax._trees import _flat
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _checks


class History(NamedTuple):
    """A run, sampled every `record_every` steps. The time axis follows the batch axes.

    Attributes:
      step: The steps after which records were taken. It has no batch axes.
      x: The iterate after that step.
      value: That step's mean observation, which was made at the probes.
      gain: That step's gain.
      plant, cost: With a `Plant`, its state after that step, and the mean of its values so far.
      rate: In a `run` of `tracking`, its rate after that step.
      answer, nfev: What the result's `x` and `nfev` would be, had the run ended there.
    """

    step: Any
    x: PyTree
    value: Any
    gain: Any
    plant: PyTree = None
    cost: Any = None
    rate: Any = None
    answer: PyTree = None
    nfev: Any = None


class Answers(NamedTuple):
    """At each record of `minimize`: the evaluations so far, the answer, and its `Uncertainty`."""

    nfev: Any
    x: PyTree
    scale: PyTree


@node
class Result:
    """The outcome of one run or of a batch. It is a pytree.

    With `runs=M` each per-run field has a leading axis M; a sweep puts its grid's axes before it.

    Attributes:
      x: The answer: the averaged iterate where the method averages, else the last. For a run that
        had to stop, the last finite iterate.
      last: The last iterate.
      fun: The objective at `x` as best known, at no extra evaluation: an estimate from the latest
        observations. Those were made at probes, so it tends to lie O(ε²) above Γ(x).
      nfev: Evaluations of the objective.
      nit: Steps, skipped ones included.
      skipped: Steps skipped for an observation that was NaN or infinite.
      status: A `Status` code.
      observed: The mean of `observe(θ)` over the averaging window, if `observe` was given.
      history: A `History`, if `record_every` was given.
      state: Pass it as `state=` to take more steps.
      grid: For a sweep, each hyperparameter's values. `axes` gives their order.
      axes: The names of the batch axes: those of the grid, then "run".
      improved: Under `auto`, whether the evidence says that `x` is better than `x0`. Else None.
      plant: With a `Plant`, its last state.
      cost: With a `Plant`, the mean of all its finite values: the cost that was paid at the probes.
      score: For a sweep, the objective at `x`, under noise that all the runs share. With a `Plant`
        it is `cost`, and if the objective calls Python it is None.
    """

    x: PyTree
    last: PyTree
    fun: Any
    nfev: Any
    nit: Any
    skipped: Any
    status: Any
    observed: PyTree = None
    history: History | None = None
    state: PyTree = None
    grid: dict[str, Any] | None = None
    axes: tuple[str, ...] = static(default=())
    uncertainty: Uncertainty | None = None  # not public; `interval` reads it
    improved: Any = None
    answers: Answers | None = None  # not public; `plots.parameters` reads it
    plant: PyTree = None
    cost: Any = None
    score: Any = None

    @property
    def success(self) -> Any:
        """False for a run that diverged, got worse, never saw a finite value, or had to stop."""
        ended = (self.status == Status.STOPPED.value) | (self.status == Status.CONVERGED.value)
        return (self.status == Status.OK.value) | ended

    @property
    def message(self) -> Any:
        """The status in words, with a remedy. It is a string, or an array of them for a batch."""
        plain = [status.message for status in Status]
        with_doubt = [f"{message} {NO_PROGRESS}" for message in plain]
        is_unproven: Any = False
        if self.improved is not None:
            is_unproven = np.asarray(self.success) & ~np.asarray(self.improved)
        table = np.array([plain, with_doubt], object)
        return table[np.asarray(is_unproven, int), np.asarray(self.status)]

    @property
    def method_state(self) -> PyTree:
        """The method's own state, with the batch's axes leading. See `Wrapper` for its fields."""
        return self.state.method_state

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the ends of a confidence interval for each coordinate, as trees like `x`.

        It covers θ*, the point to which the method converges with this gain. The bias of order ε²
        between θ* and the minimizer is not included. Where a run gives no grounds for an interval,
        both ends are NaN, with a warning; if that is so everywhere, it is an error.
        """
        level = _checks.number("level", level, "between 0 and 1, like 0.95", lambda p: 0 < p < 1)
        if self.uncertainty is None:
            raise ValueError(
                "This result has no error bars. They need an average: use "
                "`descent(..., average_from=N₀, error_bars=True)`."
            )
        scale = self.uncertainty.scale
        if not _checks.is_traced(scale):
            missing = np.isnan(_flat.ravel(scale))
            why = f"the run failed, or {self.uncertainty.reason}."
            if missing.all():
                raise ValueError(f"There is no interval, because {why}")
            if missing.any():
                _checks.warn(f"{missing.sum()} of {missing.size} intervals are NaN, because {why}")
        quantile = self.uncertainty.quantile(level)
        lower = jax.tree.map(lambda x, s: x - quantile * s, self.x, scale)
        upper = jax.tree.map(lambda x, s: x + quantile * s, self.x, scale)
        return in_order(lower, self.x), in_order(upper, self.x)

    def best(self, measure: Measure | None = None) -> dict[str, Any]:
        """Return the setting of a sweep with the lowest median `score`, as keywords of its method.

        A failed run ranks as +∞. It warns if that setting lies on the edge of the grid, cannot be
        told from a neighbour, or has runs that failed.

        Args:
          measure: A scalar function of a run's answer `x`, to rank by in place of `score`.
        """
        if not self.grid:
            raise ValueError("`best` needs the result of `sweep`.")
        grid, scores = grid_of(self), scores_of(self, measure)
        place = _ranking.lowest(scores)
        if not np.isfinite(scores[place]).any():
            raise ValueError(
                "No setting has a run that succeeded with a finite score; see `message`."
            )
        if doubts := list(_ranking.doubts(scores, grid, place)):
            _checks.warn(f"The best setting {'; it '.join(doubts)}.")
        return {name: grid[name][i].item() for name, i in zip(grid, place, strict=True)}

    def summarize(self, measure: Measure | None = None, level: float = 0.95) -> dict[str, Any]:
        """Return a row for a table: the median over the runs, and a confidence interval for it.

        The keys are "median", "low", "high", "failed", "runs" and "nfev". For a sweep each has the
        axes of the grid. A failed run ranks as +∞, as in the plots, and the median is always the
        value of one run. The interval leaves out the noise in `score`, which all the runs share.

        Args:
          measure: A scalar function of a run's answer `x`. By default, `score` or `cost`.
          level: The confidence level.
        """
        level = _checks.number("level", level, "between 0 and 1, like 0.95", lambda p: 0 < p < 1)
        scores = scores_of(self, measure)
        low, high = _measures.interval_of_median(scores, level)
        return {
            "median": _measures.quantiles(scores, 0.5),
            "low": low[()],
            "high": high[()],
            "failed": np.sum(~np.reshape(self.success, scores.shape), axis=-1),
            "runs": np.full(low.shape, scores.shape[-1])[()],
            "nfev": np.asarray(self.nfev).reshape(scores.shape).max(axis=-1),
        }

    def columns(self) -> dict[str, np.ndarray]:
        """Return a table with a row for each run: `pandas.DataFrame(result.columns())`.

        The columns are the grid's names, "run", the per-run fields, and one for each coordinate
        of `x` and `observed`. A name that starts like a formula is written `grid[name]`.
        """
        shape = np.shape(self.status)
        rows = int(np.prod(shape))
        grid = self.grid or {}
        table = {
            _heading(name): (np.asarray(grid[name])[index] if name in grid else index).reshape(rows)
            for name, index in zip(self.axes, np.indices(shape), strict=False)
        }
        for name in ("fun", "nfev", "nit", "skipped", "status", "success"):
            table[name] = np.asarray(getattr(self, name)).reshape(rows)
        for name in ("improved", "cost", "score", "x", "observed"):
            if name in grid:
                continue
            for path, leaf in jax.tree.leaves_with_path(getattr(self, name)):
                array = np.asarray(leaf).reshape((rows, *np.shape(leaf)[len(shape) :]))
                for index in np.ndindex(array.shape[1:]):
                    label = name + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
                    table[label] = array[:, *index]
        return table

    def __repr__(self) -> str:
        # A result that was mapped as a pytree may hold anything.
        numeric = isinstance(self.status, jax.Array | np.ndarray | np.generic | int)
        if not numeric or _checks.is_traced(self) or np.asarray(self.status).dtype.kind != "i":
            return f"Result(x={self.x!r}, status={self.status!r}, ...)"
        return summary(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def grid_of(result: Result) -> dict[str, np.ndarray]:
    """Return a sweep's hyperparameters in the order of its axes; none for a plain run."""
    values = result.grid or {}
    return {name: np.asarray(values[name]) for name in result.axes if name in values}


def scores_of(result: Result, measure: Measure | None) -> np.ndarray:
    """Return each run's score, or +∞ if it failed, on the axes of the grid and then of the runs."""
    values = result.cost if result.score is None else result.score
    if measure is not None:
        values = _measures.evaluate(measure, result.x, np.shape(result.status))
    elif values is None:
        raise ValueError(
            "Pass `measure`, a function of the parameters such as the objective. A result has a "
            "`score` only after a whole `sweep` of an objective that does not call Python."
        )
    values = np.asarray(values, float)
    scores = np.where(np.asarray(result.success) & ~np.isnan(values), values, np.inf)
    return scores.reshape(*map(len, grid_of(result).values()), -1)


def _heading(name: str) -> str:
    """Return the column of a grid's name, which a spreadsheet must not take for a formula."""
    return f"grid[{name!r}]" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def rescue(error: Any, result: Result, save: Callable[[], None] | None) -> None:
    """Keep the progress that `error` interrupted: in the checkpoint, and on the error itself."""
    if save is not None:
        try:
            save()
        except OSError as failure:
            error.add_note(f"The checkpoint could not be brought up to date: {failure}")
    with contextlib.suppress(AttributeError):  # a read-only `result`
        error.result = result
        error.add_note(
            "The progress so far is this exception's `result` attribute; "
            "pass `state=error.result.state` to carry on."
        )
