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


@functools.cache
def trial(method, kind):
    return Trial(METHODS[method], kind, SEED, COUNT)


# In this order a worker's share of the tests needs few of the programs.
@pytest.mark.parametrize(("kind", "change"), sorted(CASES))
@pytest.mark.parametrize("method", METHODS)
def test_it_learns_as_well_and_does_no_harm(method, kind, change):
    verdicts = trial(method, kind).verdicts(change)
    broken = {start: v for start, v in verdicts.items() if not (v.learns and v.is_safe)}
    assert not broken, str(broken)
