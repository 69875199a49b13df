"""Orthonormal columns, which make step sizes and tolerances mean the same in any units."""

import numpy as np

from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.span import centre_of, dependent_columns, orthonormal, positive_triangle, weighted_root
from nmar_jax.errors import IdentificationError, listing


def standardise(
    matrix: Matrix, rows: np.ndarray, weights: np.ndarray, purpose: str, *, absorb: bool = False
) -> Scaling:
    """Find the scaling that makes the columns orthonormal in the weighted mean.

    Each column becomes its residual on those before it, so a leading constant stays one. But if the caller can `absorb`
    the largest factor of a matrix that is held by level, the map is one whose size grows only as that factor's does.
    """
    if not absorb:
        matrix.require_few_columns()
    _require_independent(matrix, rows[weights != 0], purpose)
    if matrix.coding.pieces:
        scaling = orthonormal(matrix, rows, weights)
        if scaling.rotation.shape[1] + len(matrix.coding.pieces[-1].columns) < len(matrix.names):
            raise IdentificationError(
                f"Terms of {purpose} are collinear but for rows of negligible weight. Remove a term, or those rows."
            )
        if absorb:
            return scaling
        centre, root = scaling.centre.copy(), np.linalg.inv(scaling.unabsorbed().rotation)
    else:
        share, values = weights / weights.sum(), matrix.values[rows]
        centre = centre_of(matrix, share @ values)
        root = weighted_root(values - centre, share)
    triangle = positive_triangle(root)
    if matrix.has_intercept:
        centre[1:] += triangle[0, 1:]
        triangle[0, 1:] = 0.0
    # SciPy's triangular solver wakes BLAS's threads at any size, and they then spin on cores that replicates need.
    return Scaling(centre, np.linalg.inv(triangle))


def _require_independent(matrix: Matrix, rows: np.ndarray, purpose: str) -> None:
    names = matrix.names
    if len(rows) < len(names):
        raise IdentificationError(
            f"There are {len(names)} columns in {purpose} but only {len(rows)} rows to fit. Use fewer terms."
        )
    for column, coefficients in dependent_columns(matrix, rows, list(range(matrix.has_intercept, len(names)))):
        others = [names[other] for other in np.flatnonzero(coefficients)]
        if not others:
            raise IdentificationError(
                f"{names[column]!r} is constant in {purpose}, so collinear with 'Intercept'. Remove it."
            )
        raise IdentificationError(
            f"Terms of {purpose} are collinear: {names[column]!r} is a combination of {listing(others)}. "
            "Remove one of them."
        )
