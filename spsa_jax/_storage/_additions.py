"""The parts of a state that format 4 added. In an older state they start empty."""

from __future__ import annotations

from typing import Any

from spsa_jax._core._step import Stats
from spsa_jax._core._trend import Trend
from spsa_jax._methods._auto._audit import Audit
from spsa_jax._methods._auto._change import Vigil
from spsa_jax._methods._auto._state import AutoState
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree

FIRST_VERSION = 4


def without(tree: PyTree) -> PyTree:
    """Return a tree with None for each of those parts, so that it has the leaves it once had."""
    return _tree.map_parts(lambda _: None, tree, Trend | Audit | Vigil)


def restored(stored: PyTree) -> PyTree:
    """Undo `without` for one run."""

    def complete(part: Any) -> Any:
        if isinstance(part, Stats):
            return part._replace(trend=Trend.empty(part.latest.dtype))
        audit = Audit.start(part.evidence.start)
        return part._replace(audit=audit, vigil=Vigil.start(part.misses.dtype))

    return _tree.map_parts(complete, stored, Stats | AutoState)
