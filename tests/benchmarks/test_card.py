"""`make gpu`, rehearsed on the CPU."""

import contextlib
import functools
import math
import os
import time

import jax
import pytest
from cases import finish, start_python

from benchmarks import card
from benchmarks.helpers import card_parts
from benchmarks.helpers.worker import Unfinished, Worker

COMMAND = "import runpy; runpy.run_module('benchmarks.card', run_name='__main__', alter_sys=True)"


@pytest.fixture
def worker():
    with contextlib.closing(Worker()) as worker:
        yield worker


@pytest.mark.slow
def test_every_row_is_filled_in(tmp_path):
    table = tmp_path / "new" / "card.md"
    printed = finish(start_python(COMMAND, "--rehearse", "--output", table))
    assert table.read_text("utf-8") == printed and printed.startswith("## cpu, beside")
    assert printed.count("| agrees |") == 9
    assert printed.count("| met |") + printed.count("| missed |") == 4


@pytest.mark.slow
def test_without_a_gpu_it_says_so_and_fails(tmp_path):
    with pytest.raises(AssertionError, match="finds no GPU"):
        finish(start_python(COMMAND, "--output", tmp_path / "card.md", JAX_PLATFORMS="cpu"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("on_card", "verdict"), [(1.05, "agrees"), (0.8, card.DIFFERS), (math.nan, card.DIFFERS)]
)
def test_the_card_is_compared_with_the_cpu(on_card, verdict):
    def figure(size):
        return {"gpu": on_card, "cpu": 1.0}[jax.default_device.value]

    assert card.agreement(figure, 0.1, card_parts.FULL)[-1] == verdict


def test_a_row_that_goes_wrong_costs_no_other(worker):
    def filled_in(*calls, seconds=600):
        rows = [card.Row(("Name", "Verdict"), "row", functools.partial(*call)) for call in calls]
        lines = []
        is_sound = card.fill_in(rows, worker, time.monotonic() + seconds, lines.append)
        return is_sound, [line.split("|")[2].strip() for line in lines[1:]]

    good = list, ["agrees"]
    assert filled_in((os._exit, 1), ({}.pop, "key"), good) == (
        False,
        [
            "UNFINISHED: its process died",
            "UNFINISHED: KeyError: 'key'",
            "agrees",
        ],
    )
    assert filled_in(good) == (True, ["agrees"])
    assert filled_in((list, [card.DIFFERS]), good) == (False, [card.DIFFERS, "agrees"])
    assert filled_in(good, seconds=0) == (False, ["UNFINISHED: no time was left"])


def test_a_call_that_hangs_is_ended(worker):
    first = worker.call(os.getpid, 600)
    with pytest.raises(Unfinished, match="out of time"):
        worker.call(functools.partial(time.sleep, 10**6), 0.01)
    with pytest.raises(ProcessLookupError):
        os.kill(first, 0)
