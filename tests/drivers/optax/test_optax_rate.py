"""`spsa(rate)` shortens its steps where they are noise, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax_loops import bowl, step, train

import spsa_jax as sj


def train_on(tx, loss, params, inputs):
    """Return the parameters after a step on `loss(params, input)` for each input."""

    def body(carry, item):
        return step(tx, lambda p: loss(p, item), *carry), None

    return jax.lax.scan(body, (params, tx.init(params)), inputs)[0][0]


@pytest.mark.parametrize(("start", "allowed"), [(0.7, 0.8), (1.0, 1.25)], ids=["cold", "warm"])
def test_minibatches_do_not_drive_a_regression_away(start, allowed):
    """With every step limited to ε/3, the error grows more than tenfold at both rates."""
    size = 60
    rng = np.random.default_rng(0)
    inputs = jnp.asarray(rng.normal(size=(4000, size)), jnp.float32)
    targets = inputs.sum(axis=1) + rng.normal(size=4000).astype(np.float32)
    batches = rng.integers(4000, size=(10_000, 64))

    def error(params, batch=slice(None)):
        return jnp.mean((inputs[batch] @ params - targets[batch]) ** 2)

    params = jnp.full(size, start)
    ends = jax.vmap(lambda rate: train_on(sj.spsa(rate), error, params, batches))(
        jnp.array([1e-2, 1e-1])
    )
    assert np.all(jax.vmap(error)(ends) < allowed * error(params))


def test_steps_stay_long_while_the_loss_falls():
    """A limit of 2ε/√d would leave the loss above 1e9."""
    params, _ = train(sj.spsa(1e-2), bowl, jnp.full(400, 1e4), 10_000)
    assert bowl(params) < 1e7


def test_steps_lengthen_again_when_the_loss_changes():
    shifts = jnp.repeat(jnp.array([0.0, 2.0]), np.array([10_000, 4000]))
    params = train_on(sj.spsa(1e-1), lambda p, shift: bowl(p - shift), jnp.ones(100), shifts)
    assert bowl(params - 2) < 5


def test_a_large_regression_stays_near_its_optimum():
    """A limit that falls only with time lets the error grow from 1 to 10."""
    noise = np.float32(np.random.default_rng(0).chisquare(64, size=3000) / 64)
    params = train_on(sj.spsa(1e-2), lambda p, z: (1 + bowl(p)) * z, jnp.ones(1000), noise)
    assert 1 + bowl(params) < 3


def test_a_small_model_keeps_searching_a_plateau():
    """Lucky episodes, first or later, do not make the usual ones look like harm."""
    rng = np.random.default_rng(0)
    values = np.float32(rng.normal(size=1000) - 30 * (np.arange(1000) % 250 == 0))
    params = train_on(sj.spsa(1.0), lambda p, value: value + 0 * p.sum(), jnp.zeros(100), values)
    # Steps of ε/3 would go 0.55.
    assert jnp.sqrt(jnp.mean(params**2)) > 0.35


def test_spikes_in_the_loss_do_not_stop_the_steps():
    rng = np.random.default_rng(0)
    noise = np.float32(rng.normal(size=2000) + 1e4 * (np.arange(2000) % 400 == 50))
    params = train_on(sj.spsa(1.0), lambda p, z: z + 0 * p.sum(), jnp.zeros(1000), noise)
    assert jnp.sqrt(jnp.mean(params**2)) > 0.05
