"""Read the user's `x0`, and whatever is given for each of its leaves."""

from __future__ import annotations

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees._template import Template, in_order, is_pandas
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


def _is_list_of_numbers(item: Any) -> bool:
    if type(item) not in (list, tuple) or not item:
        return False
    return all(isinstance(x, numbers.Number) or _is_list_of_numbers(x) for x in item)


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Read each plain list or tuple of numbers as one array."""
    return jax.tree.map(
        lambda item: np.array(item) if _is_list_of_numbers(item) else item,
        tree,
        is_leaf=_is_list_of_numbers,
    )


def template_of(x0: PyTree) -> Template:
    """Return how the user wrote a start."""
    return Template.of(in_order(lists_to_arrays(x0), x0))


def as_params(x0: PyTree) -> PyTree:
    """Return a start as a pytree of float arrays, or say what is wrong with it.

    JAX arrays stay as they are. Everything else is copied into NumPy arrays, in float64 unless it
    has a float dtype of its own.
    """
    params = jax.tree.map_with_path(_as_floats, lists_to_arrays(x0))
    leaves = jax.tree.leaves(params)
    if not any(leaf.size for leaf in leaves):
        raise ValueError("`x0` is empty; it must hold at least one number.")
    if not all(_checks.is_traced(leaf) or np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("`x0` holds NaN or infinity; start from a finite point.")
    return params


def _as_floats(path: Any, leaf: Any) -> Any:
    if is_pandas(leaf) and np.asarray(leaf).dtype == object:
        leaf = leaf.infer_objects().convert_dtypes().to_numpy(na_value=np.nan).tolist()
    array = leaf if isinstance(leaf, jax.Array) else np.array(None if callable(leaf) else leaf)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if jnp.issubdtype(array.dtype, jnp.integer) or jnp.issubdtype(array.dtype, bool):
        return array.astype(float) if _checks.is_traced(array) else np.array(array, float)
    complaint = f"`x0` must hold real numbers; got {leaf!r:.60}"
    if not path:
        raise TypeError(f"{complaint}.")
    raise TypeError(
        f"{complaint} at `x0{jax.tree_util.keystr(path)}`. "
        "Split such leaves off, for an Equinox module with `eqx.partition`."
    )


def as_args(args: Any) -> tuple[Any, ...]:
    """Read the further arguments of an objective. As in SciPy, a single one needs no tuple."""
    return args if isinstance(args, tuple) else (args,)


def expand_prefix(prefix: PyTree, tree: PyTree) -> PyTree:
    """Give each leaf of `tree` the entry of `prefix` above it, which may be None."""
    return jax.tree.map(
        lambda entry, branch: jax.tree.map(lambda _: entry, branch),
        prefix,
        tree,
        is_leaf=lambda entry: entry is None,
    )


def spread_over(name: str, value: PyTree, params: PyTree) -> PyTree:
    """Expand one number, or a prefix of the parameters' tree, to an entry for each leaf."""
    try:
        spread = expand_prefix(value, params)
    except ValueError as error:
        raise ValueError(f"`{name}` must be one number or a pytree like `x0`: {error}") from None
    structure: Any = jax.tree.structure(params)
    entries = structure.flatten_up_to(spread)
    for entry, leaf in zip(entries, jax.tree.leaves(params), strict=True):
        if np.shape(entry) not in ((), leaf.shape):
            raise ValueError(
                f"`{name}` has shape {np.shape(entry)} where `x0` has {leaf.shape}; "
                "give one number, or one for each coordinate."
            )
    return spread
