"""Bring what format 1 stored up to date. Only the state of `auto` differs."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto._constants import MATRIX_LIMIT, NOMINAL_DIMENSION
from spsa_jax._auto._local import Local
from spsa_jax._auto._method import Auto
from spsa_jax._auto._progress import Progress
from spsa_jax._auto._proposal import SEARCH, Directions, Proposal
from spsa_jax._auto._shape import Diagonal
from spsa_jax._auto._state import AutoState
from spsa_jax._util import _flat, _tree
from spsa_jax._util._types import PyTree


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
    return AutoState(search, local, evidence, new.scale, old.lag, old.misses)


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


def upgrade(stored: Any, *, like: PyTree) -> PyTree:
    """Return an optax state that any release stored, as this release needs it.

    Only the state of `spsa()` and `spsa(method=auto())` has ever changed. Others come back as they
    were stored, so it is safe to pass any.

    Args:
      stored: The nested dict that Flax (`msgpack_restore`) or Orbax restores with no template. Or
        a list of the leaves in order, as Equinox stores them.
      like: `tx.init(params)`, or any pytree that holds it and was stored whole.
    """
    try:
        return _fill(like, stored)
    except ValueError:
        if not _tree.parts_of_type(like, AutoState | Proposal):
            raise
    return from_format_1(_fill(as_format_1(like), stored), like)


def _fill(like: PyTree, stored: Any) -> PyTree:
    """Return `like` with the arrays of `stored`, found by their names or else by their order."""
    paths, structure = jax.tree.flatten_with_path(like)
    is_flat = isinstance(stored, list) and jax.tree_util.all_leaves(stored)
    if is_flat and len(stored) == len(paths):
        items = stored
    else:
        items = [functools.reduce(_child, path, stored) for path, _ in paths]
    leaves = [_checked(item, *leaf) for item, leaf in zip(items, paths, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _child(item: Any, key: Any) -> Any:
    """Return what a restored container has under one key of a pytree's path, or None."""
    name = next(getattr(key, kind) for kind in ("name", "key", "idx") if hasattr(key, kind))
    if isinstance(item, list | tuple):
        item = dict(enumerate(item))
    return item.get(name, item.get(str(name))) if isinstance(item, Mapping) else None


def _checked(item: Any, path: Any, wanted: Any) -> jax.Array:
    where = jax.tree_util.keystr(path)
    if not np.isscalar(item) and not hasattr(item, "shape"):
        raise ValueError(f"`stored` has nothing at {where}, so it is no state like `like`.")
    if np.shape(item) != np.shape(wanted):
        raise ValueError(
            f"`stored` has shape {np.shape(item)} at {where}; `like` has {np.shape(wanted)}."
        )
    return jnp.asarray(item, jnp.result_type(wanted))
