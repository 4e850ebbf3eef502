"""One run of a batch: how it starts, steps and ends. The loops vectorize these functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _bounds, _random, _step
from spsa_jax._core._average import Average
from spsa_jax._core._directions import Directions, Drawn
from spsa_jax._core._method import Center, Solver
from spsa_jax._core._plant import Running
from spsa_jax._core._result import History
from spsa_jax._core._status import OK, Status
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._tracing import _caches, _staging
from spsa_jax._tracing._staging import Staged
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

Hyperparameters = dict[str, Any]

# The most operations in the user's functions, the optimizer included, for a step to count as light.
_LIGHT_OPERATIONS = 200


class Run(NamedTuple):
    """A run's key words, its iterate, and the mean of `observe` and its plant, if it has those."""

    key: jax.Array
    iterate: _step.Iterate
    observed: Average | None
    plant: Running | None = None


class Carry(NamedTuple):
    """What a loop carries for one run: the run, and its exploration's memory of earlier draws."""

    run: Run
    memory: PyTree


class Shared(NamedTuple):
    """What all runs share in one step: the number of steps taken, and whether to take this one."""

    problem: Problem
    step: jax.Array
    active: Any = True


class Span(NamedTuple):
    """The steps from `first` to `last`. A record is due `every` so many steps after `origin`."""

    first: Any
    last: Any
    every: Any
    origin: Any


class Record(NamedTuple):
    """The fields of a `History` that each run has for itself."""

    x: PyTree
    value: Any
    gain: Any
    plant: PyTree
    cost: Any
    rate: Any
    answer: PyTree

    @classmethod
    def of(cls, history: History) -> Record:
        """Return the records in a history."""
        return cls(*(getattr(history, name) for name in cls._fields))


def start(
    problem: Problem, x0: PyTree | Staged, key: jax.Array, number: jax.Array, hyper: Hyperparameters
) -> Run:
    """Return the run with this number before its first step."""
    method = problem.method_for(hyper)
    space = problem.space
    key = _random.run_key(key, number)
    if isinstance(x0, Staged):
        x0 = x0(_random.start_words(key))
    iterate = _step.init(method, x0, space, key)
    valid = _tree.all_finite(x0) & _bounds.contains(space, _tree.widen(_tree.cast_like(x0, x0)))
    valid &= _bounds.has_valid_scale(space)
    iterate = iterate.with_stats(status=_step.status_if(~valid, Status.BAD_START, OK))
    observed = None
    if problem.observe is not None:
        term = problem.observe(space.cast(iterate.params))
        observed = Average.empty(term).add(term, jnp.equal(method.window_start(), 0))
    plant = None
    if problem.plant is not None:
        state = problem.plant(space.cast(iterate.params), _random.plant_words(key))
        plant = Running(state, Average.empty(iterate.stats.latest))
    return Run(key, iterate, observed, plant)


def resume(problem: Problem, hyper: Hyperparameters, run: Run) -> Run:
    """Return a run of an earlier call, ready to carry on."""
    method = problem.method_for(hyper)
    return run._replace(iterate=_step.resume(method, run.iterate, problem.space, run.key))


def shapes(problem: Problem, like: PyTree, hyper: Hyperparameters) -> Run:
    """Return the shapes and dtypes of a run."""
    return _caches.eval_shape(start, problem, like, _random.key_data(0), np.uint32(0), hyper)


def is_light(problem: Problem, run: Run) -> bool:
    """Tell whether a step is a short, straight piece of arithmetic."""
    few = len(jax.tree.leaves(run.iterate.params)) <= _tree.FEW_LEAVES
    short = len(problem.operations()) <= _LIGHT_OPERATIONS and not problem.has("scan", "cond")
    stateless = run.iterate.exploration is None
    return few and short and stateless and not problem.is_lazy and is_repeatable(problem)


def is_repeatable(problem: Problem) -> bool:
    """Tell whether the method is plain arithmetic, and a needless step is harmless even at NaN."""
    harmless = not (problem.has("while") or any(e.effects for e in problem.operations()))
    calls_back = any(f.program.callbacks() for f in _staging.functions_in(problem))
    return (
        problem.any_method.traits.is_arithmetic
        and harmless
        and not (calls_back or problem.sequential)
    )


def enter_loop(problem: Problem, step: jax.Array, hyper: Hyperparameters, run: Run) -> Carry:
    """Return the carry of a run that has taken `step` steps."""
    if problem.is_lazy:
        return Carry(run, None)
    method = problem.method_for(hyper)
    iterate = run.iterate
    memory = method.exploration.memory(
        iterate.exploration, run.key, step, iterate.params, method.probes
    )
    return Carry(run, memory)


def leave_loop(carry: Carry) -> Run:
    """Return the run. It keeps the exploration's memory only if that cannot be made again."""
    run, memory = carry
    if run.iterate.exploration is None:
        return run
    return run._replace(iterate=run.iterate._replace(exploration=memory))


def advance(shared: Shared, hyper: Hyperparameters, carry: Carry, guarded: bool = True) -> Carry:
    """Take one step. Unless it is `guarded`, it is right only if it leaves the iterate sound."""
    draws, memory = explore(shared, hyper, carry)
    run, _ = step_along(shared, hyper, carry.run, draws, guarded)
    return Carry(run, memory)


def explore(shared: Shared, hyper: Hyperparameters, carry: Carry) -> tuple[Directions, PyTree]:
    """Return a step's ξ and the exploration's next memory."""
    method = shared.problem.method_for(hyper)
    run, memory = carry
    if shared.problem.is_lazy:
        return center_of(shared, run).draws_of(method, shared.step), None
    xi, memory = method.exploration.advance(
        memory, run.key, shared.step, run.iterate.params, method.probes
    )
    return Drawn(xi), memory


def center_of(shared: Shared, run: Run) -> Center:
    """Return where a run's step starts."""
    return run.iterate.center(shared.step, shared.problem.space, run.key)


def step_along(
    shared: Shared, hyper: Hyperparameters, run: Run, draws: Directions, guarded: bool = True
) -> tuple[Run, Any]:
    """Return the run after a step with this ξ, and whether the observations moved it."""
    run, observation = evaluate(shared, hyper, run, draws, guarded)
    return update(shared, hyper, run, observation, guarded)


def evaluate(
    shared: Shared, hyper: Hyperparameters, run: Run, draws: Directions, guarded: bool = True
) -> tuple[Run, _step.Observation]:
    """Do the first half of `step_along`. Only a plant changes, and only in a run that goes on."""
    problem, step, active = shared
    method = problem.method_for(hyper)
    goes_on: Any = (run.iterate.stats.status == OK) & active if guarded else True

    def loss(point: PyTree, number: Any, state: PyTree = None) -> tuple[jax.Array, PyTree]:
        def call() -> tuple[jax.Array, PyTree]:
            if problem.plant is None:
                return problem.value_at(point, problem.words(run.key, step, number)), None
            words = _random.noise_words(run.key, _evaluations_before(method, step, number), 1)
            return problem.objective(point, (words, state), problem.args)

        if not problem.sequential:
            return call()
        # A call into Python is made only if it counts.
        return jax.lax.cond(
            goes_on, call, lambda: (jnp.full_like(run.iterate.stats.latest, jnp.nan), state)
        )

    center = center_of(shared, run)
    observation, plant = _step.evaluate(method, center, draws, loss, problem.evaluator, run.plant)
    return run._replace(plant=_tree.select(goes_on, plant, run.plant)), observation


def _evaluations_before(method: Solver, step: jax.Array, number: Any) -> jax.Array:
    """Count those of a run before the one with this number. The centre's is 0, if it has one."""
    per_step = _step.evaluations_per_step(method)
    first = np.uint32(method.value_floor() is None)
    return _random.word(step) * np.uint32(per_step) + _random.word(number) - first


def update(
    shared: Shared,
    hyper: Hyperparameters,
    run: Run,
    observation: _step.Observation,
    guarded: bool = True,
    is_finite: Callable[[PyTree], jax.Array] = _tree.all_finite,
) -> tuple[Run, Any]:
    """Do the second half. `is_finite` judges the new parameters."""
    problem, step, active = shared
    method = problem.method_for(hyper)
    center = center_of(shared, run)
    if guarded:
        iterate, moved = _step.update(
            method, run.iterate, center, observation, active=active, is_finite=is_finite
        )
    else:
        iterate = _step.update_unguarded(method, run.iterate, center, observation)
        moved = active
    observed = run.observed
    if problem.observe is not None and observed is not None:
        term = problem.observe(problem.space.cast(iterate.params))
        observed = observed.add(term, moved & method.is_in_window(step))
    return run._replace(iterate=iterate, observed=observed), moved


def record(problem: Problem, hyper: Hyperparameters, run: Run) -> Record:
    """Return what the history keeps of a run as it stands."""
    method, stats = problem.method_for(hyper), run.iterate.stats
    outcome = _step.outcome(method, run.iterate, problem.space)
    rate = method.rate(run.iterate.state)
    return Record(outcome.last, stats.latest, stats.gain, *of_plant(run), rate, outcome.x)


def of_plant(run: Run) -> tuple[PyTree, Any]:
    """Return the state of a run's plant and the mean cost so far, or None for both."""
    if run.plant is None:
        return None, None
    paid = run.plant.paid
    return run.plant.state, paid.mean_or(jnp.full_like(paid.mean, jnp.nan))


def finish(problem: Problem, hyper: Hyperparameters, run: Run) -> tuple[_step.Outcome, PyTree]:
    """Return a run's outcome, and the mean of `observe`."""
    is_exact = not (problem.has_key or problem.objective.program.callbacks())
    may_drift = problem.plant is not None
    outcome = _step.outcome(
        problem.method_for(hyper), run.iterate, problem.space, is_exact, may_drift
    )
    _, cost = of_plant(run)
    outcome = outcome._replace(cost=cost)
    if problem.observe is None or run.observed is None:
        return outcome, None
    return outcome, run.observed.mean_or(problem.observe(outcome.last))
