"""A `Result` as text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from spsa_jax._core._status import Status
from spsa_jax._trees._types import PyTree

if TYPE_CHECKING:
    from spsa_jax._core._result import Result

NO_PROGRESS = (
    "No progress beyond the start could be seen: it may be the optimum, or noise may hide the "
    "gain. Try more evaluations, `scale` or `bounds`, or common random numbers (`has_seed`)."
)
# A vector up to this long is shown whole. Of any other array, the first few numbers are.
_LONGEST_VECTOR = 6
_FIRST_NUMBERS = 3
_MOST_LEAVES = 3


def summary(result: Result) -> str:
    """Return a title and a line for each field. For a batch, the numbers are medians."""
    succeeded = np.asarray(result.success)
    if succeeded.ndim == 0:
        title = f"Result: {'success' if succeeded else 'FAILED'}"
        remarks = [("message", result.message)]
    else:
        title = _title_of_batch(result, succeeded)
        remarks = _remarks_on_batch(result, succeeded)

    def typical(leaf: Any) -> Any:
        if succeeded.ndim == 0:
            return np.asarray(leaf)
        shown = succeeded if succeeded.any() else ~succeeded
        return np.median(np.asarray(leaf, float)[shown], axis=0)

    rows = []
    for name in ("x", "fun", "cost", "observed"):
        if getattr(result, name) is not None:
            rows.append((name, _brief(jax.tree.map(typical, getattr(result, name)))))
    for name in ("nit", "nfev", "skipped"):
        rows.append((name, f"{int(typical(getattr(result, name))):,}"))
    return "\n".join([title, *(f"  {name:>8}: {text}" for name, text in rows + remarks)])


def _title_of_batch(result: Result, succeeded: np.ndarray) -> str:
    sizes = zip(result.axes, succeeded.shape, strict=False)
    layout = f" ({' × '.join(f'{n} {name}' for name, n in sizes)})" if result.grid else ""
    return (
        f"Result of {succeeded.size} runs{layout}, {succeeded.sum()} successful. "
        f"Medians over {'those' if succeeded.any() else 'all'}:"
    )


def _remarks_on_batch(result: Result, succeeded: np.ndarray) -> list[tuple[str, str]]:
    codes, counts = np.unique(np.asarray(result.status)[~succeeded], return_counts=True)
    remarks = [(f"{n} failed", Status(code).message) for code, n in zip(codes, counts, strict=True)]
    if result.improved is not None:
        unproven = np.sum(succeeded & ~np.asarray(result.improved))
        if unproven:
            remarks.append((f"{unproven} of them", NO_PROGRESS))
    return remarks


def _brief(tree: PyTree) -> str:
    leaves = jax.tree.leaves_with_path(tree)
    parts = [
        f"{jax.tree_util.keystr(path)} {_brief_array(leaf)}".strip()
        for path, leaf in leaves[:_MOST_LEAVES]
    ]
    if len(leaves) > _MOST_LEAVES:
        parts.append(f"… ({len(leaves)} leaves)")
    return "; ".join(parts)


def _brief_array(leaf: Any) -> str:
    array = np.asarray(leaf, float)
    numbers = [f"{value:.6g}" for value in array.flat[:_LONGEST_VECTOR]]
    if array.ndim == 0:
        return numbers[0]
    if array.ndim == 1 and array.size <= _LONGEST_VECTOR:
        return f"[{', '.join(numbers)}]"
    return f"[{', '.join(numbers[:_FIRST_NUMBERS])}, …] {array.shape}"
