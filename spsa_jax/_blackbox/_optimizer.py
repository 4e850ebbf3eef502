"""The ask/tell front end, for objectives that JAX does not call."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from spsa_jax._algorithm._custom import as_kernel
from spsa_jax._algorithm._method import Method
from spsa_jax._algorithm._result import Result
from spsa_jax._algorithm._status import Status
from spsa_jax._auto._method import auto
from spsa_jax._blackbox import _checkpoint, _rounds
from spsa_jax._blackbox._checkpoint import OptimizerState, Setup
from spsa_jax._blackbox._engine import Cursor, Engine
from spsa_jax._storage import _file
from spsa_jax._storage._file import Checkpoint, PathLike
from spsa_jax._util import _bounds, _checks, _random, _space, _tree
from spsa_jax._util._types import PyTree


class Optimizer:
    """Minimize by ask and tell: you run the loop and evaluate the points.

    `ask` and `tell` deal in one point at a time, whatever the method. Where a step has several,
    `ask_all` and `tell_all` let you evaluate them in parallel.

    Args:
      x0: The start: an array, a list of numbers or a pytree. Points and results are NumPy arrays
        with its shapes and float dtypes, whatever JAX's x64 flag says.
      method: `auto()`, the default, or `descent(...)`.
      key: An int or a JAX key. It fixes the draws, which are those of `run`.
      bounds: (low, high) pairs with None for no bound, a `scipy.optimize.Bounds`, or a `Box`.
        No point lies outside them.
      scale: The rough size of a sensible change: one number, or one for each coordinate.
      state: An earlier `Result.state` of `Optimizer` or `minimize` to carry on from. It replaces
        `key` and the values of `x0`.

    >>> import numpy as np, spsa_jax as sj
    >>> optimizer = sj.Optimizer([3.0, -2.0])
    >>> for _ in range(1000):
    ...     x = optimizer.ask()
    ...     optimizer.tell(np.sum((x - 1) ** 2))
    >>> optimizer.result.x.round(2)
    array([1., 1.])
    """

    @jax.transfer_guard("allow")
    def __init__(
        self,
        x0: PyTree,
        method: Method | None = None,
        key: Any = 0,
        bounds: Any = None,
        scale: Any = None,
        *,
        state: OptimizerState | None = None,
    ) -> None:
        if _checks.is_traced((x0, method, key, jax.device_put(0))):
            raise TypeError(
                "`minimize` and `Optimizer` cannot run in jit, vmap or grad; use `run`."
            )
        method = as_kernel(auto() if method is None else method)
        x0, form = jax.tree.map(np.array, _space.as_params(x0)), _space.form_of(x0)
        space = _bounds.make_space(x0, form, bounds, scale)
        _bounds.check_start(space, x0)
        self._setup = Setup(x0, method, np.array(_random.key_data(key)), space, form)
        self._engine = Engine(method, space, x0, self._setup.key, form)
        floor = method.value_floor()
        self._floor = -math.inf if floor is None else float(self._engine.dtype.type(floor))
        self._largest = float(np.finfo(self._engine.dtype).max)
        # The evaluations up to this number have been handed out.
        self._asked = 0
        self._cursor = self._engine.start()
        if state is not None:
            self._restore(self._check_state(state))

    def ask(self) -> PyTree:
        """Return the next point to evaluate. Until `tell`, asking again gives the same point."""
        now = self._open_round()
        self._asked = max(self._asked, now.spent + now.told + 1)
        return self._engine.point(now, now.told)

    def tell(self, value: Any) -> None:
        """Report the objective at the point that was asked for.

        If the evaluation failed, tell None or NaN. That step is then skipped and counted.
        """
        if self._asked <= self._nfev:
            raise RuntimeError(
                "`tell` needs an `ask` before it: every point that was asked for has its value. "
                "To have several points out at once, use `ask_all`."
            )
        self._record(self._read(value))

    def ask_all(self) -> list[PyTree]:
        """Return a list of all the points that can be evaluated now, in any order or in parallel.

        They are the step's probes that have no value yet. With `objective_gain` the centre comes
        first, alone, since the probes depend on its value.
        """
        now = self._open_round()
        self._asked = now.spent + now.size
        return [self._engine.point(now, index) for index in range(now.told, now.size)]

    def tell_all(self, values: Iterable[Any]) -> None:
        """Report the objective at each point of `ask_all`, in the order of the points."""
        waiting = self._asked - self._nfev
        if waiting <= 0:
            raise RuntimeError("`tell_all` needs an `ask_all` before it.")
        if not np.iterable(values):
            raise TypeError("`tell_all` takes one value for each point; for one value, use `tell`.")
        read = [self._read(value) for value in values]
        if len(read) != waiting:
            raise ValueError(
                f"`values` must hold one value for each of the {waiting} points asked for; got "
                f"{len(read)}. Give None for an evaluation that failed."
            )
        for number in read:
            self._record(number)

    @property
    def result(self) -> Result:
        """The `Result` so far. `nfev` counts the values told, and `nit` the finished steps."""
        state = self._state()
        outcome, stats = self._engine.outcome(self._cursor), state.position.iterate.stats
        return Result(
            x=outcome.x,
            last=outcome.last,
            fun=outcome.fun[()],
            nfev=self._nfev,
            nit=int(stats.steps),
            skipped=int(stats.skipped),
            status=Status(int(outcome.status)),
            state=state,
            uncertainty=outcome.uncertainty,
        )

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, atomically. Between `ask` and `tell` is as good a time as any."""
        _checkpoint.save(path, self._setup, self._identity(), self._state())

    @classmethod
    def load(
        cls, path: PathLike, method: Method | None = None, *, like: PyTree = None
    ) -> Optimizer:
        """Return the optimizer that `save`, or the `checkpoint` of `minimize`, wrote.

        Args:
          path: The checkpoint. It holds the start, key, bounds and scale.
          method: The method it was made with, if that is not the default. A file holds no code.
          like: A pytree like `x0`. It is needed only if `x0` has containers other than dicts,
            lists and tuples.
        """
        saved = _checkpoint.load(path)
        if method is None:
            _checkpoint.require_default(saved, as_kernel(auto()))
        x0, key, bounds, scale = _checkpoint.arguments(saved, like)
        optimizer = cls(x0, method, key, bounds, scale)
        optimizer._resume(saved)
        return optimizer

    def __reduce__(self) -> tuple[Any, ...]:
        x0, method, key, space, form = self._setup
        rebuild = functools.partial(type(self), state=self._state())
        return rebuild, (
            form.restored(x0),
            method,
            key,
            _bounds.Box(space.lower, space.upper),
            space.scale,
        )

    def __repr__(self) -> str:
        return f"Optimizer({_tree.size(self._setup.x0):,} parameters, {self._nfev:,} evaluations)"

    @property
    def _nfev(self) -> int:
        return self._cursor.spent + self._cursor.told

    def _record(self, number: float) -> None:
        now = self._cursor
        self._engine.record(now, number)
        if now.told == now.size:
            self._advance()

    def _advance(self) -> None:
        now = self._cursor
        self._cursor = self._engine.advance(now)
        if now.round == _rounds.CENTER and self._cursor.round == _rounds.FUTILE:
            self._advance()

    def _open_round(self) -> Cursor:
        """Go on to a round that has a point to evaluate."""
        while (now := self._cursor).told == now.size:
            if now.round == _rounds.STOPPED:
                raise RuntimeError(
                    f"The run has stopped. {self.result.message} `result` holds where it ended."
                )
            self._advance()
        return now

    def _read(self, value: Any) -> float:
        number = float(value) if isinstance(value, float) else read_value(value)
        if not abs(number) <= self._largest:
            return math.nan
        if number < self._floor and self._engine.dtype.type(number) < self._floor:
            raise ValueError(f"{Status.BELOW_FLOOR.message} The value was {number}.")
        return number

    def _state(self) -> OptimizerState:
        if 0 < self._cursor.size == self._cursor.told:  # Ctrl-C came just before `_advance`
            self._advance()
        now = self._cursor
        spent, told, asked = map(np.int64, (now.spent, now.told, max(self._asked, self._nfev)))
        labels = tuple(self._setup.form.labels())
        return OptimizerState(self._engine.position(now), spent, told, asked, labels)

    def _restore(self, state: OptimizerState) -> None:
        self._cursor = self._engine.resume(state.position, int(state.spent), int(state.told))
        self._asked = int(state.asked)

    def _check_state(self, state: OptimizerState) -> OptimizerState:
        example = "the `state` of a result of `minimize` or `Optimizer`"
        state = jax.device_get(_checks.instance("state", state, OptimizerState, example))
        outline = lambda tree: (jax.tree.structure(tree), _file.outline(tree))
        afresh = "Pass the same as before, or start afresh from `x0=result.last`."
        if outline(state.position) != outline(self._state().position):
            raise ValueError(f"`state` comes from another kind of `method` or `x0`. {afresh}")
        if state.labels and state.labels != self._state().labels:
            raise ValueError(f"`state` has other labels than `x0`, or in another order. {afresh}")
        _, iterate, upcoming, observation = state.position
        ahead = (
            [iterate.params, observation.query.points]
            if upcoming == _rounds.PROBES
            else [iterate.params]
        )
        if not all(_bounds.contains(self._setup.space, points) for points in ahead):
            raise ValueError(f"`state` lies outside `bounds`. {afresh}")
        return state

    def _resume(self, saved: Checkpoint) -> None:
        setup, like = self._setup, self._state()
        self._restore(_checkpoint.restore(saved, setup, self._engine, self._functions, like))

    def _identity(self) -> dict[str, Any]:
        return {"functions": self._functions}

    @functools.cached_property
    def _functions(self) -> Any:
        return self._engine.identify(None, None)


def read_value(value: Any) -> float:
    """Return an objective's value as a float. None is NaN, and an array of size 1 is a scalar."""
    if value is None or np.ma.is_masked(value):
        return math.nan
    if isinstance(value, list | tuple) and len(value) == 1:
        return read_value(value[0])
    several = isinstance(value, list | tuple) or math.prod(getattr(value, "shape", ())) != 1
    item = value.item() if hasattr(value, "item") and not several else value
    if several or isinstance(item, complex):
        found = (
            f"a {type(value).__name__} of length {len(value)}" if several else "a complex number"
        )
        raise ValueError(
            f"The objective must return one real number (a scalar); got {found}. Reduce it with a "
            "sum, a mean or `.real`. To tell the values of several points, use `tell_all`."
        )
    if not hasattr(item, "__float__"):
        raise TypeError(
            f"The objective must return one real number, or None if it failed; got {value!r}."
        )
    return float(item)
