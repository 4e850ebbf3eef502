"""Argument checks. A tracer has no value to check, so it passes."""

from __future__ import annotations

import contextlib
import operator
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees import _tree


def is_traced(tree: Any) -> bool:
    """Tell whether any leaf belongs to an enclosing `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_within_trace() -> bool:
    """Tell whether `jit` is tracing the caller. Even a constant then becomes a tracer."""
    return is_traced(jax.device_put(0))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep the call."""
    package = os.path.dirname(os.path.dirname(__file__))
    ours = (package + os.sep, contextlib.__file__)
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def number(name: str, value: Any, wanted: str, holds: Callable[[float], Any]) -> Any:
    """Return `value` as a float, or raise an error that says it must be `wanted`."""
    if isinstance(value, jax.core.Tracer) and value.shape == ():
        return value
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"`{name}` must be {wanted}; got {value!r}.")
    if not holds(float(value)):
        raise ValueError(f"`{name}` must be {wanted}; got {float(value)}.")
    return float(value)


def finite(name: str, value: Any) -> Any:
    """Check for a finite number."""
    return number(name, value, "a finite number", np.isfinite)


def positive(name: str, value: Any) -> Any:
    """Check for a finite number above zero."""
    return number(name, value, "a finite number greater than 0", lambda v: 0 < v < np.inf)


def whole(name: str, value: Any, minimum: int = 1) -> int:
    """Check for a concrete whole number, which may be spelled like 5e5."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` fixes the shape of the computation, so it cannot be traced or swept; "
            "pass a Python int, and make one call for each value."
        )
    try:
        is_round = isinstance(value, float) and value.is_integer()
        result = int(value) if is_round else operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number; got {value!r}.") from None
    if result < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}; got {result}.")
    return result


def whole_or_none(name: str, value: Any) -> int | None:
    """Check for a whole number above zero, or None."""
    return None if value is None else whole(name, value)


def instance(name: str, value: Any, kind: type, example: str) -> Any:
    """Check the type of one of the library's parts."""
    if not isinstance(value, kind):
        hint = " Did you leave out the call's parentheses?" if callable(value) else ""
        raise TypeError(f"`{name}` must be {example}; got {type(value).__name__}.{hint}")
    return value


def function(name: str, value: Any) -> None:
    """Check for something that can be called."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function; got {type(value).__name__}.")


def pair(who: str, wanted: str, result: Any) -> tuple[Any, Any]:
    """Check that a function of the user's returned two things."""
    if not isinstance(result, tuple) or len(result) != 2:
        raise TypeError(f"{who} must return a pair {wanted}; got {type(result).__name__}.")
    return result


def like(what: str, tree: Any, wanted: Any) -> Any:
    """Return what a function of the user's made in the dtypes of `wanted`, if it has its shapes."""
    tree = _tree.without_keys(tree)
    wanted = _tree.without_keys(wanted)
    if not _tree.have_same_shapes(tree, wanted):
        raise ValueError(f"{what} must have the shape {_shapes(wanted)}; got {_shapes(tree)}.")
    for leaf, example in zip(jax.tree.leaves(tree), jax.tree.leaves(wanted), strict=True):
        if _is_float(leaf) and not _is_float(example):
            raise TypeError(
                f"{what} has floats where `init` gave integers. Start them as 0.0, not 0."
            )
    return _tree.cast_like(tree, wanted)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda x: str(np.shape(x)), tree)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
