"""Sets of rows named by the levels that they share, as a message should name them.

A matrix has no column for a factor's first level, so its columns' names cannot say that this level is at fault.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations as subsets
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.known_values import level_text
from nmar_jax.data.table import Column, combinations

FEW_VALUES = 12
"""A number with no more values than this is described by them, and not by a range."""


class Cell(NamedTuple):
    """A mask over the table's rows, with a name such as "region = 'north'"."""

    name: str
    rows: np.ndarray
    factors: tuple[str, ...]


def named(cells: list[Cell], most: int = 6) -> str:
    """Return the cells' names as a list for a message."""
    shown = " or ".join(cell.name for cell in cells[:most])
    return shown if len(cells) <= most else f"{shown} or {len(cells) - most:,} more levels"


def _equality(factor: str, level: object) -> str:
    return f"{factor} = {str(level)!r}" if isinstance(level, str) else f"{factor} = {level_text(level)}"


class Partition(NamedTuple):
    """The combinations of some factors' levels on some of the table's rows."""

    codes: np.ndarray
    """Per row of the table: its place among the labels, or -1."""
    labels: pd.Index
    factors: tuple[str, ...]

    def cell(self, code: int | np.integer) -> Cell:
        levels = self.labels[code] if isinstance(self.labels, pd.MultiIndex) else [self.labels[code]]
        return Cell(" and ".join(map(_equality, self.factors, levels)), self.codes == code, self.factors)

    def sums(self, rows: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return each cell's total of values on some of its rows, or its number of them."""
        return np.bincount(self.codes[rows], values, len(self.labels))

    def cells_without(self, rows: np.ndarray) -> list[Cell]:
        """Return the cells that have no row in a mask."""
        return [self.cell(code) for code in np.flatnonzero(self.sums(rows & (self.codes >= 0)) == 0)]


def _partition(factors: Mapping[str, pd.Categorical], rows: np.ndarray) -> Partition:
    codes = np.full(len(rows), -1)
    codes[rows], labels = combinations([values[rows] for values in factors.values()])
    return Partition(codes, labels, tuple(factors))


def spanned_partitions(matrix: Matrix, rows: np.ndarray) -> Iterator[Partition]:
    """Yield the levels, and their combinations, to which the matrix can give a value of their own on these rows."""
    for term in dict.fromkeys(matrix.terms):
        factors = {factor.text: matrix.factors[factor.text] for factor in term.factors}
        if factors and all(isinstance(values, pd.Categorical) for values in factors.values()):
            yield _partition(factors, rows)


def without_repeats(cells: list[Cell]) -> list[Cell]:
    """Return the cells that add rows to those before them, the largest first."""
    kept: list[Cell] = []
    covered = np.zeros((), bool)
    for cell in sorted(cells, key=lambda cell: -cell.rows.sum()):
        if (cell.rows & ~covered).any():
            kept.append(cell)
            covered = covered | cell.rows
    return kept


def covering_cells(factors: Mapping[str, Column], rows: np.ndarray, inside: np.ndarray) -> list[Cell]:
    """Return the levels, pairs of levels and ranges whose `rows` are all `inside`. They may not cover all of it."""
    outside = rows & ~inside
    discrete = {}
    found = []
    for name, values in factors.items():
        if isinstance(values, pd.Categorical) or len(np.unique(values[rows])) <= FEW_VALUES:
            discrete[name] = pd.Categorical(values)
        elif outside.any():
            low, high = values[outside].min(), values[outside].max()
            found += [
                Cell(f"{name} below {low:.6g}", rows & (values < low), (name,)),
                Cell(f"{name} above {high:.6g}", rows & (values > high), (name,)),
            ]
    unnamed = inside.copy()
    for size in (1, 2):
        for names in subsets(discrete, size):
            cells = _partition({name: discrete[name] for name in names}, rows)
            is_wanted = (cells.sums(outside) == 0) & (cells.sums(rows & unnamed) > 0)
            found += map(cells.cell, np.flatnonzero(is_wanted))
        for cell in found:
            unnamed &= ~cell.rows
    return without_repeats(found)
