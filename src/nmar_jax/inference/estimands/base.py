"""The questions that a fit and its replicates both answer. They differ only in how they measure uncertainty."""

from collections.abc import Sequence
from typing import Any, overload

import pandas as pd

from nmar_jax.inference.estimands import indicators, queries
from nmar_jax.inference.estimands.builder import By, Estimator
from nmar_jax.inference.estimands.comparisons import Comparisons
from nmar_jax.inference.estimands.intervals import IntervalKind
from nmar_jax.inference.estimands.own_functions import OfColumns
from nmar_jax.inference.estimands.parameters import Solved
from nmar_jax.inference.estimands.queries import Of
from nmar_jax.inference.estimands.regressions import FamilyName
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.solved_model import SolvedModel


class Estimands(Comparisons[Solved]):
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

    def gini(
        self,
        of: Of = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate the Gini coefficient: half the mean difference between two units, as a fraction of the mean.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> round(nj.fit(nj.RespondentMean(), survey).gini().estimate, 2)
            0.29
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(indicators.gini(asked, of), level, interval)

    def lorenz(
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
        """Estimate the share of the total that the lowest `q` of the population hold."""
        asked = self._asked(by, estimator, dropna)
        return self._answer(indicators.lorenz(asked, q, of), level, interval)

    def poverty(
        self,
        of: Of = None,
        *,
        line: float | str | None = None,
        power: float = 0,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate the mean of `(1 - y / line) ** power` below the line, and of zero elsewhere.

        Args:
            line: An amount, a column, or an expression such as "0.5 * mean(income)". By default it is 60% of the
                median. An estimated line is the whole population's in every domain, and its error is counted.
            power: 0 gives the poverty rate, 1 the poverty gap and 2 its severity (Foster, Greer and Thorbecke 1984).
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(indicators.poverty(asked, of, line=line, power=power), level, interval)

    def statistic(
        self,
        function: OfColumns,
        *,
        sort_by: str | None = None,
        by: By = None,
        level: float = 0.95,
        interval: IntervalKind | None = None,
        estimator: Estimator | None = None,
        dropna: bool = False,
    ) -> Any:
        """Estimate your own function of the population, written with `jax.numpy`.

        Args:
            function: It takes one domain's `(columns, weights)`, and returns a number, a vector or a dict of numbers.
                `columns[text]` is any column or expression. Some rows have a weight of zero, and must not matter.
            sort_by: A column or expression by which the function wants its rows sorted. That is done once.

        Raises:
            NmarError: If the function is none of the weighted distribution. Also, outside a random bootstrap, if it
                jumps as the weights move, since its derivative would then give a wrong error.

        Examples:
            >>> import jax.numpy as jnp
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> def geometric_mean(columns, weights):
            ...     return jnp.exp(weights @ jnp.log(columns["income"]) / weights.sum())
            >>> round(nj.fit(nj.RespondentMean(), survey).statistic(geometric_mean).estimate, -2)
            3600.0
        """
        asked = self._asked(by, estimator, dropna)
        return self._answer(indicators.statistic(asked, function, sort_by=sort_by), level, interval)


@overload
def solved_model(result: Estimands[SolvedModel]) -> SolvedModel: ...
@overload
def solved_model(result: Estimands[CompleteData]) -> CompleteData: ...
def solved_model(result: Estimands) -> SolvedModel | CompleteData:
    """Return the solution behind a fit or its replicates, for the rest of the package."""
    return result._solved  # noqa: SLF001
