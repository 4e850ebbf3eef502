"""The training loop and the small problem that the optax tests share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest


def start(dtype=jnp.float32):
    return {"b": jnp.array([0.5, -0.25], dtype), "w": jnp.full((2, 3), -0.5, dtype)}


def bowl(params):
    """The squared distance to all ones, in at least float32."""

    def wide(x):
        return x.astype(jnp.promote_types(x.dtype, jnp.float32))

    return sum(jnp.sum((wide(x) - 1) ** 2) for x in jax.tree.leaves(params))


def step(tx, loss, params, state, **keywords):
    updates, state = tx.update(None, state, params, value_fn=loss, **keywords)
    return optax.apply_updates(params, updates), state


def train(tx, loss, params, steps):
    """Return the last parameters and state. A scan insists on stable shapes and dtypes."""

    def body(carry, _):
        return step(tx, loss, *carry), None

    return jax.lax.scan(body, (params, tx.init(params)), length=steps)[0]


def trace(tx, loss, params, inputs):
    """Return the parameters and state after each step on `loss(params, input)`."""

    def body(carry, item):
        carry = step(tx, lambda p: loss(p, item), *carry)
        return carry, carry

    return jax.lax.scan(body, (params, tx.init(params)), inputs)[1]


def at(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


INPUTS = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
TARGETS = INPUTS @ np.float32([[1.0], [-2.0], [0.5]])


def rounded_error(outputs):
    """A loss whose gradient is zero wherever it exists."""
    return jnp.mean(jnp.abs(jnp.round(8 * outputs) / 8 - TARGETS))


def import_nnx():
    """Return Flax NNX, or skip the test on a JAX that it does not support.

    Put "nnx" in the name of the test or its file, by which `.ci/run` finds it for an older JAX.
    """
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
