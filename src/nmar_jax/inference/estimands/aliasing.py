"""Coefficients that a regression leaves out, as R's does: an empty cell's, or one that a domain's rows cannot give."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.span import dependent_columns, is_independent
from nmar_jax.errors import listing, warn


def without_empty_cells(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """Drop the columns of interactions with a factor that repeat earlier ones, as they do if a cell has no rows."""
    is_factor = {text: isinstance(values, pd.Categorical) for text, values in matrix.factors.items()}
    is_cell = [len(term.factors) > 1 and any(is_factor[one.text] for one in term.factors) for term in matrix.terms]
    if not any(is_cell):
        return matrix
    matrix.require_few_columns()
    columns = list(range(len(matrix.names)))
    dropped = [at for at, _ in dependent_columns(matrix, rows, columns[matrix.has_intercept :]) if is_cell[at]]
    if not dropped:
        return matrix
    warn(
        f"The regression leaves out {listing([matrix.names[at] for at in dropped])}, which the other terms determine, "
        "since a cell of the interaction has no rows or too few."
    )
    return matrix.select(np.setdiff1d(columns, dropped))


def _orders(matrix: Matrix, codes: np.ndarray, domains: int) -> Int[np.ndarray, "d p"]:
    """Order the columns so that, where a factor's reference level is absent, its next level is the one left out."""
    width = len(matrix.terms)
    is_reversed = np.zeros((domains, width), bool)
    for text, values in matrix.factors.items():
        if isinstance(values, pd.Categorical):
            is_absent = np.bincount(codes[(codes >= 0) & (values.codes == 0)], minlength=domains) == 0
            has_factor = [any(factor.text == text for factor in term.factors) for term in matrix.terms]
            is_reversed |= np.outer(is_absent, has_factor)
    first = np.array([matrix.terms.index(term) for term in matrix.terms])
    return np.argsort(2 * width * first + np.where(is_reversed, -1, 1) * np.arange(width), axis=1)


def aliased_in_domains(matrix: Matrix, centre: np.ndarray, codes: np.ndarray, domains: int) -> np.ndarray | None:
    """Mark the columns that each domain's rows cannot tell from earlier ones. None if there are no such columns."""
    orders = _orders(matrix, codes, domains)
    by_domain = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[by_domain], np.arange(domains + 1))
    sizes = np.diff(edges)
    aliased = np.zeros((domains, len(matrix.names)), bool)
    if matrix.coding.pieces:
        for domain in np.flatnonzero(sizes):
            rows, order = by_domain[edges[domain] : edges[domain + 1]], orders[domain, matrix.has_intercept :].tolist()
            aliased[domain, [column for column, _ in dependent_columns(matrix, rows, order)]] = True
        return aliased if aliased.any() else None
    # Domains with the same number of rows are factored together.
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        rows = by_domain[edges[alike, None] + np.arange(size)]
        triangles = np.asarray(np.linalg.qr(matrix.values[rows] - centre, mode="r"))
        aliased[alike] = ~is_independent(triangles, orders[alike])
    return aliased if aliased.any() else None
