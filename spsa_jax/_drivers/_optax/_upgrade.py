"""Open an optax state that any release stored."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._trend import Trend
from spsa_jax._drivers._optax._calibrated import FactoredState
from spsa_jax._drivers._optax._update import SPSAState
from spsa_jax._methods._calibrated._method import CalibratedState
from spsa_jax._methods._limited import LimitedState
from spsa_jax._paper._descent import DescentState
from spsa_jax._storage import _additions, _format_3, _migrations
from spsa_jax._storage._format_3 import Calibration3
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

_NEW_IN_FORMAT_4 = CalibratedState | FactoredState | LimitedState
# Within a method of the user's, today's state of `calibrated` does not tell the number of probes.
_ANY_LENGTH = 0
_WAS_AUTO = (
    "Before version 0.3, `spsa()` was `spsa(method=auto())`. If the state is from there, write "
    "that, both for `like` and to train on."
)


class _OtherLayoutError(ValueError):
    """What was stored lacks a field, and so may be of another format."""


def upgrade(stored: Any, *, like: PyTree) -> PyTree:
    """Return an optax state that any release stored, as this release needs it.

    A state whose layout has not changed comes back as it was stored, so it is safe to pass any.

    Args:
      stored: The nested dict that Flax (`msgpack_restore`) or Orbax restores with no template. Or
        a list of the leaves in order, as Equinox stores them.
      like: `tx.init(params)`, or any pytree that holds it and was stored whole.
    """
    try:
        return _fill(like, stored)
    except _OtherLayoutError as error:
        mismatch = error
    format_3 = _tree.map_parts(_as_format_3, _additions.without(like), _NEW_IN_FORMAT_4)
    with contextlib.suppress(_OtherLayoutError):
        return _from_format_3(_fill(format_3, stored), like)
    with contextlib.suppress(_OtherLayoutError):
        format_1 = _fill(_migrations.as_format_1(format_3), stored)
        return _from_format_3(_migrations.from_format_1(format_1, format_3), like)
    if _tree.parts_of_type(like, FactoredState):
        raise ValueError(f"{mismatch} {_WAS_AUTO}")
    raise mismatch


def _as_format_3(new: Any) -> Any:
    if isinstance(new, LimitedState):
        return DescentState(new.estimator, new.optimizer, new.average)
    probes = new.last_weights.shape[-1] if isinstance(new, FactoredState) else _ANY_LENGTH
    return Calibration3.like(new.calibration, probes)


def _from_format_3(stored: PyTree, like: PyTree) -> PyTree:
    def of_any_part(new: Any, old: Any) -> Any:
        if not isinstance(new, SPSAState):
            return old
        # A state may be that of a batch of runs.
        function = _state_from_format_3
        for _ in old.steps.shape:
            function = jax.vmap(function)
        return function(old, new)

    return jax.tree.map(of_any_part, like, stored, is_leaf=lambda x: isinstance(x, SPSAState))


def _state_from_format_3(stored: SPSAState, like: SPSAState) -> SPSAState:
    def of_part(new: Any, old: Any) -> Any:
        if isinstance(new, LimitedState):
            nothing_seen = jax.tree.map(jnp.zeros_like, new.progress)
            return LimitedState(old.estimator, old.optimizer, None, nothing_seen)
        if isinstance(new, CalibratedState):
            return _format_3.upgraded(old, new.last_step)
        if isinstance(new, FactoredState):
            calibration = old.upgraded(len(new.calibration.gains))
            no_links = jax.tree.map(jnp.zeros_like, new.links)
            return FactoredState(calibration, stored.steps, old.last_direction, no_links)
        return old

    inner = jax.tree.map(
        of_part,
        _additions.without(like.inner),
        stored.inner,
        is_leaf=lambda x: isinstance(x, _NEW_IN_FORMAT_4),
    )
    return stored._replace(inner=_additions.restored(inner), trend=Trend.empty(stored.loss.dtype))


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
        raise _OtherLayoutError(f"`stored` has nothing at {where}, so it is no state like `like`.")
    is_open = where.endswith(".last_direction") and np.shape(wanted)[-1] == _ANY_LENGTH
    if np.shape(item) != np.shape(wanted) and not is_open:
        raise ValueError(
            f"`stored` has shape {np.shape(item)} at {where}; `like` has {np.shape(wanted)}."
        )
    return jnp.asarray(item, jnp.result_type(wanted))
