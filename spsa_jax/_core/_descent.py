"""Stochastic approximation: an estimator, an optax optimizer and Polyak–Ruppert averaging."""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core import _checks, _staging, _tree
from spsa_jax._core._average import Average
from spsa_jax._core._base import Estimator, Method, PyTree, Query, Scalar, node, static
from spsa_jax._core._estimators import check_estimator
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._space import Space


def _with_hyperparams(state: PyTree, fresh: PyTree) -> PyTree:
    """Renew the numbers that `optax.inject_hyperparams` keeps in an optimizer's state."""
    kinds = (optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState)

    def renew(old: Any, new: Any) -> Any:
        if not isinstance(old, kinds):
            return old
        inner = _with_hyperparams(old.inner_state, new.inner_state)
        return old._replace(hyperparams=new.hyperparams, inner_state=inner)

    return jax.tree.map(renew, state, fresh, is_leaf=lambda item: isinstance(item, kinds))


@node
class _StagedOptimizer:
    init: _staging.Staged
    update: _staging.Staged


@node
class _Optimizer(_staging.Foreign):
    """An optax optimizer whose state is plain arrays of fixed dtypes, as loops and files need."""

    transformation: optax.GradientTransformation = static()

    def init(self, params: PyTree) -> PyTree:
        state = _tree.without_keys(self.transformation.init(params))
        return _tree.cast_like(state, state)

    def update(self, estimate: PyTree, state: PyTree, params: PyTree, value: jax.Array) -> Any:
        transformation = optax.with_extra_args_support(self.transformation)
        may_hold_key = any(leaf.dtype == jnp.uint32 for leaf in jax.tree.leaves(state))
        given = _tree.with_keys(state, transformation.init(params)) if may_hold_key else state
        try:
            updates, new_state = transformation.update(estimate, given, params, value=value)
        except TypeError as error:
            if "value_fn" not in str(error):
                raise
            raise TypeError(
                "`optimizer` wants to evaluate the objective itself, as a line search does. "
                "`descent` supplies only estimates: drop the line search and set a learning rate."
            ) from error
        new_state = _tree.cast_like(_tree.without_keys(new_state), state)
        return _tree.cast_like(updates, params), new_state

    def staged(self, params: PyTree) -> _StagedOptimizer:
        stage = functools.partial(_staging.stage, lift_literals=True)
        init = stage(self.init, params)
        value = jax.ShapeDtypeStruct((), _tree.working_dtype(params))
        return _StagedOptimizer(
            init, stage(self.update, params, init.output_shapes(), params, value)
        )


class DescentState(NamedTuple):
    """The states of the estimator, the optimizer and the average (None if there is none)."""

    estimator: PyTree
    optimizer: PyTree
    average: Average | None


@node
class Descent(Method):
    """The method that `descent` returns."""

    estimator: Estimator
    optimizer: _Optimizer | _StagedOptimizer
    average_from: int | jax.Array | None

    @property
    def exploration(self) -> Exploration:
        return self.estimator.exploration

    @property
    def probes(self) -> int:
        return self.estimator.probes

    def points_per_step(self) -> int:
        return self.estimator.points_per_step()

    def value_floor(self) -> Scalar | None:
        return self.estimator.value_floor()

    def window_start(self) -> int | jax.Array:
        return 1 if self.average_from is None else self.average_from

    def init(self, params: PyTree, space: Space) -> DescentState:
        average = None
        if self.average_from is not None:
            average = Average.empty(params).add(params, jnp.equal(self.average_from, 0))
        return DescentState(
            self.estimator.init(params, space), self.optimizer.init(params), average
        )

    def ask(
        self,
        state: DescentState,
        params: PyTree,
        xi: PyTree,
        step: jax.Array,
        space: Space,
        center_value: jax.Array | None = None,
    ) -> Query:
        return self.estimator.ask(state.estimator, params, xi, step, space, center_value)

    def tell(
        self,
        state: DescentState,
        params: PyTree,
        query: Query,
        values: jax.Array,
        step: jax.Array,
        space: Space,
    ) -> tuple[PyTree, DescentState]:
        estimate, estimator = self.estimator.tell(state.estimator, query, values)
        updates, optimizer = self.optimizer.update(
            estimate, state.optimizer, params, jnp.mean(values)
        )
        params = space.project(jax.tree.map(jnp.add, params, space.scaled(updates)))
        average = state.average
        if average is not None:
            average = average.add(params, step + 1 >= jnp.asarray(self.average_from, step.dtype))
        return params, DescentState(estimator, optimizer, average)

    def resume(self, state: DescentState, params: PyTree, space: Space) -> DescentState:
        optimizer = _with_hyperparams(state.optimizer, self.optimizer.init(params))
        return state._replace(optimizer=optimizer)

    def answer(self, state: DescentState, params: PyTree) -> PyTree:
        return params if state.average is None else state.average.mean_or(params)

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> jax.Array:
        # Judged in the working precision: half-precision parameters move in a float32 copy.
        widths = space.scaled(jax.tree.map(lambda x: jnp.full_like(x, gain), params))
        lost = jax.tree.map(lambda x, width: jnp.any(x + width == x), params, widths)
        return functools.reduce(operator.or_, jax.tree.leaves(lost))


def descent(
    estimator: Estimator,
    optimizer: optax.GradientTransformation,
    average_from: int | None = None,
) -> Method:
    """Step along an estimator's estimates with an optax optimizer.

    With `optax.sgd(α)` this is the paper's recursion θ[n+1] = θ[n] − α[n+1] · estimate.

    Args:
      estimator: `one_point(...)` or `two_point(...)`.
      optimizer: Any optax optimizer but a line search. One that takes `value` gets the step's
        mean observation, which was made at the probes.
      average_from: N₀. If given, the answer after N steps is the mean of θ[N₀] … θ[N]
        (Polyak–Ruppert averaging), or the last iterate while N < N₀.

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
    return Descent(check_estimator(estimator), _Optimizer(optimizer), average_from)


def check_method(method: Method) -> Method:
    """Refuse anything that is not a method."""
    return _checks.instance("method", method, Method, "`auto()` or `descent(estimator, optimizer)`")
