"""The cases of `benchmarks/safety.py` that the contract of untuned methods does not imply."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import trace

import spsa_jax as sj
from benchmarks import safety

pytestmark = pytest.mark.optimized


def assert_all_are_met(rows):
    assert [row for row in rows if not row.is_met] == []


def test_a_policy_learns_from_rare_rewards():
    assert_all_are_met(safety.rare_rewards(seeds=8))


def test_a_nearly_perfect_classifier_is_not_spoilt():
    assert_all_are_met(safety.good_starts(seeds=2))


def test_a_tiny_start_under_noise_learns():
    assert_all_are_met(safety.tiny_start(seeds=4))


def test_weight_decay_shrinks_idle_weights():
    assert_all_are_met(safety.weight_decay(seeds=8))


def test_first_probes_that_are_far_too_wide_spoil_nothing():
    # Weights for inputs of mixed units: the leaf's spread suits only the largest of them.
    rng = np.random.default_rng(0)
    units = np.float32(np.logspace(0, 4, 20))
    inputs = jnp.float32(rng.normal(1, 1, (2000, 20)) * units)
    best = np.float32(rng.normal(size=20) / units)
    labels = inputs @ best + rng.normal(0, 0.5, 2000) > np.mean(inputs @ best)

    def error_rate(weights, rows=slice(None)):
        scores = (inputs[rows] - inputs.mean(0)) @ weights
        return jnp.mean((scores > 0) != labels[rows])

    def worst_error(seed):
        batches = jax.random.randint(jax.random.key(seed), (100, 32), 0, len(labels))
        path, _ = trace(sj.spsa(key=seed), error_rate, jnp.asarray(best), batches)
        return jax.vmap(error_rate)(path).max()

    first = error_rate(best)
    noise = 3 * np.sqrt(first * (1 - first) / len(labels))
    assert jax.vmap(worst_error)(jnp.arange(8)).max() < first + noise
