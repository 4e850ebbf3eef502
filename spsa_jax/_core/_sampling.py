"""Turn the generator's blocks into arrays of random numbers.

The numbers of a step are counted through the whole tree, and then from probe to probe. So a named
distribution gives the same numbers however the parameters are split into leaves. Each number takes
the first word of a block, or with `bits` one of several fields in its two words.

A step that needs more than 2**32 blocks gets a key of its own, and both words of the counter.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core._random import derive, threefry, word
from spsa_jax._trees import _tree
from spsa_jax._xla._store import hidden

Shape = tuple[int, ...]
Words = tuple[jax.Array, ...]

WORD_BITS = 32
# float32 holds this many bits exactly, so that both precisions draw the same numbers.
_MOST_BITS = 24
# Beyond this many bits, the midpoints of a normal law's cells have its variance within 1e-6.
_FINE_BITS = 20
# One word of the counter has this many values.
_COUNTER = 2**32
# XLA numbers the entries along an axis with signed 32-bit integers.
_LONGEST_AXIS = 2**31
# The generator is slow to compile, so small leaves share one call of it, the pool, which holds at
# most this many blocks.
_LARGEST_POOL = 2**22
# A loop over steps may keep the counters of a leaf with this many blocks, a copy for each probe.
_SMALL_COUNT = 2**14


def _midpoints(words: jax.Array, bits: int, dtype: np.dtype) -> jax.Array:
    """Return the midpoints of 2**bits equal cells of [−1, 1], chosen by the leading bits."""
    odd = (lax.bitcast_convert_type(words, jnp.int32) >> (WORD_BITS - 1 - bits)) | 1
    return odd.astype(dtype) * 2.0**-bits


def _uniform(words: jax.Array, bits: int, dtype: np.dtype) -> jax.Array:
    values = _midpoints(words, bits, dtype)
    return values if bits == _MOST_BITS else values * (1 - 4.0**-bits) ** -0.5


def _rademacher(words: jax.Array, bits: int, dtype: np.dtype) -> jax.Array:
    return _midpoints(words, 0, dtype)


def _normal(words: jax.Array, bits: int, dtype: np.dtype) -> jax.Array:
    return _normal_scale(bits) * lax.erf_inv(_midpoints(words, bits, dtype))


@functools.cache
def _normal_scale(bits: int) -> float:
    """Return the factor that gives the normal's quantiles a variance of 1."""
    if bits > _FINE_BITS:
        return math.sqrt(2)
    from scipy.special import erfinv

    return float(np.mean(erfinv(np.arange(1, 2**bits, 2) / 2**bits) ** 2) ** -0.5)


DISTRIBUTIONS = {"uniform": _uniform, "rademacher": _rademacher, "normal": _normal}


def count(shape: Shape, first: Any, strides: Sequence[int] | None = None) -> jax.Array:
    """Number an array's entries from `first` on, by default consecutively."""
    # A sum of iotas, with no reshape, can be split across devices along any axis.
    numbers = lax.broadcast(word(np.uint32(first) if isinstance(first, int) else first), shape)
    for axis, stride in enumerate(_strides(shape) if strides is None else strides):
        if shape[axis] > 1 and stride:
            numbers += lax.broadcasted_iota(jnp.uint32, shape, axis) * np.uint32(stride)
    return numbers


def _strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


@dataclasses.dataclass(frozen=True)
class _Section:
    """A leaf's place in the stream: it starts at number `offset`, with `per_block` to a block."""

    shape: Shape
    dtype: np.dtype
    offset: int
    per_block: int

    @property
    def blocks(self) -> range:
        end = self.offset + math.prod(self.shape)
        return range(self.offset // self.per_block, -(-end // self.per_block))

    def grid(self) -> tuple[Shape, list[int]]:
        """Return a shape for its blocks that keeps what it can of the leaf's, and the strides."""
        if self.per_block == 1:
            return self.shape, _strides(self.shape)
        # The trailing axes are merged until every row starts at the same place within a block.
        rows = self.shape[:-1]
        while rows and math.prod(self.shape[len(rows) :]) % self.per_block:
            rows = rows[:-1]
        row = dataclasses.replace(self, shape=self.shape[len(rows) :])
        strides = [stride // self.per_block for stride in _strides(self.shape)[: len(rows)]]
        return (*rows, len(row.blocks)), [*strides, 1]

    def fields(self, words: Words) -> jax.Array:
        """Return a word for each number, with its bits foremost, given the words of its blocks."""
        probes, *rows = words[0].shape
        if self.per_block == 1:
            return words[0].reshape(probes, *self.shape)
        if 0 in self.shape:
            return jnp.zeros((probes, *self.shape), jnp.uint32)
        shape = (*words[0].shape, self.per_block)
        per_word = self.per_block // 2
        field = lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
        first, second = (lax.broadcast_in_dim(x, shape, range(x.ndim)) for x in words)
        shift = (field & np.uint32(per_word - 1)) * np.uint32(WORD_BITS // per_word)
        fields = jnp.where(field < per_word, first, second) << shift
        start = self.offset % self.per_block
        length = math.prod(self.shape) // math.prod(rows[:-1])
        return lax.collapse(fields, -2)[..., start : start + length].reshape(probes, *self.shape)


@dataclasses.dataclass(frozen=True)
class _Stream:
    """The numbers of one step, for `probes` probes from number `first` on."""

    distribution: str
    bits: int
    key: jax.Array
    index: Any
    first: Any
    probes: int
    blocks_per_probe: int

    @functools.cached_property
    def _first_block(self) -> jax.Array:
        return word(self.first) * np.uint32(self._stride)

    @functools.cached_property
    def _zero_of_step(self) -> jax.Array:
        """A 0 that a loop over steps must compute in each. No draw has the index −1."""
        return word(word(self.index) == np.uint32(_COUNTER - 1))

    @property
    def _stride(self) -> int:
        return self.blocks_per_probe % _COUNTER

    def _numbers(self, fields: jax.Array, dtype: np.dtype) -> jax.Array:
        return DISTRIBUTIONS[self.distribution](fields, self.bits, dtype)

    def draw_apart(self, sections: list[_Section]) -> list[jax.Array]:
        """Draw each leaf with its own call of the generator."""
        starts = [np.uint32(section.blocks.start % _COUNTER) for section in sections]
        if len(sections) > _tree.FEW_LEAVES:
            starts = hidden(starts)
        draws = []
        for section, start in zip(sections, starts, strict=True):
            shape, strides = section.grid()
            # With the first block added afterwards, a loop over probes would store the count.
            first = start + self._first_block
            if self.probes > 1 and math.prod(shape) > _SMALL_COUNT:
                first += self._zero_of_step
            counters = count((self.probes, *shape), first, (self._stride, *strides))
            words = threefry(self.key, word(self.index), counters)
            draws.append(self._numbers(section.fields(words), section.dtype))
        return draws

    def draw_pooled(self, sections: list[_Section], dtype: np.dtype) -> list[jax.Array]:
        """Draw some leaves with one call. With a block to each, numbers are made in `dtype`."""
        ranges = [section.blocks for section in sections]
        of_probes = count((self.probes, 1), self._first_block, (self._stride, 0))
        counters = _joined(ranges)[None] + of_probes
        finish = _Finish(self.distribution, dtype) if sections[0].per_block == 1 else None
        pool = _generate_once(self.key, word(self.index), counters, finish)
        *starts, _ = hidden(list(map(np.int32, _tree.offsets(map(len, ranges)))))
        draws = []
        for section, start in zip(sections, starts, strict=True):
            # Sections that differ only in their first block then share a compiled `_cut`.
            in_pool = dataclasses.replace(section, offset=section.offset % section.per_block)
            piece = _cut(pool, start, in_pool)
            draws.append(
                piece.astype(section.dtype) if finish else self._numbers(piece, section.dtype)
            )
        return draws

    def draw_vast(self, sections: list[_Section]) -> list[jax.Array]:
        """Draw more blocks than one word counts, by (row of any leaf, place in that row)."""
        key = derive(self.key, self.index, 0)
        sections = [dataclasses.replace(section, offset=0) for section in sections]
        tables = list(map(_Table.of, sections))
        *starts, rows_per_probe = _tree.offsets(math.prod(table.rows) for table in tables)
        draws = []
        for section, table, start in zip(sections, tables, starts, strict=True):
            first_row = word(self.first) * np.uint32(rows_per_probe) + np.uint32(start)
            words = table.blocks(key, self.probes, first_row, rows_per_probe)
            draws.append(self._numbers(section.fields(words), section.dtype))
        return draws


def draw(
    name: str,
    key: jax.Array,
    index: Any,
    like: Sequence[Any],
    probes: int,
    *,
    bits: int | None = None,
    only: Any = None,
    room: int = _LARGEST_POOL,
) -> list[jax.Array]:
    """Return W[index] for each array in `like`, with a leading axis of probes.

    Args:
      bits: The random bits in each number, or None for a block to each.
      only: The one probe to draw, if not all are wanted.
      room: The most blocks to store.
    """
    per_block = 1 if bits is None else 2 * WORD_BITS >> (bits - 1).bit_length()
    *offsets, total = _tree.offsets(math.prod(x.shape) for x in like)
    sections = [
        _Section(x.shape, x.dtype, offset, per_block)
        for x, offset in zip(like, offsets, strict=True)
    ]
    stream = _Stream(
        distribution=name,
        bits=min(bits or _MOST_BITS, _MOST_BITS),
        key=key,
        index=index,
        first=0 if only is None else only,
        probes=probes if only is None else 1,
        blocks_per_probe=-(-total // per_block),
    )
    if stream.blocks_per_probe * probes > _COUNTER:
        return stream.draw_vast(sections)

    sizes = [stream.probes * len(section.blocks) for section in sections]
    smallest = set(_tree.smallest(sizes, min(room, _LARGEST_POOL)))
    is_pooled = [place in smallest for place in range(len(sections))]
    small, large = _tree.partition(is_pooled, sections)
    pooled = stream.draw_pooled(small, _tree.working_dtype(like)) if small else []
    return _tree.combine(is_pooled, pooled, stream.draw_apart(large))


def entries(
    name: str, key: jax.Array, index: Any, like: Sequence[Any], probes: int, places: np.ndarray
) -> jax.Array:
    """Return a few numbers of `draw`, by (probe, array, place), without drawing the others.

    `places` has a row for each array in `like`, with places in that array when it is flattened.
    """
    sizes = [math.prod(x.shape) for x in like]
    if sum(sizes) * probes <= _COUNTER:
        *starts, total = _tree.offsets(sizes)
        counters = _for_each_probe(np.c_[starts] + places, probes, total)
        words, _ = threefry(key, word(index), counters)
    else:
        tables = [_Table.of(_Section(x.shape, x.dtype, 0, 1)) for x in like]
        *starts, total = _tree.offsets(math.prod(table.rows) for table in tables)
        rows, columns = np.divmod(places, np.c_[[math.prod(table.columns) for table in tables]])
        counters = _for_each_probe(np.c_[starts] + rows, probes, total)
        words, _ = threefry(derive(key, index, 0), counters, columns.astype(np.uint32))
    return DISTRIBUTIONS[name](words, _MOST_BITS, _tree.working_dtype(like))


def _for_each_probe(counters: np.ndarray, probes: int, stride: int) -> np.ndarray:
    return np.add.outer(stride * np.arange(probes), counters).astype(np.uint32)


@functools.partial(jax.jit, static_argnames="section")
def _cut(pool: Words, start: jax.Array, section: _Section) -> jax.Array:
    cut = functools.partial(lax.dynamic_slice_in_dim, axis=1, allow_negative_indices=False)
    return section.fields(tuple(cut(x, start, len(section.blocks)) for x in pool))


def _joined(ranges: list[range]) -> jax.Array:
    """Return the ranges end to end."""
    merged = ranges[:1]
    for following in ranges[1:]:
        if following.start == merged[-1].stop:
            following = range(merged.pop().start, following.stop)
        merged.append(following)
    return jnp.concatenate([count((len(part),), part.start % _COUNTER) for part in merged])


class _Finish(NamedTuple):
    """What to make of the first word of each block, where that is a whole number's worth."""

    distribution: str
    dtype: np.dtype


@functools.partial(jax.jit, static_argnames="finish")
def _generate_once(
    key: jax.Array, index: jax.Array, counters: jax.Array, finish: _Finish | None
) -> Words:
    """Return both words of each block, or the number that a distribution makes of the first."""

    def generate(counters: jax.Array) -> Words:
        first, second = threefry(key, index, counters)
        if finish is None:
            return first, second
        return (DISTRIBUTIONS[finish.distribution](first, _MOST_BITS, finish.dtype),)

    # The compiler copies plain operations into each of their readers, but not a loop.
    halves = jnp.pad(counters.ravel(), (0, counters.size % 2)).reshape(2, -1)
    words = lax.map(generate, halves)
    return tuple(x.ravel()[: counters.size].reshape(counters.shape) for x in words)


class _Table(NamedTuple):
    """A leaf's `grid` of blocks as rows and columns, each few enough for one word to count."""

    grid: Shape
    rows: Shape
    columns: Shape

    @classmethod
    def of(cls, section: _Section) -> _Table:
        grid, _ = section.grid()
        shape = grid
        if max(grid, default=0) > _LONGEST_AXIS:
            shape = (-(-math.prod(grid) // _LONGEST_AXIS), _LONGEST_AXIS)
        split = next(i for i in itertools.count() if math.prod(shape[i:]) < _COUNTER)
        return cls(grid, shape[:split], shape[split:])

    def blocks(self, key: jax.Array, probes: int, first_row: Any, rows_per_probe: int) -> Words:
        """Return the words of the grid, for each probe."""
        shape = (probes, *self.rows, *self.columns)
        row = count(shape, first_row, (rows_per_probe, *_strides(self.rows)))
        column = count(shape, 0, (0, *[0] * len(self.rows), *_strides(self.columns)))
        words = threefry(key, row, column)
        if shape[1:] == self.grid:
            return words
        size = math.prod(self.grid)
        return tuple(x.reshape(probes, -1)[:, :size].reshape(probes, *self.grid) for x in words)
