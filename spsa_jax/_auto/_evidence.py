"""What `auto` knows for sure: the best point, the noise, and whether it has gained.

Now and then a step is an audit, which observes the start or the answer, or repeats an observation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto import _constants as c
from spsa_jax._auto._geometry import hypot
from spsa_jax._auto._ranks import Recent
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree

# What a step is for. Checkpoints hold these numbers. The last three are audits.
SEARCH, PROBE, TRIAL, REPEAT, ANSWER, START = range(6)
# Two values within this many roundings are the same.
_ROUNDINGS = 16


class Level(NamedTuple):
    """A running mean and standard deviation, with outliers cut back, of about `seen` values."""

    mean: jax.Array
    deviation: jax.Array
    seen: jax.Array

    def add(self, value: jax.Array, most: float | jax.Array) -> Level:
        """Take in a value, and forget so as to rest on `most` at most."""
        count, limit = jnp.minimum(self.seen + 1, most), 2 * c.SIGNIFICANT * self.deviation
        error, known = value - self.mean, (self.seen >= c.SIGNIFICANT) & (limit > 0)
        error = jnp.where(known, jnp.clip(error, -limit, limit), error)
        deviation = hypot(self.deviation, error * jax.lax.rsqrt(count))
        kept = jnp.where(count > 1, jnp.sqrt(jnp.where(count > 1, 1 - 1 / count, 1)), 0)
        return Level(self.mean + error / count, kept * deviation, count)


class Evidence(NamedTuple):
    """The record of the audits.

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
    spread: Level
    ties: Level
    at_start: Level
    at_answer: Level
    starts: Recent
    ranks: Level

    @classmethod
    def empty(cls, params: PyTree) -> Evidence:
        """Return the record before the first observation."""
        dtype = _tree.working_dtype(params)
        level, no, none = (
            Level(*jnp.zeros(3, dtype)),
            jnp.zeros((), bool),
            jnp.full((), np.inf, dtype),
        )
        return cls(
            params,
            params,
            none,
            no,
            no,
            level,
            level,
            level,
            level,
            Recent.empty(dtype),
            level,
        )

    def due(self, step: jax.Array, repeats: Any, idle: jax.Array) -> jax.Array:
        """Return the kind of audit that a step is, or `SEARCH`. Noise is measured if `repeats`.

        If `idle`, nothing is pending or failing, and what is missing from the record is made up.
        """
        early = step < c.AVERAGE_SPAN * c.AUDIT_PERIOD
        period = jnp.where(early, c.AUDIT_PERIOD * 2 // 3, c.AUDIT_PERIOD)
        turn, phase = step // period, step % period
        # Without noise an audit is only to notice some, so at 16, 32, 64 and then rarely.
        rare = ((step & (step - 1) == 0) & (step >= c.AUDIT_PERIOD)) | (
            step % c.AUDIT_PERIOD**2 == 0
        )
        rare |= self.discrete & early & (step % 2 == 1)
        often = jnp.where(self.score() > -c.SIGNIFICANT, 2, c.AUDIT_PERIOD)
        with_noise = _tree.first_of(
            (phase == 0, ANSWER),
            ((phase == 1) & repeats, REPEAT),
            ((phase == 2) & (turn % often == 1), START),
            otherwise=SEARCH,
        )
        kind = jnp.where(self.noisy, with_noise, jnp.where(rare, REPEAT, SEARCH))
        missing = _tree.first_of(
            (self.observed == np.inf, ANSWER),
            (self.ties.seen == 0, REPEAT),
            ((self.at_start.seen == 0) & (phase == 3), START),
            otherwise=kind,
        )
        return jnp.where(step < 2, START, jnp.where(idle, missing, kind))

    def add(
        self, kind: jax.Array, points: PyTree, values: jax.Array, memory: jax.Array
    ) -> Evidence:
        """Take in a step. With several probes, an audit's second point is the start."""
        first, value, paired = jax.tree.map(lambda x: x[0], points), values[0], len(values) > 1
        same = ~_tree.any_true(jax.tree.map(jnp.not_equal, first, self.point))
        repeated = (kind >= REPEAT) & same & (self.observed < np.inf)
        again = (kind == START) & (self.at_start.seen == 1) & (self.ties.seen == 0)
        earlier = _tree.first_of(
            (again, self.at_start.mean), (repeated, self.observed), otherwise=value
        )
        gap = abs(value - earlier)
        differs = gap > _ROUNDINGS * float(jnp.finfo(value.dtype).eps) * abs(value)
        noise = (
            self.spread.add(gap / 2**0.5, c.AUDIT_PERIOD / 2),
            self.ties.add(1 - differs.astype(gap.dtype), c.RECENT),
        )
        spread, ties = _tree.select(repeated | again, noise, (self.spread, self.ties))

        at_start = (
            self.at_start.add(values[int(paired)], np.inf),
            self.starts.add(values[int(paired) :][:1]),
        )
        of_start = kind >= (REPEAT if paired else START)
        at_start, starts = _tree.select(of_start, at_start, (self.at_start, self.starts))
        rank = jnp.sign(value - values[1]) if paired else self.starts.rank(value)[0]
        answers = (
            self.at_answer.add(value, memory),
            self.ranks.add(rank, jnp.maximum(memory, c.RECENT)),
        )
        of_answer = (kind == ANSWER) | (kind == REPEAT)
        at_answer, ranks = _tree.select(of_answer, answers, (self.at_answer, self.ranks))

        noisy, lowest = self.noisy | differs, jnp.min(values)
        best = jax.tree.map(lambda x: x[jnp.argmin(values)], points) if paired else first
        kept = _tree.select(
            ~noisy & (lowest < self.observed), (best, lowest), (self.point, self.observed)
        )
        kept = _tree.select(noisy & ((kind == ANSWER) | repeated), (first, value), kept)
        discrete = self.discrete | (~same & (value == self.observed))
        point, value = kept
        return Evidence(
            self.start,
            point,
            value,
            noisy,
            discrete,
            spread,
            ties,
            at_start,
            at_answer,
            starts,
            ranks,
        )

    def noise(self) -> jax.Array:
        """Return the standard deviation of an observation, by the repeats."""
        size = hypot(self.spread.mean, self.spread.deviation)
        return jnp.where(self.noisy, jnp.maximum(size, float(jnp.finfo(size.dtype).tiny)), 0)

    def score(self) -> jax.Array:
        """Return the answer's lead in rank over the start, in standard errors (Mann–Whitney)."""
        counts = jnp.maximum(jnp.stack([self.ranks.seen, jnp.sum(self.starts.weights)]), 1)
        return self.ranks.mean * jax.lax.rsqrt(jnp.sum(1 / counts) / 3)

    def improved(self) -> jax.Array:
        """Tell whether the evidence says that the answer is better than the start."""
        start, answer = self.at_start, self.at_answer
        checks = jnp.where(self.discrete, c.BAD_LUCK, 1)
        exact = (self.observed < start.mean) & (self.ties.seen >= checks)
        # Student's t, whose quantile this approximates from above at one chance in a few hundred.
        freedom, counts = jnp.maximum(self.spread.seen, 1), jnp.stack([start.seen, answer.seen])
        quantile = c.SIGNIFICANT * (1 + (c.SIGNIFICANT / freedom) ** 1.5)
        error = jnp.maximum(self.noise(), start.deviation) * jnp.sqrt(
            jnp.sum(1 / jnp.maximum(counts, 1))
        )
        lower = (answer.seen > 0) & (start.mean - answer.mean > quantile * error)
        return (start.seen > 0) & jnp.where(
            self.noisy, lower | (self.score() < -c.SIGNIFICANT), exact
        )

    def values_mislead(self, stalled: jax.Array) -> jax.Array:
        """Tell whether the noise is of a kind that ranks deal with better than least squares."""
        noise, at_start = self.noise(), self.at_start.deviation
        glitches = self.ties.mean > 0
        # Noise that multiplies the objective fades with it, and when strong has a long tail.
        tail = self.spread.deviation / jnp.where(self.spread.mean > 0, self.spread.mean, 1)
        fading = (self.at_start.seen > c.SIGNIFICANT) & (c.SIGNIFICANT * noise < at_start)
        wild = (self.spread.seen >= c.BAD_LUCK) & (tail > jnp.where(fading, 1, 2))
        faded = stalled & (c.FADING * noise < at_start)
        return self.noisy & ~self.discrete & (glitches | faded | wild)
