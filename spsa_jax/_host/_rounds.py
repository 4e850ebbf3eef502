"""The step, cut where it needs the objective so that Python can supply the values.

A round is a set of points that can be evaluated together. A step is one round, or with the
objective gain two: the centre, then the probes. One compiled call takes in a round's values and
lays out the next round.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._core import _problem, _random, _step, _tree
from spsa_jax._core._base import Method, PyTree
from spsa_jax._core._space import Space

# What the next round is. Checkpoints hold these numbers.
PROBES = 0
CENTER = 1
FUTILE = 2  # The step will fail whatever the values, so nothing is evaluated.
STOPPED = 3
UNPLANNED = 4


class Position(NamedTuple):
    """A run between two compiled calls.

    Attributes:
      key: The run's key.
      iterate: Where the last step ended.
      round: Which kind of round is under way.
      sighting: The step under way. Its values are the round's, and NaN until Python fills them in.
    """

    key: jax.Array
    iterate: _step.Iterate
    round: jax.Array
    sighting: _step.Sighting


def _explore(method: Method, key: jax.Array, iterate: _step.Iterate) -> PyTree:
    return method.exploration.sample(key, iterate.tally.steps, iterate.params, method.probes)


def _plan(
    method: Method, space: Space, key: jax.Array, iterate: _step.Iterate, center_value: Any
) -> Position:
    """Lay out the probes of the step that leaves `iterate`."""
    params, state, tally = iterate
    xi = _explore(method, key, iterate)
    query = method.ask(state, params, xi, tally.steps, space, center_value)
    harmless = jnp.zeros(1, tally.latest.dtype) if center_value is None else center_value[None]
    usable, _ = _step.judge(method, _step.Sighting(query, harmless, center_value))
    worthwhile = usable & _tree.all_finite(space.cast(query.points))
    upcoming = jnp.where(tally.status == 0, jnp.where(worthwhile, PROBES, FUTILE), STOPPED)
    unknown = jnp.full(method.points_per_step(), jnp.nan, harmless.dtype)
    sighting = _step.Sighting(query, unknown, center_value)
    return Position(key, iterate, upcoming.astype(jnp.int32), sighting)


def begin(method: Method, space: Space, x0: PyTree, key: jax.Array) -> Position:
    """Return the position before the first round is planned."""
    iterate, key = _step.begin(method, x0, space), _random.run_key(key)
    center_value = None if method.value_floor() is None else iterate.tally.latest
    # `advance` plans the first round, so that the draws are compiled only once.
    sighting = jax.eval_shape(_plan, method, space, key, iterate, center_value).sighting
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), sighting)
    return Position(key, iterate, jnp.int32(UNPLANNED), blank)


def advance(method: Method, space: Space, position: Position) -> Position:
    """Take in a round's values, and plan the next round."""
    key, iterate, finished, sighting = position
    ends_step = (finished == PROBES) | (finished == FUTILE)
    iterate, _ = _step.settle(
        method, iterate, sighting, iterate.tally.steps, space, active=ends_step
    )
    if sighting.center_value is None:
        return _plan(method, space, key, iterate, None)
    position = _plan(method, space, key, iterate, sighting.values[0])
    needs_center = (finished != CENTER) & (position.round != STOPPED)
    return position._replace(round=jnp.where(needs_center, CENTER, position.round))


def resume(method: Method, space: Space, position: Position) -> Position:
    """Return the position of an earlier call, ready to carry on."""
    iterate = _step.resume(method, position.iterate, space)
    revived = iterate.tally.status != position.iterate.tally.status
    return position._replace(iterate=iterate, round=jnp.where(revived, UNPLANNED, position.round))


def stride(problem: _problem.Problem, position: Position, last_step: jax.Array) -> Position:
    """Take whole steps with a traced objective."""
    method, space = problem.method_for({}), problem.space
    evaluate = lambda point, _: problem.objective(point, None, problem.args)

    def step(iterate: _step.Iterate) -> _step.Iterate:
        params, state, tally = iterate
        xi = _explore(method, position.key, iterate)
        sighting = _step.look(
            method, state, params, xi, tally.steps, space, evaluate, problem.over_points
        )
        return _step.settle(method, iterate, sighting, tally.steps, space)[0]

    unfinished = lambda iterate: (iterate.tally.steps < last_step) & (iterate.tally.status == 0)
    iterate = lax.while_loop(unfinished, step, position.iterate)
    return position._replace(iterate=iterate, round=jnp.int32(UNPLANNED))
