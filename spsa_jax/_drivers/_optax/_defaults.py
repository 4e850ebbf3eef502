"""What the optax front end does when it is given no estimator."""

from __future__ import annotations

import math

import optax

from spsa_jax._core._method import Solver
from spsa_jax._methods._limited import LimitedDescent
from spsa_jax._paper._descent import Descent, Estimation
from spsa_jax._paper._estimators import Estimator, OnePoint
from spsa_jax._paper._filters import zigzag
from spsa_jax._paper._gains import distance_gain, natural_unit
from spsa_jax._paper._optimizer import OptaxOptimizer
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree, node

# The gain, as a share of the parameters' root mean square.
_RELATIVE_GAIN = 0.05
# Beyond this many, draws have rank 1. Below, full draws cost little and learn a little faster.
_FULL_DRAWS = 2**14
# The rate of the running mean that is subtracted from each observation.
_BASELINE = 0.3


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


def default_descent(params: PyTree, optimizer: optax.GradientTransformation) -> Descent:
    """Return descent along the default estimator, with a limit on the length of a step."""
    size = max(_tree.size(params), 1)
    return LimitedDescent(default_estimator(params), OptaxOptimizer(optimizer), None, size=size)
