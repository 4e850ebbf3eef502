"""All that is known of older formats. The rest of the package sees only the present one.

A state is migrated as nested dicts of arrays, by the `Change`s of each format since its own.
"""

from spsa_jax._storage._migrations._arrays import groups, optax_state
from spsa_jax._storage._migrations._changes import Live
from spsa_jax._storage._migrations._headers import (
    comparable,
    digests,
    python_changes,
    with_present_header,
)

__all__ = [
    "Live",
    "comparable",
    "digests",
    "groups",
    "optax_state",
    "python_changes",
    "with_present_header",
]
