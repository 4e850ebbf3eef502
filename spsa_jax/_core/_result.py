"""What every front end returns."""

from __future__ import annotations

import contextlib
import html
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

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
    """

    step: Any
    x: PyTree
    value: Any
    gain: Any
    plant: PyTree = None
    cost: Any = None
    rate: Any = None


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
        for name in ("improved", "cost", "x", "observed"):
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
