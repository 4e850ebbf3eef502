"""The `spsa-jax` command."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from spsa_jax._cli import _main, _paper, _reproduce
from spsa_jax._cli._paper import Size

pytestmark = pytest.mark.optimized

TINY = _reproduce.Plan(Size(8, 200), Size(8, 20_000), Size(8, 3000), Size(8, 3000))


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def points_in_view(ax):
    data = [line.get_xydata() for line in ax.lines if line.get_transform() == ax.transData]
    points = np.vstack([np.empty((0, 2)), *data])
    low, high = np.sort([ax.get_xlim(), ax.get_ylim()]).T
    return np.sum(np.all((low <= points) & (points <= high), axis=1))


@pytest.mark.slow
def test_reproduce_writes_what_it_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_reproduce, "QUICK", TINY)
    figures = []
    savefig = Figure.savefig

    def keep_and_save(figure, path):
        figures.append(figure)
        savefig(figure, path)

    monkeypatch.setattr(Figure, "savefig", keep_and_save)
    assert _main.main(["reproduce", "--quick", "--seed", "3"]) == 0
    folder = tmp_path / "results"
    printed = capsys.readouterr().out
    assert {path.name for path in folder.iterdir()} == set(_reproduce.FILES)
    assert len(figures) == len(list(folder.glob("*.png")))
    assert all(points_in_view(ax) >= 8 for figure in figures for ax in figure.axes)
    assert printed.isascii()

    points = read(folder / "figure2.csv")
    summary = json.loads((folder / "summary.json").read_text())
    iid, zigzag = (row for row in points if row["eps"] == "0.1")
    # These limits take float64, which the command must turn on for itself.
    assert summary["theta_opt"] == pytest.approx(0.1918159289, abs=1e-10)
    assert float(iid["gradient_variance_limit"]) == pytest.approx(2528.67, rel=1e-5)
    assert float(zigzag["gradient_variance_limit"]) == pytest.approx(0.0769956, rel=1e-5)
    ratio = float(iid["gradient_variance"]) / float(zigzag["gradient_variance"])
    assert summary["variance_ratio"]["0.1"] == ratio and f"{ratio:,.0f}" in printed
    assert summary["seed"] == 3 and len(points) == 12

    starts = [row["theta"] for row in read(folder / "figure1_paths.csv") if row["step"] == "0"]
    assert starts[:4] == starts[4:] and len(set(starts)) == 4


def test_the_default_is_the_papers_size(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(_reproduce, "reproduce", lambda *arguments: calls.append(arguments))
    assert _main.main(["reproduce", "--out", str(tmp_path / "a" / "b")]) == 0
    ((folder, plan, seed),) = calls
    assert folder.is_dir() and seed == 0
    assert (plan.figure1.runs, plan.figure2) == (1000, (100, 500_000))


@pytest.mark.parametrize("out", ["file", "file/below", "folder"])
def test_a_folder_that_cannot_be_written_is_found_first(out, tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    (tmp_path / "folder" / "rate.png").mkdir(parents=True)
    assert _main.main(["reproduce", "--out", str(tmp_path / out)]) == 1
    printed = capsys.readouterr()
    assert not printed.out and out in printed.err and "--out" in printed.err
    assert (tmp_path / "file").read_text() == "kept"


def test_ctrl_c(tmp_path, monkeypatch, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(_paper, "divergence", interrupt)
    assert _main.main(["reproduce", "--out", str(tmp_path)]) == 130
    assert "interrupted" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "reproduce"), (["reproduce", "--seed", "-1"], "whole number"), (["fly"], "reproduce")],
)
def test_bad_arguments(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        _main.main(arguments)
    assert message in capsys.readouterr().err


def test_help_names_every_option_and_file():
    command = [sys.executable, "-m", "spsa_jax", "reproduce", "--help"]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert all(word in text for word in ("--quick", "--out", "--seed", *_reproduce.FILES))
