"""The independent draws W from which most explorations are built."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core import _random, _sampling
from spsa_jax._tracing import _user_code
from spsa_jax._tracing._staging import Staged
from spsa_jax._tracing._user_code import Stageable, UserCode
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._low_rank import LowRank
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _checks
from spsa_jax._xla._store import stored

Sampler = Callable[[jax.Array, tuple[int, ...], Any], jax.Array]
Shape = tuple[int, ...]

# A shorter first axis is taken for layers. Were it a kernel's inputs, that kernel would be small.
_SHORTEST_INPUT = 64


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


def _factor_shapes(shape: Shape) -> tuple[Shape, Shape]:
    """Read a leaf as a stack of matrices. Return the shapes of one column and one row of each.

    The matrices lie along the two longest axes, or the later ones among equals.
    """
    axes = range(len(shape))
    has_layers = len(shape) > 2 and shape[0] < _SHORTEST_INPUT
    candidates = axes[1:] if has_layers else axes
    by_length = sorted(candidates, key=shape.__getitem__)
    down, across = sorted(by_length[-2:])
    # Attention's (inputs, heads, size) is one matrix, whose columns are split among the heads.
    is_split = math.prod(shape[down + 1 :]) <= shape[down]
    column_axes = axes[down + 1 :] if is_split else [across]
    column = tuple(1 if axis in column_axes else shape[axis] for axis in axes)
    row = tuple(1 if axis == down else shape[axis] for axis in axes)
    return column, row


def _in_factors(places: np.ndarray, shape: Shape) -> list[Any]:
    """Return the places in each factor from which these entries of a flattened leaf are made."""
    indices = np.unravel_index(places, shape)
    return [np.ravel_multi_index(indices, factor, mode="clip") for factor in _factor_shapes(shape)]


class _Drawn(NamedTuple):
    """The shapes of what is drawn for a leaf: itself, or its two factors with each term flat."""

    from_law: Any
    signs: Any = None


@node
class Law(Stageable):
    """The distribution of W: a name, or else a sampler. `iid` explains `bits` and `rank`."""

    name: str | None = static()
    sampler: _Sampler | dict[str, Staged] | None
    bits: int | None = static(default=None)
    rank: int | None = static(default=None)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `iid` that make it."""
        return {"draw": self.name or self.sampler, "bits": self.bits, "rank": self.rank}

    @property
    def has_single_entries(self) -> bool:
        """Whether `entries` can draw a few numbers without the others."""
        return self.name is not None and self.bits is None and self.rank in (None, 1)

    def staged(self, params: PyTree) -> Law:
        like = [self._drawn_for(leaf).from_law for leaf in jax.tree.leaves(params)]
        return dataclasses.replace(self, sampler=_user_code.stage_parts(self.sampler, like))

    def has_low_rank(self, leaf: Any) -> bool:
        """Tell whether a leaf like this is drawn as two factors."""
        return self.rank is not None and len(leaf.shape) >= 2

    def _drawn_for(self, leaf: Any) -> _Drawn:
        if not self.has_low_rank(leaf):
            return _Drawn(leaf)
        sizes = map(math.prod, _factor_shapes(leaf.shape))
        return _Drawn(*(jax.ShapeDtypeStruct((self.rank, size), leaf.dtype) for size in sizes))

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
        sign_shapes = [shape.signs for shape in shapes if shape.signs is not None]
        if sign_shapes:
            sign_key = stored(_random.sign_words(key))
            signs = iter(
                _sampling.draw("rademacher", sign_key, index, sign_shapes, probes, **options)
            )
            for place, leaf in enumerate(leaves):
                if self.has_low_rank(leaf):
                    draws[place] = _outer_products(draws[place], next(signs), leaf.shape)
        return jax.tree.unflatten(structure, draws)

    def entries(
        self, key: jax.Array, index: Any, like: PyTree, probes: int, places: np.ndarray
    ) -> jax.Array:
        """Return a few numbers of W[index], as `_sampling.entries` does."""
        assert self.name is not None
        leaves = jax.tree.leaves(like)
        shapes = list(map(self._drawn_for, leaves))
        matrices = [number for number, leaf in enumerate(leaves) if self.has_low_rank(leaf)]
        in_law, in_signs = places.copy(), places.copy()
        for number in matrices:
            in_law[number], in_signs[number] = _in_factors(places[number], leaves[number].shape)
        from_law = [shape.from_law for shape in shapes]
        numbers = _sampling.entries(self.name, key, index, from_law, probes, in_law)
        if not matrices:
            return numbers
        sign_key = stored(_random.sign_words(key))
        of_signs = [shapes[number].signs for number in matrices]
        signs = _sampling.entries(
            "rademacher", sign_key, index, of_signs, probes, in_signs[matrices]
        )
        return numbers.at[:, np.array(matrices)].multiply(signs, unique_indices=True)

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


@functools.partial(jax.jit, static_argnames="shape")
def _outer_products(draws: jax.Array, signs: jax.Array, shape: Shape) -> LowRank:
    """Return Σ_r u_r ⊗ s_r / √rank for each matrix of a leaf, from the axes (probe, r, number).

    With u from the law and independent signs s, each entry has the law's mean and variance, no two
    are correlated, and every third moment is 0.
    """
    probes, rank, _ = draws.shape
    column, row = _factor_shapes(shape)
    factors = draws.reshape(probes, rank, *column), signs.reshape(probes, rank, *row)
    return LowRank(factors).times(rank**-0.5)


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
