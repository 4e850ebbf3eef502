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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._util import _tree
from spsa_jax._util._random import derive, threefry, word
from spsa_jax._xla._store import hidden

Shape = tuple[int, ...]
Words = tuple[jax.Array, ...]

WORD_BITS = 32
# float32 holds this many bits exactly, so that both precisions draw the same numbers.
_MOST_BITS = 24
# Beyond this many bits, the midpoints of a normal law's cells have its variance within 1e-6.
_FINE_BITS = 20
_COUNTER, _LONGEST_AXIS = 2**32, 2**31
# The generator is slow to compile, so small leaves share one call of it, the pool, which holds at
# most this many blocks.
_LARGEST_POOL = 2**22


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
class _Stretch:
    """A leaf's place in the stream: it starts at number `offset`, with `per_block` to a block."""

    shape: Shape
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
        shape, per_word = (*words[0].shape, self.per_block), self.per_block // 2
        field = lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
        first, second = (lax.broadcast_in_dim(x, shape, range(x.ndim)) for x in words)
        shift = (field & np.uint32(per_word - 1)) * np.uint32(WORD_BITS // per_word)
        fields = jnp.where(field < per_word, first, second) << shift
        start, length = self.offset % self.per_block, math.prod(self.shape) // math.prod(rows[:-1])
        return lax.collapse(fields, -2)[..., start : start + length].reshape(probes, *self.shape)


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
    *offsets, total = itertools.accumulate((math.prod(x.shape) for x in like), initial=0)
    stretches = [_Stretch(x.shape, at, per_block) for x, at in zip(like, offsets, strict=True)]
    stride = -(-total // per_block)
    first, wanted = (0, probes) if only is None else (only, 1)
    bits = min(bits or _MOST_BITS, _MOST_BITS)
    convert = lambda words, like: DISTRIBUTIONS[name](words, bits, like.dtype)
    if stride * probes > _COUNTER:
        stretches = [dataclasses.replace(stretch, offset=0) for stretch in stretches]
        blocks = _many_blocks(derive(key, index, 0), stretches, first, wanted)
        return list(map(convert, map(_Stretch.fields, stretches, blocks), like))

    stride, index, draws = stride % _COUNTER, word(index), {}
    base = word(first) * np.uint32(stride)
    sizes = [wanted * len(stretch.blocks) for stretch in stretches]
    if pooled := _tree.smallest(sizes, min(room, _LARGEST_POOL)):
        ranges = [stretches[i].blocks for i in pooled]
        counters = _joined(ranges)[None] + count((wanted, 1), base, (stride, 0))
        finished = (name, _tree.working_dtype(like)) if per_block == 1 else None
        pool = _generate_once(key, index, counters, finished)
        starts = hidden(list(map(np.int32, itertools.accumulate(map(len, ranges), initial=0))))
        for i, start in zip(pooled, starts, strict=False):
            numbers = _cut(
                pool, start, dataclasses.replace(stretches[i], offset=offsets[i] % per_block)
            )
            draws[i] = numbers.astype(like[i].dtype) if finished else convert(numbers, like[i])

    rest = [i for i in range(len(like)) if i not in draws]
    starts = [np.uint32(stretches[i].blocks.start % _COUNTER) for i in rest]
    for i, start in zip(
        rest, hidden(starts) if len(rest) > _tree.FEW_LEAVES else starts, strict=True
    ):
        shape, strides = stretches[i].grid()
        # With `base` added afterwards, a loop over probes would store the rest of the count.
        counters = count((wanted, *shape), start + base, (stride, *strides))
        draws[i] = convert(stretches[i].fields(threefry(key, index, counters)), like[i])
    return [draws[i] for i in range(len(like))]


@functools.partial(jax.jit, static_argnames="stretch")
def _cut(pool: Words, start: jax.Array, stretch: _Stretch) -> jax.Array:
    cut = functools.partial(lax.dynamic_slice_in_dim, axis=1, allow_negative_indices=False)
    return stretch.fields(tuple(cut(x, start, len(stretch.blocks)) for x in pool))


def _joined(ranges: list[range]) -> jax.Array:
    """Return the ranges end to end."""
    merged = ranges[:1]
    for following in ranges[1:]:
        if following.start == merged[-1].stop:
            following = range(merged.pop().start, following.stop)
        merged.append(following)
    return jnp.concatenate([count((len(part),), part.start % _COUNTER) for part in merged])


@functools.partial(jax.jit, static_argnames="finished")
def _generate_once(
    key: jax.Array, index: jax.Array, counters: jax.Array, finished: tuple[str, np.dtype] | None
) -> Words:
    """Return both words of each block, or the number that a distribution makes of the first."""

    def generate(counters: jax.Array) -> Words:
        words = threefry(key, index, counters)
        return (
            (DISTRIBUTIONS[finished[0]](words[0], _MOST_BITS, finished[1]),) if finished else words
        )

    # The compiler copies plain operations into each of their readers, but not a loop.
    halves = jnp.pad(counters.ravel(), (0, counters.size % 2)).reshape(2, -1)
    words = lax.map(generate, halves)
    return tuple(x.ravel()[: counters.size].reshape(counters.shape) for x in words)


def _many_blocks(key: jax.Array, stretches: list[_Stretch], first: Any, probes: int) -> list[Words]:
    """Return each leaf's blocks, counted by (row of any leaf, place in that row)."""
    layouts = []
    for stretch in stretches:
        shape = grid = stretch.grid()[0]
        if max(grid, default=0) > _LONGEST_AXIS:
            shape = (-(-math.prod(grid) // _LONGEST_AXIS), _LONGEST_AXIS)
        split = next(i for i in itertools.count() if math.prod(shape[i:]) < _COUNTER)
        layouts.append((grid, shape[:split], shape[split:]))
    *starts, stride = itertools.accumulate((math.prod(rows) for _, rows, _ in layouts), initial=0)

    def leaf(start: int, grid: Shape, rows: Shape, columns: Shape) -> Words:
        shape, base = (probes, *rows, *columns), word(first) * np.uint32(stride) + np.uint32(start)
        row = count(shape, base, (stride, *_strides(rows)))
        words = threefry(key, row, count(shape, 0, (0, *[0] * len(rows), *_strides(columns))))
        if shape[1:] == grid:
            return words
        return tuple(
            x.reshape(probes, -1)[:, : math.prod(grid)].reshape(probes, *grid) for x in words
        )

    return [leaf(start, *layout) for start, layout in zip(starts, layouts, strict=True)]
