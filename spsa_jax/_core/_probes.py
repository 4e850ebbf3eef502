"""The points θ + s ε ξ of an estimate, and its directions ξ/ε."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from spsa_jax._core._directions import Directions
from spsa_jax._core._points import Points, Series, as_seen, may_stay_factored
from spsa_jax._core._space import Space
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree, Scalar, node, static
from spsa_jax._user import _checks
from spsa_jax._xla import _sharding
from spsa_jax._xla._factored import Perturbed
from spsa_jax._xla._store import after

# Up to this many probes, their sum is written out, and takes no memory beside the new parameters.
# More would compile slowly, so a loop sums them, at the cost of one more leaf.
_SEPARATE_DRAWS = 8


@node
class Slopes(Directions):
    """The directions ξ/ε. The gain is widened in each coordinate that it would not change."""

    params: PyTree
    space: Space
    gain: jax.Array
    draws: Directions

    def __len__(self) -> int:
        return len(self.draws)

    def all(self) -> PyTree:
        return self._divided(self.params, self.draws.all())

    def one(self, number: Any, earlier: jax.Array | None = None) -> PyTree:
        def leaf(x: jax.Array, xi: Any, dense: jax.Array) -> Any:
            return xi.times(1 / self.gain) if self.stays_factored(x) else dense

        xi = self.draws.one(number, earlier)
        dense = _tree.row(self._divided(*self.params_and_row(xi, number, earlier)), 0)
        return jax.tree.map(leaf, self.params, xi, dense)

    def weighted_mean(self, weights: jax.Array) -> PyTree:
        if self.draws.largest() is None:
            return super().weighted_mean(weights)

        def share(number: Any, earlier: jax.Array) -> PyTree:
            xi = self.draws.one(number, earlier)
            row = self._divided(*self.params_and_row(xi, number, earlier))
            return _tree.weighted_mean(weights[number][None] / len(self), row)

        def add(number: jax.Array, total: PyTree) -> PyTree:
            return optax.tree.add(total, share(number, weights[number]))

        if len(self) <= _SEPARATE_DRAWS:
            shares = (share(number, weights[-1]) for number in range(len(self)))
            return functools.reduce(optax.tree.add, shares)
        # Plain zeros would be made before the first probe, and lie beside it.
        zeros = jax.tree.map(lambda x: jnp.full_like(x, 0 * weights[-1]), self.params)
        return lax.fori_loop(0, len(self), add, zeros)

    def largest(self) -> Scalar | None:
        of_draws = self.draws.largest()
        is_factored = any(map(self.stays_factored, jax.tree.leaves(self.params)))
        return of_draws / self.gain if of_draws is not None and is_factored else None

    def stays_factored(self, leaf: jax.Array) -> bool:
        """Tell whether a leaf's probe is left as its factors. A widened one has no low rank."""
        is_exact = self.space.is_plain and not self.space.has_half_precision
        return is_exact and self.draws.has_low_rank(leaf) and may_stay_factored(leaf)

    def params_and_row(self, xi: PyTree, number: Any, earlier: Any) -> tuple[PyTree, PyTree]:
        """Return θ and one ξ in full, on a leading axis."""
        # Within a loop, whatever follows from θ alone would be moved out of it and stored.
        params = after(earlier if _checks.is_traced(number) else None, self.params)
        return params, _tree.as_row(_sharding.like(params, _low_rank.dense, xi))

    def _divided(self, params: PyTree, rows: PyTree) -> PyTree:
        return jax.tree.map(
            lambda e, x: x / e[None], self.space.resolvable(self.gain, params), rows
        )


@node
class Probes(Points):
    """The points θ + s ε ξ, for each s of the stencil and then each ξ, fitted into the bounds."""

    slopes: Slopes
    stencil: tuple[float, ...] = static()

    def __len__(self) -> int:
        return len(self.stencil) * len(self.slopes)

    def all(self) -> PyTree:
        points = self._along(self.slopes.params, self.slopes.draws.all(), self.stencil)
        return self.slopes.space.rounded(points)

    def series(self, space: Space) -> list[Series]:
        return [Series(self._point, len(self))]

    def _along(self, params: PyTree, rows: PyTree, multiples: tuple[Scalar, ...]) -> PyTree:
        space = self.slopes.space
        eps = space.resolvable(self.slopes.gain, params)
        offsets = jax.tree.map(lambda e, xi: _tree.outer(multiples, e[None] * xi), eps, rows)
        return space.probe(params, space.scaled(offsets), space.scaled(eps))

    def _point(self, place: Any, earlier: jax.Array | None) -> PyTree:
        slopes = self.slopes
        row, number = divmod(place, len(slopes))
        stencil: Any = self.stencil
        multiple = (stencil if isinstance(row, int) else jnp.asarray(stencil, slopes.gain.dtype))[
            row
        ]
        xi = slopes.draws.one(number, earlier)
        dense = _tree.row(self._along(*slopes.params_and_row(xi, number, earlier), (multiple,)), 0)

        def leaf(x: jax.Array, xi: Any, dense: jax.Array) -> Any:
            if slopes.stays_factored(x):
                return Perturbed(x, xi.times(multiple * slopes.gain), x.dtype)
            return dense

        return as_seen(slopes.space, jax.tree.map(leaf, slopes.params, xi, dense))
