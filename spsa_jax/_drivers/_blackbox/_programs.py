"""The rounds, compiled on one array that packs (method, space, position)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from spsa_jax._core import _step
from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._drivers._blackbox import _position
from spsa_jax._drivers._blackbox._packing import Layout
from spsa_jax._drivers._run import _problem
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _latency


def _program(function: Callable[[jax.Array], jax.Array]) -> jax.stages.Wrapped:
    return _latency.synchronous(_latency.merged(function))


class Programs:
    """The programs for one method, space and shape of `x0`. The first `begin` sets the layouts."""

    layout: Layout
    outcome_layout: Layout

    def __init__(self) -> None:
        self._begin = jax.jit(self._packed_start)
        self._has_begun = False
        # A phase that never comes is never compiled.
        self.advance = functools.cache(
            lambda phase: self._on_words(functools.partial(_position.advance, phase=phase))
        )
        self.adopt = self._on_words(_position.adopt)
        self.resume = self._on_words(_position.resume)
        self.refresh = self._on_words(_position.refresh)
        self.outcome = _program(self._packed_outcome)

    @property
    def position_slots(self) -> Any:
        """A `Position` with a `Slot` for each leaf."""
        _, _, position = self.layout.slots
        return position

    def begin(self, method: Solver, space: Space, x0: PyTree, key: jax.Array) -> np.ndarray:
        """Return the words before the first round is planned."""
        if not self._has_begun:
            self._compile_side_by_side(method, space, x0, key)
            self._has_begun = True
        return np.array(self._begin(method, space, x0, key))

    def _compile_side_by_side(self, method: Solver, *arguments: Any) -> None:
        """Compile each program on a thread while the next is traced. `jit` keeps the results."""
        begin = self._begin.trace(method, *arguments)
        words = jax.ShapeDtypeStruct(begin.out_info.shape, begin.out_info.dtype)
        with ThreadPoolExecutor() as threads:
            for program in self._first_needed(method):
                threads.submit(program.lower(words).compile)
            threads.submit(begin.lower().compile)

    def _first_needed(self, method: Solver) -> list[jax.stages.Wrapped]:
        """Return the programs that every run calls, the slowest to compile first."""
        state = self.position_slots.iterate.state
        advance = self.advance(_position.first_phase(method, state))
        refresh = [] if method.is_stale(state) is None else [self.refresh]
        return [advance, *refresh, self.outcome]

    def _packed_start(self, method: Solver, space: Space, x0: PyTree, key: jax.Array) -> jax.Array:
        position = _position.begin(method, space, x0, key)
        self.layout = Layout((method, space, position))
        return self.layout.pack((method, space, position))

    def _packed_outcome(self, words: jax.Array) -> jax.Array:
        method, space, position = self.layout.unpack(words)
        outcome = _step.outcome(method, position.iterate, space)
        self.outcome_layout = Layout(outcome)
        return self.outcome_layout.pack(outcome)

    def _on_words(self, function: Callable[..., _position.Position]) -> jax.stages.Wrapped:
        def call(words: jax.Array) -> jax.Array:
            method, space, position = self.layout.unpack(words)
            return self.layout.pack((method, space, function(method, space, position)))

        return _program(call)


def for_signature(*signature: Hashable) -> Programs:
    """Return new programs. The arguments are the key under which they are cached."""
    return Programs()


def take_steps(
    programs: Programs, words: jax.Array, steps: jax.Array, problem: _problem.Problem
) -> jax.Array:
    """Return the words after whole steps with a traced objective."""
    method, space, position = programs.layout.unpack(words)
    return programs.layout.pack((method, space, _position.take_steps(problem, position, steps)))
