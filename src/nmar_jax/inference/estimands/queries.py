"""A query is one request for an estimand: its template, the labels of its entries, and the checks on its answer."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from nmar_jax.core.statistics import Contrast, Estimand, Ratio, RatioParts, SharesBelow, Statistic, Totals
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.errors import ConvergenceError, DataError, NmarError, listing, warn
from nmar_jax.inference.estimands import domains
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.contrasts import Combined, contrast_statistic
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.regressions import FamilyName, read_regression, regression_statistic
from nmar_jax.inference.on_survey import ModelOnSurvey

Of = str | Sequence[str] | None

CANCELLED = 1e-8
"""A total below this share of the total of its absolute values is zero but for rounding."""

CLEAR_OF_ZERO = 5.0
"""For Wald's interval, a denominator with values of both signs must be this many standard errors from zero."""

Variances = Callable[[Statistic], tuple[np.ndarray, np.ndarray]]
"""A function that returns a statistic's estimates and their variances."""


@dataclass(frozen=True, eq=False)
class Query:
    """An estimand with the same entries in each domain. Each subclass checks the ways in which its own can fail."""

    asked: EstimandBuilder
    statistic: Statistic
    entries: pd.Index | None = None
    """None if a domain has one entry."""
    may_be_known: bool = False
    """Whether known totals may fix it, so that it rightly has no error."""
    is_share: bool = False
    """Whether each entry is a share of its domain, and so lies between 0 and 1."""

    @property
    def index(self) -> pd.Index | None:
        """The labels of all the entries. None if there is just one number."""
        return self.asked.index(self.entries)

    @property
    def possible_range(self) -> tuple[float, float]:
        return (0.0, 1.0) if self.is_share else (-np.inf, np.inf)

    @property
    def differentiable(self) -> Statistic:
        """The statistic in a form whose derivative gives its error."""
        return self.statistic

    @property
    def builders(self) -> list[EstimandBuilder]:
        """The builders of all that it estimates."""
        return [self.asked]

    def estimate(self, solved: ModelOnSurvey) -> np.ndarray:
        """Evaluate and check the statistic. It is NaN in the domains that have no answer."""
        found = solved.evaluate(self.statistic).reshape(self.asked.domains, -1)
        found[self.asked.empty] = np.nan
        return self._checked(found, solved).ravel()

    def _checked(self, found: np.ndarray, solved: ModelOnSurvey) -> np.ndarray:
        if self.asked.labels is None or self.asked.imputes or self.asked.rakes:
            _require_defined(found[~self.asked.empty], self.asked)
        return found

    def widened(
        self, estimate: np.ndarray, spread: Spread, critical: float | np.ndarray, variances: Variances
    ) -> Spread:
        """Return intervals that allow for the estimand's own form, where that makes the usual ones too short."""
        return spread

    def require_usual_interval(self, solved: ModelOnSurvey) -> None:
        """Refuse an estimate whose interval must be `widened`, for a caller that cannot do that."""

    def degrees_of_freedom(self, solved: ModelOnSurvey) -> float | np.ndarray:
        """Return each entry's degrees of freedom, which are those of its domain."""
        if self.asked.labels is None and not self.asked.dropped:
            return solved.degrees_of_freedom
        own = domains.domain_degrees_of_freedom(solved, self.asked)
        return np.repeat(own, 1 if self.entries is None else len(self.entries))

    def table(self, solved: ModelOnSurvey, estimate: np.ndarray, spread: Spread) -> pd.DataFrame:
        """Lay out the answer, and warn of the domains that lack an estimate or an error."""
        return domains.blank_or_warn(as_frame(estimate, spread, self.index), solved, self.asked, self.may_be_known)


def as_frame(estimate: np.ndarray, spread: Spread, index: pd.Index | None) -> pd.DataFrame:
    columns = {name: np.where(np.isnan(estimate), np.nan, column) for name, column in spread._asdict().items()}
    return pd.DataFrame({"estimate": estimate, **columns}, index)


def _require_defined(found: np.ndarray, asked: EstimandBuilder) -> None:
    if not np.isfinite(found).all():
        raise DataError(asked.why_undefined)


def _require_whole(shares: np.ndarray, name: Hashable) -> None:
    if np.any(shares.sum(axis=-1) < 1 - 1e-6):
        raise DataError(
            f"The model imputes values of {name!r} that no respondent has, so the shares would not add up to one. "
            "Ask for groups of values, as in proportions('income > 1000') or proportions('minimum(y, 5)')."
        )


class ProportionsQuery(Query):
    def _checked(self, found: np.ndarray, solved: ModelOnSurvey) -> np.ndarray:
        assert self.entries is not None
        _require_whole(super()._checked(found, solved), self.entries.name)
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileQuery(Query):
    expression: Expression
    probabilities: np.ndarray

    @property
    def differentiable(self) -> Statistic:
        return self.asked.sloped_quantiles(self.expression, self.probabilities)

    def shares_below(self, values: np.ndarray) -> Statistic:
        """Return the shares at or below a value for each entry. Unlike a quantile, they have a derivative."""
        return self.asked.statistic(SharesBelow, self.expression, values.reshape(self.asked.domains, -1))

    def at(self, shares: np.ndarray) -> Statistic:
        """Return the quantiles at another share for each entry."""
        return self.asked.quantiles(self.expression, np.clip(shares, 0, 1).reshape(self.asked.domains, -1))


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionQuery(Query):
    formula: str
    left: Expression
    terms: list[str]
    """The term of the formula behind each coefficient."""

    def _checked(self, found: np.ndarray, solved: ModelOnSurvey) -> np.ndarray:
        asked, labels = self.asked, self.asked.labels
        unsolved = np.isnan(found).all(axis=1)
        if unsolved.any() and (asked.imputes or asked.rakes):
            _require_defined(solved.evaluate(asked.statistic(Totals, self.left, False)), asked)
        cause = "a term predicts the dependent variable perfectly, or terms are collinear. Simplify the formula."
        if unsolved.all():
            raise ConvergenceError(f"The regression {self.formula!r} has no finite solution: {cause}")
        if labels is not None and (unsolved & ~asked.empty).any():
            warn(f"The regression has no solution in the domain {listing(labels[unsolved & ~asked.empty])}: {cause}")
        aliased = np.isnan(found) & ~unsolved[:, None]
        if aliased.any():
            assert self.index is not None
            warn(
                f"The coefficients {listing(self.index[aliased.ravel()])} are NaN, since the domain lacks a level, or "
                "holds the term constant. Where it lacks a factor's reference level, its first level takes that place."
            )
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioQuery(Query):
    numerator: Expression
    denominator: Expression

    def _totals_by_sign(self, expression: Expression) -> tuple[np.ndarray, np.ndarray]:
        asked = self.asked
        terms = asked.numbers(expression) * asked.sample.mass[asked.informants]
        codes = asked.codes[asked.informants]
        positive, negative = (np.bincount(codes, np.maximum(sign * terms, 0), asked.domains) for sign in (1, -1))
        return positive, negative

    @cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's totals of the denominator's positive and of its negative values, without adjustment."""
        return self._totals_by_sign(self.denominator)

    @property
    def _relative_sizes(self) -> np.ndarray:
        """The multiple of each domain's denominator that is about as large as its numerator, and never zero."""
        above, below = np.add(*self._totals_by_sign(self.numerator)), np.add(*self._sides)
        return np.divide(above, below, out=np.ones(len(below)), where=(above > 0) & (below > 0))

    @property
    def _is_signed(self) -> np.ndarray:
        return np.minimum(*self._sides) > 0

    def _checked(self, found: np.ndarray, solved: ModelOnSurvey) -> np.ndarray:
        assert isinstance(self.statistic, Ratio)
        asked, name = self.asked, self.denominator.text
        below = solved.evaluate(self.statistic.denominator)
        zero = (np.abs(below) <= CANCELLED * sum(self._sides)) & ~asked.empty
        if np.all(zero | asked.empty):
            raise DataError(f"The denominator {name!r} has a total of zero, so there is no ratio. Choose another.")
        if zero.any():
            warn(f"The denominator {name!r} has a total of zero{self._where(zero)}, so the ratio there is NaN.")
        super()._checked(np.where(zero[:, None], 0.0, found), solved)
        return np.where(zero[:, None], np.nan, found)

    def widened(
        self, estimate: np.ndarray, spread: Spread, critical: float | np.ndarray, variances: Variances
    ) -> Spread:
        """Return Fieller's (1954) interval where the denominator has both signs. It is unbounded if that may be 0."""
        assert isinstance(self.statistic, Ratio)
        signed = self._is_signed & np.isfinite(estimate)
        if not signed.any():
            return spread
        multiples = self._relative_sizes
        totals, of_totals = variances(RatioParts(self.statistic, multiples))
        above, below, _ = totals.reshape(-1, 3).T
        of_above, of_below, of_sum = of_totals.reshape(-1, 3).T
        covariance = (of_sum - of_above - multiples**2 * of_below) / (2 * multiples)
        square = below**2 - critical**2 * of_below
        centre = above * below - critical**2 * covariance
        reach = np.sqrt(np.maximum(centre**2 - square * (above**2 - critical**2 * of_above), 0.0))
        sides = np.array([[-1.0], [1.0]])
        ends = np.where(square > 0, (centre + sides * reach) / np.where(square > 0, square, 1.0), sides * np.inf)
        # An interval that is not Wald's allows for something else, which must be kept.
        is_wald = np.isclose(spread[1:], estimate + sides * critical * spread.se, rtol=1e-9, atol=0).all(axis=0)
        lowest = np.fmin(ends[0], spread.ci_low)
        highest = np.fmax(ends[1], spread.ci_high)
        ends = np.where(is_wald, ends, [lowest, highest])
        return Spread(spread.se, *np.where(signed, ends, spread[1:]))

    def require_usual_interval(self, solved: ModelOnSurvey) -> None:
        assert isinstance(self.statistic, Ratio)
        if self._is_signed.any():
            below = self.statistic.denominator
            se = np.sqrt(solved.variances(below, self.asked.domains))
            near = self._is_signed & (np.abs(solved.evaluate(below)) < CLEAR_OF_ZERO * se)
            if near.any():
                raise DataError(
                    f"The total of the denominator {self.denominator.text!r} is within {CLEAR_OF_ZERO:g} standard "
                    f"errors of zero{self._where(near)}, so the ratio could be of any size. Ask for the two totals."
                )

    def _where(self, among: np.ndarray) -> str:
        return "" if self.asked.labels is None else f" in the domain {listing(self.asked.labels[among])}"


@dataclass(frozen=True, eq=False, kw_only=True)
class ContrastQuery(Query):
    involved: np.ndarray
    """The positions of the domains that it uses."""
    of: str

    @property
    def index(self) -> None:
        return None

    def estimate(self, solved: ModelOnSurvey) -> np.ndarray:
        assert isinstance(self.statistic, Contrast)
        found = solved.evaluate(self.statistic)
        _require_defined(found, self.asked)
        if self.asked.labels is None and self.asked.imputes_continuously:
            _require_whole(solved.evaluate(self.statistic.statistic), self.of)
        return found

    def degrees_of_freedom(self, solved: ModelOnSurvey) -> float:
        """Return the fewest of any domain's, below which Satterthwaite's cannot fall."""
        return float(np.atleast_1d(super().degrees_of_freedom(solved))[self.involved].min())

    def table(self, solved: ModelOnSurvey, estimate: np.ndarray, spread: Spread) -> pd.DataFrame:
        table = as_frame(estimate, spread, None)
        single = domains.warn_of_single_units(solved, self.asked, self.involved)
        domains.remove_errors(table, bool(single.any()))
        domains.warn_of_zero_errors(table, self.may_be_known, is_labelled=False)
        return table


@dataclass(frozen=True)
class Queries:
    """The queries of one call: one, or one for each variable of a list."""

    parts: list[Query]
    variables: list[str] | None = None
    """None unless a list was given."""

    @property
    def index(self) -> pd.Index | None:
        """The labels of all the parts' entries. None if there is just one number."""
        if self.variables is None:
            return self.parts[0].index
        own = [part.index for part in self.parts if part.index is not None]
        if not own:
            return pd.Index(self.variables, name="variable")
        last = "level" if isinstance(self.parts[0], ProportionsQuery) else own[0].names[-1]
        names = ["variable", *own[0].names[:-1], last]
        return pd.concat([pd.Series(0, index) for index in own], keys=self.variables).index.set_names(names)


def each_variable(
    asked: EstimandBuilder, of: Of, build: Callable[[EstimandBuilder, str | None], Query], *, as_levels: bool = False
) -> Queries:
    """Build a query for each variable, on the rows that have that variable."""
    is_list = isinstance(of, list | tuple | pd.Index | np.ndarray)
    names = cast(list[str | None], list(of) if of is not None and is_list else [of])
    expressions = [asked.expression(name) for name in names]
    texts = [expression.text for expression in expressions]
    if not texts or len(set(texts)) < len(texts):
        raise NmarError(f"A list of variables must name at least one, and none twice, but got {of!r}.")
    parts = [
        build(asked.complete_in([expression], as_levels=as_levels), name)
        for name, expression in zip(names, expressions, strict=True)
    ]
    return Queries(parts, texts if is_list else None)


def _sum(asked: EstimandBuilder, of: str | None, kind: type[Estimand], *more: bool) -> Query:
    expression = asked.expression(of)
    statistic = asked.statistic(kind, expression, *more)
    is_share = kind is Estimand and asked.is_indicator(expression)
    return Query(asked, statistic, None, domains.may_be_known(asked, of), is_share)


def mean(asked: EstimandBuilder, of: Of = None, *, horvitz_thompson: bool = False) -> Queries:
    def build(asked: EstimandBuilder, of: str | None) -> Query:
        if not horvitz_thompson:
            return _sum(asked, of, Estimand)
        if asked.labels is not None:
            raise NmarError("A Horvitz-Thompson mean needs the domain's size. Divide total(by=...) by the sizes.")
        if asked.dropped:
            raise NmarError(
                f"A Horvitz-Thompson mean needs the number of the population's units that have {of!r}, which is not "
                "known. Leave horvitz_thompson= out."
            )
        return _sum(asked, of, Totals, True)

    return each_variable(asked, of, build)


def total(asked: EstimandBuilder, of: Of = None) -> Queries:
    return each_variable(asked, of, lambda asked, of: _sum(asked, of, Totals, False))


def proportions(asked: EstimandBuilder, of: Of = None) -> Queries:
    def build(asked: EstimandBuilder, of: str | None) -> Query:
        return ProportionsQuery(asked, *asked.proportions(of), domains.may_be_known(asked, of), is_share=True)

    return each_variable(asked, of, build, as_levels=True)


def checked_shares(q: float | Sequence[float]) -> np.ndarray:
    probabilities = np.atleast_1d(np.asarray(q))
    usable = probabilities.dtype.kind == "f" and probabilities.ndim == 1 and len(probabilities)
    if not (usable and np.all((probabilities > 0) & (probabilities < 1))):
        raise NmarError(f"q must lie strictly between 0 and 1, such as 0.5 or [0.25, 0.75], not {q!r}.")
    return probabilities


def quantile(asked: EstimandBuilder, q: float | Sequence[float], of: Of = None) -> Queries:
    probabilities = checked_shares(q)

    def build(asked: EstimandBuilder, of: str | None) -> Query:
        expression = asked.expression(of)
        entries = pd.Index(probabilities, name="q") if np.ndim(q) else None
        statistic = asked.quantiles(expression, probabilities)
        return QuantileQuery(asked, statistic, entries, expression=expression, probabilities=probabilities)

    return each_variable(asked, of, build)


def regress(asked: EstimandBuilder, formula: str, family: FamilyName = "normal") -> Queries:
    regression = read_regression(formula, asked.sample.table)
    asked = asked.complete_in([regression.left], "the regression", terms=regression.terms + regression.offset_terms)
    statistic, matrix = regression_statistic(asked, regression, family)
    names, terms = pd.Index(matrix.names, name="term"), [term.name for term in matrix.terms]
    return Queries([RegressionQuery(asked, statistic, names, formula=formula, left=regression.left, terms=terms)])


def ratio(asked: EstimandBuilder, numerator: str | Sequence[str], denominator: str) -> Queries:
    below = asked.expression(denominator)

    def build(asked: EstimandBuilder, of: str | None) -> Query:
        known = all(domains.may_be_known(asked, text) for text in (of, denominator))
        above = asked.expression(of)
        return RatioQuery(asked, asked.ratio(above.text, below.text), None, known, numerator=above, denominator=below)

    return each_variable(asked.complete_in([below]), numerator, build)


def contrast(
    asked: EstimandBuilder, coefficients: Mapping[Hashable, float], of: Of = None, *, estimand: Combined = "mean"
) -> Queries:
    def build(asked: EstimandBuilder, of: str | None) -> Query:
        statistic = contrast_statistic(asked, coefficients, of, estimand)
        involved = np.zeros(1, int) if asked.labels is None else np.asarray(statistic.positions)
        return ContrastQuery(
            asked, statistic, None, domains.may_be_known(asked, of), involved=involved, of=asked.expression(of).text
        )

    return each_variable(asked, of, build, as_levels=asked.labels is None)
