"""A batch of runs as the loops receive it, and the `Result` that they hand back."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._method import Solver
from spsa_jax._algorithm._result import History, Result
from spsa_jax._run import _lane
from spsa_jax._run._lane import Lane, RunState
from spsa_jax._run._problem import Problem
from spsa_jax._util import _caches
from spsa_jax._util._template import Template
from spsa_jax._util._types import PyTree


class Ending(NamedTuple):
    """The lanes as a loop leaves them, along one leading axis."""

    lanes: Lane
    outcome: _step.Outcome
    observed: PyTree


@dataclasses.dataclass(frozen=True)
class Batch:
    """The grid's points times the runs, flattened to one axis of lanes.

    Attributes:
      problem: What the lanes share.
      method: The staged method, for a sweep at the first point of the grid.
      template: How the user wrote the parameters.
      x0: The start or its staged function; None when carrying on from `state`.
      key: The user's key, as two words.
      grid: Each hyperparameter's values, in the order of the axes. Empty for `run`.
      runs: The length of the last axis, or None if there is none.
      state: The state to carry on from, if any.
      steps: How many steps to take.
      record_every: The spacing of the history, if there is one.
      evaluations: Calls of the objective in one step.
      lane_shapes: The shapes and dtypes of one lane.
    """

    problem: Problem
    method: Solver
    template: Template
    x0: PyTree
    key: Any
    grid: dict[str, Any]
    runs: int | None
    state: RunState | None
    steps: int
    record_every: int | None
    evaluations: int
    lane_shapes: Lane

    @property
    def row_shapes(self) -> PyTree:
        """The shapes of one lane's record, or None if there is no history."""
        if self.record_every is None:
            return None
        return _caches.eval_shape(_lane.record, self.problem, self.lane_shapes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes."""
        return (*map(len, self.grid.values()), *([] if self.runs is None else [self.runs]))

    @property
    def size(self) -> int:
        """The number of lanes."""
        return math.prod(self.shape)

    def lane_inputs(self, lanes: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the run numbers and hyperparameters of these lanes.

        Every point of the grid gets the same run numbers, and so the same random draws.
        """
        *points, run = np.unravel_index(lanes, (*map(len, self.grid.values()), self.runs or 1))
        pairs = zip(self.grid.items(), points, strict=True)
        return run.astype(np.uint32), {name: values[index] for (name, values), index in pairs}

    def flatten(self, tree: PyTree) -> PyTree:
        """Merge the batch axes into one."""
        return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[len(self.shape) :]), tree)

    def unflatten(self, tree: PyTree) -> PyTree:
        """Split the axis of lanes into the batch axes."""
        return jax.tree.map(lambda x: x.reshape(self.shape + x.shape[1:]), tree)

    def recorded_steps(self, first: int, last: int) -> range:
        """Return the steps in (first, last] that the history keeps."""
        every = self.record_every
        return range(0) if every is None else range((first // every + 1) * every, last + 1, every)

    def ordered(self, result: Result) -> Result:
        """Give the parameters in a result the user's order of keys."""
        ordered, history = self.template.ordered, result.history
        history = history and history._replace(x=ordered(history.x))
        return dataclasses.replace(
            result, x=ordered(result.x), last=ordered(result.last), history=history
        )

    def result(self, step: Any, ending: Ending, history: History | None) -> Result:
        """Return the result after `step` steps."""
        lanes, outcome, observed = self.unflatten(ending)
        if history is not None:
            history = History(history.step, *self.unflatten(history[1:]))
        nit = lanes.iterate.stats.steps
        wide = nit.astype(int)
        return Result(
            x=outcome.x,
            last=outcome.last,
            fun=outcome.fun,
            status=outcome.status,
            uncertainty=outcome.uncertainty,
            improved=outcome.improved,
            nfev=wide * self.evaluations,
            nit=nit,
            skipped=lanes.iterate.stats.skipped,
            observed=observed,
            history=history,
            state=RunState(step, lanes, self.problem.space.dtypes, self.template),
            grid=self.grid or None,
            axes=(*self.grid, *([] if self.runs is None else ["run"])),
        )
