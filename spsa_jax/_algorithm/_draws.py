"""The independent draws W from which most explorations are built."""

from __future__ import annotations

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from spsa_jax._util import _random, _staging
from spsa_jax._util._types import PyTree, node, static


@node
class _StagedSampler:
    samplers: dict[str, _staging.Staged]

    def __call__(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return self.samplers[f"{dtype}{shape}"](key)


@node
class _Sampler(_staging.Foreign):
    sampler: _random.Sampler = static()

    def __call__(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        draw = jnp.asarray(self.sampler(key, shape, dtype))
        if draw.shape != shape:
            raise ValueError(
                f"`draw(key, shape, dtype)` must return the shape it is given, {shape}; "
                f"it returned {draw.shape}."
            )
        return draw.astype(dtype)

    def staged(self, params: PyTree) -> _StagedSampler:
        key = jax.eval_shape(_random.typed_key, _random.key_data(0))
        kinds = {f"{x.dtype}{x.shape}": (x.shape, x.dtype) for x in jax.tree.leaves(params)}
        stage = lambda kind: _staging.stage(lambda k: self(k, *kind), key, lift_literals=True)
        return _StagedSampler({name: stage(kind) for name, kind in kinds.items()})


@node
class Law:
    """The distribution of W: a name, or else a sampler."""

    name: str | None = static()
    sampler: _Sampler | _StagedSampler | None

    @property
    def distribution(self) -> Any:
        """The name or the sampler."""
        return self.name or self.sampler

    def draw(self, key: jax.Array, index: Any, like: PyTree, probes: int) -> PyTree:
        """Return W[index], with a leading axis of length `probes`."""
        return _random.draw(self.distribution, key, index, like, probes)


def read_law(draw: Any) -> Law:
    """Check the user's `draw`."""
    wanted = f"one of {list(_random.DISTRIBUTIONS)} or a function (key, shape, dtype) -> array"
    if callable(draw):
        try:
            inspect.signature(draw).bind("key", "shape", "dtype")
        except TypeError as error:
            raise TypeError(f"`draw` must be {wanted}: {error}.") from None
    elif not isinstance(draw, str) or draw not in _random.DISTRIBUTIONS:
        raise ValueError(f"`draw` must be {wanted}; got {draw!r}.")
    return Law(None, _Sampler(draw)) if callable(draw) else Law(draw, None)
