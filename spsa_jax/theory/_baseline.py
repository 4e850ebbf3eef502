"""What a baseline does to the mean and the variance. docs/mathematics.md has the derivation.

Summed over the steps, the observation of probe t is multiplied not by its own ξ, but by that less a
share of every later step's. That is Σ_u c[p, u] W[t + u], where p is the probe's place in its step.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from spsa_jax.theory._integration import Rule


def coefficients(weights: Sequence[Any], rate: Any, probes: int, offsets: np.ndarray) -> Any:
    """Return c[p, u] for each place p and each of the offsets u."""

    def share_of_direction(offset: np.ndarray) -> Any:
        later = (np.arange(probes)[:, None] + offset) // probes
        decay = (1 - rate) ** np.maximum(later - 1, 0)
        return (offset == 0) * 1.0 - (later > 0) * 1.0 * decay * rate / probes

    return sum(weight * share_of_direction(offsets + m) for m, weight in enumerate(weights))


def own_coefficients(weights: Sequence[Any], rate: Any, probes: int) -> Any:
    """Return c[p, −m], for the draws W[t − m] of the probe itself."""
    return coefficients(weights, rate, probes, -np.arange(len(weights)))


def long_run_covariance(
    rule: Rule, values: np.ndarray, noise: float, weights: Sequence[float], rate: float, probes: int
) -> np.ndarray:
    """Return ε² Σ_CLT, given the objective at each row of a rule that has its draws."""
    taps = len(weights)
    y = values - rule.weights @ values
    draws = np.split(np.asarray(rule.xi), taps + 1, axis=1)[1:]
    of_draw = np.mean(list(map(rule.second_moment, draws)), axis=0)
    terms = [y[:, None] * draw for draw in draws]
    terms = [term - rule.weights @ term for term in terms]

    own = own_coefficients(weights, rate, probes)
    offsets = np.arange(2 * (probes + taps))
    ahead = coefficients(weights, rate, probes, offsets)
    # From here on each step's coefficients are 1 − r times those of the step before.
    repeats = np.where(offsets >= len(offsets) - probes, 1 / (rate * (2 - rate)), 1)

    # Half of the lag 0, and the positive lags. The transpose is the rest.
    half = noise**2 * (np.sum(own**2) + np.sum((ahead**2 * repeats)[:, 1:])) / 2 * of_draw
    for lag in range(taps):
        share = 1 if lag else 0.5
        own_later, ahead_later = (np.roll(c, -lag, axis=0) for c in (own, ahead))
        for m, n in itertools.product(range(taps), repeat=2):
            moment = (terms[m].T * rule.weights) @ rule.earlier(terms[n], lag)
            half += share * (own_later[:, m] @ own[:, n]) * moment

        y_earlier = rule.weights * rule.earlier(y[:, None], lag)[:, 0]
        shared = (ahead * repeats)[:, lag + 1 :] * ahead_later[:, 1 : len(offsets) - lag]
        half += share * shared.sum() * (y @ y_earlier) * of_draw
        for m, n in itertools.product(range(taps), range(lag)):
            half += (own_later[:, m] @ ahead[:, lag - n]) * (terms[m].T * y_earlier) @ draws[n]
    return (half + half.T) / probes**2
