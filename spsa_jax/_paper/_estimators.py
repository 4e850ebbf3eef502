"""Gradient estimates from one observation (1SPSA) or two (2SPSA)."""

from __future__ import annotations

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core._directions import Directions
from spsa_jax._core._exploration import Exploration, check_exploration
from spsa_jax._core._method import Center, Query
from spsa_jax._paper._gains import Gain, Schedule, as_gain
from spsa_jax._trees import _tree
from spsa_jax._trees._types import Call, PyTree, Scalar, node, static
from spsa_jax._user import _checks


class Estimator(abc.ABC):
    """Estimates Σ_ξ ∇Γ as the mean of ξ Δ/ε, where Δ is a difference of observations along ξ.

    A subclass sets `stencil` and writes `difference` as a pure JAX function. Its constructor takes
    the `exploration`, `gain` and `probes` of `one_point`.

    Attributes:
      stencil: The objective is observed at θ + s ε ξ for each s in this.
    """

    stencil: tuple[float, ...] = (1,)

    def __init__(
        self, exploration: Exploration, gain: Gain | Scalar | Schedule, probes: int = 1
    ) -> None:
        self.exploration, self.gain, self.probes = read_parts(exploration, gain, probes)

    def init(self) -> PyTree:
        """Return the state before the first step: a pytree of numbers or arrays, or None."""
        return None

    @abc.abstractmethod
    def difference(self, state: PyTree, values: jax.Array) -> tuple[jax.Array, PyTree]:
        """Return each probe's Δ ≈ ε ξ·∇Γ, and the next state.

        `values` has a row for each entry of the stencil, and a column for each probe.
        """


class Baseline(NamedTuple):
    """A running mean of observations, which is `ready` once it has seen one."""

    level: jax.Array
    ready: jax.Array


@node
class OnePoint(Estimator):
    """Δ = Γ(θ + ε ξ), less the baseline if there is one."""

    exploration: Exploration
    gain: Gain
    probes: int = static()
    baseline: Scalar | None

    def call(self) -> Call:
        return "one_point", vars(self)

    def init(self) -> Baseline | None:
        return None if self.baseline is None else Baseline(jnp.zeros(()), jnp.zeros((), bool))

    def difference(self, state: Baseline | None, values: jax.Array) -> tuple[jax.Array, PyTree]:
        if state is None:
            return values[0], None
        mean = jnp.mean(values)
        level = jnp.where(state.ready, state.level, mean)
        rate = jnp.asarray(self.baseline, level.dtype)
        return values[0] - level, Baseline(level + rate * (mean - level), jnp.ones((), bool))


@node
class TwoPoint(Estimator):
    """Δ = (Γ(θ + ε ξ) − Γ(θ − ε ξ))/2."""

    exploration: Exploration
    gain: Gain
    probes: int = static()

    stencil = (1, -1)

    def call(self) -> Call:
        return "two_point", vars(self)

    def difference(self, state: None, values: jax.Array) -> tuple[jax.Array, None]:
        return (values[0] - values[1]) / 2, None


def first_state(estimator: Estimator, params: PyTree) -> PyTree:
    """Return an estimator's first state, in the precision of the parameters."""
    return _tree.as_state(estimator.init(), _tree.working_dtype(params))


def probe(estimator: Estimator, center: Center, draws: Directions) -> Query:
    """Return the points θ + s ε ξ, and the directions ξ/ε."""
    params = estimator.gain.as_read(center.params, center.space)
    return center.probe(draws, estimator.gain(center.step, params, center.value), estimator.stencil)


def differences(estimator: Estimator, state: PyTree, values: jax.Array) -> tuple[jax.Array, PyTree]:
    """Return each probe's Δ, and the next state. The estimate is the mean of Δ ξ/ε."""
    return estimator.difference(state, values.reshape(len(estimator.stencil), -1))


def one_point(
    exploration: Exploration,
    gain: Gain | Scalar | Schedule,
    baseline: Scalar | None = None,
    probes: int = 1,
) -> Estimator:
    """The one-observation estimate ξ Γ(θ + ε ξ)/ε (1SPSA), whose mean is about Σ_ξ ∇Γ.

    Args:
      exploration: `iid()`, `zigzag()` or any other.
      gain: ε: `distance_gain`, `objective_gain`, `state_gain`, or a number or schedule (an
        oblivious gain, with which the iterates can diverge even on a quadratic).
      baseline: None follows the paper to the letter. A rate r in (0, 1] subtracts a running mean
        b of the earlier observations, b ← b + r (Γ − b), so that a constant added to Γ does no
        harm. The first step's own mean starts b. r = 1 is residual feedback. With zig-zag, b is
        correlated with ξ, which scales the mean of a single probe's estimate by 1 + r/2.
      probes: How many estimates to average in each step.

    Reference: Lauand and Meyn, arXiv:2509.04424.
    """
    if baseline is not None:
        baseline = _checks.number("baseline", baseline, "None or in (0, 1]", lambda r: 0 < r <= 1)
    return OnePoint(*read_parts(exploration, gain, probes), baseline)


def two_point(
    exploration: Exploration, gain: Gain | Scalar | Schedule, probes: int = 1
) -> Estimator:
    """The two-observation estimate ξ (Γ(θ + ε ξ) − Γ(θ − ε ξ))/(2ε), the paper's 2SPSA.

    It cancels whatever the two observations share, such as the choice of a minibatch. The
    arguments are those of `one_point`; each probe costs two evaluations.
    """
    return TwoPoint(*read_parts(exploration, gain, probes))


def read_parts(
    exploration: Exploration, gain: Gain | Scalar | Schedule, probes: int
) -> tuple[Exploration, Gain, int]:
    """Check what every estimator is made of."""
    return check_exploration(exploration), as_gain(gain), _checks.whole("probes", probes)
