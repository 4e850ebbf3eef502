"""One guarded step, which every front end shares: evaluate, check, then move or skip."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._algorithm._error_bars import Uncertainty
from spsa_jax._algorithm._method import Center, Query, Solver
from spsa_jax._algorithm._status import Status
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree

# A run stops after this many failed steps in a row.
PATIENCE = 100
# A run that merely ends on this many failed steps is no success either.
DOUBTFUL_STREAK = 10
# The weight of the newest step in the running mean behind `Result.fun`.
_SMOOTHING = 0.1
# An objective that fails where this power of the parameters overflows has overflowed itself.
_HIGHEST_POWER = 5

# (point in the user's dtypes, number of the evaluation within its step) -> value
Objective = Callable[[PyTree, Any], Any]


class Observation(NamedTuple):
    """A step's query, the values at its points, and Γ(θ) if the gain needed it."""

    query: Query
    values: jax.Array
    center_value: jax.Array | None = None


class Stats(NamedTuple):
    """What has happened to one run.

    Attributes:
      steps: Steps taken, skipped ones included.
      skipped: Steps skipped for an observation that was NaN or infinite.
      streak: How many of the latest steps in a row were skipped.
      status: The `Status` that stopped the run, or OK.
      latest: The last step's mean observation.
      smoothed: A running mean of the finite ones.
      gain: The last step's gain.
    """

    steps: jax.Array
    skipped: jax.Array
    streak: jax.Array
    status: jax.Array
    latest: jax.Array
    smoothed: jax.Array
    gain: jax.Array

    @classmethod
    def empty(cls, dtype: np.dtype) -> Stats:
        """Return the stats before the first step."""
        counts = [jnp.zeros((), jnp.int32) for _ in range(4)]
        return cls(*counts, *(jnp.zeros((), dtype) for _ in range(3)))

    def add(self, observation: Observation, usable: jax.Array, status: jax.Array) -> Stats:
        """Count one step, which left the run with `status`."""
        latest = jnp.mean(observation.values)
        smoothed = jnp.where(
            self.steps == self.skipped,
            latest,
            (1 - _SMOOTHING) * self.smoothed + _SMOOTHING * latest,
        )
        return Stats(
            steps=self.steps + 1,
            skipped=jnp.where(usable, self.skipped, self.skipped + 1),
            streak=jnp.where(usable, 0, self.streak + 1),
            status=status,
            latest=latest,
            smoothed=jnp.where(usable, smoothed, self.smoothed),
            gain=observation.query.gain.astype(self.gain.dtype),
        )


class Iterate(NamedTuple):
    """The centre θ in working precision, the states of the method and its exploration, stats."""

    params: PyTree
    state: PyTree
    stats: Stats
    exploration: PyTree = None


class Outcome(NamedTuple):
    """The fields of a `Result` that follow from an `Iterate`, and `Solver.doubt`."""

    x: PyTree
    last: PyTree
    fun: jax.Array
    status: jax.Array
    uncertainty: Uncertainty | None
    improved: jax.Array | None
    doubt: jax.Array | None


def as_scalar(value: Any, dtype: Any) -> jax.Array:
    """Return an objective's value as a scalar. An array of size 1 counts as one."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(f"The objective must return one real number; got {type(value).__name__}.")
    if np.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"The objective must return one real number (a scalar); got {jax.typeof(value)}. "
            "Reduce it with a sum or a mean."
        )
    return jnp.asarray(value).reshape(()).astype(dtype)


def observer(center: Center, objective: Objective) -> Callable[[PyTree, Any], jax.Array]:
    """Return the objective as a function from working precision to a scalar in it."""
    dtype = _tree.working_dtype(center.params)
    return lambda point, number: as_scalar(objective(center.space.cast(point), number), dtype)


def with_value(method: Solver, center: Center, observe: Objective) -> Center:
    """Return the centre with Γ(θ), if the gain needs it."""
    needed = method.value_floor() is not None
    return center._replace(value=observe(center.params, np.uint32(0)) if needed else None)


def evaluate(
    method: Solver, center: Center, xi: PyTree, objective: Objective, over: Callable[..., Any]
) -> Observation:
    """Ask for a step's points and evaluate them. `over` maps a function over several points."""
    observe = observer(center, objective)
    center = with_value(method, center, observe)
    query = method.propose(center, xi)
    count = method.points_per_step
    if count == 1:
        values = observe(jax.tree.map(lambda x: x[0], query.points), np.uint32(1))[None]
    else:
        values = over(observe)(query.points, np.arange(1, count + 1, dtype=np.uint32))
    return Observation(query, values, center.value)


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the leading axis in a loop, for a function that cannot take a batch."""
    return lambda *args: jax.lax.map(lambda row: function(*row), args)


def evaluations_per_step(method: Solver) -> int:
    """Count the calls of the objective in one step."""
    return method.points_per_step + (method.value_floor() is not None)


def code(condition: Any, status: Status, otherwise: Any) -> jax.Array:
    """Return the code of `status` if `condition` holds."""
    return jnp.where(condition, np.int32(status), otherwise)


def check(method: Solver, observation: Observation) -> tuple[jax.Array, jax.Array]:
    """Return whether a step's observations can be used, and any `Status` that they call for."""
    values = observation.values
    fault = code(observation.query.gain <= 0, Status.BAD_GAIN, np.int32(Status.OK))
    if observation.center_value is not None:
        values = jnp.append(values, observation.center_value)
        floor = jnp.asarray(method.value_floor(), values.dtype)
        fault = code(jnp.any(jnp.isfinite(values) & (values < floor)), Status.BELOW_FLOOR, fault)
    return _tree.all_finite(values) & (fault == 0), fault


def init(method: Solver, x0: PyTree, space: Space, key: jax.Array) -> Iterate:
    """Return the iterate before the first step."""
    params = space.project(_tree.widen(_tree.cast_like(x0, x0)))
    stats, exploration = (
        Stats.empty(_tree.working_dtype(params)),
        method.exploration.start(key, params),
    )
    return Iterate(params, method.start(params, space), stats, exploration)


def explore(method: Solver, iterate: Iterate, key: jax.Array, step: Any) -> tuple[PyTree, Iterate]:
    """Return the ξ of a step, and the iterate with its exploration moved on."""
    xi, state = method.exploration.sample(
        iterate.exploration, key, step, iterate.params, method.probes
    )
    return xi, iterate._replace(exploration=state)


def resume(method: Solver, iterate: Iterate, space: Space) -> Iterate:
    """Carry on from an earlier call. A run that stopped on failed evaluations gets a new chance."""
    params, state, stats, _ = iterate
    revived = (stats.status == Status.NOT_FINITE.value) & ~(jnp.isinf(stats.latest) & _vast(params))
    zero = jnp.zeros_like(stats.streak)
    state = _tree.select(revived, method.skip(state, zero), state)
    stats = _tree.select(revived, stats._replace(status=zero, streak=zero), stats)
    return Iterate(params, method.resume(state, params, space), stats, iterate.exploration)


def _vast(params: PyTree) -> jax.Array:
    """Tell whether the parameters are so large that an objective may overflow."""
    limit = lambda x: float(jnp.finfo(x.dtype).max) ** (1 / _HIGHEST_POWER)
    return _tree.any_true(jax.tree.map(lambda x: abs(x) > limit(x), params))


def update(
    method: Solver,
    iterate: Iterate,
    observation: Observation,
    step: jax.Array,
    space: Space,
    *,
    active: Any = True,
    patience: int | None = PATIENCE,
    refresh: bool = True,
    is_finite: Callable[[PyTree], jax.Array] = _tree.all_finite,
) -> tuple[Iterate, jax.Array]:
    """Finish a step. Return the next iterate, and whether the observations moved it.

    Nothing changes in a run that has stopped or is not `active`. Without `refresh`, the caller
    must see to `Solver.refresh`.
    """
    params, state, stats, _ = iterate
    running = (stats.status == 0) & active
    usable, status = check(method, observation)
    stepped = method.update(Center(params, state, step, space), *observation[:2])
    bounded = is_finite(space.cast(stepped[0]))
    status = code(usable & ~bounded, Status.DIVERGED, status)
    if patience is not None:
        status = code(~usable & (stats.streak >= patience - 1), Status.NOT_FINITE, status)
    moved = running & usable & bounded

    unmoved = params, _tree.select(running & ~usable, method.skip(state, stats.streak + 1), state)
    params, state = _tree.select(moved, stepped, unmoved)
    state = method.refreshed(state, params, space) if refresh else state
    stats = _tree.select(running, stats.add(observation, usable, status), stats)
    return Iterate(params, state, stats, iterate.exploration), moved


def update_unguarded(
    method: Solver, iterate: Iterate, observation: Observation, step: jax.Array, space: Space
) -> Iterate:
    """Finish a step of descent as `update` does when all is well. `is_sound` tells if it was."""
    params, state, stats, exploration = iterate
    params, state = method.update(Center(params, state, step, space), *observation[:2])
    stats = stats.add(observation, jnp.asarray(True), stats.status)
    smoothed = jnp.where(check(method, observation)[0], stats.smoothed, jnp.nan)
    return Iterate(params, state, stats._replace(smoothed=smoothed), exploration)


def is_sound(iterate: Iterate) -> jax.Array:
    """Tell whether no step so far has needed a guard. What is not finite stays so without one."""
    params, _, stats, _ = iterate
    return _tree.all_finite((params, stats.smoothed)) & (stats.status == 0) & (stats.skipped == 0)


def outcome(method: Solver, iterate: Iterate, space: Space) -> Outcome:
    """Return a run's answer, value and status as they stand."""
    params, state, stats, _ = iterate
    blind = stats.steps == stats.skipped
    failing = (blind & (stats.steps > 0)) | (stats.streak >= DOUBTFUL_STREAK)
    unresolved = ~blind & method.unresolved(params, stats.gain, space)
    doubt = code(failing, Status.NOT_FINITE, code(unresolved, Status.UNRESOLVED, np.int32(0)))
    status = jnp.where(stats.status == 0, doubt, stats.status)
    # The objective usually overflows before the iterate does.
    overflowed = ~blind & (failing | jnp.isinf(stats.latest)) & _vast(params)
    fun = method.value_estimate(state)
    # An average may hold the way to a failure. A method that knows its answer's value stands by it.
    stands = ((stats.status == 0) & ~overflowed) | (fun is not None)
    answer = _tree.select(stands, method.solution(state, params, space), params)
    status = code(overflowed, Status.DIVERGED, status)
    void = lambda scale: jnp.where(status == 0, scale, np.nan)
    return Outcome(
        x=space.cast(space.project(answer)),
        last=space.cast(params),
        fun=jnp.where(blind, jnp.nan, stats.smoothed if fun is None else fun),
        status=status,
        improved=jax.tree.map(lambda flag: flag & ~blind & ~overflowed, method.improved(state)),
        uncertainty=jax.tree.map(void, method.uncertainty(state, params, space)),
        doubt=method.doubt(state),
    )
