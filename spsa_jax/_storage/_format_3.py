"""Bring up to date what format 3 stored of `calibrated`."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._core._custom_method import Wrapped
from spsa_jax._core._method import Query
from spsa_jax._methods._calibrated._calibration import Calibration
from spsa_jax._methods._calibrated._method import UNIT_VARIANCE, CalibratedState, Directions
from spsa_jax._methods._calibrated._trials import ALONG_LAST_STEP
from spsa_jax._trees import _tree
from spsa_jax._trees._types import PyTree


class Calibration3(NamedTuple):
    """The state of `calibrated` in format 3, when it had one gain for all leaves."""

    next_gain: Any
    reach: Any
    has_tied: Any
    step_size: Any
    readings: Any
    spread: Any
    bend: Any
    dip: Any
    signal: Any
    last_direction: Any
    last_slope: Any
    last_drop: Any

    @classmethod
    def like(cls, new: Calibration, probes: int) -> Calibration3:
        """Return the shapes and dtypes of the old state."""
        scalar = new.step_size
        direction = jax.ShapeDtypeStruct((*scalar.shape, probes), scalar.dtype)
        alike = cls(*[scalar] * len(cls._fields))
        return alike._replace(has_tied=new.trials.has_jumped, last_direction=direction)

    def upgraded(self, leaves: int) -> Calibration:
        """Return today's state. Every leaf gets the one gain, and nothing counts as won."""
        gains = jnp.full(leaves, self.next_gain)
        probes = len(self.last_direction)
        new = Calibration.first(jnp.maximum(gains, self.reach), 0 * gains, probes)
        means = new.means._replace(
            lines=self.readings,
            spread=self.spread,
            bend=self.bend,
            dip=self.dip,
            signal=self.signal,
            probe_bend=self.bend,
        )
        ties = jnp.asarray(self.has_tied, gains.dtype)
        trials = new.trials._replace(readings=jnp.int32(self.readings), ties=ties)
        return new._replace(
            gains=gains,
            step_size=self.step_size,
            last_slope=self.last_slope,
            last_drop=self.last_drop,
            means=means,
            trials=trials.at_start_of_round(),
        )


class Directions3(NamedTuple):
    """The direction of its query: the draws, and two limits on the gain."""

    rows: PyTree
    least: Any
    reach: Any


def described(method: Any) -> Any:
    """Return a method's description, with the exploration of `calibrated` as it is now."""
    if method == {"WithLastStep": {}}:
        return {"Exploration": {"distribution": "uniform", "rank": 1, "scale": None}}
    if isinstance(method, dict):
        return {name: described(part) for name, part in method.items()}
    return method


def differs(tree: PyTree) -> bool:
    """Tell whether the state of a run had another layout in format 3."""
    return bool(_tree.parts_of_type(tree, CalibratedState))


def as_stored(tree: PyTree, probes: int) -> PyTree:
    """Return a tree with the structure, shapes and dtypes that `tree` had in format 3."""

    def with_last_draws(xi: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((2 * probes, *x.shape[1:]), x.dtype), xi)

    def old(new: Any) -> Any:
        if isinstance(new, CalibratedState):
            return Calibration3.like(new.calibration, probes)
        direction = new.direction
        if isinstance(direction, Directions):
            return new._replace(direction=Directions3(direction.rows, new.gain, new.gain))
        if isinstance(direction, Wrapped):
            inner = Wrapped(with_last_draws(direction.xi), old(direction.query))
            return new._replace(direction=inner)
        return new._replace(direction=with_last_draws(direction))

    return _tree.map_parts(old, tree, CalibratedState | Query)


def upgraded(stored: PyTree, params: PyTree) -> PyTree:
    """Undo `as_stored`. The last step's direction was not kept, so a trial comes next."""

    def own_draws(xi: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[len(x) // 2 :] / UNIT_VARIANCE, xi)

    def new(old: Any) -> Any:
        if isinstance(old, Calibration3):
            no_step = jax.tree.map(jnp.zeros_like, params)
            return CalibratedState(old.upgraded(len(jax.tree.leaves(params))), no_step)
        direction = old.direction
        if isinstance(direction, Directions3):
            return old._replace(direction=Directions(direction.rows, jnp.int32(ALONG_LAST_STEP)))
        if isinstance(direction, Wrapped):
            return old._replace(direction=Wrapped(own_draws(direction.xi), new(direction.query)))
        return old._replace(direction=own_draws(direction))

    return _tree.map_parts(new, stored, Calibration3 | Query)
