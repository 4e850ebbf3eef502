"""A wrapped method kept its state in units of `scale`. Now it keeps it in the user's own."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from spsa_jax._core._hooks import Wrapped
from spsa_jax._storage import _nested
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._migrations._changes import Live
from spsa_jax._storage._nested import Nested
from spsa_jax._trees import _flat
from spsa_jax._user import _checks

# For each method, the entries that are like the parameters, and their powers of the scale.
_POWERS = {
    "descent": {
        **dict.fromkeys(["average/mean", "average/lost", "average/offset"], 1),
        **dict.fromkeys(["average/average/mean", "average/average/lost"], 1),
        **dict.fromkeys(["average/wander", "average/scatter"], 2),
    },
    "auto": dict.fromkeys(
        """scale lag search/widths evidence/start evidence/point audit/search/center
        audit/search/answer local/search_mean local/model/errors""".split(),  # noqa: SIM905
        1,
    ),
}


def convert(saved: Checkpoint, state: Nested, live: Live) -> None:
    """Change the units of a wrapper's state, in place."""
    method: Any = live.method
    while isinstance(method, Wrapped):
        if state.get("own"):
            _checks.warn(
                f"The checkpoint {str(saved.path)!r} holds a wrapper's own state as `tell` left "
                "it, in units of `scale`. The hooks of a `Wrapper` work in the units of `x0`."
            )
        method, state = method.inner, state.get("inner", {})
    kind, _ = method.call()
    scale = jax.tree.map(np.full_like, live.iterate.params, live.space.scale)
    vector = _flat.ravel(scale)
    for path, power in _POWERS.get(kind, {}).items():
        *way, name = path.split("/")
        holder = state
        for step in way:
            holder = holder.get(step, {})
        if name in holder:
            holder[name] = _times(holder[name], vector**power)
    if kind == "auto" and "local" in state:
        model = state["local"]["model"]
        column = vector[:, None].astype(model["frame"].dtype)
        model["frame"], model["inverse"] = model["frame"] * column, model["inverse"] / column.T
        model["window"]["points"] = model["window"]["points"] * column


def _times(entry: Nested, vector: np.ndarray) -> Nested:
    """Multiply a tree like the parameters, or the one vector that it makes."""
    leaves = _nested.leaves(entry)
    factors = iter(np.split(vector, np.cumsum([leaf.size for leaf in leaves])))
    return _nested.mapped(lambda x: (x * next(factors).reshape(x.shape)).astype(x.dtype), entry)
