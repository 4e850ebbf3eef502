"""Find the inputs of a jaxpr that some of its outputs depend on, by the flow of data.

The flow ends at `stop_gradient` and nowhere else, so an `argmax` or a comparison reads its input.
An operation that is not known here reads all of its inputs.

Simulators put `stop_gradient` on their state, to spare `jax.grad` the way through it. That freezes
no policy, so the flow goes on through whatever is computed from the carry of a loop.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from spsa_jax._tracing import _jaxpr

# These effects hand nothing to a later operation, as a mutable array or an `io_callback` may.
_INERT_EFFECTS = frozenset({"DebugEffect", "ErrorEffect", "NamedAxisEffect", "OrderedDebugEffect"})

Flags = list[bool]


def inputs_read(function: Any, wanted: Sequence[bool], stops: Flags | None = None) -> Flags:
    """Tell for each input whether a `wanted` output reads it.

    `stops` flags the inputs on which `stop_gradient` is heeded, by default all. It is heeded on a
    value that is computed from those alone.
    """
    jaxpr = getattr(function, "jaxpr", function)
    unstoppable = _variables(jaxpr.invars, [not flag for flag in stops or []])

    def stops_of(equation: JaxprEqn) -> Flags:
        return [isinstance(x, Literal) or x not in unstoppable for x in equation.invars]

    for equation in jaxpr.eqns:
        if not all(stops_of(equation)):
            unstoppable.update(equation.outvars)
    needed = _variables(jaxpr.outvars, wanted)
    for equation in reversed(jaxpr.eqns):
        outputs = [variable in needed for variable in equation.outvars]
        if any(outputs) or _has_side_channel(equation):
            rule = _RULES.get(equation.primitive.name, _unknown)
            needed |= _variables(equation.invars, rule(equation, outputs, stops_of(equation)))
    return [variable in needed for variable in jaxpr.invars]


def _variables(atoms: Sequence[Any], flags: Sequence[bool]) -> set[Any]:
    return {atom for atom in itertools.compress(atoms, flags) if not isinstance(atom, Literal)}


def _has_side_channel(equation: JaxprEqn) -> bool:
    return any(type(effect).__name__ not in _INERT_EFFECTS for effect in equation.effects)


def _either(*flags: Flags) -> Flags:
    return [any(column) for column in zip(*flags, strict=True)]


# A rule takes an equation, which of its outputs are wanted, and `stops`. It flags the inputs.


def _unknown(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    return [True] * len(equation.invars)


def _stop_gradient(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    return [not stops[0]]


def _one_to_one(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    return wanted


def _through(function: Any, equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    """Follow the flow into a function, if its inputs and outputs are those of the operation."""
    jaxpr = getattr(function, "jaxpr", function)
    if (len(jaxpr.invars), len(jaxpr.outvars)) != (len(equation.invars), len(wanted)):
        return _unknown(equation, wanted, stops)
    return inputs_read(jaxpr, wanted, stops)


def _call(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    (function,) = _jaxpr.inner_jaxprs(equation)
    return _through(function, equation, wanted, stops)


def _custom_derivative(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    # `jax.grad` takes the function's own rule, so a `stop_gradient` in its body freezes nothing.
    return _through(equation.params["call_jaxpr"], equation, wanted, [False] * len(stops))


def _high_level(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    return (_call if _jaxpr.is_remat3(equation) else _unknown)(equation, wanted, stops)


def _cond(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    branches = (inputs_read(branch, wanted, stops[1:]) for branch in equation.params["branches"])
    return [True, *_either(*branches)]


def _repeated(body: Any, start: int, carry: Flags, rows: Flags, stops: Flags) -> Flags:
    """Flag the inputs that any pass of a loop reads. Among them the carry begins at `start`."""
    stops = [*stops[:start], *[False] * len(carry), *stops[start + len(carry) :]]
    while True:
        read = inputs_read(body, carry + rows, stops)
        grown = _either(carry, read[start : start + len(carry)])
        if grown == carry:
            return read
        carry = grown


def _scan(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    if equation.params["length"] == 0:
        return _unknown(equation, wanted, stops)
    start, carried, _ = map(len, _jaxpr.scan_inputs(equation, equation.invars))
    return _repeated(equation.params["jaxpr"], start, wanted[:carried], wanted[carried:], stops)


def _while(equation: JaxprEqn, wanted: Flags, stops: Flags) -> Flags:
    params = equation.params
    test_constants = params["cond_nconsts"]
    body_constants = params["body_nconsts"]
    of_test = inputs_read(
        params["cond_jaxpr"], [True], stops[:test_constants] + [False] * len(wanted)
    )
    # The body may never run, and then the carry comes out as it went in.
    carry = _either(wanted, of_test[test_constants:])
    of_body = _repeated(params["body_jaxpr"], body_constants, carry, [], stops[test_constants:])
    carry = _either(carry, of_body[body_constants:])
    return [*of_test[:test_constants], *of_body[:body_constants], *carry]


_RULES: dict[str, Callable[[JaxprEqn, Flags, Flags], Flags]] = {
    "call_hi_primitive": _high_level,
    "closed_call": _call,
    "cond": _cond,
    "custom_jvp_call": _custom_derivative,
    "custom_vjp_call": _custom_derivative,
    "device_put": _one_to_one,
    "eval_jaxpr": _call,
    "jit": _call,
    "remat2": _call,
    "scan": _scan,
    "shard_map": _call,
    "stop_gradient": _stop_gradient,
    "while": _while,
}
