"""The interfaces between estimators, methods and front ends.

Estimators and methods are frozen dataclasses and pytrees, with their hyperparameters as leaves.
They are deterministic: a front end draws the exploration ξ and hands it to `ask`. `step` is the
number of steps already taken, and `params` is always the centre θ.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, dataclass_transform

import jax

if TYPE_CHECKING:
    from spsa_jax._core._exploration import Exploration
    from spsa_jax._core._space import Space

PyTree = Any
Scalar = float | jax.Array

_T = TypeVar("_T")


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of a pytree's structure, so that changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def node(cls: type[_T]) -> type[_T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Query(NamedTuple):
    """What one step wants evaluated.

    Attributes:
      points: The points, stacked on a leading axis.
      direction: Whatever `tell` needs to turn their values into a step.
      gain: The exploration gain ε in use.
    """

    points: PyTree
    direction: PyTree
    gain: jax.Array


class Prober(abc.ABC):
    """What estimators and methods share: they say where to evaluate."""

    if TYPE_CHECKING:

        @property
        def exploration(self) -> Exploration:
            """The sequence that ξ comes from."""

        @property
        def probes(self) -> int:
            """How many ξ one step takes."""

    def points_per_step(self) -> int:
        """How many points `ask` returns."""
        return self.probes

    def value_floor(self) -> Scalar | None:
        """Γ⁻, if the gain is the objective gain. Then `ask` needs Γ(θ) as `center_value`."""
        return None

    @abc.abstractmethod
    def init(self, params: PyTree, space: Space) -> PyTree:
        """Return the state before the first step."""

    @abc.abstractmethod
    def ask(
        self,
        state: PyTree,
        params: PyTree,
        xi: PyTree,
        step: jax.Array,
        space: Space,
        center_value: jax.Array | None = None,
    ) -> Query:
        """Return the points to evaluate. `xi` has a leading axis of length `probes`."""


class Estimator(Prober):
    """Turns observations into an estimate of Σ_ξ ∇Γ."""

    @abc.abstractmethod
    def tell(self, state: PyTree, query: Query, values: jax.Array) -> tuple[PyTree, PyTree]:
        """Return the estimate and the next state, given the value at each point."""


class Method(Prober):
    """An estimator plus a way to step."""

    @abc.abstractmethod
    def tell(
        self,
        state: PyTree,
        params: PyTree,
        query: Query,
        values: jax.Array,
        step: jax.Array,
        space: Space,
    ) -> tuple[PyTree, PyTree]:
        """Return the next centre and state. They are discarded unless the values are finite."""

    def skip(
        self, state: PyTree, params: PyTree, streak: jax.Array, space: Space
    ) -> tuple[PyTree, PyTree]:
        """Return the centre and state after a failed step, the `streak`-th in a row."""
        return params, state

    def resume(self, state: PyTree, params: PyTree, space: Space) -> PyTree:
        """Return the state with which to carry on a run that an earlier call began."""
        return state

    @abc.abstractmethod
    def answer(self, state: PyTree, params: PyTree) -> PyTree:
        """Return the current estimate of the minimizer."""

    def value_estimate(self, state: PyTree) -> jax.Array | None:
        """Return the objective at the answer, if the method knows better than a running mean."""
        return None

    def window_start(self) -> int | jax.Array:
        """Return the first step of the window over which `observe` is averaged."""
        return 1

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> bool | jax.Array:
        """Tell whether `gain` is too small for the precision of `params`."""
        return False
