"""The trust-region subproblem: a convex quadratic's minimum in the unit ball and the bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto._fit import inverse_root
from spsa_jax._methods._auto._numerics import epsilon, product

# The multiples of the slope among which the ball's Lagrange multiplier is chosen.
_DAMPINGS = np.append(0, 2.0 ** np.arange(-12, 0.1, 0.25))
# The passes of the active-set method, which settles which bounds hold a step back.
_ACTIVE_SET_PASSES = 3


class LinearBounds(NamedTuple):
    """The bounds, as low ≤ normals · z ≤ high."""

    normals: jax.Array
    low: jax.Array
    high: jax.Array


class _Solution(NamedTuple):
    """A step, the projected gradient, the damped curvatures, and each bound's multiplier."""

    step: jax.Array
    free_slopes: jax.Array
    damped: jax.Array
    multipliers: jax.Array


def _damped(curvatures: jax.Array, slopes: jax.Array) -> jax.Array:
    """Return the curvatures, raised just enough for the Newton step to be at most 1 long."""
    dampings = jnp.linalg.norm(slopes) * _DAMPINGS.astype(slopes.dtype)
    options = curvatures[None] + dampings[:, None]
    too_long = jnp.sum((slopes[None] / options) ** 2, axis=1) > 1
    return options[jnp.minimum(jnp.sum(too_long), len(options) - 1)]


def minimize(
    curvatures: jax.Array, slopes: jax.Array, bounds: LinearBounds | None
) -> tuple[jax.Array, jax.Array]:
    """Return the z that minimizes Σ slope·z + curvature·z²/2, and the projected gradient.

    The z may still cross the bounds a little.
    """
    damped = _damped(curvatures, slopes)
    if bounds is None:
        return -slopes / damped, slopes

    def settle(_: int, last: _Solution) -> _Solution:
        multipliers = _multipliers(bounds, slopes, last)
        free_slopes = slopes - product(multipliers, bounds.normals)
        step = -free_slopes / last.damped
        return _Solution(step, free_slopes, _damped(curvatures, free_slopes), multipliers)

    first = _Solution(
        step=slopes, free_slopes=slopes, damped=damped, multipliers=jnp.zeros_like(slopes)
    )
    found = jax.lax.fori_loop(0, _ACTIVE_SET_PASSES, settle, first)
    shortening = jax.lax.rsqrt(jnp.maximum(jnp.sum(found.step**2), 1))
    return found.step * shortening, found.free_slopes


def _multipliers(bounds: LinearBounds, slopes: jax.Array, last: _Solution) -> jax.Array:
    """Return the Lagrange multipliers that hold the step on the bounds that it would cross."""
    identity = np.eye(len(slopes), dtype=slopes.dtype)
    # How far each coordinate moves for a unit of each multiplier.
    response = product(bounds.normals / last.damped[None], bounds.normals.T)
    own_response = jnp.sum(identity * response, axis=0)
    unbounded = product(bounds.normals, -slopes / last.damped)
    # Where each coordinate would end if all bounds but its own held.
    end = unbounded + product(response, last.multipliers) - own_response * last.multipliers
    clipped = jnp.clip(end, bounds.low, bounds.high)
    active = clipped != end
    system = jnp.where(active[:, None] & active[None], response, 0)
    ridge = math.sqrt(epsilon(end)) * own_response
    system += identity * jnp.where(active, ridge, 1)[None]
    root = inverse_root(system)
    return product(product(root, jnp.where(active, clipped - unbounded, 0)), root)
