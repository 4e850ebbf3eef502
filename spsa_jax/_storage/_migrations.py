"""Bring what format 1 stored up to date. Only the state of `auto` differs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto._constants import MATRIX_LIMIT, NOMINAL_DIMENSION
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._method import Auto
from spsa_jax._methods._auto._progress import Progress
from spsa_jax._methods._auto._proposal import SEARCH, Directions, Proposal
from spsa_jax._methods._auto._shape import Diagonal
from spsa_jax._methods._auto._state import AutoState
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import PyTree


class AutoState1(NamedTuple):
    """The state of `auto` in format 1, when it was the rank search alone."""

    widths: PyTree
    mixing: PyTree
    recent: PyTree
    progress: Progress
    lag: PyTree
    proven: Any
    searched: Any
    opening: Any
    misses: Any
    miss_rate: Any


class Probe1(NamedTuple):
    """The direction of its query."""

    direction: PyTree
    displacement: PyTree
    length2: Any
    radius: Any


def _is_auto(item: Any) -> bool:
    return isinstance(item, AutoState | Proposal)


def as_format_1(tree: PyTree, params: PyTree = None) -> PyTree:
    """Return a tree with the structure, shapes and dtypes that `tree` had in format 1."""

    def old(new: Any) -> Any:
        if isinstance(new, Proposal):
            return Probe1(params, params, new.level, new.level)
        if not isinstance(new, AutoState):
            return new
        scalar = new.misses
        like_params = new.lag
        return AutoState1(
            widths=like_params,
            mixing=new.search.shape,
            recent=new.search.recent,
            progress=Progress(scalar, like_params, scalar),
            lag=like_params,
            proven=scalar,
            searched=scalar,
            opening=scalar,
            misses=scalar,
            miss_rate=scalar,
        )

    return jax.tree.map(old, tree, is_leaf=_is_auto)


def from_format_1(stored: PyTree, fresh: PyTree) -> PyTree:
    """Return what `stored` holds in today's form. What is new is as in `fresh`, a run's start."""

    def migrate(new: Any, old: Any) -> Any:
        if isinstance(new, AutoState):
            return _auto_state(old, new)
        if not isinstance(new, Proposal):
            return old
        u = _tree.as_row(_like(old.direction, _tree.row(new.directions.u, 0)))
        directions = Directions(u, old.length2[None], old.radius[None])
        return new._replace(
            kind=jnp.int32(SEARCH), directions=directions, share=jnp.ones_like(new.share)
        )

    return jax.tree.map(migrate, fresh, stored, is_leaf=_is_auto)


def _like(tree: PyTree, example: PyTree) -> PyTree:
    """Return a tree like the parameters as one vector, if `example` is one."""
    if _tree.have_same_shapes(tree, example):
        return tree
    return _flat.ravel_in_jax(tree, example.dtype)


def _auto_state(old: AutoState1, new: AutoState) -> AutoState:
    widths = _like(old.widths, new.scale)
    search = new.search._replace(
        widths=widths,
        shape=old.mixing,
        recent=old.recent,
        progress=old.progress._replace(travel=_like(old.progress.travel, new.scale)),
        proven=old.proven,
        searched=old.searched,
        age=jnp.maximum(
            old.opening, jnp.where(isinstance(old.mixing, Diagonal), old.progress.horizon, 0)
        ),
        defeats=jnp.full_like(old.opening, -1),
        miss_rate=old.miss_rate,
    )
    # Until there is a replication, the answer's value is the median of the latest observations.
    values = jnp.where(old.recent.weights > 0, old.recent.observations, np.nan)
    at_answer = new.evidence.at_answer._replace(
        mean=jnp.nan_to_num(jnp.nanquantile(values, 0.5, method="lower"))
    )
    local = None
    if new.local is not None:
        radii = abs(widths) * len(widths) ** 0.5
        local = Local.start(new.local.search_mean, radii, paired=False)
    evidence = new.evidence._replace(at_answer=at_answer)
    return new._replace(
        search=search, local=local, evidence=evidence, lag=old.lag, misses=old.misses
    )


def opening_value(
    method: Auto, objective: Callable[[PyTree, int], Any], x0: PyTree, key: Any, steps: int
) -> float:
    """Return the running mean of what format 1's `auto` observed in up to three unbounded steps."""
    d = _tree.size(x0)
    full = d <= MATRIX_LIMIT if method.full_matrix is None else method.full_matrix
    # Its first gain and the spread of its lengths. Its second step observed `x0`.
    gain = d**-0.27 if full else d**-0.5
    spread = 0.335 if full else 0.42 * max(d / NOMINAL_DIMENSION, 1) ** 0.5
    mean = np.nan
    for step in range(steps):
        draw, _ = method.exploration.sample(None, key, step, x0, 1)
        xi = _flat.ravel(draw)
        offset = (step != 1) * gain * xi * np.mean(xi**2) ** ((spread - 1) / 2)
        value = float(objective(_flat.unravel(_flat.ravel(x0) + offset, x0), step))
        mean = value if step == 0 else 0.9 * mean + 0.1 * value
    return mean
