"""The main job: run the paper's experiments, write their figures and numbers, print a summary."""

from __future__ import annotations

import csv
import importlib.metadata
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax

from spsa_jax._cli import _figures, _paper
from spsa_jax._cli._paper import Size, Table, column


class Plan(NamedTuple):
    """The size of each experiment."""

    figure1: Size
    figure2: Size
    bias: Size
    rate: Size


FULL = Plan(Size(1000, 20_000), Size(100, 500_000), Size(100, 60_000), Size(200, 90_000))
QUICK = Plan(Size(200, 2000), Size(24, 50_000), Size(24, 12_000), Size(48, 24_000))

_TABLES = "figure1 figure1_paths figure2 figure2_theory figure2_smaller_steps bias bias_theory rate"
FILES = (
    *(f"{name}.csv" for name in _TABLES.split()),
    *(f"{name}.png" for name in Plan._fields),
    "summary.json",
)


def reproduce(folder: Path, plan: Plan, seed: int) -> None:
    """Run every experiment. Each one's numbers are written as soon as it ends."""

    def begin(title: str, size: Size) -> None:
        print(f"\n{title} ({size.runs} runs of {size.steps:,} steps)", flush=True)

    def write(**tables: Table) -> None:
        for name, rows in tables.items():
            with open(folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows(rows)

    with jax.enable_x64(True):
        begin("Figure 1: oblivious against active gain on theta^2", plan.figure1)
        outcomes = _paper.divergence(plan.figure1, seed)
        paths = _paper.first_paths(plan.figure1.steps, seed)
        write(figure1=outcomes, figure1_paths=paths)
        _figures.divergence(outcomes, paths).savefig(folder / "figure1.png")
        _print_divergence(outcomes)

        begin("Figure 2: (N - N0) Var(mean gradient), measured and its limit", plan.figure2)
        points, curves = _paper.averages(plan.figure2, seed, progress=sys.stderr.isatty())
        write(figure2=points, figure2_theory=curves)
        _print_variance(points)
        print("  Zig-zag nears its limit from above as N grows, most slowly for small eps.")

        begin(f"The same, with steps {1 / _paper.SMALLER_STEPS:.0f} times smaller", plan.figure2)
        settled, _ = _paper.averages(plan.figure2, seed, scale=_paper.SMALLER_STEPS)
        write(figure2_smaller_steps=settled)
        _figures.variance(points, settled, curves).savefig(folder / "figure2.png")
        _print_variance(settled)

        begin("Bias against eps, with the minimum subtracted from the objective", plan.bias)
        biases, bias_curves = _paper.averages(plan.bias, seed, lowered=True)
        write(bias=biases, bias_theory=bias_curves)
        _figures.bias((points, curves), (biases, bias_curves)).savefig(folder / "bias.png")
        bias_exponents = _exponents(biases, "eps", "bias", expected=2)

        begin("Mean-square error of the average against N, likewise", plan.rate)
        errors = _paper.rate(plan.rate, seed)
        write(rate=errors)
        _figures.rate(errors).savefig(folder / "rate.png")
        error_exponents = _exponents(errors, "steps", "mse", expected=-1)

        summary = {
            "seed": seed,
            "sizes": {name: size._asdict() for name, size in plan._asdict().items()},
            "versions": {name: importlib.metadata.version(name) for name in ("jax", "optax")},
            "theta_opt": _paper.optimum(),
            "variance_ratio": dict(zip(_paper.GAINS, _ratios(points), strict=True)),
            "bias_exponent": bias_exponents,
            "mse_exponent": error_exponents,
        }
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def _ratios(points: Table) -> list[float]:
    iid, zigzag = (column(points, "gradient_variance", exploration=e) for e in _paper.EXPLORATIONS)
    return (iid / zigzag).tolist()


def _print_rows(*rows: Any) -> None:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "   ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _print_divergence(outcomes: Table) -> None:
    def formula(row: dict[str, Any]) -> str:
        decay = f"n^-{row['exponent']}" if row["exponent"] else ""
        growth = "sqrt(1 + theta^2)" if row["gain"] == "active" else ""
        return f"{decay} {growth}".strip() or "1"

    share = lambda row, name: f"{row[name]} ({row[name] / row['runs']:.1%})"
    _print_rows(
        ("gain", "diverged", "|theta| < 0.1"),
        *((formula(row), share(row, "diverged"), share(row, "converged")) for row in outcomes),
    )


def _print_variance(points: Table) -> None:
    names, columns = ["eps"], [[f"{eps:.2f}" for eps in _paper.GAINS]]
    for exploration, digits in zip(_paper.EXPLORATIONS, (0, 4), strict=True):
        for title, name in (
            (exploration, "gradient_variance"),
            ("limit", "gradient_variance_limit"),
        ):
            names.append(title)
            columns.append(
                [f"{v:.{digits}f}" for v in column(points, name, exploration=exploration)]
            )
    ratios = [f"{ratio:,.0f}" for ratio in _ratios(points)]
    _print_rows((*names, "ratio"), *zip(*columns, ratios, strict=True))
    runs, failed = points[0]["runs"], column(points, "failed").sum()
    print(f"  Sampling error is {(2 / (runs - 1)) ** 0.5:.0%}. Runs that failed: {failed}.")


def _exponents(table: Table, x: str, y: str, expected: int) -> dict[str, float]:
    """Print and return the power of `x` that `y` follows, for each exploration."""
    found = {name: _paper.slope(table, x, y, exploration=name) for name in _paper.EXPLORATIONS}
    listed = ", ".join(f"{name} {exponent:.2f}" for name, exponent in found.items())
    print(f"  Fitted exponent: {listed}; theory {expected}.")
    return found
