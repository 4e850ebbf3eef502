"""The cases of `benchmarks/safety.py` that the contract of untuned methods does not imply."""

import pytest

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
