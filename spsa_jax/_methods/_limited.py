"""What `spsa(rate)` does with no estimator: zig-zag with a baseline, and a limit on its steps.

docs/mathematics.md has the equations of the limit.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._core._method import Center, Query
from spsa_jax._core._moves import Move
from spsa_jax._core._space import Space
from spsa_jax._paper._descent import Descent
from spsa_jax._paper._estimators import Baseline, Estimator, differences, one_point
from spsa_jax._paper._filters import zigzag
from spsa_jax._paper._gains import distance_gain, natural_unit
from spsa_jax._paper._optimizer import OptaxOptimizer, factor_of
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree, node, static

# The gain, as a share of the parameters' root mean square.
_RELATIVE_GAIN = 0.05
# Beyond this many, draws have rank 1. Below, full draws cost little and learn a little faster.
_FULL_DRAWS = 2**14
# The rate of the running mean that is subtracted from each observation.
_BASELINE = 0.3

# The longest step, as a share of the gain, in root mean square over the coordinates.
_LONGEST_STEP = 1 / 3
# At a count of n, a typical step is at most 1/√n gains. If all are noise, together they move a
# parameter by about √(log n) gains, where a gain is 5% of its size. Fewer parameters than this soon
# undo their noise, and may need it to leave a plateau, so their steps are longer in proportion.
# The count starts at the number of parameters, up to this, so as not to spoil a good start.
_LARGE_MODEL = 1000
# The observations that the running means of the loss and of its scatter span.
_WINDOW = 20
# The ceiling lies this many scatters above the mean. At 1, noise alone often takes the mean there.
_HEADROOM = 1.5
# What a step adds to the count for each scatter by which the loss stands above its ceiling.
_HARM = 3000.0
# The limit is in proportion to an observation's distance from the baseline, up to this many
# scatters. One limit for all would keep only the sign of each observation, and no end to the
# proportion would let outliers lead.
_LARGEST_SURPRISE = 4.0
# Steps shorten too fast to raise the loss this many scatters above its ceiling, so it has changed.
_CHANGED_LOSS = 3.0


class Progress(NamedTuple):
    """What the limit on a step remembers.

    Attributes:
      tally: The count n. It grows with each step, fast while the mean is above the ceiling, and
        shrinks as the ceiling falls.
      seen: How many observations the running means span.
      mean: A running mean of the observations.
      scatter: A running mean of the distance between an observation and the baseline before it.
      ceiling: The least that the mean plus its headroom has been since the loss last changed. A
        lucky observation adds to the scatter, and so does not lower it.
    """

    tally: jax.Array
    seen: jax.Array
    mean: jax.Array
    scatter: jax.Array
    ceiling: jax.Array

    def see(self, value: jax.Array, baseline: Baseline) -> tuple[jax.Array, Progress]:
        """Return how many scatters an observation lies from the baseline, and take it in."""
        seen = jnp.minimum(self.seen + 1, _WINDOW)
        # A spike would otherwise pass for harm for as long as the mean remembers it.
        deviation = jnp.minimum(value - self.mean, _LARGEST_SURPRISE * self.scatter)
        mean = jnp.where(seen == 1, value, self.mean + deviation / seen)
        distance = jnp.where(baseline.ready, abs(value - baseline.level), 0)
        scatter = self.scatter + (distance - self.scatter) / seen
        ceiling = jnp.where(seen == 1, value, self.ceiling)
        surprise = jnp.minimum(distance / _above_zero(scatter), _LARGEST_SURPRISE)
        return surprise, Progress(self.tally, seen, mean, scatter, ceiling)

    def add(self, weight: jax.Array, first_count: int) -> Progress:
        """Count a step, of weight 1 if it reached its limit, by what has become of the loss."""
        scatter = _above_zero(self.scatter)
        bound = self.mean + _HEADROOM * self.scatter
        fall = jnp.maximum(self.ceiling - bound, 0) / scatter
        count = self.tally * jnp.exp(-fall)

        has_changed = self.mean - self.ceiling > _CHANGED_LOSS * self.scatter
        is_new = has_changed | (self.seen < _WINDOW)
        ceiling = jnp.where(is_new, bound, jnp.minimum(self.ceiling, bound))
        count = jnp.where(is_new, jnp.minimum(count, first_count), count)

        rise = jnp.maximum(self.mean - ceiling, 0) / scatter
        return self._replace(tally=count + weight * (1 + _HARM * rise), ceiling=ceiling)


def _above_zero(divisor: jax.Array) -> jax.Array:
    return jnp.maximum(divisor, jnp.finfo(divisor.dtype).tiny)


class LimitedState(NamedTuple):
    """The fields of a `DescentState`, and the memory of the limit."""

    estimator: Baseline
    optimizer: PyTree
    average: None
    progress: Progress


@node
class LimitedDescent(Descent):
    """Descent whose steps stay well within its probes, and shorten most when they raise the loss.

    One observation cannot tell the effect of the last step from that of the probe. Once steps
    are the longer of the two, each causes a longer one, and the run diverges. Nor can it tell
    either from a change of batch. Steps of noise make θ grow, and ε with it, unless they shrink.

    Attributes:
      size: The parameters that are trained. `start` may see more.
    """

    size: int = static(default=1)

    def start(self, params: PyTree, space: Space) -> PyTree:
        zero = jnp.zeros((), _tree.working_dtype(params))
        estimator, optimizer, _ = super().start(params, space)
        return LimitedState(estimator, optimizer, None, Progress(zero, zero, zero, zero, zero))

    def update(self, center: Center, query: Query, values: jax.Array) -> tuple[Move, PyTree]:
        state = center.state
        delta, baseline = differences(self.estimator, state.estimator, values)
        factor, optimizer = factor_of(self.optimizer, state.optimizer, center.params, values[0])
        weights = factor * delta

        surprise, progress = state.progress.see(values[0], state.estimator)
        first_count = min(self.size, _LARGE_MODEL)
        count = jnp.where(state.estimator.ready, progress.tally, first_count)
        reach = max(1.0, _LARGE_MODEL / self.size)
        typical = reach / jnp.sqrt(1 + count)
        longest = jnp.minimum(surprise * typical, _LONGEST_STEP)
        limit = _above_zero((longest * query.gain) ** 2 * float(_tree.size(center.params)))
        squares = weights[0] ** 2 * _low_rank.squared_norm(query.direction.one(0, values[0]))
        share = jnp.sqrt(limit / jnp.maximum(squares, limit))

        progress = progress._replace(tally=count).add(jnp.minimum(squares / limit, 1), first_count)
        move = center.move(query.direction, share * weights)
        return move, LimitedState(baseline, optimizer, None, progress)

    def unresolved(self, params: PyTree, gain: jax.Array, space: Space) -> Any:
        # The gain follows the size of the parameters, so a large model is spared the pass.
        return self.size <= _FULL_DRAWS and super().unresolved(params, gain, space)


def default_estimator(params: PyTree) -> Estimator:
    """Return zig-zag with a baseline and the gain ε = 0.05 √(unit² + mean θ²)."""
    size = max(_tree.size(params), 1)
    unit = natural_unit(size)
    gain = distance_gain(_RELATIVE_GAIN * unit, spread=unit * math.sqrt(size))
    # The estimate's mean is (1 + r/2) Σ_ξ ∇Γ with Σ_ξ = ⅔ ς² I. This ς makes it ∇Γ.
    scale = math.sqrt(1.5 / (1 + _BASELINE / 2))
    exploration = zigzag(scale=scale, rank=None if size <= _FULL_DRAWS else 1)
    return one_point(exploration, gain, baseline=_BASELINE)


def limited_descent(params: PyTree, rate: optax.ScalarOrSchedule) -> Descent:
    """Return descent along the default estimator, with a limit on the length of a step."""
    optimizer = OptaxOptimizer(optax.sgd(rate))
    return LimitedDescent(
        default_estimator(params), optimizer, None, size=max(_tree.size(params), 1)
    )
