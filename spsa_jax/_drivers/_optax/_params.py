"""Translate between the parameters of an optax loop and the real arrays that are trained.

The trained tree has the user's structure, with None in place of every leaf that stays fixed.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spsa_jax._drivers._optax._loss import estimator_first, grads_from
from spsa_jax._trees import _tree
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks, _inputs

_INJECTED = "Under `optax.inject_hyperparams`, pass `static_args='mask'`."


def trained_part(params: PyTree, mask: Any) -> PyTree:
    """Return the floating-point leaves that `mask` selects. A complex one becomes two reals."""
    _refuse_wrapped(params)
    trained = jax.tree.map(_as_real, params, _flags(mask, params))
    if jax.tree.leaves(params) and not _tree.size(trained):
        raise ValueError(
            "`params` has no floating-point number to train. Convert integers to floats."
            if mask is None
            else f"`mask` leaves nothing to train; True marks a leaf that is trained. {_INJECTED}"
        )
    return trained


def only(trained: PyTree, flags: list[bool]) -> PyTree:
    """Return the trained tree with None for each leaf whose flag is not set."""
    leaves, structure = jax.tree.flatten(trained)
    kept = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
    return jax.tree.unflatten(structure, kept)


def with_trained(params: PyTree, trained: PyTree) -> PyTree:
    """Return `params` with the trained leaves replaced."""
    merged = jax.tree.map(lambda p, x: p if x is None else _like(x, p), params, trained)
    return in_order(merged, params)


def as_updates(params: PyTree, change: PyTree) -> PyTree:
    """Return updates for all of `params`, which leave the fixed leaves as they are."""
    return jax.tree.map(lambda p, x: _no_update(p) if x is None else _like(x, p), params, change)


def _refuse_wrapped(params: PyTree) -> None:
    if isinstance(params, optax.LookaheadParams):
        lookahead = "optax.lookahead(optax.sgd(1.0), sync_period, slow_step_size)"
        raise TypeError(
            "`params` is a `LookaheadParams`, of which the loss can take only `params.fast`. "
            + grads_from("value_and_grad(loss, calibrated())", lookahead)
        )
    if _tree.parts_of_type(params, optax.MaskedNode):
        raise ValueError(
            "Inside `optax.masked` or `optax.partition` the loss would get parameters with holes. "
            "To train only some leaves, write `spsa(mask=mask)`. Otherwise, let `transforms` hold "
            "`optax.sgd(1.0)` in place of `spsa()`. "
            + estimator_first("optax.partition(transforms, labels)")
        )


def _flags(mask: Any, params: PyTree) -> PyTree:
    """Expand a mask, in any form that `optax.masked` takes, to a flag or None for each leaf."""
    # An Equinox module of flags is callable too, so it is the leaves that decide.
    if any(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)
    mask = True if mask is None else mask
    if _checks.is_traced(mask):
        raise TypeError(f"`mask` must hold Python bools, not traced values. {_INJECTED}")
    for flag in jax.tree.leaves(mask):
        if np.ndim(flag) != 0 or np.asarray(flag).dtype != bool:
            raise TypeError(f"`mask` must hold one bool for each leaf; got {flag!r}. {_INJECTED}")
    try:
        return _inputs.expand_prefix(mask, params)
    except ValueError as error:
        raise ValueError(f"`mask` must be a pytree like `params`, or a prefix: {error}") from None


def _is_kind(leaf: Any, kind: Any) -> bool:
    if isinstance(leaf, int | float | complex):
        return jnp.issubdtype(type(leaf), kind)
    return hasattr(leaf, "shape") and jnp.issubdtype(leaf.dtype, kind)


def _as_real(leaf: Any, wanted: bool | None) -> jax.Array | None:
    if not wanted or not _is_kind(leaf, jnp.inexact):
        return None
    # optax lets `init` take shapes in place of arrays.
    array = jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else jnp.asarray(leaf)
    if jnp.iscomplexobj(array):
        return jnp.stack([array.real, array.imag], axis=-1)
    return array.astype(array.dtype)  # no longer weakly typed


def _like(real: jax.Array, leaf: Any) -> jax.Array:
    return lax.complex(real[..., 0], real[..., 1]) if jnp.iscomplexobj(leaf) else real


def _no_update(leaf: Any) -> jax.Array | None:
    return jnp.zeros_like(leaf) if _is_kind(leaf, jnp.number) or _is_kind(leaf, jnp.bool) else None
