"""Evaluate one point after another, so that no two are held at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core._points import Points, Series
from spsa_jax._core._space import Space
from spsa_jax._core._step import Loss
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks

# Up to this many points, each is a call of the loss. More would make the program too long.
_SEPARATE_CALLS = 2


class InTurn(NamedTuple):
    """The evaluator for large models.

    Attributes:
      has_extras: Whether the loss may return arrays beside its value, which a loop would not keep.
      dtype: That of the values.
    """

    has_extras: bool
    dtype: np.dtype

    @property
    def is_lazy(self) -> bool:
        return True

    def __call__(
        self, loss: Loss, points: Points, space: Space, kept: PyTree
    ) -> tuple[jax.Array, PyTree]:
        # Under `shard_map`, only a first value shows over which axes the loop's carry varies.
        is_first_alone = self.has_extras or bool(jax.sharding.get_abstract_mesh().manual_axes)
        own_calls = len(points) if len(points) <= _SEPARATE_CALLS else int(is_first_alone)
        values: list[jax.Array] = []
        extras = [] if kept is None else [kept]

        def value_at(series: Series, first: int, number: Any, earlier: Any) -> jax.Array:
            value, own_extras = loss(series.point(number, earlier), first + number)
            extras[:] = extras or [own_extras]
            return value

        for series in points.series(space):
            of_series = functools.partial(value_at, series, sum(map(len, values)))
            for number in range(series.count):
                earlier = _without_nan(values[-1][-1]) if values else None
                # Outside a trace all are real calls, since the loss may be plain NumPy.
                is_real = self.has_extras and not _checks.is_traced(earlier)
                if series.count > 1 and len(values) >= own_calls and not is_real:
                    values.append(self._loop(of_series, range(number, series.count), earlier))
                    break
                values.append(of_series(number, earlier)[None])
        return jnp.concatenate(values), extras[0]

    def _loop(
        self, value_at: Callable[..., jax.Array], numbers: range, earlier: jax.Array | None
    ) -> jax.Array:
        def step(earlier: jax.Array, number: Any) -> tuple[jax.Array, jax.Array]:
            latest = value_at(number, earlier)
            return _without_nan(latest), latest

        first = jnp.zeros((), self.dtype) if earlier is None else earlier
        return lax.scan(step, first, np.array(numbers, np.int32))[1]


def _without_nan(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(value), 0, value)
