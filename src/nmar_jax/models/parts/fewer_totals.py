"""A few combinations of the totals, which test a model when its gaps are too many to be tested together.

Any combination of the gaps has mean zero under the model, so the test stays valid as long as the data's noise does not
choose them. Here the labels do: a factor's levels are pooled in runs, in sorted order. Combinations fitted to the
outcome would have more power, but their error goes with the gaps', and with many totals that ruins the test's size.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from nmar_jax.core.sums.terms import Block
from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.limits import MOST_COLUMNS
from nmar_jax.data.table import combinations

MOST_COMBINATIONS = 32
"""Each takes a pass over the rows for every coefficient that a robust interval tries."""

FREEDOM_PER_COMBINATION = 3
"""With fewer of the design's degrees of freedom for each, the test loses its power to the covariance's error."""

NEW = 1e-6
"""A combination adds to the earlier ones if this share of its length lies outside their span."""


def combinations_to_test(totals: int, surplus: int, degrees_of_freedom: float) -> int | None:
    """Return how many combinations stand for the surplus totals, or None if all of those can be tested."""
    if surplus <= degrees_of_freedom and (totals <= MOST_COLUMNS or surplus <= MOST_COMBINATIONS):
        return None
    return int(np.clip(degrees_of_freedom / FREEDOM_PER_COMBINATION, 1, MOST_COMBINATIONS))


def combined_totals(
    matrix: Matrix,
    rows: np.ndarray,
    share: np.ndarray,
    auxiliaries: Block,
    products: np.ndarray,
    is_instrument: np.ndarray,
    surplus: int,
) -> np.ndarray:
    """Return orthonormal combinations of the auxiliaries: one for each response term, and up to `surplus` more.

    The `auxiliaries` are the matrix's standardised columns on the `rows`, and `products` are their mean products with
    the standardised response terms. The instruments' terms share the combinations equally, the first written first.
    """
    axes, correlations, _ = np.linalg.svd(products, full_matrices=False)
    # Response terms that are auxiliaries themselves keep their own totals.
    basis = axes[:, correlations > 1 - 1e-9]
    instruments = {matrix.terms[column] for column in np.flatnonzero(is_instrument)}
    columns = pd.Series([term for term in matrix.terms if term in instruments]).value_counts(sort=False)
    for place, term in enumerate(columns.index):
        left = products.shape[1] + surplus - basis.shape[1]
        wanted = basis.shape[1] + _first_share(columns.to_numpy()[place:], left)
        for values in _pooled(matrix, term, rows, wanted - basis.shape[1] + 1):
            if basis.shape[1] == wanted:
                break
            basis = _extended(basis, (share * values) @ auxiliaries)
    return basis


def _first_share(limits: np.ndarray, count: int) -> int:
    """Deal out `count` in rounds, up to each one's limit, and return what the first gets."""
    rounds = 0
    while rounds < limits[0] and np.minimum(limits, rounds).sum() < count:
        rounds += 1
    return rounds


def _in_sorted_order(values: pd.Categorical) -> pd.Categorical:
    """Order a factor's levels by their labels, so that it does not matter which is first."""
    are_numbers = all(isinstance(label, Real) for label in values.categories)
    return values.reorder_categories(sorted(values.categories, key=float if are_numbers else str))


def _pooled(matrix: Matrix, term: Term, rows: np.ndarray, runs: int) -> Iterator[np.ndarray]:
    """Yield a term's values within each of some runs of its cells. Ever shorter runs follow, in case those repeat."""
    factors = [matrix.factors[factor.text][rows] for factor in term.factors]
    numbers = np.prod([np.ones(len(rows)), *(values for values in factors if isinstance(values, np.ndarray))], axis=0)
    by = [_in_sorted_order(values) for values in factors if isinstance(values, pd.Categorical)]
    codes = combinations(by)[0] if by else np.zeros(len(rows), int)
    cells = codes.max() + 1
    for count in sorted({min(runs * times, cells) for times in (1, 2, 4)}):
        pools = codes * count // cells
        yield from (numbers * (pools == pool) for pool in range(count))


def _extended(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Add a vector's new direction, if it has one, to orthonormal columns."""
    residual = vector
    # A second pass removes what rounding left of the first.
    for _ in range(2):
        coefficients = residual @ basis
        residual = residual - basis @ coefficients
    length = np.linalg.norm(residual)
    return np.column_stack([basis, residual / length]) if length > NEW * np.linalg.norm(vector) else basis
