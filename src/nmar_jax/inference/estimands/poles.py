"""A function such as 1 / y has no mean under a continuous law that reaches its pole. Quadrature steps over that."""

import ast
import math

import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.distributions.families import NORMAL, Continuous
from nmar_jax.core.distributions.laws import ASTRONOMICAL
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.units import table_rows
from nmar_jax.models.abilities import LawRecipe
from nmar_jax.models.parts.outcome import back_in

POINTS = 257
"""How many values of the outcome are tried in each grid."""

ZOOMS = 3
"""How many times the grid is narrowed to its sharpest bend."""

MOST_ROWS = 64
"""At most this many rows are tried."""

REACH = 4.0
"""How many residual standard deviations beyond the respondents' values a normal law matters, or how many times."""


def _divides_by(expression: Expression, outcome: str) -> bool:
    for node in ast.walk(expression.tree):
        match node:
            case ast.BinOp(_, ast.Pow(), ast.Constant()):
                pass
            case ast.BinOp(_, ast.Div() | ast.FloorDiv(), part) | ast.BinOp(part, ast.Pow()):
                if outcome in Expression("", part).variables:
                    return True
    return False


@in_float64
def has_pole(expression: Expression, law: LawRecipe, sample: Sample, rows: np.ndarray) -> bool:
    """Close in on the sharpest bend of an expression of the outcome, and see whether it grows as fast as a pole."""
    outcome = sample.outcome
    left = law.left
    back = back_in(law.arrays)
    if back is None or not isinstance(back.family, Continuous):
        return False
    if not _divides_by(expression, outcome) and not _divides_by(left, outcome):
        return False
    seen = (left.on(sample.table, np.zeros(len(rows), bool), "")[sample.responding] - back.centre) / back.unit
    seen = seen[np.isfinite(seen)]
    chosen = np.flatnonzero(rows)[:: math.ceil(rows.sum() / MOST_ROWS)]
    if back.family == NORMAL:
        ends = seen.min() - REACH, seen.max() + REACH
    else:
        ends = seen.min() / REACH, seen.max() * REACH
    template = back, templates.at_outcome(templates.numbers(expression), [expression], outcome)
    back, function = templates.realise(template, table_rows(sample.table, chosen))
    low, high = (np.full(len(chosen), end) for end in ends)
    # The area under one step of the grid shrinks with the step, unless the function is as steep as a pole.
    areas = []
    for _ in range(ZOOMS + 1):
        grid, step = np.linspace(low, high, POINTS, retstep=True)
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(function(back.inverse(back.centre + back.unit * grid, np), np)))
            bend = np.nan_to_num(np.abs(np.diff(sizes, 2, axis=0))).argmax(axis=0) + 1
        if sizes.max() > ASTRONOMICAL:
            return True
        areas.append(step * np.take_along_axis(sizes, bend + np.array([[-1], [0], [1]]), axis=0).max(axis=0))
        low, high = low + (bend - 1) * step, low + (bend + 1) * step
    return bool(np.any(areas[-1] > areas[0] / 30))
