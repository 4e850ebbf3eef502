"""The loss at the points of one step. A low-rank probe of a large leaf is left as its factors."""

from __future__ import annotations

from typing import Any

import jax

from spsa_jax._evaluators._evaluators import Evaluator, Loss, Series
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla import _sharding, _switch
from spsa_jax._xla._factored import Perturbed
from spsa_jax._xla._store import stored

# A smaller leaf is quicker to perturb than a batch is to multiply by its factors.
_LARGE_LEAF = 2**12


class Probes:
    """Makes points near `params`, of which leaves may be `Perturbed`, and evaluates them.

    Attributes:
      extras: Those of the loss at the first point.
      are_factored: Whether `of_probe` has left a probe as its factors.
    """

    def __init__(self, loss: Loss, params: PyTree, evaluator: Evaluator) -> None:
        self._loss = loss
        self._params = params
        self._evaluator = evaluator
        self.extras: PyTree = None
        self.are_factored = False

    def values(self, *series: Series) -> jax.Array:
        """Return the loss at each point of some series."""
        return self._kept(*self._evaluator(self._loss, series))

    def value(self, point: PyTree) -> jax.Array:
        """Return the loss at a point in working precision, on which the others depend."""
        return self._kept(*self._loss(self.rounded(point)))

    def center(self) -> PyTree:
        """Return θ."""
        return self._params

    def rounded(self, point: PyTree) -> PyTree:
        """Return a point in working precision as the loss takes it."""

        def rounded(p: jax.Array, x: Any) -> jax.Array | None:
            return None if isinstance(x, Perturbed) else x.astype(p.dtype)

        made = stored(jax.tree.map(rounded, self._params, point))
        return jax.tree.map(lambda _, x, a: x if a is None else a, self._params, point, made)

    def of_probe(self, point: PyTree, xi: PyTree, distance: Any) -> PyTree:
        """Return an estimator's point, which is θ + distance · ξ but for rounding.

        In half precision its probe was widened coordinate by coordinate, and has no low rank.
        """

        def leaf(p: jax.Array, x: jax.Array, xi: Any) -> Any:
            if _stays_factored(p, xi) and p.dtype == _tree.working_dtype(p):
                self.are_factored = True
                return Perturbed(p, xi.times(distance), p.dtype)
            return x

        return self.rounded(jax.tree.map(leaf, self._params, point, xi))

    def of_offset(self, offset: PyTree) -> PyTree:
        """Return θ + offset."""

        def leaf(p: jax.Array, offset: Any) -> Any:
            if _stays_factored(p, offset):
                return Perturbed(p, offset, p.dtype)
            change = _sharding.like(p, _low_rank.dense, offset)
            return p.astype(change.dtype) + change

        return self.rounded(jax.tree.map(leaf, self._params, offset))

    def _kept(self, values: jax.Array, extras: PyTree) -> jax.Array:
        if self.extras is None:
            self.extras = extras
        return values


def _stays_factored(leaf: jax.Array, offset: Any) -> bool:
    """Tell whether a probe is best not made. Outside a trace the loss may not be JAX code."""
    is_worthwhile = _low_rank.is_low_rank(offset) and leaf.size >= _LARGE_LEAF
    return is_worthwhile and _checks.is_traced(offset) and _switch.is_on("factored_probe")
