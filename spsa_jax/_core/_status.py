"""How a run stands, and what to do about it."""

from __future__ import annotations

import enum

import numpy as np


class Status(enum.IntEnum):
    """The codes in `Result.status`. Each one's `message` says what it means."""

    OK = 0
    DIVERGED = 1
    NOT_FINITE = 2
    BAD_GAIN = 3
    BELOW_FLOOR = 4
    BAD_START = 5
    UNRESOLVED = 6
    STOPPED = 7
    STALLED = 8
    CONVERGED = 9
    WORSE = 10

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


# `Status.OK` as the arrays of a run hold it.
OK = np.int32(Status.OK)

_CALM = (
    "use a state-dependent gain (`distance_gain`), a smaller step size (`cap` of `power_law`), "
    "or `auto()`."
)

_MESSAGES = {
    Status.STOPPED: "Stopped by the callback.",
    Status.CONVERGED: "Reached the tolerance `tol`.",
    Status.OK: "Took every step that was asked for.",
    Status.DIVERGED: f"Diverged: the iterate or its objective overflowed. To prevent it, {_CALM}",
    Status.NOT_FINITE: (
        "The objective returned NaN or infinity many times in a row. If it is undefined there, "
        "set `bounds` or move `x0`. If it was only out of order, carry on with `state=` or "
        f"`checkpoint=`. If the run diverged, {_CALM}"
    ),
    Status.WORSE: (
        "The loss at the probes ended higher than it began, by far more than its noise explains. "
        "Use a smaller step size, and give `one_point` a `baseline` if the loss is far from 0. "
        "Check that each value belongs to the point it is told for, and that the gain has not "
        "grown too wide."
    ),
    Status.BAD_GAIN: "The `gain` was not greater than 0. Check its schedule or `state_gain`.",
    Status.BELOW_FLOOR: (
        "The objective returned a value below the `floor` of `objective_gain`. Lower `floor`."
    ),
    Status.BAD_START: (
        "`x0` is not finite or lies outside `bounds`, or `scale` is not finite and above 0."
    ),
    Status.UNRESOLVED: (
        "The gain is too small to change the parameters at their precision. "
        "Use a larger gain, float64, or parameters of smaller magnitude."
    ),
    Status.STALLED: (
        "The parameters have ceased to move. Under `tracking`, the values or an input no longer "
        "change: check the sensor and the actuator, and whether the objective is flat there or "
        "`max_gain` is below the precision of the parameters. "
        "Otherwise the updates are too small for half precision: keep the parameters in float32 "
        "and cast them inside the loss, or use `spsa`, which carries what rounding drops."
    ),
}
