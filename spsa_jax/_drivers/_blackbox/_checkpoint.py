"""What `Optimizer` and `minimize` keep in a checkpoint, and how they tell that it is theirs.

The settings describe the call. The groups are "x0", "lower", "upper" and "scale", which let
`Optimizer.load` repeat the call, "state", an `OptimizerState` less its pending rounds, "tickets",
which stacks those rounds, and the "history" of `minimize`.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from spsa_jax._core._bounds import Box
from spsa_jax._core._custom_method import Wrapped
from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._core._step import Observation
from spsa_jax._drivers._blackbox import _position
from spsa_jax._drivers._blackbox._engine import Engine
from spsa_jax._drivers._blackbox._pending import PendingRound
from spsa_jax._storage import _additions, _file, _format_3, _methods, _migrations
from spsa_jax._storage._file import Checkpoint, PathLike
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._tracing import _user_code
from spsa_jax._trees import _flat, _template, _tree
from spsa_jax._trees._template import Template
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _inputs

_KIND = "minimize"
_REHEARSED_ROUNDS = 8
# Another compiler or processor may take the rehearsal off by so many roundings.
_REHEARSAL_ROUNDINGS = 8


class Setup(NamedTuple):
    """The arguments of an `Optimizer`, checked and converted."""

    x0: PyTree
    method: Solver
    key: np.ndarray
    space: Space
    template: Template


@node
class OptimizerState:
    """All that changes in an `Optimizer`: `Result.state` of it and of `minimize`.

    Pass it as `state=` to carry on. It is a pytree of NumPy arrays, whose fields are not public.
    """

    position: _position.Position  # the iterate and the round under way
    spent: np.int64  # the evaluations before that round
    told: np.int64  # the evaluations within it
    asked: np.int64  # the points handed out since the start
    tickets: list[PendingRound]  # the rounds that were set aside, under their stored name
    labels: tuple[str, ...] = static()  # those of `x0`, if it has any


def _rehearse(method: Solver, engine: Engine) -> np.ndarray:
    """Return the centre after a few rounds of made-up values."""
    floor = method.value_floor()
    lowest = 0 if floor is None else float(floor)
    now = engine.start()
    for _ in range(_REHEARSED_ROUNDS):
        for place in now.untold():
            now.record(place, lowest + 1 / (1 + now.nfev))
        now = engine.advance(now)
    return _flat.ravel(engine.position(now).iterate.params, dtype=None)


def _require_same_rehearsal(saved: Checkpoint, setup: Setup, engine: Engine) -> None:
    """Format 1 has no digests, and tells an optax optimizer or a schedule by a rehearsal."""
    if not _tree.parts_of_type(setup.method, _user_code.Stageable):
        return
    found = _rehearse(setup.method, engine)
    expected = saved.restore("rehearsal", found)
    eps = np.finfo(found.dtype).eps
    moved = np.abs(expected - _flat.ravel(setup.x0)).max()
    if not np.allclose(found, expected, rtol=_REHEARSAL_ROUNDINGS * eps, atol=eps**0.5 * moved):
        raise _file.refuse(
            saved.path, "does not match this call: the optimizer or a schedule in `method` differs"
        )


def save(
    path: PathLike,
    setup: Setup,
    identity: dict[str, Any],
    state: OptimizerState,
    history: PyTree = None,
) -> None:
    """Write a checkpoint that is `locked`."""
    space = setup.space
    written = {
        "containers": _template.encode(setup.template.example),
        "labels of x0": setup.template.labels(),
    }
    settings = _settings(setup) | _methods.settings(setup.method) | written | identity
    tickets = jax.tree.map(lambda *xs: np.stack(xs), *state.tickets) if state.tickets else None
    groups = {
        "state": dataclasses.replace(state, tickets=[]),
        "tickets": tickets,
        "history": history,
    }
    call = {"x0": setup.x0, "lower": space.lower, "upper": space.upper, "scale": space.scale}
    _file.save(path, _KIND, settings, {**call, **groups})


def load(path: PathLike) -> Checkpoint:
    """Read a checkpoint."""
    return _file.load(_file.read_path(path, "path"), _KIND)


def of_minimize(saved: Checkpoint) -> tuple[dict[str, Any], PyTree]:
    """Return the identity and the history that only `minimize` writes, for `save` to pass on."""
    if "objective" not in saved.settings:
        return {}, None
    identity = {name: saved.settings[name] for name in ("functions", "objective", "has_seed")}
    return identity | {_file.IDENTITY_VERSION: saved.identity_version}, saved.leaves("history")


def arguments(saved: Checkpoint, like: PyTree) -> tuple[PyTree, np.ndarray, Box, PyTree]:
    """Return the `x0`, `key`, `bounds` and `scale` that a checkpoint was made with."""
    try:
        skeleton = _template.decode(saved.settings["containers"]) if like is None else like
    except LookupError as error:
        raise _file.refuse(
            saved.path, f"has an `x0` that holds a {error}; pass a pytree like it as `like=`"
        ) from None
    template = _inputs.template_of(skeleton)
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
    else:
        _require_same_rehearsal(saved, setup, engine)
    like = dataclasses.replace(like, tickets=[])
    if saved.version >= _additions.FIRST_VERSION:
        return _read(saved, setup, engine, like)
    return _completed(engine, _read_older(saved, setup, engine, _additions.without(like)))


def _completed(engine: Engine, stored: PyTree) -> PyTree:
    with engine.settings():
        return jax.device_get(_additions.restored(stored))


def _read_older(
    saved: Checkpoint, setup: Setup, engine: Engine, like: OptimizerState
) -> OptimizerState:
    if saved.version < 3 and isinstance(like.position.observation.query.direction, Wrapped):
        return _read_without_inner_queries(saved, setup, engine, like)
    if saved.version == 3 and _format_3.differs(like):
        return _read_old_calibration(saved, setup, engine, like)
    return _read(saved, setup, engine, like)


def _read(saved: Checkpoint, setup: Setup, engine: Engine, like: OptimizerState) -> OptimizerState:
    if saved.version == 1:
        return _read_format_1(saved, engine, like)
    example = PendingRound(0, 0, like.position.observation, setup.x0, np.zeros(()), 0)
    structure = jax.tree.structure(example)
    rows = zip(*saved.leaves("tickets"), strict=True)
    pending = [jax.tree.unflatten(structure, row) for row in rows]
    return dataclasses.replace(saved.restore("state", like), tickets=pending)


def _read_format_1(saved: Checkpoint, engine: Engine, like: OptimizerState) -> OptimizerState:
    """Format 1 had no signals, no pending rounds, and another state of `auto`."""
    fresh = like.position._replace(signals=None)  # type: ignore[arg-type]
    old = _migrations.as_format_1(fresh, fresh.iterate.params)
    state = saved.restore("state", dataclasses.replace(like, position=old))
    with engine.settings():
        position = jax.device_get(_migrations.from_format_1(state.position, fresh))
    return dataclasses.replace(state, position=position._replace(signals=like.position.signals))


def _read_old_calibration(
    saved: Checkpoint, setup: Setup, engine: Engine, like: OptimizerState
) -> OptimizerState:
    """Format 3 had another state of `calibrated`, and other queries."""
    state = _read(saved, setup, engine, _format_3.as_stored(like, setup.method.probes))
    with engine.settings():
        return jax.device_get(_format_3.upgraded(state, state.position.iterate.params))


def _read_without_inner_queries(
    saved: Checkpoint, setup: Setup, engine: Engine, like: OptimizerState
) -> OptimizerState:
    """Read a method that wraps one of ours. Formats 1 and 2 kept only ξ of each round."""

    def with_direction(observation: Observation, direction: PyTree) -> Observation:
        return observation._replace(query=observation.query._replace(direction=direction))

    def with_observation(state: OptimizerState, observation: Observation) -> OptimizerState:
        return dataclasses.replace(state, position=state.position._replace(observation=observation))

    def completed(observation: Observation) -> Observation:
        query = engine.propose(iterate, observation.query.direction)
        return with_direction(observation, query.direction)

    planned = like.position.observation
    old_like = with_observation(like, with_direction(planned, planned.query.direction.xi))
    state = _read(saved, setup, engine, old_like)
    iterate = _completed(engine, state.position.iterate)
    for pending in state.tickets:
        pending.observation = completed(pending.observation)
    return with_observation(state, completed(state.position.observation))


def _digest(tree: PyTree) -> Any:
    return _file.digest(_flat.ravel(_tree.widen(tree), dtype=None))


def _settings(setup: Setup) -> dict[str, Any]:
    def spread(tree: PyTree) -> Any:
        """Describe one number and that number for each coordinate alike."""
        if tree is None:
            return None
        return _digest(jax.tree.map(lambda a, x: np.broadcast_to(a, x.shape), tree, setup.x0))

    return {
        "x0": [_file.outline(setup.x0), _digest(setup.x0)],
        "key": setup.key.tolist(),
        "bounds": [spread(setup.space.lower), spread(setup.space.upper)],
        "scale": spread(setup.space.scale),
    }
