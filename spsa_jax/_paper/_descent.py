"""Stochastic approximation: an estimator, an optax optimizer and Polyak–Ruppert averaging."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core import _bounds
from spsa_jax._core._average import Average
from spsa_jax._core._directions import Directions
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._method import Answer, Center, Method, Query, Solver, Traits
from spsa_jax._core._moves import Jump, Move
from spsa_jax._core._space import Space
from spsa_jax._paper._custom_estimator import as_estimator
from spsa_jax._paper._error_bars import AverageWithErrors
from spsa_jax._paper._estimators import Estimator, differences, first_state, probe
from spsa_jax._paper._optimizer import (
    OptaxOptimizer,
    factor_of,
    ignores_leaves,
    only_scales,
    with_hyperparams,
)
from spsa_jax._tracing._user_code import StagedCode
from spsa_jax._trees import _tree
from spsa_jax._trees._packed import Packed
from spsa_jax._trees._types import Call, PyTree, Scalar, node, static
from spsa_jax._user import _checks


@node
class Estimation(Solver):
    """An estimator alone, which moves by minus its estimate."""

    estimator: Estimator

    @property
    def exploration(self) -> Exploration:
        return self.estimator.exploration

    @property
    def probes(self) -> int:
        return self.estimator.probes

    @property
    def points_per_step(self) -> int:
        return len(self.estimator.stencil) * self.probes

    @property
    def traits(self) -> Traits:
        return Traits(averages=True, is_arithmetic=True)

    def value_floor(self) -> Scalar | None:
        return self.estimator.gain.value_floor()

    def check_start(self, params: PyTree) -> None:
        self.estimator.gain.check_start(params)

    def start(self, params: PyTree, space: Space) -> PyTree:
        return first_state(self.estimator, params)

    def propose(self, center: Center, draws: Directions) -> Query:
        return probe(self.estimator, center, draws)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, PyTree]:
        delta, state = differences(self.estimator, center.state, values)
        return center.move(query.direction, -delta), state


class DescentState(NamedTuple):
    """The states of the estimator, the optimizer and the average (None if there is none)."""

    estimator: PyTree
    optimizer: PyTree
    average: Average | AverageWithErrors | None


@node
class Descent(Estimation):
    """The method that `descent` returns. Staging finds out whether its optimizer `only_scales`."""

    optimizer: OptaxOptimizer | StagedCode
    average_from: int | jax.Array | None
    error_bars: bool = static(default=False)
    only_scales: bool | None = static(default=None)

    def call(self) -> Call:
        return "descent", vars(self)

    def staged(self, center: Center, is_lazy: bool) -> Solver:
        method: Any = super().staged(center, is_lazy)
        scales = is_lazy and only_scales(method.optimizer, center.params)
        return dataclasses.replace(method, only_scales=scales)

    def for_vector(self, params: PyTree, packed: Packed) -> Solver | None:
        assert isinstance(self.optimizer, OptaxOptimizer)
        if not (self.exploration.ignores_leaves and ignores_leaves(self.optimizer, params, packed)):
            return None
        estimator: Any = self.estimator
        gain = estimator.gain.for_vector(params, packed)
        return dataclasses.replace(self, estimator=dataclasses.replace(estimator, gain=gain))

    def start(self, params: PyTree, space: Space) -> DescentState:
        average = None
        if self.average_from is not None:
            empty = (AverageWithErrors if self.error_bars else Average).empty(params)
            average = empty.add(params, jnp.equal(self.average_from, 0))
        return DescentState(super().start(params, space), self.optimizer.init(params), average)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, DescentState]:
        """θ[n+1] = θ[n] − α[n+1] ξ Δ/ε, and the average of θ."""
        params, state, space = center.params, center.state, center.space
        delta, estimator = differences(self.estimator, state.estimator, values)
        if query.direction.largest() is not None and self._only_scales(params):
            factor, optimizer = factor_of(self.optimizer, state.optimizer, params, values.mean())
            move = center.move(query.direction, factor * delta)
        else:
            estimate = space.read(query.direction.weighted_mean(delta))
            updates, optimizer = self.optimizer.update(
                estimate, state.optimizer, params, values.mean()
            )
            move = Jump(params, space.move(params, space.read(updates)))
        average = state.average and state.average.add(move.value(), self.is_in_window(center.step))
        return move, DescentState(estimator, optimizer, average)

    def _only_scales(self, params: PyTree) -> bool:
        if isinstance(self.optimizer, OptaxOptimizer):
            return only_scales(self.optimizer.staged(params), params)
        return bool(self.only_scales)

    def resume(self, state: DescentState, params: PyTree, space: Space) -> DescentState:
        optimizer = with_hyperparams(state.optimizer, self.optimizer.init(params))
        average = state.average
        if average is not None:
            # An average outside the bounds is that of another problem.
            holds = _bounds.contains(space, average.mean_or(space.project(params)))
            average = _tree.select(holds, average, average.empty(params))
        return state._replace(optimizer=optimizer, average=average)

    def report(self, state: DescentState, params: PyTree, space: Space) -> Answer:
        average = state.average
        uncertainty = average.uncertainty() if isinstance(average, AverageWithErrors) else None
        return Answer(
            params if average is None else average.mean_or(params), uncertainty=uncertainty
        )

    def window_start(self) -> int | jax.Array:
        return 1 if self.average_from is None else self.average_from

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> jax.Array:
        # Judged in the working precision: half-precision parameters move in a float32 copy.
        widths = space.scaled(jax.tree.map(lambda x: jnp.full_like(x, gain), params))
        return _tree.any_true(jax.tree.map(lambda x, width: x + width == x, params, widths))


def estimation(estimator: Estimator) -> Solver:
    """Return the method whose move is minus an estimator's estimate."""
    return Estimation(as_estimator(estimator))


def descent(
    estimator: Estimator,
    optimizer: optax.GradientTransformation,
    average_from: int | None = None,
    *,
    error_bars: bool = False,
) -> Method:
    """Step along an estimator's estimates with an optax optimizer.

    With `optax.sgd(α)` this is the paper's recursion θ[n+1] = θ[n] − α[n+1] · estimate.

    Args:
      estimator: `one_point(...)` or `two_point(...)`.
      optimizer: Any optax optimizer but a line search. One that takes `value` gets the step's
        mean observation, which was made at the probes.
      average_from: N₀. If given, the answer after N steps is the mean of θ[N₀] … θ[N]
        (Polyak–Ruppert averaging), or the last iterate while N < N₀.
      error_bars: Keep what `Result.interval` needs: three more arrays of the parameters' size.

    >>> import optax, spsa_jax as sj
    >>> estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.1))
    >>> method = sj.descent(estimator, optax.sgd(sj.power_law(0.6, cap=0.05)), average_from=2000)
    >>> result = sj.run(lambda x: (x - 1) ** 2, 5.0, method, steps=10_000)
    >>> round(float(result.x), 2)
    1.0
    """
    example = "an optax optimizer such as `optax.sgd(0.01)`"
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    _checks.instance("optimizer", optimizer, optax.GradientTransformation, example)
    if average_from is not None and not _checks.is_traced(average_from):
        average_from = _checks.whole("average_from", average_from, minimum=0)
    _checks.instance("error_bars", error_bars, bool, "True or False")
    if error_bars and average_from is None:
        _checks.warn(
            "`error_bars` are those of the average, so without `average_from` there are none."
        )
    return Descent(as_estimator(estimator), OptaxOptimizer(optimizer), average_from, error_bars)
