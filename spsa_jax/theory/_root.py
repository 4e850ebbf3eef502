"""Finding the root θ* of a mean field. Lengths are judged against the gain ε."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spsa_jax.theory._field import Moments

# The step of the finite differences, in gains.
WIDTH = 1 / 16
# A Newton step this short, in gains, means near the root; and at it.
_NEAR, _AT = 1e-2, 1e-9
# Directions this much flatter than the steepest count as flat.
FLAT = 1e-11
_MOST_STEPS = 1000


class Root(NamedTuple):
    """θ*, the Jacobian A* there, and the Newton step that rounding or sampling left over."""

    theta: np.ndarray
    jacobian: np.ndarray
    remainder: np.ndarray


def abscissa(jacobian: np.ndarray) -> float:
    """Return the largest real part of an eigenvalue."""
    return float(np.linalg.eigvals(jacobian).real.max())


def _length(vector: np.ndarray) -> float:
    return float(abs(vector).max())


def _near_root(
    theta: np.ndarray, drift: np.ndarray, jacobian: np.ndarray, gain: float
) -> Root | None:
    step = -np.linalg.pinv(jacobian, FLAT) @ drift
    unexplained = _length(drift + jacobian @ step)
    near = _length(step) <= _NEAR * gain and unexplained <= _AT * gain * _length(jacobian)
    return Root(theta, jacobian, step) if near else None


def approach(moments: Moments, theta: np.ndarray, *, attracting: bool) -> Root | None:
    """Return a point near a root, or None if there is none to be found from `theta`.

    If `attracting`, this follows the mean flow dθ/dt = f̄(θ), as a run would, by implicit Euler
    steps that lengthen into Newton steps while the linear model holds. Otherwise it takes damped
    Newton steps, which find maxima and saddles too.
    """
    drift, stride = moments.mean(theta), 0.0
    duration = moments.gain(theta) / max(_length(drift), 1e-300) if attracting else 1.0
    for _ in range(_MOST_STEPS):
        gain = moments.gain(theta)
        # After a long stride, wider differences see past ripples and rounding.
        jacobian = moments.jacobian(theta, WIDTH * max(gain, stride))
        if not np.isfinite(jacobian).all():
            if stride <= gain:
                return None
            stride = 0.0
            continue
        if stride <= gain and (root := _near_root(theta, drift, jacobian, gain)):
            return root
        if attracting and (growth := abscissa(jacobian)) > 0:
            duration = min(duration, 0.5 / growth)
        for _ in range(60):
            damping = np.eye(len(theta)) if attracting else -jacobian
            inverse = np.linalg.pinv(damping / duration - jacobian)
            step = inverse @ drift
            arrival = moments.mean(theta + step)
            if _length(inverse @ (arrival - drift - jacobian @ step)) <= 0.3 * _length(step):
                break
            duration /= 3
        else:
            return None
        if stride <= gain and np.array_equal(theta + step, theta):
            return None
        theta, drift, stride, duration = theta + step, arrival, _length(step), 2 * duration
    return None


def polish(moments: Moments, start: Root, width: float) -> Root | None:
    """Go from near a root to the root, by Newton steps that reuse a Jacobian while it serves."""
    theta, jacobian, root = start.theta, start.jacobian, None
    drift = moments.mean(theta)
    for _ in range(5):
        gain, inverse, before = moments.gain(theta), np.linalg.pinv(jacobian, FLAT), theta
        for _ in range(40):
            step = -inverse @ drift
            arrival = moments.mean(theta + step)
            if not _length(inverse @ arrival) < _length(step):
                break
            theta, drift = theta + step, arrival
            if _length(step) <= _AT * gain:
                break
        if root is not None and _length(theta - before) <= _AT * gain:
            break
        jacobian = moments.jacobian(theta, width * gain)
        if not np.isfinite(jacobian).all() or not np.isfinite(drift).all():
            return None
        root = _near_root(theta, drift, jacobian, gain)
        if root is not None and _length(root.remainder) <= _AT * gain:
            break
    return root
