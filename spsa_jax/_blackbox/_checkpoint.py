"""What `Optimizer` and `minimize` keep in a checkpoint, and how they tell that it is theirs.

The settings describe the call. The groups are "x0", "lower", "upper" and "scale", which let
`Optimizer.load` repeat the call, "state", an `OptimizerState` less its "tickets",
which are stacked, and the "history" of `minimize`.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._algorithm._custom_method import Wrapped
from spsa_jax._algorithm._method import Solver
from spsa_jax._algorithm._step import Observation
from spsa_jax._blackbox import _rounds
from spsa_jax._blackbox._engine import Engine
from spsa_jax._blackbox._pending import Ticket
from spsa_jax._storage import _file, _methods, _migrations
from spsa_jax._storage._file import Checkpoint, PathLike
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._util import _flat, _space, _staging, _template, _tree
from spsa_jax._util._bounds import Box
from spsa_jax._util._space import Space
from spsa_jax._util._template import Template
from spsa_jax._util._types import PyTree, node, static

_KIND = "minimize"
_REHEARSED_ROUNDS = 8


class Setup(NamedTuple):
    """The arguments of an `Optimizer`, checked and converted."""

    x0: PyTree
    method: Solver
    key: np.ndarray
    space: Space
    template: Template


@node
class OptimizerState:
    """All that changes in an `Optimizer`, in NumPy arrays.

    Attributes:
      position: The iterate and the round under way.
      spent: The evaluations before that round.
      told: The evaluations within it.
      asked: The points handed out since the start.
      tickets: The rounds that were handed out and are not complete.
      labels: The labels of `x0`, if it has any.
    """

    position: _rounds.Position
    spent: np.int64
    told: np.int64
    asked: np.int64
    tickets: list[Ticket]
    labels: tuple[str, ...] = static()


def _rehearse(method: Solver, engine: Engine) -> np.ndarray:
    """Return the centre after a few rounds of made-up values, if the method holds functions.

    Format 1 has no digests, and tells an optax optimizer or a schedule by this.
    """
    is_foreign = lambda part: isinstance(part, _staging.Foreign)
    if not any(map(is_foreign, jax.tree.leaves(method, is_leaf=is_foreign))):
        return np.zeros(0)
    floor, now = method.value_floor(), engine.start()
    for _ in range(_REHEARSED_ROUNDS):
        while now.told < now.size:
            engine.record(
                now, (0 if floor is None else float(floor)) + 1 / (1 + now.spent + now.told)
            )
        now = engine.advance(now)
    return _flat.ravel(engine.position(now).iterate.params, dtype=None)


def save(
    path: PathLike,
    setup: Setup,
    identity: dict[str, Any],
    state: OptimizerState,
    history: PyTree = None,
) -> None:
    """Write a checkpoint."""
    space = setup.space
    template = {
        "containers": _template.encode(setup.template.example),
        "labels of x0": setup.template.labels(),
    }
    settings = _settings(setup) | _methods.settings(setup.method) | template | identity
    tickets = jax.tree.map(lambda *xs: np.stack(xs), *state.tickets) if state.tickets else None
    groups = {
        "state": dataclasses.replace(state, tickets=[]),
        "tickets": tickets,
        "history": history,
    }
    call = {"x0": setup.x0, "lower": space.lower, "upper": space.upper, "scale": space.scale}
    _file.save(_file.read_path(path, "path"), _KIND, settings, {**call, **groups})


def load(path: PathLike) -> Checkpoint:
    """Read a checkpoint."""
    return _file.load(_file.read_path(path, "path"), _KIND)


def arguments(saved: Checkpoint, like: PyTree) -> tuple[PyTree, np.ndarray, Box, PyTree]:
    """Return the `x0`, `key`, `bounds` and `scale` that a checkpoint was made with."""
    try:
        skeleton = _template.decode(saved.settings["containers"]) if like is None else like
    except LookupError as error:
        raise _file.refuse(
            saved.path, f"has an `x0` that holds a {error}; pass a pytree like it as `like=`"
        ) from None
    template = _space.template_of(skeleton)
    structure: Any = jax.tree.structure(template.example)
    if structure.num_leaves != len(saved.leaves("x0")):
        raise _file.refuse(saved.path, f"has an `x0` other than `like`, {structure}")
    x0, lower, upper, scale = (
        structure.unflatten(leaves) if leaves else None
        for leaves in map(saved.leaves, ("x0", "lower", "upper", "scale"))
    )
    return (
        template.restored(x0),
        np.array(saved.settings["key"], np.uint32),
        Box(lower, upper),
        scale,
    )


def restore(
    saved: Checkpoint,
    setup: Setup,
    engine: Engine,
    functions: TracedFunctions,
    like: OptimizerState,
) -> OptimizerState:
    """Return a checkpoint's state, unless it belongs to another call."""
    saved.require(_settings(setup))
    _methods.require(saved, setup.method)
    if saved.version > 1:
        saved.require({"labels of x0": setup.template.labels()})
        functions.require(saved)
    elif (rehearsal := _rehearse(setup.method, engine)).size:
        expected = saved.restore("rehearsal", rehearsal)
        # Another compiler or processor may round differently.
        eps, moved = np.finfo(rehearsal.dtype).eps, np.abs(expected - _flat.ravel(setup.x0)).max()
        if not np.allclose(rehearsal, expected, rtol=8 * eps, atol=eps**0.5 * moved):
            raise _file.refuse(
                saved.path,
                "does not match this call: the optimizer or a schedule in `method` differs",
            )
    like = dataclasses.replace(like, tickets=[])
    if saved.version < 3 and isinstance(like.position.observation.query.direction, Wrapped):
        return _read_without_inner_queries(saved, setup, engine, like)
    return _read(saved, setup, engine, like)


def _read(saved: Checkpoint, setup: Setup, engine: Engine, like: OptimizerState) -> OptimizerState:
    if saved.version == 1:
        position = like.position._replace(signals=None)  # type: ignore[arg-type]
        old = _migrations.as_format_1(position, position.iterate.params)
        state = saved.restore("state", dataclasses.replace(like, position=old))
        with engine.settings():
            position = jax.device_get(_migrations.from_format_1(state.position, position))
        return dataclasses.replace(state, position=position._replace(signals=like.position.signals))
    columns = saved.leaves("tickets")
    structure = jax.tree.structure(
        Ticket(0, 0, like.position.observation, setup.x0, np.zeros(()), 0)
    )
    tickets = [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]
    return dataclasses.replace(saved.restore("state", like), tickets=tickets)


def _read_without_inner_queries(
    saved: Checkpoint, setup: Setup, engine: Engine, like: OptimizerState
) -> OptimizerState:
    """Read a method that wraps one of ours. Formats 1 and 2 kept only ξ of each round."""

    def with_direction(observation: Observation, direction: PyTree) -> Observation:
        return observation._replace(query=observation.query._replace(direction=direction))

    def with_observation(state: OptimizerState, observation: Observation) -> OptimizerState:
        return dataclasses.replace(state, position=state.position._replace(observation=observation))

    def completed(observation: Observation) -> Observation:
        query = engine.propose(state.position.iterate, observation.query.direction)
        return with_direction(observation, query.direction)

    planned = like.position.observation
    old_like = with_observation(like, with_direction(planned, planned.query.direction.xi))
    state = _read(saved, setup, engine, old_like)
    for ticket in state.tickets:
        ticket.observation = completed(ticket.observation)
    return with_observation(state, completed(state.position.observation))


def _settings(setup: Setup) -> dict[str, Any]:
    def spread(tree: PyTree) -> Any:
        """Describe one number and that number for each coordinate alike."""
        broadcast = lambda entry, leaf: np.broadcast_to(entry, leaf.shape)
        return None if tree is None else digest(jax.tree.map(broadcast, tree, setup.x0))

    digest = lambda tree: _file.digest(_flat.ravel(_tree.widen(tree), dtype=None))
    return {
        "x0": [_file.outline(setup.x0), digest(setup.x0)],
        "key": setup.key.tolist(),
        "bounds": [spread(setup.space.lower), spread(setup.space.upper)],
        "scale": spread(setup.space.scale),
    }
