"""Evaluate several points at a time, under `vmap`, and tell whether a loss suits that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._core._points import Points, Series
from spsa_jax._core._space import Space
from spsa_jax._core._step import Loss
from spsa_jax._tracing import _jaxpr, _products, _staging
from spsa_jax._trees import _low_rank, _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._xla import _devices
from spsa_jax._xla._factored import Perturbed

# By default, the points of a step are evaluated at once if that takes at most so many bytes.
_BYTES_AT_ONCE = 2**23
# On a CPU it gains little if the mean operation makes more bytes than this, since starting one then
# costs little beside its work: `python -m benchmarks.points networks`.
_SMALL_OPERATION = 2**10


class AtOnce(NamedTuple):
    """So many points at a time. Each product stays as exact as it is alone."""

    size: int

    @property
    def is_lazy(self) -> bool:
        return True

    def __call__(
        self, loss: Loss, points: Points, space: Space, kept: PyTree
    ) -> tuple[jax.Array, PyTree]:
        series = points.series(space)
        # A stack would hold a factored leaf once for each point.
        if len(points) <= self.size and not any(map(_is_factored, series)):
            stacks = [jax.vmap(one.point, (0, None))(_numbers(one.count), None) for one in series]
            rows = _low_rank.stack(stacks), _numbers(len(points))
            values, extras = self._mapped(lambda row: loss(*row), rows)
            return values, extras if kept is None else kept

        def of_series(one: Series, first: int) -> tuple[jax.Array, PyTree]:
            return self._mapped(lambda n: loss(one.point(n, None), first + n), _numbers(one.count))

        firsts = _tree.offsets(one.count for one in series)
        parts, extras = zip(*map(of_series, series, firsts), strict=True)
        return jnp.concatenate(parts), extras[0] if kept is None else kept

    def _mapped(self, function: Loss, rows: PyTree) -> tuple[jax.Array, PyTree]:
        leaves = jax.tree.leaves(rows)
        count = len(leaves[0])
        try:
            trace = _jaxpr.Trace(function, _tree.row(rows, 0))
            exact = _products.exact_function(trace.closed)
            arrays = lax.map(lambda row: exact(*row), leaves, batch_size=min(self.size, count))
        except Exception as error:
            error.add_note("The loss is under `vmap`. `points_at_once=1` evaluates it in turn.")
            raise
        value, extras = trace.result(_tree.row(arrays, 0))
        return arrays[0] if trace.is_traced[0] else jnp.full(count, value), extras


def _numbers(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.int32)


def _is_factored(series: Series) -> bool:
    point = jax.eval_shape(series.point, np.int32(0), None)
    return bool(_tree.parts_of_type(point, Perturbed))


def suits_a_batch(jaxpr: Any, points: int) -> bool:
    """Tell whether a traced loss is small, and does under `vmap` what it does alone."""
    if jaxpr is None or jaxpr.effects or not jax.sharding.get_abstract_mesh().empty:
        return False
    results = bytes_of_results(jaxpr)
    fits = points * (_bytes(jaxpr.invars) + sum(results)) <= _BYTES_AT_ONCE
    gains = sum(results) <= _SMALL_OPERATION * len(results) or _devices.default_platform() != "cpu"
    if not (fits and gains):
        return False
    differs = any(_guards_a_loop(e) or _draws_by_place(e) for e in _jaxpr.equations(jaxpr))
    return not (differs or _staging.takes_one_point(jaxpr))


def bytes_of_results(jaxpr: Any) -> list[int]:
    """Count the bytes that each operation makes. Those in a loop count once."""
    return [_bytes(equation.outvars) for equation in _jaxpr.equations(jaxpr)]


def _bytes(arrays: Sequence[Any]) -> int:
    return _tree.nbytes([array.aval for array in arrays if hasattr(array.aval, "dtype")])


def _draws_by_place(equation: Any) -> bool:
    """The `rbg` generators give each place in a batch other numbers, even from equal keys."""
    has_rbg_key = any("rbg" in str(atom.aval) for atom in equation.invars)
    return has_rbg_key or equation.primitive.name == "rng_bit_generator"


def _guards_a_loop(equation: Any) -> bool:
    """A batch takes both branches, and a loop that was not meant to run may never end."""
    branches = _jaxpr.inner_jaxprs(equation) if equation.primitive.name == "cond" else ()
    return any(e.primitive.name == "while" for b in branches for e in _jaxpr.equations(b))
