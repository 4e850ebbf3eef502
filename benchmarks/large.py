"""The cost of one optax step at a million and at ten million parameters.

    python -m benchmarks.large [--sizes 1e6 1e7]

The loss is that of a stack of ten square dense layers on a batch of 32. Every step is jitted with
its arguments donated and includes `optax.apply_updates`. Times are medians, compilation excluded.
"Looped" is the time per step when one call takes several, and the ratios are of that. "Called" is
one step per call, which also pays for fresh scratch memory each time.
"""

import argparse
import functools
import math
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spsa_jax as sj

LAYERS = 10
BATCH = 32
REPEATS = 3
LOOPED_STEPS = 10


def network(size):
    """Return about `size` weights and a batch of inputs."""
    width = round(math.sqrt(size / LAYERS))
    normal = functools.partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    weights = [normal((width, width)) / math.sqrt(width) for _ in range(LAYERS)]
    return weights, normal((BATCH, width))


def loss(weights, inputs):
    return jnp.mean(functools.reduce(lambda h, w: jnp.tanh(h @ w), weights, inputs) ** 2)


# A contender is a pair: params -> state, and (params, state, inputs) -> (params, state).


def loss_alone():
    """Each value feeds the next, or the compiler would take the loss out of the loop."""
    step = lambda params, value, inputs: (params, loss(params, inputs + value))
    return lambda params: jnp.zeros(()), step


def adam(backpropagate):
    """Adam's whole step, or its update alone with the parameters standing in for gradients."""
    tx = optax.adam(1e-4)

    def step(params, state, inputs):
        grads = jax.grad(loss)(params, inputs) if backpropagate else params
        updates, state = tx.update(grads, state)
        return optax.apply_updates(params, updates), state

    return tx.init, step


def ours(tx):
    def step(params, state, inputs):
        updates, state = tx.update(None, state, params, value_fn=loss, inputs=inputs)
        return optax.apply_updates(params, updates), state

    return tx.init, step


def contenders():
    two_point = sj.two_point(sj.iid("rademacher"), 0.01)
    return {
        "One loss evaluation": loss_alone(),
        "`optax.adam`, update alone": adam(backpropagate=False),
        "`optax.adam` with `jax.grad`": adam(backpropagate=True),
        "`spsa(rate)`": ours(sj.spsa(1e-3)),
        "`spsa(rate, two_point)`": ours(sj.spsa(1e-3, two_point)),
        "`estimate_gradient`, Adam": ours(optax.chain(sj.estimate_gradient(), optax.adam(1e-4))),
        "`spsa()`": ours(sj.spsa()),
    }


def measure(contender, weights, inputs):
    """Return the seconds per step, looped and called, and the bytes of state and of scratch."""
    init, step = contender
    params, inputs = jax.tree.map(jnp.array, (weights, inputs))
    carry = params, jax.jit(init)(params)
    loop = lambda carry, inputs, n: jax.lax.fori_loop(0, n, lambda _, c: step(*c, inputs), carry)
    program = jax.jit(loop, donate_argnums=0).lower(carry, inputs, 1).compile()
    carry = jax.block_until_ready(program(carry, inputs, 1))
    seconds = {LOOPED_STEPS: [], 1: []}
    for steps in [*seconds] * REPEATS:
        began = time.perf_counter()
        carry = jax.block_until_ready(program(carry, inputs, steps))
        seconds[steps].append((time.perf_counter() - began) / steps)
    state = sum(leaf.nbytes for leaf in jax.tree.leaves(carry[1]))
    scratch = program.memory_analysis().temp_size_in_bytes
    return *map(statistics.median, seconds.values()), state, scratch


def in_bytes(count):
    return f"{count} B" if count < 1e5 else f"{count / 1e6:.0f} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", type=float, default=[1e6, 1e7])
    sizes = parser.parse_args().sizes
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    for size in sizes:
        weights, inputs = network(size)
        count = sum(w.size for w in weights)
        rows = {name: measure(pair, weights, inputs) for name, pair in contenders().items()}
        (loss_seconds, *_), (adam_seconds, *_), *_ = rows.values()
        columns = "Looped, ms | ÷ loss | ÷ Adam | Called, ms | State | Scratch"
        print(f"\n| {count:,} parameters | {columns} |\n" + "|---" * 7 + "|")
        for name, (looped, called, state, scratch) in rows.items():
            print(
                f"| {name} | {looped * 1e3:.1f} | {looped / loss_seconds:.1f} "
                f"| {looped / adam_seconds:.1f} | {called * 1e3:.1f} "
                f"| {in_bytes(state)} | {in_bytes(scratch)} |"
            )


if __name__ == "__main__":
    main()
