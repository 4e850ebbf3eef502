"""The points of an optax step in turn and at once: `python -m benchmarks.points`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import spsa_jax as sj
from benchmarks.helpers.report import best_of, header, main, row
from spsa_jax._evaluators import _at_once

EPISODES, STEPS, TURNS = 64, 40, 15
METHODS = {
    "`calibrated(probes=61)`": {"method": sj.calibrated(probes=EPISODES - 3)},
    "`two_point`, 32 probes": {
        "learning_rate": 1e-4,
        "estimator": sj.two_point(sj.iid(), 0.1, probes=EPISODES // 2),
    },
}
# The width of a network's hidden layer, and the size of its batch.
NETWORKS = ((8, 1), (8, 8), (128, 1), (32, 8), (16, 32), (32, 64), (128, 64), (512, 64))


def repeated(step: Callable[[Any, jax.Array], Any], first: Any) -> Callable[[], Any]:
    """Return a compiled call of `STEPS` steps, each with a key of its own."""
    keys = jax.random.split(jax.random.key(1), STEPS)
    loop = jax.jit(lambda first, keys: lax.scan(lambda *a: (step(*a), None), first, keys)[0])
    return functools.partial(loop, first, keys)


def training(tx: Any, loss: Callable[..., jax.Array], params: Any) -> Callable[[], Any]:
    def step(carry: Any, key: jax.Array) -> Any:
        params, state = carry
        updates, state = tx.update(None, state, params, value_fn=lambda p: loss(p, key))
        return optax.apply_updates(params, updates), state

    return repeated(step, (params, tx.init(params)))


def episodes() -> None:
    """The time of a step with 64 episodes of a small policy, over that of `vmap` of the episode."""
    from benchmarks import policies

    header("Environment", "Method", "By default", "In turn")
    for name in policies.ENVIRONMENTS:
        start, loss = policies.task(name)
        policy = start(jax.random.key(0))
        members = jax.vmap(start)(jax.random.split(jax.random.key(0), EPISODES))

        def alone(carry: Any, key: jax.Array, loss: Any = loss) -> Any:
            return carry[0], carry[1] + jax.vmap(loss, (0, None))(carry[0], key)

        yardstick = repeated(alone, (members, jnp.zeros(EPISODES)))
        for method, options in METHODS.items():
            ours = [training(sj.spsa(**options, points_at_once=n), loss, policy) for n in (None, 1)]
            plain, *times = best_of(TURNS, yardstick, *ours)
            row(name, method, *(time / plain for time in times))
        key = jax.random.key(0)
        first, step, *_ = policies.optimizer(
            policies.WIDE_PEER, policies.WIDE_SETTING, key, policy, loss
        )
        plain, peer = best_of(TURNS, yardstick, repeated(step, first))
        row(name, policies.WIDE_PEER, peer / plain, None)


def networks() -> None:
    """The time of `spsa()` on a network of 64 inputs and 10 outputs, at once over in turn."""
    header("Hidden units", "Batch", "Bytes an operation", "At once ÷ in turn", "The default")
    generator = np.random.default_rng(0)
    for width, batch in NETWORKS:
        shapes = (64, width), (width,), (width, 10), (10,)
        params = [jnp.float32(generator.normal(size=shape) / 8) for shape in shapes]
        inputs = jnp.float32(generator.normal(size=(batch, 64)))

        def loss(params: Any, key: jax.Array, inputs: jax.Array = inputs) -> jax.Array:
            first, first_bias, second, second_bias = params
            logits = jax.nn.relu(inputs @ first + first_bias) @ second + second_bias
            return -jax.nn.log_softmax(logits)[:, 0].mean()

        points = sj.calibrated().points_per_step
        jaxpr = jax.make_jaxpr(loss)(params, None).jaxpr
        at_once, in_turn = best_of(
            TURNS, *(training(sj.spsa(points_at_once=n), loss, params) for n in (points, 1))
        )
        default = "At once" if _at_once.suits_a_batch(jaxpr, points) else "In turn"
        size = float(np.mean(_at_once.bytes_of_results(jaxpr)))
        row(width, batch, size, at_once / in_turn, default)


if __name__ == "__main__":
    main(__doc__, episodes, networks)
