"""The questions that a fit and its replicates both answer. They differ only in how they measure uncertainty."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Stacked, Statistic
from nmar_jax.errors import NmarError, listing
from nmar_jax.inference.estimands import finite_population, queries
from nmar_jax.inference.estimands.adjusting import adjusted, relative_error_of_divisor
from nmar_jax.inference.estimands.builder import By, Combined, EstimandBuilder, Estimator
from nmar_jax.inference.estimands.domains import warn_of_empty_domains
from nmar_jax.inference.estimands.intervals import Interval, IntervalKind, Spread
from nmar_jax.inference.estimands.parameters import Parameters, Solved
from nmar_jax.inference.estimands.queries import Of, QuantileQuery, Queries, Query
from nmar_jax.inference.estimands.regressions import FamilyName
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.results import critical_value, marked, single
from nmar_jax.inference.solved_model import SolvedModel


class Estimands(Parameters[Solved]):
    """Population quantities with standard errors and intervals.

    `of` is a column, an expression of columns, or a list of those, and defaults to the outcome. `by` names the column
    or columns whose values define domains. One number comes as an `Estimate`, and several as a DataFrame with columns
    estimate, se, ci_low and ci_high. `interval` is "normal" or "robust", or for a bootstrap also "percentile",
    "studentised" or "bca". By default it is "robust" unless the instruments are strong, Korn and Graubard's for a rare
    share, and otherwise "normal", or for a bootstrap "percentile".

    `estimator` chooses among a model's ways to estimate a population quantity, such as
    "weighting" or "imputation". With `dropna`, each estimate is for the domain of the units that have its variables.
    """

    def __reduce__(self) -> tuple[object, ...]:
        # Unpickling builds a fit again, so that module needs this one first.
        from nmar_jax.inference.restoring.pickling import reduced

        return reduced(self)

    @abstractmethod
    def _spread(self, statistic: Statistic, estimate: np.ndarray, interval: Interval) -> Spread:
        """Return the errors and intervals of a statistic's entries, before any adjustment."""

    @abstractmethod
    def _covariance_of(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        """Return the covariance of a statistic's entries."""

    def _variances_of(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        """Return the diagonal of `_covariance_of`, without the rest."""
        return self._spread(statistic, estimate, Interval(0.95, "normal", self._solved.degrees_of_freedom)).se ** 2

    def _with_variances(self, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
        estimate = self._solved.evaluate(statistic)
        return estimate, self._variances_of(statistic, estimate)

    @property
    def _replicates_quantiles(self) -> bool:
        """Whether a quantile's error comes from its own draws, and not from that of the share below it."""
        return False

    def _builder(self, by: By, estimator: str | None) -> EstimandBuilder:
        return EstimandBuilder(self._solved.sample, self._solved.prepared, by, estimator)

    def _asked(self, by: By, estimator: str | None, dropna: bool) -> EstimandBuilder:
        return self._builder(None, estimator).within(by, dropna)

    def _quantile_spread(self, query: QuantileQuery, estimate: np.ndarray, interval: Interval) -> Spread:
        """Return Woodruff's (1952) interval: that of the share below the quantile, mapped back to values."""
        share = query.shares_below(estimate)
        _, *ends = self._spread(share, self._solved.evaluate(share), interval)
        low, high = (self._solved.evaluate(query.at(end)) for end in ends)
        return Spread((high - low) / (2 * critical_value(interval.level, interval.degrees_of_freedom)), low, high)

    def _query_spread(self, query: Query, estimate: np.ndarray, interval: Interval) -> Spread:
        interval = interval._replace(degrees_of_freedom=query.degrees_of_freedom(self._solved))
        if isinstance(query, QuantileQuery):
            return self._quantile_spread(query, estimate, interval)
        return self._spread(query.statistic, estimate, interval)

    def _table(self, query: Query, estimate: np.ndarray, spread: Spread, interval: Interval) -> pd.DataFrame:
        """Adjust the intervals that would cover too rarely, and lay out the answer."""
        solved = self._solved
        interval = interval._replace(degrees_of_freedom=query.degrees_of_freedom(solved))
        if isinstance(solved, SolvedModel):
            spread = finite_population.corrected(query, solved, estimate, spread)
        spread, reaches_end = adjusted(
            query, solved, estimate, spread, interval, self._robust, divisor_error=relative_error_of_divisor(solved)
        )
        critical = critical_value(interval.level, interval.degrees_of_freedom)
        spread = query.widened(estimate, spread, critical, self._with_variances)
        return marked(query.table(solved, estimate, spread), interval.is_robust, reaches_end)

    @in_float64
    def _answer(self, asked: Queries, level: float, kind: str | None) -> Any:
        interval = self._interval(level, kind)
        tables = []
        for query in asked.parts:
            estimate = query.estimate(self._solved)
            tables.append(self._table(query, estimate, self._query_spread(query, estimate, interval), interval))
        if asked.index is None:
            return single(tables[0], interval.level)
        reaches_end = any(table.attrs.get("reaches_end") for table in tables)
        return marked(pd.concat(tables).set_axis(asked.index), interval.is_robust, reaches_end)

    def mean(
        self,
        of: Of = None,
        *,
        by: By = None,
        horvitz_thompson: bool = False,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate the weighted total over the sum of the weights, or with `horvitz_thompson` over the population size.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
            >>> mean = nj.fit(model, survey).mean()
            >>> round(mean.estimate), round(mean.se)
            (4874, 271)
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.mean(asked, of, horvitz_thompson=horvitz_thompson), level, interval)

    def total(
        self,
        of: Of = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate the population total, on the scale of the design weights."""
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.total(asked, of), level, interval)

    def proportions(
        self,
        of: Of = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> pd.DataFrame:
        """Estimate the population's share at each value, with intervals cut off at 0 and 1."""
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.proportions(asked, of), level, interval)

    def quantile(
        self,
        q: float | Sequence[float],
        of: Of = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate the smallest value with a share of at least `q` at or below it.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
            >>> round(nj.fit(model, survey).quantile(0.5).estimate)
            4184
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.quantile(asked, q, of), level, interval)

    def regress(
        self,
        formula: str,
        family: FamilyName = "normal",
        *,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> pd.DataFrame:
        """Estimate the population's regression coefficients.

        The link is the identity for "normal", the logit for "bernoulli", and the log for "poisson" and "gamma".

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
            >>> table = nj.fit(model, survey).regress("log(income) ~ earners")
            >>> table["estimate"].round(2).to_dict()
            {'Intercept': 8.2, 'earners': 0.08}
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.regress(asked, formula, family), level, interval)

    def ratio(
        self,
        numerator: str | Sequence[str],
        denominator: str,
        *,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate one total over another. `dropna` keeps the units that have both variables."""
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.ratio(asked, numerator, denominator), level, interval)

    def contrast(
        self,
        coefficients: Mapping[Any, float],
        of: Of = None,
        *,
        by: By = None,
        estimand: Combined = "mean",
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate a combination of the domains' means, as in `contrast({"north": 1, "south": -1}, by="region")`.

        With several columns in `by`, a level is a tuple. `estimand="total"` combines totals. Without `by`, the levels
        are those of `of`, and their shares are combined.
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(queries.contrast(asked, coefficients, of, estimand=estimand), level, interval)

    def _named(
        self, name: str, arguments: tuple[object, ...], options: dict[str, object], asked: EstimandBuilder
    ) -> tuple[list[Query], list[np.ndarray], pd.Index]:
        """Return the queries that the method of this name would answer, their estimates, and all their labels."""
        if not isinstance(name, str) or name not in queries.BY_NAME:
            raise NmarError(
                f"The first argument names an estimand, as in ('mean', 'income', by='region'), but is {name!r}. "
                f"Choose from {listing(queries.BY_NAME)}."
            )
        try:
            inspect.signature(queries.BY_NAME[name]).bind(asked, *arguments, **options)
        except TypeError as error:
            raise NmarError(f"These arguments do not define an estimand of {name}(): {error}.") from None
        found = queries.BY_NAME[name](asked, *arguments, **options)
        for query in found.parts:
            if query.index is not None:
                warn_of_empty_domains(query.asked)
        index = found.index
        estimates = [query.estimate(self._solved) for query in found.parts]
        return found.parts, estimates, pd.Index([name]) if index is None else index

    @in_float64
    def covariance(
        self,
        name: str = "mean",
        /,
        *arguments: object,
        by: By = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
        **options: object,
    ) -> pd.DataFrame:
        """Return the covariance matrix of another method's estimates, labelled as its rows are.

        The method's name comes first and then its arguments, as in `covariance("mean", "income", by="region")`.
        """
        parts, estimates, index = self._named(name, arguments, options, self._asked(by, estimator, dropna))
        statistics, centres, errors = [], [], []
        for query, estimate in zip(parts, estimates, strict=True):
            if isinstance(query, QuantileQuery) and not self._replicates_quantiles:
                shares = query.shares_below(estimate)
                statistics.append(shares)
                centres.append(self._solved.evaluate(shares))
                errors.append(self._query_spread(query, estimate, self._interval(0.95, None)).se)
            else:
                statistics.append(query.statistic)
                centres.append(estimate)
        found = self._covariance_of(Stacked(tuple(statistics)), np.concatenate(centres))
        if errors:
            # Quantiles are correlated as the shares below them are.
            slope = np.concatenate(errors) / np.sqrt(np.where(np.diag(found) > 0, np.diag(found), np.inf))
            found = found * np.outer(slope, slope)
        undefined = np.isnan(np.concatenate(estimates))
        return pd.DataFrame(np.where(undefined[:, None] | undefined, np.nan, found), index, index)


@overload
def solved_model(result: Estimands[SolvedModel]) -> SolvedModel: ...
@overload
def solved_model(result: Estimands[CompleteData]) -> CompleteData: ...
def solved_model(result: Estimands) -> SolvedModel | CompleteData:
    """Return the solution behind a fit or its replicates, for the rest of the package."""
    return result._solved  # noqa: SLF001
