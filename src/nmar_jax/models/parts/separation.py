"""The levels or terms that predict a yes-or-no event perfectly, which makes a regression's coefficient infinite."""

import numpy as np

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.sample import Sample
from nmar_jax.errors import IdentificationError, listing
from nmar_jax.models.parts.levels import Cell, named, spanned_partitions, without_repeats


def cells_without(matrix: Matrix, rows: np.ndarray, event: np.ndarray) -> list[Cell]:
    """Return the matrix's levels in which none of the `rows` has the `event`. Both are masks over the table."""
    return without_repeats([cell for cells in spanned_partitions(matrix, rows) for cell in cells.cells_without(event)])


def separating_terms(matrix: Matrix, rows: np.ndarray, success: np.ndarray) -> list[str]:
    """Return the fewest terms along which every success lies at or above every failure, by a linear programme."""
    from scipy.optimize import linprog
    from scipy.sparse import diags_array, hstack

    rows = np.flatnonzero(rows)
    summary = matrix.summary(rows)
    varies = summary.high > summary.low
    # Columns may be centred only if there is a constant one to absorb the shift. Those held by level never are.
    centre = np.where(varies & ~varies.all(), summary.mean, 0.0)
    scale = diags_array(1 / np.where(varies, summary.spread, 1.0))
    signed = (diags_array(np.where(success, 1.0, -1.0)) @ matrix.sparse(rows, centre) @ scale).tocsr()
    # Only equal rows have the same product with an arbitrary vector.
    signed = signed[np.unique(signed @ np.random.default_rng(0).normal(size=len(varies)), return_index=True)[1]]
    both = hstack([signed, -signed])
    found = linprog(np.tile(varies + 1e-6, 2), -both, np.zeros(both.shape[0]), both.mean(axis=0)[None], [1.0])
    if not found.success:
        return []
    sizes = found.x.reshape(2, -1).sum(axis=0) * varies
    return [name for name, size in zip(matrix.names, sizes, strict=True) if size > 1e-6 * sizes.max()]


def explain_separation(sample: Sample, matrix: Matrix) -> None:
    """Raise an error if the response model can set some nonrespondents apart from all respondents."""
    # Nonrespondents have no value of a factor in the outcome, so its cells say nothing about them.
    known = {factor.text for factor, _ in matrix.coding.factors if sample.outcome not in factor.variables}
    cells = [cell for cell in cells_without(matrix, sample.active, sample.responding) if known.issuperset(cell.factors)]
    if cells:
        raise IdentificationError(
            f"No unit with {named(cells)} responded, so no weight can stand for them. Merge that level with "
            "another, or remove its term from response=."
        )
    responding, missing = matrix.summary(sample.respondents), matrix.summary(sample.nonrespondents)
    above = (missing.low >= responding.high) & (missing.high > responding.high)
    below = (missing.high <= responding.low) & (missing.low < responding.low)
    apart = above | below | (responding.low == responding.high) & (missing.low < missing.high)
    names = [name for name, separates in zip(matrix.names, apart, strict=True) if separates]
    if names:
        raise IdentificationError(
            f"{listing(names)} separates some nonrespondents from all respondents, so no weight can stand for them. "
            "Coarsen or remove that term."
        )
