"""The questions about several estimates together, and about an estimate beside a simple random sample's."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Picked, Stacked
from nmar_jax.errors import NmarError
from nmar_jax.inference.estimands import catalogue, finite_population, leverage, queries
from nmar_jax.inference.estimands.answering import Answering
from nmar_jax.inference.estimands.builder import By, Estimator
from nmar_jax.inference.estimands.catalogue import Contrasted, Quantity
from nmar_jax.inference.estimands.design_effects import simple_variances
from nmar_jax.inference.estimands.intervals import IntervalKind
from nmar_jax.inference.estimands.parameters import Solved
from nmar_jax.inference.estimands.queries import Of, QuantileQuery, RegressionQuery
from nmar_jax.inference.estimands.regressions import FamilyName
from nmar_jax.inference.estimands.term_tests import joint_test, tested_positions
from nmar_jax.inference.results import WaldTest
from nmar_jax.inference.solved_model import SolvedModel


class Comparisons(Answering[Solved]):
    """The part of a result that compares, combines and tests its estimates."""

    def contrast(
        self,
        coefficients: Mapping[Any, float],
        of: Of = None,
        *,
        by: By = None,
        estimand: Contrasted = "mean",
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate a combination of the domains' means, as in `contrast({"north": 1, "south": -1}, by="region")`.

        With several columns in `by`, a level is a tuple. Without `by`, the levels are those of `of`, and their shares
        are combined. `estimand` may also be "total", "gini", "poverty", or any `Quantity`, whose table's labels are
        then the levels.
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(catalogue.contrast(asked, coefficients, of, estimand=estimand), level, interval)

    def combine(
        self,
        function: Callable[..., Any],
        *quantities: Quantity | str,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate a smooth function of other estimates, with an error that allows for their covariance.

        Args:
            function: It is written with `jax.numpy`, and returns a number, a vector or a dict of numbers. It gets an
                argument for each quantity: a number, or a mapping from labels, whose `array` has all the numbers.
            quantities: Each is a `Quantity`, or the name of a method that needs no argument.
            by: The function is applied in each of these domains. A quantity with a `by=` of its own, which may be
                None, is passed whole to all.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> deciles = nj.Quantity("quantile", [0.1, 0.9])
            >>> fit = nj.fit(nj.RespondentMean(), survey)
            >>> round(fit.combine(lambda q: q[0.9] / q[0.1], deciles).estimate)
            4
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(catalogue.combine(asked, function, *quantities), level, interval)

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

    @in_float64
    def design_effect(
        self,
        name: str = "mean",
        /,
        *arguments: object,
        by: By = None,
        replace: bool | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
        **options: object,
    ) -> Any:
        """Return another method's variances over those from a simple random sample of as many units as responded.

        The method is named as for `covariance`. One design effect comes as a float, and several as a Series.

        Args:
            replace: Whether that sample is drawn with replacement. By default it is not, unless the weights add up to
                about the sample's size, and so do not give the population's.
        """
        solved = self._solved
        if not isinstance(solved, SolvedModel):
            raise NmarError(
                "A design effect needs final weights, and this fit pools imputations. Fit one that weights."
            )
        parts, estimates, index = self._named(name, arguments, options, self._asked(by, estimator, dropna))
        effects = []
        for query, estimate in zip(parts, estimates, strict=True):
            # A quantile's two variances are the same multiple of those of the share below it.
            statistic = query.shares_below(estimate) if isinstance(query, QuantileQuery) else query.statistic
            simple = simple_variances(query, statistic, solved, replace=replace)
            interval = self._interval(0.95, "normal")
            spread = self._spread(statistic, solved.evaluate(statistic), interval)
            se = query.table(solved, estimate, finite_population.corrected(query, solved, estimate, spread))["se"]
            effects.append(se.to_numpy() ** 2 / np.where(simple > 0, simple, np.nan))
        found = pd.Series(np.concatenate(effects), index, name="design_effect")
        return float(found.iloc[0]) if list(index.names) == [None] else found

    @in_float64
    def test_terms(
        self,
        formula: str,
        terms: str | Sequence[str],
        family: FamilyName = "normal",
        *,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> WaldTest:
        """Test that all the coefficients of some terms of `regress(formula, family)` are zero.

        This is Wald's test. With weak instruments it is the least of the robust p-values, times their number.
        """
        solved = self._solved
        (query,) = queries.regress(self._asked(None, estimator, dropna), formula, family).parts
        assert isinstance(query, RegressionQuery)
        tested = tested_positions(query, terms)
        estimate = query.estimate(solved)
        interval = self._interval(0.95, None)
        usual = self._query_spread(query, estimate, interval)
        table = self._table(query, estimate, usual, interval).iloc[tested]
        if table["se"].isna().any():
            raise NmarError(f"A coefficient of {terms!r} has no standard error, so there is no test. Use fewer terms.")
        if interval.is_robust:
            p_value = min(1.0, len(tested) * float(table["p_value"].min()))
            return WaldTest(float(chdtri(len(tested), p_value)), len(tested), p_value, is_robust=True)
        picked = Picked(query.statistic, tested)
        # The table's errors may have had a finite-population correction.
        scale = table["se"].to_numpy() / usual.se[tested]
        covariance = self._covariance_of(picked, estimate[tested]) * np.outer(scale, scale)
        freedom = float(np.min(self._pooled_freedom(picked, np.min(query.degrees_of_freedom(solved)))))
        shrinkage = leverage.of_query(query, solved)
        own = None if shrinkage is None else leverage.Shrinkage(*(part[tested] for part in shrinkage))
        return joint_test(estimate[tested], covariance, freedom, own)
