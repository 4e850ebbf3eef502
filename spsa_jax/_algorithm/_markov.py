"""Exploration with a state of the user's own."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._algorithm._exploration import Exploration
from spsa_jax._util import _checks, _random, _staging, _tree
from spsa_jax._util._types import PyTree, node, static


@node
class _StagedChain:
    first: _staging.Staged
    next: _staging.Staged


@node
class _Chain(_staging.Foreign):
    """The user's two functions, checked, on a state of plain arrays."""

    init: Callable[..., PyTree] = static()
    step: Callable[..., tuple[PyTree, PyTree]] = static()

    def first(self, key: jax.Array, params: PyTree) -> PyTree:
        return _tree.as_state(self.init(key, params), _tree.working_dtype(params))

    def next(self, state: PyTree, key: jax.Array, params: PyTree) -> tuple[PyTree, PyTree]:
        if _tree.may_hold_keys(state):
            state = _tree.with_keys(state, jax.eval_shape(self.init, key, params))
        xi, after = _checks.pair("`step` of `markov`", "(ξ, state)", self.step(state, key))
        return (
            _checks.like("The ξ that `step` of `markov` returns", xi, params),
            _checks.like("The state that `step` of `markov` returns", after, state),
        )

    def staged(self, params: PyTree) -> _StagedChain:
        key = jax.eval_shape(_random.typed_key, _random.key_data(0))
        role = "the `markov` chain in `method`"
        stage = functools.partial(_staging.stage, lift_literals=True, role=role)
        first = stage(self.first, key, params)
        return _StagedChain(first, stage(self.next, first.output_shapes(), key, params))


@node
class Markov(Exploration):
    """The exploration that `markov` returns. Its state is wrapped in a tuple, so never None."""

    chain: _Chain | _StagedChain

    def example(self) -> PyTree:
        chain, scalar = self.chain, super().example()
        assert isinstance(chain, _Chain)
        first = lambda key: chain.step(chain.init(key, jnp.asarray(scalar)), key)[0]
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(first, jax.random.key(0)))

    def start(self, key: jax.Array, like: PyTree) -> PyTree:
        return (self.chain.first(_random.chain_key(key), like),)

    def advance(
        self, memory: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, PyTree]:
        def term(state: PyTree, probe: Any) -> tuple[PyTree, PyTree]:
            return self.chain.next(state, _random.chain_key(key, step, probe), like)[::-1]

        if probes == 1:
            state, xi = term(memory[0], 0)
            return jax.tree.map(lambda x: x[None], xi), (state,)
        state, xi = lax.scan(term, memory[0], lax.iota("uint32", probes))
        return xi, (state,)


def markov(
    init: Callable[[jax.Array, PyTree], PyTree],
    step: Callable[[PyTree, jax.Array], tuple[PyTree, PyTree]],
) -> Exploration:
    """Any exploration with a state, from two pure JAX functions.

    The state moves on at every probe, those of skipped steps too, and is kept in checkpoints. The
    estimate needs a ξ whose mean is zero in the long run.

    Args:
      init: `init(key, params) -> state`, a pytree of arrays.
      step: `step(state, key) -> (ξ, state)`, where ξ is a pytree like the parameters.

    >>> import jax, spsa_jax as sj
    >>> draw = lambda key, like: jax.random.uniform(key, like.shape, minval=-1)
    >>> def step(previous, key):
    ...     current = draw(key, previous)
    ...     return (current - previous) / 2**0.5, current
    >>> zigzag_again = sj.markov(draw, step)
    """
    _checks.function("init", init)
    _checks.function("step", step)
    return Markov(_Chain(init, step))
