"""A domain may lack a level, or hold a term constant. Its regression then leaves that coefficient out, as R's does."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.span import COLLINEAR


def independent_columns(values: np.ndarray, order: Iterable[int]) -> list[int]:
    """List the columns that are no combination of those before them in this order."""
    triangle = np.asarray(np.linalg.qr(values, mode="r"))
    basis = np.zeros((len(triangle), 0))
    kept = []
    for column in order:
        rest = triangle[:, column]
        # A second pass removes what rounding left of the first.
        for _ in range(2):
            rest = rest - basis @ (rest @ basis)
        if np.linalg.norm(rest) > COLLINEAR * np.linalg.norm(triangle[:, column]):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(column)
    return sorted(kept)


def _order(matrix: Matrix, rows: np.ndarray) -> list[int]:
    """Order the columns so that, where a factor's reference level is absent, its next level is the one left out."""
    factors = {text: values for text, values in matrix.factors.items() if isinstance(values, pd.Categorical)}
    absent = {text for text, values in factors.items() if not np.any(values.codes[rows] == 0)}
    signs = [-1 if any(factor.text in absent for factor in term.factors) else 1 for term in matrix.terms]
    return sorted(range(len(signs)), key=lambda at: (matrix.terms.index(matrix.terms[at]), signs[at] * at))


def aliased_in_domains(matrix: Matrix, centre: np.ndarray, codes: np.ndarray, domains: int) -> np.ndarray | None:
    """Mark the columns that each domain's rows cannot tell from earlier ones. None if there are no such columns."""
    aliased = np.zeros((domains, len(matrix.names)), bool)
    for domain, rows in pd.Series(codes).groupby(codes).indices.items():
        if domain >= 0:
            aliased[domain] = True
            aliased[domain, independent_columns(matrix.values[rows] - centre, _order(matrix, rows))] = False
    return aliased if aliased.any() else None
