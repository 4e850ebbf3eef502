"""The loops an expert would write by hand: `vmap` of `scan`, splitting a default key each step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def paper_loop(fun: Callable[..., Any], steps: int, eps: float, cap: float) -> Callable[..., Any]:
    """Return `(keys, starts) -> averages` for 1SPSA with zig-zag and the distance gain."""
    average_from = steps * 3 // 10

    def one_run(key: jax.Array, x: jax.Array) -> jax.Array:
        def draw(key):
            return jax.random.uniform(key, x.shape, x.dtype, -1, 1)

        def step(carry: Any, n: jax.Array) -> Any:
            x, previous, key, total = carry
            key, subkey = jax.random.split(key)
            current = draw(subkey)
            xi = (current - previous) * 2**-0.5
            gain = eps * jnp.sqrt(1 + jnp.sum(x**2))
            x = x - jnp.minimum(cap, n**-0.6) * xi * (fun(x + gain * xi) / gain)
            return (x, current, key, total + jnp.where(n >= average_from, x, 0)), None

        key, subkey = jax.random.split(key)
        carry = (x, draw(subkey), key, jnp.zeros_like(x))
        (*_, total), _ = lax.scan(step, carry, jnp.arange(1, steps + 1, dtype=x.dtype))
        return total / (steps - average_from + 1)

    return jax.jit(jax.vmap(one_run))


def method_loop(fun: Callable[..., Any], steps: int, method: Any) -> Callable[..., Any]:
    """Return `(keys, starts) -> answers` for the hooks of a method, with no guards."""
    # `benchmarks.releases` loads this module with packages that lack these.
    from spsa_jax._core._directions import Drawn
    from spsa_jax._core._method import Center
    from spsa_jax._core._space import Space

    samplers = {
        "uniform": lambda key, shape, dtype: jax.random.uniform(key, shape, dtype, -1, 1),
        "rademacher": jax.random.rademacher,
        "normal": jax.random.normal,
    }
    sampler = samplers[method.exploration.law.name]

    def one_run(key: jax.Array, x: jax.Array) -> jax.Array:
        space = Space.of(x)

        def draw(key):
            return sampler(key, (1, *x.shape), x.dtype)

        def step(carry: Any, n: jax.Array) -> Any:
            x, state, previous, key = carry
            key, subkey = jax.random.split(key)
            current = draw(subkey)
            xi = method.exploration.combine([current, previous])
            center = Center(x, state, n, space)
            query = method.propose(center, Drawn(xi))
            move, state = method.update(center, query, jax.vmap(fun)(query.points.all()))
            x = move.value()
            return (x, method.refreshed(state, x, space), current, key), None

        key, subkey = jax.random.split(key)
        carry = (x, method.start(x, space), draw(subkey), key)
        (x, state, *_), _ = lax.scan(step, carry, jnp.arange(steps, dtype=jnp.int32))
        return method.report(state, x, space).x

    return jax.jit(jax.vmap(one_run))


def plant_loop(plant: Any, steps: int, method: Any) -> Callable[..., Any]:
    """Return `(keys, start) -> last iterates` for a method of one point a step, on a `Plant`."""
    from spsa_jax._core._directions import Drawn
    from spsa_jax._core._method import Center
    from spsa_jax._core._space import Space

    def one_run(key: jax.Array, x: jax.Array) -> jax.Array:
        space, words = Space.of(x), jax.random.key_data(key)

        def step(carry: Any, n: jax.Array) -> Any:
            x, state, system, key = carry
            key, own, plants = jax.random.split(key, 3)
            center = Center(x, state, n, space, key=words)
            query = method.propose(center, Drawn(jax.random.rademacher(own, (1, len(x)), x.dtype)))
            value, system = plant.step(system, query.points.all()[0], plants)
            move, state = method.update(center, query, value[None])
            return (move.value(), state, system, key), None

        carry = (x, method.start(x, space), plant.init(key, x), key)
        return lax.scan(step, carry, jnp.arange(steps, dtype=jnp.int32))[0][0]

    return jax.jit(jax.vmap(one_run, (0, None)))
