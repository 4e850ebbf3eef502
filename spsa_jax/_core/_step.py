"""One guarded step, which every front end shares: look, judge, then move or skip."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _tree
from spsa_jax._core._base import Method, Prober, PyTree, Query
from spsa_jax._core._space import Space
from spsa_jax._core._status import Status

# A run stops after this many failed steps in a row.
PATIENCE = 100
# A run that merely ends on this many failed steps is no success either.
_DOUBTFUL_STREAK = 10
# The weight of the newest step in the running mean behind `Result.fun`.
_SMOOTHING = 0.1

# (point in the user's dtypes, number of the evaluation within its step) -> value
Evaluate = Callable[[PyTree, Any], Any]


class Sighting(NamedTuple):
    """A step's query, the values at its points, and Γ(θ) if the gain needed it."""

    query: Query
    values: jax.Array
    center_value: jax.Array | None = None


class Tally(NamedTuple):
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
    def empty(cls, dtype: np.dtype) -> Tally:
        """Return the tally before the first step."""
        counts = [jnp.zeros((), jnp.int32) for _ in range(4)]
        return cls(*counts, *(jnp.zeros((), dtype) for _ in range(3)))

    def add(self, sighting: Sighting, usable: jax.Array, status: jax.Array) -> Tally:
        """Count one step, which left the run with `status`."""
        latest = jnp.mean(sighting.values)
        smoothed = jnp.where(
            self.steps == self.skipped,
            latest,
            (1 - _SMOOTHING) * self.smoothed + _SMOOTHING * latest,
        )
        return Tally(
            steps=self.steps + 1,
            skipped=jnp.where(usable, self.skipped, self.skipped + 1),
            streak=jnp.where(usable, 0, self.streak + 1),
            status=status,
            latest=latest,
            smoothed=jnp.where(usable, smoothed, self.smoothed),
            gain=sighting.query.gain.astype(self.gain.dtype),
        )


class Iterate(NamedTuple):
    """The centre θ in working precision, the method's state, and the tally."""

    params: PyTree
    state: PyTree
    tally: Tally


class Outcome(NamedTuple):
    """The fields of a `Result` that follow from an `Iterate`."""

    x: PyTree
    last: PyTree
    fun: jax.Array
    status: jax.Array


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


def look(
    prober: Prober,
    state: PyTree,
    params: PyTree,
    xi: PyTree,
    step: jax.Array,
    space: Space,
    evaluate: Evaluate,
    over: Callable[..., Any] = jax.vmap,
) -> Sighting:
    """Ask for a step's points and evaluate them. `over` maps a function over several points."""
    dtype = _tree.working_dtype(params)
    observe = lambda point, number: as_scalar(evaluate(space.cast(point), number), dtype)
    center_value = None if prober.value_floor() is None else observe(params, np.uint32(0))
    query = prober.ask(state, params, xi, step, space, center_value)
    count = prober.points_per_step()
    if count == 1:
        values = observe(jax.tree.map(lambda x: x[0], query.points), np.uint32(1))[None]
    else:
        values = over(observe)(query.points, np.arange(1, count + 1, dtype=np.uint32))
    return Sighting(query, values, center_value)


def one_by_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the leading axis in a loop, for a function that cannot take a batch."""
    return lambda *args: jax.lax.map(lambda row: function(*row), args)


def evaluations_per_step(prober: Prober) -> int:
    """Count the calls of the objective in one step."""
    return prober.points_per_step() + (prober.value_floor() is not None)


def _code(condition: Any, status: Status, otherwise: Any) -> jax.Array:
    return jnp.where(condition, np.int32(status), otherwise)


def judge(prober: Prober, sighting: Sighting) -> tuple[jax.Array, jax.Array]:
    """Return whether a step's observations can be used, and any `Status` that they call for."""
    values = sighting.values
    fault = _code(sighting.query.gain <= 0, Status.BAD_GAIN, np.int32(Status.OK))
    if sighting.center_value is not None:
        values = jnp.append(values, sighting.center_value)
        floor = jnp.asarray(prober.value_floor(), values.dtype)
        fault = _code(jnp.any(jnp.isfinite(values) & (values < floor)), Status.BELOW_FLOOR, fault)
    return _tree.all_finite(values) & (fault == 0), fault


def begin(method: Method, x0: PyTree, space: Space) -> Iterate:
    """Return the iterate before the first step."""
    params = space.project(_tree.widen(_tree.cast_like(x0, x0)))
    return Iterate(params, method.init(params, space), Tally.empty(_tree.working_dtype(params)))


def resume(method: Method, iterate: Iterate, space: Space) -> Iterate:
    """Carry on from an earlier call. A run that stopped on failed evaluations gets a new chance."""
    params, state, tally = iterate
    revived = (tally.status == Status.NOT_FINITE.value) & ~(jnp.isinf(tally.latest) & _vast(params))
    zero = jnp.zeros_like(tally.streak)
    state = _tree.select(revived, method.skip(state, params, zero, space)[1], state)
    tally = _tree.select(revived, tally._replace(status=zero, streak=zero), tally)
    return Iterate(params, method.resume(state, params, space), tally)


def _vast(params: PyTree) -> jax.Array:
    """Tell whether the parameters are so large that an objective may overflow."""
    vast = [jnp.any(abs(x) > float(jnp.finfo(x.dtype).max) ** 0.2) for x in jax.tree.leaves(params)]
    return functools.reduce(operator.or_, vast)


def settle(
    method: Method,
    iterate: Iterate,
    sighting: Sighting,
    step: jax.Array,
    space: Space,
    *,
    active: Any = True,
    patience: int = PATIENCE,
) -> tuple[Iterate, jax.Array]:
    """Finish a step. Return the next iterate, and whether the observations moved it.

    Nothing changes in a run that has stopped or is not `active`.
    """
    params, state, tally = iterate
    running = (tally.status == 0) & active
    usable, status = judge(method, sighting)
    stepped = method.tell(state, params, sighting.query, sighting.values, step, space)
    bounded = _tree.all_finite(space.cast(stepped[0]))
    status = _code(usable & ~bounded, Status.DIVERGED, status)
    status = _code(~usable & (tally.streak >= patience - 1), Status.NOT_FINITE, status)
    moved = running & usable & bounded

    skipped = method.skip(state, params, tally.streak + 1, space)
    unmoved = _tree.select(running & ~usable, skipped, (params, state))
    params, state = _tree.select(moved, stepped, unmoved)
    tally = _tree.select(running, tally.add(sighting, usable, status), tally)
    return Iterate(params, state, tally), moved


def conclude(method: Method, iterate: Iterate, space: Space) -> Outcome:
    """Return a run's answer, value and status as they stand."""
    params, state, tally = iterate
    blind = tally.steps == tally.skipped
    failing = (blind & (tally.steps > 0)) | (tally.streak >= _DOUBTFUL_STREAK)
    unresolved = ~blind & method.unresolved(params, tally.gain, space)
    doubt = _code(failing, Status.NOT_FINITE, _code(unresolved, Status.UNRESOLVED, np.int32(0)))
    status = jnp.where(tally.status == 0, doubt, tally.status)
    # The objective usually overflows before the iterate does.
    overflowed = ~blind & (failing | jnp.isinf(tally.latest)) & _vast(params)
    answer = _tree.select((tally.status == 0) & ~overflowed, method.answer(state, params), params)
    fun = method.value_estimate(state)
    return Outcome(
        x=space.cast(space.project(answer)),
        last=space.cast(params),
        fun=jnp.where(blind, jnp.nan, tally.smoothed if fun is None else fun),
        status=_code(overflowed, Status.DIVERGED, status),
    )
