"""The programs that start, resume, advance and finish some runs of a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from spsa_jax._core import _step
from spsa_jax._drivers._run import _one_run
from spsa_jax._drivers._run._batch import Ending, Inputs
from spsa_jax._drivers._run._one_run import Hyperparameters, Record, Run, Span
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._trees._types import PyTree


class Advanced(NamedTuple):
    """Some runs at the end of a span, their records, and whether each is sound."""

    ending: Ending
    records: Record | None
    is_sound: jax.Array


def start(problem: Problem, x0: PyTree, key: jax.Array, inputs: Inputs) -> Run:
    """Return the runs before the first step."""
    return problem.over_points(functools.partial(_one_run.start, problem, x0, key))(*inputs)


def resume(problem: Problem, hyper: Hyperparameters, runs: Run) -> Run:
    """Return the runs of an earlier call, ready to carry on."""
    return problem.over_points(functools.partial(_one_run.resume, problem))(hyper, runs)


def finish(problem: Problem, hyper: Hyperparameters, runs: Run) -> Ending:
    """Return the runs with their outcomes."""
    outcome, observed = problem.over_points(functools.partial(_one_run.finish, problem))(
        hyper, runs
    )
    return Ending(runs, outcome, observed)


def advance(
    problem: Problem,
    span: Any,
    hyper: Hyperparameters,
    runs: Run,
    records: Record | None,
    *,
    loop: Callable[..., tuple[Run, Record | None]],
    **options: Any,
) -> Advanced:
    """Take the runs through a `Span`, which is given as one array."""
    runs, records = loop(problem, Span(*span), hyper, runs, records, **options)
    return Advanced(finish(problem, hyper, runs), records, jax.vmap(_step.is_sound)(runs.iterate))
