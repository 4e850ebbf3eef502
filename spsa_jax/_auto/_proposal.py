"""Why a step's points were asked for, which is kept until their values are known."""

from __future__ import annotations

from typing import NamedTuple

import jax

from spsa_jax._util._types import PyTree

# The kinds of step. Checkpoints hold these numbers. The first is the rank search's, the next two
# are the model's, and the last three are audits.
SEARCH, PROBE, TRIAL, REPEAT, ANSWER, START = range(6)


class Directions(NamedTuple):
    """A step's directions u, their ‖u‖², and ‖ξ‖² standardized, each on a leading axis.

    They are in the units of the search that asked. For the model, u is z.
    """

    u: PyTree
    length2: jax.Array
    radius: jax.Array


class Proposal(NamedTuple):
    """What was known when a step was asked for. A late result is judged against this.

    Attributes:
      kind: One of the kinds above.
      directions: The way from the centre to the points.
      level: The objective at the model's centre.
      decrease: How much lower the model expected the first point to be than `level`, or with
        several points than the second.
      share: 1 over the number of steps in flight, itself included.
    """

    kind: jax.Array
    directions: Directions
    level: jax.Array
    decrease: jax.Array
    share: jax.Array

    @property
    def pending(self) -> jax.Array:
        """The other steps that were in flight."""
        return 1 / self.share - 1


class Step(NamedTuple):
    """A step that has been evaluated.

    Attributes:
      proposal, gain: Why it was asked for, and the gain then in use.
      points, values: What was observed.
      shares_seed: Whether the points had common random numbers.
    """

    proposal: Proposal
    gain: jax.Array
    points: PyTree
    values: jax.Array
    shares_seed: bool

    @property
    def kind(self) -> jax.Array:
        """The kind of step."""
        return self.proposal.kind

    @property
    def is_paired(self) -> bool:
        """Whether it has several points, which are compared with each other."""
        return len(self.values) > 1

    def decrease(self) -> jax.Array:
        """Return what `Proposal.decrease` predicted, as it turned out."""
        reference = self.values[1] if self.is_paired else self.proposal.level
        return reference - self.values[0]
