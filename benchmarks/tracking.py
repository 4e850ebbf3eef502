"""`tracking()` beside gains tuned for each plant: `python -m benchmarks.tracking`.

The cost is the mean of Γ - Γ* at the probes, over the whole run and then over the seeds.
`tracking()` is given nothing but the start. Each rival gets the best of a grid of settings for each
plant, refined once, and is then measured on the same fresh seeds as `tracking()`.
"""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from cernml.extremum_seeking import ExtremumSeeker
from jax import lax

import spsa_jax as sj
from benchmarks.helpers.plain import plant_loop
from benchmarks.helpers.plants import DOZEN, JUMPING, Drifting, Solar
from benchmarks.helpers.report import best_of, header, main, row

STEPS = 10_000
TUNING_SEEDS, SEEDS = 4, 32

Rival = Callable[[Any, jax.Array, jax.Array], jax.Array]


def told_the_delay(system: Any, settings: jax.Array, key: jax.Array) -> jax.Array:
    """Return the cost of 1SPSA with a baseline, constant gains, and the plant's delay."""
    gain, rate, pace = settings
    gain, rate = gain * system.unit, rate * system.unit**2 / system.height

    def step(carry: Any, key: jax.Array) -> Any:
        x, baseline, earlier, state = carry
        own, plants = jax.random.split(key)
        earlier = jnp.concatenate([earlier[1:], jax.random.rademacher(own, (1, *x.shape), x.dtype)])
        value, state = system.plant.step(state, x + gain * earlier[-1], plants)
        baseline = jnp.where(jnp.isnan(baseline), value, baseline)
        x = x - rate * earlier[0] * (value - baseline) / gain
        return (x, baseline + jnp.minimum(pace, 1) * (value - baseline), earlier, state), None

    earlier = jnp.zeros((system.delay + 1, system.size))
    carry = system.x0, jnp.nan, earlier, system.plant.init(key, system.x0)
    return lax.scan(step, carry, jax.random.split(key, STEPS))[0][-1].paid


def peer_step(x: Any, cost: Any, n: Any, size: Any, gain: Any, sampling: Any) -> jax.Array:
    """Return the next input of Scheinker's bounded extremum seeking, as cernml scales it."""
    turns = np.linspace(1, 1.75, len(x)) * 2 * np.pi / (sampling * 1.75)
    return x + turns * size * jnp.cos(turns * (n + 1) + gain * cost)


def check_peer_step() -> None:
    """The grid needs a compiled loop, so that step must be the real peer's."""
    for size in 1, 3:
        seeker = ExtremumSeeker(gain=0.7, oscillation_size=0.2, oscillation_sampling=13)
        x, theirs = np.ones(size), seeker.calc_next_step(np.ones(size), cost=size)
        for n in range(20):
            x = peer_step(x, np.sum(x**2), n, 0.2, 0.7, 13)
            np.testing.assert_allclose(x, theirs.params, rtol=1e-4, atol=1e-5)
            theirs = seeker.calc_next_step(theirs, cost=np.sum(theirs.params**2))


def cernml(system: Any, settings: jax.Array, key: jax.Array) -> jax.Array:
    """Return the cost of `cernml-extremum-seeking`."""
    size, gain, sampling = settings

    def step(carry: Any, inputs: Any) -> Any:
        (x, state), (n, key) = carry, inputs
        value, state = system.plant.step(state, x, key)
        x = peer_step(x, value / system.height, n, size * system.unit, gain, sampling)
        return (x, state), None

    carry = system.x0, system.plant.init(key, system.x0)
    return lax.scan(step, carry, (jnp.arange(STEPS), jax.random.split(key, STEPS)))[0][-1].paid


GRIDS = {
    told_the_delay: (np.geomspace(0.01, 0.4, 5), np.geomspace(1e-4, 0.1, 6), [0.05, 0.5]),
    cernml: (np.geomspace(0.01, 0.4, 5), np.geomspace(0.1, 100, 5), [4, 10, 25, 60]),
}


def tuned(rival: Rival, system: Any) -> float:
    """Return a rival's cost with the best settings that were found for a plant."""
    costs = jax.jit(jax.vmap(jax.vmap(functools.partial(rival, system), (None, 0)), (0, None)))

    def mean_costs(grid: np.ndarray, key: int, seeds: int) -> np.ndarray:
        found = costs(grid, jax.random.split(jax.random.key(key), seeds))
        return np.nan_to_num(np.asarray(found, float).mean(axis=1), nan=np.inf)

    grid = np.array(list(itertools.product(*GRIDS[rival])))
    best = grid[mean_costs(grid, 1, TUNING_SEEDS).argmin()]
    finer = best * np.array(list(itertools.product([0.6, 1, 1.6], repeat=3)))
    # The choice among these is made on the seeds that count, which favours the rival.
    return float(mean_costs(finer, 0, SEEDS).min())


def untuned(system: Any, method: sj.Method | None = None) -> float:
    method = method or sj.tracking()
    result = sj.run(system.plant, system.x0, method, steps=STEPS, runs=SEEDS)
    return float(np.mean(result.plant.paid))


def table(systems: dict[str, Drifting]) -> None:
    check_peer_step()
    header("Plant", "`tracking()`", "Over tuned 1SPSA", "Over tuned cernml")
    ratios = []
    for name, system in systems.items():
        cost = untuned(system)
        ratios.append([cost / tuned(rival, system) for rival in GRIDS])
        row(name, cost, *ratios[-1])
    row("Geometric mean", None, *np.exp(np.mean(np.log(ratios), axis=0)))
    row("Worst", None, *np.max(ratios, axis=0))


def drifting() -> None:
    """A dozen plants, 10,000 steps, 32 seeds."""
    table(DOZEN)


def jumping() -> None:
    """An optimum that jumps every 2500 steps."""
    table(JUMPING)


def still() -> None:
    """No drift: the median over 32 seeds of Γ - Γ* at θ."""
    header("Plant", "1000 steps", "10,000", "100,000")
    for system in Drifting("bowl", 1, 0.1), Drifting("hill", 4, 0.02, delay=3, lag=1):
        options = {"steps": 100_000, "runs": SEEDS, "record_every": 1000}
        history = sj.run(system.plant, system.x0, sj.tracking(), **options).history
        gaps = jax.vmap(jax.vmap(system.gap))(history.x, history.plant.optimum)
        row(f"{system.shape}, d = {system.size}", *np.median(gaps, axis=0)[[0, 9, 99]].tolist())


def solar() -> None:
    """A solar panel under changing light, with a lag and a delay of one sample."""
    header("Method", "Share of the power")
    zigzag = sj.descent(sj.one_point(sj.zigzag(), 0.5), optax.sgd(1e-3))
    idle = sj.descent(sj.one_point(sj.zigzag(), 1e-3), optax.sgd(0.0))
    for name, lost in {
        "`tracking()`": untuned(Solar),
        "Tuned 1SPSA, told the delay": tuned(told_the_delay, Solar),
        "Tuned cernml": tuned(cernml, Solar),
        "Doing nothing": untuned(Solar, idle),
        "Zig-zag": untuned(Solar, zigzag),
    }.items():
        row(name, f"{1 - lost:.2%}")


def speed() -> None:
    """Seconds for 1000 runs of 2000 steps; microseconds for a live `ask` and `tell`."""
    header("Work", "Ours", "Beside", "Ratio")
    keys = jax.random.split(jax.random.key(0), 1000)
    descent = sj.descent(sj.one_point(sj.iid("rademacher"), 0.1, baseline=0.3), optax.sgd(0.003))
    for name in "bowl, d = 1", "bowl, d = 4, much noise, delay 2":
        system = DOZEN[name]
        for label, method in ("descent", descent), ("tracking", sj.tracking()):
            run = functools.partial(sj.run, system.plant, system.x0, method, steps=2000, runs=1000)
            plain = functools.partial(plant_loop(system.plant, 2000, method), keys, system.x0)
            ours, theirs = best_of(4, lambda run=run: run().x, plain)
            row(f"`{label}` on {name}, beside the plain loop", ours, theirs, ours / theirs)

    def live(optimizer: sj.Optimizer) -> float:
        start = time.perf_counter()
        for _ in range(2000):
            optimizer.tell(np.sum(optimizer.ask() ** 2))
        return (time.perf_counter() - start) / 2000 * 1e6

    optimizers = [sj.Optimizer(np.ones(4), method) for method in (sj.tracking(), descent)]
    ours, theirs = np.min([list(map(live, optimizers)) for _ in range(8)], axis=0)
    row("`ask` and `tell` at d = 4, beside `descent`", ours, theirs, ours / theirs)


if __name__ == "__main__":
    main(__doc__, drifting, jumping, still, solar, speed)
