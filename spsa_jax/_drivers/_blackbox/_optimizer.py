"""The ask/tell front end, for objectives that JAX does not call."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, overload

import jax
import numpy as np

from spsa_jax._core import _bounds, _random
from spsa_jax._core._method import Method
from spsa_jax._core._result import Result
from spsa_jax._core._status import Status
from spsa_jax._core._user_methods import as_solver
from spsa_jax._drivers._blackbox import _checkpoint, _position
from spsa_jax._drivers._blackbox._checkpoint import OptimizerState, Setup
from spsa_jax._drivers._blackbox._engine import Engine
from spsa_jax._drivers._blackbox._pending import Pending
from spsa_jax._drivers._blackbox._planned import PlannedRound
from spsa_jax._drivers._blackbox._records import Records
from spsa_jax._drivers._blackbox._round import IN_TURN, NEW, OUT, TOLD, Place
from spsa_jax._drivers._blackbox._values import read_value
from spsa_jax._methods._auto._method import auto
from spsa_jax._storage import _file, _methods
from spsa_jax._storage._file import Checkpoint, PathLike
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._trees import _flat, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks, _inputs
from spsa_jax._xla import _devices

# `save` waits so long for another writer, which may be another `save`.
_SAVE_SECONDS = 10


class Optimizer:
    """Minimize by ask and tell: you run the loop and evaluate the points.

    `ask()` and `tell(value)` deal in one point at a time, whatever the method. For many workers,
    `ask(n)` gives new points while others are pending, and `tell(value, x=point)` takes them back
    in any order.

    Args:
      x0: The start: an array, a list of numbers or a pytree. Points and results are NumPy arrays
        with its shapes and float dtypes, whatever JAX's x64 flag says.
      method: `auto()`, the default, `tracking()`, `calibrated()`, `descent(...)` or your own.
      key: An int or a JAX key. It fixes the draws, which are those of `run`.
      bounds: (low, high) pairs with None for no bound, a `scipy.optimize.Bounds`, or a `Box`.
        No point lies outside them.
      scale: The rough size of a sensible change: one number, or one for each coordinate.
      state: An earlier `Result.state` of `Optimizer` or `minimize` to carry on from. It replaces
        `key` and the values of `x0`. The `bounds` may be other ones than before.

    >>> import numpy as np, spsa_jax as sj
    >>> optimizer = sj.Optimizer([3.0, -2.0])
    >>> for _ in range(1000):
    ...     x = optimizer.ask()
    ...     optimizer.tell(np.sum((x - 1) ** 2))
    >>> optimizer.result.x.round(2)
    array([1., 1.])
    """

    @jax.transfer_guard("allow")
    @_devices.on_host()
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
        if _checks.is_traced((x0, method, key)) or _checks.is_within_trace():
            raise TypeError(
                "`minimize` and `Optimizer` cannot run in jit, vmap or grad; use `run`."
            )
        method = as_solver(auto() if method is None else method)
        params = jax.tree.map(np.array, _inputs.as_params(x0))
        template = _inputs.template_of(x0)
        space = _bounds.make_space(params, template, bounds, scale)
        if state is not None:
            params = _bounds.moved_inside(space, params)
        _bounds.check_start(space, params)
        self._setup = Setup(params, method, np.array(_random.key_data(key)), space, template)
        self._engine = Engine(method, space, params, self._setup.key, template)
        floor = method.value_floor()
        self._floor = -math.inf if floor is None else float(self._engine.dtype.type(floor))
        self._largest = float(np.finfo(self._engine.dtype).max)
        self._pending = Pending()
        self._planned = self._engine.start()
        self._nfev_at_last_ask: int | None = None
        self._has_warned_of_repeat = False
        self._of_minimize: tuple[dict[str, Any], PyTree] = {}, None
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
            self._pending.make_room(n)
            return [self._point(self._hand_out()) for _ in range(n)]
        if self._nfev_at_last_ask == self._nfev and not self._has_warned_of_repeat:
            self._has_warned_of_repeat = True
            _checks.warn(
                "`ask()` gives the same point until `tell` has its value. To have several points "
                "out at once, use `ask(n)` and `tell(value, x=point)`."
            )
        self._nfev_at_last_ask = self._nfev
        source = self._next_in_turn()
        place = next(itertools.chain(source.at(IN_TURN), source.at(NEW)))
        source.mark(place, IN_TURN)
        return self._point(place)

    def tell(self, value: Any, *, x: PyTree = None) -> None:
        """Report the objective at the point of `ask()`, or at `x`.

        Args:
          value: One number. If the evaluation failed, None or NaN: that step is then skipped.
          x: A point that was asked for. `auto()` takes any other within the bounds too: earlier
            data, or the settings that an instrument really applied. `tracking()` takes the input
            that was really applied in place of the point of `ask()`.
        """
        if x is not None:
            return self._tell_at(self._read_point(x), self._read(value))
        place = next(self._out_in_turn(), None)
        if place is None:
            raise RuntimeError(
                "`tell` needs an `ask` before it: every point of `ask()` has its value. For a "
                "point of `ask(n)`, or one of your own, use `tell(value, x=point)`."
            )
        self._record(place, self._read(value))

    def ask_all(self) -> list[PyTree]:
        """Return a list of all the points that can be evaluated now, in any order or in parallel.

        They are the step's probes that have no value yet. With `objective_gain` the centre comes
        first, alone, since the probes depend on its value.
        """
        source = self._next_in_turn()
        places = [*source.at(IN_TURN), *source.at(NEW)]
        for place in places:
            source.mark(place, IN_TURN)
        return list(map(self._point, places))

    def tell_all(self, values: Iterable[Any]) -> None:
        """Report the objective at each point of `ask_all`, in the order of the points."""
        waiting = len(list(self._out_in_turn()))
        if not waiting:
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
            # A value may set the round under way aside, so each place is looked up afresh.
            self._record(next(self._out_in_turn()), number)

    @property
    def result(self) -> Result:
        """The `Result` so far. `nfev` counts the values told, and `nit` the finished steps."""
        state = self._state()
        outcome = self._engine.outcome(self._planned)
        stats = state.position.iterate.stats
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
        path = _file.read_path(path, "path")
        identity, history = self._of_minimize
        identity = identity or self._identity()
        with _file.locked(path, _SAVE_SECONDS):
            _checkpoint.save(path, self._setup, identity, self._state(), history)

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
        saved = optimizer._resume(saved)
        history = _checkpoint.history(saved, Records(optimizer._setup.x0).example)
        optimizer._of_minimize = _checkpoint.identity_of_minimize(saved), history
        return optimizer

    def __reduce__(self) -> tuple[Any, ...]:
        x0, method, key, space, template = self._setup
        bounds = _bounds.Box(space.lower, space.upper)
        rebuild = functools.partial(type(self), state=self._state())
        return rebuild, (template.restored(x0), method, key, bounds, space.scale)

    def __repr__(self) -> str:
        return f"Optimizer({_tree.size(self._setup.x0):,} parameters, {self._nfev:,} evaluations)"

    @property
    def _nfev(self) -> int:
        return self._planned.nfev

    @property
    def _is_past_center(self) -> bool:
        """Whether the step under way has already had the objective at its centre."""
        has_center = self._setup.method.value_floor() is not None
        return has_center and self._planned.kind == _position.PROBES

    def _next_in_turn(self) -> Pending | PlannedRound:
        """Return where the next points of `ask()` lie. Rounds that were set aside come first."""
        return self._pending if self._pending.has_turns() else self._open_round()

    def _out_in_turn(self) -> Iterator[Place]:
        """Yield the points that wait for a `tell` with no `x`, in the order of their turns."""
        return itertools.chain(self._pending.at(IN_TURN), self._planned.at(IN_TURN))

    def _point(self, place: Place) -> PyTree:
        """Return a point as the user wrote `x0`, in arrays that the user may keep or change."""
        return self._setup.template.restored(place.round.point(place.number))

    def _hand_out(self) -> Place:
        """Return a point that nobody has had yet."""
        while (place := next(self._pending.at(NEW), None)) is None:
            self._open_round()
            self._set_aside()
        self._pending.mark(place, OUT)
        return place

    def _set_aside(self) -> None:
        """Let the values of the round under way come later, and plan another."""
        in_flight = self._pending.in_flight() + 1
        pending, self._planned = self._engine.set_aside(self._planned, in_flight)
        self._pending.add(pending)

    def _set_aside_if_begun(self) -> None:
        """Make sure that nothing is lost if another round takes the place of the planned one."""
        if self._planned.asked or self._is_past_center:
            self._set_aside()

    def _record(self, place: Place, number: float) -> None:
        """Write a value, and take the step if that completes its round."""
        if place.round is self._planned:
            self._planned.record(place, number)
            if not self._planned.missing:
                self._advance()
            return
        self._set_aside_if_begun()
        self._planned.spent += 1
        complete = self._pending.record(place, number)
        if complete is not None:
            in_flight = self._pending.in_flight()
            self._planned = self._engine.take_back(self._planned, complete, in_flight)
            self._skip_futile_probes(complete.kind)

    def _tell_at(self, point: PyTree, number: float) -> None:
        is_alone = self._setup.method.traits.follows and len(self._planned.stages) == 1
        if is_alone and self._planned.count(IN_TURN) and self._pending.find(point) is None:
            self._planned.replace_point(point)
            return self._record(Place(self._planned, 0), number)
        self._set_aside_if_begun()
        if (place := self._pending.find(point)) is not None:
            return self._record(place, number)
        if not self._setup.method.traits.adopts:
            raise ValueError(
                "`x` is not a pending point. Only `auto()` with one probe takes points that it did "
                "not ask for, and `tracking()` one in place of that of `ask()`. "
                "Pass back exactly what `ask` gave, once. Of the rounds that never "
                f"came back, the latest {self._pending.capacity} are remembered."
            )
        self._planned = self._engine.adopt(self._planned, point, number, self._pending.in_flight())

    def _read_point(self, x: PyTree) -> PyTree:
        x0, _, _, space, template = self._setup
        try:
            point = jax.tree.map(
                lambda _, leaf: np.array(leaf, float), x0, template.aligned("x", x)
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"`x` must be a point like `x0`: {error}") from None
        found = jax.tree.map(np.shape, point)
        wanted = jax.tree.map(np.shape, x0)
        if found != wanted:
            raise ValueError(f"`x` must have the shape of `x0`, {wanted}; got {found}.")
        with np.errstate(over="ignore"):
            rounded = space.cast(point)
        if not np.isfinite(_flat.ravel(rounded)).all():
            raise ValueError("`x` holds NaN or infinity.")
        if not _bounds.contains(space, point):
            raise ValueError("`x` lies outside `bounds`.")
        return _bounds.moved_inside(space, rounded)

    def _advance(self) -> None:
        finished = self._planned
        self._planned = self._engine.advance(finished)
        self._skip_futile_probes(finished.kind)

    def _skip_futile_probes(self, finished_kind: int) -> None:
        """End a step at once whose centre has failed."""
        if finished_kind == _position.CENTER and self._planned.kind == _position.FUTILE:
            self._advance()

    def _open_round(self) -> PlannedRound:
        """Go on to a round that has a point to evaluate."""
        while not self._planned.missing:
            if self._planned.kind == _position.STOPPED:
                raise RuntimeError(
                    f"The run has stopped. {self.result.message} `result` holds where it ended."
                )
            self._advance()
        return self._planned

    def _read(self, value: Any) -> float:
        number = float(value) if isinstance(value, float) else read_value(value)
        if not abs(number) <= self._largest:
            return math.nan
        if number < self._floor and self._engine.dtype.type(number) < self._floor:
            raise ValueError(f"{Status.BELOW_FLOOR.message} The value was {number}.")
        return number

    def _state(self) -> OptimizerState:
        if self._planned.count(TOLD) and not self._planned.missing:
            self._advance()  # Ctrl-C came just before this.
        now = self._planned
        return OptimizerState(
            position=self._engine.position(now),
            spent=np.int64(now.spent),
            told=np.int64(now.count(TOLD)),
            asked=np.int64(now.spent + now.asked),
            tickets=[jax.tree.map(np.copy, pending) for pending in self._pending.rounds],
            labels=tuple(self._setup.template.labels()),
        )

    def _restore(self, state: OptimizerState) -> None:
        asked = max(int(state.asked - state.spent), 0)
        self._planned = self._engine.resume(
            state.position, int(state.spent), int(state.told), asked
        )
        allowed = (pending for pending in state.tickets if self._allows(pending.points))
        self._pending = Pending([jax.tree.map(np.array, pending) for pending in allowed])

    def _allows(self, points: PyTree) -> bool:
        nearest = _bounds.moved_inside(self._setup.space, points)
        return jax.tree.all(jax.tree.map(np.array_equal, points, nearest))

    def _check_state(self, state: OptimizerState) -> OptimizerState:
        example = "the `state` of a result of `minimize` or `Optimizer`"
        state = jax.device_get(_checks.instance("state", state, OptimizerState, example))
        own = self._state()
        afresh = "Pass the same as before, or leave `state` out and start from `x0=result.last`."
        if _outline(state.position) != _outline(own.position):
            raise ValueError(f"`state` comes from another kind of `method` or `x0`. {afresh}")
        if state.labels and state.labels != own.labels:
            raise ValueError(f"`state` has other labels than `x0`, or in another order. {afresh}")
        return state

    @_devices.on_host()
    def _resume(self, saved: Checkpoint) -> Checkpoint:
        """Carry on from a checkpoint, and return it as it was compared."""
        saved = _checkpoint.require(saved, self._setup, self._functions)
        self._restore(_checkpoint.restore(saved, self._setup, self._engine))
        return saved

    def _identity(self) -> dict[str, Any]:
        return {"functions": self._functions.describe()}

    @functools.cached_property
    def _functions(self) -> TracedFunctions:
        return self._engine.identify(None)


def _outline(tree: PyTree) -> Any:
    return jax.tree.structure(tree), _file.outline(tree)
