"""Finding the root θ* of a mean field. Lengths are measured in gains, ε(θ)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spsa_jax.theory._moments import Moments

# The step of the finite differences, in gains. It is short beside the gain, over which f̄ is
# smooth, and long enough to keep rounding and sampling error small.
DIFFERENCE_STEP = 1 / 16
# A direction this much flatter than the steepest counts as flat: its slope may be all rounding.
FLAT = 1e-11
# From a Newton step this short, in gains, Newton's method converges without damping.
_NEAR_ROOT = 1e-2
# A distance this short, in gains, counts as none.
_TOLERANCE = 1e-9
# A step is accepted if the linear model's error would change it by no more than this share.
_MODEL_ERROR = 0.3
# The duration of a step grows by one factor after a success, and shrinks by the other on a failure.
_GROWTH = 2
_SHRINKAGE = 3
# An implicit Euler step is singular at a duration of 1/λ, where λ is the rate at which the flow
# leaves an unstable point. Steps take no more than this share of that duration.
_SHARE_OF_ESCAPE_TIME = 0.5
# Stands in for a drift of exactly zero in a division.
_TINY = 1e-300

# The loops below end much sooner if there is a root. These limits end them if there is none.
_MOST_FLOW_STEPS = 1000
_MOST_BACKTRACKS = 60
_MOST_JACOBIANS = 5
_MOST_CHORD_STEPS = 40


class Root(NamedTuple):
    """θ*, the Jacobian A* there, and the Newton step that rounding or sampling left over."""

    theta: np.ndarray
    jacobian: np.ndarray
    remainder: np.ndarray


class _Point(NamedTuple):
    """θ, and the mean field f̄(θ)."""

    theta: np.ndarray
    drift: np.ndarray


class _Move(NamedTuple):
    """Where an accepted step arrived, how long it was, and how long it followed the flow."""

    arrival: _Point
    length: float
    duration: float


def spectral_abscissa(jacobian: np.ndarray) -> float:
    """Return the largest real part of an eigenvalue."""
    return float(np.linalg.eigvals(jacobian).real.max())


def approach(moments: Moments, theta: np.ndarray, *, attracting: bool) -> Root | None:
    """Return a point near a root, or None if there is none to be found from `theta`.

    If `attracting`, this follows the mean flow dθ/dt = f̄(θ), as a run would, by implicit Euler
    steps that lengthen into Newton steps while the linear model holds (pseudo-transient
    continuation). Otherwise it takes damped Newton steps, which find maxima and saddles too.
    """
    point = _point(moments, theta)
    stride = 0.0
    # The first step along the flow is about one gain long.
    duration = moments.gain(theta) / max(_max_norm(point.drift), _TINY) if attracting else 1.0
    for _ in range(_MOST_FLOW_STEPS):
        gain = moments.gain(point.theta)
        # After a long stride, wider differences see past ripples and rounding.
        is_local = stride <= gain
        jacobian = moments.jacobian(point.theta, DIFFERENCE_STEP * max(gain, stride))
        if not np.isfinite(jacobian).all():
            if is_local:
                return None
            stride = 0.0
            continue
        root = _as_root(point, jacobian, gain) if is_local else None
        if root is not None:
            return root
        move = _backtrack(moments, point, jacobian, duration, attracting)
        if move is None:
            return None
        if is_local and np.array_equal(move.arrival.theta, point.theta):
            return None
        point = move.arrival
        stride = move.length
        duration = _GROWTH * move.duration
    return None


def _backtrack(
    moments: Moments, point: _Point, jacobian: np.ndarray, duration: float, attracting: bool
) -> _Move | None:
    """Shorten a step until the linear model holds along it. Return None if it never does."""
    if attracting:
        damping = np.eye(len(jacobian))
        escape_rate = spectral_abscissa(jacobian)
        if escape_rate > 0:
            duration = min(duration, _SHARE_OF_ESCAPE_TIME / escape_rate)
    else:
        damping = -jacobian
    for _ in range(_MOST_BACKTRACKS):
        inverse = np.linalg.pinv(damping / duration - jacobian)
        step = inverse @ point.drift
        arrival = _point(moments, point.theta + step)
        model_error = arrival.drift - point.drift - jacobian @ step
        if _max_norm(inverse @ model_error) <= _MODEL_ERROR * _max_norm(step):
            return _Move(arrival, _max_norm(step), duration)
        duration /= _SHRINKAGE
    return None


def polish(moments: Moments, start: Root, difference_step: float) -> Root | None:
    """Go from near a root to the root, by Newton steps that reuse a Jacobian while it serves."""
    point = _point(moments, start.theta)
    jacobian = start.jacobian
    root = None
    for _ in range(_MOST_JACOBIANS):
        gain = moments.gain(point.theta)
        tolerance = _TOLERANCE * gain
        before = point.theta
        point = _chord_steps(moments, point, jacobian, tolerance)
        if root is not None and _max_norm(point.theta - before) <= tolerance:
            break
        jacobian = moments.jacobian(point.theta, difference_step * gain)
        if not np.isfinite(jacobian).all() or not np.isfinite(point.drift).all():
            return None
        root = _as_root(point, jacobian, gain)
        if root is not None and _max_norm(root.remainder) <= tolerance:
            break
    return root


def _chord_steps(moments: Moments, point: _Point, jacobian: np.ndarray, tolerance: float) -> _Point:
    """Take Newton steps with one Jacobian, for as long as they get shorter."""
    inverse = np.linalg.pinv(jacobian, FLAT)
    for _ in range(_MOST_CHORD_STEPS):
        step = -inverse @ point.drift
        arrival = _point(moments, point.theta + step)
        contracts = _max_norm(inverse @ arrival.drift) < _max_norm(step)
        if not contracts:
            break
        point = arrival
        if _max_norm(step) <= tolerance:
            break
    return point


def _as_root(point: _Point, jacobian: np.ndarray, gain: float) -> Root | None:
    """Return the point as a root, if a short Newton step would remove all of its drift."""
    step = -np.linalg.pinv(jacobian, FLAT) @ point.drift
    is_short = _max_norm(step) <= _NEAR_ROOT * gain
    # No step removes a drift along a flat direction.
    residual = _max_norm(point.drift + jacobian @ step)
    is_solved = residual <= _TOLERANCE * gain * _max_norm(jacobian)
    return Root(point.theta, jacobian, step) if is_short and is_solved else None


def _point(moments: Moments, theta: np.ndarray) -> _Point:
    return _Point(theta, moments.mean(theta))


def _max_norm(array: np.ndarray) -> float:
    return float(abs(array).max())
