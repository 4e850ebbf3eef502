"""Read the user's `bounds` and `scale` into a `Space`."""

from __future__ import annotations

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._trees import _tree
from spsa_jax._trees._template import Template, is_pandas
from spsa_jax._trees._types import PyTree, node
from spsa_jax._user import _checks
from spsa_jax._user._inputs import lists_to_arrays, spread_over


@node
class Box:
    """Bounds for any pytree.

    Each side is None (no bound), one number, or a pytree like `x0` whose entries are any of these.

    >>> import spsa_jax as sj
    >>> bounds = sj.Box(lower={"weights": 0.0, "bias": None}, upper=1.0)
    """

    lower: PyTree = None
    upper: PyTree = None


def make_space(params: PyTree, template: Template, bounds: Any = None, scale: Any = None) -> Space:
    """Return the space for parameters with the shapes and dtypes of `params`."""
    space = Space.of(params)
    if scale is not None:
        scale = _read_scale(template.aligned("scale", scale), params)
        space = dataclasses.replace(space, scale=scale)
    if bounds is None:
        return space
    box = as_box(bounds, params)
    structure: Any = jax.tree.structure(params)

    def entry_for_each_leaf(side: PyTree) -> list[Any]:
        side = lists_to_arrays(template.aligned("bounds", side))
        return structure.flatten_up_to(spread_over("bounds", side, params))

    lowers = entry_for_each_leaf(box.lower)
    uppers = entry_for_each_leaf(box.upper)
    pairs = [_rounded_inward(*leaf) for leaf in zip(lowers, uppers, space.dtypes, strict=True)]
    if not _checks.is_traced(pairs) and all(np.isinf(x).all() for x in jax.tree.leaves(pairs)):
        return space
    lower = structure.unflatten(low for low, _ in pairs)
    upper = structure.unflatten(high for _, high in pairs)
    return dataclasses.replace(space, lower=lower, upper=upper)


def contains(space: Space, params: PyTree) -> Any:
    """Tell whether a start is within the bounds, give or take their rounding."""
    inside: Any = True
    if space.lower is not None:
        sides = map(jax.tree.leaves, (params, space.lower, space.upper))
        for x, lower, upper, dtype in zip(*sides, space.dtypes, strict=True):
            slack = float(jnp.finfo(dtype).eps) * abs(x) + _smallest_normal(lower)
            inside = inside & ((lower - slack <= x) & (x <= upper + slack)).all()
    return inside


def moved_inside(space: Space, points: PyTree) -> PyTree:
    """Return the nearest points within the bounds, in NumPy arrays of the user's dtypes."""
    if space.lower is None:
        return points
    nearest = jax.tree.map(np.clip, _tree.widen(points), space.lower, space.upper)
    return space.cast(jax.tree.map(np.asarray, nearest))


def check_start(space: Space, params: PyTree) -> None:
    """Refuse a start outside the bounds."""
    if _checks.is_traced((space, params)):
        return
    if not contains(space, _tree.widen(jax.device_get(params))):
        raise ValueError("`x0` lies outside `bounds`; move it inside them, or widen them.")


def as_box(bounds: Any, params: PyTree) -> Box:
    """Read any spelling of `bounds`."""
    if isinstance(bounds, Box):
        return bounds
    if isinstance(bounds, list | tuple) and len(bounds) == 2 and all(map(is_pandas, bounds)):
        return Box(*bounds)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower = np.asarray(bounds.lb, object)
        upper = np.asarray(bounds.ub, object)
    else:
        pairs = _read_pairs(bounds)
        lower = pairs[..., 0]
        upper = pairs[..., 1]
    lower = np.array(_filled(lower, -np.inf), float).ravel()
    upper = np.array(_filled(upper, np.inf), float).ravel()
    return Box(_shape_like(lower, params), _shape_like(upper, params))


def _read_pairs(bounds: Any) -> np.ndarray:
    """Return one or more (low, high) pairs as an array of objects, since they may hold None."""
    is_listed = isinstance(bounds, list | tuple | np.ndarray | jax.Array)
    is_usable = is_listed and not _checks.is_traced(bounds)
    pairs = np.array(bounds if is_usable else (), object)
    if pairs.ndim == 0 or pairs.shape[-1] != 2 or any(map(np.ndim, pairs.flat)):
        raise ValueError(
            "`bounds` must be a (low, high) pair, one such pair for each coordinate, a "
            f"`scipy.optimize.Bounds`, or `spsa_jax.Box(lower, upper)`; got {bounds!r}."
        )
    if pairs.shape == (2, 2):
        _warn_if_sides(bounds, pairs)
    return pairs


def _warn_if_sides(bounds: Any, pairs: np.ndarray) -> None:
    """At d = 2, (lower, upper) has the shape of two pairs. Only its spelling tells them apart."""
    as_pairs = all(isinstance(row, tuple) for row in bounds) or hasattr(bounds, "shape")
    as_pairs |= all(isinstance(item, list) for item in (bounds, *bounds))
    (a, b), (c, d) = pairs.tolist()
    if not as_pairs and None not in (a, b, c, d) and a <= c and b <= d and b != c:
        _checks.warn(
            f"`bounds` is read as a (low, high) pair for each coordinate: {a} ≤ x[0] ≤ {b} and "
            f"{c} ≤ x[1] ≤ {d}. If you meant lower and upper bounds, {a} ≤ x[0] ≤ {c} and "
            f"{b} ≤ x[1] ≤ {d}, pass `spsa_jax.Box(lower, upper)`. If not, write tuples."
        )


def _shape_like(side: np.ndarray, params: PyTree) -> PyTree:
    if side.size == 1:
        return side[0]
    leaves = jax.tree.leaves(params)
    if len(leaves) > 1:
        raise ValueError(
            "A flat list of `bounds` is ambiguous for an `x0` with several leaves; "
            "use `spsa_jax.Box(lower, upper)` with pytrees like `x0`."
        )
    if side.size != _tree.size(params):
        raise ValueError(
            f"`bounds` has {side.size} pairs but `x0` has {_tree.size(params)} coordinates; "
            "give one (low, high) pair for each."
        )
    return jax.tree.map(lambda leaf: side.reshape(leaf.shape), params)


def _filled(side: Any, default: float) -> Any:
    """Put `default` wherever a side has None."""
    if isinstance(side, np.ndarray) and side.dtype.kind == "O":
        return np.reshape([_filled(entry, default) for entry in side.flat], side.shape)
    return default if side is None else side


def _rounded_inward(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Return one leaf's bounds, rounded inward so that no rounded point can cross them."""
    lower = _filled(lower, -np.inf)
    upper = _filled(upper, np.inf)
    if _checks.is_traced((lower, upper)):
        return _tree.widen(tuple(jnp.asarray(x, float).astype(dtype) for x in (lower, upper)))
    lower = np.asarray(lower, float)
    upper = np.asarray(upper, float)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            "`bounds` are crossed or NaN: each lower bound must be at most its upper bound. "
            "Pairs are (low, high), with None for no bound."
        )
    with np.errstate(over="ignore"):
        low = lower.astype(dtype)
        high = upper.astype(dtype)
    top = np.array(np.inf, dtype)
    inner_low = np.where(low < lower, np.nextafter(low, top), low)
    inner_high = np.where(high > upper, np.nextafter(high, -top), high)
    # XLA reads a subnormal number as zero, which a bound such as 1e-300 is there to exclude.
    tiny = np.array(_smallest_normal(low), dtype)
    inner_low = np.where(inner_low > 0, np.maximum(inner_low, tiny), inner_low)
    inner_high = np.where(inner_high < 0, np.minimum(inner_high, -tiny), inner_high)
    # Where no number of this dtype lies between the bounds, both become the nearest one.
    fits = inner_low <= inner_high
    return _tree.widen((np.where(fits, inner_low, low), np.where(fits, inner_high, low)))


def _smallest_normal(like: Any) -> float:
    """Return the smallest normal number of the dtype in which `like` is computed."""
    return float(jnp.finfo(_tree.working_dtype(like)).tiny)


def has_valid_scale(space: Space) -> Any:
    """Tell whether the scale, which may be traced, is finite and above 0."""
    return functools.reduce(operator.and_, map(_is_a_size, jax.tree.leaves(space.scale)), True)


def _is_a_size(entry: Any) -> Any:
    return ((entry > 0) & (entry < np.inf)).all()


def _read_scale(scale: Any, params: PyTree) -> PyTree:
    def read(leaf: Any, entry: Any) -> Any:
        if _checks.is_traced(entry):
            return jnp.asarray(entry, _tree.working_dtype(leaf))
        entry = np.asarray(entry, _tree.working_dtype(leaf))
        if not _is_a_size(entry):
            raise ValueError(f"`scale` must be finite and greater than 0; got {scale!r}.")
        return entry

    return jax.tree.map(read, params, spread_over("scale", lists_to_arrays(scale), params))
