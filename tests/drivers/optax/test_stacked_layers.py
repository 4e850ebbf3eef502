"""Layers that are stacked in one leaf get low-rank probes of their own, as they do in a list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import finish, start_python
from jax import lax
from optax_loops import train

import spsa_jax as sj
from spsa_jax._trees import _low_rank
from spsa_jax._xla import _factored
from spsa_jax._xla._factored import Perturbed

KEY = np.uint32([3, 4])
EXPLORATION = sj.iid("normal", rank=1)


def probes(shape, count):
    like = np.zeros(shape, np.float32)
    return np.asarray(jax.jit(lambda: EXPLORATION.sample(None, KEY, 0, like, count)[0])())


@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ((8, 64, 64), 0),
        ((64, 8, 64), 1),
        ((24, 16, 16), 0),
        ((16, 64, 4), 0),
        ((8, 1, 64), 0),
        ((3, 64, 4, 16), 0),
        ((3, 4, 16, 64), 0),
        ((2, 3, 16, 16), 1),
        ((2, 3, 3, 16, 16), 0),
    ],
    ids=str,
)
def test_layers_are_as_unlike_as_separate_draws(shape, axis):
    layers = np.moveaxis(probes(shape, 400), 1 + axis, 0).reshape(shape[axis], 400, -1)
    units = layers / np.linalg.norm(layers, axis=-1, keepdims=True)
    squared_cosines = np.sum(units[0] * units[1], axis=-1) ** 2
    # Independent draws of n uncorrelated numbers give 1/n. A shared probe gives 1.
    assert squared_cosines.mean() * units.shape[-1] == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize(
    ("shape", "matrices"),
    [
        ((8, 64, 64), (8, 64, 64)),
        ((32, 128, 8), (32, 128, 8)),
        ((64, 4, 16), (1, 64, 64)),
        ((3, 64, 4, 16), (3, 64, 64)),
        ((4, 16, 64), (4, 16, 64)),
        ((3, 3, 16, 32), (9, 16, 32)),
        ((8, 64), (1, 8, 64)),
        ((1, 1, 512), (1, 1, 512)),
    ],
    ids=str,
)
def test_the_matrices_are_those_of_the_manual(shape, matrices):
    stack = probes(shape, 1).reshape(matrices)
    assert np.all(np.linalg.matrix_rank(stack) == 1)
    assert np.linalg.matrix_rank(stack.reshape(len(stack), -1)) == len(stack)


def test_a_stack_takes_the_steps_of_a_list(x64):
    # At rank 1 both read the generator's numbers in the same order.
    x = np.random.default_rng(0).normal(size=(4, 64))
    tx = sj.spsa(1e-2, sj.two_point(sj.iid(rank=1), 0.01))

    def layer(h, w):
        return h + jnp.tanh(h @ w), None

    def loss(layers):
        h, _ = lax.scan(layer, x, jnp.asarray(layers))
        return jnp.mean(h**2)

    start = np.zeros((3, 64, 64))
    stacked, listed = (train(tx, loss, params, 20)[0] for params in (start, list(start)))
    assert loss(stacked) < loss(start)
    np.testing.assert_allclose(stacked, listed, atol=1e-9)


X = np.random.default_rng(0).normal(size=(2, 3, 64))
HEADS = X.reshape(2, 3, 4, 16)


def over_layers(use):
    return lambda w: lax.map(use, w)


def queries(w):
    return jnp.einsum("btd,dhk->bthk", X, w)


def output(w):
    return jnp.einsum("bthk,hkd->btd", HEADS, w)


KERNELS = {
    "queries": ((64, 4, 16), queries),
    "wide queries": ((64, 4, 32), queries),
    "merged queries": ((64, 4, 32), lambda w: X @ w.reshape(64, 128)),
    "fused queries": ((64, 3, 2, 32), lambda w: sum(queries(w[:, part]) for part in range(3))),
    "output": ((4, 16, 64), output),
    "merged output": ((4, 16, 64), lambda w: X @ w.reshape(64, 64)),
    "stacked queries": ((3, 64, 4, 16), over_layers(queries)),
    "stacked output": ((3, 4, 16, 64), over_layers(output)),
    "layers in the middle": ((64, 3, 64), lambda w: lax.map(lambda a: X @ a, w.swapaxes(0, 1))),
}


@pytest.mark.parametrize("rank", [1, 5])
@pytest.mark.parametrize("name", KERNELS)
def test_kernels_of_attention_are_not_made(name, rank, monkeypatch, x64):
    shape, use = KERNELS[name]
    base = jnp.ones(shape)
    offset = jax.jit(lambda: sj.iid(rank=rank).term(None, KEY, 0, base, 1, 0))()
    monkeypatch.setattr(_factored, "stored", lambda _: pytest.fail("A probe was made."))
    found = _factored.with_factors(use, Perturbed(base, offset, base.dtype))
    np.testing.assert_allclose(found, use(base + _low_rank.dense(offset)), atol=1e-10)


SHARDED = """
import functools, sys, jax, jax.numpy as jnp, numpy as np, spsa_jax as sj
from optax_loops import step
from spsa_jax._xla import _factored
_factored.stored = lambda _: sys.exit("A probe was made.")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x = rng.normal(size=(2, 256))
shapes = {"queries": (2, 256, 4, 128), "output": (2, 4, 128, 256)}
start = {name: rng.normal(size=shape) / 20 for name, shape in shapes.items()}
specs = {"queries": jax.P(None, None, "x"), "output": jax.P(None, "x")}
tx = sj.spsa(method=sj.calibrated())

def loss(params, options):
    def layer(h, w):
        heads = jnp.tanh(jnp.einsum("td,dhk->thk", h, w["queries"]))
        return h + jnp.einsum("thk,hkd->td", heads, w["output"], **options), None
    return jnp.mean(jax.lax.scan(layer, x, params)[0] ** 2)

def train(params, options):
    state = tx.init(params)
    update = jax.jit(functools.partial(step, tx, lambda p: loss(p, options)))
    for _ in range(3):
        params, state = update(params, state)
    return params

expected = train(jax.device_put(start), {})
for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    options = {"out_sharding": jax.P()} if kind.name == "Explicit" else {}
    with jax.set_mesh(jax.make_mesh((4,), ("x",), (kind,))):
        found = train(jax.device_put(start, specs), options)
    for name in start:
        assert not found[name].sharding.is_fully_replicated, (kind, name)
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)
"""


@pytest.mark.slow
def test_heads_stay_sharded():
    finish(start_python(SHARDED, JAX_PLATFORMS="cpu"))
