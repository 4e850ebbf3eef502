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

from spsa_jax._auto import _constants as c
from spsa_jax._auto._geometry import hypot
from spsa_jax._xla._switch import on_cpu

# LAPACK takes blocks of up to this size.
_BLOCK = 30


class Sizes(NamedTuple):
    """Standard deviations, in the objective's units, which each fit estimates anew.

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


class Fit(NamedTuple):
    """m(z) = value + gradient·z + z·hessian·z/2.

    Attributes:
      root: R such that RᵀR is the covariance of the coefficients of `features`, over `unit`².
      unit: See `root`.
      sizes: Those for the next fit.
      scores: Each row's error when it is left out, in standard deviations.
    """

    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    root: jax.Array
    unit: jax.Array
    sizes: Sizes
    scores: jax.Array


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a @ b`, in full precision on any device."""
    if a.ndim == 2 and b.ndim == 2 and len(a) > 1:
        return jnp.matmul(a, b, precision="highest")
    # As a sum, a product with one vector fuses with the work around it.
    if b.ndim == 1:
        return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
    return jnp.sum(a[..., None] * jnp.broadcast_to(b, (*a.shape, b.shape[1])), axis=-2)


def features(z: jax.Array) -> jax.Array:
    """Return 1, z, ‖z‖²/2, ‖z‖² z and the terms of the Hessian. Points are columns.

    The cubic terms are those that would otherwise pass for a slope.
    """
    i, j = np.triu_indices(len(z))
    terms = np.where(i == j, 0.5, math.sqrt(0.5)).astype(z.dtype)[:, None] * z[i] * z[j]
    r2 = jnp.sum(z**2, axis=0, keepdims=True)
    return jnp.concatenate([jnp.ones_like(r2), z, r2 / 2, r2 * z, terms])


def trust(scores: jax.Array) -> jax.Array:
    """Return the weights of observations that lie so many standard deviations off."""
    # Mild, so that skewed noise keeps its mean. A gross outlier still counts for nothing.
    return 1 / (1 + (scores / (2 * c.SIGNIFICANT)) ** 2)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """Return the inverse of the Cholesky factor."""
    if len(matrix) <= _BLOCK:
        return _at_once(matrix)
    return on_cpu("small_blocks", _by_blocks, matrix, elsewhere=_at_once)


def _at_once(matrix: jax.Array) -> jax.Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _by_blocks(matrix: jax.Array) -> jax.Array:
    """Work on blocks that are too small for LAPACK to share out among threads."""
    if len(matrix) <= _BLOCK:
        return _at_once(matrix)
    half = len(matrix) // 2
    first = _by_blocks(matrix[:half, :half])
    coupling = product(matrix[half:, :half], first.T)
    second = _by_blocks(matrix[half:, half:] - product(coupling, coupling.T))
    corner = -product(second, product(coupling, first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


def fit(
    rows: jax.Array, r2: jax.Array, y: jax.Array, weights: jax.Array, sizes: Sizes, d: int
) -> Fit:
    """Fit `y` to the columns of `rows`, and take one step of MacKay's iteration for the sizes."""
    count, eps = len(rows), float(jnp.finfo(y.dtype).eps)
    unit = hypot(sizes.noise, sizes.misfit)
    deviation = sizes.at(r2)
    scaling = jnp.sqrt(weights) * unit / deviation
    design, target = rows * scaling[None], jnp.clip(y / unit * scaling, -1 / eps**2, 1 / eps**2)
    # Without noise the nearest points fix the slope, and cubic terms would only blur it.
    cubic_size = jnp.clip(c.RECENT * sizes.noise, eps * unit, sizes.misfit)
    loose = c.RECENT * jnp.maximum(jnp.maximum(sizes.slope, sizes.anisotropy), unit)
    spreads = [(loose, 1), (sizes.slope, d), (loose, 1), (cubic_size, d)]
    spreads.append((sizes.anisotropy, count - 2 * d - 2))
    prior = jnp.concatenate([jnp.full(length, (unit / size) ** 2) for size, length in spreads])

    # Equilibrated and with a ridge of a few roundings, the normal equations suit float32 too.
    gram = product(design, design.T)
    diagonal = jnp.diagonal(gram) * (1 + 2 * count * eps) + prior + eps**2
    identity, norms = np.eye(count, dtype=bool), lax.rsqrt(diagonal)
    root = inverse_root(jnp.where(identity, 1, gram * norms[:, None] * norms[None])) * norms[None]
    whitened = product(root, design)
    beta = product(product(whitened, target), root)

    free = jnp.clip(1 - jnp.sum(whitened**2, axis=0), math.sqrt(eps), 1)
    residual = target - product(beta, design)
    scores = residual * lax.rsqrt(free * jnp.maximum(weights, eps**2))

    def renewed(size: jax.Array, found: jax.Array, expected: jax.Array) -> jax.Array:
        return size * jnp.sqrt(jnp.clip((jnp.sum(found) + 1) / (jnp.sum(expected) + 1), 1 / 4, 4))

    # Far points say little about the errors near the centre.
    counted = jnp.where(weights > 0, free, 0) / (1 + r2 / c.SIGNIFICANT**2) ** 2
    squares, noise_share = (
        jnp.minimum(scores**2, (c.SIGNIFICANT + 1) ** 2),
        (sizes.noise / deviation) ** 2,
    )
    determined = 1 - prior * jnp.sum(root**2, axis=0)
    linear, cubic, curved = slice(1, d + 1), slice(d + 2, 2 * d + 2), slice(2 * d + 2, None)
    explained, total = prior * beta**2, jnp.sum
    noise = renewed(sizes.noise, counted * noise_share * squares, counted * noise_share)
    share = counted * (1 - noise_share)
    misfit = renewed(
        sizes.misfit,
        total(share * squares) + total(explained[cubic]),
        total(share) + total(determined[cubic]),
    )
    # A size must not fall so far below what the data can detect that it never comes back.
    detectable = hypot(noise * lax.rsqrt(jnp.sum(counted) / d + 1) / 2, misfit)
    slope, anisotropy = (
        jnp.maximum(renewed(size, explained[part], determined[part]), detectable)
        for size, part in ((sizes.slope, linear), (sizes.anisotropy, curved))
    )

    i, j = np.indices((d, d))
    place = np.zeros((d, d), int)
    place[np.triu_indices(d)] = np.arange(count - 2 * d - 2)
    terms = beta[curved][np.maximum(place, place.T)]
    hessian = jnp.where(i == j, terms + beta[d + 1], terms * math.sqrt(0.5))
    sizes = Sizes(noise, misfit, slope, anisotropy)
    return Fit(unit * beta[0], unit * beta[linear], unit * hessian, root, unit, sizes, scores)
