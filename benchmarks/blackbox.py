"""`auto()` against other optimizers on black boxes: python -m benchmarks.blackbox --help.

The score of a run is log10 of the share of the initial gap left at the answer, clipped to
[-12, 3]. A table cell is the mean over problems of the median over instances. Each solver's scores
are kept in a CSV file; only the missing ones are computed.
"""

import argparse
import csv
import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.helpers import blackbox_problems as problems
from benchmarks.helpers.blackbox_peers import SOLVERS, Counted
from benchmarks.helpers.networks import networks
from benchmarks.helpers.report import IMAGES, OWN_COLOR
from benchmarks.helpers.simulations import simulations

FIRST_INSTANCE = 71
RESULTS = Path(__file__).parent / "results" / "blackbox"


class Suite(NamedTuple):
    """Problems, instances in each dimension, evaluations for each coordinate, and solvers."""

    problems: Callable[[int, int], Iterator[problems.Problem]]
    instances: dict[int, int]
    budgets: tuple[int, ...]
    solvers: tuple[str, ...]


MODELS = ("auto", "CMA-ES", "lq-CMA-ES", "COBYQA", "Py-BOBYQA")
SPSAS = ("auto", "CMA-ES", "Qiskit SPSA", "noisyopt", "spsa")
# What `auto` should never lose to by more than `LOSS` decades. It runs on every suite.
FALLBACK = "auto, no model"
LOSS = 1.0
MORE_WILD = dict.fromkeys(range(2, 13), 1), (5, 15, 50, 150, 400), MODELS
COCO = {2: 15, 10: 7, 40: 3}, (400,), SPSAS
SUITES = {
    "Moré–Wild": Suite(partial(problems.more_wild, 0), *MORE_WILD),
    "Moré–Wild, noise 0.1%": Suite(partial(problems.more_wild, 1e-3), *MORE_WILD),
    "simulations": Suite(simulations, {2: 3, 5: 3}, (50, 400), (*MODELS, "auto, has_seed")),
    "networks": Suite(networks, {10: 3}, (50, 400), (*MODELS, "auto, has_seed")),
    "win or loss": Suite(problems.win_or_loss, {2: 5, 5: 5}, (50, 400), MODELS),
    "bbob unimodal": Suite(partial(problems.coco, "bbob", problems.UNIMODAL), *COCO),
    "bbob multimodal": Suite(partial(problems.coco, "bbob", (3, 4, *range(15, 25))), *COCO),
    "awkward": Suite(problems.awkward, *COCO),
    "bbob-noisy": Suite(partial(problems.coco, "bbob-noisy", tuple(range(101, 131))), *COCO),
    "additive noise": Suite(problems.additive, *COCO),
    "vqe": Suite(problems.vqe, {12: 15, 24: 7}, (400,), SPSAS),
}

Row = tuple[str, int, int, str]  # suite, evaluations for each coordinate, dimension, problem
Scores = dict[Row, list[float]]  # one score for each instance


def path_of(solver: str) -> Path:
    return RESULTS / f"{re.sub('[, -]+', '_', solver.lower())}.csv"


def load(solver: str) -> Scores:
    scores: Scores = defaultdict(list)
    if path_of(solver).exists():
        with path_of(solver).open(newline="", encoding="utf-8") as file:
            for suite, budget, d, problem, values in list(csv.reader(file))[1:]:
                scores[suite, int(budget), int(d), problem] = list(map(float, values.split()))
    return scores


def save(solver: str, scores: Scores) -> None:
    with path_of(solver).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["suite", "evaluations per coordinate", "d", "problem", "scores"])
        writer.writerows([*row, " ".join(f"{v:.2f}" for v in scores[row])] for row in scores)


def compute(solver: str, name: str, scores: Scores) -> None:
    """Fill in one solver's missing scores on one suite."""
    suite = SUITES[name]
    for budget, (d, count) in itertools.product(suite.budgets, suite.instances.items()):
        for index, seed in enumerate(range(FIRST_INSTANCE, FIRST_INSTANCE + count)):
            for problem in suite.problems(d, seed):
                if len(done := scores[name, budget, d, problem.name]) <= index:
                    fun = Counted(problem.observe, budget * d)
                    x = SOLVERS[solver](fun, problem, budget * d, seed)
                    done.append(problem.score(np.asarray(x)))
            save(solver, scores)


def print_table(header: list[str], rows: Iterable[tuple[list[str], list[float]]]) -> None:
    """Print Markdown, with the lowest figure of each row in bold."""
    print("\n|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for labels, figures in rows:
        texts = ["" if np.isnan(figure) else f"{figure:.2f}" for figure in figures]
        best = texts[int(np.nanargmin(figures))]
        print("|", " | ".join(labels + [f"**{t}**" if t == best else t for t in texts]), "|")


def mean(scores: Scores, cell: tuple) -> float:
    """Return the mean of the medians in the rows that begin with `cell`."""
    found = [np.median(v) for row, v in scores.items() if row[: len(cell)] == cell and v]
    return float(np.mean(found)) if found else np.nan


# The peers' colours are Okabe and Ito's, which colour-blind readers can tell apart.
STYLES = {
    "auto": {"color": OWN_COLOR, "marker": "o", "linewidth": 2.5},
    "CMA-ES": {"color": "#E69F00", "marker": "s"},
    "lq-CMA-ES": {"color": "#D55E00", "marker": "D", "linestyle": "--"},
    "COBYQA": {"color": "#56B4E9", "marker": "^"},
    "Py-BOBYQA": {"color": "#0072B2", "marker": "v", "linestyle": "--"},
}


def draw(scores: dict[str, Scores]) -> None:
    """Plot the gap against evaluations. Each point is a run of its own with that budget."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for ax, name in zip(panels, ("Moré–Wild", "Moré–Wild, noise 0.1%"), strict=True):
        suite = SUITES[name]
        for solver in suite.solvers:
            gaps = [10 ** mean(scores[solver], (name, budget)) for budget in suite.budgets]
            ax.loglog(suite.budgets, gaps, markersize=5, label=solver, **STYLES[solver])
        ax.set(title=name, xlabel="evaluations for each parameter")
        ax.set_xticks(suite.budgets, map(str, suite.budgets))
        ax.set_xticks([], minor=True)
    panels[0].set_ylabel("share of the initial gap that is left\n(geometric mean; lower is better)")
    panels[0].legend()
    figure.savefig(IMAGES / "gaps.png", dpi=110)


def report(scores: dict[str, Scores], suites: list[str], detail: int) -> None:
    """Print the means over rows that agree in their first `detail` fields."""
    rows = [row for kept in scores.values() for row in kept if row[0] in suites]
    cells = sorted({row[:detail] for row in rows}, key=lambda c: (suites.index(c[0]), c[1:]))
    table = [(list(map(str, cell)), [mean(s, cell) for s in scores.values()]) for cell in cells]
    print_table([*["Suite", "Evaluations ÷ d", "d", "Problem"][:detail], *scores], table)
    print("\n| Solver | Runs | Worse than the start | Diverged (score 3) |\n|---|---|---|---|")
    for solver, kept in scores.items():
        runs = np.array([v for row, values in kept.items() if row[0] in suites for v in values])
        print(f"| {solver} | {runs.size} | {np.sum(runs > 0)} | {np.sum(runs >= 3)} |")


def print_losses(scores: dict[str, Scores], suites: list[str]) -> None:
    """Print the cases in which the median of `auto` is `LOSS` behind that of its fallback."""
    own, fallback = scores["auto"], scores[FALLBACK]
    medians = {
        row: [np.median(own[row]), np.median(fallback[row])] for row in own if row[0] in suites
    }
    losses = [
        (list(map(str, row)), pair) for row, pair in medians.items() if pair[0] > pair[1] + LOSS
    ]
    print(f"\nIn {len(losses)} of {len(medians)} cases the gap is over {10**LOSS:g} times larger:")
    print_table(["Suite", "Evaluations ÷ d", "d", "Problem", "auto", FALLBACK], losses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--fresh", action="store_true", help="discard these solvers' kept scores")
    parser.add_argument("--detail", action="store_true", help="print every problem")
    options = parser.parse_args()

    scores = {solver: load(solver) for solver in options.solvers}
    for solver, name in itertools.product(options.solvers, options.suites):
        if options.fresh:
            for row in [row for row in scores[solver] if row[0] == name]:
                del scores[solver][row]
        if solver in (*SUITES[name].solvers, FALLBACK):
            with warnings.catch_warnings(action="ignore"):  # Peers overflow when they diverge.
                compute(solver, name, scores[solver])
    report(scores, options.suites, 4 if options.detail else 2)
    if {"auto", FALLBACK} <= set(scores):
        print_losses(scores, options.suites)
    if set(MODELS) <= set(scores):
        draw(scores)


if __name__ == "__main__":
    main()
