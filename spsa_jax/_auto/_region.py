"""The least value of a convex quadratic within the unit ball and the bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto._fit import inverse_root, product
from spsa_jax._auto._geometry import epsilon

# The multiples of the slope among which the ball's Lagrange multiplier is chosen.
_MULTIPLIERS = np.append(0, 2.0 ** np.arange(-12, 0.1, 0.25))
# Passes that settle which walls hold a step back.
_WALL_PASSES = 3


class Walls(NamedTuple):
    """The bounds, as low ≤ normals · z ≤ high."""

    normals: jax.Array
    low: jax.Array
    high: jax.Array


class _Solution(NamedTuple):
    """A step, the slope that no wall holds, the damped curvatures, and each wall's multiplier."""

    step: jax.Array
    free_slopes: jax.Array
    damped: jax.Array
    forces: jax.Array


def _damped(curvatures: jax.Array, slopes: jax.Array) -> jax.Array:
    """Return the curvatures, raised just enough for the Newton step to be at most 1 long."""
    multipliers = jnp.linalg.norm(slopes) * _MULTIPLIERS.astype(slopes.dtype)
    options = curvatures[None] + multipliers[:, None]
    too_long = jnp.sum((slopes[None] / options) ** 2, axis=1) > 1
    return options[jnp.minimum(jnp.sum(too_long), len(options) - 1)]


def minimize(
    curvatures: jax.Array, slopes: jax.Array, walls: Walls | None
) -> tuple[jax.Array, jax.Array]:
    """Return the z that minimizes Σ slope·z + curvature·z²/2, and the slope that no wall holds.

    The z may still cross the walls a little.
    """
    damped = _damped(curvatures, slopes)
    if walls is None:
        return -slopes / damped, slopes

    def settle(_: int, last: _Solution) -> _Solution:
        forces = _forces(walls, slopes, last)
        free_slopes = slopes - product(forces, walls.normals)
        step = -free_slopes / last.damped
        return _Solution(step, free_slopes, _damped(curvatures, free_slopes), forces)

    first = _Solution(slopes, slopes, damped, jnp.zeros_like(slopes))
    found = jax.lax.fori_loop(0, _WALL_PASSES, settle, first)
    shortening = jax.lax.rsqrt(jnp.maximum(jnp.sum(found.step**2), 1))
    return found.step * shortening, found.free_slopes


def _forces(walls: Walls, slopes: jax.Array, last: _Solution) -> jax.Array:
    """Return the multipliers that hold the step on the walls that it would cross."""
    identity = np.eye(len(slopes), dtype=slopes.dtype)
    compliance = product(walls.normals / last.damped[None], walls.normals.T)
    own = jnp.sum(identity * compliance, axis=0)
    unheld = product(walls.normals, -slopes / last.damped)
    # Where each coordinate would end if all walls but its own held.
    end = unheld + product(compliance, last.forces) - own * last.forces
    wall = jnp.clip(end, walls.low, walls.high)
    active = wall != end
    system = jnp.where(active[:, None] & active[None], compliance, 0)
    system += identity * jnp.where(active, math.sqrt(epsilon(end)) * own, 1)[None]
    root = inverse_root(system)
    return product(product(root, jnp.where(active, wall - unheld, 0)), root)
