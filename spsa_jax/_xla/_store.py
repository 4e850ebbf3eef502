"""Make XLA's CPU compiler store a value, where it would compute it again for each reader."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._util import _checks
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch

# Older compilers fuse across barriers.
_HEEDS_BARRIERS = jax.__version_info__ >= (0, 12)


def in_loop(array: jax.Array, hidden_one: Callable[[np.dtype], jax.Array]) -> jax.Array:
    """Store a small array within a step, given a 1 that the compiler cannot see."""
    if _HEEDS_BARRIERS:
        return lax.optimization_barrier(array)
    if array.dtype == bool:
        return in_loop(array.astype(jnp.float32), hidden_one) > 0
    return lax.div(array, hidden_one(array.dtype))  # They never repeat a division.


def stored(point: PyTree) -> PyTree:
    """Store a probe, lest a bias be drawn again for every row of the batch."""

    def behind_a_branch(point: PyTree) -> PyTree:
        # The branch never taken must look costly, or both would be inlined.
        never = lambda tree: jax.tree.map(jnp.exp, tree)
        return lax.cond(lax.optimization_barrier(True), lambda tree: tree, never, point)

    if not (_checks.is_traced(point) and _switch.is_on("store_probe")):
        return point
    store = lax.optimization_barrier if _HEEDS_BARRIERS else behind_a_branch
    return lax.platform_dependent(point, cpu=store, default=lambda tree: tree)
