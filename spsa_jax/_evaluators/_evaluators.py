"""The ways to evaluate the points of a step: in turn, or several at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spsa_jax._drivers._optax._objective import Objective
from spsa_jax._tracing import _jaxpr, _products, _staging
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks
from spsa_jax._xla import _devices
from spsa_jax._xla._factored import Perturbed

# Up to this many points in turn, each is a call of the loss. More would make the program too long.
_SEPARATE_CALLS = 2
# By default, the points of a step are evaluated at once if that takes at most so many bytes.
_BYTES_AT_ONCE = 2**23
# On a CPU it is slower if the mean operation makes more bytes than this, since starting one then
# costs little beside its work: `python -m benchmarks.points networks`.
_SMALL_OPERATION = 2**10

# A point -> its value, and the extras of the loss.
Loss = Callable[[PyTree], tuple[jax.Array, PyTree]]


class Series(NamedTuple):
    """Points that one function makes.

    Attributes:
      point: (number, the value before it or None) -> the point. It must wait for that value, or
        the compiler may make all the points first. The value is never NaN.
      numbers: Those to make.
    """

    point: Callable[[Any, jax.Array | None], PyTree]
    numbers: range


class Evaluator(Protocol):
    """Returns the loss at each point of some series, and the extras of the first."""

    def __call__(self, loss: Loss, series: Sequence[Series]) -> tuple[jax.Array, PyTree]: ...


def checked(points_at_once: Any) -> int | None:
    """Check the user's option. True would be read as 1, which is the opposite of what it says."""
    if isinstance(points_at_once, bool):
        raise TypeError(f"`points_at_once` must be a number of points; got {points_at_once}.")
    return _checks.whole_or_none("points_at_once", points_at_once)


def choose(objective: Objective, points: int, points_at_once: int | None) -> Evaluator:
    """Return the evaluator for a step of so many points."""
    if points_at_once is None:
        points_at_once = points if points > 1 and suits_a_batch(objective.jaxpr, points) else 1
    if min(points, points_at_once) == 1:
        return InTurn(objective.has_extras, objective.dtype)
    return AtOnce(points_at_once)


class InTurn(NamedTuple):
    """One point after another, so that no two are held at once.

    Attributes:
      has_extras: Whether the loss may return arrays beside its value, which a loop would not keep.
      dtype: That of the values.
    """

    has_extras: bool
    dtype: np.dtype

    def __call__(self, loss: Loss, series: Sequence[Series]) -> tuple[jax.Array, PyTree]:
        count = _count(series)
        # Under `shard_map`, only a first value shows over which axes the loop's carry varies.
        is_first_alone = self.has_extras or bool(jax.sharding.get_abstract_mesh().manual_axes)
        own_calls = count if count <= _SEPARATE_CALLS else int(is_first_alone)
        values: list[jax.Array] = []
        extras: list[PyTree] = []

        def value_at(point: PyTree) -> jax.Array:
            value, own_extras = loss(point)
            extras[:] = extras or [own_extras]
            return value

        for point, numbers in series:
            for place, number in enumerate(numbers):
                earlier = _without_nan(values[-1][-1]) if values else None
                # Outside a trace all are real calls, since the loss may be plain NumPy.
                is_real = self.has_extras and not _checks.is_traced(earlier)
                if len(values) >= own_calls and not is_real:
                    values.append(self._loop(value_at, Series(point, numbers[place:]), earlier))
                    break
                values.append(value_at(point(number, earlier))[None])
        return jnp.concatenate(values), extras[0]

    def _loop(
        self, value_at: Callable[[PyTree], jax.Array], series: Series, earlier: jax.Array | None
    ) -> jax.Array:
        def step(earlier: jax.Array, number: Any) -> tuple[jax.Array, jax.Array]:
            latest = value_at(series.point(number, earlier))
            return _without_nan(latest), latest

        first = jnp.zeros((), self.dtype) if earlier is None else earlier
        return lax.scan(step, first, _numbers(series))[1]


def _without_nan(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(value), 0, value)


class AtOnce(NamedTuple):
    """So many points at a time, under `vmap`. Each product stays as exact as it is alone."""

    size: int

    def __call__(self, loss: Loss, series: Sequence[Series]) -> tuple[jax.Array, PyTree]:
        # A stack would hold a factored leaf once for each point.
        if _count(series) <= self.size and not any(map(_is_factored, series)):
            stacks = [jax.vmap(one.point, (0, None))(_numbers(one), None) for one in series]
            return self._mapped(loss, jax.tree.map(lambda *xs: jnp.concatenate(xs), *stacks))

        def of_series(one: Series) -> tuple[jax.Array, PyTree]:
            return self._mapped(lambda number: loss(one.point(number, None)), _numbers(one))

        values, extras = zip(*map(of_series, series), strict=True)
        return jnp.concatenate(values), extras[0]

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


def _count(series: Sequence[Series]) -> int:
    return sum(len(one.numbers) for one in series)


def _numbers(series: Series) -> np.ndarray:
    return np.array(series.numbers, np.int32)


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
