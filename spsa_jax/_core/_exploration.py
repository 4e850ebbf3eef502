"""What an exploration is: a sequence of directions ξ that a key fixes."""

from __future__ import annotations

import abc
from typing import Any

import jax
import numpy as np

from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


class Exploration(abc.ABC):
    """A sequence of directions ξ: `iid`, `zigzag`, `moving_average` or `sinusoids`.

    To make your own, use `markov`. The probes of one step are consecutive terms of the sequence.
    """

    def example(self) -> PyTree:
        """Return the simplest parameters that this can explore."""
        return np.zeros((), np.float32)

    def start(self, key: jax.Array, like: PyTree) -> PyTree:
        """Return the state that a run must keep, or None if the key and the step say it all."""
        return None

    def memory(self, state: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int) -> PyTree:
        """Return what `advance` needs of the past. A loop carries it, to make each draw once."""
        return state

    @abc.abstractmethod
    def advance(
        self, memory: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, PyTree]:
        """Return ξ for the step that leaves θ[step], on an axis of probes, and the next memory."""

    def sample(
        self, state: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int
    ) -> tuple[PyTree, PyTree]:
        """Return that ξ and the next state, with no memory carried."""
        memory = self.memory(state, key, step, like, probes)
        xi, memory = self.advance(memory, key, step, like, probes)
        return xi, None if state is None else memory

    def term(
        self, state: PyTree, key: jax.Array, step: Any, like: PyTree, probes: int, probe: Any
    ) -> PyTree:
        """Return the ξ of one probe, in as little memory as may be. A leaf may be a `LowRank`."""
        xi, _ = self.sample(state, key, step, like, probes)
        return _tree.row(xi, probe)

    def terms(self, key: jax.Array, step: Any, like: PyTree, probes: int) -> PyTree:
        """Return those of all the probes, likewise, for an exploration with no state."""
        xi, _ = self.sample(None, key, step, like, probes)
        return xi

    def entries(
        self, key: jax.Array, step: Any, like: PyTree, probes: int, places: np.ndarray
    ) -> jax.Array:
        """Return a few of their numbers, by (probe, leaf, place in the flattened leaf)."""
        xi, _ = self.sample(None, key, step, like, probes)
        return jax.vmap(lambda row: _tree.entries(row, places))(xi)

    @property
    def ignores_leaves(self) -> bool:
        """Whether it gives the same numbers however the parameters are split into leaves."""
        return False

    def has_low_rank(self, leaf: Any) -> bool:
        """Tell whether `term` gives a `LowRank` for a leaf like this."""
        return False


def check_exploration(exploration: Exploration) -> Exploration:
    """Refuse anything that is not an exploration."""
    return _checks.instance("exploration", exploration, Exploration, "one such as `zigzag()`")
