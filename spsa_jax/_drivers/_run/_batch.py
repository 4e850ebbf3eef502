"""A batch of runs as the loops receive it, and the `Result` that they hand back."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core import _step
from spsa_jax._core._method import Solver
from spsa_jax._core._result import History, Result
from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._one_run import Hyperparameters, Record, Run
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._tracing import _caches
from spsa_jax._trees import _packed, _tree
from spsa_jax._trees._template import Template
from spsa_jax._trees._types import PyTree, node, static


@node
class RunState:
    """All that a batch needs to carry on: `Result.state` of `run` and `sweep`.

    Pass it as `state=` to take more steps. It is a pytree, whose other fields are not public.

    Attributes:
      step: The steps taken so far.
    """

    # States that were saved as pytrees have these names, so they stay.
    step: Any
    lanes: Run  # the runs, with the batch's axes leading
    dtypes: tuple[np.dtype, ...] = static()  # of each leaf of `x0`
    form: Template = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes."""
        return self.lanes.key.shape[:-1]

    @property
    def method_state(self) -> PyTree:
        """See `Result.method_state`."""
        return self.lanes.iterate.state

    def params_shapes(self) -> PyTree:
        """Return the shapes and dtypes that `x0` had."""
        leaves, structure = jax.tree.flatten(self.lanes.iterate.params)
        pairs = zip(leaves, self.dtypes, strict=True)
        return jax.tree.unflatten(
            structure,
            [jax.ShapeDtypeStruct(x.shape[len(self.shape) :], dtype) for x, dtype in pairs],
        )


class Ending(NamedTuple):
    """The runs as a loop leaves them, along one leading axis."""

    runs: Run
    outcome: _step.Outcome
    observed: PyTree


class Inputs(NamedTuple):
    """What sets some runs apart: the numbers that key their draws, and their hyperparameters."""

    numbers: Any
    hyper: Hyperparameters


@dataclasses.dataclass(frozen=True)
class Batch:
    """The runs at every point of the grid, flattened to one axis.

    Attributes:
      problem: What the runs share. Its parameters may be `Packed`, as are those of `x0` then.
      method: The staged method, for a sweep at the first point of the grid.
      template, dtypes: How the user wrote the parameters, and the dtype of each leaf.
      x0: The start or its staged function; None when carrying on from `state`.
      key: The user's key, as two words.
      grid: Each hyperparameter's values, in the order of the axes. Empty for `run`.
      runs_per_point: The length of the last axis, or None if there is none.
      state: The state to carry on from, if any.
      steps: How many steps to take.
      record_every: The spacing of the history, if there is one.
      run_shapes: The shapes and dtypes of one run.
    """

    problem: Problem
    method: Solver
    template: Template
    dtypes: tuple[np.dtype, ...]
    x0: PyTree
    key: Any
    grid: dict[str, Any]
    runs_per_point: int | None
    state: RunState | None
    steps: int
    record_every: int | None
    run_shapes: Run

    @property
    def evaluations(self) -> int:
        """The calls of the objective in one step."""
        return _step.evaluations_per_step(self.method)

    @property
    def record_shapes(self) -> Record | None:
        """The shapes of one run's record, or None if there is no history."""
        if self.record_every is None:
            return None
        hyper = _tree.shapes_of(_tree.row(self.grid, 0))
        return _caches.eval_shape(_one_run.record, self.problem, hyper, self.run_shapes)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the batch axes."""
        return (*self.grid,) if self.runs_per_point is None else (*self.grid, "run")

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the batch axes."""
        grid = tuple(map(len, self.grid.values()))
        return grid if self.runs_per_point is None else (*grid, self.runs_per_point)

    @property
    def size(self) -> int:
        """The number of runs in all."""
        return math.prod(self.shape)

    def inputs(self, places: np.ndarray) -> Inputs:
        """Return the inputs of the runs at these places on the flat axis.

        Every point of the grid gets the same run numbers, and so the same random draws.
        """
        shape = (*map(len, self.grid.values()), self.runs_per_point or 1)
        *points, numbers = np.unravel_index(places, shape)
        pairs = zip(self.grid.items(), points, strict=True)
        hyper = {name: values[index] for (name, values), index in pairs}
        return Inputs(numbers.astype(np.uint32), hyper)

    def flatten(self, tree: PyTree) -> PyTree:
        """Merge the batch axes into one."""
        return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[len(self.shape) :]), tree)

    def unflatten(self, tree: PyTree) -> PyTree:
        """Split the flat axis into the batch axes."""
        return jax.tree.map(lambda x: x.reshape(self.shape + x.shape[1:]), tree)

    def runs_of(self, stored: Run) -> Run:
        """Return the runs of a state or a file, on one axis, as the loops take them."""
        return _packed.packed_like(self.run_shapes, stored)

    def recorded_steps(self, first: int, last: int) -> range:
        """Return the steps in (first, last] that the history keeps."""
        every = self.record_every
        return range(0) if every is None else range((first // every + 1) * every, last + 1, every)

    def ordered(self, result: Result) -> Result:
        """Give the parameters in a result the user's order of keys."""
        ordered = self.template.ordered
        history = result.history
        history = history and history._replace(x=ordered(history.x), answer=ordered(history.answer))
        return dataclasses.replace(
            result, x=ordered(result.x), last=ordered(result.last), history=history
        )

    def _missed_steps(self) -> Any:
        """Return the steps of earlier calls during which each run had stopped."""
        if self.state is None:
            return 0
        return (self.state.step - self.state.lanes.iterate.stats.steps)[..., None]

    def result(self, step: Any, ending: Ending, recorded: Any, records: Record | None) -> Result:
        """Return the result after `step` steps, with the records of the `recorded` steps."""
        (runs, outcome, observed), records = _packed.unpacked(self.unflatten((ending, records)))
        stats = runs.iterate.stats
        history = None
        if records is not None:
            nit = stats.steps[..., None].clip(max=recorded - self._missed_steps())
            history = History(
                recorded, **records._asdict(), nfev=nit.astype(int) * self.evaluations
            )
        return Result(
            x=outcome.x,
            last=outcome.last,
            fun=outcome.fun,
            status=outcome.status,
            uncertainty=outcome.uncertainty,
            improved=outcome.improved,
            nfev=stats.steps.astype(int) * self.evaluations,
            nit=stats.steps,
            skipped=stats.skipped,
            observed=observed,
            plant=runs.plant and runs.plant.state,
            cost=outcome.cost,
            history=history,
            state=RunState(step, runs, self.dtypes, self.template),
            grid=self.grid or None,
            axes=self.axes,
        )
