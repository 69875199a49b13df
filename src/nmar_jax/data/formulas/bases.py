"""The columns of `bs`, `ns` and `poly`, which equal those of R's functions."""

import math

import numpy as np

from nmar_jax.data.formulas.options import Observed, Options, vector
from nmar_jax.data.formulas.transforms import Orthogonal, Piecewise, Power, Transform
from nmar_jax.errors import warn

MOST_DEGREE = 20


def polynomial(options: Options) -> list[Transform]:
    """Return the powers, or the polynomials that are orthonormal over the units, by Stieltjes's procedure."""
    degree = options.whole("degree", 1, 1, MOST_DEGREE)
    if options.flag("raw", False):
        return [Power(power) for power in range(1, degree + 1)]
    values, counts = options.observed
    if degree >= len(values):
        options.refuse(f"the degree must be below the variable's number of distinct values, which is {len(values)}")
    centres = []
    norms = [math.sqrt(counts.sum())]
    before = np.zeros(len(values))
    current = np.full(len(values), 1 / norms[0])
    for _ in range(degree):
        centres.append(float(counts @ (values * current**2)))
        following = (values - centres[-1]) * current - norms[-1] * before
        norms.append(math.sqrt(counts @ following**2))
        before, current = current, following / norms[-1]
    return [
        Orthogonal(tuple(centres[:power]), tuple(norms[: power + 1]), spelt_out="raw=TRUE")
        for power in range(1, degree + 1)
    ]


def b_spline(options: Options) -> list[Transform]:
    """Return the B-splines. Beyond the boundary knots, the outermost polynomials go on."""
    degree = options.whole("degree", 3, 1, MOST_DEGREE)
    intercept = options.flag("intercept", False)
    knots = _knots(options, degree + intercept)
    return _columns(options, knots, _derivatives(knots, degree)[..., 1 - intercept :])


def natural_spline(options: Options) -> list[Transform]:
    """Return the cubic splines that are straight from the boundary knots outward."""
    intercept = options.flag("intercept", False)
    knots = _knots(options, 1 + intercept)
    derivatives = _derivatives(knots, 3)[..., 1 - intercept :]
    derivatives = derivatives @ _complement(derivatives[2, [0, -1]].T)
    derivatives[2:, [0, -1]] = 0.0
    return _columns(options, knots, derivatives)


def _knots(options: Options, fewest: int) -> np.ndarray:
    """Return all the knots, rising, of a spline that has `fewest` columns without any inner knot."""
    if "Boundary.knots" in options.given:
        ends = np.sort(options.numbers("Boundary.knots"))
        if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
            options.refuse("Boundary.knots must be two different finite numbers")
    else:
        ends, options.from_data = options.observed.range, True
        if ends[0] == ends[1]:
            options.refuse("its variable has only one value. Remove the term")
    if "knots" in options.given:
        inner = np.sort(options.numbers("knots"))
        if options.whole("df", fewest + len(inner), 1) != fewest + len(inner):
            options.refuse(f"these knots give {fewest + len(inner)} columns. Leave df out")
    else:
        inner = _at_quantiles(options, ends, options.whole("df", fewest, fewest) - fewest)
    if np.any((inner <= ends[0]) | (inner >= ends[1])):
        options.refuse(f"the knots must lie strictly between the boundary knots, {ends[0]:g} and {ends[1]:g}")
    return np.concatenate([ends[:1], inner, ends[1:]])


def _at_quantiles(options: Options, ends: np.ndarray, count: int) -> np.ndarray:
    """Return `count` inner knots, at equally spaced quantiles of the values between the boundary knots."""
    if not count:
        return np.zeros(0)
    (values, counts), options.from_data = options.observed, True
    inside = (values >= ends[0]) & (values <= ends[1])
    if not inside.any():
        options.refuse("no value lies between its Boundary.knots")
    inner = Observed(values[inside], counts[inside]).quantiles(np.linspace(0, 1, count + 2)[1:-1])
    for end in ends:
        tied = inner == end
        if tied.all():
            options.refuse(f"so many values are {end:g} that every knot falls there. Give knots=, or use cut or factor")
        if tied.any():
            # On the boundary it would make a column zero, so it goes an eighth of the way to the nearest other knot.
            inner[tied] += min(inner[~tied] - end, key=abs) / 8
            warn(f"In {options.text!r}, so many values are {end:g} that a knot fell there. It was moved inside.")
    return inner


def _derivatives(knots: np.ndarray, degree: int) -> np.ndarray:
    """Return the B-splines' derivatives where each piece starts. The axes are the order, the piece and the spline."""
    from scipy.interpolate import BSpline

    padded = np.pad(knots, degree, mode="edge")
    splines = BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    starts = np.append(knots[0], np.unique(knots))
    return np.stack([splines(starts, order) for order in range(degree + 1)])


def _complement(constraints: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what is orthogonal to the columns. Householder's reflections take R's signs."""
    rotation = np.eye(len(constraints))
    for column in range(constraints.shape[1]):
        normal = rotation[:, column:].T @ constraints[:, column]
        normal[0] += np.linalg.norm(normal) * (-1 if normal[0] < 0 else 1)
        rotation[:, column:] -= 2 * np.outer(rotation[:, column:] @ normal, normal) / (normal @ normal)
    return rotation[:, constraints.shape[1] :]


def _columns(options: Options, knots: np.ndarray, derivatives: np.ndarray) -> list[Transform]:
    """Return a transform for each spline, from its derivatives at the start of each piece."""
    taylor = np.stack([part / math.factorial(order) for order, part in enumerate(derivatives)])[::-1]
    stated = f"knots={vector(knots[1:-1])}, Boundary.knots={vector(knots[[0, -1]])}" if options.from_data else None
    distinct = tuple(np.unique(knots).tolist())
    return [
        Piecewise(distinct, tuple(map(tuple, column.tolist())), spelt_out=stated)
        for column in np.moveaxis(taylor, -1, 0)
    ]
