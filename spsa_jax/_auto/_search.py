"""The rank search: an evolution strategy that learns from one observation at a time."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._auto import _constants as c
from spsa_jax._auto._geometry import Domain, epsilon, largest, limit_widths, move, scaled, tiny
from spsa_jax._auto._progress import Progress
from spsa_jax._auto._proposal import Directions, Step
from spsa_jax._auto._ranks import Recent
from spsa_jax._auto._shape import Correlated, Diagonal, Utilities
from spsa_jax._util import _tree
from spsa_jax._util._tree import squared_norm
from spsa_jax._util._types import PyTree


class _Ranks(NamedTuple):
    """For each u: its pull, its rank from −1 (best) to 1, and the share of ranks that it ties."""

    pull: jax.Array
    rank: jax.Array
    ties: jax.Array


class _Rates(NamedTuple):
    """The constants that have one value with a matrix and another without."""

    length_spread: float
    memory: float
    step: float
    skew: float
    horizon: float
    curvature: float
    target: float

    @classmethod
    def of(cls, full: bool) -> _Rates:
        if full:
            return cls(c.LENGTH_SPREAD, c.MEMORY, c.STEP, c.SKEW, c.HORIZON, c.CURVATURE, c.TARGET)
        return cls(
            c.DIAGONAL_LENGTH_SPREAD,
            c.DIAGONAL_MEMORY,
            c.DIAGONAL_STEP,
            c.DIAGONAL_SKEW,
            c.DIAGONAL_HORIZON,
            c.DIAGONAL_CURVATURE,
            c.DIAGONAL_TARGET,
        )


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
    def start(cls, params: PyTree, domain: Domain, full: bool) -> Search:
        """Return the search before its first step."""
        d = _tree.size(params)
        zero = jnp.zeros((), _tree.working_dtype(params))
        widths = scaled(zero + d ** (-1 / 4 if full else -1 / 2), domain.scale)
        horizon = zero + _Rates.of(full).horizon
        return cls(
            widths=limit_widths(widths, params, domain.space, c.WIDEST_SHARE),
            shape=Correlated.identity(d, zero.dtype) if full else Diagonal(),
            recent=Recent.empty(zero.dtype),
            contrast=zero,
            progress=Progress(horizon, jax.tree.map(jnp.zeros_like, params), zero),
            proven=zero + 1,
            searched=zero,
            age=zero,
            defeats=zero,
            miss_rate=zero,
        )

    @property
    def d(self) -> int:
        """The number of parameters."""
        return _tree.size(self.widths)

    @property
    def n(self) -> int:
        """The dimension that the rates are set for, plus 2."""
        is_full = isinstance(self.shape, Correlated)
        return 2 + (self.d if is_full else min(self.d, c.NOMINAL_DIMENSION))

    @property
    def _rates(self) -> _Rates:
        return _Rates.of(isinstance(self.shape, Correlated))

    def gain(self, scale: PyTree) -> jax.Array:
        """Return the mean width in units of the scale."""
        size = _tree.total(jax.tree.map(lambda w, s: abs(w) / s, self.widths, scale))
        return jnp.maximum(size / self.d, tiny(size))

    def directions(self, xi: PyTree) -> Directions:
        """Pull each ξ towards a sphere."""
        d = self.d
        excess = jax.vmap(lambda row: _tree.total(jax.tree.map(lambda x: x**2 - 1, row)))(xi)
        square = jnp.maximum(1 + excess / d, epsilon(excess))
        wanted = square ** (self._rates.length_spread * math.sqrt(d / (self.n - 2)))
        u = jax.vmap(scaled)(jnp.sqrt(wanted / square), xi)
        return Directions(u, d * wanted, excess / math.sqrt(2 * d))

    def direction_to(self, point: PyTree, center: PyTree) -> Directions:
        """Return the direction of a point that was not asked for, cut to a probe's length."""
        u = self.shape.whiten(jax.tree.map(lambda x, m, w: (x - m) / w, point, center, self.widths))
        square = squared_norm(u) / self.d
        deviation = self._rates.length_spread * math.sqrt(2 / (self.n - 2))
        wanted = jnp.minimum(square, 1 + c.FOREIGN_LENGTH * deviation)
        u = scaled(jnp.sqrt(wanted / jnp.maximum(square, tiny(square))), u)
        radius = jnp.maximum((wanted - 1) / deviation, -c.FOREIGN_LENGTH)
        return jax.tree.map(lambda x: x[None], Directions(u, self.d * wanted, radius))

    def offset(self, u: PyTree) -> PyTree:
        """Return ε ⊙ C u."""
        return optax.tree.mul(self.widths, self.shape.displace(u))

    def after_failure(self, streak: jax.Array) -> Search:
        """Return the search after the `streak`-th failed step in a row. A streak of 0 forgets."""
        rate = self.miss_rate + (1 - self.miss_rate) / c.MISS_MEMORY
        return self._replace(miss_rate=jnp.where(streak > 0, rate, 0))

    def at_full_pace(self) -> Search:
        """Return the search with its horizon as at the start."""
        horizon = jnp.full_like(self.age, self._rates.horizon)
        return self._replace(progress=self.progress._replace(horizon=horizon))

    def past_opening(self) -> Search:
        """Return the search with no need to narrow its probes before it moves."""
        return self._replace(defeats=jnp.full_like(self.defeats, -1))

    def restarted(self, asked_gain: jax.Array, scale: PyTree) -> Search:
        """Return a search that is narrower than it was at `asked_gain`, and remembers no values."""
        factor = jnp.minimum(c.RESTART_SHRINK * asked_gain / self.gain(scale), 1)
        recent = jax.tree.map(jnp.zeros_like, self.recent)
        return self._replace(widths=scaled(factor, self.widths), recent=recent)

    def update(
        self, center: PyTree, step: Step, ceiling: jax.Array, noisy: jax.Array, domain: Domain
    ) -> tuple[PyTree, Search]:
        """Return the next centre and search. A value above `ceiling` is worse than the start."""
        directions = step.proposal.directions
        # Steps in flight together share out a few steps' worth, or they would all overshoot.
        weight = 1 / (1 + step.proposal.pending / (c.DELAY * self.n))
        least_horizon = self._least_horizon(noisy)
        pace = jnp.minimum(least_horizon / self.progress.horizon, 1)
        opening = self._is_opening(step.values, ceiling)

        search, ranks = self._ranked(step.values)
        rate = self._step_size(noisy)
        utilities, size = self._utilities(directions, ranks, opening, rate, step.is_paired)
        offset = self.offset(_descent(utilities, rate * pace * weight))
        moved, turned = move(center, offset, domain)
        shape, stretch = self.shape.learn(utilities, jnp.sqrt(pace), weight)

        slope = self._slope(shape, ranks, noisy)
        curvature = self._curvature(step, utilities, size, noisy, domain)
        growth = weight * (
            jnp.sqrt(pace) * self._growth(slope, curvature) + self._ties(step, ranks, noisy)
        )
        travels = self._travels(center, slope, rate * pace)
        reach, searched = self._reach(center, ranks, travels, noisy, domain)
        stretched = _stretched(self.widths, stretch, turned)
        headroom = jnp.log(reach / _widest(stretched, domain))
        common = jnp.minimum(jnp.where(opening, weight * self._narrowing(), growth), headroom)
        wanted = scaled(jnp.exp(common), stretched)
        widths = limit_widths(wanted, moved, domain.space, c.WIDEST_SHARE)

        # At the limit of precision, steps and narrowing that did not happen are no progress.
        taken = jax.tree.map(lambda x, o, w: ((x + o) - x) / w, center, offset, self.widths)
        growth += _shortfall(wanted, widths)
        progress = self.progress.with_step(self.shape.whiten(taken), growth, weight)
        return moved, search._replace(
            widths=widths,
            shape=shape,
            progress=progress.aged(slope, least_horizon, weight),
            proven=jnp.maximum(self.proven, c.PROVEN_SHARE * self.gain(domain.scale)),
            searched=searched,
            age=self.age + 1,
            defeats=jnp.where(opening, self.defeats + weight, -1),
            miss_rate=(1 - 1 / c.MISS_MEMORY) * self.miss_rate,
        )

    def _least_horizon(self, noisy: Any) -> jax.Array:
        """Return T at full pace. Under noise, d steps at full pace would be a random walk."""
        return self._rates.horizon * jnp.where(noisy, self.n, self.d + 2).astype(self.age.dtype)

    def _is_opening(self, values: jax.Array, ceiling: jax.Array) -> jax.Array:
        """Tell whether every probe so far was worse than the start. θ waits until one is not."""
        return (self.defeats >= 0) & (self.defeats < c.MOST_DEFEATS) & (jnp.min(values) > ceiling)

    def _narrowing(self) -> jax.Array:
        """Return the change of the log gain in the opening."""
        factor = jnp.where(
            self.defeats >= c.FREE_DEFEATS, c.OPENING_SHRINK, jnp.ones_like(self.age)
        )
        return jnp.log(factor)

    def _ranked(self, values: jax.Array) -> tuple[Search, _Ranks]:
        """Return the search with `values` remembered, and their ranks."""
        memory = self._rates.memory * math.sqrt(self.n)
        fade = memory / (1 + memory)
        if len(values) == 1:
            rank, ties = jax.vmap(self.recent.rank)(values)
            pull = math.sqrt(3) * rank - self._rates.skew * (rank**2 - 1 / 3) * (1 - ties)
            return self._replace(recent=self.recent.add(values, fade)), _Ranks(pull, rank, ties)

        # The two sides of u share their noise, and so do the pairs of one step.
        pairs = len(values) // 2
        plus = values[:pairs]
        minus = values[pairs : 2 * pairs]
        means = plus / 2 + minus / 2
        means = means - (jnp.median(means) if pairs > 1 else 0)
        rank, ties = jax.vmap(self.recent.rank)(means)

        size = jnp.mean(abs(plus - minus))
        change = (jnp.minimum(size, c.PAIR_OUTLIER * self.contrast) - self.contrast) / memory
        contrast = jnp.where(self.contrast > 0, self.contrast + change, size)
        pull = (plus - minus) / jnp.where(contrast > 0, contrast, 1)
        pull = jnp.clip(pull, -c.PAIR_PULL, c.PAIR_PULL)
        ranks = _Ranks(pull, rank, jnp.where(plus == minus, ties, 0))
        return self._replace(recent=self.recent.add(means, fade), contrast=contrast), ranks

    def _step_size(self, noisy: jax.Array) -> jax.Array:
        """Return the centre's step at full pace, as a share of the probe."""
        step = jnp.where(noisy, c.NOISY_STEP, self._rates.step)
        return step.astype(self.age.dtype) / math.sqrt(self.n)

    def _utilities(
        self,
        directions: Directions,
        ranks: _Ranks,
        opening: jax.Array,
        rate: jax.Array,
        paired: bool,
    ) -> tuple[Utilities, jax.Array]:
        """Return the utilities, and the factor by which they are below unit size."""
        # Where evaluations fail, any that does not is good news. A pair has no side to prefer.
        bonus = jnp.minimum(c.SURVIVAL * self.miss_rate, 0 if paired else c.MOST_SURVIVAL)
        size = jnp.where(opening, 0, jax.lax.rsqrt(1 + bonus**2))
        # Many probes at once must not add up to a step longer than a probe.
        size /= 1 + rate * (len(ranks.pull) - 1)
        pull = size * (ranks.pull - bonus)
        squeeze = size * (math.sqrt(3) * ranks.rank - bonus)
        return Utilities(directions.u, directions.length2, pull, squeeze), size

    def _slope(self, shape: Correlated | Diagonal, ranks: _Ranks, noisy: jax.Array) -> jax.Array:
        """Return the evidence of a slope: a long path, or without a matrix improving ranks."""
        if isinstance(shape, Diagonal):
            return -jnp.mean(ranks.rank)
        surplus = shape.surplus()
        # In one dimension, or where ranks tie, noise alone shortens the path most of the time.
        counts_more = (surplus < 0) & ~(noisy & (jnp.any(ranks.ties > c.SOME_TIES) | (self.d == 1)))
        return jnp.where(counts_more, c.SHORT_PATH * surplus, surplus)

    def _curvature(
        self, step: Step, utilities: Utilities, size: jax.Array, noisy: jax.Array, domain: Domain
    ) -> jax.Array:
        """Return the evidence of curvature: how far above its target long probes rank badly.

        Under noise, the target widens the probes until they see the curvature.
        """
        gain = self.gain(domain.scale)
        target = self._rates.target * jnp.where(
            gain < self.proven, jnp.ones_like(gain), c.WIDE_TARGET
        )
        if step.is_paired and isinstance(self.shape, Diagonal):
            has_counts = noisy & self.recent.has_ties()
            target *= jnp.where(has_counts, c.COUNT_TARGET, jnp.ones_like(gain))
        if step.shares_seed:
            target *= c.SHARED_TARGET
        correlations = utilities.squeeze * step.proposal.directions.radius
        return jnp.sum(correlations - size * target / math.sqrt(self.n))

    def _growth(self, slope: jax.Array, curvature: jax.Array) -> jax.Array:
        """Return the change of the log gain at full pace: up on a slope, down with curvature."""
        n = self.n
        fall = self._rates.curvature / math.sqrt(n) * curvature
        if isinstance(self.shape, Correlated):
            return c.SLOPE / n * slope - fall
        slowing = jax.lax.rsqrt(jnp.clip(self.age / c.QUICK_STEPS, 1, (self.d + 2) / n))
        return slowing * (c.IMPROVING / n * slope - fall)

    def _ties(self, step: Step, ranks: _Ranks, noisy: jax.Array) -> jax.Array:
        """Return the growth of the log gain that leads off a plateau."""
        ties = jnp.mean(ranks.ties)
        # Pairs, and the many weights of a network, need wide probes to tell noisy counts apart.
        may_ignore = isinstance(self.shape, Correlated) and not step.is_paired
        by_chance = noisy & (ties < c.CHANCE_TIES) & may_ignore
        return jnp.where(by_chance, 0, c.PLATEAU / math.sqrt(self.n) * ties**2)

    def _travels(self, center: PyTree, slope: jax.Array, rate: jax.Array) -> jax.Array:
        """Tell whether θ is evidently going down a slope, in steps of `rate` times the probe."""
        if isinstance(self.shape, Diagonal):
            return slope > 0
        # Where steps round away, θ stays beside the minimum and the path grows without end.
        is_stuck = rate * abs(self.widths) < epsilon(center) * abs(center)
        in_vain = jnp.where(is_stuck, self.shape.displace(self.shape.path), 0)
        return slope - jnp.mean(in_vain**2) > c.EVIDENT_SLOPE

    def _reach(
        self, center: PyTree, ranks: _Ranks, travels: jax.Array, noisy: jax.Array, domain: Domain
    ) -> tuple[jax.Array, jax.Array]:
        """Return the limit of the widest probe in scales, and the next `searched`."""
        units = domain.room()
        widest = _widest(self.widths, domain)
        # Noisy counts tie by chance, and probes that have narrowed to a minimum tie by rounding.
        has_narrowed = largest(optax.tree.div(units, self.widths)) > epsilon(widest) ** -0.5
        is_flat = ~noisy & ~has_narrowed & (jnp.min(ranks.ties) > c.PLATEAU_TIES)
        on_plateau = is_flat & (widest < c.PLATEAU_REACH)
        searched = jnp.maximum(self.searched, jnp.where(on_plateau, 2 * widest, 0))
        travelling = c.WIDEST + c.TRAVEL * largest(optax.tree.div(center, units))
        resting = jnp.clip(widest, c.WIDEST, travelling)
        reach = jnp.where(travels, travelling, resting)
        return jnp.maximum(reach, searched), searched


def _descent(utilities: Utilities, rate: jax.Array) -> PyTree:
    """Return the centre's step, in units of the probes."""
    return _tree.weighted_mean(-rate * len(utilities.pull) * utilities.pull, utilities.direction)


def _widest(widths: PyTree, domain: Domain) -> jax.Array:
    """Return the largest width in scales."""
    return largest(optax.tree.div(widths, domain.room()))


def _stretched(widths: PyTree, stretch: PyTree, turned: PyTree) -> PyTree:
    """Return widths that have each grown by a logarithm, and turned at walls."""

    def stretch_leaf(width: jax.Array, stretch: jax.Array, turned: jax.Array) -> jax.Array:
        return jnp.where(turned, -width, width) * jnp.exp(stretch)

    return jax.tree.map(stretch_leaf, widths, stretch, turned)


def _shortfall(wanted: PyTree, widths: PyTree) -> jax.Array:
    """Return the mean share by which the widths could not narrow as far as wanted."""
    shares = jax.tree.map(lambda a, b: jnp.maximum(1 - abs(a / b), 0), wanted, widths)
    return _tree.total(shares) / _tree.size(widths)
