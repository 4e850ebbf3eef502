"""The objective at the answers of a sweep, by which its settings are ranked."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core import _random
from spsa_jax._core._average import Average
from spsa_jax._core._result import Result
from spsa_jax._drivers._run._batch import Batch
from spsa_jax._drivers._run._problem import Problem
from spsa_jax._tracing import _caches
from spsa_jax._trees._types import PyTree

# Under noise a score costs this share of its run's evaluations, within these limits.
_SHARE = 0.05
_FEWEST, _MOST = 8, 1000
# The answers that are scored together. It bounds the memory.
_ANSWERS_AT_ONCE = 64


def scored(result: Result, batch: Batch, problem: Problem) -> Result:
    """Return a sweep's result with its `score`. `problem` takes the parameters as written."""
    if problem.plant is not None:
        return dataclasses.replace(result, score=result.cost)
    # A call into Python may be costly or have effects, so none is made beyond `nfev`.
    if problem.sequential or problem.objective.program.callbacks():
        return result
    spent = result.state.step * (_SHARE * batch.evaluations)
    count = jnp.clip(spent, _FEWEST, _MOST).astype(np.int32) if problem.has_key else np.int32(1)
    key = batch.flatten(result.state.lanes.key)[0]
    arguments = lax.stop_gradient((problem, batch.flatten(result.x), key, count))
    return dataclasses.replace(result, score=batch.unflatten(_caches.call(_means, *arguments)))


def _means(problem: Problem, answers: PyTree, key: jax.Array, count: Any) -> jax.Array:
    def mean(answer: PyTree) -> jax.Array:
        def add(number: jax.Array, average: Average) -> Average:
            words = _random.score_words(key, number) if problem.has_key else None
            value = problem.value_at(answer, words)
            return average.add(value, jnp.isfinite(value))  # A run skips the others too.

        unknown = jnp.full((), jnp.nan, problem.objective.output_shapes().dtype)
        return lax.fori_loop(np.int32(0), count, add, Average.empty(unknown)).mean_or(unknown)

    size = len(jax.tree.leaves(answers)[0])
    # Batches of one size compile once.
    at_once = max(n for n in range(1, _ANSWERS_AT_ONCE + 1) if size % n == 0)
    return lax.map(mean, answers, batch_size=at_once)
