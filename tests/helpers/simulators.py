"""Objectives that workers import, with generators of their own. This module does not load JAX."""

import numpy as np

RNG = np.random.default_rng(0)
np.random.seed(0)


def from_the_module(x):
    return RNG.random()


def from_numpys_own(x):
    return np.random.random()


class Counting:
    def __init__(self):
        self.seed = 0

    def __call__(self, x):
        self.seed += 1
        return np.random.default_rng(self.seed).random()


class SolverError(Exception):
    def __init__(self, code, text):
        super().__init__(f"code {code}: {text}")
        self.code = code


def failing(x):
    raise SolverError(7, "the mesh is bad")
