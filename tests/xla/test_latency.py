"""The hints that make a small compiled call quick must never change its result."""

import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import X0, single

import spsa_jax as sj
from spsa_jax._xla import _latency

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize(
    ("compute", "size", "merged"),
    [
        (lambda xp, x: xp.exp(x) / xp.sum(x), 4095, True),
        (lambda xp, x: xp.exp(x) / xp.sum(x), 4096, False),
        (lambda xp, x: x[:0].sum() + x, 3, True),
        (lambda xp, x: xp.exp(x), 8192, True),
        (lambda xp, x: xp.exp(x), 10**6, False),
        (lambda xp, x: xp.sort(x), 9, False),
        (lambda xp, x: x.reshape(30, 30) @ x.reshape(30, 30), 900, False),
    ],
)
def test_only_what_xla_can_merge_is_merged(compute, size, merged, cpu):
    x = np.random.default_rng(0).random(size, np.float32)
    function = _latency.synchronous(_latency.merged(lambda x: compute(jnp, x)))
    np.testing.assert_allclose(function(x), compute(np, x), rtol=1e-4)
    program = function.lower(x).compile().as_text()
    assert ("xla_cpu_small_call" in program) == merged and "custom-call" not in program


@pytest.mark.parametrize("make", [single, sj.tracking, lambda: sj.auto(model=False)])
def test_a_round_of_a_built_in_method_can_be_merged(make, cpu):
    optimizer = sj.Optimizer(X0.astype(np.float32), make())
    engine, words = optimizer._engine, optimizer._planned.words
    for program in engine._programs.advance(engine._phase(words)), engine._programs.outcome:
        assert "xla_cpu_small_call" in program.lower(words).as_text()
