"""The least value of a convex quadratic within the unit ball and the bounds."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._auto._fit import inverse_root, product

# The multiples of the slope among which the ball's Lagrange multiplier is chosen.
_MULTIPLIERS = np.append(0, 2.0 ** np.arange(-12, 0.1, 0.25))
# Passes that settle which walls hold a step back.
_WALL_PASSES = 3


def _damped(curvatures: jax.Array, slopes: jax.Array) -> jax.Array:
    """Return the curvatures, raised just enough for the Newton step to be at most 1 long."""
    options = (
        curvatures[None] + jnp.linalg.norm(slopes) * _MULTIPLIERS.astype(slopes.dtype)[:, None]
    )
    too_long = jnp.sum((slopes[None] / options) ** 2, axis=1) > 1
    return options[jnp.minimum(jnp.sum(too_long), len(options) - 1)]


def minimize(
    curvatures: jax.Array, slopes: jax.Array, walls: tuple[jax.Array, jax.Array, jax.Array] | None
) -> tuple[jax.Array, jax.Array]:
    """Return the z that minimizes Σ slope·z + curvature·z²/2, and the slope that no wall holds.

    `walls` is (N, low, high), for low ≤ N z ≤ high. The z may still cross them a little.
    """
    damped = _damped(curvatures, slopes)
    if walls is None:
        return -slopes / damped, slopes
    (normals, low, high), identity = walls, np.eye(len(slopes), dtype=slopes.dtype)

    # Walls that the step would cross become equations, whose multipliers tilt the slope.
    def settle(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        _, _, damped, force = carry  # type: ignore[assignment]
        give, free = product(normals / damped[None], normals.T), product(normals, -slopes / damped)
        own = jnp.sum(identity * give, axis=0)
        end = free + product(give, force) - own * force
        wall = jnp.clip(end, low, high)
        active, ridge = wall != end, math.sqrt(float(jnp.finfo(end.dtype).eps))
        system = jnp.where(active[:, None] & active[None], give, 0)
        system += identity * jnp.where(active, ridge * own, 1)[None]
        root = inverse_root(system)
        force = product(product(root, jnp.where(active, wall - free, 0)), root)
        held = slopes - product(force, normals)
        return -held / damped, held, _damped(curvatures, held), force

    step, held, _, _ = jax.lax.fori_loop(
        0, _WALL_PASSES, settle, (slopes, slopes, damped, 0 * slopes)
    )
    return step * jax.lax.rsqrt(jnp.maximum(jnp.sum(step**2), 1)), held
