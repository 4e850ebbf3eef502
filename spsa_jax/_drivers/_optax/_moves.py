"""The guarded move of an optax step.

A guard that reads the new parameters makes XLA store them beside the old. So a move that is only a
weighted sum of the draws is found, and guarded, in those weights.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core import _step
from spsa_jax._core._method import Center, Solver
from spsa_jax._core._space import Space
from spsa_jax._core._step import Observation, Stats
from spsa_jax._drivers._optax._defaults import only_estimates
from spsa_jax._drivers._optax._observe import for_many_leaves
from spsa_jax._methods._limited import LimitedDescent, PlainDescent
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree

# No sum of draws is taken to have an entry as large as this, for weights of size 1.
LARGEST_DRAW = 2.0**20


class Move(NamedTuple):
    """How a step ended.

    Attributes:
      end: The next centre or the estimate. Unless the step was `taken`, the old centre or zeros.
      state: The method's next state.
      peaks: The extremes of the parameters, or none if the gain follows their size.
    """

    end: PyTree
    state: PyTree
    taken: jax.Array
    status: jax.Array
    peaks: list[jax.Array]


def move(
    solver: Solver, center: Center, observation: Observation, stats: Stats, are_factored: bool
) -> Move:
    """Finish a step. `are_factored` tells whether its probes were left as their factors."""
    is_linear = only_estimates(solver) or isinstance(solver, PlainDescent)
    if are_factored and is_linear and not center.space.has_half_precision:
        return _in_weights(solver, center, observation, stats)
    return for_many_leaves(
        solver, center.params, lambda: _in_parameters(solver, center, observation, stats)
    )


def _start_of(solver: Solver, params: PyTree) -> PyTree:
    """Return what a skipped step leaves."""
    return optax.tree.zeros_like(params) if only_estimates(solver) else params


def _in_parameters(solver: Solver, center: Center, observation: Observation, stats: Stats) -> Move:
    peaks: list[jax.Array] = []

    # One pass over the new parameters shows both whether they are finite and how large they are.
    def is_finite(stepped: PyTree) -> jax.Array:
        peaks.extend(_tree.peaks(stepped))
        return _tree.all_finite(peaks)

    iterate = _step.Iterate(_start_of(solver, center.params), center.state, stats)
    iterate, taken = _step.update(
        solver, iterate, observation, center.step, center.space, patience=None, is_finite=is_finite
    )
    return Move(iterate.params, iterate.state, taken, iterate.stats.status, _tree.widen(peaks))


def _in_weights(solver: Solver, center: Center, observation: Observation, stats: Stats) -> Move:
    """Let an estimator's method step in the space of the weights of its draws."""
    gain = observation.query.gain
    count = solver.probes
    if isinstance(solver, LimitedDescent):
        # Its one weight is measured so that its size is the step's root mean square.
        squares = _low_rank.squared_norm(observation.query.direction.first())
        unit = jnp.sqrt(squares / float(_tree.size(center.params)))
        peaks = []
    else:
        unit = jnp.ones_like(gain)
        peaks = _tree.peaks(center.params)
    rows = count * unit / gain * jnp.eye(count, dtype=gain.dtype)
    factor = gain / unit
    origin = jnp.zeros(solver.probes, _tree.working_dtype(center.params))

    def is_finite(weights: jax.Array) -> jax.Array:
        longest = LARGEST_DRAW * jnp.sum(abs(weights))
        return _tree.all_finite([longest, *(abs(x) + longest.astype(x.dtype) for x in peaks)])

    stand_in = observation._replace(query=observation.query._replace(direction=rows))
    iterate = _step.Iterate(origin, center.state, stats)
    iterate, taken = _step.update(
        solver, iterate, stand_in, center.step, Space.of(origin), patience=None, is_finite=is_finite
    )
    change = observation.query.direction.weighted_mean(factor * iterate.params)
    start = _start_of(solver, center.params)
    end = _tree.select(taken, optax.tree.add(start, change), start)
    return Move(end, iterate.state, taken, iterate.stats.status, peaks)
