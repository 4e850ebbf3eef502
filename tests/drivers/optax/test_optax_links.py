"""What `calibrated` finds out about the links after it, against their closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax_loops import bowl, start, step, train

import spsa_jax as sj
from spsa_jax._drivers._optax import _witnesses
from spsa_jax._drivers._optax._links import Links

# Each link, with the share of an update that it applies at once, and in the end.
LINKS = {
    "none": (optax.identity(), 1, 1),
    "rate": (optax.scale(0.3), 0.3, 0.3),
    "momentum": (optax.trace(0.9), 1, 10),
    "Nesterov": (optax.trace(0.9, nesterov=True), 1.9, 10),
    "ema": (optax.ema(0.9, debias=False), 0.1, 1),
    "weight decay": (optax.add_decayed_weights(-1e-3), 1, 1),
}


def watched(link, steps=60):
    """Return what is known after random updates have gone through a link."""

    def advance(carry, key):
        params, state, links = carry
        updates = optax.tree.scale(0.01, optax.tree.random_like(key, params))
        links = links.see(_witnesses.of(params)).send(_witnesses.of(updates))
        updates, state = link.update(updates, state, params)
        return (optax.apply_updates(params, updates), state, links), None

    carry = start(), link.init(start()), Links.first(start())
    (_, _, links), _ = jax.lax.scan(advance, carry, jax.random.split(jax.random.key(0), steps))
    return links


@pytest.mark.parametrize("name", LINKS)
def test_the_effects_of_a_link_are_found(name):
    link, *expected = LINKS[name]
    links = watched(link)
    np.testing.assert_allclose(links.uptake()[1:], expected, rtol=0.02)
    assert not links.is_held.any()


def test_a_leaf_is_held_only_while_others_move():
    frozen = optax.masked(optax.set_to_zero(), {"b": True, "w": False})
    assert watched(frozen).is_held.tolist() == [True, False]
    assert not watched(optax.set_to_zero()).is_held.any()
    for_a_while = optax.conditionally_transform(frozen, lambda step: step < 30)
    assert not watched(for_a_while).is_held.any()


def test_what_is_sent_is_what_the_updates_do_after_rounding():
    tx = sj.spsa()
    values = jax.random.normal(jax.random.key(0), (90, 70))
    params = [
        values.astype(jnp.bfloat16),
        values[:3, :9].astype(jnp.float16),
        values[0, :2],
        values,
    ]
    update = jax.jit(lambda params, state: step(tx, bowl, params, state))
    state = tx.init(params)
    moves = 0
    for _ in range(20):
        before = _witnesses.of(params)
        params, state = update(params, state)
        change = _witnesses.of(params) - before
        np.testing.assert_allclose(state.links.sent[0], change, atol=1e-6)
        moves += np.count_nonzero(change, axis=1)
    assert moves.min() > 0


def test_a_square_matrix_beside_a_vector_compiles():
    # LLVM's vectorizer takes hours on a loop that holds a generator whose counter does not vary.
    def loss(params):
        return jnp.sum(params[0] ** 2) + jnp.sum(jnp.ones(100) @ params[1])

    params = [jnp.ones(10), jnp.ones((100, 100))]
    tx = sj.spsa()
    update = jax.jit(lambda params, state: step(tx, loss, params, state))
    carry = params, tx.init(params)
    for _ in range(10):
        carry = update(*carry)
    assert loss(carry[0]) < loss(params)


def test_a_long_vector_keeps_no_counters_between_steps(cpu):
    params = jnp.ones(100_000)
    run = jax.jit(lambda params: train(sj.spsa(), lambda x: jnp.sum(x**2), params, 5)[0])
    scratch = run.lower(params).compile().memory_analysis().temp_size_in_bytes
    # The parameters in the loop, the last direction and a probe. Counters would be 16 copies more.
    assert scratch < 4 * params.nbytes


def test_the_gradient_with_a_rate_of_one_is_spsa():
    chained = optax.chain(sj.estimate_gradient(sj.calibrated(), key=3), optax.sgd(1.0))
    found, expected = (train(tx, bowl, start(), 30)[0] for tx in (chained, sj.spsa(key=3)))
    chex.assert_trees_all_close(found, expected, atol=1e-4)
    assert bowl(found) < bowl(start()) / 4
