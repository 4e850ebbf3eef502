"""What a method is. Ours and the user's have the same hooks, and a driver knows no more of them.

Methods are deterministic: a driver draws the exploration ξ and hands it in. `step` is the number of
steps already taken, and `params` is always the centre θ.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core._directions import Directions, Redrawn
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._moves import Along, Jump, Move
from spsa_jax._core._points import Here, Listed, Points
from spsa_jax._core._probes import Probes, Slopes
from spsa_jax._core._space import Space
from spsa_jax._core._uncertainty import Uncertainty
from spsa_jax._tracing import _user_code
from spsa_jax._trees import _tree
from spsa_jax._trees._packed import Packed
from spsa_jax._trees._types import PyTree, Scalar


class Query(NamedTuple):
    """What one step wants evaluated.

    Attributes:
      points: The points. `points.all()` stacks them as the objective gets them.
      direction: Whatever `update` needs to turn their values into a step.
      gain: The exploration gain ε in use.
      is_outlying: For each point, whether it lies so far out that its value tells nothing of the
        loss at θ. None if none does.
    """

    points: Points
    direction: PyTree
    gain: jax.Array
    is_outlying: jax.Array | None = None

    def made(self) -> Query:
        """Return the query with its points and directions held in full."""
        return _tree.map_parts(lambda part: part.made(), self, Points | Directions)


class Uptake(NamedTuple):
    """What the loop around a method is seen to do with its moves.

    Attributes:
      is_held: For each leaf, whether it is held still.
      at_once, in_the_end: The share of a move that is applied in its own step, and in all.
    """

    is_held: jax.Array
    at_once: jax.Array
    in_the_end: jax.Array


class Center(NamedTuple):
    """Where a step starts, and the ways to make its points and its move.

    Attributes:
      params, state: θ, and the method's state.
      step: The steps already taken.
      space: The precision, bounds and scale of the parameters.
      key: The words that key the run.
      value: Γ(θ), only if the gain needs it.
      pending: The steps that were proposed earlier and are still being evaluated.
      uptake: Only in an optax loop, for a method that `trains`.
    """

    params: PyTree
    state: PyTree
    step: jax.Array
    space: Space
    key: Any = None
    value: jax.Array | None = None
    pending: int | jax.Array = 0
    uptake: Uptake | None = None

    def here(self) -> Points:
        """Return θ as a point to evaluate."""
        return Here(self.params)

    def probe(self, draws: Directions, gain: Scalar, stencil: Sequence[float] = (1,)) -> Query:
        """Return a query for θ + s ε ξ, for each s in `stencil`. Its direction is ξ/ε."""
        gain = jnp.asarray(gain, _tree.working_dtype(self.params))
        slopes = Slopes(self.params, self.space, gain, draws)
        return Query(Probes(slopes, tuple(stencil)), slopes, gain)

    def query(self, points: Points | PyTree, direction: PyTree, gain: Scalar) -> Query:
        """Return a query for any points. Those of a stacked tree are moved into the bounds."""
        if not isinstance(points, Points):
            points = Listed(self.space.rounded(self.space.project(points)))
        return Query(points, direction, jnp.asarray(gain, _tree.working_dtype(self.params)))

    def move(self, directions: Directions, weights: Any, lengths: jax.Array | None = None) -> Move:
        """Return the move by the mean of `weights[i] * directions[i]`, times each leaf's length."""
        weights = jnp.asarray(weights, _tree.working_dtype(self.params))
        weights = jnp.broadcast_to(weights, (len(directions),))
        return Along(self.params, self.space, directions, weights, lengths)

    def jump(self, params: PyTree) -> Move:
        """Return the move to any parameters, or to the nearest ones within the bounds."""
        return Jump(self.params, self.space.project(params))

    def draws_of(self, method: Method, step: jax.Array) -> Directions:
        """Return the ξ of any step, which are drawn again. The exploration must have no state."""
        return Redrawn(method.exploration, self.key, step, self.params, method.probes)


class Answer(NamedTuple):
    """What a method reports. Each field but the first is None if the method keeps no track of it.

    Attributes:
      x: The estimate of the minimizer.
      fun: The objective there, if the method knows better than a running mean.
      improved: Whether there is evidence that it beats the start.
      uncertainty: How far off it may be.
      doubt: How far a minimum may be from an iterate at rest, if rest alone says little.
    """

    x: PyTree
    fun: jax.Array | None = None
    improved: jax.Array | None = None
    uncertainty: Uncertainty | None = None
    doubt: jax.Array | None = None


class Method:
    """A way to search: `descent(...)`, `calibrated()`, `auto()`, or a subclass of your own.

    A subclass sets `exploration`, and writes pure JAX functions over pytrees: either `ask` and
    `tell`, or `propose` and `update`, as the built-in methods do. It then works in every front end,
    which see to bounds, scale, precision and failed evaluations. To build on another method,
    subclass `Wrapper`.

    Attributes:
      exploration: The sequence that ξ comes from.
      probes: How many ξ one step takes, 1 by default.
      points_per_step: How many points a step evaluates. By default, one for each ξ.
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

    def ask(self, state: PyTree, params: PyTree, xi: PyTree, step: jax.Array) -> PyTree:
        """Return the points to evaluate. They and `xi` are stacked on a leading axis."""
        raise self._lacks("ask")

    def tell(
        self, state: PyTree, params: PyTree, xi: PyTree, values: jax.Array, step: jax.Array
    ) -> tuple[PyTree, PyTree]:
        """Return the next parameters and state, given a finite value at each point.

        If it also takes `points`, it gets those that were evaluated, which bounds may have moved.
        """
        raise self._lacks("tell")

    def answer(self, state: PyTree, params: PyTree) -> PyTree:
        """Return the current estimate of the minimizer."""
        return params

    def start(self, params: PyTree, space: Space) -> PyTree:
        """Return the state before the first step. By default, that of `init`."""
        return self.init(params)

    def propose(self, center: Center, draws: Directions) -> Query:
        """Return what to evaluate, as `center.probe` or `center.query` makes it."""
        raise self._lacks("propose")

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, PyTree]:
        """Return the move and the next state. They are discarded unless the values are finite."""
        raise self._lacks("update")

    def report(self, state: PyTree, params: PyTree, space: Space) -> Answer:
        """Return what the result says. By default, only `answer`."""
        return Answer(self.answer(state, params))

    def after_failure(self, center: Center, streak: jax.Array, values: jax.Array) -> PyTree:
        """Return the state after a failed step, the `streak`-th in a row, which saw `values`."""
        return center.state

    def resume(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the state with which to carry on from `space.project(params)`.

        The call that began the run may have had other bounds.
        """
        return state

    def _lacks(self, hook: str) -> TypeError:
        return TypeError(
            f"`{type(self).__name__}` has no `{hook}`. To build on a method, subclass "
            "`spsa_jax.Wrapper`, and write `propose` or `update`."
        )


class Traits(NamedTuple):
    """The facts about a method that a driver may act on.

    Attributes:
      averages: Its probes are alike, so their mean shows the loss at θ. Else their least does.
      is_arithmetic: Its step is short and straight, and what is not finite stays so.
      trains: In an optax loop it is told the `Uptake` of its moves, and half precision is rounded
        at random.
      is_asynchronous: It does well with many steps in flight.
      adopts: It has `adopt`.
      follows: It serves a running system. So no failure stops it, a rise of the loss is no fault,
        and its one point may be replaced by the input that was really applied.
    """

    averages: bool = False
    is_arithmetic: bool = False
    trains: bool = False
    is_asynchronous: bool = False
    adopts: bool = False
    follows: bool = False


class Solver(Method, abc.ABC):
    """A method as a driver takes it: a pytree, with its hyperparameters as leaves.

    Beside the hooks it may say the following, all of which has a default.
    """

    @property
    def traits(self) -> Traits:
        return Traits()

    def init(self, params: PyTree) -> PyTree:
        raise self._lacks("init")

    def staged(self, center: Center, is_lazy: bool) -> Solver:
        """Return an equivalent with the user's functions traced, for a centre shaped like this.

        A lazy driver hands out `Redrawn` directions. Any other makes each query in full.
        """
        return _user_code.stage_parts(self, center.params)

    def for_vector(self, params: PyTree, packed: Packed) -> Solver | None:
        """Return a method that takes the same steps on such parameters once they are packed."""
        return None

    def check_start(self, params: PyTree) -> None:
        """Raise an error if the method cannot start from these parameters, which may be traced."""

    def value_floor(self) -> Scalar | None:
        """Return Γ⁻, if the gain is the objective gain. Then `propose` needs Γ(θ)."""
        return None

    def window_start(self) -> int | jax.Array:
        """Return the first step of the window over which `observe` is averaged."""
        return 1

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> bool | jax.Array:
        """Tell whether `gain` is too small for the precision of `params`."""
        return False

    def is_stuck(self, state: PyTree) -> bool | jax.Array:
        """Tell whether its probes have long shown nothing, so that its answer may be stale."""
        return False

    def rate(self, state: PyTree) -> jax.Array | None:
        """Return the entry of the state that a history keeps as its `rate`."""
        return None

    def paired(self) -> Solver:
        """Return the method to use when the points of a step share their noise."""
        return self

    def adopt(self, center: Center, point: PyTree) -> Query:
        """Return a query for a point that was not proposed."""
        raise NotImplementedError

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

    def refreshed(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the state, refreshed if that is due."""
        if (stale := self.is_stale(state)) is None:
            return state
        return jax.lax.cond(stale, lambda: self.refresh(state, params, space), lambda: state)

    def is_in_window(self, step: jax.Array) -> jax.Array:
        """Tell whether the iterate that this step makes, θ[step + 1], is averaged."""
        return step + 1 >= jnp.asarray(self.window_start(), step.dtype)
