"""The progress bar."""

from __future__ import annotations

import sys
import warnings
from typing import Any

# A compiled call cannot report progress or be interrupted, so it should last about this long.
CALL_SECONDS = 0.15
# Left to itself, a bar appears only after this many seconds.
_DELAY = 2.0
# From this many on, counts are shown like 12.3k.
_ABBREVIATED_FROM = 10_000


def progress_bar(progress: bool | None, total: int | None, done: int, unit: str) -> Any:
    """Return a tqdm bar. If `progress` is None, it shows on long runs in a terminal or notebook."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and draws text
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total is None or total >= _ABBREVIATED_FROM,
        disable=not (watched if progress is None else progress),
        delay=_DELAY if progress is None else 0,
    )
