"""Evaluate a loss at W + U Vᵀ without making that sum.

The pair is carried through the loss's jaxpr. A matrix product becomes x W + (x U) Vᵀ, and an
operation that only rearranges or picks out numbers is applied to W and to the factors. Any other
operation gets the sum.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from spsa_jax._tracing import _jaxpr
from spsa_jax._trees import _tree
from spsa_jax._trees._low_rank import LowRank, covered
from spsa_jax._trees._types import PyTree, node, static
from spsa_jax._user import _checks
from spsa_jax._xla import _sharding
from spsa_jax._xla._product import Product
from spsa_jax._xla._store import stored


@node
class Perturbed:
    """The array `(base + offset).astype(dtype)`."""

    base: jax.Array
    offset: LowRank
    dtype: np.dtype = static()

    @functools.cached_property
    def made(self) -> jax.Array:
        """The array itself, which all who read it share."""
        offset = _sharding.like(self.base, LowRank.multiplied_out, self.offset)
        return stored((self.base.astype(offset.dtype) + offset).astype(self.dtype))


def _is_perturbed(item: Any) -> bool:
    return isinstance(item, Perturbed)


def made(point: PyTree) -> PyTree:
    """Make every `Perturbed` in a tree."""
    return _tree.map_parts(lambda x: x.made, point, Perturbed)


def call(function: Callable[[PyTree], PyTree], point: PyTree) -> PyTree:
    """Return `function(made(point))`, up to rounding. Only a `Trace` is spared the sums."""
    if isinstance(function, _jaxpr.Trace) and _tree.parts_of_type(point, Perturbed):
        try:
            return with_factors(function, point)
        except Exception as error:
            # JAX may refuse the types of the factors. It does not export its error for a mesh.
            is_refusal = isinstance(error, TypeError | ValueError | NotImplementedError)
            if not is_refusal and type(error).__name__ != "ShardingTypeError":
                raise
            _checks.warn(
                "The probe is made in full, which takes a copy of the parameters, since JAX "
                f"refuses an operation on its factors: {error}"
            )
    return function(made(point))


def with_factors(function: Callable[[PyTree], PyTree], point: PyTree) -> PyTree:
    """Evaluate the jaxpr of `function` at `point` by the rules below."""
    example = _tree.map_parts(lambda x: x.base.astype(x.dtype), point, Perturbed)
    trace = _jaxpr.Trace.of(function, example)
    # Under `jit`, a failed attempt leaves no operation behind.
    attempt = jax.jit(lambda leaves: made(_evaluate(trace.closed, leaves)), inline=True)
    return trace.result(attempt(jax.tree.leaves(point, is_leaf=_is_perturbed)))


def _evaluate(function: Any, inputs: list[Any]) -> list[Any]:
    constants = getattr(function, "consts", ())
    return _jaxpr.interpret(getattr(function, "jaxpr", function), [*constants, *inputs], _perform)


def _perform(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    rule = _RULES.get(equation.primitive.name)
    with equation.ctx.manager:
        if rule is not None and any(map(_is_perturbed, inputs)):
            outputs = rule(equation, *inputs)
            if outputs is not None:
                return list(map(_made_unless_smaller, outputs))
        return _jaxpr.bind(equation, made(inputs))


def _made_unless_smaller(value: Any) -> Any:
    is_large = _is_perturbed(value) and _tree.size(value.offset) >= value.base.size
    return value.made if is_large else value


# A rule takes an equation and its inputs. It returns the outputs, or None if it does not apply.
Outputs = list[Any] | None


def _rearranged(equation: JaxprEqn, x: Perturbed, offset: LowRank, *others: Any) -> Outputs:
    """Return the operation's result on the base, with this offset."""
    (base,) = _jaxpr.bind(equation, [x.base, *others])
    return [Perturbed(base, offset, x.dtype)]


def _annotate(equation: JaxprEqn, x: Perturbed) -> Outputs:
    return _rearranged(equation, x, x.offset)


def _reshard(equation: JaxprEqn, x: Perturbed) -> Outputs:
    # The factors stay whole, but follow the base to its mesh, whose axes may be of another type.
    whole = equation.params["dst_sharding"].update(spec=jax.P())
    return _rearranged(equation, x, jax.sharding.reshard(x.offset, whole))


def _stop_gradient(equation: JaxprEqn, x: Perturbed) -> Outputs:
    return [lax.stop_gradient(x)]


def _convert(equation: JaxprEqn, x: Perturbed) -> Outputs:
    # The cast is put off, lest it round the base to a grid on which a small offset is lost.
    dtype = np.dtype(equation.params["new_dtype"])
    is_plain = equation.params["sharding"] is None and not equation.params["weak_type"]
    if is_plain and _is_float(dtype):
        return [Perturbed(x.base.astype(x.dtype), x.offset, dtype)]
    return None


def _is_float(dtype: Any) -> bool:
    """Tell whether a dtype is fine enough that a cast to it counts as rounding."""
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize > 1


def _result(equation: JaxprEqn) -> Any:
    """Return the shape and dtype of an operation's one result."""
    return equation.outvars[0].aval


def _scale(equation: JaxprEqn, first: Any, second: Any) -> Outputs:
    is_product = equation.primitive.name == "mul"
    x, number = (second, first) if is_product and _is_perturbed(second) else (first, second)
    if _is_perturbed(number) or np.ndim(number) or _result(equation).dtype != x.dtype:
        return None
    apply = operator.mul if is_product else operator.truediv
    base = apply(x.base.astype(x.dtype), number)
    wide = jnp.asarray(number, x.offset.factors[0].dtype)
    return [Perturbed(base, x.offset.times(apply(1, wide)), x.dtype)]


def _transpose(equation: JaxprEqn, x: Perturbed) -> Outputs:
    order = equation.params["permutation"]
    return _rearranged(equation, x, x.offset.map(lambda factor: factor.transpose(order)))


def _reshape(equation: JaxprEqn, x: Perturbed) -> Outputs:
    before = x.base.shape
    after = _result(equation).shape
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    if math.prod(before) != math.prod(after):
        return None
    # The axes fall into groups, which hold the same numbers before and after.
    sizes_before = list(itertools.accumulate(before, operator.mul))
    sizes_after = list(itertools.accumulate(after, operator.mul))
    group_ends = sorted({*sizes_before} & {*sizes_after})
    old = np.searchsorted(group_ends, sizes_before)
    new = np.searchsorted(group_ends, sizes_after)
    offset = x.offset
    for group in set(old):
        # A factor can follow if it covers all of a group or none of it.
        axes = {axis for axis, length in enumerate(before) if old[axis] == group and length != 1}
        if all(covered(factor) & axes in (axes, set()) for factor in offset.factors):
            continue
        confined = offset.confined(axes)
        if confined is None:
            return None
        offset = confined

    def reshape(factor: jax.Array) -> jax.Array:
        groups = old[np.not_equal(factor.shape, 1)]
        return factor.reshape(np.where(np.isin(new, groups), after, 1))

    return _rearranged(equation, x, offset.map(reshape))


def _window(x: Perturbed, windows: list[slice]) -> LowRank:
    """Return a slice of the offset."""

    def cut(factor: jax.Array) -> jax.Array:
        pairs = zip(factor.shape, windows, strict=True)
        return factor[tuple(slice(None) if length == 1 else window for length, window in pairs)]

    return x.offset.map(cut)


def _slice(equation: JaxprEqn, x: Perturbed) -> Outputs:
    params = equation.params
    strides = params["strides"] or [1] * x.base.ndim
    windows = list(map(slice, params["start_indices"], params["limit_indices"], strides))
    return _rearranged(equation, x, _window(x, windows))


def _split(equation: JaxprEqn, x: Perturbed) -> Outputs:
    axis = equation.params["axis"]
    ends = itertools.pairwise(_tree.offsets(equation.params["sizes"]))
    outputs = []
    for base, (start, stop) in zip(_jaxpr.bind(equation, [x.base]), ends, strict=True):
        windows = [slice(start, stop) if a == axis else slice(None) for a in range(base.ndim)]
        outputs.append(Perturbed(base, _window(x, windows), x.dtype))
    return outputs


def _unstack(equation: JaxprEqn, x: Perturbed) -> Outputs:
    axis = equation.params["axis"]

    def layer(place: int, base: jax.Array) -> Perturbed:
        def pick(factor: jax.Array) -> jax.Array:
            return lax.index_in_dim(
                factor, min(place, factor.shape[axis] - 1), axis, keepdims=False
            )

        return Perturbed(base, x.offset.map(pick), x.dtype)

    return list(itertools.starmap(layer, enumerate(_jaxpr.bind(equation, [x.base]))))


def _dynamic_slice(equation: JaxprEqn, x: Perturbed, *starts: jax.Array) -> Outputs:
    def cut(factor: jax.Array) -> jax.Array:
        # Along an axis of length 1, any start is clamped to 0.
        sizes = list(map(min, factor.shape, equation.params["slice_sizes"]))
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return _rearranged(equation, x, x.offset.map(cut), *starts)


def _gather(equation: JaxprEqn, x: Perturbed, indices: jax.Array) -> Outputs:
    params = equation.params
    numbers = params["dimension_numbers"]
    if numbers.operand_batching_dims:
        return None
    # An axis that is taken whole has no index but 0 within the bounds.
    partial = [params["slice_sizes"][a] < x.base.shape[a] for a in numbers.start_index_map]
    picked = set(itertools.compress(numbers.start_index_map, partial))
    if not picked:
        return None

    def indices_into(factor: jax.Array) -> Any:
        lacking = picked - covered(factor)
        if lacking == picked:
            return np.zeros((1,) * (indices.ndim - 1) + indices.shape[-1:], np.int32)
        whole = _sharding.replicated(indices)
        is_lacking = np.isin(numbers.start_index_map, list(lacking))
        return jnp.where(is_lacking, 0, whole) if lacking else whole

    def gather(factor: jax.Array) -> jax.Array:
        starts = indices_into(factor)
        sizes = tuple(map(min, factor.shape[1:], params["slice_sizes"]))

        def take(term: jax.Array) -> jax.Array:
            return lax.gather(term, starts, numbers, sizes, mode=params["mode"], fill_value=0)

        return jax.vmap(take)(factor)

    offset = LowRank(tuple(map(gather, x.offset.factors)))
    return _rearranged(equation, x, offset, indices)


def _dot(equation: JaxprEqn, left: Any, right: Any) -> Outputs:
    if _is_perturbed(left) and _is_perturbed(right):
        if left.base.size < right.base.size:
            left = left.made
        else:
            right = right.made
    side = int(_is_perturbed(right))
    x, weights = (left, right) if side else (right, left)
    product = Product(equation, side)
    are_floats = _is_float(_result(equation).dtype) and _is_float(x.dtype)
    offset = product.arranged(weights.offset) if are_floats else None
    if offset is None:
        return None
    return [product.factored(x, weights.base.astype(weights.dtype), offset)]


def _inline(equation: JaxprEqn, *inputs: Any) -> Outputs:
    (function,) = _jaxpr.inner_jaxprs(equation)
    return _evaluate(function, list(inputs))


def _high_level(equation: JaxprEqn, *inputs: Any) -> Outputs:
    return _inline(equation, *inputs) if _jaxpr.is_remat3(equation) else None


def _scan(equation: JaxprEqn, *inputs: Any) -> Outputs:
    constants, carry, layers = _jaxpr.scan_inputs(equation, inputs)

    def by_layer(x: Perturbed) -> Perturbed:
        swapped = (jnp.swapaxes(factor, 0, 1) for factor in x.offset.factors)
        factors = tuple(jnp.broadcast_to(f, (len(x.base), *f.shape[1:])) for f in swapped)
        return Perturbed(x.base, LowRank(factors), x.dtype)

    def body(carry: list[jax.Array], layer: list[Any]) -> tuple[list[jax.Array], list[jax.Array]]:
        # A copy of each constant, so that what is made of it within the loop stays there.
        own = [dataclasses.replace(x) if _is_perturbed(x) else x for x in constants]
        outputs = made(_evaluate(equation.params["jaxpr"], [*own, *carry, *layer]))
        return outputs[: len(carry)], outputs[len(carry) :]

    stacked = [by_layer(x) if _is_perturbed(x) else x for x in layers]
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(body, made(carry), stacked, **options)
    return [*carry, *rows]


_RULES: dict[str, Callable[..., Outputs]] = {
    "broadcast_in_dim": _reshape,
    "call_hi_primitive": _high_level,
    "closed_call": _inline,
    "convert_element_type": _convert,
    "copy": _annotate,
    "div": _scale,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "jit": _inline,
    "mul": _scale,
    "name": _annotate,
    "pvary": _annotate,
    "remat2": _inline,
    "reshape": _reshape,
    "reshard": _reshard,
    "scan": _scan,
    "sharding_constraint": _annotate,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stop_gradient": _stop_gradient,
    "transpose": _transpose,
    "unstack": _unstack,
}
