"""One run of a batch (a lane): how it starts, steps and ends. The loops vectorize these."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._average import Average
from spsa_jax._algorithm._descent import DescentState
from spsa_jax._algorithm._method import Center
from spsa_jax._algorithm._status import Status
from spsa_jax._run._problem import Problem
from spsa_jax._util import _bounds, _caches, _random, _staging, _tree
from spsa_jax._util._staging import Staged
from spsa_jax._util._template import Template
from spsa_jax._util._types import PyTree, node, static

Hyperparameters = dict[str, Any]

# The most operations in the user's functions, the optimizer included, for a step to count as light.
_LIGHT_OPERATIONS = 200


class Span(NamedTuple):
    """The steps from `first` to `last`. A record is due `every` so many steps after `origin`."""

    first: Any
    last: Any
    every: Any
    origin: Any


class Lane(NamedTuple):
    """A run's key words, its iterate, and the mean of `observe` (None without it)."""

    key: jax.Array
    iterate: _step.Iterate
    observed: Average | None


@node
class RunState:
    """All that a batch needs to carry on: `Result.state` of `run` and `sweep`.

    Attributes:
      step: The steps taken so far.
      lanes: The runs, with the batch's axes leading.
      dtypes: The dtype of each leaf of `x0`.
      form: How the user wrote `x0`.
    """

    step: Any
    lanes: Lane
    dtypes: tuple[np.dtype, ...] = static()
    form: Template = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes."""
        return self.lanes.key.shape[:-1]

    def params_shapes(self) -> PyTree:
        """Return the shapes and dtypes that `x0` had."""
        leaves, structure = jax.tree.flatten(self.lanes.iterate.params)
        pairs = zip(leaves, self.dtypes, strict=True)
        return jax.tree.unflatten(
            structure,
            [jax.ShapeDtypeStruct(x.shape[len(self.shape) :], dtype) for x, dtype in pairs],
        )


def start(
    problem: Problem, x0: PyTree | Staged, key: jax.Array, run: jax.Array, hyper: Hyperparameters
) -> Lane:
    """Return run number `run` before its first step."""
    method, space = problem.method_for(hyper), problem.space
    key = _random.run_key(key, run)
    if isinstance(x0, Staged):
        x0 = x0(_random.start_words(key))
    iterate = _step.init(method, x0, space, key)
    valid = _tree.all_finite(x0) & _bounds.contains(space, _tree.widen(_tree.cast_like(x0, x0)))
    status = jnp.where(valid, iterate.stats.status, np.int32(Status.BAD_START))
    iterate = iterate._replace(stats=iterate.stats._replace(status=status))
    observed = None
    if problem.observe is not None:
        term = problem.observe(space.cast(iterate.params))
        observed = Average.empty(term).add(term, jnp.equal(method.window_start(), 0))
    return Lane(key, iterate, observed)


def resume(problem: Problem, hyper: Hyperparameters, lane: Lane) -> Lane:
    """Return a run of an earlier call, ready to carry on."""
    method = problem.method_for(hyper)
    return lane._replace(iterate=_step.resume(method, lane.iterate, problem.space))


def shapes(problem: Problem, like: PyTree, hyper: Hyperparameters) -> Lane:
    """Return the shapes and dtypes of a lane."""
    key, run = np.zeros(2, np.uint32), np.uint32(0)
    return _caches.eval_shape(start, problem, like, key, run, hyper)


def is_light(problem: Problem, lane: Lane) -> bool:
    """Tell whether a step is a short, straight piece of arithmetic."""
    few = len(jax.tree.leaves(lane.iterate.params)) <= _tree.FEW_LEAVES
    short = len(problem.operations()) <= _LIGHT_OPERATIONS and not problem.has("scan", "cond")
    stateless = lane.iterate.exploration is None
    return few and short and stateless and is_repeatable_descent(problem, lane)


def is_repeatable_descent(problem: Problem, lane: Lane) -> bool:
    """Tell whether the method is `descent`, and a needless step is harmless even at NaN."""
    harmless = not (problem.has("while") or any(e.effects for e in problem.operations()))
    calls_back = any(f.program.callbacks() for f in _staging.functions_in(problem))
    is_descent = isinstance(lane.iterate.state, DescentState)
    return is_descent and harmless and not (calls_back or problem.sequential)


def memory(problem: Problem, step: jax.Array, hyper: Hyperparameters, lane: Lane) -> PyTree:
    """Return what a run's exploration remembers after `step` steps."""
    method, (params, _, _, state) = problem.method_for(hyper), lane.iterate
    return method.exploration.memory(state, lane.key, step, params, method.probes)


def explore(
    shared: tuple[Problem, jax.Array, Any], hyper: Hyperparameters, lane: Lane, previous: PyTree
) -> tuple[PyTree, PyTree]:
    """Return a step's ξ and the exploration's next memory. The arguments are those of `advance`."""
    method, step = shared[0].method_for(hyper), shared[1]
    return method.exploration.advance(previous, lane.key, step, lane.iterate.params, method.probes)


def with_memory(lane: Lane, memory: PyTree) -> Lane:
    """Keep the exploration's memory at the end of a loop, if it cannot be made again."""
    stateless = lane.iterate.exploration is None
    return lane if stateless else lane._replace(iterate=lane.iterate._replace(exploration=memory))


def advance(
    shared: tuple[Problem, jax.Array, Any],
    hyper: Hyperparameters,
    lane: Lane,
    previous: PyTree,
    guarded: bool = True,
) -> tuple[Lane, PyTree, Any]:
    """Take one step.

    Args:
      shared: The problem, the number of steps taken, and whether to take this one at all.
      previous: The exploration's memory.
      guarded: If not, the step is right only if it leaves the iterate sound.

    Returns:
      The lane, the next memory, and whether the observations moved the run.
    """
    xi, current = explore(shared, hyper, lane, previous)
    lane, moved = step_along(shared, hyper, lane, xi, guarded)
    return lane, current, moved


def step_along(
    shared: tuple[Problem, jax.Array, Any],
    hyper: Hyperparameters,
    lane: Lane,
    xi: PyTree,
    guarded: bool = True,
    **options: Any,
) -> tuple[Lane, Any]:
    """Take the step of `advance` with a given ξ. The options are those of `_step.update`."""
    problem, step, active = shared
    method, space = problem.method_for(hyper), problem.space

    def evaluate(point: PyTree, number: Any) -> jax.Array:
        number = 0 if problem.common_noise else number
        words = _random.noise_words(lane.key, step, number) if problem.has_key else None
        call = functools.partial(problem.value_at, point, words)
        if not problem.sequential:
            return call()
        # A call into Python is made only if it counts.
        unknown = lambda: jnp.full_like(stats.latest, jnp.nan)
        return jax.lax.cond((stats.status == 0) & active, call, unknown)

    params, state, stats, _ = lane.iterate
    observation = _step.evaluate(
        method, Center(params, state, step, space), xi, evaluate, problem.over_probes
    )
    if guarded:
        iterate, moved = _step.update(
            method, lane.iterate, observation, step, space, active=active, **options
        )
    else:
        iterate, moved = (
            _step.update_unguarded(method, lane.iterate, observation, step, space),
            active,
        )
    observed = lane.observed
    if problem.observe is not None and observed is not None:
        in_window = step + 1 >= jnp.asarray(method.window_start(), step.dtype)
        observed = observed.add(problem.observe(space.cast(iterate.params)), moved & in_window)
    return Lane(lane.key, iterate, observed), moved


def record(problem: Problem, lane: Lane) -> tuple[PyTree, jax.Array, jax.Array]:
    """Return the iterate, value and gain for the history."""
    params, _, stats, _ = lane.iterate
    return problem.space.cast(params), stats.latest, stats.gain


def finish(problem: Problem, hyper: Hyperparameters, lane: Lane) -> tuple[_step.Outcome, PyTree]:
    """Return a run's outcome, and the mean of `observe`."""
    outcome = _step.outcome(problem.method_for(hyper), lane.iterate, problem.space)
    if problem.observe is None or lane.observed is None:
        return outcome, None
    return outcome, lane.observed.mean_or(problem.observe(outcome.last))
