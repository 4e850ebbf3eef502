"""The random source."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import spsa_jax as sj
from spsa_jax._core import _random, _sampling

KEY = np.uint32([3, 4])
COUNT = 40_000


def sequence(exploration, like=None):
    like = np.zeros((), np.float32) if like is None else like

    def sample(step):
        return exploration.sample(None, KEY, step, like, 1)[0][0]

    return np.asarray(jax.jit(jax.vmap(sample))(np.arange(COUNT, dtype=np.int32)), float)


def test_threefry_is_the_one_that_jax_ships():
    counters = np.random.default_rng(0).integers(2**32, size=(2, 500), dtype=np.uint32)
    np.testing.assert_array_equal(_random.threefry(KEY, *counters), threefry_2x32(KEY, counters))


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("uniform", stats.uniform(-1, 2)),
        ("normal", stats.norm),
        (jax.random.laplace, stats.laplace),
    ],
)
def test_draws_follow_their_law(draw, law):
    assert stats.kstest(sequence(sj.iid(draw)), law.cdf).pvalue > 1e-3


def test_rademacher_is_a_fair_sign():
    signs = sequence(sj.iid("rademacher"))
    assert set(signs) == {-1, 1}
    assert abs(signs.mean()) < 4 / np.sqrt(COUNT)


def test_steps_and_coordinates_are_uncorrelated():
    w = sequence(sj.iid(), np.zeros((2, 2), np.float32)).reshape(COUNT, 4)
    correlation = np.corrcoef(np.hstack([w[1:], w[:-1]]).T)
    assert np.abs(correlation - np.eye(8)).max() < 4.5 / np.sqrt(COUNT)


def test_zigzag_telescopes_and_keeps_the_variance():
    xi = sequence(sj.zigzag())
    assert np.abs(np.cumsum(xi)).max() < np.sqrt(2) + 1e-3
    assert xi.var() == pytest.approx(1 / 3, abs=5 * np.std(xi**2) / np.sqrt(COUNT))


SHAPES = [(2, 3), (), (3, 8), (0,), (5,), (2, 2, 4), (7, 1)]


def transcribed(bits, count, probes):
    """Return the uniform draws of step 5 from JAX's own Threefry, number by number."""
    width = 64 if bits is None else 1 << (bits - 1).bit_length()
    blocks, used = -(-count * width // 64), min(bits or 24, 24)
    counters = np.uint32([np.full(probes * blocks, 5), np.arange(probes * blocks)])
    text = ["{:032b}{:032b}".format(*block) for block in np.array(threefry_2x32(KEY, counters)).T]
    rows = ["".join(text[p * blocks : (p + 1) * blocks]) for p in range(probes)]
    cells = np.array([[int(row[i * width :][:used], 2) for i in range(count)] for row in rows])
    midpoints = (2 * cells + 1) / 2**used
    return np.where(midpoints > 1, midpoints - 2, midpoints) / np.sqrt(1 - 4.0**-used)


@pytest.mark.parametrize("bits", [None, 1, 3, 16, 32])
@pytest.mark.parametrize("room", [0, 1000], ids=["alone", "pooled"])
def test_draws_ignore_precision_and_how_a_tree_is_split(bits, room, x64):
    like = [np.zeros(shape, "f8" if len(shape) == 1 else "f4") for shape in SHAPES]

    @jax.jit
    def draws(probe):
        draw = functools.partial(_sampling.draw, "uniform", KEY, 5, like, 3, bits=bits, room=room)

        def flat(leaves):
            return jnp.hstack([x.reshape(len(x), -1) for x in leaves])

        return flat(draw()), flat(draw(only=probe))

    every, last = draws(2)
    np.testing.assert_allclose(every, transcribed(bits, every.shape[1], 3), rtol=2e-7)
    np.testing.assert_array_equal(last, every[2:])


@pytest.mark.parametrize("bits", [1, 2, 8])
@pytest.mark.parametrize(("draw", "variance"), [("uniform", 1 / 3), ("normal", 1)])
def test_few_bits_keep_the_mean_and_the_variance(draw, variance, bits):
    levels, counts = np.unique(sequence(sj.iid(draw, bits=bits)), return_counts=True)
    assert len(levels) == 2**bits and stats.chisquare(counts).pvalue > 1e-4
    np.testing.assert_allclose([levels.mean(), levels.var()], [0, variance], atol=1e-6)


def skewed(key, shape, dtype):
    return jax.random.exponential(key, shape, dtype) - 1


@pytest.mark.parametrize(
    ("exploration", "shape", "variance"),
    [
        (sj.iid(rank=1), (2, 3), 1 / 3),
        (sj.zigzag("normal", bits=8, rank=2), (2, 2, 2), 1),
        (sj.moving_average([0.6, 0.8], skewed, rank=1), (3, 2), 1),
        (sj.iid(skewed, rank=1), (2, 2, 2), 1),
    ],
)
def test_low_rank_keeps_three_moments(exploration, shape, variance):
    xi = sequence(exploration, np.zeros(shape, np.float32))[::2].reshape(COUNT // 2, -1)
    second = xi[:, :, None] * xi[:, None] - variance * np.eye(xi.shape[1])
    for terms in xi, second, np.einsum("ni,nj,nk->nijk", xi, xi, xi):
        assert np.all(abs(terms.mean(0)) <= 4.5 * terms.std(0) / np.sqrt(len(xi)))


def test_rank_is_that_of_each_matrix():
    like = np.zeros((9, 7), np.float32), np.zeros(4, np.float32)
    for rank in (1, 3):
        matrices, vectors = sj.iid(rank=rank).sample(None, KEY, 0, like, 2)[0]
        assert list(np.linalg.matrix_rank(matrices)) == [rank, rank]
        assert len(np.unique(vectors)) == 8


@pytest.mark.parametrize("probes", [1, 2])
def test_one_probe_is_drawn_as_it_is_among_all(probes):
    like = np.zeros((3, 2), np.float32)
    exploration = sj.moving_average([1, -2, 3, 4], rank=1)
    every = jax.jit(lambda step: exploration.sample(None, KEY, step, like, probes)[0])
    one = jax.jit(lambda step, probe: exploration.term(None, KEY, step, like, probes, probe))
    for step, probe in itertools.product((0, 1, 9), range(probes)):
        np.testing.assert_allclose(one(step, probe).dense(), every(step)[probe], atol=1e-5)


@pytest.mark.parametrize("bits", [None, 16])
def test_steps_too_long_for_one_word_repeat_no_block(bits, monkeypatch):
    monkeypatch.setattr(_sampling, "_COUNTER", 16)
    monkeypatch.setattr(_sampling, "_LONGEST_AXIS", 8)
    like = [np.zeros(shape, np.float32) for shape in ((3, 4, 8), (41,), (), (2, 2))]
    draw = jax.jit(lambda step: _sampling.draw("uniform", KEY, step, like, 2, bits=bits))
    w = np.concatenate([np.ravel(x) for step in (1, 2) for x in draw(step)])
    # Among so many 16-bit numbers, 2.5 pairs are equal by chance.
    assert len(w) - len(np.unique(w)) <= (10 if bits else 0)
    assert stats.kstest(w, stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("counter", [2**32, 64], ids=["one word", "two words"])
def test_entries_are_those_of_the_whole_draw(counter, monkeypatch):
    monkeypatch.setattr(_sampling, "_COUNTER", counter)
    monkeypatch.setattr(_sampling, "_LONGEST_AXIS", 32)
    like = [np.zeros(shape, np.float32) for shape in ((3, 14, 9), (141,), (), (80, 2))]
    places = np.array([np.random.default_rng(0).integers(x.size, size=5) for x in like])
    law = sj.iid(rank=1).law
    whole, entries = jax.jit(
        lambda: (law.draw(KEY, 5, like, 3), law.entries(KEY, 5, like, 3, places))
    )()
    expected = [np.reshape(x, (3, -1))[:, at] for x, at in zip(whole, places, strict=True)]
    np.testing.assert_array_equal(entries, np.stack(expected, axis=1))


@pytest.mark.parametrize(
    "options",
    [{"bits": 0}, {"bits": 33}, {"bits": 1.5}, {"rank": 0}, {"bits": 8, "draw": skewed}],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sj.zigzag(**options)


def test_every_spelling_of_a_key_is_the_same_key():
    spellings = [np.int64(9), jnp.int32(9), jax.random.key(9), jax.random.PRNGKey(9)]
    for key in spellings:
        np.testing.assert_array_equal(_random.key_data(key), _random.key_data(9))
    others = [_random.key_data(jax.random.key(seed, impl="rbg")).tolist() for seed in (0, 1)]
    assert others[0] != others[1]
