"""What the replications show: whether there is noise, and whether the answer beats the start.

A replication observes the start, the answer, or a point that was observed before.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._numerics import epsilon, hypot, tiny
from spsa_jax._methods._auto._proposal import ANSWER, REPEAT, START, Step
from spsa_jax._methods._auto._ranks import Recent
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class RunningMean(NamedTuple):
    """A running mean and standard deviation, with outliers clipped, of about `seen` values."""

    mean: jax.Array
    deviation: jax.Array
    seen: jax.Array

    def add(self, value: jax.Array, memory: float | jax.Array) -> RunningMean:
        """Take in a value, and forget so as to rest on `memory` values at most."""
        count = jnp.minimum(self.seen + 1, memory)
        limit = c.CLIP * self.deviation
        has_limit = (self.seen >= c.CLIP_AFTER) & (limit > 0)
        error = value - self.mean
        error = jnp.where(has_limit, jnp.clip(error, -limit, limit), error)
        deviation = hypot(self.deviation, error * jax.lax.rsqrt(count))
        # The inner `where` keeps the derivative of the root finite.
        kept = jnp.where(count > 1, jnp.sqrt(jnp.where(count > 1, 1 - 1 / count, 1)), 0)
        return RunningMean(self.mean + error / count, kept * deviation, count)


class Evidence(NamedTuple):
    """The record of the replications, and of the best point.

    Attributes:
      start: `x0`.
      point, observed: The observation that a repeat is held to. Until there is noise it is the best
        one, and from then on the latest of the answer. It is ∞ before there is any.
      noisy: Whether one point has given two values.
      discrete: Whether two points have given one value, as counts do.
      spread: The differences between repeated observations, over √2 and without their sign.
      ties: Whether they were 0.
      at_start, at_answer: The values at `x0`, and at the answer.
      starts, ranks: The latest values at `x0`, and the ranks among them of those at the answer.
    """

    start: PyTree
    point: PyTree
    observed: jax.Array
    noisy: jax.Array
    discrete: jax.Array
    spread: RunningMean
    ties: RunningMean
    at_start: RunningMean
    at_answer: RunningMean
    starts: Recent
    ranks: RunningMean

    @classmethod
    def empty(cls, params: PyTree) -> Evidence:
        """Return the record before the first observation."""
        zero = jnp.zeros((), _tree.working_dtype(params))
        nothing = RunningMean(zero, zero, zero)
        return cls(
            start=params,
            point=params,
            observed=zero + np.inf,
            noisy=jnp.zeros((), bool),
            discrete=jnp.zeros((), bool),
            spread=nothing,
            ties=nothing,
            at_start=nothing,
            at_answer=nothing,
            starts=Recent.empty(zero.dtype),
            ranks=nothing,
        )

    def has_best(self) -> jax.Array:
        """Tell whether `point` is the best one seen, and its value exact."""
        return ~self.noisy & (self.observed < np.inf)

    def add(self, step: Step, memory: jax.Array) -> Evidence:
        """Take in a step. The values of the answer are averaged over `memory` replications."""
        same_point = is_same(step.point, self.point)
        repeated = step.is_replication & same_point & (self.observed < np.inf)
        is_tie = ~same_point & (step.value == self.observed)
        evidence = self._with_repeat(step, repeated)
        evidence = evidence._with_answer(step, memory)
        evidence = evidence._with_start(step)
        evidence = evidence._with_point(step, repeated)
        return evidence._replace(discrete=self.discrete | is_tie)

    def _with_repeat(self, step: Step, repeated: jax.Array) -> Evidence:
        """Compare a value with an earlier one at the same point, if there is one."""
        value = step.value
        second_start = (step.kind == START) & (self.at_start.seen == 1) & (self.ties.seen == 0)
        earlier = jnp.where(second_start, self.at_start.mean, self.observed)
        gap = jnp.where(repeated | second_start, abs(value - earlier), 0)
        differs = gap > c.ROUNDINGS * epsilon(value) * abs(value)
        updated = self._replace(
            noisy=self.noisy | differs,
            spread=self.spread.add(gap / math.sqrt(2), c.NOISE_MEMORY),
            ties=self.ties.add(1 - differs.astype(gap.dtype), c.TIE_MEMORY),
        )
        return _tree.select(repeated | second_start, updated, self)

    def _with_answer(self, step: Step, memory: jax.Array) -> Evidence:
        """Take in a value at the answer, and its rank among those at the start."""
        if step.is_paired:
            rank = jnp.sign(step.value - step.reference_value)
        else:
            rank, _ = self.starts.rank(step.value)
        updated = self._replace(
            at_answer=self.at_answer.add(step.value, memory),
            ranks=self.ranks.add(rank, jnp.maximum(memory, c.RANK_MEMORY)),
        )
        return _tree.select((step.kind == ANSWER) | (step.kind == REPEAT), updated, self)

    def _with_start(self, step: Step) -> Evidence:
        """Take in a value at the start. With several points, every replication has one."""
        value = step.reference_value if step.is_paired else step.value
        observes_start = step.is_replication if step.is_paired else step.kind == START
        updated = self._replace(
            at_start=self.at_start.add(value, np.inf), starts=self.starts.add(value[None])
        )
        return _tree.select(observes_start, updated, self)

    def _with_point(self, step: Step, repeated: jax.Array) -> Evidence:
        """Keep the best observation, or under noise the latest of the answer."""
        index = jnp.where(self.noisy, 0, jnp.argmin(step.values)) if step.is_paired else 0
        value = step.values[index]
        point = jax.tree.map(lambda x: x[index], step.points)
        keeps = jnp.where(self.noisy, (step.kind == ANSWER) | repeated, value < self.observed)
        return _tree.select(keeps, self._replace(point=point, observed=value), self)

    def after_change(self, step: Step) -> Evidence:
        """Forget all but a step's value at the answer. One point has given two values by now."""
        empty = Evidence.empty(self.start)._replace(noisy=jnp.ones_like(self.noisy))
        value = empty.at_answer._replace(mean=step.value, seen=jnp.ones_like(step.value))
        of_answer = empty._replace(point=step.point, observed=step.value, at_answer=value)
        return _tree.select(step.kind == START, empty, of_answer)

    def with_noise_of(self, other: Evidence) -> Evidence:
        """Take over what is known of the noise, for which a run looks mostly in its first steps."""
        return self._replace(noisy=other.noisy, spread=other.spread, ties=other.ties)

    def moved_inside(self, space: Space) -> Evidence:
        """Return the record within new bounds. A point that has moved must be observed again."""
        starts_seen = jnp.where(space.excludes(self.start), 0, self.at_start.seen)
        return self._replace(
            start=space.project(self.start),
            at_start=self.at_start._replace(seen=starts_seen),
            point=space.project(self.point),
            observed=jnp.where(space.excludes(self.point), np.inf, self.observed),
        )

    def without_ranks(self) -> Evidence:
        """Return the record without what it says of an answer that has been given up."""
        return self._replace(
            ranks=jax.tree.map(jnp.zeros_like, self.ranks),
            starts=jax.tree.map(jnp.zeros_like, self.starts),
            at_answer=jax.tree.map(jnp.zeros_like, self.at_answer),
        )

    def noise(self) -> jax.Array:
        """Return the standard deviation of an observation, by the repeats."""
        size = hypot(self.spread.mean, self.spread.deviation)
        return jnp.where(self.noisy, jnp.maximum(size, tiny(size)), 0)

    def has_steady_noise(self) -> jax.Array:
        """Tell whether there is noise that averaging deals with, so that every probe helps.

        It does not deal well with glitches, a long tail, or noise that fades with the objective.
        """
        glitches = self.ties.mean > 0
        first_noise = jnp.where(self.at_start.seen > c.START_SAMPLES, self.at_start.deviation, 0)
        has_faded = first_noise > c.FADING * self.noise()
        tail_limit = jnp.where(has_faded, c.FADING_TAIL, c.LONG_TAIL)
        long_tail = self.spread.deviation > tail_limit * self.spread.mean
        long_tail &= self.spread.seen >= c.TAIL_REPEATS
        return self.noisy & (self.discrete | ~(glitches | long_tail))

    def start_threshold(self) -> jax.Array:
        """Return the value above which an observation is worse than the start."""
        start = self.at_start
        return jnp.where(start.seen > 0, start.mean + start.deviation, np.inf)

    def z_score(self) -> jax.Array:
        """Return the answer's rank among the starts, in standard errors (Mann–Whitney)."""
        answers = jnp.maximum(self.ranks.seen, 1)
        # Earlier answers were ranked among starts that have been forgotten since.
        forgotten = jnp.maximum(jnp.minimum(answers, self.at_start.seen) - c.RECENT, 0)
        starts = jnp.maximum(jnp.sum(self.starts.weights) + forgotten, 1)
        return self.ranks.mean * jax.lax.rsqrt((1 / answers + 1 / starts) / 3)

    def suggests_gain(self) -> jax.Array:
        """Tell whether the answer ranks better than the start, if not yet significantly."""
        needed = jnp.sqrt(jnp.maximum(jnp.log1p(self.ranks.seen / c.FEW_REPLICATIONS), 1))
        return self.z_score() < -needed

    def shows_loss(self) -> jax.Array:
        """Tell whether the answer is significantly worse than the start."""
        return self.noisy & (self.z_score() > c.SIGNIFICANT_LOSS)

    def improved(self) -> jax.Array:
        """Tell whether the evidence says that the answer is better than the start."""
        repeats_needed = jnp.where(self.discrete, c.EQUAL_COUNTS, 1)
        exactly = (self.observed < self.at_start.mean) & (self.ties.seen >= repeats_needed)
        on_average = self._has_lower_mean() | (self.z_score() < -c.SIGNIFICANT_GAIN)
        return (self.at_start.seen > 0) & jnp.where(self.noisy, on_average, exactly)

    def _has_lower_mean(self) -> jax.Array:
        """Student's test of the answer against the start, which needs fewer values than ranks."""
        start = self.at_start
        answer = self.at_answer
        # This approximates the quantile of t from above.
        freedom = jnp.maximum(self.spread.seen, 1)
        quantile = c.SIGNIFICANT_GAIN * (1 + (c.SIGNIFICANT_GAIN / freedom) ** 1.5)
        variance = 1 / jnp.maximum(start.seen, 1) + 1 / jnp.maximum(answer.seen, 1)
        error = jnp.maximum(self.noise(), start.deviation) * jnp.sqrt(variance)
        return (answer.seen > 0) & (start.mean - answer.mean > quantile * error)


def is_same(point: PyTree, other: PyTree) -> jax.Array:
    """Tell whether two points are equal."""
    return ~_tree.any_true(jax.tree.map(jnp.not_equal, point, other))
