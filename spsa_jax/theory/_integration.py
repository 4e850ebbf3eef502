"""Rules that take expectations over the exploration: Gauss quadrature where cheap, else samples."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from spsa_jax._algorithm._draws import Law
from spsa_jax._algorithm._exploration import Filter, Zigzag
from spsa_jax._util import _staging
from spsa_jax._util._types import PyTree

# Sampling is split into this many independent rules, whose spread gives the standard error.
REPLICATES = 16
# Nodes per coordinate. With fewer than 5, the coarser rule would be wrong for a quadratic.
_FEWEST_NODES, _MOST_NODES = 5, 64

# Weights whose sum is below this share of their size were meant to sum to zero.
_ROUNDING = 1e-7

_GAUSS = {"uniform": np.polynomial.legendre.leggauss, "normal": np.polynomial.hermite_e.hermegauss}


class Rule(NamedTuple):
    """Weighted values of ξ, arranged so that consecutive terms can be correlated too.

    Attributes:
      xi: One ξ in each row. The rows are ordered as (side, outer node, inner node). At one outer
        node, neighbouring sides hold consecutive terms of the sequence; i.i.d. has one side.
        In a product rule the outer nodes are values of W[n], and the inner ones are values of
        W[n−1] on the first side and of W[n+1] on the second. A random rule for K weights has one
        inner node and 2K − 1 sides, of which the first follows the last.
      outer, inner: The weights of those nodes.
    """

    xi: Any
    outer: np.ndarray
    inner: np.ndarray

    @property
    def sides(self) -> int:
        """How many consecutive terms the rule holds."""
        return len(self.xi) // (len(self.outer) * len(self.inner))

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row."""
        return np.tile(np.outer(self.outer, self.inner).ravel(), self.sides) / self.sides

    @property
    def lags(self) -> range:
        """The lags above 0 at which terms are correlated."""
        return range(1, self.sides // 2 + 1)

    def second_moment(self, values: np.ndarray) -> np.ndarray:
        """Return E[g gᵀ], given g(ξ) for each row."""
        return (values.T * self.weights) @ values

    def lagged_moment(self, later: np.ndarray, earlier: np.ndarray, lag: int) -> np.ndarray:
        """Return E[g(ξ[n + lag]) h(ξ[n])ᵀ], given g(ξ) and h(ξ) for each row."""
        # Given W[n], the terms on either side of it are independent.
        shape = (self.sides, len(self.outer), len(self.inner), -1)
        g, h = (self.inner @ values.reshape(shape) for values in (later, earlier))
        pairs = [(1, 0)] if self.sides == 2 else [(i, i - lag) for i in range(self.sides)]
        return np.mean([(g[i].T * self.outer) @ h[j] for i, j in pairs], axis=0)

    def autocovariances(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the covariance of g(ξ[n]) at lag 0, then the sums of those at lags k and −k."""
        values = values - self.weights @ values
        lagged = (self.lagged_moment(values, values, lag) for lag in self.lags)
        return [self.second_moment(values), *(moment + moment.T for moment in lagged)]


class Scheme(NamedTuple):
    """Rules for one expectation, whose disagreement measures its error.

    Attributes:
      name: "sampling" for independent rules; "quadrature" for a coarse rule and a fine one;
        "enumeration" for every outcome of a discrete draw, twice over.
    """

    name: str
    rules: Sequence[Rule]

    def pool(self, answers: Any) -> tuple[Any, Any]:
        """Return the best value and its error, given each rule's answer on a leading axis."""
        if self.name == "sampling":
            return answers.mean(axis=0), answers.std(axis=0, ddof=1) / len(answers) ** 0.5
        return answers[-1], abs(answers[-1] - answers[0])


def quadrature(exploration: Filter, size: int, samples: int) -> Scheme | None:
    """Return product rules of at most `samples` rows in `size` dimensions, if there are any."""
    sides, law = len(exploration.weights), exploration.law.name
    if sides > 2 or law is None or exploration.law.bits or exploration.law.rank:
        return None
    affordable = int((samples / sides) ** (1 / (sides * size)) + 1e-9)
    if law == "rademacher" and affordable >= 2:
        rule = _product(exploration, size, np.array([-1.0, 1.0]), np.ones(2))
        return Scheme("enumeration", [rule, rule])
    if affordable < _FEWEST_NODES:
        return None
    fine = min(affordable, _MOST_NODES)
    gauss = _GAUSS[law]
    orders = (fine - fine // 4, fine)
    return Scheme("quadrature", [_product(exploration, size, *gauss(order)) for order in orders])


def _product(exploration: Filter, size: int, nodes: np.ndarray, weights: np.ndarray) -> Rule:
    index = np.indices((len(nodes),) * size).reshape(size, -1).T
    draws, weights = nodes[index], (weights / weights.sum())[index].prod(axis=1)
    if len(exploration.weights) == 1:
        return Rule(_terms(exploration, draws), weights, np.ones(1))
    middle, other = np.repeat(draws, len(draws), axis=0), np.tile(draws, (len(draws), 1))
    return Rule(_terms(exploration, other, middle, other), weights, weights)


def _terms(exploration: Filter, *chain: np.ndarray) -> Any:
    """Return the rows of each term of ξ that rows of consecutive draws make, term by term."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    lags = len(exploration.weights) - 1
    draws = [np.vstack(chain[lags - k : len(chain) - k], dtype=dtype) for k in range(lags + 1)]
    return exploration.combine(draws)  # type: ignore[arg-type]


def sampling(exploration: Filter, like: PyTree, samples: int, key: Any) -> Scheme:
    """Return independent rules of about `samples` rows in all, for parameters shaped `like`."""
    rows = samples // REPLICATES
    return Scheme("sampling", [sample(exploration, like, rows, key, i) for i in range(REPLICATES)])


def sample(exploration: Filter, like: PyTree, rows: int, key: Any, index: int) -> Rule:
    """Return the `index`-th random rule of about `rows` rows.

    Each ξ comes with −ξ wherever that is equally likely. This cancels the term ε ξ ξᵀ∇²Γ ξ/2 of
    the estimate, whose sampling error would hide a bias of order ε².
    """

    def draws(count: int) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(_draws(law, key, index, like, count))

    law, weights = _staging.stage_parts(exploration.law, like), exploration.weights
    # Around a closed chain, whatever telescopes cancels exactly. At this length its lags are still
    # those of an open one.
    length = 2 * len(weights) - 1
    count = 2 * max(rows // (2 * length), 1)
    if law.name is not None:
        half = draws(length * count // 2).reshape(length, count // 2, -1)
        chain = np.concatenate([half, -half], axis=1)
    elif isinstance(exploration, Zigzag):
        # Run backwards, the chain has the same law and gives the opposite signs.
        half = draws(length * count // 2).reshape(length, count // 2, -1)
        chain = np.concatenate([half, half[::-1]], axis=1)
    else:
        chain = draws(length * count)
        chain = (chain if telescopes(exploration) else _with_zero_mean(chain)).reshape(
            length, count, -1
        )
    xi = _terms(exploration, *chain, *chain[: len(weights) - 1])
    return Rule(xi, np.full(count, 1 / count), np.ones(1))


@functools.partial(jax.jit, static_argnames="count")
def _draws(law: Law, key: Any, index: int, like: PyTree, count: int) -> jax.Array:
    return jax.vmap(lambda tree: ravel_pytree(tree)[0])(law.draw(key, index, like, count))


def telescopes(exploration: Filter) -> bool:
    """Tell whether the sum of the ξ stays bounded."""
    weights = np.array(exploration.weights, float)
    return bool(abs(weights.sum()) <= _ROUNDING * abs(weights).sum())


def _with_zero_mean(draws: np.ndarray) -> np.ndarray:
    mean = draws.mean(axis=0)
    if np.any(abs(mean) > 7 * np.sqrt(np.mean(draws**2, axis=0) / len(draws))):
        raise ValueError(
            f"The theory needs a `draw` with zero mean; this one's is about {mean.mean():.2g}. "
            "Subtract the mean in the sampler."
        )
    return draws
