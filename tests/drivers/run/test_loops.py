"""The accelerator's loop and the CPU's unguarded loop, each against the CPU's guarded one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import X0, assert_identical, bowl, paper_method

import spsa_jax as sj
from spsa_jax._drivers._run import _accelerator_loop, _sizes
from spsa_jax._drivers._run._chunks import Chunks
from spsa_jax._xla import _switch

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("cpu")]

ACCELERATOR, UNGUARDED, GUARDED = "cpu_loop", "", "late_guards"


@pytest.fixture
def using(monkeypatch):
    """Call a function with one of the loops. An accelerator's calls are short, and so many."""
    for module in _accelerator_loop, _sizes:  # A CPU is slow to compile a long turn.
        monkeypatch.setattr(module, "UNROLL", 6)
    monkeypatch.setattr(_sizes, "_LIGHT_CALL_STEPS", 24)
    monkeypatch.setattr(_sizes, "_HEAVY_CALL_STEPS", 7)

    def call(loop, function, *args, **options):
        monkeypatch.setenv(_switch.VARIABLE, loop)
        return function(*args, **options)

    return call


def assert_close(found, expected, tolerance=1e-9):
    """Counts and statuses must be equal, and the rest equal up to rounding."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        np.testing.assert_allclose(a, b, tolerance, tolerance, err_msg=str(path), strict=True)


def troubled(x, key, rate, low):
    """Fails at `rate`, falls below zero by `low`, and is too steep for a start that is far out."""
    value = jnp.sum(x**4) - low
    return jnp.where(jax.random.uniform(key) < rate, jnp.nan, value)


def run_troubled(rate=0.0, low=0.0, spread=0.3, steps=150, **options):
    def start(key):
        return spread * jax.random.normal(key, (2,))

    method = sj.descent(sj.one_point(sj.zigzag(), sj.objective_gain(0.1, -1)), optax.sgd(0.01), 40)
    return sj.run(
        troubled, start, method, steps=steps, runs=8, has_key=True, args=(rate, low),
        record_every=7, observe=bowl, **options,
    )  # fmt: skip


@pytest.mark.parametrize("loop", [ACCELERATOR, UNGUARDED])
@pytest.mark.parametrize(
    ("trouble", "statuses"),
    [
        ({}, {sj.Status.OK}),
        ({"rate": 0.003}, {sj.Status.OK}),
        ({"rate": 1.0}, {sj.Status.NOT_FINITE}),
        ({"low": 1.01}, {sj.Status.OK, sj.Status.BELOW_FLOOR}),
        ({"spread": 4.0}, {sj.Status.OK, sj.Status.DIVERGED}),
    ],
)
def test_the_loops_agree_whatever_the_runs_meet(loop, trouble, statuses, using, x64):
    expected = using(GUARDED, run_troubled, **trouble)
    assert set(expected.status.tolist()) == statuses
    assert "rate" not in trouble or expected.skipped.any()
    assert_close(using(loop, run_troubled, **trouble), expected, 1e-6)


@pytest.mark.parametrize("loop", [ACCELERATOR, UNGUARDED])
def test_a_run_in_two_parts_is_the_same_to_the_bit(loop, using, x64):
    def run(**options):
        return using(loop, run_troubled, rate=0.003, **options)

    whole, rest = run(), run(steps=97, state=run(steps=53).state)
    assert_identical(
        (rest.x, rest.skipped, rest.observed), (whole.x, whole.skipped, whole.observed)
    )
    np.testing.assert_array_equal(rest.history.x, whole.history.x[:, 53 // 7 :])


@pytest.mark.parametrize("loop", [ACCELERATOR, UNGUARDED])
def test_an_overflow_leaves_the_last_finite_iterate(loop, using):
    # Each step adds 1e38, so the fourth overflows float32.
    climb = optax.stateless(lambda estimate, params: jnp.float32(1e38))
    result = using(
        loop, sj.run, jnp.tanh, 0.0, sj.descent(sj.one_point(sj.iid(), 1), climb), steps=20
    )
    assert (result.status, result.nit) == (sj.Status.DIVERGED, 4)
    assert result.last == pytest.approx(3e38)


def test_guards_are_compiled_only_for_a_run_that_needs_them(compilations):
    def fun(x, limit):
        return jnp.where(x[0] < limit, jnp.nan, bowl(x) + 7)

    def run(limit):
        return sj.run(fun, X0, paper_method(eps=1.0), steps=300, args=limit)

    assert int(run(-99.0).skipped) == 0
    compilations.clear()
    assert int(run(0.0).skipped) > 0 and compilations == ["jit(advance)"]


def chain():
    def step(signs, key):
        signs = jnp.where(jax.random.bernoulli(key, 0.7, (3,)), -signs, signs)
        return signs, signs

    return sj.markov(lambda key, like: jnp.ones_like(like), step)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sj.descent(sj.two_point(chain(), 0.1), optax.adam(0.01), 20),
        lambda: sj.descent(sj.two_point(sj.iid(bits=8), 0.1, probes=3), optax.sgd(0.01)),
        pytest.param(lambda: sj.auto(model=False), marks=pytest.mark.slow),
        pytest.param(sj.auto, marks=pytest.mark.slow),
    ],
)
def test_the_accelerators_loop_takes_any_method(make, using, x64):
    def run():
        return sj.run(bowl, X0.astype(float), make(), steps=30, runs=3, record_every=4)

    found, expected = using(ACCELERATOR, run), using(GUARDED, run)
    assert_close(
        (found.x, found.history, found.nit), (expected.x, expected.history, expected.nit), 1e-5
    )


def test_jit_takes_the_accelerators_loop_too(using, x64):
    def jitted():
        return jax.jit(lambda rate: run_troubled(rate, steps=301))(0.003)

    assert_close(using(ACCELERATOR, jitted), using(GUARDED, run_troubled, 0.003, steps=301))


@pytest.mark.parametrize("buffer_rows", [5, 30])
def test_a_small_history_buffer_wastes_few_steps(buffer_rows, using, monkeypatch):
    monkeypatch.setattr(_sizes, "_MOST_ROWS", buffer_rows)
    executed, span = [], Chunks._span

    def counted(chunks, *arguments):
        executed.append(chunks.length)
        return span(chunks, *arguments)

    monkeypatch.setattr(Chunks, "_span", counted)
    result = using(ACCELERATOR, sj.run, bowl, X0, paper_method(), steps=128, record_every=1)
    assert 128 <= sum(executed) < 128 + max(executed) <= 128 + buffer_rows
    np.testing.assert_array_equal(result.history.x[-1], result.last)


def test_a_new_length_compiles_nothing_for_an_accelerator(using, compilations, tmp_path):
    def run(steps, **options):
        return sj.run(bowl, X0, paper_method(), steps=steps, **options)

    expected = using(ACCELERATOR, run, 1001)
    compilations.clear()
    assert int(using(ACCELERATOR, run, 5).nit) == 5 and not compilations
    for steps in (333, 1001):
        found = using(ACCELERATOR, run, steps, checkpoint=tmp_path / "run.npz")
    assert_identical(found.x, expected.x)


def optax_step(transformation):
    params = [jnp.ones((40, 30 + i)) for i in range(20)]

    def loss(leaves):
        return sum(map(jnp.sum, leaves))

    return lambda: transformation.update(None, transformation.init(params), params, value_fn=loss)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda: sj.run(bowl, X0, paper_method(), steps=99, runs=64).x,
        lambda: optax_step(sj.spsa(0.1)),
        lambda: optax_step(sj.spsa(0.1, sj.two_point(sj.iid(bits=8), 0.1))),
    ],
)
def test_no_workaround_reaches_a_gpu(make, using):
    def program(platform):
        text = jax.jit(make()).trace().lower(lowering_platforms=(platform,)).as_text()
        return len(re.findall("optimization_barrier", text))

    assert using("", program, "cpu") > using("", program, "cuda") == using("all", program, "cuda")


def test_the_switch_takes_the_names_of_workarounds_and_no_others(monkeypatch):
    monkeypatch.setenv(_switch.VARIABLE, "lanes_last,late_guards")
    assert _switch.is_on("cpu_loop") and not _switch.is_on("late_guards")
    monkeypatch.setenv(_switch.VARIABLE, "late_gards")
    with pytest.raises(ValueError, match="late_gards"):
        _switch.turned_off()
