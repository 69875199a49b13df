"""Whether positive weights can give some columns a mean of zero. It is all NumPy, so a check compiles nothing."""

import numpy as np

MOST_STEPS = 100


def surrounds_zero(points: np.ndarray) -> bool:
    """Return whether zero is inside the convex hull of the rows, and not on its edge. Columns must be of order one.

    Newton's method maximises the dual of empirical likelihood, the sum of log(1 + points @ multipliers). That sum is
    self-concordant, so it has a maximum if its Newton decrement is anywhere below one, and otherwise grows for ever.
    """
    _, sizes, axes = np.linalg.svd(np.linalg.qr(points, mode="r"), full_matrices=False)
    spanned = sizes > 1e-10 * np.sqrt(len(points))
    points = points @ (axes[spanned].T / sizes[spanned])
    levels = np.ones(len(points))
    for _ in range(MOST_STEPS):
        scaled = points / levels[:, None]
        change = scaled @ np.linalg.lstsq(scaled, np.ones(len(points)), rcond=1e-15)[0]
        decrement = change.sum()
        if decrement < 0.25:
            return True
        # Either no row is on the other side of a plane through zero, or some row would be left without any weight.
        if change.min() >= 0 or levels.max() > 1e10:
            return False
        length = min(1.0, -0.9 / change.min())
        while np.log1p(length * change).sum() < 0.1 * length * decrement:
            length /= 2
        levels *= 1 + length * change
    return False


def columns_at_fault(points: np.ndarray) -> list[int]:
    """Return a minimal set of columns whose rows do not surround zero. It is empty if there is none."""
    kept = list(range(points.shape[1]))
    if not kept or surrounds_zero(points):
        return []
    for column in range(points.shape[1]):
        others = [other for other in kept if other != column]
        if others and not surrounds_zero(points[:, others]):
            kept = others
    return kept
