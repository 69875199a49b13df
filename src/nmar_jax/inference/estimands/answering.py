"""From a query to its table: the estimate, its spread, and the adjustments to its interval."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Statistic
from nmar_jax.inference.estimands import finite_population, heaps
from nmar_jax.inference.estimands.adjusting import adjusted, p_values, relative_error_of_divisor
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.catalogue import Quantity, queries_of
from nmar_jax.inference.estimands.domains import warn_of_empty_domains
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.parameters import Parameters, Solved
from nmar_jax.inference.estimands.queries import QuantileQuery, Queries, Query, RegressionQuery
from nmar_jax.inference.results import critical_value, marked, single
from nmar_jax.inference.solved_model import SolvedModel


class Answering(Parameters[Solved]):
    """The part of a result that answers any query. A subclass says how it measures uncertainty."""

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
        spread = self._spread(query.statistic, estimate, interval)
        if self._replicates_quantiles:
            return spread
        return heaps.allowing_for(query.statistic, self._solved, estimate, spread, interval)

    def _table(self, query: Query, estimate: np.ndarray, spread: Spread, interval: Interval) -> pd.DataFrame:
        """Adjust the intervals that would cover too rarely, and lay out the answer."""
        solved = self._solved
        interval = interval._replace(degrees_of_freedom=query.degrees_of_freedom(solved))
        if isinstance(solved, SolvedModel):
            spread = finite_population.corrected(query, solved, estimate, spread)
        usual = spread
        spread, reaches_end = adjusted(
            query, solved, estimate, usual, interval, self._robust, divisor_error=relative_error_of_divisor(solved)
        )
        critical = critical_value(interval.level, interval.degrees_of_freedom)
        spread = query.widened(estimate, spread, critical, self._with_variances)
        table = query.table(solved, estimate, spread)
        if isinstance(query, RegressionQuery):
            freedom = self._pooled_freedom(query.statistic, interval.degrees_of_freedom)
            tested = p_values(query, solved, estimate, usual, freedom, interval, self._robust)
            table["p_value"] = np.where(table["se"].isna(), np.nan, tested)
        return marked(table, interval.is_robust, reaches_end)

    def _pooled_freedom(self, statistic: Statistic, degrees_of_freedom: float | np.ndarray) -> float | np.ndarray:
        """Return the degrees of freedom of a statistic's errors, given the design's."""
        return degrees_of_freedom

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

    def _named(
        self, name: str, arguments: tuple[object, ...], options: dict[str, object], asked: EstimandBuilder
    ) -> tuple[list[Query], list[np.ndarray], pd.Index]:
        """Return the queries that the method of this name would answer, their estimates, and all their labels."""
        found = queries_of(Quantity(name, *arguments, **options), asked)
        for query in found.parts:
            if query.index is not None:
                warn_of_empty_domains(query.asked)
        index = found.index
        estimates = [query.estimate(self._solved) for query in found.parts]
        return found.parts, estimates, pd.Index([name]) if index is None else index
