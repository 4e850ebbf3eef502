"""The step-size law and the exploration gains ε."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._core._space import Space
from spsa_jax._tracing._staging import Staged
from spsa_jax._tracing._user_code import StepFunction
from spsa_jax._trees import _tree
from spsa_jax._trees._packed import Packed
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import Call, PyTree, Scalar, node
from spsa_jax._user import _checks, _inputs

Schedule = Callable[[Any], Any]

# A schedule whose argument has one of these names was probably meant for the parameters.
_PARAMETER_NAMES = ("theta", "θ", "param", "params", "parameters", "weights", "w", "x", "state")
# So was one that still grows by this factor between these two counts.
_GROWTH = 1.1
_LATE_COUNTS = (1e7, 1e9)
# Up to this many parameters, 1 is taken for their natural size.
_SMALL_MODEL = 1000


def natural_unit(count: float) -> float:
    """Return the size of one of so many weights. It shrinks as width^(-1/2), or count^(-1/4)."""
    return min(1.0, (_SMALL_MODEL / count) ** 0.25)


@node
class PowerLaw:
    """The schedule that `power_law` returns."""

    exponent: Scalar
    scale: Scalar
    cap: Scalar
    offset: Scalar

    def call(self) -> Call:
        return "power_law", vars(self)

    def __call__(self, count: Any) -> jax.Array:
        n = _real(count) + 1 + _real(self.offset)
        # Compilers vectorize exp and log, but not pow.
        decay = jnp.exp(-_real(self.exponent) * jnp.log(n))
        return jnp.minimum(_real(self.cap), _real(self.scale) * decay)


def _real(number: Any) -> Scalar:
    return float(number) if isinstance(number, int | float) else jnp.asarray(number, float)


def power_law(
    exponent: Scalar, scale: Scalar = 1.0, cap: Scalar = math.inf, offset: Scalar = 0
) -> Schedule:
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
class Gain:
    """The exploration gain ε: `distance_gain`, `objective_gain`, or your own by `state_gain`."""

    # This class itself is the oblivious gain ε[n] = ε•[n], which the others scale.
    eps: Scalar | Schedule

    def __call__(self, step: jax.Array, params: PyTree, value: jax.Array | None) -> jax.Array:
        eps = self.eps(step) if callable(self.eps) else self.eps
        return jnp.asarray(eps, _tree.working_dtype(params)) * self.factor(params, value)

    def call(self) -> Call:
        """Return how it was made."""
        return "Gain", vars(self)

    def as_read(self, params: PyTree, space: Space) -> PyTree:
        """Return the parameters with no weight for the leaves that the objective ignores."""
        return space.read(params)

    def for_vector(self, params: PyTree, packed: Packed) -> Gain:
        """Return the same gain for such parameters once they are packed."""
        return self

    def factor(self, params: PyTree, value: jax.Array | None) -> Scalar:
        """Return ε/ε• at the centre `params`, where the objective is `value`."""
        return 1.0

    def value_floor(self) -> Scalar | None:
        """Return Γ⁻ if `factor` needs the objective's value."""
        return None

    def check_start(self, params: PyTree) -> None:
        """Raise an error if the gain is unusable at the start."""


@node
class DistanceGain(Gain):
    """The gain that `distance_gain` returns."""

    center: PyTree
    spread: Scalar

    def call(self) -> Call:
        return "distance_gain", vars(self)

    def as_read(self, params: PyTree, space: Space) -> PyTree:
        if not any(space.is_ignored):
            return params
        return space.read(params, _inputs.spread_over("center", self.center, params))

    def for_vector(self, params: PyTree, packed: Packed) -> Gain:
        center = packed.of(_inputs.spread_over("center", self.center, params))
        return dataclasses.replace(self, center=center)

    def factor(self, params: PyTree, value: jax.Array | None) -> Scalar:
        center = self.center
        if jax.tree_util.all_leaves([center]) and np.ndim(center) == 0:
            params = _tree.merged(params)
        center = _inputs.spread_over("center", center, params)
        offsets = jax.tree.map(lambda x, c: x - jnp.asarray(c, x.dtype), params, center)
        dtype = _tree.working_dtype(params)
        # A batch then divides once, and not for each run.
        return jnp.sqrt(1 + _tree.squared_norm(offsets) * jnp.asarray(self.spread, dtype) ** -2)


@node
class ObjectiveGain(Gain):
    """The gain that `objective_gain` returns."""

    floor: Scalar

    def call(self) -> Call:
        return "objective_gain", vars(self)

    def factor(self, params: PyTree, value: jax.Array | None) -> Scalar:
        assert value is not None
        return jnp.sqrt(1 + (value - jnp.asarray(self.floor, value.dtype)))

    def value_floor(self) -> Scalar | None:
        return self.floor


def _checked_gain(fn: Callable[..., Scalar], params: PyTree, step: jax.Array) -> jax.Array:
    gain = fn(params, step)
    if not isinstance(gain, jax.Array | np.ndarray | np.number | float | int) or np.ndim(gain):
        raise ValueError(
            "The function of `state_gain` must return a positive scalar; got "
            f"{jax.tree.map(jnp.shape, gain)} as its shape. Reduce it with a sum or a norm."
        )
    return jnp.asarray(gain, _tree.working_dtype(params))


@node
class StateGain(Gain):
    """The gain that `state_gain` returns."""

    function: StepFunction | Staged

    def call(self) -> Call:
        return "state_gain", {}

    def for_vector(self, params: PyTree, packed: Packed) -> Gain:
        def of_vector(vector: Packed, step: jax.Array) -> jax.Array:
            return self.function(in_order(vector.unpacked(), params), step)

        return StateGain(self.eps, StepFunction(of_vector, self.function.role, takes_params=True))

    def __call__(self, step: jax.Array, params: PyTree, value: jax.Array | None) -> jax.Array:
        gain = self.function(params, step)
        return jnp.where(jnp.isnan(gain), 0, gain)  # the gain's fault, not the objective's

    def check_start(self, params: PyTree) -> None:
        gain = self.function(jax.tree.map(jnp.asarray, params), jnp.int32(0))
        if not _checks.is_traced(gain) and not 0 < gain < np.inf:
            raise ValueError(
                f"The function of `state_gain` must return a positive scalar; at `x0` it is {gain}."
            )


def state_gain(fn: Callable[[PyTree, jax.Array], Scalar]) -> Gain:
    """Any gain that depends on the state, ε = fn(params, step).

    The paper's proof takes a smooth gain that is bounded away from 0 and grows in proportion to θ.

    Args:
      fn: A pure JAX function that returns a positive scalar. `step` counts from 0.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> gain = sj.state_gain(lambda x, step: 0.1 * jnp.sqrt(1 + jnp.sum(x**2)))
    """
    _checks.function("fn", fn)
    with contextlib.suppress(ValueError):  # a built-in with no signature
        try:
            inspect.signature(fn).bind("params", "step")
        except TypeError as error:
            raise TypeError(f"`fn` of `state_gain` must take (params, step): {error}.") from None
    checked = functools.partial(_checked_gain, fn)
    return StateGain(1.0, StepFunction(checked, "the function of `state_gain`", takes_params=True))


def distance_gain(eps: Scalar | Schedule, center: PyTree = 0.0, spread: Scalar = 1.0) -> Gain:
    """The gain ε(θ) = ε• √(1 + ‖θ − center‖²/spread²) of Lauand and Meyn.

    A gain that grows with θ makes one-observation SPSA converge from any start.

    Args:
      eps: ε•, a number or a schedule of the step count.
      center: A guess at the optimum: one number, or a pytree like the parameters.
      spread: How far off that guess may be. The norm runs over the whole pytree, so this should
        grow as the square root of the dimension.
    """
    center = _inputs.lists_to_arrays(center)
    known = [] if _checks.is_traced(center) else jax.tree.leaves(center)
    if not all(np.isfinite(leaf).all() for leaf in known):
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
    is_uncalled = any(eps is f for f in (distance_gain, objective_gain, state_gain, power_law))
    if isinstance(eps, Gain) or is_uncalled:
        raise TypeError(f"`{name}` must be a number or a schedule `count -> number`; got {eps!r}.")
    if not callable(eps):
        return _checks.positive(name, eps)
    if isinstance(eps, PowerLaw):
        return eps
    if sign := _meant_for_parameters(eps):
        _checks.warn(
            f"`{name}` is a schedule and is called with the step count, but {sign}. For a gain "
            "that depends on the parameters, use `state_gain(lambda params, step: ...)`."
        )
    return StepFunction(eps, "the gain's schedule")


def _meant_for_parameters(schedule: Schedule) -> str | None:
    """Return what suggests that a function expects θ, if anything does."""
    with contextlib.suppress(ValueError):  # no signature, or no argument
        first, *_ = inspect.signature(schedule).parameters
        if first in _PARAMETER_NAMES:
            return f"its argument is named `{first}`"
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        late, later = (_tried(schedule, np.float32(count)) for count in _LATE_COUNTS)
    if later > _GROWTH * late > 0 or later == np.inf:
        return "it grows without limit"
    return None


def _tried(schedule: Schedule, count: np.float32) -> float:
    """Return a schedule's value, or NaN if it has none here."""
    try:
        return float(schedule(count))
    except Exception:  # It may raise anything. A real fault shows again when it is used.
        return math.nan
