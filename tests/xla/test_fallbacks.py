"""A slower path stands in where the user's code or JAX refuses, and hides no fault of ours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import step

import spsa_jax as sj
from spsa_jax._tracing import _jaxpr, _reach, _staging
from spsa_jax._xla import _factored, _vmap


def broken(*args, **keywords):
    raise TypeError("a fault")


def test_only_what_vmap_refuses_is_called_point_by_point(monkeypatch):
    unbatchable = jax.custom_batching.custom_vmap(lambda x: x.sum())
    unbatchable.def_vmap(lambda size, is_batched, x: 1 / 0)

    def takes_one_point(function):
        return _staging.stage(function, np.ones(3, np.float32)).program.takes_one_point()

    assert takes_one_point(unbatchable) and not takes_one_point(jnp.sum)
    monkeypatch.setattr(_staging, "_abstract", broken)
    with pytest.raises(TypeError, match="a fault"):
        takes_one_point(jnp.sum)


def test_mapping_by_operation_is_not_left_to_vmap():
    is_batched = []

    def function(shared, x):
        is_batched.append("Batch" in type(x).__name__)
        return shared * jnp.sin(x)

    found = _vmap.vmap_by_operation(function, 0)(2.0, jnp.arange(3.0))
    np.testing.assert_allclose(found, 2 * np.sin(np.arange(3.0)), rtol=1e-6)
    assert is_batched == [False]


def low_rank_step():
    tx, params = sj.spsa(0.01, sj.two_point(sj.iid(rank=1), 0.1)), jnp.zeros((70, 70))
    update = jax.jit(lambda p: step(tx, lambda w: jnp.sum(jnp.ones(70) @ w), p, tx.init(p))[0])
    return update(params)


def test_a_probe_that_must_be_made_is_warned_of(monkeypatch):
    expected = low_rank_step()
    monkeypatch.setitem(_factored._RULES, "dot_general", broken)
    with pytest.warns(UserWarning, match="The probe is made in full.*a fault"):
        np.testing.assert_allclose(low_rank_step(), expected, atol=1e-5)


def test_a_fault_in_tracing_is_not_blamed_on_the_loss(monkeypatch):
    monkeypatch.setattr(_jaxpr, "_types", broken)
    with pytest.raises(TypeError, match="a fault"):
        low_rank_step()


class Unpicklable:
    def __init__(self):
        self.value = 7

    __reduce__ = broken


def test_a_fault_in_opening_an_object_is_not_taken_for_its_refusal(monkeypatch):
    def reached():
        return {part.name: part.item for part in _reach.reach(_reach.Part(Unpicklable(), "it"))}

    assert reached()["it.value"] == 7
    monkeypatch.setattr(_reach, "_columns", broken)
    with pytest.raises(TypeError, match="a fault"):
        reached()
