"""Call the compiled rounds on a packed position, and read and write that position from Python."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from spsa_jax._algorithm import _step
from spsa_jax._algorithm._custom_method import stage_method
from spsa_jax._algorithm._method import Center, Query, Solver
from spsa_jax._blackbox import _programs, _rounds
from spsa_jax._blackbox._pending import Ticket
from spsa_jax._run import _problem
from spsa_jax._storage._identity import TracedFunctions
from spsa_jax._util import _caches, _tree
from spsa_jax._util._space import Space
from spsa_jax._util._template import Template
from spsa_jax._util._types import PyTree
from spsa_jax._xla import _switch


@dataclasses.dataclass(slots=True)
class Cursor:
    """The round under way. One assignment commits each change, so Ctrl-C never splits one.

    Attributes:
      words: The packed method, space and position.
      round: Which kind of round it is.
      size: How many points it has.
      steps: The steps before it.
      spent: The evaluations besides its own.
      told: How many of its values are known.
      asked: How many of its points have been handed out.
    """

    words: np.ndarray
    round: int
    size: int
    steps: int
    spent: int
    told: int
    asked: int = 0


class Engine:
    """One problem's compiled rounds. Only inside its calls does JAX's x64 flag follow `x0`."""

    def __init__(
        self, method: Solver, space: Space, x0: PyTree, key: Any, template: Template
    ) -> None:
        self._template = template
        self.dtype = _tree.working_dtype(x0)
        self._x64 = bool(self.dtype == np.float64)
        self._space = space
        self._containers: Any = jax.tree.structure(x0)
        self._sizes = {_rounds.PROBES: method.points_per_step, _rounds.CENTER: 1}
        with self.settings():
            self._like = _problem.shapes_of(x0)
            self._method = stage_method(method, _problem.widened(self._like, template), space)
            method.check_start(template.ordered(x0))
            leaves, structure = jax.tree.flatten((self._method, space, x0))
            signature = _switch.turned_off(), structure, *map(jax.typeof, leaves)
            self._programs = _caches.memoized(_programs.for_signature, self._method)(*signature)
            begun = self._programs.begin(*jax.device_put((self._method, space, x0, key)))
        self._slots = slots = self._programs.layout.slots[-1]
        self._phase_slot: Any = self._method.phase(slots.iterate.state)
        self._round_at = slots.round.start
        self._steps_at = slots.iterate.stats.steps.start
        self._values = slots.observation.values
        probes = jax.tree.leaves(slots.observation.query.points)
        self._probes = list(zip(probes, space.dtypes, strict=True))
        self._seed_at = slots.signals.seed.start
        self._start = self._advance(begun)

    def start(self) -> Cursor:
        """Return the first round."""
        return self._stand(self._start.copy(), 0)

    def point(self, now: Cursor, index: int) -> PyTree:
        """Return a point of the round, in arrays that the user may keep or change."""
        return self._template.restored(self._plain_point(now, index))

    def seed(self, now: Cursor) -> int:
        """Return the seed that the round's points share."""
        return now.words.item(self._seed_at)

    def _plain_point(self, now: Cursor, index: int) -> PyTree:
        if now.round == _rounds.CENTER:
            center = jax.tree.map(lambda slot: slot.view(now.words), self._slots.iterate.params)
            return self._space.cast(center)
        leaves = [slot.view(now.words)[index, ...].astype(dtype) for slot, dtype in self._probes]
        return self._containers.unflatten(leaves)

    def record(self, now: Cursor, value: float) -> None:
        """Write the round's next value into it."""
        self._values.view(now.words)[now.told] = value
        now.told += 1

    def advance(self, now: Cursor) -> Cursor:
        """Return the round after this one."""
        return self._stand(self._advance(now.words), now.spent + now.told)

    def hand_out(self, now: Cursor, pending: int) -> tuple[Ticket, Cursor]:
        """Return the round as a ticket whose values can come later, and the round after it."""
        observation = jax.tree.map(
            lambda slot: slot.view(now.words).copy(), self._slots.observation
        )
        points = [self._plain_point(now, index) for index in range(now.size)]
        ticket = Ticket.of(now.round, self.seed(now), observation, points, now.told, now.asked)
        # A centre uses no draw. Its probes will, once its value is known.
        kind = _rounds.UNPLANNED if now.round == _rounds.CENTER else _rounds.HANDED_OUT
        return ticket, self._replaced(now, kind, pending, self._advance)

    def take_back(self, now: Cursor, ticket: Ticket, pending: int) -> Cursor:
        """Take in a ticket that has all its values, in place of a round that nobody has seen."""
        write = lambda words: jax.tree.map(
            lambda slot, x: np.copyto(slot.view(words), x),
            self._slots.observation,
            ticket.observation,
        )
        kind = _rounds.CENTER if ticket.round == _rounds.CENTER else _rounds.LATE
        after = self._replaced(
            now, kind, pending, lambda words: (write(words), self._advance(words))[1]
        )
        if kind == _rounds.CENTER:
            after.words[self._seed_at] = ticket.seed
        return after

    def adopt(self, now: Cursor, point: PyTree, value: float, pending: int) -> Cursor:
        """Take in a point that was not asked for, in place of a round that nobody has seen."""

        def learn(words: np.ndarray) -> np.ndarray:
            for (slot, _), leaf in zip(self._probes, jax.tree.leaves(point), strict=True):
                slot.view(words)[0, ...] = leaf
            self._values.view(words)[0] = value
            return self._advance(self._call(self._programs.adopt, words))

        return self._replaced(now, _rounds.LATE, pending, learn)

    def _replaced(self, now: Cursor, kind: int, pending: int, program: Any) -> Cursor:
        words = now.words.copy()
        words[self._round_at], words[self._slots.signals.pending.start] = kind, pending
        return self._stand(program(words), now.spent + now.told)

    def outcome(self, now: Cursor) -> _step.Outcome:
        """Return the outcome as it stands, in NumPy arrays."""
        outcome = self._programs.outcome_layout.read(self._call(self._programs.outcome, now.words))
        restored = self._template.restored
        return outcome._replace(x=restored(outcome.x), last=restored(outcome.last))

    def stats(self, now: Cursor) -> _step.Stats:
        """Return the stats, in Python numbers."""
        return _step.Stats(*[slot.view(now.words).item() for slot in self._slots.iterate.stats])

    def position(self, now: Cursor) -> _rounds.Position:
        """Return the position, in NumPy arrays."""
        return jax.tree.map(lambda slot: slot.view(now.words).copy(), self._slots)

    def resume(self, position: _rounds.Position, spent: int, told: int) -> Cursor:
        """Return the round under way at a position that `position` gave."""
        words = self._start.copy()
        jax.tree.map(lambda slot, leaf: np.copyto(slot.view(words), leaf), self._slots, position)
        now = self._stand(self._call(self._programs.resume, words), spent, told)
        return self.advance(now) if now.round == _rounds.UNPLANNED else now

    def propose(self, iterate: _step.Iterate, xi: PyTree) -> Query:
        """Return the method's query along ξ, in NumPy arrays."""
        center = Center(iterate.params, iterate.state, iterate.stats.steps, self._space)
        with self.settings():
            return jax.device_get(self._method.propose(center, xi))

    def identify(self, problem: _problem.Problem | None, x0: PyTree) -> TracedFunctions:
        """Return the identity of the method's functions, and of a traced objective."""
        with self.settings() if problem is None else self._objective_precision():
            return TracedFunctions(self._method, problem, x0)

    def trace(self, fun: Any, args: tuple[Any, ...], has_seed: bool) -> _problem.Problem:
        """Return the problem as it is written."""
        seeded = lambda x, key, *args: fun(x, _rounds.seed_from(jax.random.key_data(key)), *args)
        with self._objective_precision():
            return _problem.make_problem(
                seeded if has_seed else fun,
                self._like,
                self._template,
                self._method,
                self._space,
                args=args,
                has_key=has_seed,
                common_noise=True,
                observe=None,
                remedy="Write it with `jax.numpy`, or drop `jit=True`.",
            )

    def prepare(self, problem: _problem.Problem) -> _problem.Problem:
        """Return a traced problem as `stride` takes it."""
        with self._objective_precision():
            return jax.device_put(problem.for_loops())

    def stride(self, now: Cursor, problem: _problem.Problem, steps: int) -> Cursor:
        """Return the round after some whole steps, with the objective in compiled code."""
        with self._objective_precision():
            arguments = now.words, np.int32(now.steps + steps), problem
            words = np.asarray(_caches.call(_programs.stride, *arguments, static=(self._programs,)))
        taken = words.item(self._steps_at) - now.steps
        spent = now.spent + taken * _step.evaluations_per_step(self._method)
        return self._stand(self._advance(words), spent)

    @contextlib.contextmanager
    def settings(self, x64: bool = False) -> Iterator[None]:
        """Compute in the precision of `x0`, and let arrays move whatever the user forbids."""
        with jax.enable_x64(self._x64 or x64), jax.transfer_guard("allow"):
            yield

    def _objective_precision(self) -> Any:
        """Turn x64 on for a float64 start, and leave it on if the user has it on."""
        return self.settings(jax.enable_x64.value)

    def _phase(self, words: np.ndarray) -> bool | None:
        return None if self._phase_slot is None else bool(words.item(self._phase_slot.start))

    def _advance(self, words: np.ndarray) -> np.ndarray:
        """Take in a round and plan the next. It is planned again if the plan is out of date."""
        phase = self._phase(words)
        words = self._call(self._programs.advance[phase], words)
        if words.item(self._slots.signals.stale.start):
            words = self._call(self._programs.refresh, words)
        elif self._phase(words) == phase:
            return words
        words[self._round_at] = _rounds.UNPLANNED
        return self._call(self._programs.advance[self._phase(words)], words)

    def _call(self, program: Any, words: Any) -> np.ndarray:
        guards = jax.transfer_guard_host_to_device.value or jax.transfer_guard_device_to_host.value
        # The plainer context is several times quicker.
        with self.settings() if guards else jax.enable_x64(self._x64):
            return np.array(program(words))

    def _stand(self, words: np.ndarray, spent: int, told: int = 0) -> Cursor:
        kind, steps = words.item(self._round_at), words.item(self._steps_at)
        return Cursor(words, kind, self._sizes.get(kind, 0), steps, spent, told)
