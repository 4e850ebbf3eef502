"""The compiled front ends, `run` and `sweep`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from spsa_jax._core._method import Method
from spsa_jax._core._plant import Plant
from spsa_jax._core._result import Result
from spsa_jax._core._user_methods import as_solver
from spsa_jax._drivers._run._batch import RunState
from spsa_jax._drivers._run._launch import Options, launch
from spsa_jax._drivers._run._problem import UserFunctions
from spsa_jax._storage._file import PathLike
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

# The names that `Result.columns` has beside those of the grid.
_COLUMNS = ("run", "x", "fun", "nfev", "nit", "skipped", "status", "success", "observed")


def run(
    fun: Callable[..., Any] | Plant,
    x0: PyTree | Callable[[jax.Array], PyTree],
    method: Method,
    *,
    steps: int,
    runs: int | None = None,
    key: Any = 0,
    args: Any = (),
    has_key: bool = False,
    common_noise: bool = False,
    bounds: Any = None,
    scale: Any = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    record_every: int | None = None,
    state: RunState | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimize a JAX function in a compiled loop, once or for many seeds.

    The runs are spread over every core, device and host. A new key, start, `args`, number of
    steps or hyperparameter value does not compile again. `run` also works inside `jit`, `vmap`,
    `jvp` and `grad`. If it is interrupted, the exception's `result` holds the progress so far.

    Args:
      fun: The objective, `fun(x, *args) -> scalar`. It is traced, so any noise must come from
        `has_key`. Or a `Plant`, which has a state. For any Python function, use `minimize`.
      x0: The start: a pytree, whose dtypes the run keeps, or a function `key -> pytree`.
      method: `descent(...)`, `calibrated()`, `tracking()`, `auto()` or a `Method` of your own.
      steps: How many steps to take.
      runs: How many independent runs. The result's fields then have a leading axis of runs.
      key: An int or a JAX key. Run i's draws depend only on it, on i and on the step.
      args: Further arguments of `fun`. Arrays and numbers are traced; the rest is passed as is.
      has_key: Call `fun(x, key, *args)`, with a fresh key for each evaluation.
      common_noise: The points of a step share one key, so that much of the noise cancels between
        them. `auto()` then takes two points in a step.
      bounds: (low, high) pairs with None for no bound, a `scipy.optimize.Bounds`, or a `Box`.
        The objective is never evaluated outside them.
      scale: The rough size of a sensible change: one number, or one for each coordinate. The method
        works in these units, so its gain and its steps are multiples of them.
      observe: A function of the iterate, whose mean over the averaging window becomes
        `Result.observed`. With no window, that is the mean over θ[1] … θ[N].
      record_every: Keep a history of every so many steps. Without it memory does not grow.
      state: An earlier `Result.state`, from which to take `steps` more. It replaces `x0` and `key`.
      checkpoint: A file to save to, about once a second. If it exists, the run carries on from
        it until `steps` have been taken in all.
      progress: Whether to show a bar. By default, long runs show one in a terminal or notebook.

    >>> import jax.numpy as jnp, optax, spsa_jax as sj
    >>> estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1), baseline=0.1)
    >>> method = sj.descent(estimator, optax.sgd(0.02))
    >>> result = sj.run(lambda x: jnp.sum((x - 1) ** 2), [3, -2], method, steps=2000, runs=8)
    >>> result.x.shape, bool(result.success.all()), bool(jnp.allclose(result.x, 1, atol=0.05))
    ((8, 2), True, True)
    """
    solver = as_solver(method)
    options = Options(
        steps=steps,
        runs=runs,
        key=key,
        bounds=bounds,
        scale=scale,
        record_every=record_every,
        state=state,
        checkpoint=checkpoint,
        progress=progress,
    )
    functions = UserFunctions(fun, args, has_key, common_noise, observe)
    return launch(functions, x0, lambda: solver, {}, options)


def sweep(
    fun: Callable[..., Any] | Plant,
    x0: PyTree | Callable[[jax.Array], PyTree],
    make_method: Callable[..., Method],
    grid: Mapping[str, Any],
    *,
    steps: int,
    runs: int | None = None,
    key: Any = 0,
    args: Any = (),
    has_key: bool = False,
    common_noise: bool = False,
    bounds: Any = None,
    scale: Any = None,
    observe: Callable[[PyTree], PyTree] | None = None,
    record_every: int | None = None,
    state: RunState | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Run every combination of some hyperparameters, times `runs` seeds, as one program.

    Every point of the grid sees the same starts, exploration and noise, so differences between
    points are not blurred by chance. The result has an axis for each name in `grid`, in order,
    before the axis of runs; `pandas.DataFrame(result.columns())` makes it a table.

    `result.best()` ranks the settings by `result.score`, the objective at each answer. That takes
    one more evaluation, or with `has_key` 5% more, at least 8 and at most 1000.

    The arguments that are not listed here are those of `run`.

    Args:
      make_method: Called with one keyword for each name in `grid`; returns the method. It is
        traced, so the values can set numbers but not shapes or Python branches.
      grid: The values of each hyperparameter, as a list of numbers.
    >>> import optax, spsa_jax as sj
    >>> def make(eps, lr):
    ...     return sj.descent(sj.two_point(sj.iid(), eps), optax.sgd(lr))
    >>> grid = {"eps": [0.01, 0.1], "lr": [0.01, 0.1, 0.3]}
    >>> sj.sweep(lambda x: x**2, 1.0, make, grid, steps=100, runs=4).x.shape
    (2, 3, 4)
    """
    grid = _read_grid(grid)
    _checks.function("make_method", make_method)
    _try_each_value(make_method, grid)
    options = Options(
        steps=steps,
        runs=runs,
        key=key,
        bounds=bounds,
        scale=scale,
        record_every=record_every,
        state=state,
        checkpoint=checkpoint,
        progress=progress,
    )
    functions = UserFunctions(fun, args, has_key, common_noise, observe)
    return launch(functions, x0, make_method, grid, options)


def _try_each_value(make_method: Callable[..., Method], grid: dict[str, Any]) -> None:
    """Make a method with each value while it is still a number, so that a bad one is named."""
    corner = _tree.row(grid, 0)
    for name, values in grid.items():
        if not _checks.is_traced(values):
            for value in values:
                as_solver(make_method(**{**corner, name: value}))


def _read_grid(grid: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError('`grid` must name at least one hyperparameter, like {"eps": [0.1, 0.2]}.')
    read = {}
    for name, values in grid.items():
        array = jax.numpy.asarray(values) if _checks.is_traced(values) else np.array(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
            raise ValueError(
                f"`grid[{name!r}]` must be a list of one or more numbers; got {values!r}. "
                "For choices that are not numbers, make one call for each."
            )
        if name in _COLUMNS:
            raise ValueError(f"`grid` cannot use the name {name!r}, which the result's table has.")
        read[name] = array
    return read
