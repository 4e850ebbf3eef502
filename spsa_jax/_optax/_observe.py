"""Observe the loss at one point after another, so that a large model is perturbed only once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._descent import Estimation
from spsa_jax._algorithm._estimators import Redrawn, gain_at, probe
from spsa_jax._algorithm._method import Center, Kernel, Query
from spsa_jax._auto._method import Auto
from spsa_jax._util import _checks, _tree
from spsa_jax._util._types import PyTree
from spsa_jax._xla._store import sharing, stored

# Up to this many points, each is a call of the loss. More would make the program too long.
_SEPARATE_CALLS = 2
# Up to this many probes, their sum is written out, and takes no memory beside the new parameters.
# More would compile slowly, so a loop sums them, at the cost of one more leaf.
_SEPARATE_DRAWS = 8


def observe(
    kernel: Kernel,
    center: Center,
    seed: jax.Array,
    chain: PyTree,
    loss: Callable[[PyTree], Any],
    allows_loops: Callable[[], bool],
) -> tuple[_step.Observation, PyTree]:
    """Return a step's observation, and the next state of its exploration."""
    value_at = _step.observer(center, lambda point, _: loss(stored(point)))
    center = _step.with_value(kernel, center, value_at)
    if not isinstance(kernel, Estimation) or chain is not None:
        sample = lambda like, exploration, seed, step: exploration.sample(
            chain, seed, step, like, kernel.probes
        )
        inputs = kernel.exploration, seed, center.step
        xi, chain = _sharded_like(center.params, sample, inputs, chain is None)
        asked = for_many_leaves(kernel, xi, lambda: kernel.propose(center, stored(xi)))
        at_row = lambda place, _: value_at(jax.tree.map(lambda x: x[place], asked.points), place)
        values = _in_turn(at_row, kernel.points_per_step, allows_loops)
        return _step.Observation(asked, values, center.value), chain

    gain, stencil = gain_at(kernel.estimator, center), kernel.estimator.stencil

    def query(number: Any, earlier: jax.Array | None, multiple: Any = 1) -> Query:
        term = lambda like, exploration, seed, step, number: (
            exploration.term(None, seed, step, like, kernel.probes, number),
            None,
        )
        inputs = kernel.exploration, _after(earlier, seed), center.step, number
        xi, _ = _sharded_like(center.params, term, inputs, True)
        # Within a loop, whatever follows from θ alone would be moved out of it and stored.
        params = _after(earlier if _checks.is_traced(number) else None, center.params)
        return probe(center._replace(params=params), gain, xi, (multiple,))

    def value(place: Any, earlier: jax.Array | None) -> jax.Array:
        row, number = divmod(place, kernel.probes)
        multiple = stencil[row] if isinstance(row, int) else jnp.asarray(stencil, gain.dtype)[row]
        return value_at(
            jax.tree.map(lambda x: x[0], query(number, earlier, multiple).points), place
        )

    values = _in_turn(value, kernel.points_per_step, allows_loops)

    def weighted_mean(delta: jax.Array) -> PyTree:
        def share(number: Any, earlier: jax.Array) -> PyTree:
            weight = delta[number][None] / kernel.probes
            return _tree.weighted_mean(weight, query(number, earlier).direction)

        if kernel.probes <= _SEPARATE_DRAWS:
            shares = (share(number, values[-1]) for number in range(kernel.probes))
            return functools.reduce(optax.tree.add, shares)
        add = lambda number, total: optax.tree.add(total, share(number, delta[number]))
        # Plain zeros would be made before the first probe, and lie beside it.
        zeros = jax.tree.map(lambda x: jnp.full_like(x, 0 * values[-1]), center.params)
        return lax.fori_loop(0, kernel.probes, add, zeros)

    return _step.Observation(Query(None, Redrawn(weighted_mean), gain), values, center.value), None


def for_many_leaves(kernel: Kernel, tree: PyTree, function: Callable[[], PyTree]) -> PyTree:
    """Return `function()`, without a copy of `auto`'s decisions in the kernel of each leaf."""
    many = len(jax.tree.leaves(tree)) > _tree.FEW_LEAVES and _checks.is_traced(tree)
    return sharing(function) if many and isinstance(kernel, Auto) else function()


def _after(value: jax.Array | None, tree: PyTree) -> PyTree:
    """Return `tree` in a form that must wait for `value`, so nothing is made of it early and kept.

    It differs only if the value is NaN, and then the step is skipped.
    """
    if value is None:
        return tree
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(value), 0, x), tree)


def _in_turn(
    value: Callable[[Any, Any], jax.Array], count: int, allows_loops: Callable[[], bool]
) -> jax.Array:
    """Return `value(place, the one before)` at each place.

    Outside a trace these are real calls, since the loss may be plain NumPy. The first always is a
    call of its own, so that its auxiliary output can be kept.
    """
    values = [value(0, None)]
    if count > _SEPARATE_CALLS and _checks.is_traced(values) and allows_loops():
        step = lambda earlier, place: 2 * (value(place, earlier),)
        return jnp.append(
            values[0], lax.scan(step, values[0], np.arange(1, count, dtype=np.int32))[1]
        )
    for place in range(1, count):
        values.append(value(place, values[-1]))
    return jnp.stack(values)


def _sharded_like(params: PyTree, draw: Any, inputs: tuple[Any, ...], stateless: bool) -> Any:
    """Return `draw(params, *inputs)`, of which each device makes only its own share of ξ.

    `draw` must close over no traced value, which would belong to the mesh outside.
    """
    shardings = jax.tree.map(lambda x: jax.typeof(x).sharding, params)
    explicit = any(any(s.spec) for s in jax.tree.leaves(shardings))
    if stateless and explicit and _checks.is_traced(params):
        # On explicit mesh axes the compiler may not split what is made from scalars, unless told.
        stacked = jax.tree.map(lambda s: s.update(spec=jax.P(None, *s.spec)), shardings)
        draw = jax.sharding.auto_axes(draw, out_sharding=(stacked, None))
    return draw(params, *inputs)
