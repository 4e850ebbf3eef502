"""How `tracking` learns when a probe shows in the observations: the plant's impulse response.

Near a minimum a wider probe raises the cost, so the answer to the dither s has a known sign. Far
from it the slope drowns that answer, but shows the response itself. docs/tracking.md has the
equations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._trees._tree import ratio

# These hold a delay of eight samples, or nearly all of a lag of eight.
LAGS = 12
# An answer to the dither counts by so much as it exceeds so many standard errors.
_STANDARD_ERRORS = 1.9
# Its mean starts as if so many steps had shown none, and remembers so many.
_FIRST_COUNT = 20
_LONGEST_COUNT = 5000
# The slopes forget at this rate over d.
_RATE_OF_SLOPES = 0.03
# While the scatter grows, all surprises are large. Unless cut to this, they pass for slopes.
_LARGEST_IN_SLOPES = 2.0
# The steepest counts once its length is so far above the √d of chance, and with this weight.
_SLOPE_MARGIN = 2.5
_SLOPE_WEIGHT = 2.0
# With no evidence, a lag k has the weight 0.28 · 0.76^k.
_PRIOR = 0.28
_PRIOR_DECAY = 0.76
# Steps have this share of their length with no evidence, and half the rest with this much.
_LEAST_TRUST = 0.25
_HALF_TRUST = 3.0


class Response(NamedTuple):
    """The last probes, and how the surprises have gone with them. Each has a row for each lag.

    Attributes:
      directions, dithers: ξ and s, newest first.
      answers: h, the mean of z s.
      tally: n, the steps in that mean.
      slopes: G, a running sum of z ξ, whose entries have a variance of 1 by chance.
    """

    directions: jax.Array
    dithers: jax.Array
    answers: jax.Array
    tally: jax.Array
    slopes: jax.Array

    @classmethod
    def empty(cls, size: int, dtype: np.dtype) -> Response:
        """Return what is known before the first probe."""
        rows, numbers = jnp.zeros((LAGS, size), dtype), jnp.zeros(LAGS, dtype)
        return cls(rows, numbers, numbers, jnp.full((), _FIRST_COUNT, dtype), rows)

    @property
    def rate_of_slopes(self) -> float:
        return _RATE_OF_SLOPES / self.slopes.shape[-1]

    def after_probe(self, direction: jax.Array, dither: jax.Array) -> Response:
        """Take in a step's probe."""
        return self._replace(
            directions=jnp.concatenate([direction[None], self.directions[:-1]]),
            dithers=jnp.concatenate([dither[None], self.dithers[:-1]]),
        )

    def after_surprise(self, surprise: jax.Array, weight: jax.Array) -> Response:
        """Take in its surprise. `weight`, up to 1, is how well the dither could show in that."""
        tally = jnp.minimum(self.tally + weight, _LONGEST_COUNT)
        rate = self.rate_of_slopes
        clipped = jnp.clip(surprise, -_LARGEST_IN_SLOPES, _LARGEST_IN_SLOPES)
        fresh = math.sqrt(rate * (2 - rate)) * clipped * self.directions
        return self._replace(
            answers=self.answers + weight / tally * (surprise * self.dithers - self.answers),
            tally=tally,
            slopes=(1 - rate) * self.slopes + fresh,
        )

    def weights(self) -> tuple[jax.Array, jax.Array]:
        """Return w, the weights of the lags, of length 1, and the trust t that they have earned."""
        squares = jnp.sum(self.slopes**2, axis=1)
        most = jnp.max(squares)
        steepest = jnp.sum(jnp.where((squares == most)[:, None], self.slopes, 0), axis=0)
        excess = jnp.sqrt(jnp.maximum(most, 1)) - math.sqrt(len(steepest)) - _SLOPE_MARGIN
        alike = ratio(jnp.sum(self.slopes * steepest[None], axis=1), most)
        of_slopes = _SLOPE_WEIGHT * jnp.maximum(excess, 0) * jnp.maximum(alike, 0)
        of_dither = jnp.maximum(self.answers * jnp.sqrt(self.tally) - _STANDARD_ERRORS, 0)

        evidence = of_dither + of_slopes
        weights = evidence + (_PRIOR * _PRIOR_DECAY ** np.arange(LAGS)).astype(evidence.dtype)
        strength = jnp.sum(evidence**2)
        trust = _LEAST_TRUST + (1 - _LEAST_TRUST) * strength / (strength + _HALF_TRUST)
        return weights / jnp.sqrt(jnp.sum(weights**2)), trust
