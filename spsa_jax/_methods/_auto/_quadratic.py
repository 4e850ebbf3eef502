"""What a fit says: its principal axes, the step that it advises, and how far it can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto import _region
from spsa_jax._methods._auto._fit import Fit, Terms, features
from spsa_jax._methods._auto._numerics import epsilon, product


class Quadratic(NamedTuple):
    """A fitted quadratic in z, with values in units of `Fit.unit`.

    Attributes:
      gradient, hessian: Its coefficients.
      curvatures, axes: The eigenvalues of the Hessian, rising, and its eigenvectors as columns.
      root: As in `Fit`.
      covariance: That of the gradient.
      slope_error, curvature_error: The standard errors of a slope and of an eigenvalue.
      noise: The standard deviation of an observation at the centre.
    """

    gradient: jax.Array
    hessian: jax.Array
    curvatures: jax.Array
    axes: jax.Array
    root: jax.Array
    covariance: jax.Array
    slope_error: jax.Array
    curvature_error: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, fit: Fit) -> Quadratic:
        """Return the quadratic of a fit."""
        d = len(fit.gradient)
        terms = Terms.of(d)
        hessian = fit.hessian / fit.unit
        # Equal eigenvalues would make derivatives NaN.
        spacing = epsilon(hessian) * (1 + jnp.max(abs(hessian)))
        apart = spacing * np.diag(np.arange(d)).astype(hessian.dtype)
        curvatures, axes = jnp.linalg.eigh(hessian + apart, symmetrize_input=False)
        slope_root = fit.root[:, terms.slope]
        covariance = product(slope_root.T, slope_root)
        return cls(
            gradient=fit.gradient / fit.unit,
            hessian=hessian,
            curvatures=curvatures,
            axes=axes,
            root=fit.root,
            covariance=covariance,
            slope_error=jnp.sqrt(jnp.trace(covariance) / d),
            curvature_error=jnp.linalg.norm(fit.root[:, terms.anisotropy]) / d,
            noise=fit.sizes.noise / fit.unit,
        )

    def minimize(
        self, bounds: _region.LinearBounds | None, noisy: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the damped minimizer along the axes, and the size of the projected gradient."""
        slopes = _nonzero(product(self.gradient, self.axes))
        chance = c.CHANCE * self.slope_error
        may_be_chance = noisy & (abs(slopes) < chance) & (self.curvatures < chance)
        damping = jnp.where(
            may_be_chance, c.CHANCE_DAMPING * self.slope_error, c.DAMPING * self.slope_error
        )
        step, free = _region.minimize(jnp.maximum(self.curvatures, 0) + damping, slopes, bounds)
        return step, jnp.linalg.norm(free)

    def significant_decrease(self, z: jax.Array) -> jax.Array:
        """Return the decrease predicted at z, or 0 if the noise or its own error would hide it."""
        decrease = -jnp.sum(z * (self.gradient + product(self.hessian, z) / 2))
        # The level, which is the first coefficient, cancels in a decrease.
        changes = features(z[:, None])[1:, 0]
        error = jnp.linalg.norm(_nonzero(product(self.root[:, 1:], changes)))
        threshold = jnp.maximum(c.TRIAL_SIGNIFICANCE * error, self.noise)
        return jnp.where(decrease > threshold, decrease, 0)

    def log_stretches(self) -> jax.Array:
        """Return the log stretch of each axis that would make the Hessian round, up to ±1."""
        logs = jnp.log(abs(self.curvatures) + self.curvature_error)
        return jnp.clip((jnp.mean(logs) - logs) / 2, -1, 1)

    def effects(self, moves: jax.Array) -> jax.Array:
        """Return how much slope and curvature change the value along each column."""
        curvatures = jnp.sum(moves * product(self.hessian, moves), axis=0)
        return abs(product(self.gradient, moves)) + abs(curvatures)

    def signal(self) -> jax.Array:
        """Return the greater of the slope and the mean curvature, in standard errors."""
        d = len(self.gradient)
        slope = jnp.linalg.norm(_nonzero(self.gradient)) / (self.slope_error * math.sqrt(d))
        curvature_error = jnp.linalg.norm(self.root[:, Terms.of(d).mean_curvature])
        return jnp.maximum(slope, abs(jnp.mean(self.curvatures)) / curvature_error)

    def minimizer_errors(self, directions: jax.Array) -> jax.Array:
        """Return the errors of directions · z at the minimizer, or 0 if there may be none.

        `directions` is given along the axes. The minimizer's covariance is H⁻¹ Cov(g) H⁻¹.
        """
        is_convex = self.curvatures[0] > self.curvature_error
        divisors = jnp.where(is_convex, self.curvatures, 1)
        response = product(directions / divisors[None], self.axes.T)
        variances = jnp.sum(product(response, self.covariance) * response, axis=1)
        return jnp.where(is_convex, jnp.sqrt(variances), 0)


def _nonzero(vector: jax.Array) -> jax.Array:
    """Return the vector, moved off 0, where its norm has no derivative."""
    return vector + epsilon(vector) ** 2
