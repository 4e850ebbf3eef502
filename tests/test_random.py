"""The random source."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import spsa_jax as sj
from spsa_jax._util import _random

KEY = np.uint32([3, 4])
COUNT = 40_000


def sequence(exploration, like=None):
    like = np.zeros((), np.float32) if like is None else like
    sample = lambda step: exploration.sample(None, KEY, step, like, 1)[0][0]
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


def test_draws_ignore_precision_and_how_a_tree_is_split(x64):
    flat = _random.draw("uniform", KEY, 5, np.zeros(7), 2)
    tree = _random.draw("uniform", KEY, 5, (np.zeros((2, 3), "float32"), np.zeros(())), 2)
    np.testing.assert_array_equal(flat, np.column_stack([tree[0].reshape(2, 6), tree[1]]))


def test_every_spelling_of_a_key_is_the_same_key():
    spellings = [np.int64(9), jnp.int32(9), jax.random.key(9), jax.random.PRNGKey(9)]
    for key in spellings:
        np.testing.assert_array_equal(_random.key_data(key), _random.key_data(9))
    others = [_random.key_data(jax.random.key(seed, impl="rbg")).tolist() for seed in (0, 1)]
    assert others[0] != others[1]
