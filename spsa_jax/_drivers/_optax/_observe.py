"""Make the points of a step, each only when it is needed, and observe the loss at them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from spsa_jax._core import _step
from spsa_jax._core._method import Center, Query, Solver
from spsa_jax._core._step import Observation
from spsa_jax._drivers._optax._probes import Probes
from spsa_jax._evaluators._evaluators import Series
from spsa_jax._methods._auto._method import Auto
from spsa_jax._paper._descent import Estimation
from spsa_jax._paper._estimators import Redrawn, gain_at, probe
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla import _sharding
from spsa_jax._xla._store import sharing, stored

# Up to this many probes, their sum is written out, and takes no memory beside the new parameters.
# More would compile slowly, so a loop sums them, at the cost of one more leaf.
_SEPARATE_DRAWS = 8


def observe(
    solver: Solver, center: Center, seed: jax.Array, chain: PyTree, loss: Probes
) -> tuple[Observation, PyTree]:
    """Return a step's observation, and the next state of its exploration."""
    center = _step.with_value(solver, center, lambda point, _: loss.value(point))
    if isinstance(solver, Estimation) and chain is None:
        return _EstimatorStep(solver, center, seed).observe(loss), None
    return _of_any_method(solver, center, seed, chain, loss)


def _of_any_method(
    solver: Solver, center: Center, seed: jax.Array, chain: PyTree, loss: Probes
) -> tuple[Observation, PyTree]:
    """Make all the points at once."""

    def draw(like: PyTree, exploration: Any, seed: jax.Array, step: jax.Array) -> PyTree:
        xi, _ = exploration.sample(None, seed, step, like, solver.probes)
        return xi

    params = center.params
    if chain is None:
        xi = _sharding.like(params, draw, params, solver.exploration, seed, center.step)
    else:
        xi, chain = solver.exploration.sample(chain, seed, center.step, params, solver.probes)
    query = for_many_leaves(solver, xi, lambda: solver.propose(center, stored(xi)))

    def point(place: Any, _: jax.Array | None) -> PyTree:
        return loss.rounded(_tree.row(query.points, place))

    values = loss.values(Series(point, range(solver.points_per_step)))
    return Observation(query, values, center.value), chain


class _EstimatorStep:
    """An estimator's step, which draws each ξ for its points and again for the estimate.

    `number` is that of a probe. Nothing is computed before the value `earlier` is known.
    """

    def __init__(self, solver: Estimation, center: Center, seed: jax.Array) -> None:
        self._solver = solver
        self._center = center
        self._seed = seed
        self._gain = gain_at(solver.estimator, center)

    def observe(self, loss: Probes) -> Observation:
        places = range(self._solver.points_per_step)
        values = loss.values(Series(functools.partial(self._point, loss), places))
        directions = Redrawn(
            weighted_mean=lambda delta: self._weighted_mean(delta, values[-1]),
            first=lambda: self._draw(0, values[-1]),
        )
        return Observation(Query(None, directions, self._gain), values, self._center.value)

    def _draw(self, number: Any, earlier: jax.Array | None) -> PyTree:
        params = self._center.params
        probes = self._solver.probes

        def term(like: PyTree, exploration: Any, seed: jax.Array, step: Any, number: Any) -> PyTree:
            return exploration.term(None, seed, step, like, probes, number)

        inputs = self._solver.exploration, after(earlier, self._seed), self._center.step, number
        return _sharding.like(params, term, params, *inputs)

    def _query(self, xi: PyTree, number: Any, earlier: jax.Array | None, multiple: Any) -> Query:
        # Within a loop, whatever follows from θ alone would be moved out of it and stored.
        params = after(earlier if _checks.is_traced(number) else None, self._center.params)
        row = _tree.as_row(_sharding.like(params, _low_rank.dense, xi))
        return probe(self._center._replace(params=params), self._gain, row, (multiple,))

    def _point(self, loss: Probes, place: Any, earlier: jax.Array | None) -> PyTree:
        """Return the point with this place in the step."""
        row, number = divmod(place, self._solver.probes)
        stencil: Any = self._solver.estimator.stencil
        if not isinstance(row, int):
            stencil = jnp.asarray(stencil, self._gain.dtype)
        multiple = stencil[row]
        xi = self._draw(number, earlier)
        point = _tree.row(self._query(xi, number, earlier, multiple).points, 0)
        return loss.of_probe(point, xi, multiple * self._gain)

    def _weighted_mean(self, delta: jax.Array, last_value: jax.Array) -> PyTree:
        """Return the mean over the probes of Δ ξ/ε."""
        probes = self._solver.probes

        def share(number: Any, earlier: jax.Array) -> PyTree:
            weight = delta[number][None] / probes
            query = self._query(self._draw(number, earlier), number, earlier, multiple=1)
            return _tree.weighted_mean(weight, query.direction)

        def add(number: jax.Array, total: PyTree) -> PyTree:
            return optax.tree.add(total, share(number, delta[number]))

        if probes <= _SEPARATE_DRAWS:
            shares = (share(number, last_value) for number in range(probes))
            return functools.reduce(optax.tree.add, shares)
        # Plain zeros would be made before the first probe, and lie beside it.
        zeros = jax.tree.map(lambda x: jnp.full_like(x, 0 * last_value), self._center.params)
        return lax.fori_loop(0, probes, add, zeros)


def for_many_leaves(solver: Solver, tree: PyTree, function: Callable[[], PyTree]) -> PyTree:
    """Return `function()`, without a copy of `auto`'s decisions in the kernel of each leaf."""
    many = len(jax.tree.leaves(tree)) > _tree.FEW_LEAVES and _checks.is_traced(tree)
    return sharing(function) if many and isinstance(solver, Auto) else function()


def after(value: jax.Array | None, tree: PyTree) -> PyTree:
    """Return `tree` in a form that must wait for `value`, so nothing is made of it early and kept.

    It differs only if the value is NaN, and then the step is skipped.
    """
    if value is None:
        return tree
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(value), 0, x), tree)
