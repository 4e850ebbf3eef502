"""What a method is: the small public interface, and the fuller one that the front ends drive.

Methods are deterministic: a front end draws the exploration ξ and hands it in. `step` is the number
of steps already taken, and `params` is always the centre θ.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp

from spsa_jax._core import _wrapping
from spsa_jax._core._space import Space
from spsa_jax._paper._error_bars import Uncertainty
from spsa_jax._paper._filters import Exploration
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, Scalar
from spsa_jax._user import _checks


class Method(abc.ABC):
    """A way to search: `descent(...)`, `calibrated()`, `auto()`, or a subclass of your own.

    A subclass sets `exploration` and writes `ask` and `tell` as pure JAX functions over pytrees.
    It then works in every front end, which see to bounds, scale, precision and failed evaluations.
    `step` is the number of steps already taken, so it counts from 0.

    Attributes:
      exploration: The sequence that ξ comes from.
      probes: How many ξ one step takes, 1 by default.
      points_per_step: How many points `ask` returns. By default, one for each ξ.
    """

    # These are declared for type checkers only. A subclass that is a dataclass would take a real
    # attribute for its field's default.
    if TYPE_CHECKING:

        @property
        def exploration(self) -> Exploration: ...

        @property
        def probes(self) -> int: ...

    @functools.cached_property
    def points_per_step(self) -> int:
        return getattr(self, "probes", 1)

    def init(self, params: PyTree) -> PyTree:
        """Return the state before the first step: a pytree of arrays, or None."""
        return None

    @abc.abstractmethod
    def ask(self, state: PyTree, params: PyTree, xi: PyTree, step: jax.Array) -> PyTree:
        """Return the points to evaluate. They and `xi` are stacked on a leading axis."""

    @abc.abstractmethod
    def tell(
        self, state: PyTree, params: PyTree, xi: PyTree, values: jax.Array, step: jax.Array
    ) -> tuple[PyTree, PyTree]:
        """Return the next parameters and state, given a finite value at each point."""

    def answer(self, state: PyTree, params: PyTree) -> PyTree:
        """Return the current estimate of the minimizer."""
        return params


class Center(NamedTuple):
    """Where a step starts. `value` is Γ(θ), and is there only if the gain needs it.

    `pending` counts the steps that were proposed earlier and are still being evaluated.
    """

    params: PyTree
    state: PyTree
    step: jax.Array
    space: Space
    value: jax.Array | None = None
    pending: int | jax.Array = 0


class Query(NamedTuple):
    """What one step wants evaluated.

    Attributes:
      points: The points, stacked on a leading axis.
      direction: Whatever `update` needs to turn their values into a step.
      gain: The exploration gain ε in use.
    """

    points: PyTree
    direction: PyTree
    gain: jax.Array


@runtime_checkable
class LearnsFromFailure(Protocol):
    """A state that a failed step changes."""

    def after_failure(self, streak: jax.Array, values: jax.Array) -> Self:
        """Return the state after the `streak`-th failed step in a row, which saw `values`."""


class Solver(Method):
    """A method that knows its space. It is a pytree, with its hyperparameters as leaves."""

    @abc.abstractmethod
    def start(self, params: PyTree, space: Space) -> PyTree:
        """Return the state before the first step."""

    @abc.abstractmethod
    def propose(self, center: Center, xi: PyTree) -> Query:
        """Return the points to evaluate, all within the bounds."""

    @abc.abstractmethod
    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, PyTree]:
        """Return the next centre and state. They are discarded unless the values are finite."""

    def check_start(self, params: PyTree) -> None:
        """Raise an error if the method cannot start from these parameters, which may be traced."""

    def solution(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the current estimate of the minimizer."""
        return params

    def uncertainty(self, state: PyTree, params: PyTree, space: Space) -> Uncertainty | None:
        """Return how far off that estimate may be, if the method keeps track."""
        return None

    def improved(self, state: PyTree) -> jax.Array | None:
        """Tell whether there is evidence that the solution beats the start, if any is kept."""
        return None

    def doubt(self, state: PyTree) -> jax.Array | None:
        """Return how far a minimum may be from an iterate at rest, if rest alone says little."""
        return None

    def is_stale(self, state: PyTree) -> jax.Array | None:
        """Return the state's flag for whether `refresh` is due. None if it never is."""
        return None

    def refresh(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the state after the costly work that only some steps call for."""
        return state

    def phase(self, state: PyTree) -> tuple[jax.Array, ...]:
        """Return the state's flags for which parts of the method are in use. All start true."""
        return ()

    def in_phase(self, phase: Iterable[bool]) -> Solver:
        """Return a cheaper method that takes the same steps while the flags have these values."""
        return self

    def paired(self) -> Solver:
        """Return the method to use when the points of a step share their noise."""
        return self

    def adopt(self, center: Center, point: PyTree) -> Query:
        """Return a query for a point that was not proposed, if the method can learn from one."""
        raise NotImplementedError

    def skip(self, state: PyTree, streak: jax.Array, values: jax.Array) -> PyTree:
        """Return the state after a failed step, the `streak`-th in a row, which saw `values`."""
        # The state of the user's method may hold that of one of ours.
        return _tree.map_parts(
            lambda part: part.after_failure(streak, values), state, LearnsFromFailure
        )

    def resume(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the state with which to carry on a run that an earlier call began.

        That call may have had other bounds. The run goes on from `space.project(params)`.
        """
        return state

    def level(self, values: jax.Array) -> jax.Array:
        """Return what a step's values show of the loss at θ, however wide some probes are."""
        return jnp.min(values)

    def value_floor(self) -> Scalar | None:
        """Return Γ⁻, if the gain is the objective gain. Then `propose` needs Γ(θ)."""
        return None

    def value_estimate(self, state: PyTree) -> jax.Array | None:
        """Return the objective at the answer, if the method knows better than a running mean."""
        return None

    def window_start(self) -> int | jax.Array:
        """Return the first step of the window over which `observe` is averaged."""
        return 1

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> bool | jax.Array:
        """Tell whether `gain` is too small for the precision of `params`."""
        return False

    def refreshed(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the state, refreshed if that is due."""
        if (stale := self.is_stale(state)) is None:
            return state
        return jax.lax.cond(stale, lambda: self.refresh(state, params, space), lambda: state)

    def is_in_window(self, step: jax.Array) -> jax.Array:
        """Tell whether the iterate that this step makes, θ[step + 1], is averaged."""
        return step + 1 >= jnp.asarray(self.window_start(), step.dtype)

    # The public interface, so that a method of the user's can be built on one of ours.

    def init(self, params: PyTree) -> PyTree:
        return self.start(params, _wrapping.current().space_of(params))

    def ask(self, state: PyTree, params: PyTree, xi: PyTree, step: jax.Array) -> PyTree:
        call = _wrapping.current()
        query = self.propose(self._center(state, params, step), xi)
        if call.gave(params):
            call.asked.append(query)
        elif call.has_bounds():
            _checks.warn(
                "A built-in method is asked about other parameters than your method was given, so "
                "it is not told of `bounds`. Its probes are then cut off on one side, which biases "
                "its steps near a bound. Pass `params` on as it is, and not through `jax.jit`."
            )
        return query.points

    def answer(self, state: PyTree, params: PyTree) -> PyTree:
        return self.solution(state, params, _wrapping.current().space_of(params))

    def tell(
        self, state: PyTree, params: PyTree, xi: PyTree, values: jax.Array, step: jax.Array
    ) -> tuple[PyTree, PyTree]:
        center = self._center(state, params, step)
        query = _wrapping.current().query_for(params, xi, self.propose(center, xi))
        params, state = self.update(center, query, values)
        return params, self.refreshed(state, params, center.space)

    def _center(self, state: PyTree, params: PyTree, step: jax.Array) -> Center:
        if self.value_floor() is not None:
            raise TypeError(
                "A method with `objective_gain` cannot be wrapped in a `Method` of your own: its "
                "probes depend on the value at the centre, which `ask` is not given. Use it as it "
                "is, or take `distance_gain` or `state_gain`."
            )
        call = _wrapping.current()
        return Center(params, state, step, call.space_of(params), pending=call.pending)
