"""Objectives and methods for the tests of `minimize`, `Optimizer` and `scipy_method`.

The tests share a few methods and one start, since each new combination has to be compiled.
"""

import jax
import numpy as np
import optax

import spsa_jax as sj

X0 = np.array([3.0, -2.0, 0.5])


def bowl(x):
    return ((x - 1) ** 2).sum()


def single(eps=0.1, rate=0.02):
    """One evaluation per step."""
    estimator = sj.one_point(sj.zigzag(), sj.distance_gain(eps), baseline=0.2)
    return sj.descent(estimator, optax.sgd(rate), average_from=20)


def paired(gain=0.1, rate=0.1):
    """Four evaluations per step, in one round."""
    return sj.descent(sj.two_point(sj.iid(), gain, probes=2), optax.sgd(rate))


def centered(floor=0.0):
    """Three evaluations per step: the centre, then two probes."""
    estimator = sj.one_point(sj.zigzag(), sj.objective_gain(0.1, floor), baseline=0.2, probes=2)
    return sj.descent(estimator, optax.adam(0.05))


def default():
    return sj.auto()


EVALUATIONS_PER_STEP = {default: 1, single: 1, paired: 4, centered: 3}


class Recorded:
    """An objective that keeps its points. `at` maps a call's number to a value or an exception."""

    def __init__(self, fun=bowl, at=None):
        self.fun, self.at, self.points = fun, at or {}, []

    def __call__(self, x):
        self.points.append(x)
        if len(self.points) not in self.at:
            return self.fun(x)
        outcome = self.at[len(self.points)]
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome


def assert_same(result, expected):
    """Check that two results agree bit for bit, down to the method's state."""
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.x))

    def fields(r):
        return r.x, r.last, r.fun, r.nfev, r.nit, r.skipped, r.state.position.iterate

    jax.tree.map(np.testing.assert_array_equal, fields(result), fields(expected))
