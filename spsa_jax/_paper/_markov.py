"""Exploration with a state of the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spsa_jax._core import _random
from spsa_jax._core._exploration import Exploration
from spsa_jax._tracing._user_code import StagedCode, UserCode
from spsa_jax._trees import _tree
from spsa_jax._trees._types import Call, PyTree, node, static
from spsa_jax._user import _checks


@node
class _Chain(UserCode):
    """The user's two functions, checked, on a state of plain arrays."""

    init: Callable[..., PyTree] = static()
    step: Callable[..., tuple[PyTree, PyTree]] = static()

    def first(self, key: jax.Array, params: PyTree) -> PyTree:
        return _tree.as_state(self.init(key, params), _tree.working_dtype(params))

    def next(self, state: PyTree, key: jax.Array, params: PyTree) -> tuple[PyTree, PyTree]:
        state = _tree.with_keys(state, lambda: jax.eval_shape(self.init, key, params))
        xi, after = _checks.pair("`step` of `markov`", "(ξ, state)", self.step(state, key))
        return (
            _checks.like("The ξ that `step` of `markov` returns", xi, params),
            _checks.like("The state that `step` of `markov` returns", after, state),
        )

    def staged(self, params: PyTree) -> StagedCode:
        role = "the `markov` chain"
        key = _random.key_shape()
        first = self.stage(role, self.first, key, params)
        following = self.stage(role, self.next, first.output_shapes(), key, params)
        return StagedCode.of(first=first, next=following)


@node
class Markov(Exploration):
    """The exploration that `markov` returns. Its state is wrapped in a tuple, so never None."""

    chain: _Chain | StagedCode

    def call(self) -> Call:
        return "markov", {}

    def example(self) -> PyTree:
        chain = self.chain
        assert isinstance(chain, _Chain)
        scalar = super().example()

        def first_xi(key: jax.Array) -> PyTree:
            xi, _ = chain.step(chain.init(key, jnp.asarray(scalar)), key)
            return xi

        return jax.tree.map(jnp.zeros_like, jax.eval_shape(first_xi, jax.random.key(0)))

    def start(self, key: jax.Array, like: PyTree) -> PyTree:
        return (self.chain.first(_random.chain_start_key(key), like),)

    def advance(
        self, memory: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, PyTree]:
        def term(state: PyTree, probe: Any) -> tuple[PyTree, PyTree]:
            xi, state = self.chain.next(state, _random.chain_key(key, step, probe), like)
            return state, xi

        (state,) = memory
        if probes == 1:
            state, xi = term(state, 0)
            return _tree.as_row(xi), (state,)
        state, xi = lax.scan(term, state, lax.iota("uint32", probes))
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
    >>> def draw(key, like):
    ...     return jax.random.uniform(key, like.shape, minval=-1)
    >>> def step(previous, key):
    ...     current = draw(key, previous)
    ...     return (current - previous) / 2**0.5, current
    >>> zigzag_again = sj.markov(draw, step)
    """
    _checks.function("init", init)
    _checks.function("step", step)
    return Markov(_Chain(init, step))
