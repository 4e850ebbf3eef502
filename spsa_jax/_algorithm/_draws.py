"""The independent draws W from which most explorations are built."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from spsa_jax._algorithm import _sampling
from spsa_jax._util import _checks, _low_rank, _random, _staging, _tree
from spsa_jax._util._low_rank import LowRank
from spsa_jax._util._types import PyTree, node, static

Sampler = Callable[[jax.Array, tuple[int, ...], Any], jax.Array]


@node
class _StagedSampler:
    samplers: dict[str, _staging.Staged]

    def __call__(self, key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        return self.samplers[f"{dtype}{shape}"](key)


@node
class _Sampler(_staging.Foreign):
    sampler: Sampler = static()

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
        role = "the exploration's `draw` in `method`"

        def stage(kind: tuple[Any, Any]) -> _staging.Staged:
            return _staging.stage(lambda k: self(k, *kind), key, lift_literals=True, role=role)

        return _StagedSampler({name: stage(kind) for name, kind in kinds.items()})


@node
class Law(_staging.Foreign):
    """The distribution of W: a name, or else a sampler. `iid` explains `bits` and `rank`."""

    name: str | None = static()
    sampler: _Sampler | _StagedSampler | None
    bits: int | None = static(default=None)
    rank: int | None = static(default=None)

    def settings(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        options = {"bits": self.bits, "rank": self.rank}
        given = {name: value for name, value in options.items() if value is not None}
        return {"distribution": self.name or self.sampler, **given}

    def staged(self, params: PyTree) -> Law:
        like = [self._factors(leaf)[0] for leaf in jax.tree.leaves(params)]
        return dataclasses.replace(self, sampler=_staging.stage_parts(self.sampler, like))

    def _factors(self, leaf: Any) -> list[Any]:
        """Return the shapes of what is drawn for a leaf: itself, or vectors for each axis."""
        if self.rank is None or len(leaf.shape) < 2:
            return [leaf]
        return [jax.ShapeDtypeStruct((self.rank, length), leaf.dtype) for length in leaf.shape]

    def draw(self, key: jax.Array, index: Any, like: PyTree, probes: int) -> PyTree:
        """Return W[index] with a leading axis of `probes`."""
        return _low_rank.dense_rows(self.factored(key, index, like, probes))

    def factored(
        self, key: jax.Array, index: Any, like: PyTree, probes: int, only: Any = None
    ) -> PyTree:
        """Return those rows, or `only` one of them, with a `LowRank` for each leaf that has one."""
        leaves, structure = jax.tree.flatten(like)
        factors = list(map(self._factors, leaves))
        options = {} if only is None else {"only": only, "room": _tree.spare_room(like)}
        firsts, others = [f[0] for f in factors], [x for f in factors for x in f[1:]]
        if self.name is None:
            draws = [self._sample(key, index, i, x, probes, only) for i, x in enumerate(firsts)]
        else:
            draws = _sampling.draw(self.name, key, index, firsts, probes, bits=self.bits, **options)
        if others:
            key = _random.sign_words(key)
            signs = iter(_sampling.draw("rademacher", key, index, others, probes, **options))
            draws = [
                _outer_products([first, *(next(signs) for _ in f[1:])]) if f[1:] else first
                for first, f in zip(draws, factors, strict=True)
            ]
        return jax.tree.unflatten(structure, draws)

    def _sample(
        self, key: jax.Array, index: Any, number: int, leaf: Any, probes: int, only: Any
    ) -> jax.Array:
        keys = jax.random.split(_random.typed_key(_random.derive(key, index, number)), probes)
        sampler: Any = self.sampler
        wanted = keys if only is None else keys[only][None]
        return jax.vmap(lambda key: sampler(key, leaf.shape, leaf.dtype))(wanted)


@jax.jit
def _outer_products(vectors: list[jax.Array]) -> LowRank:
    """Return Σ_r u_r ⊗ s_r ⊗ … / √rank, from vectors with the axes (probe, r, length).

    With u from the law and independent signs s, each entry has the law's mean and variance, no two
    are correlated, and every third moment is 0.
    """
    rank = vectors[0].shape[1]
    return jax.vmap(lambda vectors: LowRank.of_vectors(vectors).times(rank**-0.5))(vectors)


def read_law(draw: Any, bits: Any, rank: Any) -> Law:
    """Check the user's `draw`, `bits` and `rank`."""
    wanted = f"one of {list(_sampling.DISTRIBUTIONS)} or a function (key, shape, dtype) -> array"
    if callable(draw):
        try:
            inspect.signature(draw).bind("key", "shape", "dtype")
        except TypeError as error:
            raise TypeError(f"`draw` must be {wanted}: {error}.") from None
    elif not isinstance(draw, str) or draw not in _sampling.DISTRIBUTIONS:
        raise ValueError(f"`draw` must be {wanted}; got {draw!r}.")
    if bits is not None and (bits := _checks.whole("bits", bits)) > _sampling.WORD_BITS:
        raise ValueError(f"`bits` must be from 1 to {_sampling.WORD_BITS}; got {bits}.")
    if bits is not None and callable(draw):
        raise ValueError("`bits` needs a named `draw`. A function makes its own random bits.")
    rank = None if rank is None else _checks.whole("rank", rank)
    return Law(None, _Sampler(draw), None, rank) if callable(draw) else Law(draw, None, bits, rank)
