"""The programs that start, resume and advance some lanes of a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax

from spsa_jax._algorithm import _step
from spsa_jax._run import _lane
from spsa_jax._run._batch import Ending
from spsa_jax._run._lane import Hyperparameters, Lane, Span
from spsa_jax._run._problem import Problem
from spsa_jax._util._types import PyTree


def over_lanes(function: Callable[..., PyTree], problem: Problem, *args: PyTree) -> PyTree:
    """Map `function(problem, *args)` over the leading axis of `args`."""
    return problem.over_points(functools.partial(function, problem))(*args)


def start(problem: Problem, x0: PyTree, key: jax.Array, runs: jax.Array, hyper: PyTree) -> Lane:
    """Return the lanes before the first step."""
    return problem.over_points(functools.partial(_lane.start, problem, x0, key))(runs, hyper)


resume = functools.partial(over_lanes, _lane.resume)


def advance(
    problem: Problem,
    span: Any,
    hyper: Hyperparameters,
    lanes: Lane,
    records: PyTree,
    *,
    loop: Callable[..., tuple[Lane, PyTree]],
    **options: Any,
) -> tuple[Ending, PyTree, jax.Array]:
    """Take the lanes through a `Span`. Return them, their records, and whether each is sound."""
    lanes, records = loop(problem, Span(*span), hyper, lanes, records, **options)
    ending = Ending(lanes, *over_lanes(_lane.finish, problem, hyper, lanes))
    return ending, records, jax.vmap(_step.is_sound)(lanes.iterate)
