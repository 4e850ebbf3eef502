"""Stochastic approximation: an estimator, an optax optimizer and Polyak–Ruppert averaging."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core import _bounds
from spsa_jax._core._method import Center, Method, Query, Solver
from spsa_jax._core._space import Space
from spsa_jax._paper._average import Average
from spsa_jax._paper._custom_estimator import as_estimator
from spsa_jax._paper._error_bars import AverageWithErrors, Uncertainty
from spsa_jax._paper._estimators import Estimator, estimate, first_state, gain_at, probe
from spsa_jax._paper._filters import Exploration
from spsa_jax._paper._optimizer import OptaxOptimizer, with_hyperparams
from spsa_jax._tracing._user_code import StagedCode
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, Scalar, node, static
from spsa_jax._user import _checks


@node
class Estimation(Solver):
    """An estimator alone: what `update` returns in place of a centre is the estimate."""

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

    def level(self, values: jax.Array) -> jax.Array:
        return jnp.mean(values)

    def value_floor(self) -> Scalar | None:
        return self.estimator.gain.value_floor()

    def check_start(self, params: PyTree) -> None:
        self.estimator.gain.check_start(params)

    def start(self, params: PyTree, space: Space) -> PyTree:
        return first_state(self.estimator, params)

    def propose(self, center: Center, xi: PyTree) -> Query:
        return probe(center, gain_at(self.estimator, center), xi, self.estimator.stencil)

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, PyTree]:
        return estimate(self.estimator, center.state, query, values)


class DescentState(NamedTuple):
    """The states of the estimator, the optimizer and the average (None if there is none)."""

    estimator: PyTree
    optimizer: PyTree
    average: Average | AverageWithErrors | None


@node
class Descent(Estimation):
    """The method that `descent` returns."""

    optimizer: OptaxOptimizer | StagedCode
    average_from: int | jax.Array | None
    error_bars: bool = static(default=False)

    def fields(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        return {
            "Descent": {name: value for name, value in vars(self).items() if value is not False}
        }

    def start(self, params: PyTree, space: Space) -> DescentState:
        average = None
        if self.average_from is not None:
            empty = (AverageWithErrors if self.error_bars else Average).empty(params)
            average = empty.add(params, jnp.equal(self.average_from, 0))
        optimizer = self.optimizer.init(space.actual(params))
        return DescentState(super().start(params, space), optimizer, average)

    def update(
        self, center: Center, query: Query, values: jax.Array
    ) -> tuple[PyTree, DescentState]:
        """θ[n+1] = θ[n] − α[n+1] ξ Δ/ε, and the average of θ."""
        state = center.state
        gradient, estimator = estimate(self.estimator, state.estimator, query, values)
        updates, optimizer = self.optimizer.update(
            gradient, state.optimizer, center.space.actual(center.params), values.mean()
        )
        params = center.space.move(center.params, updates)
        average = state.average and state.average.add(params, self.is_in_window(center.step))
        return params, DescentState(estimator, optimizer, average)

    def resume(self, state: DescentState, params: PyTree, space: Space) -> DescentState:
        optimizer = with_hyperparams(state.optimizer, self.optimizer.init(params))
        average = state.average
        if average is not None:
            # An average outside the bounds is that of another problem.
            holds = _bounds.contains(space, average.mean_or(space.project(params)))
            average = _tree.select(holds, average, average.empty(params))
        return state._replace(optimizer=optimizer, average=average)

    def solution(self, state: DescentState, params: PyTree, space: Space) -> PyTree:
        return params if state.average is None else state.average.mean_or(params)

    def uncertainty(self, state: DescentState, params: PyTree, space: Space) -> Uncertainty | None:
        return state.average.uncertainty() if isinstance(state.average, AverageWithErrors) else None

    def window_start(self) -> int | jax.Array:
        return 1 if self.average_from is None else self.average_from

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> jax.Array:
        # Judged in the working precision: half-precision parameters move in a float32 copy.
        widths = space.scaled(jax.tree.map(lambda x: jnp.full_like(x, gain), params))
        return _tree.any_true(jax.tree.map(lambda x, width: x + width == x, params, widths))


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
