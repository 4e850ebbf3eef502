"""What a built-in method is told when a method of the user's calls it.

The public `init`, `ask`, `tell` and `answer` pass on neither the space nor the query that the
values belong to. So these travel beside the call, in a context variable.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from spsa_jax._core._space import Space
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


@dataclasses.dataclass
class Call:
    """A front end's call of the user's method.

    Attributes:
      params, xi: What the user's method was given.
      space: The space of those parameters, if it is known.
      pending: As in `Center`.
      query: In `tell`, the built-in method's query whose points were evaluated.
      asked: The queries that built-in methods have made so far about the given parameters.
    """

    params: PyTree = None
    xi: PyTree = None
    space: Space | None = None
    pending: int | jax.Array = 0
    query: Any = None
    asked: list[Any] = dataclasses.field(default_factory=list)

    def space_of(self, params: PyTree) -> Space:
        """Return the space of some parameters. Any but the given ones may be in other units."""
        return self.space if self.space and self.gave(params) else Space.of(params)

    def gave(self, params: PyTree) -> bool:
        """Tell whether these are the very parameters that the user's method was given."""
        return are_identical(params, self.params)

    def has_bounds(self) -> bool:
        """Tell whether the given parameters have bounds."""
        return self.space is not None and self.space.lower is not None

    def query_for(self, params: PyTree, xi: PyTree, fresh: Any) -> Any:
        """Return the query that was evaluated, if it is like this `fresh` one.

        They differ when the values come late, after other steps have moved the centre.
        """
        is_passed_on = are_identical((params, xi), (self.params, self.xi))
        return self.query if is_passed_on and _tree.have_same_shapes(self.query, fresh) else fresh

    @contextlib.contextmanager
    def under_way(self) -> Iterator[Call]:
        """Make this the call that `current` returns."""
        token = _CURRENT.set(self)
        try:
            yield self
        finally:
            _CURRENT.reset(token)


_CURRENT: contextvars.ContextVar[Call] = contextvars.ContextVar("spsa_jax call")


def current() -> Call:
    """Return the call under way, or an empty one if no front end made any."""
    return _CURRENT.get(Call())


def are_identical(first: PyTree, second: PyTree) -> bool:
    """Tell whether two trees hold the very same arrays."""
    return jax.tree.flatten(jax.tree.map(id, first)) == jax.tree.flatten(jax.tree.map(id, second))
