"""From a contrast's coefficients, which the user gives by level, to its template."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Literal, get_args

import numpy as np
import pandas as pd

from nmar_jax.core.statistics import Contrast, Estimand, Totals
from nmar_jax.data.limits import MOST_LEVELS
from nmar_jax.errors import DataError, NmarError, listing, require_choice
from nmar_jax.inference.estimands.builder import EstimandBuilder

Combined = Literal["mean", "total"]
"""What a contrast combines."""

_WITHOUT_BY = " To compare domains, name their column in by=."


def read_contrast(coefficients: object, levels: pd.Index, hint: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions among the levels of the coefficients that are not zero, and those coefficients."""
    given = dict(coefficients) if isinstance(coefficients, Mapping | pd.Series) else {}
    if not all(isinstance(value, Real) and math.isfinite(value) for value in given.values()) or not any(given.values()):
        raise NmarError(
            "A contrast maps levels to finite coefficients, not all zero, as in {'north': 1, 'south': -1}. "
            f"Got {coefficients!r}."
        )
    position = {level: place for place, level in enumerate(levels)}
    unknown = [level for level in given if level not in position]
    if unknown:
        names = " and ".join(map(repr, levels.names))
        raise DataError(
            f"The contrast names {listing(unknown)}, which is no level of {names}. "
            f"Choose from {listing(levels, 12)}.{hint}"
        )
    used = {position[level]: float(value) for level, value in given.items() if value}
    return np.array(list(used)), np.array(list(used.values()))


def contrast_statistic(
    asked: EstimandBuilder, coefficients: Mapping[Hashable, float], of: str | None, estimand: Combined = "mean"
) -> Contrast:
    """Return the template that combines the domains' means or totals, or without domains the levels' shares."""
    require_choice("estimand", estimand, get_args(Combined))
    expression = asked.expression(of)
    if asked.labels is not None:
        levels = asked.labels
        if estimand == "mean":
            statistic = asked.statistic(Estimand, expression)
        else:
            statistic = asked.statistic(Totals, expression, False)
    elif estimand == "total" or len(asked.categories(expression, "the contrast").categories) > MOST_LEVELS:
        raise NmarError("This contrast needs by=, the column whose levels it compares, as in by='region'.")
    else:
        statistic, levels = asked.proportions(of)
    positions, values = read_contrast(coefficients, levels, "" if asked.labels is not None else _WITHOUT_BY)
    if asked.labels is not None and asked.empty[positions].any():
        empty = positions[asked.empty[positions]]
        raise DataError(f"No respondent is in the domain {listing(levels[empty])}. Leave it out of the contrast.")
    return Contrast(statistic, positions, values)
