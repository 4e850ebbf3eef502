"""Score `auto` on `family` with other values of its constants.

The constants are arguments of the compiled run, so a change of them compiles nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.tuning import family
from benchmarks.tuning.family import Case
from spsa_jax._core import _random, _step
from spsa_jax._core._method import Center
from spsa_jax._core._space import Space
from spsa_jax._methods._auto import _constants
from spsa_jax._methods._auto._method import Auto
from spsa_jax._methods._auto._state import AutoState

# A run is scored after so many evaluations for each parameter, as in `benchmarks.blackbox`.
BUDGETS = (50, 150, 400)
LEAST_GAP = 1e-12
LARGEST_GAP = 1e3
RING = 1 + max(kind.pending for kind in family.KINDS.values())

# The variants of `auto`, each with the dimensions in which it is scored.
METHODS = {
    "model": (Auto(None), (2, 4, 8)),
    "ranks": (Auto(None, model=False), (2, 4, 8, 16)),
    "diagonal": (Auto(False), (40,)),
    "paired model": (Auto(None).paired(), (4,)),
    "paired ranks": (Auto(None, model=False).paired(), (4, 8)),
}

Constants = dict[str, float]


def present(names: Iterable[str]) -> Constants:
    """Return the values that some constants have in the package."""
    return {name: float(getattr(_constants, name)) for name in names}


def mean_and_error(gains: np.ndarray) -> str:
    """Return the mean of some runs' gains, with its standard error."""
    error = np.std(gains, ddof=1) / np.sqrt(len(gains))
    return f"{round(np.mean(gains), 2) + 0:.2f} ± {error:.2f}"


class _Position(NamedTuple):
    """A run between two steps, with the observations in flight in a ring."""

    step: jax.Array
    iterate: _step.Iterate
    in_flight: _step.Observation


class _Run:
    """The steps that `minimize` would take on one case, as a traced loop."""

    def __init__(self, method: Auto, case: Case) -> None:
        self.method = method
        self.case = case
        self.objective = family.Objective(case)
        self.space = Space((case.x0.dtype,), case.lower, case.upper)
        self.key = _random.run_key(_random.key_data(case.seed), case.shape)

    def scores(self) -> jax.Array:
        """Return log10 of the share of the gap that is left at each budget."""
        iterate = _step.init(self.method, self.case.x0, self.space, self.key)
        step = jnp.int32(0)
        like = jax.eval_shape(self._observation, iterate, step)
        ring = jax.tree.map(lambda x: jnp.zeros((RING, *x.shape), x.dtype), like)
        steps = np.array(BUDGETS, np.int32) * len(self.case.x0) // self.method.points
        _, scores = jax.lax.scan(self._score_at, _Position(step, iterate, ring), steps)
        return scores

    def _score_at(self, now: _Position, steps: jax.Array) -> tuple[_Position, jax.Array]:
        def goes_on(now: _Position) -> jax.Array:
            return (now.step < steps) & ~self._may_stop(now.iterate.state)

        now = jax.lax.while_loop(goes_on, self._advance, now)
        answer = _step.outcome(self.method, now.iterate, self.space).x
        gap = self.objective.gap(answer, steps * self.method.points)
        return now, jnp.log10(jnp.clip(jnp.nan_to_num(gap, nan=np.inf), LEAST_GAP, LARGEST_GAP))

    def _may_stop(self, state: AutoState) -> jax.Array:
        """Tell whether the score is final. Runs without a model are batched, and all go on."""
        if state.local is None:
            return np.False_
        return (self.case.size == 0) & (state.evidence.observed < LEAST_GAP)

    def _advance(self, now: _Position) -> _Position:
        """Ask for one step, and tell the oldest one in flight."""
        asked = self._observation(now.iterate, now.step)
        ring = jax.tree.map(lambda xs, x: xs.at[now.step % RING].set(x), now.in_flight, asked)
        told = now.step - self.case.pending
        oldest = jax.tree.map(lambda xs: xs[told % RING], ring)

        def update(method: Auto) -> _step.Iterate:
            options = {"active": told >= 0, "refresh": False}
            center = now.iterate.center(told, self.space, self.key)
            return _step.update(method, now.iterate, center, oldest, **options)[0]

        iterate = self._of_leader(now.iterate, update)
        state = self.method.refreshed(iterate.state, iterate.params, self.space)
        return _Position(now.step + 1, iterate._replace(state=state), ring)

    def _observation(self, iterate: _step.Iterate, step: jax.Array) -> _step.Observation:
        draws, _ = _step.explore(self.method, iterate, self.key, step)
        center = Center(iterate.params, iterate.state, step, self.space, pending=self.case.pending)
        query = self._of_leader(iterate, lambda method: method.propose(center, draws))
        key = _random.typed_key(_random.noise_words(self.key, step, 0))
        values = self.objective.observe(query.points.all(), key, step * self.method.points)
        return _step.Observation(query, values)

    def _of_leader(self, iterate: _step.Iterate, work: Callable[[Auto], Any]) -> Any:
        """Return `work` of the part of the method that leads."""
        local = iterate.state.local
        if local is None:
            return work(self.method)
        methods = [dataclasses.replace(self.method, model_leads=flag) for flag in (True, False)]
        return jax.lax.cond(local.leads, *(functools.partial(work, method) for method in methods))


def _scores(method: Auto, constants: Constants, case: Case) -> jax.Array:
    with mock.patch.multiple(_constants, **constants):
        return _Run(method, case).scores()


@functools.cache
def _program(method: Auto, is_batched: bool) -> Callable:
    run = functools.partial(_scores, method)
    return jax.jit(jax.vmap(run, (0, None)) if is_batched else run)


def scores(method: Auto, variants: list[Constants], cases: list[Case]) -> np.ndarray:
    """Return the scores with axes (variant, case, budget). The variants have the same names."""
    with jax.enable_x64(True):
        if len(variants) > 1 and not method._has_model(len(cases[0].x0)):
            stacked = jax.tree.map(lambda *values: np.array(values), *variants)
            return np.stack([_program(method, True)(stacked, case) for case in cases], axis=1)
        run = _program(method, False)
        return np.array(
            [[np.asarray(run(variant, case)) for case in cases] for variant in variants]
        )
