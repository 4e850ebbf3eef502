"""The trials of `calibrated`: now and then a step's pair of points tests the gains.

A trial compares its pair with the other points of the same step. So it is never misled by a batch
that is empty, or by a change of batch.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spsa_jax._methods._calibrated._means import Reading
from spsa_jax._trees import _tree
from spsa_jax._trees._tree import ratio

# Where a pair lies. A number from 0 on stands for the last step within that leaf alone.
CLOSE_IN = -1  # One point lies very near the centre, to show jumps, and one on it, to show noise.
ALONG_LAST_STEP = -2  # This is no trial.
FAR_OUT = -3  # This looks for the edge of a plateau.

# Trials take this share of the steps at first.
_FIRST_SHARE = 0.3
# After n steps, there have been this many times √n for each √leaf.
_LATE_TRIALS = 1.5
# With one leaf only noise is tested, as often as if it were this many leaves.
_NOISE_ALONE = 0.1
# The weight of a new trial in the running mean of the noise.
_NOISE_PACE = 0.3
# Noise matters once it is this share of the spread.
_NOISY = 0.3
# The near point lies this many gains out. A smooth loss then changes by far less than this share
# of the spread.
_CLOSE = 1 / 64
_JUMP = 1 / 8
# Ties matter once this share of the latest readings have them. Rounding causes one now and then.
_OFTEN = 0.2
_TIE_PACE = 0.03
# One response may be small by chance. So a leaf is credited with this share of its last one, and
# its first counts this many times.
_KEPT_RESPONSE = 0.8
_FIRST_DOUBT = 8
# A trial widens its leaf at most this many times.
_MOST_WIDENING = 16
# Beyond its reach a leaf is widened only so far that it bends by this share of its slope.
_LINEAR_SHARE = 0.05
# Under ties a pair often shows nothing by chance. This is then the most, up to the leaf's ceiling.
_WIDENING_UNDER_TIES = 3
# A run of flat steps is taken for a plateau once it is this many times the usual distance between
# readings. Until then it may be a run of empty batches.
_PLATEAU_GAPS = 2
# The far pair lies this many gains out at first, and as many times farther whenever it ties.
_LEAP = 4.0
# Beyond this it starts again. The square of such a distance is far from overflow in float32.
_LONGEST_LEAP = 1e12
# A far pair that finds a lower loss widens the gains by this factor.
_PLATEAU_WIDENING = 2


def is_along_new_draw(pair: jax.Array) -> jax.Array:
    """Tell whether a pair lies along the step's first draw, and not along the last step."""
    return (pair == FAR_OUT) | (pair == CLOSE_IN)


def sides(pair: jax.Array) -> jax.Array:
    """Return the multiples of the pair's offset at which the centre and the pair lie."""
    return jnp.where(pair == CLOSE_IN, jnp.array([0, 1, 0]), jnp.array([0, 1, -1]))


class Trials(NamedTuple):
    """The memory of the trials.

    Attributes:
      readings: n, the steps that were not flat.
      flats: The other steps.
      flat_run: Those since the last reading.
      made: The trials so far, far pairs aside.
      ties: The share of the latest readings that had a tie.
      has_jumped: Whether a near point has ever shown a jump.
      leap: How many gains out the next far pair lies.
      noise: A running mean of the change within a close pair, as a share of the spread.
      responses: For each leaf, its largest recent response in a trial, as a share of the spread.
    """

    readings: jax.Array
    flats: jax.Array
    flat_run: jax.Array
    made: jax.Array
    ties: jax.Array
    has_jumped: jax.Array
    leap: jax.Array
    noise: jax.Array
    responses: jax.Array

    @classmethod
    def first(cls, zero: jax.Array, leaves: int) -> Trials:
        """Return the memory before the first step."""
        count = jnp.zeros((), jnp.int32)
        return cls(
            readings=count,
            flats=count,
            flat_run=count,
            made=count,
            ties=zero,
            has_jumped=jnp.zeros((), bool),
            leap=zero + _LEAP,
            noise=zero,
            responses=jnp.zeros(leaves, zero.dtype),
        )

    @property
    def n(self) -> jax.Array:
        """The readings, as a float."""
        return self.readings.astype(self.leap.dtype)

    @property
    def is_noisy(self) -> jax.Array:
        """Whether the loss scatters about as much close to the centre as among the probes."""
        return self.noise > _NOISY

    @property
    def has_ties(self) -> jax.Array:
        return self.ties > _OFTEN

    @property
    def is_coarse(self) -> jax.Array:
        """Whether the loss has ties, jumps or noise, so that narrower probes are no clearer."""
        return self.has_ties | self.has_jumped | self.is_noisy

    @property
    def _reading_rate(self) -> jax.Array:
        """The share of the steps that gave a reading, up to the last one."""
        earlier_flats = (self.flats - self.flat_run).astype(self.leap.dtype)
        return (self.n + 1) / (self.n + 1 + earlier_flats)

    @property
    def _due(self) -> jax.Array:
        """How many trials should have been made by now."""
        late = _LATE_TRIALS * jnp.sqrt((len(self.responses) - 1 + _NOISE_ALONE) * self.n)
        return jnp.ceil(jnp.minimum(_FIRST_SHARE * self.n, late)).astype(self.made.dtype)

    @property
    def _round(self) -> int:
        """The trials in a round: the centre, and each leaf if there are several."""
        leaves = len(self.responses)
        return leaves + 1 if leaves > 1 else 1

    def at_start_of_round(self) -> Trials:
        """Return the memory as if all rounds but the present one had been made."""
        return self._replace(made=jnp.maximum(self._due - 1, 0) // self._round * self._round)

    def next_pair(self) -> jax.Array:
        """Return where the next step's pair lies."""
        is_due = self.made < self._due
        turn = CLOSE_IN + self.made % self._round
        gaps = self.flat_run.astype(self.leap.dtype) * self._reading_rate
        is_plateau = (gaps >= _PLATEAU_GAPS) | (self.readings == 0)
        return jnp.where(is_plateau, FAR_OUT, jnp.where(is_due, turn, ALONG_LAST_STEP))

    def distances(self, pair: jax.Array) -> jax.Array:
        """Return how many gains out a pair lies in each leaf."""
        is_moved = (pair == ALONG_LAST_STEP) | self._is_tried(pair)
        cases = (pair == FAR_OUT, self.leap), (pair == CLOSE_IN, _CLOSE)
        return _tree.first_of(*cases, otherwise=is_moved.astype(self.leap.dtype))

    def _is_tried(self, pair: jax.Array) -> jax.Array:
        return jnp.arange(len(self.responses), dtype=pair.dtype) == pair

    def after_flat(self, pair: jax.Array, reading: Reading) -> tuple[jax.Array, Trials]:
        """Take in a step that gave no reading. Return the factor on all gains, and the memory."""
        is_far = pair == FAR_OUT
        has_lower = is_far & (jnp.min(reading.pair_rises) < 0)
        farther = self.leap * _LEAP**self._reading_rate
        leap = jnp.where(reading.response > 0, jnp.maximum(self.leap / 2, _LEAP), farther)
        leap = jnp.where(leap > _LONGEST_LEAP, _LEAP, leap)
        trials = self._replace(
            flats=self.flats + 1,
            flat_run=self.flat_run + 1,
            leap=jnp.where(is_far, leap, self.leap),
        )
        return jnp.where(has_lower, _PLATEAU_WIDENING, jnp.ones_like(leap)), trials

    def after_reading(
        self,
        pair: jax.Array,
        reading: Reading,
        spread: jax.Array,
        sizes: jax.Array,
        headroom: jax.Array,
        to_ceiling: jax.Array,
    ) -> tuple[jax.Array, Trials]:
        """Take in any other step. Return the factor on each leaf's gain, and the memory.

        A leaf that keeps moving the loss by less than its share of the parameters is widened.

        Args:
          spread: S.
          sizes: The numbers that are probed in each leaf.
          headroom, to_ceiling: Each leaf's reach and ceiling, in units of its gain.
        """
        response = ratio(reading.response, spread)
        fair = jnp.sqrt(sizes / jnp.sum(sizes))
        remembered = jnp.maximum(response, _KEPT_RESPONSE * self.responses)
        doubted = jnp.where(self.made < self._round, _FIRST_DOUBT * response, remembered)
        seen = jnp.maximum(doubted, fair / _MOST_WIDENING)
        # Noise or a tie could make any pair look straight.
        crookedness = abs(reading.bend) + jnp.where(self.is_noisy, self.noise * spread, 0)
        straight = _LINEAR_SHARE * abs(reading.slope_ahead)
        linear = ratio(straight, jnp.maximum(crookedness, straight / _MOST_WIDENING))
        beyond = jnp.where(reading.has_tie, jnp.minimum(to_ceiling, _WIDENING_UNDER_TIES), linear)
        allowed = jnp.maximum(headroom, beyond)
        is_tried = self._is_tried(pair)
        factors = jnp.where(is_tried, jnp.maximum(jnp.minimum(ratio(fair, seen), allowed), 1), 1)

        is_close = pair == CLOSE_IN
        jump, repeat = ratio(abs(reading.pair_rises), jnp.maximum(spread, reading.spread))
        # Noise may be a function of the point. But beside ties, a jump is only a step of the loss.
        noise = jnp.maximum(repeat, jnp.where(reading.has_tie, 0, jump))
        pace = jnp.where(self.made == 0, jnp.ones_like(noise), _NOISE_PACE)
        has_tie = reading.has_tie.astype(self.ties.dtype)
        trials = self.from_near()._replace(
            readings=self.readings + 1,
            flat_run=jnp.zeros_like(self.flat_run),
            made=jnp.where(pair >= CLOSE_IN, self.made + 1, self.made),
            ties=self.ties + jnp.maximum(1 / (self.n + 1), _TIE_PACE) * (has_tie - self.ties),
            has_jumped=self.has_jumped | (is_close & (jump > _JUMP)),
            noise=jnp.where(is_close, self.noise + pace * (noise - self.noise), self.noise),
            responses=jnp.where(is_tried, factors * remembered, self.responses),
        )
        return factors, trials

    def from_near(self) -> Trials:
        """Return the memory with the next far pair at its nearest."""
        return self._replace(leap=jnp.full_like(self.leap, _LEAP))
