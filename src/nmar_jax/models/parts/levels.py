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


def _cells(factors: Mapping[str, pd.Categorical], rows: np.ndarray, meeting: np.ndarray) -> Iterator[Cell]:
    """Return the combinations of levels on the `rows`, each of which has a row among those `meeting`."""
    codes = np.full(len(rows), -1)
    codes[rows], labels = combinations([values[rows] for values in factors.values()])
    for code in np.unique(codes[meeting & rows]):
        levels = labels[code] if isinstance(labels, pd.MultiIndex) else [labels[code]]
        yield Cell(" and ".join(map(_equality, factors, levels)), codes == code, tuple(factors))


def spanned_cells(matrix: Matrix, rows: np.ndarray) -> Iterator[Cell]:
    """Yield the levels, and their combinations, to which the matrix can give a value of their own on these rows."""
    for term in dict.fromkeys(matrix.terms):
        factors = {factor.text: matrix.factors[factor.text] for factor in term.factors}
        if factors and all(isinstance(values, pd.Categorical) for values in factors.values()):
            yield from _cells(factors, rows, rows)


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
            cells = _cells({name: discrete[name] for name in names}, rows, unnamed)
            found += [cell for cell in cells if not (cell.rows & outside).any()]
        for cell in found:
            unnamed &= ~cell.rows
    return without_repeats(found)
