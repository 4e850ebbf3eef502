"""Simulated systems that keep changing. None was used to choose the constants of `tracking`.

Each state has `paid`, the mean so far of what the benchmark counts, which no method sees.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spsa_jax as sj


def coupled(e: jax.Array) -> jax.Array:
    return jnp.sum(e**2) + 0.5 * jnp.sum((e[1:] - e[:-1]) ** 2)


SHAPES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "bowl": lambda e: jnp.sum(e**2),
    "coupled bowl": coupled,
    "lopsided bowl": lambda e: jnp.sum(jnp.expm1(e) - e),
    "hill": lambda e: 1 - 1 / (1 + jnp.sum(e**2)),
    "cone": lambda e: jnp.sqrt(jnp.sum(e**2)),
    "kink": lambda e: jnp.sum(jnp.maximum(2 * e, -e)) / len(e),
}


class State(NamedTuple):
    time: jax.Array
    optimum: jax.Array
    level: jax.Array
    lagged: jax.Array
    queue: jax.Array
    paid: jax.Array


class Drifting(NamedTuple):
    """A shape around an optimum that moves. Lengths are in `unit`s, and values in `height`s.

    The optimum walks at random, swings with a period and a radius, and jumps by a distance every
    2500 samples. The level walks at random. The value passes through a lag and then a delay.
    """

    shape: str
    size: int
    noise: float
    walk: float = 0.0
    period: float = np.inf
    radius: float = 0.5
    jump: float = 0.0
    level_walk: float = 0.0
    delay: int = 0
    lag: float = 0.0
    unit: float = 1.0
    height: float = 1.0

    @property
    def x0(self) -> np.ndarray:
        return np.full(self.size, self.unit, np.float32)

    def gap(self, x: jax.Array, optimum: jax.Array) -> jax.Array:
        return SHAPES[self.shape](x / self.unit - optimum)

    def init(self, key: jax.Array, x0: jax.Array) -> State:
        optimum = 1 + 0.6 * jax.random.normal(key, (self.size,)) / self.size**0.5
        gap = self.gap(x0, optimum)
        return State(0.0, optimum, 0.0, gap, jnp.full(self.delay + 1, gap), 0.0)

    def step(self, state: State, x: jax.Array, key: jax.Array) -> tuple[jax.Array, State]:
        time = state.time + 1
        draws = jax.random.normal(key, (self.size + 2,))
        speed = 2 * np.pi / self.period
        swing = self.radius * speed * jnp.cos(speed * time + 2.4 * np.arange(self.size))
        jump = jnp.where(time % 2500 == 0, self.jump, 0) * jnp.sign(draws[2:])
        optimum = state.optimum + (self.walk * draws[2:] + swing + jump) / self.size**0.5
        level = state.level + self.level_walk * draws[0]
        gap = self.gap(x, optimum)
        lagged = state.lagged + (gap - state.lagged) / (1 + self.lag)
        queue = jnp.append(state.queue[1:], lagged)
        value = self.height * (3 + level + queue[0] + self.noise * draws[1])
        paid = state.paid + (gap - state.paid) / time
        return value, State(time, optimum, level, lagged, queue, paid)

    @property
    def plant(self) -> sj.Plant:
        return sj.Plant(self.init, self.step)


DOZEN = {
    "bowl, d = 1": Drifting("bowl", 1, 0.05, walk=0.004),
    "bowl, d = 2, little noise, in millimetres": Drifting(
        "bowl", 2, 0.002, period=5000, unit=1e3, height=1e-4
    ),
    "bowl, d = 4, much noise, delay 2": Drifting("bowl", 4, 0.3, walk=0.003, delay=2),
    "bowl, d = 20": Drifting("bowl", 20, 0.02, period=30_000),
    "coupled bowl, d = 6, level drifts": Drifting(
        "coupled bowl", 6, 0.02, walk=0.003, level_walk=0.02
    ),
    "coupled bowl, d = 10, lag 3": Drifting("coupled bowl", 10, 0.01, period=20_000, lag=3),
    "lopsided bowl, d = 3, delay 8": Drifting("lopsided bowl", 3, 0.01, period=8000, delay=8),
    "hill, d = 1, lag 8": Drifting("hill", 1, 0.01, period=6000, lag=8),
    "hill, d = 5, delay 3, lag 2, small units": Drifting(
        "hill", 5, 0.01, walk=0.002, delay=3, lag=2, unit=1e-3, height=1e5
    ),
    "cone, d = 2, delay 1": Drifting("cone", 2, 0.03, period=4000, delay=1),
    "cone, d = 12, level drifts": Drifting("cone", 12, 0.01, walk=0.002, level_walk=0.003),
    "kink, d = 3, delay 5": Drifting("kink", 3, 0.05, walk=0.002, delay=5),
}
JUMPING = {
    "bowl, d = 2, jumps": Drifting("bowl", 2, 0.02, jump=0.8),
    "hill, d = 3, jumps": Drifting("hill", 3, 0.01, jump=1.0),
    "cone, d = 4, jumps, delay 2": Drifting("cone", 4, 0.02, jump=0.8, delay=2),
}


class Panel(NamedTuple):
    time: jax.Array
    cloud: jax.Array
    volts: jax.Array
    last_power: jax.Array
    harvested: jax.Array
    available: jax.Array

    @property
    def paid(self) -> Any:
        """The share of the available energy that was lost."""
        return 1 - self.harvested / self.available


def power(volts: jax.Array, light: jax.Array, warmth: jax.Array) -> jax.Array:
    """Return the watts of a 60-cell panel, by the ideal diode's law. `warmth` is above 25 °C."""
    open_circuit = 38 - 0.12 * warmth + 2 * jnp.log(light)
    return volts * jnp.maximum(-9 * light * jnp.expm1((volts - open_circuit) / 2), 0)


def panel_step(state: Panel, volts: jax.Array, key: jax.Array) -> tuple[jax.Array, Panel]:
    """The converter lags by a sample, and the meter is a sample late and off by 0.2 W."""
    gust, noise = jax.random.normal(key, (2,))
    cloud = 0.999 * state.cloud + 0.003 * gust
    light = (0.65 + 0.3 * jnp.sin(state.time / 500)) * jnp.exp(cloud)
    warmth = 15 + 20 * jnp.sin(state.time / 800 - 1)
    volts = state.volts + (volts[0] - state.volts) / 2
    now = power(volts, light, warmth)
    most = jnp.max(power(np.linspace(22, 35, 64), light, warmth))
    after = Panel(state.time + 1, cloud, volts, now, state.harvested + now, state.available + most)
    return 0.2 * noise - state.last_power, after


class Solar:
    """A solar panel under changing light and warmth. The input is its voltage."""

    size, delay, unit, height = 1, 1, 10.0, 200.0
    x0 = np.array([27.0], np.float32)
    plant = sj.Plant(lambda key, x0: Panel(0.0, 0.0, x0[0], 155.0, 0.0, 0.0), panel_step)
