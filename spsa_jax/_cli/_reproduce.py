"""The main job: run the paper's experiments, write their figures and numbers, print a summary."""

from __future__ import annotations

import importlib.metadata
import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax

from spsa_jax._cli import _figures, _paper, _tables
from spsa_jax._cli._paper import Averages, Size
from spsa_jax._cli._tables import Row, Table, column


class Plan(NamedTuple):
    """The size of each experiment."""

    figure1: Size
    figure2: Size
    bias: Size
    rate: Size


FULL = Plan(
    figure1=Size(runs=1000, steps=20_000),
    figure2=Size(runs=100, steps=500_000),
    bias=Size(runs=100, steps=60_000),
    rate=Size(runs=200, steps=90_000),
)
QUICK = Plan(
    figure1=Size(runs=200, steps=2000),
    figure2=Size(runs=24, steps=50_000),
    bias=Size(runs=24, steps=12_000),
    rate=Size(runs=48, steps=24_000),
)

FILES = (
    "figure1.csv",
    "figure1_paths.csv",
    "figure2.csv",
    "figure2_theory.csv",
    "figure2_smaller_steps.csv",
    "bias.csv",
    "bias_theory.csv",
    "rate.csv",
    "figure1.png",
    "figure2.png",
    "bias.png",
    "rate.png",
    "summary.json",
)

# Zig-zag's variance is so much smaller that it needs decimals.
_DECIMALS = {"i.i.d.": 0, "zig-zag": 4}


def reproduce(folder: Path, plan: Plan, seed: int) -> None:
    """Run every experiment. Each one's numbers are written as soon as it ends."""
    with jax.enable_x64(True):
        _figure1(folder, plan.figure1, seed)
        figure2 = _figure2(folder, plan.figure2, seed)
        bias_exponents = _bias(folder, plan.bias, seed, figure2)
        mse_exponents = _rate(folder, plan.rate, seed)
        summary = {
            "seed": seed,
            "sizes": {name: size._asdict() for name, size in plan._asdict().items()},
            "versions": {name: importlib.metadata.version(name) for name in ("jax", "optax")},
            "theta_opt": _paper.optimum(),
            "variance_ratio": dict(zip(_paper.GAINS, _ratios(figure2.points), strict=True)),
            "bias_exponent": bias_exponents,
            "mse_exponent": mse_exponents,
        }
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def _figure1(folder: Path, size: Size, seed: int) -> None:
    _announce("Figure 1: oblivious against active gain on theta^2", size)
    outcomes = _paper.divergence(size, seed)
    paths = _paper.first_paths(size.steps, seed)
    _tables.write(outcomes, folder / "figure1.csv")
    _tables.write(paths, folder / "figure1_paths.csv")
    _figures.divergence(outcomes, paths).savefig(folder / "figure1.png")
    _print_divergence(outcomes)


def _figure2(folder: Path, size: Size, seed: int) -> Averages:
    """Run Figure 2 at two step sizes, and return the results at the paper's."""
    _announce("Figure 2: (N - N0) Var(mean gradient), measured and its limit", size)
    paper = _paper.averages(size, seed, progress=sys.stderr.isatty())
    _tables.write(paper.points, folder / "figure2.csv")
    _tables.write(paper.curves, folder / "figure2_theory.csv")
    _print_variance(paper.points)
    print("  Zig-zag nears its limit from above as N grows, most slowly for small eps.")

    _announce(f"The same, with steps {1 / _paper.SMALLER_STEPS:.0f} times smaller", size)
    smaller_steps = _paper.averages(size, seed, scale=_paper.SMALLER_STEPS)
    _tables.write(smaller_steps.points, folder / "figure2_smaller_steps.csv")
    _figures.variance(paper, smaller_steps).savefig(folder / "figure2.png")
    _print_variance(smaller_steps.points)
    return paper


def _bias(folder: Path, size: Size, seed: int, figure2: Averages) -> dict[str, float]:
    """Measure the bias, and return the power of ε• that it follows under each exploration."""
    _announce("Bias against eps, with the minimum subtracted from the objective", size)
    lowered = _paper.averages(size, seed, lowered=True)
    _tables.write(lowered.points, folder / "bias.csv")
    _tables.write(lowered.curves, folder / "bias_theory.csv")
    _figures.bias(figure2, lowered).savefig(folder / "bias.png")
    exponents = _exponents(lowered.points, "eps", "bias")
    _print_exponents(exponents, expected=2)
    return exponents


def _rate(folder: Path, size: Size, seed: int) -> dict[str, float]:
    """Measure the mean-square error, and return the power of N that it follows likewise."""
    _announce("Mean-square error of the average against N, likewise", size)
    errors = _paper.rate(size, seed)
    _tables.write(errors, folder / "rate.csv")
    _figures.rate(errors).savefig(folder / "rate.png")
    exponents = _exponents(errors, "steps", "mse")
    _print_exponents(exponents, expected=-1)
    return exponents


def _ratios(points: Table) -> list[float]:
    """Return the variance under i.i.d. exploration over that under zig-zag, at each ε•."""
    iid = column(points, "gradient_variance", exploration="i.i.d.")
    zigzag = column(points, "gradient_variance", exploration="zig-zag")
    return (iid / zigzag).tolist()


def _exponents(table: Table, x: str, y: str) -> dict[str, float]:
    return {name: _tables.exponent(table, x, y, exploration=name) for name in _paper.EXPLORATIONS}


def _announce(title: str, size: Size) -> None:
    print(f"\n{title} ({size.runs} runs of {size.steps:,} steps)", flush=True)


def _print_divergence(outcomes: Table) -> None:
    def formula(row: Row) -> str:
        decay = f"n^-{row['exponent']}" if row["exponent"] else ""
        growth = "sqrt(1 + theta^2)" if row["gain"] == "active" else ""
        return f"{decay} {growth}".strip() or "1"

    def shares(name: str) -> list[str]:
        return [f"{row[name]} ({row[name] / row['runs']:.1%})" for row in outcomes]

    _tables.print_columns(
        [
            ("gain", [formula(row) for row in outcomes]),
            ("diverged", shares("diverged")),
            (f"|theta| < {_paper.CONVERGED}", shares("converged")),
        ]
    )


def _print_variance(points: Table) -> None:
    def cells(name: str, exploration: str) -> list[str]:
        values = column(points, name, exploration=exploration)
        return [f"{value:.{_DECIMALS[exploration]}f}" for value in values]

    columns = [("eps", [f"{eps:.2f}" for eps in _paper.GAINS])]
    for exploration in _paper.EXPLORATIONS:
        columns.append((exploration, cells("gradient_variance", exploration)))
        columns.append(("limit", cells("gradient_variance_limit", exploration)))
    columns.append(("ratio", [f"{ratio:,.0f}" for ratio in _ratios(points)]))
    _tables.print_columns(columns)
    sampling_error = (2 / (points[0]["runs"] - 1)) ** 0.5
    failed = column(points, "failed").sum()
    print(f"  Sampling error is {sampling_error:.0%}. Runs that failed: {failed}.")


def _print_exponents(exponents: dict[str, float], expected: int) -> None:
    listed = ", ".join(f"{name} {exponent:.2f}" for name, exponent in exponents.items())
    print(f"  Fitted exponent: {listed}; theory {expected}.")
