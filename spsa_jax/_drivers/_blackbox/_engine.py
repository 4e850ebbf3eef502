"""Call the compiled rounds on a packed position."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from spsa_jax._core import _step
from spsa_jax._core._method import Solver
from spsa_jax._core._space import Space
from spsa_jax._core._user_methods import stage_method
from spsa_jax._drivers._blackbox import _packing, _position, _programs
from spsa_jax._drivers._blackbox._pending import PendingRound
from spsa_jax._drivers._blackbox._planned import PlannedRound, Slots
from spsa_jax._drivers._blackbox._position import Position
from spsa_jax._drivers._blackbox._round import IN_TURN, TOLD
from spsa_jax._drivers._run import _problem
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._tracing import _caches
from spsa_jax._trees import _tree
from spsa_jax._trees._template import Template
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _devices, _switch


class Engine:
    """One problem's compiled rounds.

    Only inside its calls does JAX's x64 flag follow `x0`, and is the CPU the default device.
    """

    def __init__(
        self, method: Solver, space: Space, x0: PyTree, key: Any, template: Template
    ) -> None:
        self.dtype = _tree.working_dtype(x0)
        self._x64 = bool(self.dtype == np.float64)
        self._space = space
        with self.settings():
            self._start = _problem.Start(x0, _tree.shapes_of(x0), template)
            self.method = stage_method(method, self._start.working_shapes(), space)
            method.check_start(template.ordered(x0))
            leaves, structure = jax.tree.flatten((self.method, space, x0))
            signature = _switch.turned_off(), structure, *map(jax.typeof, leaves)
            self._programs = _caches.memoized(_programs.for_signature, self.method)(*signature)
            unplanned = self._programs.begin(*jax.device_put((self.method, space, x0, key)))
        self._where = self._programs.position_slots
        self._slots = Slots(self._where, space, method.points_per_step)
        self._phase_slots: Any = self.method.phase(self._where.iterate.state)
        self._first_words = self._advance(unplanned)

    def start(self) -> PlannedRound:
        """Return the first round."""
        return PlannedRound(self._slots, self._first_words.copy(), spent=0)

    def advance(self, now: PlannedRound) -> PlannedRound:
        """Return the round after this one."""
        return self._round_after(now.words, now.nfev)

    def set_aside(self, now: PlannedRound, in_flight: int) -> tuple[PendingRound, PlannedRound]:
        """Return a copy of the round whose values can come later, and the round after it."""
        pending = PendingRound.copy_of(now, _packing.read(self._where.observation, now.words))
        # A centre uses no draw. Its probes will, once its value is known.
        kind = _position.UNPLANNED if now.kind == _position.CENTER else _position.HANDED_OUT
        return pending, self._round_after(self._words_as(now, kind, in_flight), now.nfev)

    def take_back(self, now: PlannedRound, complete: PendingRound, in_flight: int) -> PlannedRound:
        """Take in a round that has all its values, in place of one that nobody has seen."""
        is_center = complete.kind == _position.CENTER
        words = self._words_as(now, _position.CENTER if is_center else _position.LATE, in_flight)
        _packing.write(self._where.observation, words, complete.observation)
        words = self._advance(words)
        if is_center:  # Its probes share its seed.
            self._where.signals.seed.set_item(words, complete.seed)
        return PlannedRound(self._slots, words, now.nfev)

    def adopt(self, now: PlannedRound, point: PyTree, value: float, in_flight: int) -> PlannedRound:
        """Take in a point that was not asked for, in place of a round that nobody has seen."""
        words = self._words_as(now, _position.LATE, in_flight)
        observation = self._where.observation
        _packing.write(observation.query.points.all(), words, _tree.as_row(point))
        observation.values.view(words)[0] = value
        return self._round_after(self._call(self._programs.adopt, words), now.nfev + 1)

    def resume(self, position: Position, spent: int, told: int, asked: int) -> PlannedRound:
        """Return the round under way at a stored position, with so many points told and asked."""
        words = self._first_words.copy()
        _packing.write(self._where, words, position)
        now = PlannedRound(self._slots, self._call(self._programs.resume, words), spent)
        if now.kind == _position.UNPLANNED:
            return self._round_after(now.words, spent + told)
        if self.method.traits.follows and not told:  # Its limits may be new.
            self._where.kind.set_item(now.words, _position.UNPLANNED)
            now = self._round_after(now.words, spent)
        now.stages[:asked] = IN_TURN
        now.stages[:told] = TOLD
        return now

    def outcome(self, now: PlannedRound) -> _step.Outcome:
        """Return the outcome as it stands, in NumPy arrays."""
        words = self._call(self._programs.outcome, now.words)
        outcome = _packing.read(self._programs.outcome_layout.slots, words)
        restored = self._start.template.restored
        return outcome._replace(x=restored(outcome.x), last=restored(outcome.last))

    def stats(self, now: PlannedRound) -> _step.Stats:
        """Return the stats but for their trend, in Python numbers."""
        *slots, _ = self._where.iterate.stats
        return _step.Stats._make([*(slot.view(now.words).item() for slot in slots), None])

    def position(self, now: PlannedRound) -> Position:
        """Return the position, in NumPy arrays."""
        return _packing.read(self._where, now.words)

    def identify(self, problem: Problem | None) -> TracedFunctions:
        """Return the identity of the method's functions, and of a traced objective."""
        with self.settings() if problem is None else self._objective_settings():
            return TracedFunctions(self.method, problem, self._start.x0)

    def trace(self, fun: Callable[..., Any], args: tuple[Any, ...], has_seed: bool) -> Problem:
        """Return the problem as it is written."""

        def with_seed(x: PyTree, key: jax.Array, *args: Any) -> Any:
            return fun(x, _position.seed_from(jax.random.key_data(key)), *args)

        functions = _problem.UserFunctions(
            fun=with_seed if has_seed else fun,
            args=args,
            has_key=has_seed,
            common_noise=True,
            remedy="Write it with `jax.numpy`, or drop `jit=True`.",
        )
        with self._objective_settings():
            return _problem.make_problem(functions, self._start, self.method, self._space)

    def prepare(self, problem: Problem) -> Problem:
        """Return a traced problem as `take_steps` needs it."""
        with self._objective_settings():
            return jax.device_put(problem.for_loops())

    def take_steps(self, now: PlannedRound, problem: Problem, steps: int) -> PlannedRound:
        """Return the round after some whole steps, with the objective in compiled code."""
        with self._objective_settings():
            arguments = now.words, np.int32(steps), problem
            words = np.asarray(
                _caches.call(_programs.take_steps, *arguments, static=(self._programs,))
            )
        taken = self._where.iterate.stats.steps.item(words) - now.steps
        return self._round_after(words, now.spent + taken * _step.evaluations_per_step(self.method))

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Compute on the CPU, in the precision of `x0`. Arrays move whatever the user forbids."""
        with jax.enable_x64(self._x64), jax.transfer_guard("allow"), _devices.on_host():
            yield

    @contextlib.contextmanager
    def _objective_settings(self) -> Iterator[None]:
        """Compute on the user's device, with x64 on if the start or the user has it."""
        with jax.enable_x64(self._x64 or jax.enable_x64.value), jax.transfer_guard("allow"):
            yield

    def _words_as(self, now: PlannedRound, kind: int, in_flight: int) -> np.ndarray:
        """Return a copy of a round's words, which the next call takes for this kind of round."""
        words = now.words.copy()
        self._where.kind.set_item(words, kind)
        self._where.signals.pending.set_item(words, in_flight)
        return words

    def _round_after(self, words: np.ndarray, spent: int) -> PlannedRound:
        return PlannedRound(self._slots, self._advance(words), spent)

    def _phase(self, words: np.ndarray) -> _position.Phase:
        return tuple([bool(slot.item(words)) for slot in self._phase_slots])

    def _advance(self, words: np.ndarray) -> np.ndarray:
        """Take in a round and plan the next. It is planned again if the plan is out of date."""
        phase = self._phase(words)
        words = self._call(self._programs.advance(phase), words)
        if self._where.signals.stale.item(words):
            words = self._call(self._programs.refresh, words)
        elif self._phase(words) == phase:
            return words
        self._where.kind.set_item(words, _position.UNPLANNED)
        return self._call(self._programs.advance(self._phase(words)), words)

    def _call(self, program: Any, words: Any) -> np.ndarray:
        guards = jax.transfer_guard_host_to_device.value or jax.transfer_guard_device_to_host.value
        # The plainer context is several times quicker.
        with self.settings() if guards else jax.enable_x64(self._x64), _devices.on_host():
            return np.array(program(words))
