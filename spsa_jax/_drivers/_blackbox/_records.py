"""The history of `minimize`, kept in the arrays that its result will hold."""

from __future__ import annotations

import jax
import numpy as np

from spsa_jax._core._result import Answers, History
from spsa_jax._drivers._run import _hardware
from spsa_jax._trees import _tree
from spsa_jax._trees._template import in_order
from spsa_jax._trees._types import PyTree

# A history exists twice while it grows, or is read from a checkpoint.
_COPIES = 2


class Records:
    """A column for each leaf of a record, for parameters like `x0`."""

    def __init__(self, x0: PyTree) -> None:
        count = np.int64(0)
        number = np.float64(0)
        self.example = History(count, x0, number, number), Answers(count, x0, _tree.widen(x0))
        leaves, self._structure = jax.tree.flatten(self.example)
        self._columns = [np.empty((0, *leaf.shape), leaf.dtype) for leaf in leaves]
        self._bytes_each = _COPIES * _tree.nbytes(leaves)
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def make_room(self, rows: int) -> None:
        """Make room for so many records in all, or say that there is none."""
        if rows <= len(self._columns[0]):
            return
        memory = _hardware.host_memory()
        most = memory // self._bytes_each
        if rows > most:
            raise MemoryError(
                f"The history of {rows:,} records needs about {rows * self._bytes_each / 1e9:,.1f} "
                f"GB of memory, and there is {memory / 1e9:,.1f} GB, enough for {most:,}. Raise "
                "`record_every`, or keep what you need in a `callback`."
            )
        capacity = min(max(rows, 2 * self._length), most)
        self._columns = [_with_capacity(column, capacity) for column in self._filled()]

    def add(self, history: History, answers: Answers) -> None:
        """Take in a record. It counts only once it is whole, so Ctrl-C cannot split it."""
        self.make_room(self._length + 1)
        for column, leaf in zip(self._columns, jax.tree.leaves((history, answers)), strict=True):
            column[self._length] = leaf
        self._length += 1

    def stacked(self, like: PyTree) -> tuple[History, Answers]:
        """Return views of the records, with the keys of the parameters in the order of `like`."""
        history, answers = jax.tree.unflatten(self._structure, self._filled())
        return history._replace(x=in_order(history.x, like)), answers

    def restore(self, stacked: PyTree) -> None:
        """Take back what `stacked` returned, if a checkpoint has any."""
        if columns := jax.tree.leaves(stacked):
            self._columns = columns
            self._length = len(columns[0])

    def _filled(self) -> list[np.ndarray]:
        return [column[: self._length] for column in self._columns]


def _with_capacity(column: np.ndarray, rows: int) -> np.ndarray:
    # The system gives a row its memory only when that is written.
    longer = np.empty((rows, *column.shape[1:]), column.dtype)
    longer[: len(column)] = column
    return longer
