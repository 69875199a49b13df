"""The queries for inequality and poverty, and for a user's own function of columns and weights."""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core import functionals
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.functionals import Functional
from nmar_jax.core.packing import Packing, alike_in_size, pack
from nmar_jax.core.statistics import Estimand, Statistic
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, listing, warn
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.function_checks import try_function
from nmar_jax.inference.estimands.own_functions import OfColumns, OwnFunction
from nmar_jax.inference.estimands.queries import Of, Queries, Query, checked_shares, each_variable
from nmar_jax.inference.on_survey import ModelOnSurvey

AT_RISK = 0.6
"""The default poverty line's share of the median, which is Eurostat's."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionalQuery(Query):
    failure: str
    """The start of the sentence that says that it is undefined."""

    def _checked(self, found: np.ndarray, solved: ModelOnSurvey) -> np.ndarray:
        asked = self.asked
        is_finite = np.isfinite(found)
        undefined = ~is_finite.all(axis=1) & ~asked.empty
        if (asked.labels is None and undefined.any()) or not is_finite.any():
            if asked.imputes or asked.rakes:
                raise DataError(asked.why_undefined)
            raise DataError(f"{self.failure} in the population, as the fit weights it.")
        if asked.labels is not None and undefined.any():
            warn(f"{self.failure} in the domain {listing(asked.labels[undefined])}, so the estimate there is NaN.")
        return np.where(is_finite, found, np.nan)


def _is_real(rows: Rows) -> Array:
    """Mark the rows of a view that are not padding."""
    arrangement = rows.arrangement
    if rows.index is arrangement.views["nonrespondents"]:
        return templates.given(arrangement.absent < len(arrangement.design_weight))
    counts = arrangement.multiplicity
    return (counts.responded if rows.index is arrangement.views["respondents"] else counts.sampled) != 0


def _packing(rows: Rows, domain: Array, key: Array | None, groups: tuple[np.ndarray, ...]) -> Packing:
    # Padding repeats one row, so would make that row's domain seem far larger than the others.
    if rows.xp is np:
        domain = templates.given(np.where(_is_real(rows), domain, sum(map(len, groups))))
    return pack(domain, key, groups, rows.xp)


def _functional(
    asked: EstimandBuilder,
    columns: Sequence[Expression],
    function: Callable[..., Array],
    *arguments: np.ndarray,
    is_sorted: bool = True,
    no_derivative: str | None = None,
) -> Statistic:
    """Return the template of a function of some columns, on a builder that is complete in them."""
    for column in columns:
        asked.numbers(column)
    values = tuple(map(templates.numbers, columns))
    groups = alike_in_size(np.bincount(asked.codes[asked.codes >= 0], minlength=asked.domains))
    # Imputed values are sorted with the observed ones, once they are known.
    key = values[0] if is_sorted and not asked.imputes else None
    packing = templates.derive(_packing, asked.domain, key, groups)
    together = Expression(", ".join(column.text for column in columns), ast.Tuple([one.tree for one in columns]))
    return asked.statistic(Functional, together, packing, function, is_sorted, arguments, no_derivative, values=values)


def gini(asked: EstimandBuilder, of: Of = None) -> Queries:
    def build(asked: EstimandBuilder, of: str | None) -> Query:
        column = asked.expression(of)
        return FunctionalQuery(asked, _functional(asked, [column], functionals.gini), failure=_no_total(column))

    return each_variable(asked, of, build)


def lorenz(asked: EstimandBuilder, q: float | Sequence[float], of: Of = None) -> Queries:
    shares = checked_shares(q)

    def build(asked: EstimandBuilder, of: str | None) -> Query:
        column = asked.expression(of)
        entries = pd.Index(shares, name="q") if np.ndim(q) else None
        statistic = _functional(asked, [column], functionals.lorenz, shares)
        return FunctionalQuery(asked, statistic, entries, failure=_no_total(column))

    return each_variable(asked, of, build)


def _no_total(column: Expression) -> str:
    return f"Shares of {column.text!r} need a positive total, and there is none"


@in_float64
def statistic(asked: EstimandBuilder, function: OfColumns, *, sort_by: str | None = None) -> Queries:
    own = OwnFunction(function, sort_by)
    # A function of the weights alone, such as a domain's size, still needs rows.
    if not own.texts:
        own = OwnFunction(function, sort_by := "0")
    columns = [asked.expression(text) for text in own.texts]
    asked = asked.complete_in(columns)
    asked.require_no_gaps()
    values = np.array([asked.numbers(column) for column in columns])
    sizes = np.bincount(asked.codes[asked.informants])
    is_sorted = sort_by is not None
    reason = try_function(own, values, asked.sample.mass[asked.informants], int(sizes[sizes > 0].min()), is_sorted)
    template = _functional(asked, columns, own, is_sorted=is_sorted, no_derivative=reason)
    return Queries([FunctionalQuery(asked, template, own.entries, failure=f"{own.name} is not finite")])


def _operand(asked: EstimandBuilder, text: str) -> str:
    """Write a column or an expression so that it can stand inside another."""
    return f"`{text}`" if text in asked.sample.table.names else f"({text})"


def poverty(asked: EstimandBuilder, of: Of = None, *, line: float | str | None = None, power: float = 0) -> Queries:
    """Return the mean of (1 - y / line) ** power below the line (Foster, Greer and Thorbecke 1984)."""
    if isinstance(power, bool) or not (isinstance(power, Real) and 0 <= power < math.inf):
        raise NmarError(f"power is 0 for the poverty rate, 1 for the gap or 2 for its severity, not {power!r}.")
    is_number = isinstance(line, Real) and not isinstance(line, bool) and math.isfinite(line)
    if not (line is None or is_number or isinstance(line, str)):
        raise NmarError(f"line is an amount, a column, or an expression such as '0.5 * median(income)', not {line!r}.")

    def build(asked: EstimandBuilder, of: str | None) -> Query:
        income = _operand(asked, asked.expression(of).text)
        if isinstance(line, str):
            limit = _operand(asked, line)
        else:
            limit = f"({AT_RISK} * median({income}))" if line is None else f"({float(line)!r})"
        threshold = asked.expression(limit)
        asked = asked.complete_in([threshold], "the poverty line")
        asked.require_no_gaps()
        if power and np.any(asked.numbers(threshold, "the poverty line") <= 0):
            raise DataError(f"The poverty gap is a share of the line, so {limit} must be positive. Give another line=.")
        measure = asked.expression(
            f"maximum(1 - {income} / {limit}, 0) ** {float(power)!r}" if power else f"{income} < {limit}"
        )
        asked = asked.complete_in([measure])
        return Query(asked, asked.statistic(Estimand, measure), is_share=not power)

    return each_variable(asked, of, build)
