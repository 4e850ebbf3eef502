"""What the optax front end does when it is given no estimator."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import optax

from spsa_jax._algorithm._descent import Descent, DescentState, Estimation
from spsa_jax._algorithm._estimators import Estimator, OnePoint
from spsa_jax._algorithm._exploration import zigzag
from spsa_jax._algorithm._gains import distance_gain, natural_unit
from spsa_jax._algorithm._method import Center, Query, Solver
from spsa_jax._algorithm._optimizer import OptaxOptimizer
from spsa_jax._util import _tree
from spsa_jax._util._types import PyTree, node

# The gain, as a share of the parameters' root mean square.
_RELATIVE_GAIN = 0.05
# Beyond this many, draws have rank 1. Below, full draws cost little and learn a little faster.
_FULL_DRAWS = 2**14
# The rate of the running mean that is subtracted from each observation.
_BASELINE = 0.3
# The longest step, as a share of the gain, in root mean square over the coordinates.
_LONGEST_STEP = 1 / 3


def only_estimates(solver: Solver) -> bool:
    """Tell whether a solver returns an estimate of the gradient, and takes no step."""
    return type(solver) is Estimation


def is_default(solver: Solver) -> bool:
    """Tell whether a solver is one of these, which treat the parameters as one set of numbers."""
    return isinstance(solver, Estimation) and isinstance(solver.estimator, _DefaultEstimator)


@node
class _DefaultEstimator(OnePoint):
    """Marks the estimator that nobody chose."""


def default_estimator(params: PyTree) -> Estimator:
    """Return zig-zag with a baseline and the gain ε = 0.05 √(unit² + mean θ²)."""
    size = max(_tree.size(params), 1)
    unit = natural_unit(size)
    gain = distance_gain(_RELATIVE_GAIN * unit, spread=unit * math.sqrt(size))
    # The estimate's mean is (1 + r/2) Σ_ξ ∇Γ with Σ_ξ = ⅔ ς² I. This ς makes it ∇Γ.
    scale = math.sqrt(1.5 / (1 + _BASELINE / 2))
    exploration = zigzag(scale=scale, rank=None if size <= _FULL_DRAWS else 1)
    return _DefaultEstimator(exploration, gain, probes=1, baseline=_BASELINE)


@node
class PlainDescent(Descent):
    """Descent with `optax.sgd`, whose step is a multiple of the estimate."""


@node
class LimitedDescent(PlainDescent):
    """Descent whose steps stay well within its probes.

    One observation cannot tell the effect of the last step from that of the probe. Once steps
    are the longer of the two, each causes a longer one, and the run diverges.
    """

    def update(
        self, center: Center, query: Query, values: jax.Array
    ) -> tuple[PyTree, DescentState]:
        params = center.params
        moved, state = super().update(center, query, values)
        change = jax.tree.map(jnp.subtract, moved, params)
        limit = (_LONGEST_STEP * query.gain) ** 2 * float(_tree.size(params))
        share = jnp.sqrt(limit / jnp.maximum(_tree.squared_norm(change), limit))
        return jax.tree.map(lambda x, c: x + share.astype(c.dtype) * c, params, change), state


def default_descent(params: PyTree, optimizer: optax.GradientTransformation) -> Descent:
    """Return descent along the default estimator, with a limit on the length of a step."""
    return LimitedDescent(default_estimator(params), OptaxOptimizer(optimizer), None)
