"""The random source: every draw is a pure function of (key, run, step, coordinate).

The generator is Threefry-2x32 with 20 rounds (Salmon et al., "Parallel random numbers: as easy as
1, 2, 3", 2011), which is also JAX's default. It is written out so that a draw costs one fused
block and needs no key splitting. A run's key enciphers a two-word counter:

    (step, block)                  exploration, which `_sampling` lays out
    (step + 2**31, evaluation)     the key of a noisy objective
    (2**32 - 1, 0)                 the key of a random start
    (2**32 - 1, 1)                 the key that starts a Markov exploration
    (2**32 - 1, 2)                 the key of the signs in low-rank draws
    (2**32 - 1, 3)                 the key that starts a plant
    (n + 2**31, 2**32 - 3)         the key of evaluation n of a sweep's scores
    (n + 2**31, 1)                 the key of a plant's evaluation number n
    (step + 2**31, 2**32 - 1)      the word that rounds a step at random
    (step + 2**31, 2**32 - 2)      the dither of `tracking`
    (2**32 - 1 - k, block)         W[−k], which a long filter reads
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MAX_STEPS = 2**31 - 4

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# The first words of the counters in the table above, and the second word of the rounding.
_BEFORE_THE_RUN = np.uint32(2**32 - 1)
_NOISE = np.uint32(2**31)
_ROUNDING = np.uint32(2**32 - 1)


@jax.jit
def threefry(key: jax.Array, first: Any, second: Any) -> tuple[jax.Array, jax.Array]:
    """Encipher the uint32 counters `(first, second)` under a key of two uint32 words."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = jnp.broadcast_arrays(first + words[0], second + words[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(bits))
            right = lax.shift_right_logical(b, np.uint32(32 - bits))
            b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        a = lax.add(a, words[group % 3])
        b = lax.add(b, lax.add(words[(group + 1) % 3], np.uint32(group)))
    return a, b


def key_data(key: Any) -> Any:
    """Return an int, a typed key or a legacy key as two uint32 words."""
    if isinstance(key, int | np.integer):
        return np.array([int(key) >> 32 & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            data = jax.random.key_data(key)
            return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    elif isinstance(key, jax.Array | np.ndarray):
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
        if key.dtype == np.uint32 and key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
            return key_data(jax.random.wrap_key_data(jnp.asarray(key)))
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    raise TypeError(
        f"`key` must be one int, `jax.random.key` or `jax.random.PRNGKey`; got {key!r}. "
        "For many seeds, pass one key and `runs=`."
    )


def run_key(key: jax.Array, run: Any = 0) -> jax.Array:
    """Return the words that key run number `run`. A front end without a batch is run 0."""
    return derive(key, 0, run)


def start_words(key: jax.Array) -> jax.Array:
    """Return the words that key a run's random start."""
    return derive(key, _BEFORE_THE_RUN, 0)


def chain_start_key(key: jax.Array) -> jax.Array:
    """Return the key that starts a Markov exploration."""
    return typed_key(derive(key, _BEFORE_THE_RUN, 1))


def chain_key(key: jax.Array, step: Any, probe: Any) -> jax.Array:
    """Return the key of one term of a Markov exploration."""
    return typed_key(derive(key, step, probe))


def sign_words(key: jax.Array) -> jax.Array:
    """Return the words that key the signs of a run's low-rank draws."""
    return derive(key, _BEFORE_THE_RUN, 2)


def plant_words(key: jax.Array) -> jax.Array:
    """Return the words that key the start of a run's plant."""
    return derive(key, _BEFORE_THE_RUN, 3)


def draw_index(n: jax.Array) -> jax.Array:
    """Return the counter of W[n], for an n that may be negative."""
    return jnp.where(n < 0, n - 1, n)


def noise_words(key: jax.Array, step: jax.Array, evaluation: Any) -> jax.Array:
    """Return the words that key one evaluation of a noisy objective."""
    return derive(key, word(step) | _NOISE, evaluation)


def rounding_word(key: jax.Array, step: jax.Array) -> jax.Array:
    """Return the word with which a step is rounded at random."""
    return noise_words(key, step, _ROUNDING)[0]


def score_words(key: jax.Array, number: jax.Array) -> jax.Array:
    """Return the words that key an evaluation at the answers of a sweep."""
    return noise_words(key, number, _ROUNDING - np.uint32(2))


def dither(key: jax.Array, step: jax.Array, dtype: np.dtype) -> jax.Array:
    """Return a random sign for a step."""
    first, _ = threefry(key, word(step) | _NOISE, _ROUNDING - np.uint32(1))
    return (1 - 2 * (first >> 31).astype(jnp.int32)).astype(dtype)


def word(value: Any) -> jax.Array:
    """Return an integer as half a counter."""
    return jnp.asarray(value).astype(jnp.uint32)


def derive(key: jax.Array, first: Any, second: Any) -> jax.Array:
    """Return one block as a new key."""
    a, b = threefry(key, word(first), word(second))
    return jnp.where(np.array([True, False]), a, b)


def typed_key(words: jax.Array) -> jax.Array:
    """Return two words as a key for `jax.random`."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def key_shape() -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of such a key."""
    return jax.eval_shape(typed_key, key_data(0))
