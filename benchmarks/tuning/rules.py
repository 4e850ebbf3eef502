"""What each rule of `auto` gains: `python -m benchmarks.tuning.rules [--methods ...]`.

A rule is taken out by values of its constants at which it does nothing. The runs with and without
it are on the same cases of `family`, of the kinds that the rule is there for.
"""

import argparse
import functools
import math
from typing import NamedTuple

import numpy as np

from benchmarks.helpers.report import header, row
from benchmarks.tuning import family, scoring
from spsa_jax._methods._auto._constants import STEP

# Larger than anything that it is compared with, and with a square that is finite.
NEVER = 1e30


class Rule(NamedTuple):
    """A rule, the constants that take it out, and the kinds of problem that it is there for.

    Where the gain is small beside the scatter, it gets `effort` times the usual number of runs.
    """

    name: str
    off: scoring.Constants
    kinds: tuple[str, ...]
    effort: int = 1


EXACT = ("smooth", "valleys", "bad scale")
STEADY = ("weak noise", "strong noise", "coins", "costs")
UNSTEADY = ("relative noise", "long tail", "glitches")
HIDDEN = ("noisy bad scale", "strong noise", "coins")
ROUGH = ("rough", "rugged")
SHARED = ("shared seed", "seed partly shared")

LEAD = [
    Rule(
        "Trials and probes can use up the credit",
        {"CREDIT": NEVER},
        ("rough", "relative noise", "costs"),
    ),
    Rule("An unsuccessful trial costs", {"UNSUCCESSFUL_COST": 0}, ("rough",)),
    Rule("An idle probe costs", {"PROBE_COST": 0}, ("rough", *UNSTEADY)),
    Rule("So does one of a refuted model", {"REFUTATION": NEVER}, (*HIDDEN, "costs")),
    Rule("Late gains earn less", {"PATIENCE": NEVER}, ("rough",)),
    Rule("A drift is paid by its result", {"NOISY_CREDIT": NEVER}, (*STEADY, *UNSTEADY)),
    Rule("And by its prediction", {"DRIFT_RATIO": 0}, (*STEADY, *UNSTEADY)),
    Rule("Past gains soften that", {"GAINED_SHARE": 0}, ("weak noise", *UNSTEADY)),
    Rule("A probe that sees only noise costs", {"NO_SIGNAL_COST": 0}, HIDDEN),
    Rule("A significant loss ends a search", {"SIGNIFICANT_LOSS": NEVER}, (*HIDDEN, "costs")),
    Rule("The model comes back", {"WAIT": NEVER}, ("rugged",)),
    Rule("After an exact fit, start anew", {"LEVEL_ROUNDINGS": 0}, ("rugged",)),
    Rule("A long tail is not steady", {"LONG_TAIL": NEVER}, UNSTEADY),
    Rule("Nor is a fading tail", {"FADING": NEVER}, UNSTEADY),
]
MODEL = [
    Rule("Near points count alike", {"NEAR": 0.01}, ROUGH),
    Rule("Outliers weigh less", {"OUTLIER": NEVER}, ("long tail", "glitches", "valleys")),
    Rule("Cubic terms", {"CUBIC": 0}, STEADY),
    Rule("The misfit has a floor", {"MIN_MISFIT": 0}, HIDDEN),
    Rule("Sizes change slowly", {"SIZE_CHANGE": NEVER}, ("long tail", "glitches")),
    Rule("Errors count up to a limit", {"LARGEST_ERROR": NEVER}, (*EXACT, "long tail")),
    Rule("Far errors count less", {"ERROR_RANGE": NEVER}, ROUGH, effort=6),
    Rule("Repeats cap the noise", {"NOISE_MARGIN": NEVER}, STEADY),
    Rule("Steps are damped", {"DAMPING": 1e-9}, ROUGH),
    Rule("More so where chance may lead", {"CHANCE": 0}, STEADY),
    Rule("A doubtful trial is not made", {"TRIAL_SIGNIFICANCE": 0}, (*EXACT, "rough")),
    Rule("A short trial narrows the region", {"SHORT_SHRINK": 1}, EXACT),
    Rule("θ drifts", {"DRIFT": 0}, STEADY),
    Rule("Probes vary in length", {"PROBE_SPREAD": 0}, STEADY),
    Rule("Few steps in flight are trials", {"PARALLEL_TRIALS": NEVER}, ("in flight",)),
    Rule("Under noise the radius is slow", {"NOISY_RESIZING": 1}, STEADY),
    Rule("The region takes a shape", {"ALIGNMENT": 0}, EXACT),
    Rule("An idle coordinate widens", {"IDLE": 0}, ROUGH),
    Rule("The region has a limit", {"WIDEST_REGION": 1e6}, (*HIDDEN, "weak noise")),
    Rule("The limit grows with θ", {"REGION_TRAVEL": 0}, ("bad scale", "noisy bad scale")),
    Rule("Only where θ matters", {"EVIDENT_EFFECT": 0}, (*HIDDEN, "weak noise")),
    Rule("A hidden slope widens the region", {"HIDDEN_FADE": 1}, HIDDEN),
    Rule("And lifts its limit", {"LIFTING": 0}, HIDDEN),
    Rule("The limit sinks back", {"SINKING": 0}, HIDDEN),
]
RANKS = [
    Rule("Probes lie near a sphere", {"LENGTH_SPREAD": 1}, (*STEADY, *UNSTEADY)),
    Rule("Good ranks count more", {"SKEW": 0}, ("failures", "corner", "in flight")),
    Rule("A success among failures attracts", {"SURVIVAL": 0}, ("corner", "failures")),
    Rule("Probes shorten after failures", {"SHORTENING": 1}, ("corner", "failures")),
    Rule("Steps in flight share a step", {"DELAY": NEVER}, ("in flight",)),
    Rule("Noise shortens the step", {"NOISY_STEP": STEP}, STEADY),
    Rule("The warm-up", {"LONGEST_WARMUP": 0}, EXACT),
    Rule("The pace falls", {"AGEING": 0}, STEADY),
    Rule("Travel restores it", {"REFRESHING": 0}, EXACT),
    Rule("Narrowing counts as travel", {"NARROWING": 0}, EXACT),
    Rule("An alarm restores it at once", {"ALARM": NEVER}, ("moving", *EXACT)),
    Rule("Curvature narrows the probes", {"CURVATURE": 0}, EXACT),
    Rule("Noise widens them", {"TARGET": 0}, (*STEADY, "noisy bad scale")),
    Rule("Less so beyond what has served", {"WIDE_TARGET": 1}, (*EXACT, *UNSTEADY)),
    Rule("What has served can grow", {"PROVEN_SHARE": 0}, ("noisy bad scale",)),
    Rule("A long path widens them", {"SLOPE": 0}, EXACT),
    Rule("A short path counts more", {"SHORT_PATH": 1}, EXACT),
    Rule("Except where ranks tie", {"SOME_TIES": NEVER}, ("coins",)),
    Rule("Ties widen the probes", {"PLATEAU": 0}, ("rough", "bad scale", "coins")),
    Rule("Unless noise explains them", {"CHANCE_TIES": 0}, ("coins",)),
    Rule("A plateau lifts their limit", {"PLATEAU_REACH": 0}, ("bad scale",)),
    Rule("Each width learns", {"WIDTHS": 0}, ("bad scale", "noisy bad scale")),
    Rule("C learns along a probe", {"MATRIX": 0}, EXACT),
    Rule("C learns along the path", {"ALONG_PATH": 0}, EXACT),
    Rule("Up to a limit", {"PATH_LIMIT": NEVER}, EXACT),
    Rule("Probes have a limit", {"WIDEST": 1e6}, (*HIDDEN, "weak noise")),
    Rule("The limit grows with θ", {"TRAVEL": 0}, ("bad scale", "noisy bad scale")),
]
DIAGONAL = [
    Rule("Improving ranks widen the probes", {"IMPROVING": 0}, EXACT),
    Rule("Curvature narrows them", {"DIAGONAL_CURVATURE": 0}, EXACT),
    Rule("Noise widens them", {"DIAGONAL_TARGET": 0}, STEADY),
    Rule("Their common gain slows", {"QUICK_STEPS": NEVER}, (*EXACT, "weak noise")),
]
PAIRED_MODEL = [
    Rule("Less misfit is allowed", {"SHARED_MISFIT": 0.3}, SHARED),
]
PAIRED_RANKS = [
    Rule("Noise widens the probes less", {"SHARED_TARGET": 1}, SHARED),
    Rule("A pair's utility has a limit", {"MAX_PAIR_UTILITY": NEVER}, (*EXACT, "long tail")),
    Rule("So has its effect on the unit", {"PAIR_OUTLIER": NEVER}, ("long tail", "glitches")),
]

# For each of `scoring.METHODS`: its rules, and about how many runs score each.
STUDIES = {
    "model": (LEAD + MODEL, 100),
    "ranks": (RANKS, 400),
    "diagonal": (DIAGONAL, 100),
    "paired model": (PAIRED_MODEL, 48),
    "paired ranks": (PAIRED_RANKS, 200),
}


def print_study(name: str) -> None:
    """Print the table of one method's rules."""
    method, dimensions = scoring.METHODS[name]
    rules, runs = STUDIES[name]
    kept = scoring.present({constant for rule in rules for constant in rule.off})

    @functools.cache
    def scores(kind: str, seed: int, *off: tuple[str, float]) -> np.ndarray:
        variant = kept | {constant: float(value) for constant, value in off}
        cases = family.cases([kind], dimensions, [seed])
        return scoring.scores(method, [variant], cases)[0]

    print(f"\n## {name.capitalize()}, d = {', '.join(map(str, dimensions))}")
    budgets = [f"Gain at {budget}·d" for budget in scoring.BUDGETS]
    header("Rule", "Constants", "Kinds of problem", "Runs", *budgets)
    for rule in rules:
        runs_per_seed = len(family.cases(rule.kinds, dimensions, [0]))
        seeds = range(math.ceil(rule.effort * runs / runs_per_seed))
        batches = [(kind, seed) for kind in rule.kinds for seed in seeds]
        without = np.concatenate([scores(*batch, *rule.off.items()) for batch in batches])
        gains = without - np.concatenate([scores(*batch) for batch in batches])
        constants = ", ".join(f"`{name}`" for name in rule.off)
        kinds = ", ".join(rule.kinds)
        row(rule.name, constants, kinds, len(gains), *map(scoring.mean_and_error, gains.T))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=STUDIES, default=list(STUDIES))
    for study in parser.parse_args().methods:
        print_study(study)
