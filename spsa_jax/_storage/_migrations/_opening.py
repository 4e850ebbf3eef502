"""Tell whether a file of format 1 belongs to a call. It has no digests, but some first steps.

`run` kept where its first run stood after three steps. `minimize` kept where eight rounds of
made-up values led.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _step
from spsa_jax._core._hooks import Wrapped
from spsa_jax._evaluators._stacked import Stacked
from spsa_jax._storage import _file
from spsa_jax._storage._file import Checkpoint
from spsa_jax._storage._migrations._changes import Live
from spsa_jax._tracing import _staging
from spsa_jax._trees import _flat

_REHEARSED_ROUNDS = 8
# Another compiler or processor rounds differently. So the steps may be off by this share of the way
# that they went, and by so many roundings.
_SHARE = 0.01
_ROUNDINGS = 8


def require_same(saved: Checkpoint, live: Live) -> None:
    """Refuse the file unless the call begins as it says."""
    if isinstance(live.method, Wrapped):
        return
    if "rehearsal" in saved.groups:
        _require_rehearsal(saved, live)
    elif "opening" in saved.groups:
        _require_opening(saved, live)


def _require_opening(saved: Checkpoint, live: Live) -> None:
    last_step, params, value = saved.leaves("opening")
    first = live.iterate
    start = _flat.ravel(first.params, dtype=None)
    is_auto = "auto" in saved.settings["method"]
    if is_auto or live.objective is None:
        saved.warn_of_doubt("spsa_jax", "`fun`")
        # `auto` took other steps then, but none of its first three moved.
        is_same = not is_auto or first.stats.steps > 0 or _agree(start, params, start, _SHARE)
    else:
        end = _replayed(live, live.objective, int(last_step))
        is_same = _agree(_flat.ravel(end.params), params, start, _SHARE)
        is_same &= _agree(end.stats.smoothed, value, first.stats.smoothed, _SHARE)
    if not is_same:
        raise _file.refuse(
            saved.path,
            "does not match this call: its first steps went another way, "
            "so `fun`, `args`, `x0`, a schedule or the optimizer differs",
        )


def _require_rehearsal(saved: Checkpoint, live: Live) -> None:
    if not _staging.functions_in(live.method):
        return
    floor = live.method.value_floor()
    per_step = _step.evaluations_per_step(live.method)

    def made_up(point: Any, step: Any, number: Any) -> jax.Array:
        earlier = jnp.asarray(
            step * per_step + number - (floor is None), live.iterate.stats.gain.dtype
        )
        return (floor or 0) + 1 / (1 + earlier)

    end = _replayed(live, made_up, _REHEARSED_ROUNDS if floor is None else _REHEARSED_ROUNDS // 2)
    (expected,) = saved.leaves("rehearsal")
    share = np.finfo(expected.dtype).eps ** 0.5
    if not _agree(_flat.ravel(end.params), expected, _flat.ravel(live.iterate.params), share):
        raise _file.refuse(
            saved.path, "does not match this call: the optimizer or a schedule in `method` differs"
        )


def _replayed(live: Live, objective: Callable[..., jax.Array], last_step: int) -> _step.Iterate:
    method, space, key, first, _ = live

    def step(n: jax.Array, iterate: _step.Iterate) -> _step.Iterate:
        def loss(point: Any, number: Any) -> tuple[jax.Array, None]:
            return objective(point, n, number), None

        draws, iterate = _step.explore(method, iterate, key, n)
        center = iterate.center(n, space, key)
        observation, _ = _step.evaluate(method, center, draws, loss, Stacked(_step.one_by_one))
        return _step.update(method, iterate, center, observation)[0]

    return jax.lax.fori_loop(jnp.int32(first.stats.steps), jnp.int32(last_step), step, first)


def _agree(found: Any, expected: np.ndarray, start: Any, share: float) -> bool:
    if np.size(found) != expected.size:
        return False
    rounding = _ROUNDINGS * np.finfo(expected.dtype).eps * abs(expected)
    allowed = share * abs(expected - np.asarray(start)).max() + rounding
    return not np.any(abs(np.asarray(found) - expected) > allowed)
