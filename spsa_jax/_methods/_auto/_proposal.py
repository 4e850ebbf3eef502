"""Why a step's points were asked for, which is kept until their values are known."""

from __future__ import annotations

from typing import NamedTuple

import jax

from spsa_jax._trees._types import PyTree

# The kinds of step. Checkpoints hold these numbers.
SEARCH = 0  # a sample of the rank search
PROBE = 1  # a point that improves the model's fit
TRIAL = 2  # the minimum of the model within its trust region
# The next three are replications, which observe a point that is already known.
REPEAT = 3  # `Evidence.point`
ANSWER = 4  # the average of the iterates
START = 5  # x0
# The rest are the audit's, and the other searches never see them.
AUDIT_PROBE = 6  # a probe of the mean search
AUDIT_ANSWER = 7  # its average
AUDIT_START = 8  # x0
# In place of a kind: no such step is due.
NONE = -1


class Directions(NamedTuple):
    """The directions of a step. Each field has a leading axis, with a row for each direction.

    Attributes:
      u: The direction, in the units of the search that asked. For the model, u is z.
      length2: ‖u‖².
      radius: ‖ξ‖², standardized to mean 0 and variance 1.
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


class Request(NamedTuple):
    """A `Query` as the searches see it, with its points stacked."""

    points: PyTree
    direction: Proposal
    gain: jax.Array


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
    def is_replication(self) -> jax.Array:
        """Whether it observed a point that was already known."""
        return (self.kind >= REPEAT) & (self.kind <= START)

    @property
    def is_paired(self) -> bool:
        """Whether it has several points, which are compared with each other."""
        return len(self.values) > 1

    @property
    def point(self) -> PyTree:
        """The first point, which is the one that a trial or a replication is about."""
        return jax.tree.map(lambda x: x[0], self.points)

    @property
    def value(self) -> jax.Array:
        """The value at `point`."""
        return self.values[0]

    @property
    def reference_value(self) -> jax.Array:
        """The second value of a paired step: that at θ for a trial, at `x0` for a replication."""
        return self.values[1]

    def decrease(self) -> jax.Array:
        """Return the actual decrease, which `Proposal.decrease` predicted."""
        reference = self.reference_value if self.is_paired else self.proposal.level
        return reference - self.value
