"""The rank search: an evolution strategy that learns from one observation at a time."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._geometry import Domain, limit_widths, move
from spsa_jax._methods._auto._numerics import epsilon, largest, rounding, scaled, tiny
from spsa_jax._methods._auto._progress import Progress
from spsa_jax._methods._auto._proposal import Directions, Step
from spsa_jax._methods._auto._ranks import Recent
from spsa_jax._methods._auto._shape import Correlated, Diagonal, Utilities
from spsa_jax._trees import _tree
from spsa_jax._trees._tree import squared_norm
from spsa_jax._trees._types import PyTree


class _Ranks(NamedTuple):
    """For each u: its utility, its rank from −1 (best) to 1, and the share that it ties."""

    utility: jax.Array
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
    def of(cls, has_matrix: bool) -> _Rates:
        if has_matrix:
            return cls(
                length_spread=c.LENGTH_SPREAD,
                memory=c.MEMORY,
                step=c.STEP,
                skew=c.SKEW,
                horizon=c.HORIZON,
                curvature=c.CURVATURE,
                target=c.TARGET,
            )
        return cls(
            length_spread=c.DIAGONAL_LENGTH_SPREAD,
            memory=c.DIAGONAL_MEMORY,
            step=c.DIAGONAL_STEP,
            skew=c.DIAGONAL_SKEW,
            horizon=c.DIAGONAL_HORIZON,
            curvature=c.DIAGONAL_CURVATURE,
            target=c.DIAGONAL_TARGET,
        )


class Search(NamedTuple):
    """What the rank search has learned. Its mean is kept elsewhere.

    Stored states are keyed by the names of these fields.

    Attributes:
      widths: The gain of each coordinate. Its sign flips when the mean is reflected at a bound.
      shape: The correlations of the probes.
      recent: The latest observations.
      contrast: With probes in pairs, the typical size of a pair's difference.
      progress: The test that sets the pace.
      proven: The gain, in units of the scale, up to which probes widen freely to beat noise.
      searched: The gain, in units of the scale, that plateaus have called for.
      age: The steps that it has taken.
      defeats: The length of the warm-up so far, in which every probe was worse than the start, or
        −1 once it is over.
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
    def start(cls, params: PyTree, domain: Domain, has_matrix: bool) -> Search:
        """Return the search before its first step."""
        d = _tree.size(params)
        zero = jnp.zeros((), _tree.working_dtype(params))
        widths = scaled(zero + d ** (-1 / 4 if has_matrix else -1 / 2), domain.scale)
        horizon = zero + _Rates.of(has_matrix).horizon
        return cls(
            widths=limit_widths(widths, params, domain.space, c.WIDEST_SHARE),
            shape=Correlated.identity(d, zero.dtype) if has_matrix else Diagonal(),
            recent=Recent.empty(zero.dtype),
            contrast=zero,
            progress=Progress(horizon, travel=jax.tree.map(jnp.zeros_like, params), chance=zero),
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
    def has_matrix(self) -> bool:
        """Whether it learns correlations."""
        return isinstance(self.shape, Correlated)

    @property
    def n(self) -> int:
        """The dimension that the rates are set for, plus 2."""
        return 2 + (self.d if self.has_matrix else min(self.d, c.NOMINAL_DIMENSION))

    @property
    def _rates(self) -> _Rates:
        return _Rates.of(self.has_matrix)

    def gain(self, scale: PyTree) -> jax.Array:
        """Return the mean width in units of the scale."""
        size = _tree.total(jax.tree.map(lambda w, s: abs(w) / s, self.widths, scale))
        return jnp.maximum(size / self.d, tiny(size))

    def directions(self, xi: PyTree) -> Directions:
        """Return each ξ with its length brought nearer to √d."""
        d = self.d
        excess = jax.vmap(_excess_squares)(xi)
        square = jnp.maximum(1 + excess / d, epsilon(excess))
        wanted = square ** (self._rates.length_spread * math.sqrt(d / (self.n - 2)))
        u = jax.vmap(scaled)(jnp.sqrt(wanted / square), xi)
        return Directions(u, length2=d * wanted, radius=excess / math.sqrt(2 * d))

    def direction_to(self, point: PyTree, mean: PyTree) -> Directions:
        """Return the direction of a point that was not asked for, cut to a probe's length."""
        u = self.shape.whiten(optax.tree.div(optax.tree.sub(point, mean), self.widths))
        square = squared_norm(u) / self.d
        deviation = self._rates.length_spread * math.sqrt(2 / (self.n - 2))
        wanted = jnp.minimum(square, 1 + c.INJECTED_LENGTH * deviation)
        u = scaled(jnp.sqrt(wanted / jnp.maximum(square, tiny(square))), u)
        radius = jnp.maximum((wanted - 1) / deviation, -c.INJECTED_LENGTH)
        return jax.tree.map(lambda x: x[None], Directions(u, self.d * wanted, radius))

    def offset(self, u: PyTree) -> PyTree:
        """Return ε ⊙ C u."""
        return optax.tree.mul(self.widths, self.shape.displace(u))

    def after_failure(self, streak: jax.Array) -> Search:
        """Return the search after the `streak`-th failed step in a row. A streak of 0 forgets."""
        rate = self.miss_rate + (1 - self.miss_rate) / c.FAILURE_MEMORY
        return self._replace(miss_rate=jnp.where(streak > 0, rate, 0))

    def at_full_pace(self) -> Search:
        """Return the search with its horizon as at the start."""
        horizon = jnp.full_like(self.age, self._rates.horizon)
        return self._replace(progress=self.progress._replace(horizon=horizon))

    def past_warmup(self) -> Search:
        """Return the search with no need to narrow its probes before it moves."""
        return self._replace(defeats=jnp.full_like(self.defeats, -1))

    def restarted(self, asked_gain: jax.Array, scale: PyTree) -> Search:
        """Return a search that is narrower than it was at `asked_gain`, and remembers no values."""
        factor = jnp.minimum(c.RESTART_SHRINK * asked_gain / self.gain(scale), 1)
        recent = jax.tree.map(jnp.zeros_like, self.recent)
        return self._replace(widths=scaled(factor, self.widths), recent=recent)

    def update(
        self, mean: PyTree, step: Step, start_threshold: jax.Array, noisy: jax.Array, domain: Domain
    ) -> tuple[PyTree, Search]:
        """Return the next mean and search. A value above the threshold is worse than the start."""
        # Steps in flight together count as only a few, or they would all overshoot.
        weight = 1 / (1 + step.proposal.pending / (c.DELAY * self.n))
        least_horizon = self._least_horizon(noisy)
        pace = jnp.minimum(least_horizon / self.progress.horizon, 1)
        warms_up = self._is_warming_up(step.values, start_threshold)

        # The mean and the shape follow the utilities.
        search, ranks = self._rank_pairs(step.values) if step.is_paired else self._rank(step.values)
        rate = self._step_size(noisy)
        utilities, utility_size = self._utilities(step, ranks, warms_up, rate)
        offset = self.offset(_mean_step(utilities, rate * pace * weight))
        next_mean, reflected = move(mean, offset, domain)
        shape, log_stretches = self.shape.learn(utilities, jnp.sqrt(pace), weight)

        # All the widths grow on a slope or a plateau, and shrink with curvature.
        slope = self._slope(shape, ranks, noisy)
        curvature = self._curvature(step, utilities, utility_size, noisy, domain)
        paced_growth = jnp.sqrt(pace) * self._growth(slope, curvature)
        growth = weight * (paced_growth + self._plateau_growth(step, ranks, noisy))

        # They do so within their limits.
        descends = self._descends(mean, slope, rate * pace)
        widest = _widest(self.widths, domain)
        plateau_reach = self._plateau_reach(widest, ranks, noisy, domain)
        reach = jnp.maximum(_slope_reach(widest, mean, descends, domain), plateau_reach)
        stretched = _stretched(self.widths, log_stretches, reflected)
        headroom = jnp.log(reach / _widest(stretched, domain))
        change = jnp.where(warms_up, weight * self._warmup_growth(), growth)
        wanted = scaled(jnp.exp(jnp.minimum(change, headroom)), stretched)
        widths = limit_widths(wanted, next_mean, domain.space, c.WIDEST_SHARE)

        # At the limit of precision, steps and narrowing that did not happen are no progress.
        taken = self.shape.whiten(_step_after_rounding(mean, offset, self.widths))
        progress = self.progress.with_step(taken, growth + _shortfall(wanted, widths), weight)
        return next_mean, search._replace(
            widths=widths,
            shape=shape,
            progress=progress.with_next_horizon(slope, least_horizon, weight),
            proven=jnp.maximum(self.proven, c.PROVEN_SHARE * self.gain(domain.scale)),
            searched=plateau_reach,
            age=self.age + 1,
            defeats=jnp.where(warms_up, self.defeats + weight, -1),
            miss_rate=(1 - 1 / c.FAILURE_MEMORY) * self.miss_rate,
        )

    def _least_horizon(self, noisy: jax.Array) -> jax.Array:
        """Return T at full pace. Under noise, d steps at full pace would be a random walk."""
        return self._rates.horizon * jnp.where(noisy, self.n, self.d + 2).astype(self.age.dtype)

    def _is_warming_up(self, values: jax.Array, start_threshold: jax.Array) -> jax.Array:
        """Tell whether every probe so far was worse than the start. Meanwhile the mean waits."""
        was_warming_up = (self.defeats >= 0) & (self.defeats < c.LONGEST_WARMUP)
        return was_warming_up & (jnp.min(values) > start_threshold)

    def _warmup_growth(self) -> jax.Array:
        """Return the change of the log gain in the warm-up."""
        shrinks = self.defeats >= c.WARMUP_GRACE
        return jnp.log(jnp.where(shrinks, c.WARMUP_SHRINK, jnp.ones_like(self.age)))

    @property
    def _memory(self) -> float:
        """The mean age of the observations that a rank is taken among."""
        return self._rates.memory * math.sqrt(self.n)

    def _remembering(self, values: jax.Array) -> Search:
        fade = self._memory / (1 + self._memory)
        return self._replace(recent=self.recent.add(values, fade))

    def _rank(self, values: jax.Array) -> tuple[Search, _Ranks]:
        """Return the search with a step's only value remembered, and the rank of that."""
        rank, ties = jax.vmap(self.recent.rank)(values)
        utility = math.sqrt(3) * rank - self._rates.skew * (rank**2 - 1 / 3) * (1 - ties)
        return self._remembering(values), _Ranks(utility, rank, ties)

    def _rank_pairs(self, values: jax.Array) -> tuple[Search, _Ranks]:
        """Do the same for mirrored pairs. Their means are ranked, and differences are utilities."""
        # The two sides of u share their noise, and so do the pairs of one step.
        pairs = len(values) // 2
        plus = values[:pairs]
        minus = values[pairs : 2 * pairs]
        means = plus / 2 + minus / 2
        means = means - (jnp.median(means) if pairs > 1 else 0)
        rank, ties = jax.vmap(self.recent.rank)(means)

        size = jnp.mean(abs(plus - minus))
        change = (jnp.minimum(size, c.PAIR_OUTLIER * self.contrast) - self.contrast) / self._memory
        contrast = jnp.where(self.contrast > 0, self.contrast + change, size)
        utility = (plus - minus) / jnp.where(contrast > 0, contrast, 1)
        utility = jnp.clip(utility, -c.MAX_PAIR_UTILITY, c.MAX_PAIR_UTILITY)
        ranks = _Ranks(utility, rank, ties=jnp.where(plus == minus, ties, 0))
        return self._remembering(means)._replace(contrast=contrast), ranks

    def _step_size(self, noisy: jax.Array) -> jax.Array:
        """Return the step of the mean at full pace, as a share of the probe."""
        step = jnp.where(noisy, c.NOISY_STEP, self._rates.step)
        return step.astype(self.age.dtype) / math.sqrt(self.n)

    def _utilities(
        self, step: Step, ranks: _Ranks, warms_up: jax.Array, rate: jax.Array
    ) -> tuple[Utilities, jax.Array]:
        """Return the utilities, and the factor by which they are below unit size."""
        # Where evaluations fail, any that does not is good news. A pair has no side to prefer.
        bonus = jnp.minimum(c.SURVIVAL * self.miss_rate, 0 if step.is_paired else c.MAX_SURVIVAL)
        size = jnp.where(warms_up, 0, jax.lax.rsqrt(1 + bonus**2))
        # Many probes at once must not add up to a step longer than a probe.
        size /= 1 + rate * (len(ranks.utility) - 1)
        utilities = Utilities(
            direction=step.proposal.directions.u,
            length2=step.proposal.directions.length2,
            for_mean=size * (ranks.utility - bonus),
            for_shape=size * (math.sqrt(3) * ranks.rank - bonus),
        )
        return utilities, size

    def _slope(self, shape: Correlated | Diagonal, ranks: _Ranks, noisy: jax.Array) -> jax.Array:
        """Return the evidence of a slope: a long path, or without a matrix improving ranks."""
        if isinstance(shape, Diagonal):
            return -jnp.mean(ranks.rank)
        excess = shape.path_excess()
        # In one dimension, or where ranks tie, noise alone shortens the path most of the time.
        is_short_by_noise = noisy & (jnp.any(ranks.ties > c.SOME_TIES) | (self.d == 1))
        return jnp.where((excess < 0) & ~is_short_by_noise, c.SHORT_PATH * excess, excess)

    def _curvature(
        self, step: Step, utilities: Utilities, size: jax.Array, noisy: jax.Array, domain: Domain
    ) -> jax.Array:
        """Return the evidence of curvature: how far above its target long probes rank badly.

        Under noise, the target widens the probes until they see the curvature.
        """
        gain = self.gain(domain.scale)
        share = jnp.where(gain < self.proven, jnp.ones_like(gain), c.WIDE_TARGET)
        target = self._rates.target * share
        if step.is_paired and not self.has_matrix:
            has_counts = noisy & self.recent.has_ties()
            target *= jnp.where(has_counts, c.COUNT_TARGET, jnp.ones_like(gain))
        if step.shares_seed:
            target *= c.SHARED_TARGET
        correlations = utilities.for_shape * step.proposal.directions.radius
        return jnp.sum(correlations - size * target / math.sqrt(self.n))

    def _growth(self, slope: jax.Array, curvature: jax.Array) -> jax.Array:
        """Return the change of the log gain at full pace: up on a slope, down with curvature."""
        n = self.n
        fall = self._rates.curvature / math.sqrt(n) * curvature
        if self.has_matrix:
            return c.SLOPE / n * slope - fall
        slowing = jax.lax.rsqrt(jnp.clip(self.age / c.QUICK_STEPS, 1, (self.d + 2) / n))
        return slowing * (c.IMPROVING / n * slope - fall)

    def _plateau_growth(self, step: Step, ranks: _Ranks, noisy: jax.Array) -> jax.Array:
        """Return the growth of the log gain that leads off a plateau."""
        ties = jnp.mean(ranks.ties)
        # Pairs, and the many weights of a network, need wide probes to tell noisy counts apart.
        may_ignore = self.has_matrix and not step.is_paired
        by_chance = noisy & (ties < c.CHANCE_TIES) & may_ignore
        return jnp.where(by_chance, 0, c.PLATEAU / math.sqrt(self.n) * ties**2)

    def _descends(self, mean: PyTree, slope: jax.Array, rate: jax.Array) -> jax.Array:
        """Tell whether the mean is evidently going down a slope, in steps of `rate` probes."""
        if isinstance(self.shape, Diagonal):
            return slope > 0
        # Where steps round away, the mean stays put and the path grows without end.
        is_stuck = rate * abs(self.widths) < rounding(mean)
        in_vain = jnp.where(is_stuck, self.shape.displace(self.shape.path), 0)
        return slope - jnp.mean(in_vain**2) > c.EVIDENT_SLOPE

    def _plateau_reach(
        self, widest: jax.Array, ranks: _Ranks, noisy: jax.Array, domain: Domain
    ) -> jax.Array:
        """Return the limit of the widest probe that plateaus have called for, in scales."""
        # Noisy counts tie by chance, and probes that have narrowed to a minimum tie by rounding.
        narrowing = largest(optax.tree.div(domain.limit_unit(), self.widths))
        has_narrowed = narrowing > epsilon(widest) ** -0.5
        is_flat = ~noisy & ~has_narrowed & (jnp.min(ranks.ties) > c.PLATEAU_TIES)
        on_plateau = is_flat & (widest < c.PLATEAU_REACH)
        return jnp.maximum(self.searched, jnp.where(on_plateau, 2 * widest, 0))


def _slope_reach(widest: jax.Array, mean: PyTree, descends: jax.Array, domain: Domain) -> jax.Array:
    """Return the limit of the widest probe in scales. On a slope it grows with the mean."""
    descending = c.WIDEST + c.TRAVEL * largest(optax.tree.div(mean, domain.limit_unit()))
    resting = jnp.clip(widest, c.WIDEST, descending)
    return jnp.where(descends, descending, resting)


def _excess_squares(xi: PyTree) -> jax.Array:
    """Return ‖ξ‖² − d, summed so that it keeps its precision at any d."""
    return _tree.total(jax.tree.map(lambda x: x**2 - 1, xi))


def _mean_step(utilities: Utilities, rate: jax.Array) -> PyTree:
    """Return the step of the mean, in units of the probes."""
    return _tree.weighted_mean(-rate * utilities.rows * utilities.for_mean, utilities.direction)


def _step_after_rounding(mean: PyTree, offset: PyTree, widths: PyTree) -> PyTree:
    """Return what is left of an offset once it is added to the mean, in units of the widths."""
    return jax.tree.map(lambda x, step, width: ((x + step) - x) / width, mean, offset, widths)


def _widest(widths: PyTree, domain: Domain) -> jax.Array:
    """Return the largest width in scales."""
    return largest(optax.tree.div(widths, domain.limit_unit()))


def _stretched(widths: PyTree, log_stretches: PyTree, reflected: PyTree) -> PyTree:
    """Return widths that have each grown by a logarithm, and changed sign if reflected."""

    def stretch(width: jax.Array, log_stretch: jax.Array, reflected: jax.Array) -> jax.Array:
        return jnp.where(reflected, -width, width) * jnp.exp(log_stretch)

    return jax.tree.map(stretch, widths, log_stretches, reflected)


def _shortfall(wanted: PyTree, widths: PyTree) -> jax.Array:
    """Return the mean share by which the widths could not narrow as far as wanted."""
    shares = jax.tree.map(lambda a, b: jnp.maximum(1 - abs(a / b), 0), wanted, widths)
    return _tree.total(shares) / _tree.size(widths)
