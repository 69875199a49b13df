"""Whether positive weights can give some columns their target means. It is all NumPy, so a check compiles nothing."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from nmar_jax.core.solvers.bordered import inverse
from nmar_jax.core.sums.cross_products import Centred
from nmar_jax.core.sums.terms import Terms
from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.formulas.span import orthonormal

MOST_STEPS = 100

MOST_TRIALS = 100
"""How many sets of columns are tried in the search for a small one that is at fault."""


def _has_maximum(relative_step: Callable[[np.ndarray], np.ndarray], rows: int, largest: float) -> bool:
    """Follow Newton's method on the dual of empirical likelihood, the sum of log(1 + points @ multipliers).

    That sum is self-concordant, so it has a maximum if its Newton decrement is anywhere below one, and otherwise grows
    for ever. `relative_step` takes each row's 1 + point @ multipliers to its relative change in the next step.
    """
    denominators = np.ones(rows)
    for _ in range(MOST_STEPS):
        change = relative_step(denominators)
        decrement = change.sum()
        if decrement < 0.25:
            return True
        # Either no row is on the other side of a plane through zero, or some row would be left without any weight.
        if change.min() >= 0 or denominators.max() > largest:
            return False
        length = min(1.0, -0.9 / change.min())
        while np.log1p(length * change).sum() < 0.1 * length * decrement:
            length /= 2
        denominators *= 1 + length * change
    return False


def surrounds_zero(points: np.ndarray) -> bool:
    """Return whether zero is inside the convex hull of the rows, and not on its edge. Columns must be of order one."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(points, mode="r"), full_matrices=False)
    spanned = sizes > 1e-10 * np.sqrt(len(points))
    points = points @ (axes[spanned].T / sizes[spanned])

    def relative_step(denominators: np.ndarray) -> np.ndarray:
        scaled = points / denominators[:, None]
        return scaled @ np.linalg.lstsq(scaled, np.ones(len(points)), rcond=1e-15)[0]

    return _has_maximum(relative_step, len(points), 1e10)


def can_reach(matrix: Matrix, rows: np.ndarray, means: np.ndarray, spread: np.ndarray) -> bool:
    """Return whether positive weights on these rows give a matrix, whose first column is the constant, these means."""
    if not matrix.coding.pieces:
        return surrounds_zero(((matrix.columns(range(len(means)), rows) - means) / spread)[:, 1:])
    scaling = orthonormal(matrix, rows, np.ones(len(rows)))
    terms, target = matrix.standardised(scaling, rows), scaling.apply(means)
    assert isinstance(terms, Terms)
    # Where columns repeat each other on these rows, not even negative weights may do.
    if np.any(np.abs(matrix.totals(rows)(terms @ target) / len(rows) - means) > 1e-7 * spread):
        return False
    points = Centred(terms, target)
    # The combination that is the constant is zero once it is centred, so it is given a curvature of its own.
    constant = (np.ones(len(rows)) @ terms)[:, None] / np.sqrt(len(rows))

    def relative_step(denominators: np.ndarray) -> np.ndarray:
        curvature = points.gram(denominators**-2).plus(constant, constant)
        step = inverse(curvature, partial(np.linalg.pinv, rtol=1e-15)) @ (1 / denominators @ points)
        return points @ step / denominators

    # Cross products have half the digits that a least-squares solution has.
    return _has_maximum(relative_step, len(rows), 1e5)


def columns_at_fault(matrix: Matrix, rows: np.ndarray, means: np.ndarray, spread: np.ndarray) -> list[int]:
    """Return a small set of columns whose means cannot be reached together. It is empty if there is none."""

    def is_at_fault(columns: list[int]) -> bool:
        chosen = [0, *columns]
        return bool(columns) and not can_reach(matrix.select(chosen), rows, means[chosen], spread[chosen])

    kept = list(range(1, len(means)))
    if not is_at_fault(kept):
        return []
    # Whole terms are left out first, and then halves of those that remain.
    by_term: dict[Term, list[int]] = {}
    for column in kept:
        by_term.setdefault(matrix.terms[column], []).append(column)
    waiting = deque(by_term.values())
    trials = len(waiting) + MOST_TRIALS
    while waiting and trials:
        suspects = waiting.popleft()
        trials -= 1
        others = np.setdiff1d(kept, suspects).tolist()
        if is_at_fault(others):
            kept = others
        elif len(suspects) > 1:
            waiting.extend([suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]])
    return kept
