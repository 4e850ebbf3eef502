"""The `spsa-jax` command."""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

# A shell reports death by a signal as 128 plus its number: 2 for SIGINT, and 13 for SIGPIPE.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141

_DESCRIPTION = """\
Run the experiments of Lauand and Meyn (arXiv:2509.04424) in float64, at the
paper's size. Write each figure and the numbers behind it to a folder, and
print a short table. On two cores this takes a minute or two.
"""

_EPILOG = """\
files (any already there are replaced):
  figure1.png   oblivious against active gain on theta^2: four paths, and the
                share of 1000 runs that diverge (figure1.csv, figure1_paths.csv)
  figure2.png   variance under i.i.d. and zig-zag exploration for six gains,
                100 runs of 500,000 steps each, beside the predicted curves
                (figure2.csv, figure2_theory.csv), and the same with steps 20
                times smaller (figure2_smaller_steps.csv)
  bias.png      bias of the average against the gain (bias.csv, bias_theory.csv)
  rate.png      its mean-square error against the number of steps (rate.csv)
  summary.json  the seed, sizes, versions, variance ratios and fitted exponents

example:
  spsa-jax reproduce --quick --out trial --seed 1
"""


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**64:
        raise argparse.ArgumentTypeError(
            f"must be a whole number from 0 to 2**64 - 1; got {text!r}"
        )
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spsa-jax",
        description="Gradient-free optimization in JAX from one observation per step.",
        epilog="See `spsa-jax reproduce --help` for its options and the files it writes.",
    )
    commands = parser.add_subparsers(title="commands", required=True)
    reproduce = commands.add_parser(
        "reproduce",
        help="run the paper's experiments and write their figures and numbers",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    reproduce.add_argument(
        "--quick",
        action="store_true",
        help="run a small version, with wider error bars and zig-zag far from its limit",
    )
    reproduce.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where to write, created if need be (default: %(default)s)",
    )
    reproduce.add_argument(
        "--seed", type=_seed, default=0, help="fixes every random draw (default: %(default)s)"
    )
    return parser


def _check_writable(folder: Path, names: Iterable[str]) -> None:
    """Raise now the `OSError` that writing these files would raise after the long run."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    for name in names:
        if (folder / name).exists():
            (folder / name).open("a").close()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    options = _parser().parse_args(argv)
    folder = options.out.expanduser()
    began = time.perf_counter()
    try:
        # Imported only now, so that `--help` need not wait for matplotlib.
        from spsa_jax._cli import _reproduce

        _check_writable(folder, _reproduce.FILES)
        plan = _reproduce.QUICK if options.quick else _reproduce.FULL
        _reproduce.reproduce(folder, plan, options.seed)
    except BrokenPipeError:
        return _EXIT_BROKEN_PIPE  # whoever read the output has gone, as `head` does
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        print(
            f"spsa-jax: cannot write to '{error.filename or folder}': {cause or error}. "
            "Choose another folder with --out.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print(f"\nspsa-jax: interrupted. What was finished is in '{folder}'.", file=sys.stderr)
        return _EXIT_INTERRUPTED
    print(f"\nWrote the figures and numbers to '{folder}' in {time.perf_counter() - began:.0f} s.")
    return 0
