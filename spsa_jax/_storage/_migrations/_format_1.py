"""From format 1, whose `auto` was the rank search alone, and which had no pending rounds."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from spsa_jax._storage import _nested
from spsa_jax._storage._migrations._changes import Change, Part, without
from spsa_jax._storage._nested import Nested

_SEARCH = 0


class _Position(Change):
    names = frozenset({"iterate", "observation", "signals"})

    def before(self, new: Part) -> Part:
        return without(new, "signals")

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        return {"signals": new["signals"]}


class _Auto(Change):
    """The rank search carries on. The model starts empty, in a region of its size."""

    names = frozenset({"search", "evidence", "lag", "misses"})

    def before(self, new: Part) -> Part:
        scalar, like_params = new["misses"], new["lag"]
        return {
            "widths": like_params,
            "mixing": new["search"].get("shape", {}),
            "recent": new["search"]["recent"],
            "progress": {"horizon": scalar, "travel": like_params, "chance": scalar},
            "lag": like_params,
            **dict.fromkeys(("proven", "searched", "opening", "misses", "miss_rate"), scalar),
        }

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        batch = np.shape(old["misses"])
        widths = _like(old["widths"], new["scale"], batch)
        progress = old["progress"]
        search = new["search"] | {
            name: old[name] for name in ("recent", "proven", "searched", "miss_rate")
        }
        search |= {
            "widths": widths,
            "shape": old.get("mixing", {}),
            "progress": progress | {"travel": _like(progress["travel"], new["scale"], batch)},
            "age": np.maximum(old["opening"], 0 if "mixing" in old else progress["horizon"]),
            "defeats": np.full_like(old["opening"], -1),
        }
        # Until there is a replication, the answer's value is the median of the latest observations.
        values = np.where(old["recent"]["weights"] > 0, old["recent"]["observations"], np.nan)
        with warnings.catch_warnings(action="ignore"):  # There may be none.
            median = np.nan_to_num(np.nanquantile(values, 0.5, axis=-1, method="lower"))
        evidence = new["evidence"] | {"at_answer": new["evidence"]["at_answer"] | {"mean": median}}
        changed = {"search": search, "evidence": evidence, "scale": new["scale"]}
        if "local" in new:
            radii = abs(widths)[..., None] * widths.shape[-1] ** 0.5
            identity = np.eye(widths.shape[-1], dtype=widths.dtype)
            model = new["local"]["model"] | {"frame": identity * radii, "inverse": identity / radii}
            changed["local"] = new["local"] | {"model": model}
        return changed


class _QueryOfAuto(Change):
    names = frozenset({"points", "direction", "gain"})

    def applies_to(self, new: Part) -> bool:
        direction = new.get("direction")
        return super().applies_to(new) and isinstance(direction, dict) and "share" in direction

    def before(self, new: Part) -> Part:
        trees = dict.fromkeys(("direction", "displacement"), new["points"])
        return new | {"direction": trees | dict.fromkeys(("length2", "radius"), new["gain"])}

    def after(self, old: Part, new: Part, around: Sequence[Nested]) -> Part:
        probe, proposal = old["direction"], new["direction"]
        row = _nested.mapped(lambda x: x[None], probe)
        u = _like(row["direction"], proposal["directions"]["u"], batch=(1,))
        changed = {
            "kind": np.int32(_SEARCH),
            "directions": {"u": u, "length2": row["length2"], "radius": row["radius"]},
            "share": np.ones_like(proposal["share"]),
        }
        return {"direction": proposal | changed}


def _like(tree: Nested, example: Nested, batch: tuple[int, ...]) -> Nested:
    """Return a tree like the parameters as one vector, if `example` is one."""
    if isinstance(example, dict):
        return tree
    vector = np.concatenate([np.reshape(x, (*batch, -1)) for x in _nested.leaves(tree)], axis=-1)
    return vector.astype(example.dtype).reshape(example.shape)


CHANGES = _Position(), _Auto(), _QueryOfAuto()
