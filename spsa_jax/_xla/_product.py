"""The matrix product x (W + U Vᵀ), computed as x W + (x U) Vᵀ."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from spsa_jax._tracing import _jaxpr
from spsa_jax._trees import _tree
from spsa_jax._trees._low_rank import LowRank
from spsa_jax._xla import _sharding, _switch
from spsa_jax._xla._store import overwritten

# Beside activations this many times its size, a matrix is quicker to make, and takes little room.
_LARGE_BATCH = 32
# A product this many times its input, such as a language model's logits, sets the peak of memory.
_WIDE_PRODUCT = 8


@dataclasses.dataclass(frozen=True)
class Product:
    """A `dot_general` of activations with weights.

    Attributes:
      equation: The operation.
      side: Which operand the weights are: 0 for the left, and 1 for the right.
    """

    equation: JaxprEqn
    side: int

    def arranged(self, offset: LowRank) -> LowRank | None:
        """Return the offset as `factored` takes it, or None if making the weights is cheaper.

        U, its first factor, covers every axis that the activations share. V covers no summed axis.
        """
        if not self._summed_axes:
            return None
        if self._activations.size + self._result.size > _LARGE_BATCH * self._weights.size:
            return None
        confined = offset.confined(self._summed_axes)
        if confined is None:
            return None
        inner, outer = confined.factors
        shape = list(inner.shape)
        for axis in self._batch_axes:
            shape[1 + axis] = self._weights.shape[axis]
        if math.prod(shape) >= self._weights.size:
            return None
        return LowRank((jnp.broadcast_to(inner, shape), outer))

    def factored(self, x: jax.Array, base: jax.Array, offset: LowRank) -> jax.Array:
        """Return the product of `x` with `base + offset`, for an offset that is `arranged`."""
        dtype = self._result.dtype
        # The sum is rounded once, or in half precision a small offset would be lost.
        wide = jnp.promote_types(dtype, offset.factors[0].dtype) if dtype.itemsize < 4 else dtype
        params = {**self.equation.params, "preferred_element_type": wide}
        (product,) = _jaxpr.bind(self.equation.replace(params=params), self._operands(x, base))

        is_large = product.size > _WIDE_PRODUCT * x.size
        if is_large and wide == dtype and not _tree.is_split(product):
            change = self._times_offset(x, offset)
            return _switch.on_cpu(
                "factored_probe", self._sum_in_place, product, change, elsewhere=_sum
            )
        change = _sharding.like(product, self._change, x, offset)
        return (product + change.astype(wide)).astype(dtype)

    def _change(self, x: jax.Array, offset: LowRank) -> jax.Array:
        return self._times_offset(x, offset).multiplied_out()

    def _times_offset(self, x: jax.Array, offset: LowRank) -> LowRank:
        """Return (x U) Vᵀ as its factors."""
        inner, outer = offset.factors
        params = self.equation.params

        def project(term: jax.Array) -> jax.Array:
            left, right = self._operands(x.astype(term.dtype), term)
            return lax.dot_general(left, right, params["dimension_numbers"], params["precision"])

        def as_in_result(term: jax.Array) -> jax.Array:
            ordered = term.transpose(*self._batch_axes, *self._free_axes, *self._summed_axes)
            kept = ordered.reshape(ordered.shape[: term.ndim - len(self._summed_axes)])
            own = [*range(len(self._batch_axes)), *self._result_axes]
            return jnp.expand_dims(kept, [a for a in range(self._result.ndim) if a not in own])

        projected = _with_several_terms(jax.vmap(project), inner)
        return LowRank((projected, jax.vmap(as_in_result)(outer)))

    def _sum_in_place(self, product: jax.Array, change: LowRank) -> jax.Array:
        """Add in the shape that XLA gives a product: only so does a CPU reuse its buffer."""
        stack = product.shape[: len(self._batch_axes)]
        first_column = self._result_axes.start if self.side else self._result_axes.stop
        matrices = product.reshape(*stack, -1, math.prod(product.shape[first_column:]))
        return overwritten(matrices, _sum, change).reshape(product.shape)

    def _operands(self, x: jax.Array, weights: jax.Array) -> list[jax.Array]:
        return [x, weights] if self.side else [weights, x]

    @property
    def _weights(self) -> Any:
        return self.equation.invars[self.side].aval

    @property
    def _activations(self) -> Any:
        return self.equation.invars[1 - self.side].aval

    @property
    def _result(self) -> Any:
        return self.equation.outvars[0].aval

    @property
    def _batch_axes(self) -> tuple[int, ...]:
        _, batch = self.equation.params["dimension_numbers"]
        return batch[self.side]

    @property
    def _summed_axes(self) -> tuple[int, ...]:
        contracted, _ = self.equation.params["dimension_numbers"]
        return contracted[self.side]

    @property
    def _free_axes(self) -> list[int]:
        """The axes of the weights that the activations lack."""
        shared = (*self._batch_axes, *self._summed_axes)
        return [axis for axis in range(self._weights.ndim) if axis not in shared]

    @property
    def _result_axes(self) -> range:
        """Where the free axes lie in the result."""
        count = len(self._free_axes)
        first = self._result.ndim - count if self.side else len(self._batch_axes)
        return range(first, first + count)


def _sum(product: jax.Array, change: LowRank) -> jax.Array:
    return product + change.dense().astype(product.dtype).reshape(product.shape)


def _with_several_terms(project: Callable[[jax.Array], jax.Array], terms: jax.Array) -> jax.Array:
    """Return `project(terms)`. XLA calls a library for several, but compiles a kernel for one."""
    if len(terms) > 1 or not _switch.is_on("share_kernels"):
        return project(terms)
    return project(jnp.concatenate([terms, terms]))[:1]
