"""The step-size law and the exploration gains ε."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._util import _checks, _space, _staging, _tree
from spsa_jax._util._types import PyTree, Scalar, node, static

Schedule = Callable[[Any], Any]


@node
class PowerLaw:
    """The schedule that `power_law` returns."""

    exponent: Scalar
    scale: Scalar
    cap: Scalar
    offset: Scalar

    def __call__(self, count: Any) -> jax.Array:
        real = lambda value: jnp.asarray(value, float)
        n = real(count) + 1 + real(self.offset)
        # Compilers vectorize exp and log, but not pow.
        decay = jnp.exp(-real(self.exponent) * jnp.log(n))
        return jnp.minimum(real(self.cap), real(self.scale) * decay)


def power_law(
    exponent: Scalar, scale: Scalar = 1.0, cap: Scalar = math.inf, offset: Scalar = 0
) -> PowerLaw:
    """The schedule count → min(cap, scale · (count + 1 + offset)^−exponent).

    Counts start at 0, as in optax, so `power_law(ρ, cap=α₀)` is the step size min(α₀, n^−ρ) of
    Lauand and Meyn, whose proof takes ρ between ½ and 1. It serves as a gain too.

    >>> import spsa_jax as sj
    >>> schedule = sj.power_law(0.5, cap=0.4)
    >>> [round(float(schedule(count)), 3) for count in (0, 15, 99)]
    [0.4, 0.25, 0.1]
    """
    return PowerLaw(
        _checks.number("exponent", exponent, "0 or more, as in n**-exponent", lambda v: v >= 0),
        _checks.positive("scale", scale),
        _checks.number("cap", cap, "greater than 0", lambda v: v > 0),
        _checks.number("offset", offset, "greater than -1", lambda v: v > -1),
    )


@node
class _ForeignSchedule(_staging.Foreign):
    schedule: Schedule = static()

    def __call__(self, count: jax.Array) -> Any:
        return self.schedule(count)

    def staged(self, params: PyTree) -> _staging.Staged:
        return _staging.stage(self.schedule, np.int32(0), lift_literals=True)


@node
class Gain:
    """The oblivious gain ε[n] = ε•[n], which the other gains scale."""

    eps: Scalar | Schedule

    def __call__(self, step: jax.Array, params: PyTree, value: jax.Array | None) -> jax.Array:
        eps = self.eps(step) if callable(self.eps) else self.eps
        return jnp.asarray(eps, _tree.working_dtype(params)) * self.factor(params, value)

    def factor(self, params: PyTree, value: jax.Array | None) -> Scalar:
        """Return ε/ε• at the centre `params`, where the objective is `value`."""
        return 1.0

    def value_floor(self) -> Scalar | None:
        """Return Γ⁻ if `factor` needs the objective's value."""
        return None


@node
class DistanceGain(Gain):
    """The gain that `distance_gain` returns."""

    center: PyTree
    spread: Scalar

    def factor(self, params: PyTree, value: jax.Array | None) -> Scalar:
        center = _space.spread_over("center", self.center, params)
        squares = jax.tree.map(lambda x, c: (x - jnp.asarray(c, x.dtype)) ** 2, params, center)
        squared_distance, dtype = _tree.total(squares), _tree.working_dtype(params)
        return jnp.sqrt(1 + squared_distance / jnp.asarray(self.spread, dtype) ** 2)


@node
class ObjectiveGain(Gain):
    """The gain that `objective_gain` returns."""

    floor: Scalar

    def factor(self, params: PyTree, value: jax.Array | None) -> Scalar:
        assert value is not None
        return jnp.sqrt(1 + (value - jnp.asarray(self.floor, value.dtype)))

    def value_floor(self) -> Scalar | None:
        return self.floor


def distance_gain(eps: Scalar | Schedule, center: PyTree = 0.0, spread: Scalar = 1.0) -> Gain:
    """The gain ε(θ) = ε• √(1 + ‖θ − center‖²/spread²) of Lauand and Meyn.

    A gain that grows with θ makes one-observation SPSA converge from any start.

    Args:
      eps: ε•, a number or a schedule of the step count.
      center: A guess at the optimum: one number, or a pytree like the parameters.
      spread: How far off that guess may be. The norm runs over the whole pytree, so this should
        grow as the square root of the dimension.
    """
    center = _space.lists_to_arrays(center)
    if not _checks.is_traced(center) and not all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves(center)
    ):
        raise ValueError("`center` must be finite.")
    center = float(center) if isinstance(center, int) else center
    return DistanceGain(_base_gain("eps", eps), center, _checks.positive("spread", spread))


def objective_gain(eps: Scalar | Schedule, floor: Scalar) -> Gain:
    """The gain ε(θ) = ε• √(1 + Γ(θ) − floor) of Lauand and Meyn.

    It needs Γ(θ) itself, so each step costs one more evaluation, which `nfev` counts.

    Args:
      eps: ε•, a number or a schedule of the step count.
      floor: A lower bound Γ⁻ on every observation, noise included.
    """
    return ObjectiveGain(_base_gain("eps", eps), _checks.finite("floor", floor))


def as_gain(gain: Gain | Scalar | Schedule) -> Gain:
    """Take a bare number or schedule as an oblivious gain."""
    return gain if isinstance(gain, Gain) else Gain(_base_gain("gain", gain))


def _base_gain(name: str, eps: Any) -> Scalar | Schedule:
    if isinstance(eps, Gain) or any(eps is f for f in (distance_gain, objective_gain, power_law)):
        raise TypeError(f"`{name}` must be a number or a schedule `count -> number`; got {eps!r}.")
    if callable(eps):
        return eps if isinstance(eps, PowerLaw) else _ForeignSchedule(eps)
    return _checks.positive(name, eps)
