"""Rules that take expectations over the exploration: Gauss quadrature where cheap, else samples."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._paper._filters import Filter, Zigzag
from spsa_jax._paper._law import Law
from spsa_jax._tracing import _user_code
from spsa_jax._trees import _flat
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

# Sampling is split into this many independent rules, whose spread gives the standard error.
REPLICATES = 16
# The most numbers in the ξ of one rule. Making and using it then takes up to about 2 GB.
_LARGEST_RULE = 2**25
# Nodes per coordinate. With fewer than this, the coarser rule would be wrong for a quadratic.
_FEWEST_NODES = 5
# More nodes than this add nothing for a smooth objective, and a rough one is sampled instead.
_MOST_NODES = 64
# Added to a root before it is rounded down, since 125 ** (1 / 3) comes out just below 5.
_ROOT_SLACK = 1e-9
# Weights whose sum is below this share of their size were meant to sum to zero. They may have
# been rounded to float32.
_WEIGHT_ROUNDING = 1e-7
# A mean this many standard errors from zero is no accident, even among many coordinates.
_NONZERO_MEAN = 7

_GAUSS = {"uniform": np.polynomial.legendre.leggauss, "normal": np.polynomial.hermite_e.hermegauss}


class Source(NamedTuple):
    """An exploration, and whether each row of a rule has its draws, newest first, after its ξ."""

    exploration: Filter
    with_draws: bool

    @property
    def copies(self) -> int:
        """The length of a row, over that of ξ."""
        return 1 + self.with_draws * len(self.exploration.weights)


class Rule(NamedTuple):
    """Weighted values of ξ, arranged so that consecutive terms can be correlated too.

    Attributes:
      xi: One ξ in each row. The rows are ordered as (term, outer node, inner node), where the
        terms are consecutive ones of the sequence; i.i.d. exploration has only one.
        In a product rule the outer nodes are values of W[n], and the inner ones are values of
        W[n−1] in the first term and of W[n+1] in the second. A random rule for K weights has one
        inner node and 2K − 1 terms in a ring, so that the first follows the last.
      outer: The weights of the outer nodes.
      inner: The weights of the inner nodes.
    """

    xi: Any
    outer: np.ndarray
    inner: np.ndarray

    @property
    def terms(self) -> int:
        """How many consecutive terms the rule holds."""
        return len(self.xi) // (len(self.outer) * len(self.inner))

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row."""
        return np.tile(np.outer(self.outer, self.inner).ravel(), self.terms) / self.terms

    @property
    def lags(self) -> range:
        """The lags above 0 at which terms are correlated."""
        return range(1, self.terms // 2 + 1)

    def second_moment(self, values: np.ndarray) -> np.ndarray:
        """Return E[g gᵀ], given g(ξ) for each row."""
        return (values.T * self.weights) @ values

    def lagged_moment(self, later: np.ndarray, earlier: np.ndarray, lag: int) -> np.ndarray:
        """Return E[g(ξ[n + lag]) h(ξ[n])ᵀ], given g(ξ) and h(ξ) for each row."""
        return (later.T * self.weights) @ self.earlier(earlier, lag)

    def earlier(self, values: np.ndarray, lag: int) -> np.ndarray:
        """Return what stands for h(ξ[n − lag]) beside each row, in a mean of products with it."""
        if not lag:
            return values
        by_term = values.reshape(self.terms, len(self.outer), len(self.inner), -1)
        if self.terms != 2:
            return np.roll(by_term, lag, axis=0).reshape(values.shape)
        # Only the second term has one before it. Given W[n], the two are independent.
        paired = np.zeros_like(by_term)
        paired[1] = 2 * (self.inner @ by_term[0])[:, None]
        return paired.reshape(values.shape)

    def autocovariances(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the covariance of g(ξ[n]) at lag 0, then the sums of those at lags k and −k."""
        centered = values - self.weights @ values
        covariances = [self.second_moment(centered)]
        for lag in self.lags:
            moment = self.lagged_moment(centered, centered, lag)
            covariances.append(moment + moment.T)
        return covariances


class Pooled(NamedTuple):
    """The best value that a scheme's rules give, and its error."""

    value: Any
    error: Any


class Scheme(NamedTuple):
    """Rules for one expectation, whose disagreement measures its error.

    Attributes:
      name: "sampling" for independent rules; "quadrature" for a coarse rule and a fine one;
        "enumeration" for every outcome of a discrete draw, twice over.
      rules: For each rule a function that makes it, so that one is held at a time. The finest is
        last.
    """

    name: str
    rules: Sequence[Callable[[], Rule]]

    def pool(self, answers: Any) -> Pooled:
        """Combine the answers of the rules, which lie along the leading axis."""
        if self.name == "sampling":
            standard_error = answers.std(axis=0, ddof=1) / len(answers) ** 0.5
            return Pooled(answers.mean(axis=0), standard_error)
        return Pooled(answers[-1], abs(answers[-1] - answers[0]))


def check_samples(samples: int, source: Source, size: int, fewest: int) -> int:
    """Return `samples` as a whole number, if that many are enough and fit for `size` parameters."""
    samples = _checks.whole("samples", samples)
    most = REPLICATES * _LARGEST_RULE // max(size * source.copies, 1)
    if fewest > most:
        raise ValueError(
            f"{size:,} parameters are too many: they need {fewest:,} `samples`, and only {most:,} "
            "fit in memory. Study a smaller problem, or measure this one with `run(..., runs=)`."
        )
    if not fewest <= samples <= most:
        limit = f"at least {fewest:,}" if samples < fewest else f"at most {most:,}"
        raise ValueError(
            f"`samples` must be {limit} for {size:,} parameters; got {samples:,}. The cost grows "
            "as their product: change `samples`, or study a smaller problem."
        )
    return samples


def quadrature(source: Source, size: int, samples: int) -> Scheme | None:
    """Return product rules of at most `samples` rows in `size` dimensions, if there are any."""
    terms = len(source.exploration.weights)
    law = source.exploration.law
    if terms > 2 or law.name is None or law.bits or law.rank:
        return None
    # With m nodes for each coordinate, a rule has terms · m^(terms · size) rows.
    rows = min(samples, _LARGEST_RULE // (size * source.copies))
    affordable = int((rows / terms) ** (1 / (terms * size)) + _ROOT_SLACK)

    def product_rule(nodes: np.ndarray, weights: np.ndarray) -> Callable[[], Rule]:
        return functools.partial(_product_rule, source, size, nodes, weights)

    if law.name == "rademacher" and affordable >= 2:
        rule = product_rule(np.array([-1.0, 1.0]), np.ones(2))
        return Scheme("enumeration", [rule, rule])
    if affordable < _FEWEST_NODES:
        return None
    fine = min(affordable, _MOST_NODES)
    coarse = fine - fine // 4
    gauss = _GAUSS[law.name]
    return Scheme("quadrature", [product_rule(*gauss(order)) for order in (coarse, fine)])


def _product_rule(source: Source, size: int, nodes: np.ndarray, weights: np.ndarray) -> Rule:
    """Return the rule in which every coordinate of every draw takes each of the nodes."""
    index = np.indices((len(nodes),) * size).reshape(size, -1).T
    draws = nodes[index]
    probabilities = (weights / weights.sum())[index].prod(axis=1)
    if len(source.exploration.weights) == 1:
        return Rule(_filtered(source, [draws]), probabilities, np.ones(1))
    outer = np.repeat(draws, len(draws), axis=0)
    inner = np.tile(draws, (len(draws), 1))
    return Rule(_filtered(source, [inner, outer, inner]), probabilities, probabilities)


def _filtered(source: Source, chain: Sequence[np.ndarray]) -> Any:
    """Return the rows of ξ, term by term, given the rows of each of some consecutive draws."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    lags = len(source.exploration.weights) - 1
    draws: Any = [np.vstack(chain[lags - k : len(chain) - k], dtype=dtype) for k in range(lags + 1)]
    xi = source.exploration.combine(draws)
    if not source.with_draws:
        return xi
    # Under zig-zag, a sampler of the user's may have a mean.
    mean = 0 if source.exploration.law.name else draws[0].mean(axis=0)
    xp = jnp if _checks.is_traced(xi) else np
    return xp.concatenate([xi, *(draw - mean for draw in draws)], axis=1)


def sampling(source: Source, like: PyTree, samples: int, key: Any) -> Scheme:
    """Return independent rules of about `samples` rows in all, for parameters shaped `like`."""
    rule = functools.partial(random_rule, source, like, samples // REPLICATES, key)
    return Scheme("sampling", [functools.partial(rule, index) for index in range(REPLICATES)])


def random_rule(source: Source, like: PyTree, rows: int, key: Any, index: int) -> Rule:
    """Return the `index`-th random rule of about `rows` rows.

    Each ξ comes with −ξ wherever that is equally likely (antithetic sampling). This cancels the
    term ε ξ ξᵀ∇²Γ ξ/2 of the estimate, whose sampling error would hide a bias of order ε².
    """
    exploration = source.exploration
    law = _user_code.stage_parts(exploration.law, like)
    lags = len(exploration.weights) - 1
    # Around a ring of draws, whatever telescopes cancels exactly. At this length its lags are still
    # those of an open sequence.
    length = 2 * lags + 1
    pairs = max(rows // (2 * length), 1)

    def draw_rings(count: int) -> np.ndarray:
        """Return draws on the axes (place in the ring, ring, coordinate)."""
        with jax.ensure_compile_time_eval():
            draws = np.asarray(_draws(law, key, index, like, length * count))
        return draws.reshape(length, count, -1)

    if law.name is not None:
        # Every law that has a name is symmetric.
        half = draw_rings(pairs)
        rings = np.concatenate([half, -half], axis=1)
    elif isinstance(exploration, Zigzag):
        # Run backwards, a ring has the same law and gives the opposite signs.
        half = draw_rings(pairs)
        rings = np.concatenate([half, half[::-1]], axis=1)
    else:
        rings = draw_rings(2 * pairs)
        if not telescopes(exploration):
            _check_zero_mean(rings.reshape(-1, rings.shape[-1]))
    xi = _filtered(source, [*rings, *rings[:lags]])
    return Rule(xi, np.full(2 * pairs, 1 / (2 * pairs)), np.ones(1))


@functools.partial(jax.jit, static_argnames="count")
def _draws(law: Law, key: Any, index: int, like: PyTree, count: int) -> jax.Array:
    return jax.vmap(_flat.ravel_in_jax)(law.draw(key, index, like, count))


def telescopes(exploration: Filter) -> bool:
    """Tell whether the sum of the ξ stays bounded."""
    weights = np.array(exploration.weights, float)
    return bool(abs(weights.sum()) <= _WEIGHT_ROUNDING * abs(weights).sum())


def _check_zero_mean(draws: np.ndarray) -> None:
    mean = draws.mean(axis=0)
    standard_error = np.sqrt(np.mean(draws**2, axis=0) / len(draws))
    if np.any(abs(mean) > _NONZERO_MEAN * standard_error):
        raise ValueError(
            f"The theory needs a `draw` with zero mean; this one's is about {mean.mean():.2g}. "
            "Subtract the mean in the sampler."
        )
