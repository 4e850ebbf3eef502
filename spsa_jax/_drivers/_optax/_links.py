"""Find out what the later links of an optax chain do to our updates, from a few coordinates.

The parameters of the next step show how far those coordinates really moved. Their move Δ is fitted
to our updates u as Δ[n] = f u[n] + g u[n−1] + β Δ[n−1], which covers rates, schedules and momentum
of either kind. The fit is made on differences from step to step, in which weight decay cancels.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core._method import Uptake
from spsa_jax._drivers._optax import _witnesses
from spsa_jax._trees import _tree
from spsa_jax._trees._tree import ratio
from spsa_jax._trees._types import PyTree

# The share of the earlier equations that is kept when new ones come.
_KEPT = 0.9
# Without momentum the fit has no one solution. This share of its weight goes to the belief that
# updates are applied as they are, which is enough for float32.
_PRIOR = 1e-4
# Momentum is taken to be at most this.
_MOST_MOMENTUM = 0.99


class Links(NamedTuple):
    """What has been seen of the later links.

    Attributes:
      witnesses: The watched coordinates before the last step, in a row for each leaf.
      sent: Our last three updates of them, newest first.
      moved: Likewise their two moves before the last.
      moments: The normal equations of the fit, for (f − 1, g, β).
      is_held: Whether a leaf stayed as it was when others took their updates.
    """

    witnesses: jax.Array
    sent: jax.Array
    moved: jax.Array
    moments: jax.Array
    is_held: jax.Array

    @classmethod
    def first(cls, params: PyTree) -> Links:
        """Return what is known before the first step."""
        shape = len(jax.tree.leaves(params)), _witnesses.WITNESSES
        dtype = _tree.working_dtype(params)
        return cls(
            witnesses=jnp.zeros(shape, dtype),
            sent=jnp.zeros((3, *shape), dtype),
            moved=jnp.zeros((2, *shape), dtype),
            moments=jnp.zeros((3, 4), dtype),
            is_held=jnp.zeros(shape[0], bool),
        )

    def see(self, witnesses: jax.Array) -> Links:
        """Take in where the last step has led the witnesses."""
        has_begun = jnp.any(self.witnesses != 0) | jnp.any(self.sent != 0)
        move = jnp.where(has_begun, witnesses - self.witnesses, 0)
        has_moved = jnp.any(move != 0, axis=1)
        was_sent = jnp.any(self.sent[0] != 0, axis=1)
        # If no leaf moves, a link is saving the updates up or has a rate of zero.
        is_held = ~has_moved & (self.is_held | (was_sent & jnp.any(has_moved & was_sent)))

        moves = jnp.concatenate([move[None], self.moved])
        update, earlier_update = self.sent[:-1] - self.sent[1:]
        change, earlier_change = moves[:-1] - moves[1:]
        terms = jnp.stack([update, earlier_update, earlier_change, change - update])
        counts = (was_sent & ~is_held)[:, None]
        # Each equation has the same weight, whatever the units of its leaf.
        equations = jnp.where(counts, ratio(terms, jnp.max(abs(terms), 0, keepdims=True)), 0)
        products = jnp.sum(equations[:3, None] * equations[None], axis=(2, 3))
        moments = jnp.where(jnp.any(counts), _KEPT * self.moments + products, self.moments)
        return Links(witnesses, self.sent, moves[:-1], moments, is_held)

    def send(self, change: jax.Array) -> Links:
        """Take in how far our own updates would move the witnesses."""
        return self._replace(sent=jnp.concatenate([change[None], self.sent[:-1]]))

    def uptake(self) -> Uptake:
        """Return what becomes of an update."""
        # Cramer's rule on scalars, since a library's solver would cost more than a small step.
        *matrix, wanted = ([self.moments[row, column] for row in range(3)] for column in range(4))
        for i, column in enumerate(matrix):
            column[i] += _PRIOR * (column[i] + _PRIOR)
        determinant = _determinant(matrix)
        excess, delayed, momentum = (
            ratio(_determinant([*matrix[:i], wanted, *matrix[i + 1 :]]), determinant)
            for i in range(3)
        )
        at_once = jnp.maximum(1 + excess, 0)
        next_step = jnp.maximum(delayed + momentum * at_once, 0)
        in_the_end = at_once + next_step / (1 - jnp.clip(momentum, 0, _MOST_MOMENTUM))
        return Uptake(self.is_held, at_once, in_the_end)


def _determinant(columns: list[list[jax.Array]]) -> jax.Array:
    a, b, c = columns
    first, second, third = (a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))
    return first + second + third
