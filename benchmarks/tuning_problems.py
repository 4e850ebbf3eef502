"""The problems on which the constants of `auto`'s model are chosen. None of them is reported."""

import numpy as np

from benchmarks.blackbox_problems import Problem

TIMES = np.linspace(0.05, 4, 30)
# A curve, its true parameters and a start. The data are the curve's own values.
CURVES = {
    "saturation": (lambda b, t: b[0] * t / (b[1] + t), [210, 0.07], [100, 0.5]),
    "power": (lambda b, t: b[0] * (1 + t) ** b[1], [0.77, 3.9], [1, 5]),
    "sigmoid": (
        lambda b, t: b[0] / (1 + np.exp(b[1] - b[2] * t)) ** (1 / b[3]),
        [700, 5.3, 2.8, 1.3],
        [500, 4, 2, 1],
    ),
    "ringing": (
        lambda b, t: b[0] * np.exp(-b[1] * t) * np.cos(b[2] * t + b[3]),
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
            b[0] + b[1] * t + sum(b[i] / np.cosh((t - b[i + 1]) / b[i + 2]) for i in (2, 5))
        ),
        [10, -1, 80, 1.1, 0.25, 40, 2.9, 0.4],
        [5, 0, 60, 1.0, 0.4, 60, 3.1, 0.3],
    ),
}


def _surfaces(d, rng):
    """Functions of u with a minimum of 0 at 0."""
    weights, mix = np.logspace(0, 3, d), rng.normal(size=(3 * d, d))
    mix -= mix.mean(axis=0)
    chain = lambda v: (v[0] - 1) ** 2 + np.arange(2, d + 1) @ (2 * v[1:] ** 2 - v[:-1]) ** 2
    return {
        "soft maximum": lambda u: np.log(np.mean(np.exp(mix @ u))),
        "hyperbolic": lambda u: weights @ (np.sqrt(1 + u**2) - 1),
        "quartic": lambda u: u @ u + (weights**0.3 @ u) ** 2 + (weights**0.3 @ u) ** 4,
        "lopsided": lambda u: weights**0.5 @ (np.exp(u) - 1 - u),
        "bent": lambda u: u[0] ** 2 + 30 * np.sum((u[1:] - np.sin(u[:-1]) * u[:-1]) ** 2),
        "Dixon–Price": lambda u: chain(0.3 * u + 2 ** -(1 - 2.0 ** -np.arange(d))),
        "saturating": lambda u: np.sum(np.tanh(mix @ u / 3) ** 2),
    }


def problems(noise, d, instance):
    """Curve fits and surfaces in d dimensions, with noise as a share of the initial gap."""
    rng = np.random.default_rng([d, instance])
    best, rotation = rng.uniform(-3, 3, d), np.linalg.qr(rng.normal(size=(d, d)))[0]
    cases = {
        name: (lambda x, f=f: f(rotation @ (x - best)), best + rng.normal(size=d))
        for name, f in _surfaces(d, rng).items()
    }
    for name, (curve, truth, start) in CURVES.items():
        if len(start) == d:
            misfit = lambda b, f=curve, truth=truth: np.sum((f(b, TIMES) - f(truth, TIMES)) ** 2)
            cases[name] = misfit, np.array(start, float)
    for name, (gap, x0) in cases.items():
        size = noise * gap(x0)
        observe = lambda x, gap=gap, size=size: gap(x) + size * rng.normal()
        yield Problem(name, observe, gap, x0, exact=not noise)
