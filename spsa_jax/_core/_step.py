"""One guarded step, which every front end shares: evaluate, check, then move or skip."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._method import Center, Query, Solver
from spsa_jax._core._space import Space
from spsa_jax._core._status import OK, Status
from spsa_jax._core._trend import Trend, gap_after
from spsa_jax._paper._error_bars import Uncertainty
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

# A run stops after this many failed steps in a row.
PATIENCE = 100
# A run that merely ends on this many failed steps is no success either.
FAILING_STREAK = 10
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
      trend: Whether the loss has risen.
    """

    steps: jax.Array
    skipped: jax.Array
    streak: jax.Array
    status: jax.Array
    latest: jax.Array
    smoothed: jax.Array
    gain: jax.Array
    trend: Trend

    @classmethod
    def empty(cls, dtype: np.dtype) -> Stats:
        """Return the stats before the first step."""
        count = jnp.zeros((), jnp.int32)
        value = jnp.zeros((), dtype)
        return cls(
            steps=count,
            skipped=count,
            streak=count,
            status=count,
            latest=value,
            smoothed=value,
            gain=value,
            trend=Trend.empty(dtype),
        )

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
            trend=self.trend,
        )

    def seen(self, value: jax.Array) -> Stats:
        """Tell the trend the value that the last step shows for θ, unless it was skipped."""
        trend = _tree.select(self.streak == 0, self.trend.see(value), self.trend)
        return self._replace(trend=trend)

    def looked(self, value: jax.Array, gap: Any = None) -> Stats:
        """Let the trend judge that value, if the step ends a gap between two looks."""
        gap = gap_after(self.steps - 1) if gap is None else gap
        is_due = (self.streak == 0) & (self.steps & (gap - 1) == 0)
        length, skipped, steps = (
            jnp.asarray(n, value.dtype) for n in (gap, self.skipped, self.steps)
        )
        trend = self.trend.look(value, self.latest, self.gain, length * (1 - skipped / steps))
        return self._replace(trend=_tree.select(is_due, trend, self.trend))


class Iterate(NamedTuple):
    """The centre θ in working precision, the states of the method and its exploration, stats."""

    params: PyTree
    state: PyTree
    stats: Stats
    exploration: PyTree = None

    def center(self, step: jax.Array, space: Space) -> Center:
        """Return where the next step starts."""
        return Center(self.params, self.state, step, space)

    def with_stats(self, **changes: Any) -> Iterate:
        """Return the iterate with some of its stats replaced."""
        return self._replace(stats=self.stats._replace(**changes))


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
        values = observe(_tree.row(query.points, 0), np.uint32(1))[None]
    else:
        values = over(observe)(query.points, np.arange(1, count + 1, dtype=np.uint32))
    return Observation(query, values, center.value)


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the leading axis in a loop, for a function that cannot take a batch."""
    return lambda *args: jax.lax.map(lambda row: function(*row), args)


def evaluations_per_step(method: Solver) -> int:
    """Count the calls of the objective in one step."""
    return method.points_per_step + (method.value_floor() is not None)


def status_if(condition: Any, status: Status, otherwise: Any) -> jax.Array:
    """Return the code of `status` if `condition` holds."""
    return jnp.where(condition, np.int32(status), otherwise)


def check(method: Solver, observation: Observation) -> tuple[jax.Array, jax.Array]:
    """Return whether a step's observations can be used, and any `Status` that they call for."""
    values = observation.values
    fault = status_if(observation.query.gain <= 0, Status.BAD_GAIN, OK)
    if observation.center_value is not None:
        values = jnp.append(values, observation.center_value)
        floor = jnp.asarray(method.value_floor(), values.dtype)
        is_below_floor = jnp.any(jnp.isfinite(values) & (values < floor))
        fault = status_if(is_below_floor, Status.BELOW_FLOOR, fault)
    return _tree.all_finite(values) & (fault == OK), fault


def init(method: Solver, x0: PyTree, space: Space, key: jax.Array) -> Iterate:
    """Return the iterate before the first step."""
    params = space.project(_tree.widen(_tree.cast_like(x0, x0)))
    stats = Stats.empty(_tree.working_dtype(params))
    exploration = method.exploration.start(key, params)
    return Iterate(params, method.start(params, space), stats, exploration)


def explore(method: Solver, iterate: Iterate, key: jax.Array, step: Any) -> tuple[PyTree, Iterate]:
    """Return the ξ of a step, and the iterate with its exploration moved on."""
    xi, state = method.exploration.sample(
        iterate.exploration, key, step, iterate.params, method.probes
    )
    return xi, iterate._replace(exploration=state)


def resume(method: Solver, iterate: Iterate, space: Space) -> Iterate:
    """Carry on from an earlier call. A run that stopped on failed evaluations gets a new chance."""
    stats = iterate.stats
    has_overflowed = jnp.isinf(stats.latest) & _is_vast(iterate.params)
    revived = (stats.status == Status.NOT_FINITE.value) & ~has_overflowed
    zero = jnp.zeros_like(stats.streak)
    unknown = jnp.full(method.points_per_step, jnp.nan, stats.latest.dtype)
    state = _tree.select(revived, method.skip(iterate.state, zero, unknown), iterate.state)
    stats = _tree.select(revived, stats._replace(status=zero, streak=zero), stats)
    state = method.resume(state, iterate.params, space)
    # A rise that new bounds force is no fault of the run.
    trend = _tree.select(space.excludes(iterate.params), Trend.empty(stats.gain.dtype), stats.trend)
    stats = stats._replace(trend=trend)
    return iterate._replace(params=space.project(iterate.params), state=state, stats=stats)


def _is_vast(params: PyTree) -> jax.Array:
    """Tell whether the parameters are so large that an objective may overflow."""

    def is_beyond_limit(x: jax.Array) -> jax.Array:
        return abs(x) > float(jnp.finfo(x.dtype).max) ** (1 / _HIGHEST_POWER)

    return _tree.any_true(jax.tree.map(is_beyond_limit, params))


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
    stats = iterate.stats
    running = (stats.status == OK) & active
    usable, status = check(method, observation)
    center = iterate.center(step, space)
    new_params, new_state = method.update(center, observation.query, observation.values)
    bounded = is_finite(space.cast(new_params))
    status = status_if(usable & ~bounded, Status.DIVERGED, status)
    if patience is not None:
        status = status_if(~usable & (stats.streak >= patience - 1), Status.NOT_FINITE, status)
    moved = running & usable & bounded

    skipped = running & ~usable
    after_failure = method.skip(iterate.state, stats.streak + 1, observation.values)
    old_state = _tree.select(skipped, after_failure, iterate.state)
    params = _tree.select(moved, new_params, iterate.params)
    state = _tree.select(moved, new_state, old_state)
    state = method.refreshed(state, params, space) if refresh else state
    value = method.level(observation.values)
    new_stats = stats.add(observation, usable, status).seen(value).looked(value)
    stats = _tree.select(running, new_stats, stats)
    return Iterate(params, state, stats, iterate.exploration), moved


def update_unguarded(
    method: Solver, iterate: Iterate, observation: Observation, step: jax.Array, space: Space
) -> Iterate:
    """Finish a step of descent as `update` does when all is well. `is_sound` tells if it was.

    The caller must see to `Stats.looked`.
    """
    center = iterate.center(step, space)
    params, state = method.update(center, observation.query, observation.values)
    stats = iterate.stats.add(observation, jnp.asarray(True), iterate.stats.status)
    stats = stats.seen(stats.latest)
    usable, _ = check(method, observation)
    return unsound_unless(usable, Iterate(params, state, stats, iterate.exploration))


def unsound_unless(condition: jax.Array, iterate: Iterate) -> Iterate:
    """Leave a mark that `is_sound` finds after any number of unguarded steps."""
    return iterate.with_stats(smoothed=jnp.where(condition, iterate.stats.smoothed, jnp.nan))


def is_sound(iterate: Iterate) -> jax.Array:
    """Tell whether no step so far has needed a guard. What is not finite stays so without one."""
    stats = iterate.stats
    is_finite = _tree.all_finite((iterate.params, stats.smoothed))
    return is_finite & (stats.status == OK) & (stats.skipped == 0)


def outcome(method: Solver, iterate: Iterate, space: Space, is_exact: bool = False) -> Outcome:
    """Return a run's answer, value and status, given whether it is known to have no noise."""
    params, state, stats, _ = iterate
    saw_no_value = stats.steps == stats.skipped
    failing = (saw_no_value & (stats.steps > 0)) | (stats.streak >= FAILING_STREAK)
    unresolved = ~saw_no_value & method.unresolved(params, stats.gain, space)
    # The objective usually overflows before the iterate does.
    overflowed = ~saw_no_value & (failing | jnp.isinf(stats.latest)) & _is_vast(params)

    # A method that compares its answer with the start gives the start if that is better.
    improved = method.improved(state)
    is_worse = improved is None and stats.trend.has_risen(stats.gain, is_exact)

    status = status_if(unresolved, Status.UNRESOLVED, OK)
    status = status_if(is_worse, Status.WORSE, status)
    status = status_if(failing, Status.NOT_FINITE, status)
    status = jnp.where(stats.status == OK, status, stats.status)
    status = status_if(overflowed, Status.DIVERGED, status)

    fun = method.value_estimate(state)
    # An average may hold the way to a failure. A method that knows its answer's value stands by it.
    trusts_solution = ((stats.status == OK) & ~overflowed) | (fun is not None)
    answer = _tree.select(trusts_solution, method.solution(state, params, space), params)
    uncertainty = method.uncertainty(state, params, space)
    return Outcome(
        x=space.cast(space.project(answer)),
        last=space.cast(params),
        fun=jnp.where(saw_no_value, jnp.nan, stats.smoothed if fun is None else fun),
        status=status,
        improved=None if improved is None else improved & ~saw_no_value & ~overflowed,
        uncertainty=jax.tree.map(lambda scale: jnp.where(status == OK, scale, np.nan), uncertainty),
        doubt=method.doubt(state),
    )
