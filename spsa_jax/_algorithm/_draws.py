"""The independent draws W from which most explorations are built."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._algorithm import _sampling
from spsa_jax._util import _checks, _low_rank, _random, _tree, _user_code
from spsa_jax._util._low_rank import LowRank
from spsa_jax._util._staging import Staged
from spsa_jax._util._types import PyTree, node, static
from spsa_jax._util._user_code import Stageable, UserCode

Sampler = Callable[[jax.Array, tuple[int, ...], Any], jax.Array]


def _signature(leaf: Any) -> str:
    return f"{leaf.dtype}{leaf.shape}"


@node
class _Sampler(UserCode):
    """The user's `draw`. Staged, it is a function of the key for each dtype and shape."""

    sampler: Sampler = static()

    def sample(self, leaf: Any, key: jax.Array) -> jax.Array:
        draw = jnp.asarray(self.sampler(key, leaf.shape, leaf.dtype))
        if draw.shape != leaf.shape:
            raise ValueError(
                f"`draw(key, shape, dtype)` must return the shape it is given, {leaf.shape}; "
                f"it returned {draw.shape}."
            )
        return draw.astype(leaf.dtype)

    def staged(self, params: PyTree) -> dict[str, Staged]:
        role = "the exploration's `draw`"
        distinct = {_signature(leaf): leaf for leaf in jax.tree.leaves(params)}
        return {
            name: self.stage(role, functools.partial(self.sample, leaf), _random.key_shape())
            for name, leaf in distinct.items()
        }


class _Drawn(NamedTuple):
    """The shapes of what is drawn for a leaf: itself, or vectors for each of its axes."""

    from_law: Any
    signs: list[Any]


@node
class Law(Stageable):
    """The distribution of W: a name, or else a sampler. `iid` explains `bits` and `rank`."""

    name: str | None = static()
    sampler: _Sampler | dict[str, Staged] | None
    bits: int | None = static(default=None)
    rank: int | None = static(default=None)

    def settings(self) -> dict[str, Any]:
        """Return what a checkpoint compares."""
        options = {"bits": self.bits, "rank": self.rank}
        given = {name: value for name, value in options.items() if value is not None}
        return {"distribution": self.name or self.sampler, **given}

    def staged(self, params: PyTree) -> Law:
        like = [self._drawn_for(leaf).from_law for leaf in jax.tree.leaves(params)]
        return dataclasses.replace(self, sampler=_user_code.stage_parts(self.sampler, like))

    def _has_low_rank(self, leaf: Any) -> bool:
        return self.rank is not None and len(leaf.shape) >= 2

    def _drawn_for(self, leaf: Any) -> _Drawn:
        if not self._has_low_rank(leaf):
            return _Drawn(leaf, signs=[])
        first, *others = (jax.ShapeDtypeStruct((self.rank, n), leaf.dtype) for n in leaf.shape)
        return _Drawn(first, signs=others)

    def draw(self, key: jax.Array, index: Any, like: PyTree, probes: int) -> PyTree:
        """Return W[index] with a leading axis of `probes`."""
        return _low_rank.dense_rows(self.factored(key, index, like, probes))

    def factored(
        self, key: jax.Array, index: Any, like: PyTree, probes: int, only: Any = None
    ) -> PyTree:
        """Return those rows, or `only` one of them, with a `LowRank` for each leaf that has one."""
        leaves, structure = jax.tree.flatten(like)
        shapes = list(map(self._drawn_for, leaves))
        from_law = [shape.from_law for shape in shapes]
        options = {} if only is None else {"only": only, "room": _tree.spare_room(like)}
        if self.name is None:
            draws = [self._sample(key, index, i, x, probes, only) for i, x in enumerate(from_law)]
        else:
            draws = _sampling.draw(
                self.name, key, index, from_law, probes, bits=self.bits, **options
            )
        sign_shapes = [vector for shape in shapes for vector in shape.signs]
        if sign_shapes:
            sign_key = _random.sign_words(key)
            signs = iter(
                _sampling.draw("rademacher", sign_key, index, sign_shapes, probes, **options)
            )
            for place, shape in enumerate(shapes):
                if shape.signs:
                    own_signs = [next(signs) for _ in shape.signs]
                    draws[place] = _outer_products([draws[place], *own_signs])
        return jax.tree.unflatten(structure, draws)

    def _sample(
        self, key: jax.Array, index: Any, number: int, leaf: Any, probes: int, only: Any
    ) -> jax.Array:
        """Call the user's sampler for the leaf with this number."""
        assert self.sampler is not None
        keys = jax.random.split(_random.typed_key(_random.derive(key, index, number)), probes)
        wanted = keys if only is None else keys[only][None]
        if isinstance(self.sampler, _Sampler):
            return jax.vmap(functools.partial(self.sampler.sample, leaf))(wanted)
        return jax.vmap(self.sampler[_signature(leaf)])(wanted)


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
    bits = _checks.whole_or_none("bits", bits)
    if bits is not None and bits > _sampling.WORD_BITS:
        raise ValueError(f"`bits` must be from 1 to {_sampling.WORD_BITS}; got {bits}.")
    if bits is not None and callable(draw):
        raise ValueError("`bits` needs a named `draw`. A function makes its own random bits.")
    rank = _checks.whole_or_none("rank", rank)
    if callable(draw):
        return Law(name=None, sampler=_Sampler(draw), rank=rank)
    return Law(name=draw, sampler=None, bits=bits, rank=rank)
