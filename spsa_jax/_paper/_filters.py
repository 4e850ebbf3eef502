"""The explorations that filter independent draws W."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _random
from spsa_jax._core._exploration import Exploration
from spsa_jax._paper._law import Law, Sampler, read_law
from spsa_jax._trees import _low_rank
from spsa_jax._trees._types import Call, PyTree, Scalar, node
from spsa_jax._user import _checks


@node
class Filter(Exploration):
    """ξ[n] = Σ_k weights[k] W[n−k]."""

    law: Law

    @property
    def weights(self) -> Sequence[Scalar]:
        return (1.0,)

    def combine(self, draws: Sequence[jax.Array]) -> jax.Array:
        """Return ξ[n] from W[n], W[n−1] and so on."""
        return draws[0]

    def memory(self, state: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int) -> PyTree:
        lags = len(self.weights) - 1
        if lags <= probes:
            blocks = self.law.draw(key, step, like, probes) if lags else None
        else:
            indices = _random.draw_index(step - jnp.arange((lags - 1) // probes, -1, -1, jnp.int32))
            blocks = jax.vmap(lambda index: self.law.draw(key, index, like, probes))(indices)
            blocks = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), blocks)
        return jax.tree.map(lambda x: x[len(x) - lags :], blocks)

    def advance(
        self, memory: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, PyTree]:
        current = self.law.draw(key, step + 1, like, probes)
        lags = len(self.weights) - 1
        if not lags:
            return jax.tree.map(lambda now: self.combine([now]), current), None

        def terms(before: jax.Array, now: jax.Array) -> jax.Array:
            return self.combine([_rows(before, now, lags - k, probes) for k in range(lags + 1)])

        kept = jax.tree.map(lambda before, now: _rows(before, now, probes, lags), memory, current)
        return jax.tree.map(terms, memory, current), kept

    def term(
        self, state: None, key: jax.Array, step: Any, like: PyTree, probes: int, probe: Any
    ) -> PyTree:
        def draw(lag: int) -> PyTree:
            back, place = divmod(probe - lag, probes)
            return self.law.factored(key, _random.draw_index(step + 1 + back), like, probes, place)

        def combine(*draws: Any) -> Any:
            if _low_rank.is_low_rank(draws[0]):
                return _low_rank.weighted_sum(jnp.asarray(self.weights), _low_rank.stack(draws))
            return self.combine(draws)[0]

        draws = map(draw, range(len(self.weights)))
        return jax.tree.map(combine, *draws, is_leaf=_low_rank.is_low_rank)

    @property
    def ignores_leaves(self) -> bool:
        return self.law.name is not None and self.law.rank is None

    def has_low_rank(self, leaf: Any) -> bool:
        return self.law.has_low_rank(leaf)


@node
class Independent(Filter):
    """ξ[n] = W[n]."""

    def call(self) -> Call:
        return "iid", self.law.arguments()

    def terms(self, key: jax.Array, step: Any, like: PyTree, probes: int) -> PyTree:
        return self.law.factored(key, step + 1, like, probes)

    def entries(
        self, key: jax.Array, step: Any, like: PyTree, probes: int, places: np.ndarray
    ) -> jax.Array:
        if not self.law.has_single_entries:
            return super().entries(key, step, like, probes, places)
        return self.law.entries(key, step + 1, like, probes, places)


def _rows(first: jax.Array, second: jax.Array, start: int, count: int) -> jax.Array:
    """Return a slice of two arrays laid end to end."""
    stop = start + count
    of_first = first[start:stop]
    of_second = second[max(start - len(first), 0) : max(stop - len(first), 0)]
    return jnp.concatenate([piece for piece in (of_first, of_second) if len(piece)])


@node
class Zigzag(Filter):
    """ξ[n] = ς (W[n] − W[n−1])."""

    scale: Scalar

    @property
    def weights(self) -> Sequence[Scalar]:
        return (self.scale, -self.scale)

    def call(self) -> Call:
        return "zigzag", {**self.law.arguments(), "scale": self.scale}

    def combine(self, draws: Sequence[jax.Array]) -> jax.Array:
        return jnp.asarray(self.scale, draws[0].dtype) * (draws[0] - draws[1])


@node
class MovingAverage(Filter):
    """A filter with any weights."""

    taps: tuple[Scalar, ...]

    @property
    def weights(self) -> Sequence[Scalar]:
        return self.taps

    def call(self) -> Call:
        return "moving_average", {"weights": self.taps, **self.law.arguments()}

    def combine(self, draws: Sequence[jax.Array]) -> jax.Array:
        terms = [jnp.asarray(w, x.dtype) * x for w, x in zip(self.taps, draws, strict=True)]
        return sum(terms[1:], terms[0])


def iid(
    draw: str | Sampler = "uniform", *, bits: int | None = None, rank: int | None = None
) -> Exploration:
    """Independent exploration, ξ[n] = W[n].

    Args:
      draw: The law of each coordinate of W: "uniform" on [−1, 1], "rademacher" (±1) or "normal".
        Or a function `(key, shape, dtype) -> array` with zero mean, called for each leaf of the
        parameters, such as `jax.random.laplace`.
      bits: The random bits in each number, from 1 to 32, so that one 64-bit block of the generator
        gives several numbers. The law then has 2**bits values, and keeps its mean and variance.
        None takes a block for each number.
      rank: A matrix gets a sum of this many outer products, each of a vector of draws and a vector
        of signs. That takes far fewer numbers, and keeps the mean, the covariance and the zero
        third moments. A leaf with more axes, such as layers under `scan`, is a stack of matrices
        with independent draws. None draws every entry.
    """
    return Independent(read_law(draw, bits, rank))


def zigzag(
    draw: str | Sampler = "uniform",
    scale: Scalar = 2**-0.5,
    *,
    bits: int | None = None,
    rank: int | None = None,
) -> Exploration:
    """Zig-zag exploration, ξ[n] = ς (W[n] − W[n−1]), assumption (A3ii) of Lauand and Meyn.

    The sum of the ξ telescopes, which cancels the term ξ Γ(θ*)/ε that dominates the variance of
    a one-observation estimate. It does nothing against noise in the observations.

    Args:
      draw, bits, rank: The law of W, as in `iid`.
      scale: ς. The default gives ξ the variance of W.
    """
    return Zigzag(read_law(draw, bits, rank), _checks.positive("scale", scale))


def moving_average(
    weights: Sequence[Scalar] | np.ndarray | jax.Array,
    draw: str | Sampler = "uniform",
    *,
    bits: int | None = None,
    rank: int | None = None,
) -> Exploration:
    """The exploration ξ[n] = Σ_k weights[k] W[n−k], on the same W as `iid` and `zigzag`.

    Weights that sum to zero cancel the term ξ Γ(θ*)/ε, as zig-zag's (ς, −ς) do. If their squares
    sum to 1, ξ has the variance of W.

    Args:
      weights: One or more numbers, the first for the newest draw.
      draw, bits, rank: The law of W, as in `iid`.
    """
    if not np.iterable(weights) or not len(weights):
        raise TypeError(f"`weights` must be a list of one or more numbers; got {weights!r}.")
    taps = tuple(_checks.finite("weights", weight) for weight in weights)
    if not _checks.is_traced(taps) and not any(taps):
        raise ValueError("`weights` must not all be 0.")
    return MovingAverage(read_law(draw, bits, rank), taps)
