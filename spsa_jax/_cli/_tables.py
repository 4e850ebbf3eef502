"""Tables as lists of rows: reading their columns, and writing them out."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]
Table = list[Row]


def select(table: Table, **where: Any) -> Table:
    """Return the rows that have the values in `where`."""
    return [row for row in table if where.items() <= row.items()]


def column(table: Table, name: str, **where: Any) -> np.ndarray:
    """Return one column, from the rows that have the values in `where`."""
    return np.array([row[name] for row in select(table, **where)])


def exponent(table: Table, x: str, y: str, **where: Any) -> float:
    """Return the exponent p of the least-squares fit |y| = c·xᵖ."""
    log_x = np.log(abs(column(table, x, **where)))
    log_y = np.log(abs(column(table, y, **where)))
    _, slope = np.polynomial.Polynomial.fit(log_x, log_y, 1).convert().coef
    return float(slope)


def write(table: Table, path: Path) -> None:
    """Write a table as CSV."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(table[0]))
        writer.writeheader()
        writer.writerows(table)


def print_columns(columns: Sequence[tuple[str, Sequence[str]]]) -> None:
    """Print columns of text side by side, each under its title and aligned to the right."""
    aligned = []
    for title, cells in columns:
        width = max(map(len, [title, *cells]))
        aligned.append([cell.rjust(width) for cell in [title, *cells]])
    for row in zip(*aligned, strict=True):
        print("  " + "   ".join(row))
