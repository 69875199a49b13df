"""The space that a model matrix's columns span: an orthonormal basis of it, and the columns that add nothing to it.

A narrow matrix is factored by QR. For one held by level, the largest factor is absorbed, as a fixed effect is: its
columns are already orthogonal, and the others are replaced by their residuals within its levels.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nmar_jax.core.sums.cross_products import gram
from nmar_jax.core.sums.terms import Block, Terms
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.scaling import Scaling

COLLINEAR = 1e-7
"""A column is collinear if the earlier ones leave less than this share of its spread."""

SINGULAR = 1e-11
"""Among the cross products of columns of length one, a smaller eigenvalue than this is rounding."""


class _Absorbed(NamedTuple):
    """A scaling whose rotated columns are orthogonal to the absorbed ones, with those columns' cross products."""

    scaling: Scaling
    products: np.ndarray


def centre_of(matrix: Matrix, means: np.ndarray) -> np.ndarray:
    """Return what to take off the columns, given their means: nothing off the intercept, or if there is none."""
    return np.append(0.0, means[1:]) if matrix.has_intercept else np.zeros(len(means))


def weighted_root(values: Any, share: np.ndarray) -> np.ndarray:
    """Return the columns whose plain cross products are the weighted ones of these."""
    return np.sqrt(share)[:, None] * values


def positive_triangle(columns: np.ndarray) -> np.ndarray:
    """Return the R of a QR factorisation, with a positive diagonal."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]


def weighted_triangle(block: Block, weights: np.ndarray) -> np.ndarray:
    """Return the triangle with a matrix's weighted cross products. By level, it has half the digits of an array's."""
    if not isinstance(block, Terms):
        return positive_triangle(weighted_root(block, weights))
    squares, axes = np.linalg.eigh(gram(weights, block.unabsorbed()))
    return positive_triangle((axes * np.sqrt(np.where(squares > 1e-14 * squares[-1], squares, 0.0))).T)


def _centred_numbers(matrix: Matrix, rows: np.ndarray, share: np.ndarray, columns: np.ndarray) -> Scaling:
    """Centre some columns and make them orthonormal. If they are collinear, they only get a length of one."""
    values = matrix.columns(columns, rows)
    centre = share @ values * matrix.has_intercept
    triangle = positive_triangle(weighted_root(values - centre, share))
    spread = np.linalg.norm(triangle, axis=0)
    varies = spread > 1e-13 * np.abs(centre)
    if len(triangle) < len(columns) or not np.all(varies & (np.diag(triangle) > COLLINEAR * spread)):
        return Scaling(centre, np.diag(varies / np.where(varies, spread, 1.0)))
    return Scaling(centre, np.linalg.inv(triangle))


def _absorbed(matrix: Matrix, rows: np.ndarray, weights: np.ndarray) -> _Absorbed:
    width, numbers, absorbed = len(matrix.names), matrix.coding.numbers, matrix.coding.pieces[-1].columns
    others = np.setdiff1d(np.arange(width), absorbed)
    centre, rotation = np.zeros(width), np.zeros((width, len(others)))
    rotation[others, np.arange(len(others))] = 1.0
    own = _centred_numbers(matrix, rows, weights / weights.sum(), numbers)
    centre[numbers] = own.centre
    rotation[np.ix_(numbers, np.searchsorted(others, numbers))] = own.rotation

    products = gram(weights, matrix.standardised(Scaling(centre, rotation, absorbed, np.ones(len(absorbed))), rows))
    reciprocal = 1 / np.where(products.diagonal > 0, products.diagonal, np.inf)
    slopes = reciprocal[:, None] * products.lower
    rotation[absorbed] = -slopes
    squares = np.diag(products.corner)
    unit = np.where(squares > 0, squares, weights.sum()) ** -0.5
    scaling = Scaling(centre, rotation * unit * np.sqrt(weights.sum()), absorbed, np.sqrt(reciprocal * weights.sum()))
    return _Absorbed(scaling, (products.corner - products.upper @ slopes) * np.outer(unit, unit))


def _absorbed_unweighted(matrix: Matrix, rows: np.ndarray) -> _Absorbed:
    found = _absorbed(matrix, rows, np.ones(len(rows)))
    # The matrix keeps this for its next caller.
    found.scaling.centre.flags.writeable = False
    return found


def orthonormal(matrix: Matrix, rows: np.ndarray, weights: np.ndarray) -> Scaling:
    """Find a basis that is orthonormal in the weighted mean. It has fewer columns, or zero ones, if some repeat."""
    if matrix.coding.pieces:
        is_unweighted = np.all(weights == 1)
        scaling, products = (
            matrix.once(_absorbed_unweighted, rows) if is_unweighted else _absorbed(matrix, rows, weights)
        )
        sizes, axes = np.linalg.eigh(products)
        if np.all(sizes > SINGULAR):
            # Stored parameters are in this basis. Unlike eigenvectors, it does not turn with a machine's rounding.
            whitener = np.linalg.inv(np.linalg.cholesky(products)).T
        else:
            kept = sizes > SINGULAR
            whitener = axes[:, kept] / np.sqrt(sizes[kept])
        return scaling._replace(rotation=scaling.rotation @ whitener)
    share = weights / weights.sum()
    values = matrix.values[rows]
    centre = centre_of(matrix, share @ values)
    triangle = positive_triangle(weighted_root(values - centre, share))
    spread = np.linalg.norm(triangle, axis=0)
    spread[spread <= 1e-13 * np.abs(centre)] = np.inf
    _, sizes, axes = np.linalg.svd(triangle / spread, full_matrices=False)
    return Scaling(centre, (axes[sizes > 1e-10] / spread).T / sizes[sizes > 1e-10])


def unweighted_basis(matrix: Matrix, rows: np.ndarray) -> Block:
    """Return columns that span the matrix on these rows, and are orthonormal in the plain mean."""
    return matrix.standardised(orthonormal(matrix, rows, np.ones(len(rows))), rows)


def residual_on(basis: Block, values: np.ndarray) -> np.ndarray:
    """Return what an `unweighted_basis` leaves of a vector."""
    # A second pass removes what rounding left of the first.
    for _ in range(2):
        coefficients = values @ basis / len(values)
        values = values - basis @ coefficients
    return values


def columns_outside(basis: Block, matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Mark the columns of a matrix that an `unweighted_basis` on the same rows does not span."""
    # Only a column that is spanned is orthogonal to an arbitrary vector's residual.
    products = matrix.totals(rows)(residual_on(basis, np.random.default_rng(0).normal(size=len(rows))))
    summary = matrix.summary(rows)
    return np.abs(products) > 1e-8 * np.hypot(summary.mean, summary.spread) * np.sqrt(len(rows))


def least_weights(matrix: Matrix, rows: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the weights with the least sum of squares that give these totals. The first column is the constant."""
    scaling = orthonormal(matrix, rows, np.ones(len(rows)))
    return matrix.standardised(scaling, rows) @ scaling.linear(totals - totals[0] * scaling.centre) / len(rows)


def dependent_columns(matrix: Matrix, rows: np.ndarray, order: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each column that any intercept and those before it in `order` span, with its coefficients on them."""
    summary = matrix.summary(rows)
    spread = summary.spread if matrix.has_intercept else np.hypot(summary.spread, summary.mean)
    varies = spread > 1e-13 * np.abs(summary.mean)
    spread = np.where(varies, spread, 1.0)
    varying = [column for column in order if varies[column]]
    if matrix.coding.pieces:
        relations = _echelon(np.linalg.qr(matrix.once(_null_space, rows) * spread[:, None])[0], varying)
    else:
        centred = (matrix.values[rows] - summary.mean * matrix.has_intercept) / spread
        relations = _in_turn(centred / np.sqrt(len(rows)), varying)
    for column in order:
        if not varies[column]:
            yield column, np.zeros(len(spread))
        elif column in relations:
            parts = np.where(varies & (np.abs(relations[column]) > 1e-6), -relations[column], 0.0)
            parts[column] = 0.0
            yield column, parts / spread * spread[column]


def estimable(combinations: np.ndarray, matrix: Matrix, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the combinations of a regression's coefficients that stand for these ones if columns repeat.

    Of the coefficients that then fit equally well, they take the least, on centred columns that reach one.
    """
    width = len(matrix.names)
    repeated = dependent_columns(matrix, rows, list(range(matrix.has_intercept, width)))
    null = np.array([others - np.eye(1, width, column)[0] for column, others in repeated]).reshape(-1, width)
    centre = centre_of(matrix, matrix.totals(rows)(weights / weights.sum()))
    summary = matrix.summary(rows)
    reach = np.maximum(summary.high - centre, centre - summary.low)
    reach = np.where(reach > 1e-13 * np.abs(centre), reach, 1.0)
    axes = np.linalg.qr((null * reach).T)[0]
    centred = combinations - combinations[:, :1] * centre
    along = (centred / reach) @ axes
    removed = along @ axes.T
    return combinations - removed * reach


def is_independent(triangles: Float[np.ndarray, "d k p"], orders: Int[np.ndarray, "d q"]) -> Bool[np.ndarray, "d p"]:
    """Mark the columns of each matrix that are no combination of those before them in its order."""
    each = np.arange(len(triangles))
    basis = np.zeros((*orders.shape, triangles.shape[1]))
    kept = np.zeros((len(triangles), triangles.shape[2]), bool)
    for step, column in enumerate(orders.T):
        whole = rest = triangles[each, :, column][:, None]
        earlier = basis[:, :step]
        # A second pass removes what rounding left of the first.
        for _ in range(2):
            rest = rest - (rest @ earlier.swapaxes(1, 2)) @ earlier
        length = np.linalg.norm(rest, axis=2)
        is_new = length > COLLINEAR * np.linalg.norm(whole, axis=2)
        basis[:, step] = rest[:, 0] / np.where(is_new, length, np.inf)
        kept[each, column] = is_new[:, 0]
    return kept


def _in_turn(values: np.ndarray, order: list[int]) -> dict[int, np.ndarray]:
    """For each column that the earlier ones span, return the null vector of those columns that has a one there."""
    # The cross product is several times cheaper than the factorisation, which few matrices need.
    products = values.T @ values
    if np.all(np.linalg.eigvalsh(products[order][:, order]) > 1e-9):
        return {}
    triangle = np.asarray(np.linalg.qr(values, mode="r"))
    columns = np.array(order)
    is_kept = is_independent(triangle[None], columns[None])[0, columns]
    basis, square = np.linalg.qr(triangle[:, columns[is_kept]])
    relations = {}
    for place in np.flatnonzero(~is_kept):
        column, earlier = order[place], slice(is_kept[:place].sum())
        projection = triangle[:, column] @ basis[:, earlier]
        relations[column] = np.eye(1, values.shape[1], column)[0]
        relations[column][columns[is_kept][earlier]] = -np.linalg.solve(square[earlier, earlier], projection)
    return relations


def _null_space(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """Return the combinations of the centred columns that are zero on every row. Constant columns may be left out."""
    # With weights of one, the indicators' cross products are exact.
    scaling, products = matrix.once(_absorbed_unweighted, rows)
    varies = scaling.rotation.any(axis=0)
    sizes, axes = np.linalg.eigh(products[varies][:, varies])
    return scaling.rotation[:, varies] @ axes[:, sizes <= SINGULAR]


def _echelon(null: np.ndarray, order: list[int]) -> dict[int, np.ndarray]:
    """Do as `_in_turn`, from a basis of the null vectors: eliminate from the last column backwards."""
    vectors, pivots = null.T.copy(), list[int]()
    for column in reversed(order):
        done = len(pivots)
        if done == len(vectors):
            break
        best = done + np.abs(vectors[done:, column]).argmax()
        if abs(vectors[best, column]) > 1e-6:
            pivot = vectors[best] / vectors[best, column]
            vectors[best] = vectors[done]
            vectors -= np.outer(vectors[:, column], pivot)
            vectors[done] = pivot
            pivots.append(column)
    return dict(zip(pivots, vectors, strict=False))
