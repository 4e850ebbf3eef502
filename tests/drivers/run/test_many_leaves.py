"""Many small leaves run as one vector, where that changes nothing."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spsa_jax as sj
from spsa_jax._drivers._run import _many_leaves
from spsa_jax._paper._optimizer import OptaxOptimizer, ignores_leaves, only_scales
from spsa_jax._trees._packed import Packed

X0 = {"b": np.array(0.5), "a": np.ones((2, 2)), "c": np.zeros(3)}
LIKE = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.float32), X0)
LABELS = {"a": 0, "b": 1, "c": 1}
pytestmark = pytest.mark.usefixtures("x64")


def fun(x):
    return jnp.sum((x["a"] - 2) ** 2) + jnp.cosh(x["b"]) + jnp.sum(abs(x["c"] + 1))


def by_path(updates, params):
    return jax.tree.map_with_path(lambda path, x: x * len(jax.tree_util.keystr(path)), updates)


@pytest.mark.parametrize(
    ("optimizer", "is_elementwise", "is_a_factor"),
    [
        (optax.sgd(0.1), True, True),
        (optax.sgd(sj.power_law(0.6)), True, True),
        (optax.inject_hyperparams(optax.sgd)(0.1), True, True),
        (optax.sgd(0.1, momentum=0.9), True, False),
        (optax.adamw(0.1), True, False),
        (optax.clip(0.1), True, False),
        (optax.add_decayed_weights(0.1), True, False),
        (optax.clip_by_global_norm(0.1), False, False),
        (optax.lars(0.1), False, False),
        (optax.partition({0: optax.sgd(0.1), 1: optax.sgd(0.2)}, LABELS), False, False),
        (optax.partition({0: optax.sgd(0.1), 1: optax.sgd(0.1)}, LABELS), False, True),
        (optax.stateless(by_path), False, True),
    ],
)
def test_what_an_optimizer_does_to_the_leaves_is_read_from_its_trace(
    optimizer, is_elementwise, is_a_factor
):
    optimizer = OptaxOptimizer(optimizer)
    assert ignores_leaves(optimizer, LIKE, Packed.like(LIKE)) == is_elementwise
    assert only_scales(optimizer.staged(LIKE), LIKE) == is_a_factor


def method(rate):
    gain = sj.distance_gain(0.1, center={"a": 1.0, "b": 0.0, "c": np.arange(3.0)})
    estimator = sj.one_point(sj.zigzag(bits=8), gain, baseline=0.2, probes=2)
    return sj.descent(estimator, optax.adam(rate), average_from=3, error_bars=True)


def test_a_vector_gives_the_result_and_takes_the_files_of_its_tree(monkeypatch, tmp_path):
    def sweep(steps, **more):
        options = {"bounds": sj.Box(-1.0, {"a": 1.2, "b": None, "c": 1.0}), "scale": 0.5}
        options |= {"observe": lambda x: x["a"], "record_every": 5, "runs": 2}
        return sj.sweep(fun, X0, method, {"rate": [0.1, 0.2]}, steps=steps, **options, **more)

    expected, half = sweep(20), sweep(10, checkpoint=tmp_path / "run")
    vectors = []
    monkeypatch.setattr(_many_leaves, "_FEWEST_LEAVES", 2)
    of_vector = _many_leaves._of_vector
    monkeypatch.setattr(_many_leaves, "_of_vector", lambda *a: vectors.append(a) or of_vector(*a))
    for found in sweep(20), sweep(20, checkpoint=tmp_path / "run"):
        assert list(found.x) == list(X0)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)
    assert vectors
    chex.assert_trees_all_close(sweep(10, state=half.state).x, expected.x, atol=1e-9)


def test_so_it_does_from_a_random_start_under_jit(monkeypatch):
    def start(key):
        return jax.tree.map(lambda x: jax.random.normal(key, x.shape), X0)

    def answer(eps):
        gain = sj.state_gain(lambda x, step: eps * (1 + x["b"] ** 2))
        return sj.run(
            fun, start, sj.descent(sj.two_point(sj.iid(), gain), optax.sgd(0.1)), steps=9
        ).x

    expected = answer(0.1)
    monkeypatch.setattr(_many_leaves, "_FEWEST_LEAVES", 2)
    chex.assert_trees_all_close(jax.jit(answer)(0.1), expected, atol=1e-9)
