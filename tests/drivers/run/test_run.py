"""What `run` promises."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import X0, assert_identical, bowl, paper_method

import spsa_jax as sj
from spsa_jax._core import _average
from spsa_jax._drivers._run import _sizes
from spsa_jax._user import _progress


def test_the_key_alone_fixes_each_run(monkeypatch):
    def start(key):
        return jax.random.normal(key, (3,))

    def noisy(x, key):
        return bowl(x) + 0.1 * jax.random.normal(key)

    def run(**options):
        return sj.run(noisy, start, paper_method(), steps=200, has_key=True, **options)

    five = run(runs=5, key=3)
    assert len(np.unique(five.x, axis=0)) == 5
    assert np.max(abs(run(runs=5, key=4).x - five.x)) > 1e-3
    assert_identical(run(runs=5, key=jax.random.key(3), progress=True), five)
    np.testing.assert_allclose(run(key=3, record_every=7).x, five.x[0], atol=1e-4)
    monkeypatch.setattr(_sizes, "_MOST_RUNS", 3)
    np.testing.assert_allclose(run(runs=23, key=3).x[:5], five.x, atol=1e-4)


def test_each_evaluation_gets_a_fresh_key():
    method = sj.descent(sj.two_point(sj.iid("rademacher"), 1.0), optax.sgd(1.0))

    def noise(x, key):
        return jax.random.normal(key)

    result = sj.run(noise, 0.0, method, steps=2000, runs=4, has_key=True, record_every=1)
    # Each step is ±(a − b)/2 for independent normal a and b.
    moves = np.diff(result.history.x).ravel()
    assert moves.var() == pytest.approx(0.5, rel=4 * np.sqrt(2 / moves.size))
    assert len(np.unique(result.history.value)) > 0.99 * moves.size


def test_new_values_do_not_compile_again(compilations):
    def fun(x, shift):
        return bowl(x - shift)

    def run(eps, lr, b1, shift, steps, key):
        gain = sj.distance_gain(lambda count: eps / (1 + count / 100), center=shift, spread=lr + 1)
        estimator = sj.one_point(sj.zigzag(scale=eps), gain, baseline=b1)
        method = sj.descent(estimator, optax.adam(sj.power_law(b1, lr), b1=b1), steps // 2)
        options = {"args": (shift,), "bounds": (-5 - lr, 5), "observe": lambda x: 2 * x}
        return sj.run(fun, X0 + lr, method, steps=steps, runs=2, key=key, **options)

    first = run(0.1, 0.01, 0.9, 0.0, 100, key=0)
    assert compilations
    compilations.clear()
    second = run(1, 0.3, 0.5, -2.0, 3000, key=1)
    assert not compilations
    assert np.max(abs(first.x + 1)) > 0.3
    np.testing.assert_allclose(second.x, -1, atol=0.1)


def test_a_reassigned_name_is_noticed():
    target = jnp.ones(3)

    def fun(x):
        return jnp.sum((x - target) ** 2)

    np.testing.assert_allclose(sj.run(fun, X0, paper_method(), steps=9000).x, 1, atol=0.05)
    target = -target
    np.testing.assert_allclose(sj.run(fun, X0, paper_method(), steps=9000).x, -1, atol=0.05)


def test_any_pytree_keeps_its_dtypes(x64, strict):
    x0 = {"a": jnp.full((2, 2), 2, jnp.bfloat16), "b": (np.float32(-1), None), "c": [0.5, 3]}

    def fun(x):
        return sum(bowl(leaf.astype(float)) for leaf in jax.tree.leaves(x))

    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(0.02), baseline=0.1)
    method = sj.descent(estimator, optax.sgd(sj.power_law(0.6, cap=0.01)), average_from=3000)
    result = sj.run(fun, x0, method, steps=5000, runs=2, record_every=2500)
    for tree in (result.x, result.last, result.history.x):
        assert [x.dtype.name for x in jax.tree.leaves(tree)] == ["bfloat16", "float32", "float64"]
    assert result.history.x["a"].shape == (2, 2, 2, 2)
    for leaf in jax.tree.leaves(result.x):
        np.testing.assert_allclose(np.asarray(leaf, float), 1, atol=0.03)


def test_a_probe_below_half_precision_still_moves():
    method = sj.descent(sj.two_point(sj.iid(), 1e-4), optax.sgd(1e-3))

    def fun(x):
        return (x.astype(jnp.float32) - 90) ** 2

    result = sj.run(fun, jnp.bfloat16(100), method, steps=8000)
    assert result.success and abs(float(result.x) - 90) <= 1


@pytest.mark.parametrize("x0", [[2, -1, 0], (2.0, -1.0, 0), np.array([2, -1, 0])])
def test_lists_and_integers_are_taken_as_floats(x0):
    expected = sj.run(bowl, np.float32([2, -1, 0]), paper_method(), steps=20)
    assert_identical(sj.run(bowl, x0, paper_method(), steps=20), expected)
    assert list(x0) == [2, -1, 0]


def test_args_may_hold_anything():
    def fun(x, data, name, transform):
        return transform(jnp.sum((x - data[name]) ** 2, keepdims=True))

    args = ({"target": np.ones(3), "other": 4}, "target", jnp.abs)
    result = sj.run(fun, X0, paper_method(), steps=20, args=args)
    np.testing.assert_allclose(result.x, sj.run(bowl, X0, paper_method(), steps=20).x, rtol=1e-5)


def test_a_thinned_history_samples_the_full_one():
    def run(every):
        return sj.run(bowl, X0, paper_method(), steps=2500, runs=3, record_every=every)

    full, thin = run(1).history, run(7).history
    np.testing.assert_array_equal(thin.step, np.arange(7, 2501, 7))
    assert_identical(thin[1:], jax.tree.map(lambda field: field[:, 6::7], full[1:]))
    assert run(3000).history.x.shape == (3, 0, 3)


def test_without_a_window_the_answer_is_the_last_iterate():
    method = paper_method(average_from=None)
    result = sj.run(bowl, X0, method, steps=300, observe=bowl, record_every=1)
    np.testing.assert_array_equal(result.x, result.last)
    assert result.observed == pytest.approx(float(jax.vmap(bowl)(result.history.x).mean()))
    early = sj.run(bowl, X0, paper_method(average_from=50), steps=20)
    np.testing.assert_array_equal(early.x, early.last)


@pytest.mark.optimized
def test_float32_stays_right_past_2_to_the_24_steps():
    # With no drift to speak of, θ[n] is a clock: the optimizer sets it to its own count.
    def update(estimate, count, params):
        return (count + 1) / 2**24 - params, count + 1

    clock = optax.GradientTransformation(lambda params: jnp.int32(0), update)
    steps = 2**24 + 2**20 + 1
    result = sj.run(jnp.square, 0.0, sj.descent(sj.one_point(sj.iid(), 1.0), clock, 1), steps=steps)
    assert result.nit == result.nfev == steps
    assert result.x == pytest.approx((steps + 1) / 2 / 2**24, rel=1e-6)


@pytest.mark.optimized
def test_an_average_takes_in_terms_that_rounding_would_drop():
    # After so many ones, a two raises the mean by an eighth of the gap between two floats.
    ones, twos = 2**26, 2**16
    start = _average.Average(jnp.float32(1), jnp.float32(0), jnp.int32(ones))
    end = jax.lax.fori_loop(0, twos, lambda _, mean: mean.add(jnp.float32(2), True), start)
    assert end.mean == pytest.approx(1 + twos / (ones + twos), abs=2.0**-23)


def test_an_average_of_a_constant_is_exact():
    average = _average.Average.empty(np.float32(0))
    for _ in range(5):
        average = average.add(np.float32(0.1), True).add(np.float32(np.nan), False)
    assert average.mean == np.float32(0.1)


@pytest.mark.parametrize(("progress", "terminal"), [(True, False), (None, True), (None, False)])
def test_progress_shows_when_asked_or_watched(progress, terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(_progress, "_DELAY", 0)
    sj.run(bowl, X0, paper_method(), steps=1, progress=progress)
    assert ("1/1" in capsys.readouterr().err) == bool(progress or terminal)


def test_a_result_is_a_pytree_with_a_short_summary():
    result = sj.run(bowl, X0, paper_method(), steps=9000, runs=3, record_every=3000)
    assert_identical(jax.jit(lambda r: r)(result).x, result.x)
    np.testing.assert_allclose(result.fun, jax.vmap(bowl)(result.x), atol=0.1)
    text = repr(result)
    assert "3 runs, 3 successful" in text and "9,000" in text and len(text.splitlines()) < 10
    assert "3 runs" in result._repr_html_()
    assert "Result(" in repr(jax.tree.map(np.shape, result))
