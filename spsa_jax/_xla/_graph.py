"""A traced function as a flat list of operations, and which of their results to keep in memory."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from spsa_jax._tracing import _jaxpr

# The rough cost of each elementwise operation, in additions.
_COSTS = {
    name: cost
    for cost, names in {
        1: """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy eq floor
            ge gt integer_pow is_finite le lt max min mul ne neg nextafter not or round select_n
            shift_left shift_right_arithmetic shift_right_logical sign square stop_gradient sub
            xor""",
        4: "div rsqrt sqrt",
        20: """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1
            log log1p logistic pow rem sin sinh tan tanh""",
    }.items()
    for name in names.split()
}
_LAYOUT = ("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose")
# XLA keeps the results of these in memory of its own accord.
_NEVER_REPEATED = ("div", "exp", "log", "rsqrt", "sqrt")
# Work is stored once it costs more to repeat than a trip to memory (in additions for each number)
# and than starting one more loop (in additions in all).
_COST_OF_STORING = 5
_COST_OF_A_LOOP = 320
# One more loop takes about as long to compile as so many operations within one.
_OPERATIONS_IN_A_LOOP = 30
_VECTOR_LENGTH = 16
_STORED_DTYPES = ("float32", "float64", "bool")
# Calls, and the parameter that holds the function called.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


@dataclasses.dataclass(eq=False)
class Value:
    """An array, once it has been computed, and whether `vmap` maps it."""

    array: Any
    mapped: bool = False


@dataclasses.dataclass
class Operation:
    """An equation of a jaxpr, with the values that it reads and writes."""

    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]

    def __post_init__(self) -> None:
        equation = self.equation
        avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        numeric = len(self.outputs) == 1 and all(
            hasattr(aval, "dtype") and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)
            for aval in avals
        )
        # Operations on keys, or with several results, get no special treatment.
        self.name = equation.primitive.name if numeric else "other"
        self.shape = avals[-1].shape if numeric else ()
        self.size = math.prod(self.shape)
        self.keeps_size = numeric and math.prod(avals[0].shape) == self.size
        self.is_elementwise = self.name in _COSTS and (
            self.name != "bitcast_convert_type" or self.keeps_size
        )


def flatten(closed: Any, inputs: list[Value]) -> tuple[list[Operation], list[Value]]:
    """Return the operations that a jaxpr's outputs need, with calls inlined, and the outputs."""
    operations: list[Operation] = []

    def call(closed: Any, inputs: list[Value]) -> list[Value]:
        constants = [Value(constant) for constant in closed.consts]
        return _jaxpr.interpret(
            closed.jaxpr, [*constants, *inputs], note, lambda literal: Value(literal.val)
        )

    def note(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        if equation.primitive.name in _CALLS:
            return call(equation.params[_CALLS[equation.primitive.name]], inputs)
        results = [Value(None) for _ in equation.outvars]
        operations.append(Operation(equation, inputs, results))
        return results

    outputs = call(closed, inputs)
    needed = set(outputs)
    live = []
    for operation in reversed(operations):
        if operation.equation.effects or needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            live.append(operation)
    return live[::-1], outputs


def evaluate(operations: list[Operation], store: Callable[[Any], Any], stored: set[Value]) -> None:
    """Compute the array of each value. Those of the `stored` ones pass through `store`."""
    for operation in operations:
        results = _jaxpr.bind(operation.equation, [value.array for value in operation.inputs])
        for value, array in zip(operation.outputs, results, strict=True):
            value.array = store(array) if value in stored else array


def scalars_read_by_arrays(operations: list[Operation]) -> set[Value]:
    """Return the scalars that elementwise work makes, and that the work on larger arrays reads."""
    read = {value for reader in operations if reader.size > 1 for value in reader.inputs}
    cheap = (op for op in operations if op.size == 1 and op.is_elementwise)
    return read.intersection(value for operation in cheap for value in operation.outputs)


def read_by_several(operations: list[Operation]) -> set[Value]:
    """Return the values that have several readers, and many operations to repeat for each."""
    readers = collections.Counter(value for each in operations for value in set(each.inputs))
    found = set()
    behind: dict[Value, set[Value]] = collections.defaultdict(set)
    for operation in operations:
        if operation.name in _NEVER_REPEATED or operation.name.startswith("reduce_"):
            continue
        for value in operation.outputs:
            work = {value}.union(*(behind[source] for source in operation.inputs))
            if readers[value] > 1 and len(work) > _OPERATIONS_IN_A_LOOP:
                found.add(value)
            else:
                behind[value] = work
    return found


def worth_storing(operations: list[Operation], outputs: list[Value], batch: int) -> set[Value]:
    """Return the values that should be computed once and stored, for a batch of this size.

    XLA's CPU compiler gives each output a loop of its own and copies elementwise work into every
    loop that needs it. Left alone, it evaluates the objective once for each leaf of the state.
    """
    readers: dict[Value, list[Operation]] = collections.defaultdict(list)
    # For each value, the outputs that depend on it.
    ends: dict[Value, set[Value]] = collections.defaultdict(set, {v: {v} for v in outputs})
    for operation in reversed(operations):
        for value in set(operation.inputs):
            readers[value].append(operation)
            ends[value].update(*(ends[result] for result in operation.outputs))

    stored: set[Value] = set()
    # For each value, the cost of each operation that would be repeated along with it.
    behind: dict[Value, dict[Value, int]] = collections.defaultdict(dict)
    for operation in filter(_is_copied_into_readers, operations):
        (value,) = operation.outputs
        work = {value: _COSTS.get(operation.name, 0)}
        for source in operation.inputs:
            work.update(behind[source])
        uses = len(readers[value]) + (value in outputs)
        is_shared = uses > 1 and len(ends[value]) > 1
        is_broadcast = any(reader.size > operation.size for reader in readers[value])
        is_repeated = is_shared or is_broadcast
        if is_repeated and operation.name in _NEVER_REPEATED:
            continue
        numbers = max(batch * operation.size, _VECTOR_LENGTH)
        is_costly = sum(work.values()) >= max(_COST_OF_STORING, _COST_OF_A_LOOP / numbers)
        dtype = getattr(operation.equation.outvars[0].aval, "dtype", None)
        can_be_stored = dtype in _STORED_DTYPES or (is_broadcast and dtype == "uint32")
        if is_repeated and is_costly and can_be_stored:
            stored.add(value)
        else:
            behind[value] = work
    return stored


def _is_copied_into_readers(operation: Operation) -> bool:
    reduces_nothing = operation.name.startswith("reduce_") and operation.keeps_size
    return operation.is_elementwise or operation.name in _LAYOUT or reduces_nothing
