"""The loss at the points of one step. A low-rank probe of a large leaf is left as its factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax

from spsa_jax._util import _checks, _low_rank, _sharding, _tree
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch
from spsa_jax._xla._factored import Perturbed
from spsa_jax._xla._store import stored

# A smaller leaf is quicker to perturb than a batch is to multiply by its factors.
_LARGE_LEAF = 2**12


class Probes:
    """Evaluates `loss(point) -> (value, extras)` near `params`, one point at a time.

    `loss` must take points of which leaves are `Perturbed`.

    Attributes:
      extras: Those of the first point.
      are_factored: Whether `at_probe` has left a probe as its factors.
    """

    def __init__(self, loss: Callable[[PyTree], tuple[jax.Array, PyTree]], params: PyTree) -> None:
        self._loss = loss
        self._params = params
        self.extras: PyTree = None
        self.are_factored = False

    def at(self, point: PyTree) -> jax.Array:
        """Return the loss at a point in working precision, of which leaves may be `Perturbed`."""

        def rounded(p: jax.Array, x: Any) -> jax.Array | None:
            return None if isinstance(x, Perturbed) else x.astype(p.dtype)

        made = stored(jax.tree.map(rounded, self._params, point))
        point = jax.tree.map(lambda _, x, a: x if a is None else a, self._params, point, made)
        return self._value(point)

    def at_center(self) -> jax.Array:
        """Return the loss at θ."""
        return self._value(self._params)

    def at_probe(self, point: PyTree, xi: PyTree, distance: Any) -> jax.Array:
        """Return the loss at an estimator's point, which is θ + distance · ξ but for rounding.

        In half precision its probe was widened coordinate by coordinate, and has no low rank.
        """

        def leaf(p: jax.Array, x: jax.Array, xi: Any) -> Any:
            if _stays_factored(p, xi) and p.dtype == _tree.working_dtype(p):
                self.are_factored = True
                return Perturbed(p, xi.times(distance), p.dtype)
            return x

        return self.at(jax.tree.map(leaf, self._params, point, xi))

    def at_offset(self, offset: PyTree) -> jax.Array:
        """Return the loss at θ + offset."""

        def leaf(p: jax.Array, offset: Any) -> Any:
            if _stays_factored(p, offset):
                return Perturbed(p, offset, p.dtype)
            change = _sharding.like(p, _low_rank.dense, offset)
            return p.astype(change.dtype) + change

        return self.at(jax.tree.map(leaf, self._params, offset))

    def _value(self, point: PyTree) -> jax.Array:
        value, extras = self._loss(point)
        if self.extras is None:
            self.extras = extras
        return value


def _stays_factored(leaf: jax.Array, offset: Any) -> bool:
    """Tell whether a probe is best not made. Outside a trace the loss may not be JAX code."""
    is_worthwhile = _low_rank.is_low_rank(offset) and leaf.size >= _LARGE_LEAF
    return is_worthwhile and _checks.is_traced(offset) and _switch.is_on("factored_probe")
