"""The contract of every method that needs no tuning: `python -m benchmarks.contract`.

Each method is run on seeded problems, with and without a change that should not matter or should
only slow it down. A run's progress is the share that it closes of the gap between the loss of its
start and that of the teacher, on all the data. There are two verdicts.

It learns: the mean progress with the change is at most SLACK below that without it, beyond sampling
error. A change that rightly slows learning is given more steps, and is then held to the same.

It is safe: no run ends above the loss of its start by more than the sampling error of that loss.

To repeat one cell, print `Trial(METHODS[method], kind, seed, count).verdicts(change)`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

import spsa_jax as sj
from benchmarks.helpers.contract_changes import CHANGES, Form, Settings, train
from benchmarks.helpers.contract_problems import KINDS, Kind, problems
from benchmarks.helpers.report import header, main, row

METHODS = {"calibrated": sj.calibrated(), "tracking": sj.tracking()}
STARTS = "cold", "warm"
UNCHANGED = "no change"

# "About as well" forgives this share of the possible progress.
SLACK = 0.1
# Chance exceeds so many standard errors in about one comparison of a thousand.
STANDARD_ERRORS = 3
# A method that stood still would be safe and keep up with itself. So without a change it must make
# this much progress from cold starts. From warm ones, it must only not lose ground.
LEAST_PROGRESS = {"cold": 0.5, "warm": 0.0}
# A wrecked run counts as this in a mean, which it would otherwise swamp.
WRECKED = -1.0

# The seed draws a width for each kind, and so many problems for each start. The tests use another.
SEED, COUNT = 1, 12


class Verdict(NamedTuple):
    """The mean progress, the least that is accepted, and the runs that ended worse."""

    progress: float
    needed: float
    harmed: list[int]

    @property
    def learns(self) -> bool:
        return self.progress >= self.needed

    @property
    def is_safe(self) -> bool:
        return not self.harmed

    def __str__(self) -> str:
        slow = "" if self.learns else f" **< {self.needed:.2f}**"
        worse = "" if self.is_safe else f" **{len(self.harmed)} worse**"
        return f"{self.progress:.2f}{slow}{worse}"


@functools.partial(jax.jit, static_argnums=0)
def batch_losses(kind: Kind, models: Any, batches: Any) -> jax.Array:
    """Return the loss of each problem's model on each of its batches."""
    return jax.vmap(jax.vmap(kind.loss, (None, 0)))(models, batches)


class Trial:
    """One method on a draw of problems of one kind. Its arrays have a row for each start."""

    def __init__(self, method: sj.Method, kind_name: str, seed: int, count: int):
        self.method = method
        self.kind = KINDS[kind_name]
        self.count = count
        self.problems = jax.device_put(problems(kind_name, seed, count))
        at_start = self._batch_losses(self.problems.start)
        self.first = at_start.mean(axis=-1)
        self.noise = STANDARD_ERRORS * at_start.std(axis=-1) / np.sqrt(self.kind.batches)
        self.best = self._batch_losses(self.problems.teacher).mean(axis=-1)
        self._last = functools.cache(self._train)

    def _batch_losses(self, models: Any) -> np.ndarray:
        losses = batch_losses(self.kind, models, self.problems.batches)
        return np.asarray(losses).reshape(len(STARTS), self.count, -1)

    def _train(self, form: Form, settings: Settings, repeat: int = 0) -> np.ndarray:
        """Return each run's last loss. Each repeat has other probes."""
        runs = len(STARTS) * self.count
        seeds = repeat * runs + np.arange(runs)
        models = train(self.method, self.kind, form, settings, self.problems, seeds)
        return self._batch_losses(models).mean(axis=-1)

    def _progress(self, last: np.ndarray) -> np.ndarray:
        return np.fmax((self.first - last) / (self.first - self.best), WRECKED)

    def _needed(self, reference: Settings) -> np.ndarray:
        """Return the least mean progress that keeps up with the reference.

        The sampling error comes from repeating the reference, so that a change which makes runs
        erratic does not widen its own tolerance.
        """
        once, again = (self._progress(self._last(Form.PLAIN, reference, i)) for i in range(2))
        standard_error = np.sqrt(np.mean((once - again) ** 2, axis=1) / self.count)
        expected = np.mean((once + again) / 2, axis=1)
        return expected - SLACK - STANDARD_ERRORS * standard_error

    def verdicts(self, change_name: str) -> dict[str, Verdict]:
        """Judge one of CHANGES, or UNCHANGED, from each kind of start."""
        if change_name == UNCHANGED:
            last = self._last(Form.PLAIN, Settings(), 0)
            needed = [LEAST_PROGRESS[start] for start in STARTS]
        else:
            change = CHANGES[change_name]
            last = self._last(change.form, change.settings)
            needed = self._needed(change.reference).tolist()
        progress = self._progress(last).mean(axis=1).tolist()
        are_unharmed = last <= self.first + self.noise
        harmed = [np.flatnonzero(~runs).tolist() for runs in are_unharmed]
        return dict(zip(STARTS, map(Verdict, progress, needed, harmed), strict=True))


def table(method_name: str) -> None:
    trials = [Trial(METHODS[method_name], kind_name, SEED, COUNT) for kind_name in KINDS]
    columns = [f"{kind_name}, {start}" for kind_name in KINDS for start in STARTS]
    header(f"`{method_name}`", *columns)
    for change_name in UNCHANGED, *CHANGES:
        by_kind = [trial.verdicts(change_name) for trial in trials]
        row(change_name, *(verdicts[start] for verdicts in by_kind for start in STARTS))


def contract() -> None:
    """The mean share of the possible progress. Bold marks where the contract is broken."""
    for method_name in METHODS:
        table(method_name)


if __name__ == "__main__":
    main(__doc__, contract)
