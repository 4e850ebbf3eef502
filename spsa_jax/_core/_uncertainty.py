"""How far an answer may be off, and the quantiles that make an interval of that."""

from __future__ import annotations

import functools
import math

from spsa_jax._trees._types import PyTree, node, static


@node
class Uncertainty:
    """How far an answer may be off.

    Attributes:
      scale: For each coordinate, what a quantile multiplies. NaN where nothing can be said.
      law: The law of the error over `scale`: "normal" or "random scaling".
      reason: Why a scale may be NaN, and the remedy.
    """

    scale: PyTree
    law: str = static()
    reason: str = static()

    def quantile(self, level: float) -> float:
        """Return the multiple of `scale` within which the error lies with probability `level`."""
        return _quantile(self.law, level)


@functools.cache
def _quantile(law: str, level: float) -> float:
    from scipy import integrate, optimize, special  # slow to import

    if law == "normal":
        return float(math.sqrt(2) * special.erfinv(level))

    # Craig's form of the normal tail, with E exp(−z² V/2) = √(z/sinh z) for V = ∫ bridge².
    def transform(angle: float, t: float) -> float:
        z = t / math.sin(angle)
        return math.sqrt(2 * z * math.exp(-z) / -math.expm1(-2 * z))

    def tail(t: float) -> float:
        integral, _ = integrate.quad(transform, 0, math.pi / 2, (t,))
        return integral * 2 / math.pi

    return optimize.brentq(lambda t: tail(t) - (1 - level), level / 100, 200)
