"""What the optax front end does when it is given no estimator."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._algorithm._descent import Descent, Estimation
from spsa_jax._algorithm._estimators import Baseline, Estimator, OnePoint
from spsa_jax._algorithm._exploration import zigzag
from spsa_jax._algorithm._gains import distance_gain, natural_unit
from spsa_jax._algorithm._method import Center, Query, Solver
from spsa_jax._algorithm._optimizer import OptaxOptimizer
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._types import PyTree, node, static

# The gain, as a share of the parameters' root mean square.
_RELATIVE_GAIN = 0.05
# Beyond this many, draws have rank 1. Below, full draws cost little and learn a little faster.
_FULL_DRAWS = 2**14
# The rate of the running mean that is subtracted from each observation.
_BASELINE = 0.3
# The longest step, as a share of the gain, in root mean square over the coordinates.
_LONGEST_STEP = 1 / 3
# After n fruitless steps, a typical step is at most reach/√n gains. If all are noise, together they
# move a parameter by about reach √(log n) gains, where a gain is 5% of its size.
_REACH = 1.0
# This over the number of parameters is added to the reach. Few parameters soon undo their noise,
# and on minibatches they need long steps before the loss can be seen to fall.
_SMALL_MODEL_REACH = 50.0
# The count starts at the number of parameters, so that the first steps do not spoil a good start,
# but at no more than this, so that a few new lows lift the limit of a large model.
_LARGEST_FIRST_COUNT = 1000
# The share of the fruitless steps that still count after a new low. Noise alone sets few of those.
_KEPT_AT_NEW_LOW = 0.8
# The rate of the running mean of an observation's distance from the baseline.
_SCATTER_RATE = 0.05
# The limit is in proportion to that distance, up to this many scatters. One limit for all would
# keep only the sign of each observation, and no end to the proportion would let outliers lead.
_LARGEST_SURPRISE = 4.0
# A baseline this many scatters above its low belongs to a loss that has changed. It must exceed
# _BASELINE / _SCATTER_RATE, or one outlier would pass for that.
_CHANGED_LOSS = 8.0


def only_estimates(solver: Solver) -> bool:
    """Tell whether a solver returns an estimate of the gradient, and takes no step."""
    return type(solver) is Estimation


def is_default(solver: Solver) -> bool:
    """Tell whether a solver is one of these, which treat the parameters as one set of numbers."""
    return isinstance(solver, Estimation) and isinstance(solver.estimator, _DefaultEstimator)


@node
class _DefaultEstimator(OnePoint):
    """Marks the estimator that nobody chose."""


def default_estimator(params: PyTree) -> Estimator:
    """Return zig-zag with a baseline and the gain ε = 0.05 √(unit² + mean θ²)."""
    size = max(_tree.size(params), 1)
    unit = natural_unit(size)
    gain = distance_gain(_RELATIVE_GAIN * unit, spread=unit * math.sqrt(size))
    # The estimate's mean is (1 + r/2) Σ_ξ ∇Γ with Σ_ξ = ⅔ ς² I. This ς makes it ∇Γ.
    scale = math.sqrt(1.5 / (1 + _BASELINE / 2))
    exploration = zigzag(scale=scale, rank=None if size <= _FULL_DRAWS else 1)
    return _DefaultEstimator(exploration, gain, probes=1, baseline=_BASELINE)


@node
class PlainDescent(Descent):
    """Descent with `optax.sgd`, whose step is a multiple of the estimate."""


class Progress(NamedTuple):
    """What the limit on a step remembers.

    Attributes:
      fruitless: The count of steps, which each new low cuts. A step that is shorter than its limit
        counts as the square of their ratio.
      lowest: The lowest baseline since the loss last changed.
      scatter: A running mean of the distance between an observation and the baseline before it.
    """

    fruitless: jax.Array
    lowest: jax.Array
    scatter: jax.Array

    def see(self, value: jax.Array, baseline: Baseline) -> tuple[jax.Array, Progress]:
        """Return how many scatters an observation lies from the baseline, and take it in."""
        distance = jnp.where(baseline.ready, abs(value - baseline.level), 0)
        scatter = self.scatter + _SCATTER_RATE * (distance - self.scatter)
        surprise = jnp.minimum(distance / _above_zero(scatter), _LARGEST_SURPRISE)
        return surprise, self._replace(scatter=scatter)

    def add(self, counted: jax.Array, before: Baseline, after: Baseline) -> Progress:
        """Count a step that took the baseline from `before` to `after`."""
        is_new_low = before.ready & (after.level < self.lowest)
        has_changed = ~before.ready | (after.level > self.lowest + _CHANGED_LOSS * self.scatter)
        lowest = jnp.where(is_new_low | has_changed, after.level, self.lowest)
        kept = jnp.where(is_new_low, _KEPT_AT_NEW_LOW, 1)
        return Progress(kept * (self.fruitless + counted), lowest, self.scatter)


def _above_zero(divisor: jax.Array) -> jax.Array:
    return jnp.maximum(divisor, jnp.finfo(divisor.dtype).tiny)


class LimitedState(NamedTuple):
    """The fields of a `DescentState`, and the memory of the limit."""

    estimator: Baseline
    optimizer: PyTree
    average: None
    progress: Progress


@node
class LimitedDescent(PlainDescent):
    """Descent whose steps stay well within its probes, and shorten while the loss does not fall.

    One observation cannot tell the effect of the last step from that of the probe. Once steps
    are the longer of the two, each causes a longer one, and the run diverges. Nor can it tell
    either from a change of batch. Steps of noise make θ grow, and ε with it, unless they shrink.

    Attributes:
      size: The parameters that are trained. `start` may see more, and a step in the space of
        weights sees fewer.
    """

    size: int = static(default=1)

    def start(self, params: PyTree, space: Space) -> PyTree:
        zero = jnp.zeros((), _tree.working_dtype(params))
        estimator, optimizer, _ = super().start(params, space)
        return LimitedState(estimator, optimizer, None, Progress(zero, zero, zero))

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[PyTree, PyTree]:
        params = center.params
        state = center.state
        moved, (baseline, optimizer, _) = super().update(center, query, values)
        change = jax.tree.map(jnp.subtract, moved, params)

        surprise, progress = state.progress.see(values[0], state.estimator)
        first_count = min(self.size, _LARGEST_FIRST_COUNT)
        fruitless = jnp.where(state.estimator.ready, progress.fruitless, first_count)
        progress = progress._replace(fruitless=fruitless)
        typical = (_REACH + _SMALL_MODEL_REACH / self.size) / jnp.sqrt(1 + fruitless)
        longest = jnp.minimum(surprise * typical, _LONGEST_STEP)
        limit = _above_zero((longest * query.gain) ** 2 * float(_tree.size(params)))
        squares = _tree.squared_norm(change)
        share = jnp.sqrt(limit / jnp.maximum(squares, limit))
        moved = jax.tree.map(lambda x, c: x + share.astype(c.dtype) * c, params, change)

        counted = jnp.minimum(squares / limit, 1)
        progress = progress.add(counted, state.estimator, baseline)
        return moved, LimitedState(baseline, optimizer, None, progress)


def default_descent(params: PyTree, optimizer: optax.GradientTransformation) -> Descent:
    """Return descent along the default estimator, with a limit on the length of a step."""
    size = max(_tree.size(params), 1)
    return LimitedDescent(default_estimator(params), OptaxOptimizer(optimizer), None, size=size)
