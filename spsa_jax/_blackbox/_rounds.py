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

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._method import Center, Kernel
from spsa_jax._run import _problem
from spsa_jax._util import _random, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree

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
      observation: The step under way. Its values are the round's, and NaN until they are told.
    """

    key: jax.Array
    iterate: _step.Iterate
    round: jax.Array
    observation: _step.Observation


def _plan(
    method: Kernel, space: Space, key: jax.Array, iterate: _step.Iterate, center_value: Any
) -> Position:
    """Lay out the probes of the step that leaves `iterate`."""
    params, state, stats, _ = iterate
    xi, _ = _step.explore(method, iterate, key, stats.steps)
    query = method.propose(Center(params, state, stats.steps, space, center_value), xi)
    harmless = jnp.zeros(1, stats.latest.dtype) if center_value is None else center_value[None]
    usable, _ = _step.check(method, _step.Observation(query, harmless, center_value))
    worthwhile = usable & _tree.all_finite(space.cast(query.points))
    upcoming = jnp.where(stats.status == 0, jnp.where(worthwhile, PROBES, FUTILE), STOPPED)
    unknown = jnp.full(method.points_per_step, jnp.nan, harmless.dtype)
    observation = _step.Observation(query, unknown, center_value)
    return Position(key, iterate, upcoming.astype(jnp.int32), observation)


def begin(method: Kernel, space: Space, x0: PyTree, key: jax.Array) -> Position:
    """Return the position before the first round is planned."""
    key = _random.run_key(key)
    iterate = _step.init(method, x0, space, key)
    center_value = None if method.value_floor() is None else iterate.stats.latest
    # `advance` plans the first round, so that the draws are compiled only once.
    observation = jax.eval_shape(_plan, method, space, key, iterate, center_value).observation
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), observation)
    return Position(key, iterate, jnp.int32(UNPLANNED), blank)


def advance(method: Kernel, space: Space, position: Position) -> Position:
    """Take in a round's values, and plan the next round."""
    key, iterate, finished, observation = position
    ends_step = (finished == PROBES) | (finished == FUTILE)
    iterate = _tree.select(
        ends_step, _step.explore(method, iterate, key, iterate.stats.steps)[1], iterate
    )
    iterate, _ = _step.update(
        method, iterate, observation, iterate.stats.steps, space, active=ends_step
    )
    if observation.center_value is None:
        return _plan(method, space, key, iterate, None)
    position = _plan(method, space, key, iterate, observation.values[0])
    needs_center = (finished != CENTER) & (position.round != STOPPED)
    return position._replace(round=jnp.where(needs_center, CENTER, position.round))


def resume(method: Kernel, position: Position) -> Position:
    """Return the position of an earlier call, ready to carry on."""
    iterate = _step.resume(method, position.iterate)
    revived = iterate.stats.status != position.iterate.stats.status
    return position._replace(iterate=iterate, round=jnp.where(revived, UNPLANNED, position.round))


def stride(problem: _problem.Problem, position: Position, last_step: jax.Array) -> Position:
    """Take whole steps with a traced objective."""
    method, space = problem.method_for({}), problem.space
    evaluate = lambda point, _: problem.objective(point, None, problem.args)

    def step(iterate: _step.Iterate) -> _step.Iterate:
        params, state, stats, _ = iterate
        xi, iterate = _step.explore(method, iterate, position.key, stats.steps)
        observation = _step.evaluate(
            method, Center(params, state, stats.steps, space), xi, evaluate, problem.over_points
        )
        return _step.update(method, iterate, observation, stats.steps, space)[0]

    unfinished = lambda iterate: (iterate.stats.steps < last_step) & (iterate.stats.status == 0)
    iterate = lax.while_loop(unfinished, step, position.iterate)
    return position._replace(iterate=iterate, round=jnp.int32(UNPLANNED))
