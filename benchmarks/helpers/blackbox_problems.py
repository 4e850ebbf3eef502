"""The black boxes of the benchmarks: COCO's suites, awkward objectives and a shot-noise VQE.

A suite is a function from a dimension and an instance number to its problems. The instance fixes
the optimum, the rotation and the noise, and serves as the optimizer's seed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

Objective = Callable[[np.ndarray], float]

UNIMODAL = (1, 2, *range(5, 15))


@dataclass(frozen=True)
class Problem:
    """What an optimizer is given, and the noise-free gap to the minimum that judges its answer."""

    name: str
    observe: Objective
    gap: Objective
    x0: np.ndarray
    spread: float = 1.0  # CMA-ES has no default for its first step size.
    bounds: np.ndarray | None = None  # a (low, high) row for each coordinate
    seeded: Callable[[np.ndarray, int], float] | None = None  # `observe`, with the seed given
    exact: bool = False  # Whether peers should answer with the best point that they saw.

    def score(self, x: np.ndarray) -> float:
        """log10 of the share of the initial gap left at `x`, clipped to [-12, 3]."""
        with np.errstate(all="ignore"):
            share = self.gap(x) / self.gap(self.x0) if np.isfinite(x).all() else np.inf
        return float(np.log10(np.clip(np.nan_to_num(share, nan=np.inf), 1e-12, 1e3)))


def coco(suite: str, numbers: tuple[int, ...], d: int, instance: int) -> Iterator[Problem]:
    """COCO's problems. It hides noise-free values, so pycma's copy of the suites gives the gap."""
    import cocoex
    from cma import bbobbenchmarks

    for box in cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{d}"):
        if box.id_function not in numbers:
            continue
        if suite == "bbob":
            truth = cocoex.BareProblem(suite, box.id_function, d, instance)
            gap = partial(lambda f, x: f(x) - f.best_value(), truth)
        else:
            truth, _ = bbobbenchmarks.instantiate(box.id_function, iinstance=instance)
            gap = partial(lambda f, x: float(f._evalfull(x)[1] - f.fopt), truth)
        yield Problem(f"f{box.id_function}", box, gap, box.initial_solution, spread=2.0)


def _shapes(d: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Objective]]:
    """An optimum a few units from the origin, and non-negative functions that vanish there."""
    best = rng.uniform(1, 3, d) * rng.choice([-1, 1], d)
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    weights = np.logspace(0, 2, d)

    def rosenbrock(x: np.ndarray) -> float:
        u = 1 + (x - best) / 2
        return np.sum(100 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2)

    return best, {
        "sphere": lambda x: np.sum((x - best) ** 2),
        "ellipsoid": lambda x: weights @ (rotation @ (x - best)) ** 2,
        "kinks": lambda x: np.sum(np.abs(rotation @ (x - best))),
        "plateaus": lambda x: np.sum(np.round(x - best) ** 2),
        "well": lambda x: 1 - np.exp(-np.mean((x - best) ** 2) / 8),
        "rosenbrock": rosenbrock,
    }


def awkward(d: int, instance: int) -> Iterator[Problem]:
    """Noise-free problems that are badly scaled or not smooth."""
    rng = np.random.default_rng([d, instance])
    best, shapes = _shapes(d, rng)
    sphere, ellipsoid = shapes["sphere"], shapes["ellipsoid"]
    units = rng.permutation(np.logspace(-3, 3, d))
    origin = np.zeros(d)
    for name, gap, factor, offset, x0 in [
        ("far start", ellipsoid, 1, 0, 1e4 * best),
        ("tiny optimum", lambda x: ellipsoid(1e4 * x), 1, 0, origin),
        ("mixed units", lambda x: sphere(x / units), 1, 0, origin),
        ("huge values", ellipsoid, 1e12, 1e13, origin),
        ("tiny values", ellipsoid, 1e-12, 0, origin),
        ("kinks", shapes["kinks"], 1, 0, origin),
        ("plateaus", shapes["plateaus"], 1, 0, origin),
        ("well", shapes["well"], 1, 0, origin),
    ]:
        observe = partial(lambda f, a, b, x: a * f(x) + b, gap, factor, offset)
        yield Problem(name, observe, gap, x0)


def additive(d: int, instance: int) -> Iterator[Problem]:
    """Noise that stays at the optimum, its size given as a share of the initial gap."""
    rng = np.random.default_rng([d, instance])
    _, shapes = _shapes(d, rng)
    sphere, ellipsoid = shapes["sphere"], shapes["ellipsoid"]
    units = rng.permutation(np.logspace(-1, 1, d))
    normal = np.random.Generator.standard_normal

    def outliers(rng: np.random.Generator) -> float:
        return normal(rng) * (1e4 if rng.random() < 0.05 else 1)

    for name, gap, share, draw in [
        ("sphere, 0.01%", sphere, 1e-4, normal),
        ("sphere, 1%", sphere, 1e-2, normal),
        ("sphere, 30%", sphere, 0.3, normal),
        ("ellipsoid, 1%", ellipsoid, 1e-2, normal),
        ("kinks, 3%", shapes["kinks"], 0.03, normal),
        ("well, 3%", shapes["well"], 0.03, normal),
        ("rosenbrock, 0.1%", shapes["rosenbrock"], 1e-3, normal),
        ("mixed units, 0.1%", lambda x: sphere(x / units), 1e-3, normal),
        ("tiny optimum, 1%", lambda x: sphere(1e3 * x), 1e-2, normal),
        ("outliers, 1%", ellipsoid, 1e-2, outliers),
        ("Cauchy, 1%", sphere, 1e-2, np.random.Generator.standard_cauchy),
    ]:
        size = share * gap(np.zeros(d))
        noise = partial(draw, *rng.spawn(1))
        observe = partial(lambda f, s, noise, x: f(x) + s * noise(), gap, size, noise)
        yield Problem(name, observe, gap, np.zeros(d))


def vqe(d: int, instance: int) -> Iterator[Problem]:
    """A transverse-field Ising chain on four qubits, measured with a finite number of shots.

    The circuit is d / 4 layers of RY rotations joined by chains of CNOT. The gap is taken to the
    exact ground energy, of which a shallow circuit falls slightly short.
    """
    qubits = 4
    rng = np.random.default_rng([d, instance])
    bits = np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1
    spins = 1 - 2 * bits
    coupling = -np.sum(spins[:, 1:] * spins[:, :-1], axis=1)  # in the Z basis
    field = -np.sum(spins, axis=1)  # in the X basis
    hadamard = (-1.0) ** (bits @ bits.T) / 2 ** (qubits / 2)
    hamiltonian = np.diag(coupling) + hadamard @ np.diag(field) @ hadamard
    ground = np.linalg.eigvalsh(hamiltonian)[0]
    cnots = np.argsort(np.cumsum(bits, axis=1) % 2 @ 2 ** np.arange(qubits))
    flipped = np.arange(2**qubits) ^ 2 ** np.arange(qubits)[:, None]

    def state(x: np.ndarray) -> np.ndarray:
        psi = np.eye(2**qubits)[0]
        for layer in x.reshape(-1, qubits) / 2:
            psi = psi[cnots]
            for q, (cos, sin) in enumerate(zip(np.cos(layer), np.sin(layer), strict=True)):
                psi = cos * psi - sin * spins[:, q] * psi[flipped[q]]
        return psi

    def gap(x: np.ndarray) -> float:
        psi = state(x)
        return psi @ hamiltonian @ psi - ground

    def measure(shots: int, rng: np.random.Generator, x: np.ndarray) -> float:
        psi = state(x)
        in_z, in_x = (rng.multinomial(shots, p**2 / (p @ p)) for p in (psi, hadamard @ psi))
        return (in_z @ coupling + in_x @ field) / shots

    x0 = rng.uniform(-np.pi, np.pi, d)
    for shots in (100, 1000):
        yield Problem(f"{shots} shots", partial(measure, shots, *rng.spawn(1)), gap, x0)


def more_wild(noise: float, d: int, instance: int) -> Iterator[Problem]:
    """The least-squares problems of Moré and Wild (2009), as optimagic ships them.

    `noise` is the standard deviation of normal noise, as a share of the initial gap.
    """
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    for number, (name, problem) in enumerate(MORE_WILD_PROBLEMS.items()):
        x0 = np.array(problem["start_x"], float)
        if x0.size != d:
            continue
        value = partial(lambda residuals, x: np.sum(residuals(x) ** 2), problem["fun"])
        gap = partial(lambda f, lowest, x: f(x) - lowest, value, problem["solution_criterion"])
        draw = partial(np.random.default_rng([number, instance]).normal, 0, noise * gap(x0))
        yield Problem(
            name, partial(lambda f, e, x: f(x) + e(), value, draw), gap, x0, exact=not noise
        )


def win_or_loss(d: int, instance: int) -> Iterator[Problem]:
    """Tune a player from games against its first version. An observation is 1 for a loss."""
    rng = np.random.default_rng([d, instance])
    ranges = 10 ** rng.uniform(0, 3, d)
    x0, best = ranges / 2, ranges * (0.5 + rng.uniform(0.1, 0.3, d) * rng.choice([-1, 1], d))
    bounds = np.stack([0 * ranges, ranges], axis=1)
    for elo in (50, 200):
        weights = elo / d / (x0 - best) ** 2
        gap = partial(lambda w, x: w @ (x - best) ** 2, weights)
        chance = partial(lambda gap, elo, x: 1 / (1 + 10 ** ((elo - gap(x)) / 400)), gap, elo)
        play = partial(lambda p, rng, x: float(rng.random() < p(x)), chance, *rng.spawn(1))
        yield Problem(f"{elo} Elo to gain", play, gap, x0, bounds=bounds)
