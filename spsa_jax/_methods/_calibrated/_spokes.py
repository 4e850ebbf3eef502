"""The points of `calibrated`: the centre, a pair on a line through it, and one along each draw."""

from __future__ import annotations

from typing import Any

import jax
import optax

from spsa_jax._core._directions import Directions
from spsa_jax._core._moves import by_leaf
from spsa_jax._core._points import Points, Series, shifted
from spsa_jax._core._space import Space
from spsa_jax._trees import _low_rank
from spsa_jax._trees._types import PyTree, node

CENTER_AND_PAIR = 3


@node
class Spokes(Points):
    """A step's points, in units of the scale.

    Attributes:
      line, line_weights: The line lies along this weighted mean of directions.
      multiples: Its factor for the centre and for each point of the pair, in each leaf.
      draws, gains: The other directions, and their factor in each leaf.
      widths: The root mean square of those probes in each leaf.
    """

    params: PyTree
    space: Space
    line: Directions
    line_weights: jax.Array
    multiples: jax.Array
    draws: Directions
    gains: jax.Array
    widths: jax.Array

    def __len__(self) -> int:
        return CENTER_AND_PAIR + len(self.draws)

    def all(self) -> PyTree:
        space = self.space
        line = _low_rank.dense(self.line.weighted_mean(self.line_weights))
        on_line = jax.vmap(by_leaf, (0, None))(self.multiples, line)
        along_draws = by_leaf(self.gains, self.draws.all())
        every = [
            space.probe(self.params, space.scaled(offsets), space.scaled(widths))
            for offsets, widths in zip((on_line, along_draws), self._widths(), strict=True)
        ]
        return space.rounded(_low_rank.stack(every))

    def series(self, space: Space) -> list[Series]:
        line = self.line.weighted_mean(self.line_weights)
        no_widths, widths = (None, None) if space.is_plain else self._widths()

        def on_line(place: Any, _: jax.Array | None) -> PyTree:
            if isinstance(place, int) and place == 0:
                return space.cast(self.params)
            return shifted(space, self.params, by_leaf(self.multiples[place], line), no_widths)

        def along_draw(number: Any, earlier: jax.Array | None) -> PyTree:
            offset = by_leaf(self.gains, self.draws.one(number, earlier))
            return shifted(space, self.params, offset, widths)

        return [Series(on_line, CENTER_AND_PAIR), Series(along_draw, len(self.draws))]

    def _widths(self) -> tuple[PyTree, PyTree]:
        """With no width, the line leaves out the coordinates on a bound, where it gains nothing."""
        widths = by_leaf(self.widths, optax.tree.ones_like(self.params))
        return optax.tree.zeros_like(self.params), widths
