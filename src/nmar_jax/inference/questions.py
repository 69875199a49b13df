"""From what the user asks for, in column names and formulas, to the statistics of `core.statistics`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.families import FAMILIES
from nmar_jax.core.statistics import Coefficients, Quantiles
from nmar_jax.data.expressions import Expression, parse_expression
from nmar_jax.data.formula import MOST_LEVELS, parse_equation
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import as_numbers, combinations
from nmar_jax.errors import DataError, require_choice

By = str | Sequence[str] | None

_FAMILY_ALIASES = {"gaussian": "normal", "binomial": "bernoulli"}


@dataclass(frozen=True)
class Domains:
    codes: np.ndarray
    """Per respondent."""
    labels: pd.Index | None
    """None for the whole population."""

    @property
    def count(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def fields(self) -> dict[str, Any]:
        return {"domain": self.codes, "domains": self.count}

    def index(self, within: pd.Index | None) -> pd.Index | None:
        """Labels for a statistic that has the entries `within` in each domain."""
        if self.labels is None or within is None:
            return within if self.labels is None else self.labels
        outer = self.labels.repeat(len(within))
        inner = within[np.tile(np.arange(len(within)), self.count)]
        return pd.MultiIndex.from_arrays([*map(outer.get_level_values, range(outer.nlevels)), inner])


def _expression(sample: Sample, of: str | None) -> Expression:
    return parse_expression(sample.outcome if of is None else of, sample.table)


def _numbers(sample: Sample, expression: Expression, purpose: str) -> np.ndarray:
    return as_numbers(expression.on(sample.table, sample.responding, purpose), expression.text)[sample.respondents]


def numbers(sample: Sample, of: str | None) -> np.ndarray:
    """An expression's values on the respondents."""
    return _numbers(sample, _expression(sample, of), "the estimate")


def _labels(sample: Sample, of: str | None, purpose: str) -> pd.Categorical:
    expression = _expression(sample, of)
    values = expression.on(sample.table, sample.responding, purpose)
    return sample.table.categories(expression.text) if expression.text in sample.table.names else pd.Categorical(values)


def domains(sample: Sample, by: By) -> Domains:
    """Domains seen only among nonrespondents are kept, so that their lack of an estimate shows."""
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
    if not names:
        return Domains(np.zeros(len(sample.respondents), np.int64), None)
    columns = [_labels(sample, name, "by=") for name in names]
    labelled = sample.active & ~np.any([column.isna() for column in columns], axis=0)
    codes, labels = combinations([column[labelled] for column in columns])
    return Domains(codes[sample.responding[labelled]], labels.set_names(names))


def indicators(sample: Sample, of: str | None) -> tuple[np.ndarray, pd.Index]:
    """One column per level that some respondent has."""
    name = sample.outcome if of is None else of
    codes, levels = combinations([_labels(sample, of, "the proportions")[sample.respondents]])
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} distinct values, too many for proportions. Use mean or quantile."
        )
    return (codes[:, None] == np.arange(len(levels))).astype(float), levels.rename(name)


def quantiles(values: np.ndarray, within: Domains, probabilities: np.ndarray) -> Quantiles:
    order = np.lexsort((values, within.codes))
    by_domain = np.broadcast_to(probabilities, (within.count, probabilities.shape[-1]))
    return Quantiles(rows=(order + 1, values[order]), probabilities=by_domain, **within.fields)


def coefficients(sample: Sample, formula: str, family: str, within: Domains) -> tuple[Coefficients, pd.Index]:
    require_choice("family", family, [*FAMILIES, *_FAMILY_ALIASES])
    law = FAMILIES[_FAMILY_ALIASES.get(family, family)]
    left, terms = parse_equation(formula, sample.table, "formula")
    dependent, mass = _numbers(sample, left, "the regression"), sample.mass[sample.respondents]
    outside = np.zeros(len(sample.table), bool)
    outside[sample.respondents] = ~law.admits(dependent)
    if outside.any():
        raise DataError(
            f"The {family} family needs {left.text!r} to be {law.support}, and it is not in "
            f"{sample.table.rows(outside)}. Choose another family."
        )
    if np.ptp(dependent) == 0:
        raise DataError(f"{left.text!r} is the same for every respondent, so there is nothing to regress.")

    matrix = sample.respondents_matrix(terms, "the regression")
    scaling = sample.scaling(matrix, sample.respondents, "the regression")
    columns = scaling.apply(matrix.values[sample.respondents])
    if law is FAMILIES["normal"]:
        # In units of its own spread, so that the solver's tolerance means the same for any variable.
        unit = float(dependent.std())
        start = (mass * dependent / unit) @ columns / mass.sum()
    else:
        unit, start = 1.0, law.link(np.average(dependent, weights=mass)) * np.average(columns, axis=0, weights=mass)
    statistic = Coefficients(
        rows=(columns, dependent / unit), family=law, start=start, to_user_scale=unit * scaling.matrix, **within.fields
    )
    return statistic, pd.Index(matrix.names, name="term")
