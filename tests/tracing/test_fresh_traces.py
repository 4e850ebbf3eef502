"""What is solved is what the user has now, and what has not changed is not compiled again."""

import functools
import importlib
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from IPython.extensions.autoreload import superreload

import spsa_jax as sj

TARGET = RATE = SPREAD = 1.0
SCALAR = jax.ShapeDtypeStruct((), np.float32)
# On (x − t)², one step of this lands on t.
ESTIMATOR = sj.two_point(sj.iid("rademacher"), 0.5)
NEWTON = sj.descent(ESTIMATOR, optax.sgd(0.5))


def solve(fun, method=NEWTON, steps=1, **options):
    return sj.run(fun, 0.0, method, steps=steps, **options)


def loss(x, unused=None):
    return (x - TARGET) ** 2


class Model:
    def loss(self, x):
        return loss(x)


@jax.custom_batching.custom_vmap
def batched_loss(x):
    return x


batched_loss.def_vmap(lambda size, is_batched, x: (loss(x), True))
MODEL, PARTIAL, MAPPED = Model(), functools.partial(loss, unused=1), jax.vmap(loss)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: MODEL.loss(x),
        lambda x: PARTIAL(x),
        lambda x: MAPPED(x[None])[0],
        lambda x: jax.lax.cond(x < 9, lambda: loss(x), lambda: x),
        batched_loss,
    ],
    ids=["method", "partial", "vmap", "cond", "batching rule"],
)
def test_a_global_is_read_afresh(fun, monkeypatch):
    assert solve(fun).x == 1
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    assert solve(fun).x == 2


def test_a_file_that_was_edited_is_read_afresh(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited.py").write_text("def fun(x): return (x - 1) ** 2")
    fun = importlib.import_module("edited").fun
    assert solve(fun).x == 1
    (tmp_path / "edited.py").write_text("def fun(x): return (x - 20) ** 2")
    superreload(sys.modules["edited"], importlib.reload, {})
    del sys.modules["edited"]
    assert solve(fun).x == 20


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "a new inner jit"])
def test_a_change_in_place_is_noticed(wrap):
    config = types.SimpleNamespace(target=1.0, shift=np.zeros(2, np.float32))

    def fun(x):
        return wrap(lambda y: (y - config.target - jnp.sum(config.shift)) ** 2)(x)

    assert solve(fun).x == 1
    config.target = 3.0
    assert solve(fun).x == 3
    config.shift[0] = 1
    assert solve(fun).x == 4


def test_observe_and_a_random_start_are_read_afresh(monkeypatch):
    observe, start = lambda x: MODEL.loss(0 * x), lambda key: MODEL.loss(0.0)

    def run():
        return sj.run(jnp.square, start, NEWTON, steps=0, observe=observe)

    assert (run().x, run().observed) == (1, 1)
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    assert (run().x, run().observed) == (4, 4)


@pytest.mark.parametrize("name", ["RATE", "SPREAD"])
@pytest.mark.parametrize(
    "last",
    [lambda m: solve(lambda x: x, m).x, lambda m: sj.minimize(lambda x: x, 0.0, 2, m).x],
    ids=["run", "minimize"],
)
def test_a_reused_method_reads_its_schedule_and_sampler_afresh(last, name, monkeypatch):
    def sampler(key, shape, dtype):
        return SPREAD**0.5 * jax.random.rademacher(key, shape, dtype)

    method = sj.descent(sj.two_point(sj.iid(sampler), 0.5), optax.sgd(lambda count: RATE))
    assert last(method) == -1
    monkeypatch.setitem(globals(), name, 4.0)
    assert last(method) == -4


@pytest.mark.parametrize(
    "go",
    [
        lambda m, state: solve(lambda x: x, m, state=state),
        lambda m, state: jax.jit(lambda: solve(lambda x: x, m, state=state))(),
        lambda m, state: sj.minimize(lambda x: x, 0.0, 2, m, state=state),
    ],
    ids=["run", "jit", "minimize"],
)
def test_a_new_injected_rate_takes_effect(go):
    def inject(rate):
        return optax.chain(optax.clip(9), optax.inject_hyperparams(optax.sgd)(rate))

    first = go(sj.descent(ESTIMATOR, inject(1.0)), None)
    assert (first.x, go(sj.descent(ESTIMATOR, inject(4.0)), first.state).x) == (-1, -5)


def test_a_new_derivative_rule_takes_effect():
    def slope(factor):
        shift = jax.custom_jvp(lambda t: t)
        shift.defjvps(lambda dot, answer, t: factor * dot)
        return jax.grad(lambda t: solve(lambda x, t: (x - shift(t)) ** 2, args=t).x)(1.0)

    assert (slope(1.0), slope(3.0)) == (1, 3)


def test_each_callback_keeps_its_own_variables():
    def counter():
        count = 0

        def measure(x):
            nonlocal count
            count += 1
            return x

        return lambda x: jax.pure_callback(measure, SCALAR, x), lambda: count

    for fun, count in [counter(), counter()]:
        solve(fun)
        assert count() == 2


def test_of_two_callbacks_the_one_in_use_is_called():
    def choosing(choice):
        functions = np.square, np.negative
        return lambda x: [jax.pure_callback(f, SCALAR, x) for f in functions][choice]

    assert [solve(choosing(choice)).x for choice in (0, 1)] == [0, 0.5]


def with_custom_vjp(x):
    f = jax.custom_vjp(lambda y: y**2)
    f.defvjp(lambda y: (y**2, y), lambda y, g: (2 * y * g,))
    return f(x)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jax.nn.relu(x) + with_custom_vjp(x) + batched_loss(x),
        lambda x: jax.jit(lambda y: jnp.sum(y * np.arange(3.0)))(x),
        lambda x: jax.pure_callback(lambda y: np.float32(y**2), SCALAR, x),
        lambda x: eqx.error_if(x, x > 1e6, "too large"),
    ],
    ids=["custom rules", "a new inner jit", "a new callback", "error_if"],
)
def test_an_unchanged_call_compiles_nothing(fun, compilations):
    first = solve(fun)
    compilations.clear()
    assert float(solve(fun).x) == float(first.x) and not compilations


@pytest.mark.parametrize(
    "hold", [float, functools.partial(np.full, 50_000)], ids=["number", "data"]
)
def test_an_objective_under_remat3_is_traced_afresh(hold, remat3, tmp_path):
    for target in (1.0, -2.0):
        data = hold(target)
        fun = jax.checkpoint(lambda x, data=data: jnp.mean((x - data) ** 2))
        method = sj.descent(sj.two_point(sj.iid("rademacher"), 0.1), optax.sgd(0.25))
        result = sj.run(fun, 0.0, method, steps=30, runs=2, checkpoint=tmp_path / str(target))
        np.testing.assert_allclose(result.x, target, rtol=1e-3)
