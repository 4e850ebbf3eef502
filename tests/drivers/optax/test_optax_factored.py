"""Real models, as their libraries write them, take the same steps with no probe made."""

import functools

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import finish, start_python
from optax_loops import import_nnx, step

import spsa_jax as sj
from spsa_jax._xla import _switch

WORDS = 200
# JAX remembers how it converted an array of int64, even after 64-bit types are turned on.
TOKENS = np.random.default_rng(0).integers(WORDS, size=(2, 5)).astype(np.int32)
OPTIMIZERS = {
    "spsa(rate)": sj.spsa(1e-2),
    "one_point": sj.spsa(1e-2, sj.one_point(sj.zigzag(rank=2), 0.01, 0.5, probes=3)),
    "two_point": sj.spsa(1e-2, sj.two_point(sj.iid("rademacher", rank=1), 0.01)),
    "calibrated": sj.spsa(method=sj.calibrated()),
    "estimate": optax.chain(sj.estimate_gradient(), optax.sgd(1e-4)),
    "decay": optax.chain(
        sj.estimate_gradient(sj.calibrated()), optax.add_decayed_weights(1e-4), optax.sgd(1.0)
    ),
    "momentum": sj.spsa(method=sj.descent(sj.two_point(sj.iid(rank=1), 0.01), optax.sgd(0.1, 0.5))),
}


def cross_entropy(logits):
    return optax.softmax_cross_entropy_with_integer_labels(logits, TOKENS[:, ::-1]).mean()


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x += nn.MultiHeadAttention(4)(x)
        return x + nn.Dense(x.shape[-1])(nn.tanh(x)), None


class Linen(nn.Module):
    width: int

    @nn.compact
    def __call__(self, tokens):
        table = nn.Embed(WORDS, self.width)
        axes = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": 3}
        return table.attend(nn.scan(nn.remat(Block), **axes)()(table(tokens), None)[0])


def linen(width):
    """Return the parameters and the loss."""
    model = Linen(width)
    return model.init(jax.random.key(0), TOKENS), lambda p: cross_entropy(model.apply(p, TOKENS))


def flax_nnx(width):
    nnx = import_nnx()
    options = {"rngs": nnx.Rngs(0), "param_dtype": jnp.result_type(float)}
    layers = [nnx.Linear(width, size, **options) for size in (width, width, WORDS)]
    graph, params = nnx.split(nnx.Sequential(nnx.Embed(WORDS, width, **options), *layers))
    return params, lambda p: cross_entropy(nnx.merge(graph, p)(TOKENS))


def equinox(width):
    first, second = jax.random.split(jax.random.key(0))
    model = (
        eqx.nn.Embedding(WORDS, width, key=first),
        eqx.nn.MLP(width, WORDS, width, 2, key=second),
    )
    params, static = eqx.partition(model, eqx.is_array)

    def loss(params):
        table, network = eqx.combine(params, static)
        return cross_entropy(jax.vmap(jax.vmap(lambda word: network(table(word))))(TOKENS))

    return params, loss


def three_steps(tx, params, loss):
    update = jax.jit(functools.partial(step, tx, loss))
    carry = params, tx.init(params)
    for _ in range(3):
        carry = update(*carry)
    return optax.tree.sub(carry[0], params), carry[1]


@pytest.mark.parametrize(
    ("model", "name"),
    [
        *((equinox, name) for name in OPTIMIZERS if name != "decay"),
        (flax_nnx, "spsa(rate)"),
        pytest.param(linen, "calibrated", marks=pytest.mark.slow),
    ],
)
def test_the_steps_are_those_of_the_plain_path(model, name, monkeypatch, x64):
    params, loss = model(64)
    params = optax.tree.cast(params, jnp.float64)
    found = three_steps(OPTIMIZERS[name], params, loss)
    monkeypatch.setenv(_switch.VARIABLE, "factored_probe")
    expected = three_steps(OPTIMIZERS[name], params, loss)
    assert optax.tree.norm(expected[0]) > 1e-3
    chex.assert_trees_all_close(found, expected, rtol=1e-7, atol=1e-10)


def scratch_in_copies(tx, model):
    """Return a step's scratch beyond the forward pass's, in copies of the parameters."""
    params, loss = model(1024)
    update = jax.jit(functools.partial(step, tx, loss), donate_argnums=0)
    programs = update.lower(params, tx.init(params)), jax.jit(loss).lower(params)
    ours, forward = (p.compile().memory_analysis().temp_size_in_bytes for p in programs)
    return (ours - forward) / (4 * optax.tree.size(params))


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("model", "name"),
    [
        *((equinox, name) for name in ("spsa(rate)", "one_point", "two_point", "calibrated")),
        (flax_nnx, "calibrated"),
        (equinox, "decay"),
        (linen, "spsa(rate)"),
        pytest.param(linen, "calibrated", marks=pytest.mark.slow),
    ],
)
def test_no_large_leaf_is_copied(model, name, cpu):
    # Each of the largest leaves is a fifth of its model or more.
    assert scratch_in_copies(OPTIMIZERS[name], model) < 0.15


@pytest.mark.optimized
def test_bfloat16_leaves_get_no_float32_copy(cpu):
    params = [jax.ShapeDtypeStruct((4096, 512), jnp.bfloat16)] * 6

    # Look-ups, since a processor may have to widen a matrix for each product in any case.
    def loss(tables):
        return sum(jnp.sum(x[TOKENS], dtype=jnp.float32) for x in tables)

    tx = OPTIMIZERS["calibrated"]
    update = jax.jit(functools.partial(step, tx, loss), donate_argnums=0)
    program = update.lower(params, jax.eval_shape(tx.init, params)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2 * (4 * 4096 * 512)


@pytest.mark.optimized
@pytest.mark.parametrize("model", [equinox, flax_nnx])
def test_turned_off_it_holds_a_copy(model, monkeypatch, cpu):
    monkeypatch.setenv(_switch.VARIABLE, "factored_probe")
    assert scratch_in_copies(OPTIMIZERS["spsa(rate)"], model) > 0.7


def test_aux_comes_from_the_first_point(x64):
    params, inputs = jnp.zeros((130, 130)), np.ones((2, 130))

    def loss(w):
        return jnp.sum(inputs @ w), {"outputs": inputs @ w, "point": w, "name": "train"}

    init, value_and_grad = sj.value_and_grad(loss, has_aux=True)

    @jax.jit
    def once(params):
        (value, aux), _, _ = value_and_grad(init(params), params)
        assert aux.pop("name") == "train"
        return value, aux

    value, aux = once(params)
    np.testing.assert_allclose(aux["outputs"], inputs @ aux["point"], atol=1e-12)
    np.testing.assert_allclose(value, aux["outputs"].sum())
    assert np.linalg.matrix_rank(aux["point"]) == 2


@pytest.mark.parametrize("name", ["spsa(rate)", "calibrated"])
def test_an_nnx_model_with_dropout_and_batch_statistics(name, monkeypatch):
    nnx = import_nnx()
    inputs = np.random.default_rng(0).normal(size=(8, 130))

    def trained():
        options = {"rngs": nnx.Rngs(0)}
        layers = nnx.Linear(130, 130, **options), nnx.BatchNorm(130, **options)
        model = nnx.Sequential(*layers, nnx.Dropout(0.5, rngs=nnx.Rngs(1)))
        optimizer = nnx.Optimizer(model, OPTIMIZERS[name], wrt=nnx.Param)

        @nnx.jit
        def update(model, optimizer):
            graph, params, rest = nnx.split(model, nnx.Param, ...)

            def loss(params):
                return jnp.mean(jnp.sin(nnx.merge(graph, params, rest)(inputs)))

            optimizer.update(model, params, value_fn=loss)

        for _ in range(3):
            update(model, optimizer)
        assert model.layers[2].rngs.count[...] == 3
        return nnx.state(model, nnx.Param, nnx.BatchStat)

    with monkeypatch.context() as patch:
        patch.setattr("spsa_jax._xla._factored.stored", lambda _: pytest.fail("A probe was made."))
        found = trained()
    monkeypatch.setenv(_switch.VARIABLE, "factored_probe")
    chex.assert_trees_all_close(found, trained(), atol=1e-4)


def test_a_loss_that_cannot_be_traced_apart_gets_its_probe():
    outer = []

    def loss(w):
        if jax.extend.core.get_opaque_trace_state() != outer[0]:
            raise RuntimeError("This belongs to the trace of the training step.")
        return jnp.sum(jnp.ones(130) @ w)

    @jax.jit
    def once(params):
        outer.append(jax.extend.core.get_opaque_trace_state())
        return step(tx, loss, params, tx.init(params))[0]

    tx, params = OPTIMIZERS["two_point"], jnp.zeros((130, 130))
    expected, _ = step(tx, jnp.sum, params, tx.init(params))
    np.testing.assert_allclose(once(params), expected, rtol=1e-3)


def test_a_callback_is_called_once_for_each_point():
    calls = []

    def on_host(outputs):
        calls.append(outputs)
        return np.float32(np.sum(outputs**2))

    shape = jax.ShapeDtypeStruct((), jnp.float32)

    def loss(w):
        return jax.pure_callback(on_host, shape, jnp.ones(130) @ w)

    jax.block_until_ready(three_steps(OPTIMIZERS["calibrated"], jnp.ones((130, 130)), loss))
    assert len(calls) == 3 * sj.calibrated().points_per_step


@pytest.mark.parametrize(
    ("rate", "slope", "status"), [(1e30, 1e10, "DIVERGED"), (1.0, np.nan, "OK")]
)
def test_a_step_that_overflows_or_fails_is_skipped(rate, slope, status):
    tx, params = sj.spsa(rate, sj.two_point(sj.iid(rank=1), 0.1)), jnp.ones((130, 130))
    change, state = three_steps(tx, params, lambda w: slope * jnp.sum(jnp.ones(130) @ (w - 0)))
    assert state.skipped == 3 and state.status == sj.Status[status]
    np.testing.assert_array_equal(change, 0)


SHARDED = """
import functools, jax, jax.numpy as jnp, numpy as np, optax, spsa_jax as sj
from optax_loops import step
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
rng, tokens = np.random.default_rng(0), np.array([3, 1, 4, 1])
shapes = {"table": (512, 512), "out": (512, 1024), "bias": (1024,), "half": (8,)}
start = {name: rng.normal(size=shape) / 20 for name, shape in shapes.items()}
specs = {"table": jax.P(None, "x"), "out": jax.P("x"), "bias": jax.P("x"), "half": jax.P("x")}

def loss(p, options):
    rows = p["table"].at[tokens].get(**options[0])
    return jnp.mean(jnp.sin(jnp.dot(rows, p["out"], **options[1]) + p["bias"]))

def train(tx, params, options=({}, {})):
    state = tx.init(params)
    update = jax.jit(functools.partial(step, tx, lambda p: loss(p, options)), donate_argnums=0)
    memory = update.lower(params, state).compile().memory_analysis()
    for _ in range(3):
        params, state = update(params, state)
    return params, memory.temp_size_in_bytes / memory.argument_size_in_bytes

for tx, half in (sj.spsa(0.1), jnp.float64), (sj.spsa(method=sj.calibrated()), jnp.bfloat16):
    start["half"] = start["half"].astype(half)
    expected, _ = train(tx, jax.device_put(start))
    for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        outputs = [{"out_sharding": jax.P(None, "x")} if kind.name == "Explicit" else {}] * 2
        with jax.set_mesh(jax.make_mesh((4,), ("x",), (kind,))):
            found, scratch = train(tx, jax.device_put(start, specs), outputs)
        for name in start:
            assert not found[name].sharding.is_fully_replicated, (kind, name)
            np.testing.assert_allclose(*(np.float64(x[name]) for x in (found, expected)), atol=1e-9)
        assert scratch < 0.33, (kind, scratch)  # A copy of the smaller matrix is a third.
"""


@pytest.mark.slow
def test_sharded_parameters_stay_sharded_and_are_not_copied():
    finish(start_python(SHARDED, JAX_DISABLE_MOST_OPTIMIZATIONS="0", JAX_PLATFORMS="cpu"))
