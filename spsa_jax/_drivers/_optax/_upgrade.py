"""Open an optax state that any release stored."""

from __future__ import annotations

from typing import Any

from spsa_jax._storage import _migrations, _nested
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


def upgrade(stored: Any, *, like: PyTree) -> PyTree:
    """Return an optax state that any release stored, as this release needs it.

    A state whose layout has not changed comes back as it was stored, so it is safe to pass any.

    Args:
      stored: The nested dict that Flax (`msgpack_restore`) or Orbax restores with no template. Or
        a list of the leaves in order, as Equinox stores them.
      like: `tx.init(params)`, or any pytree that holds it and was stored whole.
    """
    arrays = _migrations.optax_state(stored, _nested.of(like))
    return _tree.cast_like(_nested.filled(like, arrays), like)
