"""An objective with a state."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from spsa_jax._core._average import Average
from spsa_jax._trees._types import PyTree
from spsa_jax._user import _checks


@dataclasses.dataclass(frozen=True)
class Plant:
    """A running system, as the objective of `run` and `sweep`. Each evaluation advances it.

    The points of a step meet it in turn, and a skipped step advances it too. Time, drift and delays
    live in its state. The n-th evaluation of a run gets the same key under any method.

    Attributes:
      init: `init(key, x0) -> state`, a pytree of arrays.
      step: `step(state, x, key, *args) -> (value, state)`. Both are pure JAX functions.

    >>> import jax.numpy as jnp, spsa_jax as sj
    >>> def step(target, x, key):
    ...     return (x - target) ** 2, target + 0.001
    >>> plant = sj.Plant(lambda key, x0: 0.0, step)
    >>> result = sj.run(plant, 0.0, sj.tracking(), steps=2000)
    >>> round(float(result.plant), 1), round(float(result.x), 1)
    (2.0, 2.0)
    """

    init: Callable[[jax.Array, PyTree], PyTree]
    step: Callable[..., tuple[Any, PyTree]]

    def __post_init__(self) -> None:
        _checks.function("init", self.init)
        _checks.function("step", self.step)


class Running(NamedTuple):
    """A plant's state, and the mean of the finite values that it has given."""

    state: PyTree
    paid: Average


def refuse_plant(fun: Any) -> None:
    """Say what to use instead, if a front end that keeps no plant is given one."""
    if isinstance(fun, Plant):
        raise TypeError(
            "A `Plant` is simulated by `run` or `sweep`. To tune a real system, pass "
            "`method=tracking()` and a function that measures it, or use `Optimizer`."
        )
