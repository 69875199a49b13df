"""Reading a delta adjustment: how far to shift each nonrespondent's law, as a template of one number per row."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.table import Table, as_numbers
from nmar_jax.data.targets import level_text
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, suggestion
from nmar_jax.models.base import Prepared
from nmar_jax.models.chain.steps import require_uncalibrated

Shift = float | str | Mapping[str, Mapping[object, float]]
"""One number, an expression of covariates, or numbers by level as in `{"region": {"north": 0.5}}`."""


def imputes_from_law(prepared: Prepared) -> bool:
    """Whether a fit imputes from a law. A trimmed fit does not, since only donors can follow its weights."""
    return bool({"imputation", "imputed_covariates"} & set(prepared.estimators)) and not prepared.steps


def require_shiftable(prepared: Prepared) -> None:
    require_uncalibrated(prepared, "A delta adjustment")
    if prepared.steps:
        raise NmarError("Trimmed weights give no law of the outcome for delta to shift. Use bounds(), which take them.")
    if not imputes_from_law(prepared):
        raise NmarError(
            "This model has no law of the outcome for delta to shift. Fit RegressionImputation, or for a binary "
            "outcome SelectionModel(outcome=..., response='1', family='bernoulli'). With weights, use bounds()."
        )


def _everywhere(rows: Rows, value: Array) -> Array:
    return value + rows.xp.zeros(rows.shape)


def _by_level(_: Rows, values: list[Array], codes: list[Array]) -> Array:
    first, *others = (by_level[code] for by_level, code in zip(values, codes, strict=True))
    return sum(others, first)


def _number(value: object, argument: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise NmarError(
            f"{argument} must be a finite number, an expression such as '0.1 * age', or numbers by level such as "
            f"{{'region': {{'north': 0.5}}}}. It has {value!r}."
        )
    return float(value)


def read_shift(shift: Shift, argument: str, table: Table, rows: np.ndarray, outcome: str) -> Array:
    """Return the template of a shift, which must be known on the rows in a mask. An unnamed level is not shifted."""

    def checked(text: str) -> Expression:
        expression = parse_expression(text, table)
        if outcome in expression.variables:
            raise DataError(f"{argument} cannot depend on the outcome, which it shifts. Use covariates.")
        expression.on(table, rows, argument)
        return expression

    if isinstance(shift, str):
        expression = checked(shift)
        as_numbers(expression.on(table, rows, argument), shift)
        return templates.numbers(expression)
    if not isinstance(shift, Mapping) or not shift or not all(isinstance(part, Mapping) for part in shift.values()):
        return templates.derive(_everywhere, np.asarray(_number(shift, argument)))
    values, codes = [], []
    for name, by_level in shift.items():
        levels = table.categories(name).categories
        position = {level_text(level): at for at, level in enumerate(levels)}
        own = np.zeros(len(levels) + 1)
        for level, value in by_level.items():
            text = level_text(level)
            if text not in position:
                raise DataError(f"In {argument}, {name!r} has no level {text!r}. {suggestion(text, position)}")
            own[position[text]] = _number(value, argument)
        values.append(own)
        codes.append(templates.groups([checked(name)], pd.Index(levels)))
    return templates.derive(_by_level, values, codes)
