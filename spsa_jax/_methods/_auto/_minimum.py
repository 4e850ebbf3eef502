"""Whether a model that has stopped gaining stands at a minimum, or only at a kink or in a stall."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._local import Local
from spsa_jax._methods._auto._model import Model
from spsa_jax._methods._auto._numerics import epsilon, largest, product, rounding
from spsa_jax._methods._auto._search import Search
from spsa_jax._trees import _tree


def is_dead_end(model: Model, scale: jax.Array) -> jax.Array:
    """Tell whether rounding leaves the model nothing more to gain."""
    fits_exactly = model.sizes.misfit <= c.LEVEL_ROUNDINGS * rounding(model.level)
    return fits_exactly | _has_collapsed(model, scale)


def distance_bound(local: Local, search: Search, evidence: Evidence, scale: jax.Array) -> jax.Array:
    """Return how far a minimum may be from a θ that does not move.

    Without noise, the model holds θ at the best point whether that is a minimum or not. Either the
    fit shows one there, or the rank search must come to rest without finding a lower point.
    """
    low, high = search.recent.extremes()
    is_flat = search.recent.is_full() & (high - low <= c.LEVEL_ROUNDINGS * rounding(low))
    by_search = _tree.first_of(
        (local.leads, np.inf), (is_flat, 0), otherwise=largest(search.widths)
    )
    is_held = evidence.has_best() & (local.leads | ~local.kinked)
    return jnp.where(is_held, jnp.minimum(_distance_by_model(local.model, scale), by_search), 0)


def _distance_by_model(model: Model, scale: jax.Array) -> jax.Array:
    """Return the distance to the model's minimum, or ∞ if it shows none or fits badly."""
    change = jnp.linalg.norm(model.gradient) + jnp.linalg.norm(model.hessian)
    is_close_fit = model.sizes.misfit <= c.SMOOTH * change
    # In a region that has collapsed, a kink too is within rounding.
    is_rounding = model.sizes.misfit <= c.ROUNDINGS * rounding(model.level)
    is_smooth = is_close_fit | (is_rounding & ~_has_collapsed(model, scale))
    return _tree.first_of(
        (~is_smooth, np.inf),
        (model.decrease == 0, 0),
        (jnp.linalg.norm(model.step) < c.INTERIOR, largest(product(model.frame, model.step))),
        otherwise=np.inf,
    )


def _has_collapsed(model: Model, scale: jax.Array) -> jax.Array:
    """Tell whether the region is too narrow for curvature to show above rounding."""
    return model.gain(scale) < math.sqrt(epsilon(scale))
