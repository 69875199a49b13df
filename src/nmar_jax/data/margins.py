"""Finding the auxiliaries that repeat others, and listing every level of a factor, the first included."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.standardise import COLLINEAR
from nmar_jax.data.known_values import level_text
from nmar_jax.data.sample import Sample
from nmar_jax.data.sources import ROUNDING
from nmar_jax.data.table import combinations
from nmar_jax.errors import DataError, listing

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _dependent_columns(values: np.ndarray, order: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column that a constant and those before it in `order` span, with its coefficients on them."""
    centred = values - values.mean(axis=0)
    spread = np.linalg.norm(centred, axis=0)
    spread[spread <= 1e-13 * np.linalg.norm(values, axis=0)] = np.inf
    centred /= spread
    # The cross product is several times cheaper than the factorisation, which few matrices need.
    if len(values) < values.shape[1] or np.all(np.linalg.eigvalsh((centred.T @ centred)[order][:, order]) > 1e-9):
        return
    triangle = np.asarray(np.linalg.qr(centred, mode="r"))
    kept: list[int] = []
    basis = np.empty((len(spread), 0))
    for column in order:
        residual = triangle[:, column] - basis @ (basis.T @ triangle[:, column])
        residual -= basis @ (basis.T @ residual)
        length = np.linalg.norm(residual)
        if length > COLLINEAR:
            kept.append(column)
            basis = np.column_stack([basis, residual / length])
            continue
        parts = np.zeros(len(spread))
        square = basis.T @ triangle[:, kept]
        projection = basis.T @ triangle[:, column]
        parts[kept] = np.linalg.solve(square, projection)
        yield column, np.where(np.abs(parts) > 1e-6, parts / spread, 0.0) * np.nan_to_num(spread[column], posinf=0.0)


def repeated_columns(sample: Sample, matrix: Matrix, means: np.ndarray, known: np.ndarray) -> list[int]:
    """Find the columns whose targets follow from the others', as a region's does from its states'.

    Known targets that contradict each other are refused. Other collinear columns stay, for `standardise` to name.
    """
    if matrix.terms[0].factors:
        return []
    values = matrix.values[sample.respondents]
    repeated = []
    fixed: dict[Term, list[str]] = {}
    centre = values.mean(axis=0)
    size = np.abs(values).mean(axis=0)
    known_first = sorted(range(1, len(means)), key=lambda at: not known[at])
    for column, coefficients in _dependent_columns(values, known_first):
        implied = centre[column] + coefficients @ (means - centre)
        others = np.flatnonzero(coefficients)
        gap = abs(implied - means[column]) / max(size[column], np.max(np.abs(coefficients) * size), 1e-300)
        terms = list(dict.fromkeys(matrix.terms[at].name for at in (*others, column)))
        if known[column] and len(others) and gap > ROUNDING:
            raise DataError(
                f"The totals of {listing(terms)} contradict each other: that of {matrix.names[column]!r} is given as "
                f"{means[column] * sample.size:,.8g}, and the others make it {implied * sample.size:,.8g}. Correct "
                "them, or leave one of these terms out."
            )
        if not known[column] and known[others].any():
            fixed[matrix.terms[column]] = terms
        is_level = np.isin(values[:, column], (0, 1)).all()
        is_implied = known[others].any() and known[others].all()
        if is_implied or (gap < 1e-9 and (is_level or known[column])):
            repeated.append(column)
    # With only part of a term fixed by known totals, the order of its levels would say which one takes up the rest.
    for column, term in enumerate(matrix.terms):
        if term in fixed and column not in repeated:
            raise DataError(
                f"The auxiliaries {listing(fixed[term])} repeat each other, and only some have known totals. Give "
                f"those of {term.name!r} too, or leave one of these terms out."
            )
    return repeated


def every_level(matrix: Matrix, terms: Iterable[Term], rows: np.ndarray) -> tuple[list[str], "csr_array"]:
    """Return names, and a sparse matrix with a line for each level or cell of the terms that occurs on `rows`."""
    from scipy.sparse import csr_array, vstack

    names = []
    blocks = []
    for term in terms:
        factors = {factor.text: matrix.factors[factor.text][rows] for factor in term.factors}
        by = [values for values in factors.values() if isinstance(values, pd.Categorical)]
        numbers = np.prod([np.ones(len(rows)), *(v for v in factors.values() if isinstance(v, np.ndarray))], axis=0)
        if by:
            codes, labels = combinations(by)
            cells = labels if isinstance(labels, pd.MultiIndex) else zip(labels)
            names += [f"{term.name}[{':'.join(map(level_text, cell))}]" for cell in cells]
        else:
            codes = np.zeros(len(rows), int)
            names.append(term.name if term.factors else "Population size")
        blocks.append(csr_array((numbers, (codes, np.arange(len(rows))))))
    return names, csr_array(vstack(blocks))
