"""Gradient-free optimization in JAX from one observation per step.

After Lauand and Meyn, "Global Convergence and Acceleration for Single Observation Gradient Free
Optimization", arXiv:2509.04424.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from spsa_jax._core._bounds import Box
from spsa_jax._core._exploration import Exploration
from spsa_jax._core._method import Method
from spsa_jax._core._plant import Plant
from spsa_jax._core._result import History, Result
from spsa_jax._core._status import Status
from spsa_jax._core._wrapper import Wrapper
from spsa_jax._drivers._blackbox._checkpoint import OptimizerState
from spsa_jax._drivers._blackbox._minimize import minimize
from spsa_jax._drivers._blackbox._optimizer import Optimizer
from spsa_jax._drivers._blackbox._scipy import scipy_method
from spsa_jax._drivers._blackbox._watching import Report
from spsa_jax._drivers._optax._transforms import estimate_gradient, spsa, value_and_grad
from spsa_jax._drivers._optax._update import SPSAState
from spsa_jax._drivers._optax._upgrade import upgrade
from spsa_jax._drivers._run._batch import RunState
from spsa_jax._drivers._run._run import run, sweep
from spsa_jax._methods._auto._method import auto
from spsa_jax._methods._calibrated._method import calibrated
from spsa_jax._methods._tracking._method import tracking
from spsa_jax._paper._descent import descent
from spsa_jax._paper._estimators import Estimator, one_point, two_point
from spsa_jax._paper._filters import iid, moving_average, zigzag
from spsa_jax._paper._gains import Gain, distance_gain, objective_gain, power_law, state_gain
from spsa_jax._paper._markov import markov
from spsa_jax._paper._sinusoids import sinusoids

if TYPE_CHECKING:
    from spsa_jax import plots as plots
    from spsa_jax import theory as theory

__all__ = [
    "Box",
    "Estimator",
    "Exploration",
    "Gain",
    "History",
    "Method",
    "Optimizer",
    "OptimizerState",
    "Plant",
    "Report",
    "Result",
    "RunState",
    "SPSAState",
    "Status",
    "Wrapper",
    "auto",
    "calibrated",
    "descent",
    "distance_gain",
    "estimate_gradient",
    "iid",
    "markov",
    "minimize",
    "moving_average",
    "objective_gain",
    "one_point",
    "power_law",
    "run",
    "scipy_method",
    "sinusoids",
    "spsa",
    "state_gain",
    "sweep",
    "tracking",
    "two_point",
    "upgrade",
    "value_and_grad",
    "zigzag",
]


def __getattr__(name: str) -> ModuleType:
    # These two load SciPy and matplotlib, so they wait until they are used.
    if name in ("plots", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
