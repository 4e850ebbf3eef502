"""A quadratic fitted to observations by weighted least squares, with the sizes of its errors.

Points are z, in units of the model's radius, around its centre. An observation at distance r has
the variance noise² + (misfit · r³)², the second term being what a quadratic leaves out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._numerics import epsilon, hypot, product


class Sizes(NamedTuple):
    """The hyperparameters: standard deviations in the objective's units, which each fit renews.

    Attributes:
      noise, misfit: Of an observation, at r = 1.
      slope: Of an entry of the gradient.
      anisotropy: Of an entry of the Hessian, less its mean curvature.
    """

    noise: jax.Array
    misfit: jax.Array
    slope: jax.Array
    anisotropy: jax.Array

    def at(self, r2: jax.Array) -> jax.Array:
        """Return the standard deviation of observations at these squared distances."""
        return hypot(self.noise, self.misfit * (r2 + c.NEAR**2) ** 1.5)


class Rows(NamedTuple):
    """What is fitted: the `features` of each observation as columns, its ‖z‖², value and weight."""

    features: jax.Array
    r2: jax.Array
    values: jax.Array
    weights: jax.Array


class Terms(NamedTuple):
    """Where each kind of coefficient lies among the `features`."""

    level: int
    slope: slice
    mean_curvature: int
    cubic: slice
    anisotropy: slice

    @classmethod
    def of(cls, d: int) -> Terms:
        """Return the places for d parameters."""
        return cls(
            level=0,
            slope=slice(1, d + 1),
            mean_curvature=d + 1,
            cubic=slice(d + 2, 2 * d + 2),
            anisotropy=slice(2 * d + 2, None),
        )


class Fit(NamedTuple):
    """m(z) = value + gradient·z + z·hessian·z/2.

    Attributes:
      root: R such that RᵀR is the covariance of the coefficients of `features`, over `unit`².
      unit: The size of an observation's error near the border of the region.
      sizes: Those for the next fit.
      scores: Each row's studentized residual, in standard deviations.
    """

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    root: jax.Array
    unit: jax.Array
    sizes: Sizes
    scores: jax.Array


def features(z: jax.Array) -> jax.Array:
    """Return 1, z, ‖z‖²/2, ‖z‖² z and the terms of the Hessian. Points are columns.

    The cubic terms are those that would otherwise pass for a slope.
    """
    i, j = np.triu_indices(len(z))
    factors = np.where(i == j, 0.5, math.sqrt(0.5)).astype(z.dtype)
    terms = factors[:, None] * z[i] * z[j]
    r2 = jnp.sum(z**2, axis=0, keepdims=True)
    return jnp.concatenate([jnp.ones_like(r2), z, r2 / 2, r2 * z, terms])


def outlier_weights(scores: jax.Array) -> jax.Array:
    """Return the weights of observations that lie so many standard deviations off."""
    return 1 / (1 + (scores / c.OUTLIER) ** 2)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """Return the inverse of the Cholesky factor."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


class _Posterior(NamedTuple):
    """The coefficients in units of the errors, and how well the rows fix them.

    Attributes:
      mean, root: Their mean, and R such that RᵀR is their covariance.
      prior: The precision of each one's prior.
      freedom: 1 less each row's leverage: the share of its error that the fit has not absorbed.
      scores: As in `Fit`.
    """

    mean: jax.Array
    root: jax.Array
    prior: jax.Array
    freedom: jax.Array
    scores: jax.Array


def fit(rows: Rows, sizes: Sizes, d: int) -> Fit:
    """Fit the rows, and take one step of MacKay's iteration for the sizes."""
    terms = Terms.of(d)
    unit = hypot(sizes.noise, sizes.misfit)
    posterior = _solve(rows, sizes, unit, _prior(sizes, unit, d))
    return Fit(
        value=unit * posterior.mean[terms.level],
        gradient=unit * posterior.mean[terms.slope],
        hessian=unit * _hessian(posterior.mean, d),
        root=posterior.root,
        unit=unit,
        sizes=_next_sizes(rows, sizes, posterior, d),
        scores=posterior.scores,
    )


def _prior(sizes: Sizes, unit: jax.Array, d: int) -> jax.Array:
    """Return the precision of each coefficient's prior."""
    flat = c.FLAT_PRIOR * jnp.maximum(jnp.maximum(sizes.slope, sizes.anisotropy), unit)
    cubic = jnp.clip(c.CUBIC * sizes.noise / unit, epsilon(unit), sizes.misfit / unit)
    deviations = [
        jnp.full(1, flat / unit),
        jnp.full(d, sizes.slope / unit),
        jnp.full(1, flat / unit),
        jnp.full(d, cubic),
        jnp.full(d * (d + 1) // 2, sizes.anisotropy / unit),
    ]
    return (1 / jnp.concatenate(deviations)) ** 2


def _solve(rows: Rows, sizes: Sizes, unit: jax.Array, prior: jax.Array) -> _Posterior:
    """Solve the normal equations of the weighted rows and the prior."""
    eps = epsilon(unit)
    scaling = jnp.sqrt(rows.weights) * (unit / sizes.at(rows.r2))
    design = rows.features * scaling[None]
    target = jnp.clip(rows.values / unit * scaling, -1 / eps**2, 1 / eps**2)

    # Equilibrated and with a ridge of a few roundings, the normal equations suit float32 too.
    gram = product(design, design.T)
    diagonal = jnp.diagonal(gram) * (1 + 2 * len(prior) * eps) + prior + eps**2
    norms = lax.rsqrt(diagonal)
    identity = np.eye(len(prior), dtype=bool)
    equilibrated = jnp.where(identity, 1, gram * norms[:, None] * norms[None])
    root = inverse_root(equilibrated) * norms[None]
    whitened = product(root, design)
    mean = product(product(whitened, target), root)

    freedom = jnp.clip(1 - jnp.sum(whitened**2, axis=0), math.sqrt(eps), 1)
    residual = target - product(mean, design)
    scores = residual * lax.rsqrt(freedom * jnp.maximum(rows.weights, eps**2))
    return _Posterior(mean, root, prior, freedom, scores)


def _hessian(coefficients: jax.Array, d: int) -> jax.Array:
    """Return the symmetric matrix for which the coefficients of `features` stand."""
    terms = Terms.of(d)
    places = np.zeros((d, d), int)
    places[np.triu_indices(d)] = np.arange(d * (d + 1) // 2)
    entries = coefficients[terms.anisotropy][np.maximum(places, places.T)]
    diagonal = entries + coefficients[terms.mean_curvature]
    return jnp.where(np.eye(d, dtype=bool), diagonal, entries * math.sqrt(0.5))


def _next_sizes(rows: Rows, sizes: Sizes, posterior: _Posterior, d: int) -> Sizes:
    """Scale each size by the ratio of the squares that it explains to those that it should."""

    def renewed(size: jax.Array, found: jax.Array, expected: jax.Array) -> jax.Array:
        ratio = jnp.sqrt((jnp.sum(found) + 1) / (jnp.sum(expected) + 1))
        return size * jnp.clip(ratio, 1 / c.SIZE_CHANGE, c.SIZE_CHANGE)

    terms = Terms.of(d)
    explained = posterior.prior * posterior.mean**2
    determined = 1 - posterior.prior * jnp.sum(posterior.root**2, axis=0)
    squares = jnp.minimum(posterior.scores**2, c.LARGEST_ERROR**2)
    nearness = 1 / (1 + rows.r2 / c.ERROR_RANGE**2) ** 2
    counts = jnp.where(rows.weights > 0, posterior.freedom, 0) * nearness
    of_noise = counts * (sizes.noise / sizes.at(rows.r2)) ** 2
    of_misfit = counts - of_noise

    noise = renewed(sizes.noise, of_noise * squares, of_noise)
    misfit = renewed(
        sizes.misfit,
        jnp.sum(of_misfit * squares) + jnp.sum(explained[terms.cubic]),
        jnp.sum(of_misfit) + jnp.sum(determined[terms.cubic]),
    )
    slope = renewed(sizes.slope, explained[terms.slope], determined[terms.slope])
    anisotropy = renewed(
        sizes.anisotropy, explained[terms.anisotropy], determined[terms.anisotropy]
    )
    # A size must not fall so far below what the data can detect that it never comes back.
    detectable = hypot(noise * lax.rsqrt(jnp.sum(counts) / d + 1) / 2, misfit)
    return Sizes(noise, misfit, jnp.maximum(slope, detectable), jnp.maximum(anisotropy, detectable))
