"""The step, cut where it needs the objective so that Python can supply the values.

A round is a set of points that can be evaluated together. A step is one round, or with the
objective gain two: the centre, then the probes. One compiled call takes in a round's values and
lays out the next round.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core import _random, _step
from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._core._status import OK
from spsa_jax._drivers._run import _cpu_loop, _problem
from spsa_jax._drivers._run._one_run import Run, Span
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

# The kinds of round. Checkpoints hold these numbers.
PROBES = 0
CENTER = 1
FUTILE = 2  # The step will fail whatever the values, so nothing is evaluated.
STOPPED = 3
UNPLANNED = 4
# What Python can put in its place.
HANDED_OUT = 5  # Its values will come later, so the next round takes the next draw.
LATE = 6  # These are the probes and values of such a round, or of a point that was not asked for.

Phase = tuple[bool, ...]


class Signals(NamedTuple):
    """What Python and the compiled rounds tell each other besides points and values.

    Attributes:
      lead: The draws made, less the steps taken.
      pending: About how many rounds are being evaluated.
      seed: The seed of the round under way.
      stale: Whether the method must be refreshed, and that round planned again.
    """

    lead: jax.Array
    pending: jax.Array
    seed: jax.Array
    stale: jax.Array


class Position(NamedTuple):
    """A run between two compiled calls.

    Attributes:
      key: The run's key.
      iterate: Where the last step ended.
      kind: Which kind of round is under way.
      observation: The step under way. Its values are the round's, and NaN until they are told.
      signals: See `Signals`.
    """

    key: jax.Array
    iterate: _step.Iterate
    kind: jax.Array
    observation: _step.Observation
    signals: Signals


def seed_from(words: jax.Array) -> jax.Array:
    """Return a seed that any generator takes: a whole number from 0 to 2³¹ − 1."""
    return (words[0] >> 1).astype(jnp.int32)


def _plan(method: Solver, space: Space, position: Position, center_value: Any) -> Position:
    """Lay out the probes of the step that leaves the iterate."""
    key, iterate, _, _, signals = position
    stats = iterate.stats
    draw = stats.steps + signals.lead
    draws, _ = _step.explore(method, iterate, key, draw)
    center = iterate.center(draw, space, key)._replace(value=center_value, pending=signals.pending)
    query = method.propose(center, draws).made()
    harmless = jnp.zeros(1, stats.latest.dtype) if center_value is None else center_value[None]
    usable, _ = _step.check(method, _step.Observation(query, harmless, center_value))
    worthwhile = usable & _tree.all_finite(space.cast(query.points.all()))
    kind = jnp.where(stats.status == OK, jnp.where(worthwhile, PROBES, FUTILE), STOPPED)
    unknown = jnp.full(method.points_per_step, jnp.nan, harmless.dtype)
    observation = _step.Observation(query, unknown, center_value)
    signals = signals._replace(seed=seed_from(_random.noise_words(key, draw, 0)))
    return Position(key, iterate, kind.astype(jnp.int32), observation, signals)


def first_phase(method: Solver, state: PyTree) -> Phase:
    """Return the phase in which a method with a state like this starts."""
    return (True,) * len(method.phase(state))


def begin(method: Solver, space: Space, x0: PyTree, key: jax.Array) -> Position:
    """Return the position before the first round is planned."""
    key = _random.run_key(key)
    iterate = _step.init(method, x0, space, key)
    zero = jnp.int32(0)
    signals = Signals(lead=zero, pending=zero, seed=zero, stale=zero)
    unobserved: Any = None
    position = Position(key, iterate, jnp.int32(UNPLANNED), unobserved, signals)
    center_value = None if method.value_floor() is None else iterate.stats.latest
    # `advance` plans the first round, so that the draws are compiled only once.
    method = method.in_phase(first_phase(method, iterate.state))
    planned = jax.eval_shape(_plan, method, space, position, center_value)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), planned.observation)
    return position._replace(observation=zeros)


def advance(method: Solver, space: Space, position: Position, phase: Phase) -> Position:
    """Take in a round's values, and plan the next round, in one phase of the method."""
    method = method.in_phase(phase)
    key, iterate, finished, observation, signals = position
    steps = iterate.stats.steps
    in_turn = (finished == PROBES) | (finished == FUTILE)
    used_a_draw = in_turn | (finished == HANDED_OUT)
    _, after_draw = _step.explore(method, iterate, key, steps + signals.lead)
    iterate = _tree.select(used_a_draw, after_draw, iterate)
    ends_step = in_turn | (finished == LATE)
    center = iterate.center(steps, space, key)
    iterate, _ = _step.update(method, iterate, center, observation, active=ends_step, refresh=False)
    if (stale := method.is_stale(iterate.state)) is not None:
        signals = signals._replace(stale=stale.astype(jnp.int32))
    lead = signals.lead + used_a_draw.astype(jnp.int32) - ends_step.astype(jnp.int32)
    position = position._replace(iterate=iterate, signals=signals._replace(lead=lead))
    if observation.center_value is None:
        return _plan(method, space, position, None)
    position = _plan(method, space, position, observation.values[0])
    needs_center = (finished != CENTER) & (position.kind != STOPPED)
    return position._replace(kind=jnp.where(needs_center, CENTER, position.kind))


def refresh(method: Solver, space: Space, position: Position) -> Position:
    """Do the costly work that `advance` leaves out, so that it can be one small kernel."""
    iterate = position.iterate
    iterate = iterate._replace(state=method.refresh(iterate.state, iterate.params, space))
    return position._replace(iterate=iterate)


def adopt(method: Solver, space: Space, position: Position) -> Position:
    """Make a late round of the first point in the query, which Python has put there."""
    iterate = position.iterate
    observation = position.observation
    point = _tree.row(observation.query.points.all(), 0)
    query = method.adopt(iterate.center(iterate.stats.steps, space, position.key), point)
    return position._replace(kind=jnp.int32(LATE), observation=observation._replace(query=query))


def resume(method: Solver, space: Space, position: Position) -> Position:
    """Return the position of an earlier call, ready to carry on, perhaps within other bounds."""
    iterate = _step.resume(method, position.iterate, space, position.key)
    revived = iterate.stats.status != position.iterate.stats.status
    probes = position.observation.query.points.all()
    probes_outside = (position.kind == PROBES) & space.excludes(probes)
    is_void = revived | probes_outside | space.excludes(position.iterate.params)
    return position._replace(iterate=iterate, kind=jnp.where(is_void, UNPLANNED, position.kind))


def take_steps(problem: _problem.Problem, position: Position, steps: jax.Array) -> Position:
    """Take whole steps with a traced objective, as a batch of one run."""
    first = position.iterate.stats.steps + position.signals.lead
    problem = problem.with_branches_of(problem.method_for({}), position.iterate.state)
    runs = _tree.as_row(Run(position.key, position.iterate, observed=None))
    runs, _ = _cpu_loop.loop(problem, Span(first, first + steps, 1, first), {}, runs, None)
    return position._replace(iterate=_tree.row(runs.iterate, 0), kind=jnp.int32(UNPLANNED))
