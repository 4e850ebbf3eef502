"""A small draw of the contract that every method which needs no tuning must keep.

`benchmarks/contract.py` states the contract, and runs a larger draw.
"""

import functools

import pytest

from benchmarks.contract import METHODS, UNCHANGED, Trial
from benchmarks.helpers.contract_changes import CHANGES, Form
from benchmarks.helpers.contract_problems import KINDS

SEED, COUNT = 0, 6
# Each pair of a form and a kind is a program to compile, so each rarer form gets one kind.
KINDS_OF_FORM = {
    Form.PLAIN: list(KINDS),
    Form.GRADIENT: ["network"],
    Form.IDLE_LEAF: ["regression"],
    Form.STACKED: ["network"],
    Form.MASKED: ["smooth"],
}
CASES = [(kind, UNCHANGED) for kind in KINDS]
CASES += [(kind, name) for name, change in CHANGES.items() for kind in KINDS_OF_FORM[change.form]]
CASES = [("calibrated", *case) for case in sorted(CASES)]
# The manual names the changes that `tracking` does not withstand. With one observation a step, a
# cold start on minibatches is slow, so there only what could spoil a warm one is tried.
BEYOND_TRACKING = "bias / 100", "bias + 300"
CASES += [
    ("tracking", "smooth", name) for name in [UNCHANGED, *CHANGES] if name not in BEYOND_TRACKING
]
CASES += [("tracking", "regression", name) for name in ("mostly empty", "freeze", "momentum")]


@functools.cache
def trial(method, kind):
    return Trial(METHODS[method], kind, SEED, COUNT)


# In this order a worker's share of the tests needs few of the programs.
@pytest.mark.parametrize(("method", "kind", "change"), CASES)
def test_it_learns_as_well_and_does_no_harm(method, kind, change):
    verdicts = trial(method, kind).verdicts(change)
    broken = {start: v for start, v in verdicts.items() if not (v.learns and v.is_safe)}
    assert not broken, str(broken)
