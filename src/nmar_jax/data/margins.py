"""Finding the auxiliaries that repeat others, and listing every level of a factor, the first included."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.span import dependent_columns
from nmar_jax.data.known_values import level_text
from nmar_jax.data.sample import Sample
from nmar_jax.data.sources import ROUNDING
from nmar_jax.data.table import combinations
from nmar_jax.errors import DataError, listing

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def repeated_columns(sample: Sample, matrix: Matrix, means: np.ndarray, known: np.ndarray) -> list[int]:
    """Find the columns whose targets follow from the others', as a region's does from its states'.

    Known targets that contradict each other are refused. Other collinear columns stay, for `standardise` to name.
    """
    if matrix.terms[0].factors:
        return []
    rows = sample.respondents
    repeated = []
    fixed: dict[Term, list[str]] = {}
    summary = matrix.summary(rows)
    centre, size = summary.mean, summary.size
    known_first = sorted(range(1, len(means)), key=lambda at: not known[at])
    for column, coefficients in dependent_columns(matrix, rows, known_first):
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
        is_level = all(level is not None for _, level in matrix.coding.columns[column])
        is_level = is_level or bool(np.isin(matrix.columns([column], rows), (0, 1)).all())
        is_implied = known[others].any() and known[others].all()
        if is_implied or (gap < 1e-9 and (is_level or known[column])):
            repeated.append(column)
    # With only part of a term fixed by known totals, the order of its levels would say which one takes up the rest.
    for column in np.setdiff1d(np.arange(len(means)), repeated) if fixed else ():
        term = matrix.terms[column]
        if term in fixed:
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
