"""The levels or terms that predict a yes-or-no event perfectly, which makes a regression's coefficient infinite."""

import numpy as np

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.models.parts.levels import Cell, spanned_cells, without_repeats


def cells_without(matrix: Matrix, rows: np.ndarray, event: np.ndarray) -> list[Cell]:
    """The matrix's levels in which none of the `rows` has the `event`. Both are masks over the table."""
    return without_repeats([cell for cell in spanned_cells(matrix, rows) if not (cell.rows & event).any()])


def separating_terms(matrix: Matrix, rows: np.ndarray, success: np.ndarray) -> list[str]:
    """The fewest terms along which every success lies at or above every failure, by a linear programme."""
    from scipy.optimize import linprog

    values = matrix.values[rows]
    varies = np.ptp(values, axis=0) > 0
    centre = values.mean(axis=0) * varies * (not varies.all())
    signed = (values - centre) / np.where(varies, values.std(axis=0), 1.0) * np.where(success, 1.0, -1.0)[:, None]
    signed = np.unique(signed, axis=0)
    both = np.hstack([signed, -signed])
    found = linprog(np.tile(varies + 1e-6, 2), -both, np.zeros(len(both)), both.mean(axis=0)[None], [1.0])
    if not found.success:
        return []
    sizes = found.x.reshape(2, -1).sum(axis=0) * varies
    return [name for name, size in zip(matrix.names, sizes, strict=True) if size > 1e-6 * sizes.max()]
