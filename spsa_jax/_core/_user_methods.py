"""Take any method as a solver, and trace the user's functions within one."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsa_jax._core import _random
from spsa_jax._core._ask_tell import AskTell
from spsa_jax._core._hooks import Hooked, Wrapped, checked_attributes
from spsa_jax._core._method import Center, Method, Solver
from spsa_jax._core._space import Space
from spsa_jax._core._wrapper import Wrapper
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


def as_solver(method: Method) -> Solver:
    """Return a method as a solver, and refuse anything else."""
    _checks.instance("method", method, Method, "`auto()` or `descent(estimator, optimizer)`")
    if isinstance(method, Solver):
        return method
    name = type(method).__name__
    if isinstance(method, Wrapper):
        if _has(method, "ask") or _has(method, "tell"):
            raise TypeError(
                f"`{name}` is a `Wrapper`, so it has `propose` and `update`, not `ask` or `tell`."
            )
        if not hasattr(method, "inner"):
            raise TypeError(f"`{name}.__init__` must call `super().__init__(inner)`.")
        return Wrapped.around(method, as_solver(method.inner))
    if _has(method, "ask") and _has(method, "tell"):
        return AskTell.of(method, *checked_attributes(method))
    if _has(method, "propose") and _has(method, "update"):
        return Hooked.of(method)
    raise TypeError(f"`{name}` must have `ask` and `tell`, or else `propose` and `update`.")


def _has(method: Method, name: str) -> bool:
    return name in vars(method) or getattr(type(method), name) is not getattr(Method, name)


def stage_method(method: Solver, params: PyTree, space: Space, is_lazy: bool = False) -> Solver:
    """Stage the user's functions within a method, for parameters like these in this space."""
    zero: Any = np.int32(0)
    return method.staged(
        Center(params, None, zero, space, _random.key_data(0), None, zero), is_lazy
    )
