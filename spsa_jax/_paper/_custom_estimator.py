"""An estimator of the user's own, made into a pytree."""

from __future__ import annotations

import jax
import numpy as np

from spsa_jax._core._exploration import Exploration
from spsa_jax._paper._estimators import Estimator, OnePoint, TwoPoint, read_parts
from spsa_jax._paper._gains import Gain
from spsa_jax._tracing._user_code import StagedCode, UserCode
from spsa_jax._trees import _tree
from spsa_jax._trees._types import Call, PyTree, node, static
from spsa_jax._user import _checks


@node
class _EstimatorCode(UserCode):
    """The functions of a subclass of `Estimator`, with their results checked."""

    user: Estimator = static()

    def init(self) -> PyTree:
        return self.user.init()

    def difference(self, state: PyTree, values: jax.Array) -> tuple[jax.Array, PyTree]:
        who = f"`{type(self.user).__name__}.difference`"
        delta, after = _checks.pair(who, "(Δ, state)", self.user.difference(state, values))
        delta = _checks.like(f"The Δ that {who} returns", delta, values[0])
        return delta, _checks.like(f"The state that {who} returns", after, state)

    def staged(self, params: PyTree) -> StagedCode:
        role = f"`{type(self.user).__name__}`"
        dtype = _tree.working_dtype(params)
        values = np.zeros((len(self.user.stencil), self.user.probes), dtype)
        init = self.stage(role, lambda: _tree.as_state(self.init(), dtype))
        difference = self.stage(role, self.difference, init.output_shapes(), values)
        return StagedCode.of(init=init, difference=difference)


@node
class CustomEstimator(Estimator):
    """A subclass of `Estimator`, as a pytree."""

    exploration: Exploration
    gain: Gain
    probes: int = static()
    code: _EstimatorCode | StagedCode
    stencil: tuple[float, ...] = static()

    def call(self) -> Call:
        return "Estimator", {name: part for name, part in vars(self).items() if name != "code"}

    def init(self) -> PyTree:
        return self.code.init()

    def difference(self, state: PyTree, values: jax.Array) -> tuple[jax.Array, PyTree]:
        return self.code.difference(state, values)


def as_estimator(estimator: Estimator) -> Estimator:
    """Return an estimator as a pytree, and refuse anything else."""
    _checks.instance("estimator", estimator, Estimator, "`one_point(...)` or `two_point(...)`")
    if type(estimator) in (OnePoint, TwoPoint, CustomEstimator):
        return estimator
    parts = read_parts(estimator.exploration, estimator.gain, estimator.probes)
    stencil = tuple(_checks.finite("stencil", multiple) for multiple in estimator.stencil)
    return CustomEstimator(*parts, _EstimatorCode(estimator), stencil)
