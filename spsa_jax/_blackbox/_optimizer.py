"""The ask/tell front end, for objectives that JAX does not call."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, overload

import jax
import numpy as np

from spsa_jax._algorithm._custom_method import as_solver
from spsa_jax._algorithm._method import Method
from spsa_jax._algorithm._result import Result
from spsa_jax._algorithm._status import Status
from spsa_jax._auto._method import Auto, auto
from spsa_jax._blackbox import _checkpoint, _rounds
from spsa_jax._blackbox._checkpoint import OptimizerState, Setup
from spsa_jax._blackbox._engine import Cursor, Engine
from spsa_jax._blackbox._pending import IN_TURN, NEW, OUT, Pending, Place
from spsa_jax._blackbox._values import read_value
from spsa_jax._storage import _file, _methods
from spsa_jax._storage._file import Checkpoint, PathLike
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._util import _bounds, _checks, _flat, _random, _space, _tree
from spsa_jax._util._types import PyTree


class Optimizer:
    """Minimize by ask and tell: you run the loop and evaluate the points.

    `ask()` and `tell(value)` deal in one point at a time, whatever the method. For many workers,
    `ask(n)` gives new points while others are pending, and `tell(value, x=point)` takes them back
    in any order.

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
        method = as_solver(auto() if method is None else method)
        x0, template = jax.tree.map(np.array, _space.as_params(x0)), _space.template_of(x0)
        space = _bounds.make_space(x0, template, bounds, scale)
        _bounds.check_start(space, x0)
        self._setup = Setup(x0, method, np.array(_random.key_data(key)), space, template)
        self._engine = Engine(method, space, x0, self._setup.key, template)
        floor = method.value_floor()
        self._floor = -math.inf if floor is None else float(self._engine.dtype.type(floor))
        self._largest = float(np.finfo(self._engine.dtype).max)
        self._pending = Pending()
        # The evaluations that were known at the last `ask()`, and whether a repeat was warned of.
        self._last_ask, self._warned = -1, False
        self._cursor = self._engine.start()
        if state is not None:
            self._restore(self._check_state(state))

    @overload
    def ask(self) -> PyTree: ...

    @overload
    def ask(self, n: int) -> list[PyTree]: ...

    def ask(self, n: int | None = None) -> Any:
        """Return the next point to evaluate, or with `n` a list of that many new points.

        Until `tell`, `ask()` gives the same point again. `ask(n)` never waits for a value, and
        its points come back through `tell(value, x=point)`, late or never.
        """
        if n is not None:
            n = _checks.whole("n", n, minimum=0)
            self._pending.capacity = max(self._pending.capacity, 2 * n)
            return [self._point(self._hand_out(OUT)) for _ in range(n)]
        if self._last_ask == self._nfev and not self._warned:
            self._warned = True
            _checks.warn(
                "`ask()` gives the same point until `tell` has its value. To have several points "
                "out at once, use `ask(n)` and `tell(value, x=point)`."
            )
        self._last_ask = self._nfev
        if self._pending.tickets and (places := self._in_turn(1)):
            return self._point(places[0])
        now = self._open_round()
        now.asked = max(now.asked, now.told + 1)
        return self._engine.point(now, now.told)

    def tell(self, value: Any, *, x: PyTree = None) -> None:
        """Report the objective at the point of `ask()`, or at `x`.

        Args:
          value: One number. If the evaluation failed, None or NaN: that step is then skipped.
          x: A point that was asked for. `auto()` takes any other within the bounds too: earlier
            data, or the settings that an instrument really applied.
        """
        if x is not None:
            return self._tell_at(self._read_point(x), self._read(value))
        if not self._waiting():
            raise RuntimeError(
                "`tell` needs an `ask` before it: every point of `ask()` has its value. For a "
                "point of `ask(n)`, or one of your own, use `tell(value, x=point)`."
            )
        self._tell_in_turn(self._read(value))

    def ask_all(self) -> list[PyTree]:
        """Return a list of all the points that can be evaluated now, in any order or in parallel.

        They are the step's probes that have no value yet. With `objective_gain` the centre comes
        first, alone, since the probes depend on its value.
        """
        if places := self._in_turn(None):
            return list(map(self._point, places))
        now = self._open_round()
        now.asked = now.size
        return [self._engine.point(now, index) for index in range(now.told, now.size)]

    def tell_all(self, values: Iterable[Any]) -> None:
        """Report the objective at each point of `ask_all`, in the order of the points."""
        if not (waiting := self._waiting()):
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
            self._tell_in_turn(number)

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
            improved=None if outcome.improved is None else bool(outcome.improved),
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
        solver = as_solver(auto() if method is None else method)
        solver = solver.paired() if saved.settings.get("has_seed") else solver
        if method is None:
            _methods.require_default(saved, solver)
        x0, key, bounds, scale = _checkpoint.arguments(saved, like)
        optimizer = cls(x0, solver, key, bounds, scale)
        optimizer._resume(saved)
        return optimizer

    def __reduce__(self) -> tuple[Any, ...]:
        x0, method, key, space, template = self._setup
        rebuild = functools.partial(type(self), state=self._state())
        return rebuild, (
            template.restored(x0),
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

    def _waiting(self) -> int:
        """Count the points that are out for a `tell` with no `x`."""
        return max(self._cursor.asked - self._cursor.told, 0) + len(list(self._pending.at(IN_TURN)))

    def _in_turn(self, most: int | None) -> list[Place]:
        """Return the points of open tickets that come before the round under way."""
        places = list(self._pending.at(IN_TURN))
        if most is None or not places:
            places += list(self._pending.at(NEW))[:most]
        for place in places:
            self._pending.mark(place, IN_TURN)
        return places

    def _tell_in_turn(self, number: float) -> None:
        place = next(self._pending.at(IN_TURN), None)
        return self._record(number) if place is None else self._record_late(place, number)

    def _point(self, place: Place) -> PyTree:
        return self._setup.template.restored(place[0].point(place[1]))

    def _hand_out(self, stage: int) -> Place:
        """Return a point that nobody has had yet."""
        while (place := next(self._pending.at(NEW), None)) is None:
            self._open_round()
            self._make_ticket()
        self._pending.mark(place, stage)
        return place

    def _make_ticket(self) -> None:
        ticket, after = self._engine.hand_out(self._cursor, self._pending.crowd() + 1)
        self._cursor = after
        self._pending.add(ticket)

    def _make_way(self) -> None:
        """Keep the round under way as a ticket, if anything has been spent on it."""
        now = self._cursor
        past_center = now.round == _rounds.PROBES and self._setup.method.value_floor() is not None
        if now.asked or now.told or past_center:
            self._make_ticket()

    def _record_late(self, place: Place, number: float) -> None:
        self._make_way()
        self._cursor.spent += 1
        if self._pending.record(place, number):
            self._cursor = self._engine.take_back(self._cursor, place[0], self._pending.crowd())
            if place[0].round == _rounds.CENTER and self._cursor.round == _rounds.FUTILE:
                self._advance()

    def _tell_at(self, point: PyTree, number: float) -> None:
        self._make_way()
        if (place := self._pending.find(point)) is not None:
            return self._record_late(place, number)
        method = self._setup.method
        if not isinstance(method, Auto) or method.points_per_step > 1:
            raise ValueError(
                "`x` is not a pending point. Only `auto()` with one probe takes points that it did "
                "not ask for; pass back exactly what `ask` gave, once. Of the rounds that never "
                f"came back, the latest {self._pending.capacity} are remembered."
            )
        self._cursor = self._engine.adopt(self._cursor, point, number, self._pending.crowd())
        self._cursor.spent += 1

    def _read_point(self, x: PyTree) -> PyTree:
        x0, _, _, space, template = self._setup
        try:
            point = jax.tree.map(
                lambda _, leaf: np.array(leaf, float), x0, template.aligned("x", x)
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"`x` must be a point like `x0`: {error}") from None
        if (found := jax.tree.map(np.shape, point)) != (wanted := jax.tree.map(np.shape, x0)):
            raise ValueError(f"`x` must have the shape of `x0`, {wanted}; got {found}.")
        with np.errstate(over="ignore"):
            rounded = space.cast(point)
        if not np.isfinite(_flat.ravel(rounded)).all():
            raise ValueError("`x` holds NaN or infinity.")
        if not _bounds.contains(space, point):
            raise ValueError("`x` lies outside `bounds`.")
        return rounded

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
        spent, told, asked = map(
            np.int64, (now.spent, now.told, now.spent + max(now.asked, now.told))
        )
        tickets = [jax.tree.map(np.copy, ticket) for ticket in self._pending.tickets]
        labels = tuple(self._setup.template.labels())
        return OptimizerState(self._engine.position(now), spent, told, asked, tickets, labels)

    def _restore(self, state: OptimizerState) -> None:
        self._cursor = self._engine.resume(state.position, int(state.spent), int(state.told))
        if self._cursor.spent == state.spent:
            self._cursor.asked = min(int(state.asked - state.spent), self._cursor.size)
        self._pending = Pending([jax.tree.map(np.array, ticket) for ticket in state.tickets])

    def _check_state(self, state: OptimizerState) -> OptimizerState:
        example = "the `state` of a result of `minimize` or `Optimizer`"
        state = jax.device_get(_checks.instance("state", state, OptimizerState, example))
        outline = lambda tree: (jax.tree.structure(tree), _file.outline(tree))
        afresh = "Pass the same as before, or start afresh from `x0=result.last`."
        if outline(state.position) != outline(self._state().position):
            raise ValueError(f"`state` comes from another kind of `method` or `x0`. {afresh}")
        if state.labels and state.labels != self._state().labels:
            raise ValueError(f"`state` has other labels than `x0`, or in another order. {afresh}")
        _, iterate, upcoming, observation, _ = state.position
        ahead = (
            [iterate.params, observation.query.points]
            if upcoming == _rounds.PROBES
            else [iterate.params]
        )
        ahead += [ticket.points for ticket in state.tickets]
        if not all(_bounds.contains(self._setup.space, _tree.widen(points)) for points in ahead):
            raise ValueError(f"`state` lies outside `bounds`. {afresh}")
        return state

    def _resume(self, saved: Checkpoint) -> None:
        setup, like = self._setup, self._state()
        self._restore(_checkpoint.restore(saved, setup, self._engine, self._functions, like))

    def _identity(self) -> dict[str, Any]:
        return {"functions": self._functions.describe()}

    @functools.cached_property
    def _functions(self) -> TracedFunctions:
        return self._engine.identify(None, None)
