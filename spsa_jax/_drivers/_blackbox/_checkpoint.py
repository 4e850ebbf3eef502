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
from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._drivers._blackbox import _position
from spsa_jax._drivers._blackbox._engine import Engine
from spsa_jax._drivers._blackbox._pending import PendingRound
from spsa_jax._storage import _file, _methods, _reading
from spsa_jax._storage._file import Checkpoint, PathLike
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._storage._migrations import Live
from spsa_jax._trees import _flat, _template, _tree
from spsa_jax._trees._template import Template
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _inputs

_KIND = "minimize"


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
    tickets: list[PendingRound]  # the rounds that were set aside
    labels: tuple[str, ...] = static()  # those of `x0`, if it has any

    @property
    def method_state(self) -> PyTree:
        """See `Result.method_state`."""
        return self.position.iterate.state


def save(
    path: PathLike,
    setup: Setup,
    identity: dict[str, Any],
    state: OptimizerState,
    history: PyTree = None,
) -> None:
    """Write a checkpoint that is `locked`."""
    space = setup.space
    written = {"containers": _template.encode(setup.template.example)}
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
    return _reading.load(_file.read_path(path, "path"), _KIND)


def history(saved: Checkpoint, like: PyTree) -> PyTree:
    """Return the records of `minimize`, with the structure of `like`, or None."""
    return _reading.read(saved, {"history": like})["history"] if saved.leaves("history") else None


def identity_of_minimize(saved: Checkpoint) -> dict[str, Any]:
    """Return what only `minimize` knows of a run, for `save` to pass on."""
    names = ("functions", "objective", "has_seed") if "objective" in saved.settings else ()
    return {name: saved.settings[name] for name in names}


def arguments(saved: Checkpoint, like: PyTree) -> tuple[PyTree, np.ndarray, Box, PyTree]:
    """Return the `x0`, `key`, `bounds` and `scale` that a checkpoint was made with."""
    try:
        skeleton = _template.decode(saved.settings["containers"]) if like is None else like
    except LookupError as error:
        raise _file.refuse(
            saved.path, f"has an `x0` that holds a {error}; pass a pytree like it as `like=`"
        ) from None
    template = _inputs.template_of(skeleton)
    names = "x0", "lower", "upper", "scale"
    try:
        groups = _reading.read(
            saved, {name: template.example for name in names if name in saved.groups}
        )
    except _file.CheckpointError:
        structure = jax.tree.structure(template.example)
        raise _file.refuse(saved.path, f"has an `x0` other than `like`, {structure}") from None
    x0, lower, upper, scale = map(groups.get, names)
    return (
        template.restored(x0),
        np.array(saved.settings["key"], np.uint32),
        Box(lower, upper),
        scale,
    )


def require(saved: Checkpoint, setup: Setup, functions: TracedFunctions) -> Checkpoint:
    """Refuse a checkpoint of another call. Return it as it was compared."""
    saved = _reading.require(saved, _settings(setup), setup.method)
    functions.require(saved)
    return saved


def restore(saved: Checkpoint, setup: Setup, engine: Engine) -> OptimizerState:
    """Return a checkpoint's state."""
    position = engine.position(engine.start())
    count = np.int64(0)
    state = OptimizerState(position, count, count, count, [], tuple(setup.template.labels()))
    stages = np.zeros(setup.method.points_per_step, np.int8)
    points = setup.space.cast(position.observation.query.points.all())
    example = PendingRound(count, count, position.observation, points, stages, count)
    rounds = max(map(len, saved.leaves("tickets")), default=0)
    like = {"state": state, "tickets": _tree.stacked_shapes(example, rounds) if rounds else None}
    with engine.settings():
        live = Live(engine.method, setup.space, position.key, position.iterate)
        groups = _reading.restore(saved, like, live)
    pending = [_tree.row(groups["tickets"], number) for number in range(rounds)]
    return dataclasses.replace(groups["state"], tickets=pending)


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
        "labels of x0": setup.template.labels(),
    }
