"""Which steps are replications, and of which point."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spsa_jax._methods._auto import _constants as c
from spsa_jax._methods._auto._evidence import Evidence
from spsa_jax._methods._auto._proposal import ANSWER, NONE, REPEAT, START
from spsa_jax._trees import _tree

# A run begins by observing the start so many times, which is the first test for noise.
_FIRST_STARTS = 2
# The place of each replication within a period. The last makes up for a start that never came.
_ANSWER_PLACE = 0
_REPEAT_PLACE = 1
_START_PLACE = 2
_MISSING_START_PLACE = 3


def due(
    evidence: Evidence,
    step: jax.Array,
    *,
    measures_noise: bool | jax.Array,
    has_wide_probes: bool,
    is_idle: jax.Array,
    wanted: jax.Array,
) -> jax.Array:
    """Return the kind of replication that a step is, or `NONE`.

    Args:
      measures_noise: Whether to keep measuring the size of the noise.
      has_wide_probes: Whether the probes stay far worse than their average.
      is_idle: Whether nothing is pending or failing, so that gaps in the record can be made up.
      wanted: A replication that comes before those of the schedule, or `NONE`.
    """
    length = jnp.where(step < c.EARLY_STEPS, c.EARLY_PERIOD, c.REPLICATION_PERIOD)
    period, place = jnp.divmod(step, length)
    scheduled = jnp.where(
        evidence.noisy,
        _due_with_noise(evidence, period, place, measures_noise),
        _due_without_noise(evidence, step, has_wide_probes),
    )
    scheduled = jnp.where((wanted != NONE) & (evidence.observed < np.inf), wanted, scheduled)
    missing_or_scheduled = _tree.first_of(
        (evidence.observed == np.inf, ANSWER),
        (evidence.ties.seen == 0, REPEAT),
        ((evidence.at_start.seen == 0) & (evidence.noisy | (place == _MISSING_START_PLACE)), START),
        otherwise=scheduled,
    )
    return _tree.first_of(
        (step < _FIRST_STARTS, START), (is_idle, missing_or_scheduled), otherwise=scheduled
    )


def _due_with_noise(
    evidence: Evidence, period: jax.Array, place: jax.Array, measures_noise: bool | jax.Array
) -> jax.Array:
    periods_per_start = jnp.where(evidence.z_score() > -c.SIGNIFICANT_GAIN, 1, c.START_PERIOD)
    return _tree.first_of(
        (place == _ANSWER_PLACE, ANSWER),
        ((place == _REPEAT_PLACE) & measures_noise, REPEAT),
        ((place == _START_PLACE) & ((period + 1) % periods_per_start == 0), START),
        otherwise=NONE,
    )


def _due_without_noise(evidence: Evidence, step: jax.Array, has_wide_probes: bool) -> jax.Array:
    is_power_of_two = step & (step - 1) == 0
    checks_noise = is_power_of_two & (step >= c.FIRST_CHECK)
    # Noisy counts often repeat by chance, so they are checked more.
    checks_noise |= evidence.discrete & (step < c.EARLY_STEPS) & (step % 2 == 1)
    # On flat levels too, the probes are far worse than their average.
    average_may_win = (evidence.discrete | has_wide_probes) & evidence.has_best()
    tries_average = average_may_win & ((step + 1) % c.AVERAGE_PERIOD == 0)
    return _tree.first_of((checks_noise, REPEAT), (tries_average, ANSWER), otherwise=NONE)
