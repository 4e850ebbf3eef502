"""The problems on which the rules and constants of `auto` are chosen. None of them is reported.

They are written in JAX, and a `Case` picks one by its numbers, so one program runs them all.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

SHIFT_AFTER = 250


class Case(NamedTuple):
    """One run. `shape` and `noise` count through `shapes(d)` and `NOISES`.

    Attributes:
      size: That of the noise, mostly as a share of the gap at `x0`.
      best, turn: A surface is a function of u = turn · (x − best).
      shared: The share of the draws' variance that is common to the points of a step.
      pending: The other steps that are in flight.
      shift: How far the optimum moves in each coordinate, after `SHIFT_AFTER` · d evaluations.
    """

    shape: int
    noise: int
    size: float
    best: np.ndarray
    turn: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shared: float
    pending: int
    shift: float
    seed: int


# ---- Surfaces: functions of u with a minimum of 0 at 0 ----


def _ramp(u: jax.Array, decades: float) -> np.ndarray:
    return np.logspace(0, decades, len(u))


def _mixed(u: jax.Array) -> jax.Array:
    """Return 3 d combinations of u that sum to zero."""
    mix = np.random.default_rng(len(u)).normal(size=(3 * len(u), len(u)))
    return (mix - mix.mean(axis=0)) @ u


def _dixon_price(u: jax.Array) -> jax.Array:
    v = 0.3 * u + 2 ** -(1 - 2.0 ** -np.arange(len(u)))
    return (v[0] - 1) ** 2 + np.arange(2, len(u) + 1) @ (2 * v[1:] ** 2 - v[:-1]) ** 2


def _zakharov(u: jax.Array) -> jax.Array:
    along = _ramp(u, 0.9) @ u
    return u @ u + along**2 + along**4


SMOOTH = {
    "soft maximum": lambda u: jax.nn.logsumexp(_mixed(u)) - np.log(3 * len(u)),
    "hyperbolic": lambda u: _ramp(u, 3) @ (jnp.sqrt(1 + u**2) - 1),
    "Zakharov": _zakharov,
    "lopsided": lambda u: _ramp(u, 1.5) @ (jnp.expm1(u) - u),
    "bent": lambda u: u[0] ** 2 + 30 * jnp.sum((u[1:] - jnp.sin(u[:-1]) * u[:-1]) ** 2),
    "Dixon–Price": _dixon_price,
    "saturating": lambda u: jnp.sum(jnp.tanh(_mixed(u) / 3) ** 2),
    "running sums": lambda u: jnp.sum(jnp.cumsum(_ramp(u, 2.5) * u) ** 2),
    "round": lambda u: jnp.sum(jnp.log1p(u**2)) + u @ u,
    "half idle": lambda u: jnp.sum(u[::2] ** 2 + u[::2] ** 4),
    "one direction": lambda u: u[0] ** 2,
}


def _network(u: jax.Array) -> jax.Array:
    """The squared error of a sum of tanh units, whose weights are off by u."""
    inputs = np.linspace(-2, 2, 15)[:, None]
    teacher = np.linspace(0.5, 2, len(u))

    def outputs(w: jax.Array) -> jax.Array:
        return jnp.tanh(inputs * w[::2] + np.arange(len(u) // 2)) @ w[1::2]

    return jnp.sum((outputs(teacher + u) - outputs(teacher)) ** 2)


def _products(u: jax.Array) -> jax.Array:
    return jnp.sum((jnp.cumprod(1 + u / 2) - 1) ** 2)


VALLEYS = {
    "network": _network,
    "products": _products,
    "ring": lambda u: 100 * (jnp.sum((u + 1) ** 2) - len(u)) ** 2 + u @ u,
    "steep bend": lambda u: u[0] ** 2 + 1e3 * jnp.sum((u[1:] - jnp.sin(2 * u[:-1]) / 2) ** 2),
    "exponentials": lambda u: jnp.sum(jnp.expm1(_mixed(u)) ** 2),
    "sixth powers": lambda u: jnp.sum(_mixed(u) ** 6) + jnp.sum(u[::2] ** 2),
}
ROUGH = {
    "minimax": lambda u: jnp.max(_mixed(u)),
    "hinges": lambda u: jnp.sum(jnp.maximum(_mixed(u), 0)),
    "cone": lambda u: jnp.linalg.norm(_ramp(u, 1.5) * u),
    "terraces": lambda u: jnp.sum(jnp.floor(2 * abs(_mixed(u)))),
    "Bohachevsky": lambda u: jnp.sum(u**2 + 0.7 * jnp.sin(1.5 * np.pi * u) ** 2),
    "Ackley": lambda u: (
        20 * -jnp.expm1(-0.2 * jnp.mean(u**2) ** 0.5) + jnp.mean(jnp.sin(3 * u) ** 2)
    ),
}
RUGGED = {
    "Alpine": lambda u: jnp.sum(abs(3 * u * jnp.sin(3 * u) + 0.3 * u)) + u @ u,
    "ripples": lambda u: jnp.sum(_mixed(u) ** 2 / len(u) + jnp.sin(4 * _mixed(u)) ** 2),
    "corrugated": lambda u: _ramp(u, 1) @ (u**2 * (1.2 + jnp.cos(9 * jnp.sqrt(abs(u))))),
}
# For these, u is x / best − 1, and x is positive.
COSTS = {
    "lot sizes": lambda u: jnp.sum(u**2 / (1 + u)),
    "spares": lambda u: jnp.sum(jnp.expm1(-2 * u) + 2 * u),
}

# ---- Curve fits: a curve, its true parameters and a start. The data are its own values. ----

TIMES = np.linspace(0.05, 4, 30)
CURVES = {
    "saturation": (lambda b, t: b[0] * t / (b[1] + t), [210, 0.07], [100, 0.5]),
    "power": (lambda b, t: b[0] * (1 + t) ** b[1], [0.77, 3.9], [1, 5]),
    "sigmoid": (
        lambda b, t: b[0] / (1 + jnp.exp(b[1] - b[2] * t)) ** (1 / b[3]),
        [700, 5.3, 2.8, 1.3],
        [500, 4, 2, 1],
    ),
    "ringing": (
        lambda b, t: b[0] * jnp.exp(-b[1] * t) * jnp.cos(b[2] * t + b[3]),
        [3, 0.6, 4, 0.5],
        [1, 1, 3.5, 0],
    ),
    "peak": (
        lambda b, t: b[0] + b[1] / (1 + ((t - b[2]) / b[3]) ** 2),
        [0.02, 50, 1.7, 0.3],
        [0.1, 20, 2, 1],
    ),
    "two peaks": (
        lambda b, t: (
            b[0] + b[1] * t + sum(b[i] / jnp.cosh((t - b[i + 1]) / b[i + 2]) for i in (2, 5))
        ),
        [10, -1, 80, 1.1, 0.25, 40, 2.9, 0.4],
        [5, 0, 60, 1.0, 0.4, 60, 3.1, 0.3],
    ),
}


def _on_surface(surface: Callable, x: jax.Array, case: Case) -> jax.Array:
    return surface(case.turn @ (x - case.best))


def _misfit(curve: Callable, x: jax.Array, case: Case) -> jax.Array:
    return jnp.sum((curve(x, TIMES) - curve(case.best, TIMES)) ** 2)


def shapes(d: int) -> dict[str, Callable]:
    """Return each function of x and a case that there is in d dimensions."""
    functions = SMOOTH | VALLEYS | ROUGH | RUGGED | COSTS
    surfaces = {name: partial(_on_surface, f) for name, f in functions.items()}
    fits = {name: partial(_misfit, f) for name, (f, best, _) in CURVES.items() if len(best) == d}
    return surfaces | fits


# ---- Noise: an observation, given the gap, x, the case, and d normal draws z ----


def _growing(gap: jax.Array, x: jax.Array, case: Case, z: jax.Array) -> jax.Array:
    """Skewed noise, of which each coordinate adds a share that grows with it."""
    skewed = (z + (z**2 - 1) / 4) / np.sqrt(len(x))
    return gap + case.size * (x / case.x0) @ skewed


def _cornered(gap: jax.Array, x: jax.Array, case: Case, z: jax.Array) -> jax.Array:
    """Failure wherever a coordinate lies behind the start, as seen from the optimum."""
    is_behind = (x - case.x0) / (case.best - case.x0) < -case.size
    return jnp.where(jnp.any(is_behind), jnp.nan, gap)


NOISES = {
    "none": lambda gap, x, case, z: gap,
    "normal": lambda gap, x, case, z: gap + case.size * z[0],
    "relative": lambda gap, x, case, z: gap * jnp.exp(case.size * z[0]),
    "long tail": lambda gap, x, case, z: gap + case.size * z[0] ** 5,
    "glitches": lambda gap, x, case, z: gap + jnp.where(z[1] > 1, case.size * z[0], 0),
    "coin": lambda gap, x, case, z: 1.0 * ((gap - 1) / case.size > z[0]),
    "failures": lambda gap, x, case, z: jnp.where(abs(z[0]) < case.size, jnp.nan, gap),
    "corner": _cornered,
    "grows with x": _growing,
}


class Objective:
    """The objective of a case."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._first_gap = self._value(case.x0)

    def _value(self, x: jax.Array) -> jax.Array:
        return jax.lax.switch(self._case.shape, list(shapes(len(x)).values()), x, self._case)

    def gap(self, x: jax.Array, evaluations: jax.Array) -> jax.Array:
        """Return the share of the first gap that is left at x, after so many evaluations."""
        shift = jnp.where(evaluations > SHIFT_AFTER * len(x), self._case.shift, 0)
        return self._value(x - shift) / self._first_gap

    def observe(self, points: jax.Array, key: jax.Array, evaluations: jax.Array) -> jax.Array:
        """Return an observation at each point of a step."""
        draws = jax.random.normal(key, (1 + len(points), points.shape[1]))
        shared = self._case.shared
        draws = jnp.sqrt(shared) * draws[:1] + jnp.sqrt(1 - shared) * draws[1:]
        return jax.vmap(self._observation, (0, 0, None))(points, draws, evaluations)

    def _observation(self, x: jax.Array, draws: jax.Array, evaluations: jax.Array) -> jax.Array:
        gap = self.gap(x, evaluations)
        return jax.lax.switch(self._case.noise, list(NOISES.values()), gap, x, self._case, draws)


# ---- The kinds of problem ----


class Kind(NamedTuple):
    """Shapes, what a `Case` adds to them, and whether the start misleads as to the scale."""

    shapes: tuple[str, ...]
    noise: str = "none"
    size: float = 0.0
    shared: float = 0.0
    pending: int = 0
    shift: float = 0.0
    misleading: bool = False


_SMOOTH = (*SMOOTH, *CURVES)
_MILD = ("round", "lopsided", "saturating", "soft maximum")
KINDS = {
    "smooth": Kind(_SMOOTH),
    "valleys": Kind(tuple(VALLEYS)),
    "rough": Kind(tuple(ROUGH)),
    "rugged": Kind(tuple(RUGGED)),
    "bad scale": Kind(("round", "hyperbolic", "running sums", "terraces"), misleading=True),
    "noisy bad scale": Kind(("round", "saturating"), "normal", 0.03, misleading=True),
    "failures": Kind(("round", "bent"), "failures", 0.4),
    "corner": Kind(("round", "lopsided"), "corner", 1e-3),
    "in flight": Kind(("round", "bent", "Zakharov"), pending=15),
    "weak noise": Kind((*_SMOOTH, "hinges", "network", "exponentials"), "normal", 1e-3),
    "strong noise": Kind((*_MILD, "cone"), "normal", 0.1),
    "heavy noise": Kind(("round", "saturating"), "normal", 0.5),
    "relative noise": Kind(("round", "bent", "running sums", "Bohachevsky"), "relative", 0.3),
    "long tail": Kind(("round", "hyperbolic"), "long tail", 1e-2),
    "glitches": Kind(("round", "bent"), "glitches", 0.1),
    "moving": Kind(("round", "lopsided"), "normal", 1e-2, shift=1.0),
    "coins": Kind(("round", "soft maximum", "saturating"), "coin", 1.0),
    "costs": Kind(tuple(COSTS), "grows with x", 0.4),
    "shared seed": Kind(tuple(COSTS), "grows with x", 0.4, shared=1.0),
    "seed partly shared": Kind(tuple(COSTS), "grows with x", 0.4, shared=0.9),
}


def _case(name: str, kind: Kind, d: int, seed: int) -> Case:
    shape = list(shapes(d)).index(name)
    rng = np.random.default_rng([shape, d, seed])
    best = rng.uniform(-3, 3, d)
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    x0 = best + rng.normal(size=d)
    lower = np.full(d, -np.inf)
    upper = np.full(d, np.inf)
    if kind.misleading:
        units = 10 ** (rng.uniform(-2, 2) + rng.uniform(-1, 1, d))
        best *= units
        turn /= units
        x0 = np.zeros(d)
    elif kind.noise == "coin" and seed % 2:
        lower = x0 - 4
        upper = x0 + 4
    elif name in COSTS:
        best = rng.uniform(1, 2, d)
        turn = np.diag(1 / best)
        x0 = np.full(d, rng.uniform(4, 10))
        lower = x0 / 100
        upper = rng.choice([3, np.inf]) * x0
    elif name in CURVES:
        best, x0 = np.array(CURVES[name][1:], float)
    noise = list(NOISES).index(kind.noise)
    return Case(
        shape=shape,
        noise=noise,
        size=kind.size,
        best=best,
        turn=turn,
        x0=x0,
        lower=lower,
        upper=upper,
        shared=kind.shared,
        pending=kind.pending,
        shift=kind.shift,
        seed=seed,
    )


def cases(kinds: Iterable[str], dimensions: Iterable[int], seeds: Iterable[int]) -> list[Case]:
    """Return a run of each shape of some `KINDS`, in each dimension and with each seed."""
    return [
        _case(name, KINDS[kind], d, seed)
        for kind, d, seed in itertools.product(kinds, dimensions, seeds)
        for name in KINDS[kind].shapes
        if name in shapes(d)
    ]
