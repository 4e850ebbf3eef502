"""One guarded step, which every front end shares: evaluate, check, then move or skip."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._directions import Directions, Drawn
from spsa_jax._core._method import Center, Query, Solver
from spsa_jax._core._moves import Move
from spsa_jax._core._points import Points
from spsa_jax._core._space import Space
from spsa_jax._core._status import OK, Status
from spsa_jax._core._trend import Trend, gap_after
from spsa_jax._core._uncertainty import Uncertainty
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

# (point as the objective takes it, number of the evaluation within its step) -> (value, extras)
Loss = Callable[..., tuple[jax.Array, PyTree]]


class Evaluator(Protocol):
    """A way for some points to meet the objective."""

    @property
    def is_lazy(self) -> bool:
        """Whether it makes the points one by one. If not, a query is made in full beforehand."""

    def __call__(
        self, loss: Loss, points: Points, space: Space, kept: PyTree
    ) -> tuple[jax.Array, PyTree]:
        """Return each point's value, and what to keep: as a rule, the first extras of a step."""


class Observation(NamedTuple):
    """A step's query, the values at its points, and Γ(θ) if the gain needed it."""

    query: Query
    values: jax.Array
    center_value: jax.Array | None = None

    def shown(self) -> jax.Array:
        """Return the values, with the first in place of each finite one that lies far out."""
        if self.query.is_outlying is None:
            return self.values
        is_hidden = self.query.is_outlying & jnp.isfinite(self.values)
        return jnp.where(is_hidden, self.values[0], self.values)

    def level(self, method: Solver) -> jax.Array:
        """Return what the values show of the loss at θ, however wide some probes are."""
        return jnp.mean(self.shown()) if method.traits.averages else jnp.min(self.shown())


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
        latest = jnp.mean(observation.shown())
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

    def center(self, step: jax.Array, space: Space, key: jax.Array) -> Center:
        """Return where the next step starts."""
        return Center(self.params, self.state, step, space, key)

    def with_stats(self, **changes: Any) -> Iterate:
        """Return the iterate with some of its stats replaced."""
        return self._replace(stats=self.stats._replace(**changes))


class Outcome(NamedTuple):
    """The fields of a `Result` that follow from an `Iterate`, and `Answer.doubt`."""

    x: PyTree
    last: PyTree
    fun: jax.Array
    status: jax.Array
    uncertainty: Uncertainty | None
    improved: jax.Array | None
    doubt: jax.Array | None
    cost: jax.Array | None = None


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


def evaluate(
    method: Solver,
    center: Center,
    draws: Directions,
    loss: Loss,
    evaluator: Evaluator,
    kept: PyTree = None,
) -> tuple[Observation, PyTree]:
    """Ask for a step's points and evaluate them. Return also what the evaluator keeps."""

    def numbered_from(first: int) -> Loss:
        return lambda point, number, *rest: loss(point, first + number, *rest)

    if method.value_floor() is not None:
        values, kept = evaluator(numbered_from(0), center.here(), center.space, kept)
        center = center._replace(value=values[0])
    query = method.propose(center, draws)
    query = query if evaluator.is_lazy else query.made()
    values, kept = evaluator(numbered_from(1), query.points, center.space, kept)
    return Observation(query, values, center.value), kept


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


def explore(method: Solver, iterate: Iterate, key: jax.Array, step: Any) -> tuple[Drawn, Iterate]:
    """Return the ξ of a step, and the iterate with its exploration moved on."""
    xi, state = method.exploration.sample(
        iterate.exploration, key, step, iterate.params, method.probes
    )
    return Drawn(xi), iterate._replace(exploration=state)


def resume(method: Solver, iterate: Iterate, space: Space, key: jax.Array) -> Iterate:
    """Carry on from an earlier call. A run that stopped on failed evaluations gets a new chance."""
    stats = iterate.stats
    has_overflowed = jnp.isinf(stats.latest) & _is_vast(iterate.params)
    revived = (stats.status == Status.NOT_FINITE.value) & ~has_overflowed
    zero = jnp.zeros_like(stats.streak)
    unknown = jnp.full(method.points_per_step, jnp.nan, stats.latest.dtype)
    afresh = method.after_failure(iterate.center(stats.steps, space, key), zero, unknown)
    state = _tree.select(revived, afresh, iterate.state)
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

    return _tree.any_true(list(map(is_beyond_limit, _tree.peaks(jax.lax.stop_gradient(params)))))


class Decision(NamedTuple):
    """How a step ends.

    Attributes:
      move: The method's move, which counts only if it is `taken`.
      params, state: The next centre, and the method's next state.
      is_usable: Whether the observations could be used.
      status: The `Status` that stops the run, or OK.
    """

    move: Move
    taken: jax.Array
    params: PyTree
    state: PyTree
    is_usable: jax.Array
    status: jax.Array


def decide(
    method: Solver,
    center: Center,
    observation: Observation,
    streak: jax.Array,
    is_running: Any = True,
    is_finite: Callable[[PyTree], jax.Array] = _tree.all_finite,
) -> Decision:
    """Move or skip, after so many skipped steps in a row. `is_finite` judges new parameters."""
    usable, status = check(method, observation)
    move, new_state = method.update(center, observation.query, observation.values)
    new_params = move.value()
    if (bound := move.length_bound()) is None:
        bounded = is_finite(center.space.read(center.space.cast(new_params)))
    else:
        bounded = jnp.isfinite(bound)
    status = status_if(usable & ~bounded, Status.DIVERGED, status)
    taken = is_running & usable & bounded

    after_failure = method.after_failure(center, streak + 1, observation.values)
    old_state = _tree.select(is_running & ~usable, after_failure, center.state)
    params = _tree.select(taken, new_params, center.params)
    return Decision(move, taken, params, _tree.select(taken, new_state, old_state), usable, status)


def update(
    method: Solver,
    iterate: Iterate,
    center: Center,
    observation: Observation,
    *,
    active: Any = True,
    refresh: bool = True,
    is_finite: Callable[[PyTree], jax.Array] = _tree.all_finite,
) -> tuple[Iterate, jax.Array]:
    """Finish a step. Return the next iterate, and whether the observations moved it.

    Nothing changes in a run that has stopped or is not `active`. Without `refresh`, the caller
    must see to `Solver.refresh`.
    """
    stats = iterate.stats
    running = (stats.status == OK) & active
    decision = decide(method, center, observation, stats.streak, running, is_finite)
    _, taken, params, state, usable, status = decision
    if not method.traits.follows:
        status = status_if(~usable & (stats.streak >= PATIENCE - 1), Status.NOT_FINITE, status)
    state = method.refreshed(state, params, center.space) if refresh else state
    value = observation.level(method)
    new_stats = stats.add(observation, usable, status)
    new_stats = new_stats if method.traits.follows else new_stats.seen(value).looked(value)
    stats = _tree.select(running, new_stats, stats)
    return Iterate(params, state, stats, iterate.exploration), taken


def update_unguarded(
    method: Solver, iterate: Iterate, center: Center, observation: Observation
) -> Iterate:
    """Finish a step of arithmetic as `update` does when all is well. `is_sound` tells if it was.

    The caller must see to `Stats.looked`.
    """
    move, state = method.update(center, observation.query, observation.values)
    stats = iterate.stats.add(observation, jnp.asarray(True), iterate.stats.status)
    stats = stats.seen(stats.latest)
    usable, _ = check(method, observation)
    return unsound_unless(usable, Iterate(move.value(), state, stats, iterate.exploration))


def unsound_unless(condition: jax.Array, iterate: Iterate) -> Iterate:
    """Leave a mark that `is_sound` finds after any number of unguarded steps."""
    return iterate.with_stats(smoothed=jnp.where(condition, iterate.stats.smoothed, jnp.nan))


def is_sound(iterate: Iterate) -> jax.Array:
    """Tell whether no step so far has needed a guard. What is not finite stays so without one."""
    stats = iterate.stats
    is_finite = _tree.all_finite((_tree.peaks(iterate.params), stats.smoothed))
    return is_finite & (stats.status == OK) & (stats.skipped == 0)


def is_failing(method: Solver, stats: Stats) -> jax.Array:
    """Tell whether too many of the last steps were skipped. A running system may be read seldom."""
    return stats.streak >= (PATIENCE if method.traits.follows else FAILING_STREAK)


def outcome(
    method: Solver, iterate: Iterate, space: Space, is_exact: bool = False, may_drift: bool = False
) -> Outcome:
    """Return a run's answer, value and status, given what is known of its noise and its drift."""
    params, state, stats, _ = iterate
    saw_no_value = stats.steps == stats.skipped
    failing = (saw_no_value & (stats.steps > 0)) | is_failing(method, stats)
    unresolved = ~saw_no_value & method.unresolved(params, stats.gain, space)
    # The objective usually overflows before the iterate does.
    overflowed = ~saw_no_value & (failing | jnp.isinf(stats.latest)) & _is_vast(params)

    # A method that compares its answer with the start gives the start if that is better.
    x, fun, improved, uncertainty, doubt = method.report(state, params, space)
    may_drift |= method.traits.follows
    is_worse = improved is None and not may_drift and stats.trend.has_risen(stats.gain, is_exact)

    status = status_if(unresolved, Status.UNRESOLVED, OK)
    status = status_if(method.is_stuck(state), Status.STALLED, status)
    status = status_if(is_worse, Status.WORSE, status)
    status = status_if(failing, Status.NOT_FINITE, status)
    status = jnp.where(stats.status == OK, status, stats.status)
    status = status_if(overflowed, Status.DIVERGED, status)

    # An average may hold the way to a failure. A method that knows its answer's value stands by it.
    trusts_solution = ((stats.status == OK) & ~overflowed) | (fun is not None)
    answer = _tree.select(trusts_solution, x, params)
    return Outcome(
        x=space.cast(space.project(answer)),
        last=space.cast(params),
        fun=jnp.where(saw_no_value, jnp.nan, stats.smoothed if fun is None else fun),
        status=status,
        improved=None if improved is None else improved & ~saw_no_value & ~overflowed,
        uncertainty=jax.tree.map(lambda scale: jnp.where(status == OK, scale, np.nan), uncertainty),
        doubt=doubt,
    )
