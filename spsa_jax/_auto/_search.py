"""The rank search: an evolution strategy that learns from one observation at a time."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._auto import _constants as c
from spsa_jax._auto._geometry import largest, limit_widths, move, room, scaled
from spsa_jax._auto._ranks import Recent
from spsa_jax._auto._shape import Correlated, Diagonal, Utilities
from spsa_jax._util import _tree
from spsa_jax._util._space import Space
from spsa_jax._util._tree import squared_norm
from spsa_jax._util._types import PyTree


class Directions(NamedTuple):
    """A step's directions u, their ‖u‖², and ‖ξ‖² standardized, each on a leading axis."""

    u: PyTree
    length2: jax.Array
    radius: jax.Array


class Progress(NamedTuple):
    """A test of whether the centre is still going anywhere.

    Attributes:
      horizon: T, the number of steps that the test and the average look back.
      travel: The sum of the steps over the horizon, in units of the present probes.
      chance: The squared length that `travel` would have in a random walk.
    """

    horizon: jax.Array
    travel: PyTree
    chance: jax.Array

    def add(self, step: PyTree, growth: jax.Array, slope: jax.Array, least: jax.Array) -> Progress:
        """Take in a step, the change of the log gain, and the evidence of a slope."""
        fade = 1 - 1 / self.horizon
        # A shrinking gain is progress too: it makes earlier steps look long.
        travel = scaled(fade * jnp.exp(-c.NARROWING * growth), optax.tree.add(self.travel, step))
        chance = fade**2 * (self.chance + squared_norm(step))
        ratio = squared_norm(travel) / (chance + float(jnp.finfo(chance.dtype).eps) ** 2)
        # Evidence far beyond chance means that the optimum has moved: start afresh quickly.
        unlikely = 2 + 2 * c.SIGNIFICANT * math.sqrt(2 / _tree.size(step))
        alarm = jnp.maximum(jnp.maximum(ratio, slope + 1) - unlikely, 0)
        horizon = self.horizon * (1 - alarm / least) + c.AGEING - c.REFRESHING * ratio
        return Progress(jnp.maximum(horizon, least), travel, chance)


class Search(NamedTuple):
    """What the rank search has learned. Its centre is kept elsewhere.

    Attributes:
      widths: The gain of each coordinate. Its sign flips when the centre turns at a wall.
      shape: The correlations of the probes.
      recent: The latest observations.
      contrast: With probes in pairs, the typical size of a pair's difference.
      progress: The test that sets the pace.
      proven: The gain, in units of the scale, up to which probes widen freely to beat noise.
      searched: The gain, in units of the scale, that plateaus have called for.
      age: The steps that it has taken.
      defeats: How many probes in a row were worse than the start, or −1 once one was not.
      miss_rate: A running share of failed evaluations.
    """

    widths: PyTree
    shape: Correlated | Diagonal
    recent: Recent
    contrast: jax.Array
    progress: Progress
    proven: jax.Array
    searched: jax.Array
    age: jax.Array
    defeats: jax.Array
    miss_rate: jax.Array

    @classmethod
    def start(cls, params: PyTree, scale: PyTree, space: Space, full: bool) -> Search:
        """Return the search before its first step."""
        d, dtype = _tree.size(params), _tree.working_dtype(params)
        number = lambda value: jnp.asarray(value, dtype)
        widths = limit_widths(
            scaled(number(d ** (-1 / 4 if full else -1 / 2)), scale), params, space
        )
        shape = Correlated.identity(d, dtype) if full else Diagonal()
        progress = Progress(number(c.HORIZON), jax.tree.map(jnp.zeros_like, params), number(0))
        zero = number(0)
        return cls(widths, shape, Recent.empty(dtype), zero, progress, number(1), *[zero] * 4)

    @property
    def is_full(self) -> bool:
        return isinstance(self.shape, Correlated)

    @property
    def n(self) -> int:
        """The dimension that the rates are set for, plus 2."""
        d = _tree.size(self.widths)
        return 2 + (d if self.is_full else min(d, c.NOMINAL_DIMENSION))

    def least_horizon(self, noisy: Any) -> jax.Array:
        """Return T at full pace. Under noise, d steps at full pace would be a random walk."""
        steps = jnp.where(noisy, self.n, _tree.size(self.widths) + 2)
        return c.HORIZON * steps.astype(self.age.dtype)

    def gain(self, scale: PyTree) -> jax.Array:
        """Return the mean width in units of the scale."""
        size = _tree.total(jax.tree.map(lambda w, s: abs(w) / s, self.widths, scale))
        return jnp.maximum(size / _tree.size(scale), float(jnp.finfo(size.dtype).tiny))

    def directions(self, xi: PyTree) -> Directions:
        """Pull each ξ towards a sphere, so that ranks tell of direction more than of length."""
        d = _tree.size(self.widths)
        excess = jax.vmap(lambda row: _tree.total(jax.tree.map(lambda x: x**2 - 1, row)))(xi)
        square = jnp.maximum(1 + excess / d, float(jnp.finfo(excess.dtype).eps))
        wanted = square ** (c.LENGTH_SPREAD * math.sqrt(d / (self.n - 2)))
        u = jax.vmap(scaled)(jnp.sqrt(wanted / square), xi)
        return Directions(u, d * wanted, excess / math.sqrt(2 * d))

    def direction_to(self, point: PyTree, center: PyTree) -> Directions:
        """Return the direction of a point that was not asked for, cut to a probe's length."""
        d = _tree.size(center)
        u = self.shape.whiten(jax.tree.map(lambda x, m, w: (x - m) / w, point, center, self.widths))
        square = squared_norm(u) / d
        wanted = jnp.minimum(
            square, 1 + c.SIGNIFICANT * c.LENGTH_SPREAD * math.sqrt(2 / (self.n - 2))
        )
        u = scaled(jnp.sqrt(wanted / jnp.maximum(square, float(jnp.finfo(square.dtype).tiny))), u)
        radius = (wanted - 1) * math.sqrt((self.n - 2) / 2) / c.LENGTH_SPREAD
        one = Directions(u, d * wanted, jnp.maximum(radius, -c.SIGNIFICANT))
        return jax.tree.map(lambda x: x[None], one)

    def offset(self, u: PyTree, factor: jax.Array) -> PyTree:
        """Return `factor` · ε ⊙ C u."""
        return scaled(factor, optax.tree.mul(self.widths, self.shape.displace(u)))

    def rank(self, values: jax.Array) -> tuple[Search, jax.Array, jax.Array, jax.Array]:
        """Return the search with `values` remembered, and each u's pull, rank and share of ties."""
        pairs, memory, contrast = len(values) // 2, c.MEMORY * math.sqrt(self.n), self.contrast
        if pairs:
            # The two sides of u share their noise, and so do the pairs of one step.
            plus, minus = values[:pairs], values[pairs : 2 * pairs]
            values = plus / 2 + minus / 2
            values = values - (jnp.median(values) if pairs > 1 else 0)
            size = jnp.mean(abs(plus - minus))
            typical = jnp.minimum(size, c.SIGNIFICANT * contrast)
            contrast = jnp.where(contrast > 0, contrast + (typical - contrast) / memory, size)
        rank, ties = jax.vmap(self.recent.rank)(values)
        pull = math.sqrt(3) * rank - c.SKEW * (rank**2 - 1 / 3) * (1 - ties)
        if pairs:
            pull = jnp.clip((plus - minus) / jnp.where(contrast > 0, contrast, 1), -2, 2)
            ties = (plus == minus).astype(ties.dtype) * ties
        recent = self.recent.add(values, memory / (1 + memory))
        return self._replace(recent=recent, contrast=contrast), pull, rank, ties

    def update(
        self,
        center: PyTree,
        seen: Directions,
        values: jax.Array,
        *,
        ceiling: jax.Array,
        noisy: jax.Array,
        scale: PyTree,
        space: Space,
    ) -> tuple[PyTree, Search]:
        """Return the next centre and search. A value above `ceiling` is worse than the start."""
        d, n, count = _tree.size(center), self.n, len(seen.radius)
        ranked, pull, rank, ties = self.rank(values)
        # In the opening, probes narrow until one is no worse than the start. Only then does θ move.
        opening = (self.defeats >= 0) & (self.defeats < c.RECENT) & (jnp.min(values) > ceiling)
        # Where evaluations fail, any that does not is good news.
        bonus = 2 * jnp.minimum(2 * self.miss_rate, 1) if len(values) == 1 else 0 * self.miss_rate
        size = jnp.where(opening, 0, jax.lax.rsqrt(1 + bonus**2))
        # Many probes at once must not add up to a step longer than a probe.
        size /= 1 + c.STEP / math.sqrt(n) * (count - 1)
        pull, squeeze = size * (pull - bonus), size * (math.sqrt(3) * rank - bonus)

        least = self.least_horizon(noisy)
        pace = jnp.minimum(least / self.progress.horizon, 1)
        # The shape's share of the pace vanishes soon at rest, so that the shape settles.
        shaping = jnp.sqrt(pace) * jnp.minimum(c.AVERAGE_SPAN * pace, 1) ** 2
        utilities = Utilities(seen.u, seen.length2, pull, shaping * squeeze)
        shape, stretch, surplus = self.shape.learn(utilities, shaping)
        step = _tree.weighted_mean(-c.STEP / math.sqrt(n) * count * pace * pull, seen.u)
        offset = self.offset(step, jnp.ones_like(pace))
        moved, turned = move(center, offset, scale, space)

        gain = self.gain(scale)
        target = (
            c.TARGET
            / math.sqrt(n)
            * jnp.where(gain < self.proven, 1, c.WIDE_TARGET * jnp.ones_like(gain))
        )
        target = target if self.is_full else c.SHRINK * target
        if len(values) > 1 and not self.is_full:
            target *= jnp.where(
                noisy & self.recent.has_ties(), c.COUNT_TARGET, jnp.ones_like(target)
            )
        curvature = (
            c.CURVATURE / math.sqrt(n) * (jnp.sum(squeeze * seen.radius) - count * size * target)
        )
        if surplus is None:
            slope = -jnp.mean(rank)
            # Quick at first, then slow enough for the coordinates' own gains to keep up.
            slowing = jax.lax.rsqrt(jnp.clip(self.age / c.MATRIX_LIMIT, 1, (d + 2) / n))
            growth = slowing * (c.IMPROVING / n * slope - c.DIAGONAL * curvature)
        else:
            # Noise alone shortens the path as often as not, which must not narrow the probes.
            slope = jnp.where((surplus < 0) & ~(noisy & (d == 1)), c.SHORT_PATH * surplus, surplus)
            growth = c.SLOPE / n * jnp.minimum(slope, c.SIGNIFICANT) - curvature
        growth = jnp.sqrt(pace) * growth + c.PLATEAU / math.sqrt(n) * jnp.mean(ties) ** 2
        common = jnp.where(
            opening,
            jnp.where(self.defeats >= c.BAD_LUCK / 2, math.log(c.SHRINK), 0 * growth),
            growth,
        )

        # The widest probe may grow with the parameters. That lets the centre travel any distance
        # down a slope, but keeps it from being flung along directions that have no effect.
        units = room(scale, space)
        widest = largest(optax.tree.div(self.widths, units))
        # Noisy counts tie by chance, on a slope too.
        searching = ~noisy & (jnp.min(ties) > 1 - 1 / c.RECENT) & (widest < c.FARTHEST)
        searched = jnp.maximum(self.searched, jnp.where(searching, 2 * widest, 0))
        reach = jnp.maximum(2 + c.FIRST_SHARE * largest(optax.tree.div(center, units)), searched)
        common = jnp.minimum(common, jnp.log(reach / widest))
        widen = lambda w, s, t: jnp.where(t, -w, w) * jnp.exp(s + common.astype(w.dtype))
        wanted = jax.tree.map(widen, self.widths, stretch, turned)
        widths = limit_widths(wanted, moved, space)

        # At the limit of precision, steps and narrowing that did not happen are no progress.
        taken = jax.tree.map(lambda x, o, w: ((x + o) - x) / w, center, offset, self.widths)
        growth += (
            _tree.total(jax.tree.map(lambda a, b: jnp.maximum(1 - abs(a / b), 0), wanted, widths))
            / d
        )
        return moved, ranked._replace(
            widths=widths,
            shape=shape,
            progress=self.progress.add(self.shape.whiten(taken), growth, slope, least),
            proven=jnp.maximum(self.proven, c.FIRST_SHARE * gain),
            searched=searched,
            age=self.age + 1,
            defeats=jnp.where(opening, self.defeats + 1, -1),
            miss_rate=(1 - 1 / c.AUDIT_PERIOD) * self.miss_rate,
        )
