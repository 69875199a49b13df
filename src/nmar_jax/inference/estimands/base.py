"""The questions that a fit and its replicates both answer. They differ only in how they measure uncertainty."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Estimand, SharesBelow, Statistic, Totals
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.errors import ConvergenceError, DataError, NmarError, listing, require_choice, require_level, warn
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import blank_or_warn, domain_degrees_of_freedom, may_be_known
from nmar_jax.inference.estimands.likelihood_ratio import likelihood_ratio_ends
from nmar_jax.inference.results import Estimate, WaldTest, critical_value, single, wald_test
from nmar_jax.inference.sections import Displayed
from nmar_jax.inference.solved_model import SolvedModel


class Interval(NamedTuple):
    """The interval that the caller asked for."""

    level: float
    kind: str
    degrees_of_freedom: float | np.ndarray
    """One number, or one for each entry of a statistic."""
    is_default: bool = False
    """Whether the caller left the kind open."""


class Spread(NamedTuple):
    se: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray


class Estimands(Displayed):
    """Population quantities with standard errors and intervals.

    `of` is a column or an expression of columns, and defaults to the outcome. `by` names the column or columns whose
    values define domains; the answer is then a DataFrame with columns estimate, se, ci_low and ci_high. `interval`
    is "normal", or for a bootstrap "percentile", which is its default. `estimator` chooses among a model's ways to
    estimate a population quantity: "weighting", "imputation", "imputed_covariates", "prediction" or
    "inverse_probability".
    """

    _solved: SolvedModel
    _intervals: tuple[str, ...] = ("normal",)
    """The kinds on offer, the default first."""

    @abstractmethod
    def _spread(self, statistic: Statistic, estimate: np.ndarray, interval: Interval) -> Spread: ...

    @abstractmethod
    def _params_covariance(self) -> np.ndarray: ...

    def _params_spread(self, interval: Interval) -> Spread:
        return self._normal(self._solved.described.reported, np.diag(self._params_covariance()), interval)

    def _builder(self, by: By, estimator: str | None) -> EstimandBuilder:
        return EstimandBuilder(self._solved.sample, self._solved.prepared, by, estimator)

    def _quantile_spread(
        self,
        asked: EstimandBuilder,
        of: Expression,
        probabilities: np.ndarray,
        estimate: np.ndarray,
        interval: Interval,
    ) -> Spread:
        """Woodruff's (1952): an interval for the share below the quantile, mapped back to values."""
        share = asked.statistic(SharesBelow, of, estimate.reshape(asked.domains, -1))
        _, *ends = self._spread(share, self._solved.evaluate(share), interval)
        low, high = (
            self._solved.evaluate(asked.quantiles(of, np.clip(end, 0, 1).reshape(asked.domains, -1))) for end in ends
        )
        return Spread((high - low) / (2 * critical_value(interval.level, interval.degrees_of_freedom)), low, high)

    def _normal(self, estimate: np.ndarray, variance: np.ndarray, interval: Interval) -> Spread:
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
        margin = critical_value(interval.level, interval.degrees_of_freedom) * se
        return Spread(se, estimate - margin, estimate + margin)

    def _interval(self, level: float, kind: str | None, of_parameters: bool = False) -> Interval:
        level = require_level(level)
        if kind == "likelihood_ratio" and of_parameters:
            return Interval(level, kind, self._solved.degrees_of_freedom)
        if kind == "percentile" and kind not in self._intervals:
            raise NmarError("Percentile intervals need random replicates. Use fit.bootstrap(2000), or 'normal' ones.")
        require_choice("interval", kind or self._intervals[0], self._intervals)
        return Interval(level, kind or self._intervals[0], self._solved.degrees_of_freedom, kind is None)

    def _within(self, interval: Interval, asked: EstimandBuilder, estimate: np.ndarray) -> Interval:
        """The interval with each entry's degrees of freedom, which are those of its domain."""
        if asked.labels is None:
            return interval
        own = domain_degrees_of_freedom(self._solved, asked)
        return interval._replace(degrees_of_freedom=np.repeat(own, len(estimate) // asked.domains))

    def _table(
        self,
        estimate: np.ndarray,
        spread: Spread,
        within: EstimandBuilder,
        entries: pd.Index | None,
        of: str | None = None,
    ) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": estimate, **spread._asdict()}, index=within.index(entries))
        return blank_or_warn(table, self._solved, within, may_be_known(within, of))

    @in_float64
    def _answer(
        self, statistic: Statistic, asked: EstimandBuilder, entries: pd.Index | None, interval: Interval, of: str | None
    ) -> pd.DataFrame:
        estimate = self._solved.evaluate(statistic)
        if asked.labels is None and np.isnan(estimate).any():
            raise DataError(
                "The quantity is undefined at some values that the model imputes, as a log is at a negative one. "
                "Model the outcome on a scale that rules those out, or ask for another quantity."
            )
        spread = self._spread(statistic, estimate, self._within(interval, asked, estimate))
        return self._table(estimate, spread, asked, entries, of)

    def _sum(
        self, of: str | None, asked: EstimandBuilder, interval: Interval, kind: type, *more: bool
    ) -> Estimate | pd.DataFrame:
        table = self._answer(asked.statistic(kind, asked.expression(of), *more), asked, None, interval, of)
        return single(table, interval.level) if asked.labels is None else table

    def mean(
        self,
        of: str | None = None,
        *,
        by: By = None,
        horvitz_thompson: bool = False,
        level: float = 0.95,
        interval: str | None = None,
        estimator: str | None = None,
    ) -> Any:
        """The weighted total over the sum of the weights, or with `horvitz_thompson` over the population size.

        An `Estimate`, or with `by` a DataFrame.
        """
        if not horvitz_thompson:
            return self._sum(of, self._builder(by, estimator), self._interval(level, interval), Estimand)
        if by is not None:
            raise NmarError("A Horvitz-Thompson mean needs the domain's size. Divide total(by=...) by the sizes.")
        return self._sum(of, self._builder(by, estimator), self._interval(level, interval), Totals, True)

    def total(
        self,
        of: str | None = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: str | None = None,
        estimator: str | None = None,
    ) -> Any:
        """The population total, on the scale of the design weights. An `Estimate`, or with `by` a DataFrame."""
        return self._sum(of, self._builder(by, estimator), self._interval(level, interval), Totals, False)

    def proportions(
        self,
        of: str | None = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: str | None = None,
        estimator: str | None = None,
    ) -> pd.DataFrame:
        """The population's share at each value, with intervals cut off at 0 and 1."""
        asked = self._builder(by, estimator)
        statistic, levels = asked.proportions(of)
        table = self._answer(statistic, asked, levels, self._interval(level, interval), of)
        if np.any(table["estimate"].to_numpy().reshape(asked.domains, -1).sum(axis=1) < 1 - 1e-6):
            raise DataError(
                f"The model imputes values of {levels.name!r} that no respondent has, so the shares would not add up "
                "to one. Ask for groups of values, as in proportions('income > 1000') or proportions('minimum(y, 5)')."
            )
        return table.assign(ci_low=table["ci_low"].clip(lower=0), ci_high=table["ci_high"].clip(upper=1))

    @in_float64
    def quantile(
        self,
        q: float | Sequence[float],
        of: str | None = None,
        *,
        by: By = None,
        level: float = 0.95,
        interval: str | None = None,
        estimator: str | None = None,
    ) -> Any:
        """The smallest value with a share of at least `q` at or below it. Several `q` or `by` give a DataFrame."""
        probabilities = np.atleast_1d(np.asarray(q))
        usable = probabilities.dtype.kind == "f" and probabilities.ndim == 1 and len(probabilities)
        if not (usable and np.all((probabilities > 0) & (probabilities < 1))):
            raise NmarError(f"q must lie strictly between 0 and 1, such as 0.5 or [0.25, 0.75], not {q!r}.")
        chosen, asked = self._interval(level, interval), self._builder(by, estimator)
        expression = asked.expression(of)
        estimate = self._solved.evaluate(asked.quantiles(expression, probabilities))
        spread = self._quantile_spread(
            asked, expression, probabilities, estimate, self._within(chosen, asked, estimate)
        )
        table = self._table(estimate, spread, asked, pd.Index(probabilities, name="q") if np.ndim(q) else None)
        return table if np.ndim(q) or asked.labels is not None else single(table, level)

    @in_float64
    def regress(
        self,
        formula: str,
        family: str = "normal",
        *,
        by: By = None,
        level: float = 0.95,
        interval: str | None = None,
        estimator: str | None = None,
    ) -> pd.DataFrame:
        """The population's regression coefficients: "normal", "bernoulli" (logit), "poisson" or "gamma" (both log)."""
        chosen, asked = self._interval(level, interval), self._builder(by, estimator)
        statistic, terms = asked.coefficients(formula, family)
        estimate = self._solved.evaluate(statistic)
        unsolved = np.isnan(estimate.reshape(asked.domains, -1)[:, 0])
        cause = "a term predicts the dependent variable perfectly, or terms are collinear. Simplify the formula."
        if asked.labels is None or unsolved.all():
            if unsolved.any():
                raise ConvergenceError(f"The regression {formula!r} has no finite solution: {cause}")
        elif unsolved.any():
            warn(f"The regression has no solution in the domain {listing(asked.labels[unsolved])}: {cause}")
        return self._table(
            estimate, self._spread(statistic, estimate, self._within(chosen, asked, estimate)), asked, terms
        )

    @property
    def params(self) -> pd.Series:
        """The model's parameters on the scale of the data, indexed by (block, term)."""
        labels = self._solved.prepared.labels
        index = pd.MultiIndex.from_arrays([[block for block, _ in labels], [term for _, term in labels]])
        return pd.Series(
            self._solved.described.reported, index.set_names(["block", "term"]), name="estimate", copy=True
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        index = self.params.index
        return pd.DataFrame(self._params_covariance(), index, index)

    def tidy(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """`params` with standard errors, intervals, and two-sided p-values for zero.

        For a profile empirical likelihood, `interval` may also be "likelihood_ratio".
        """
        chosen = self._interval(level, interval, of_parameters=True)
        if chosen.kind == "likelihood_ratio":
            spread = Spread(np.sqrt(np.diag(self._params_covariance())), *likelihood_ratio_ends(self._solved, level))
        else:
            spread = self._params_spread(chosen)
        table = self.params.to_frame().assign(**spread._asdict())
        return table.assign(
            p_value=2 * stdtr(self._solved.degrees_of_freedom, -(table["estimate"] / table["se"]).abs())
        )

    def test_mar(self) -> WaldTest:
        """The Wald test that response does not depend on the outcome, given the response model's other terms."""
        tested = self._solved.prepared.nonignorable
        if not tested:
            raise NmarError(
                "This model takes the outcome to be missing at random, so cannot test that. Fit Calibration or "
                "EmpiricalLikelihood with the outcome in the response model."
            )
        return self._wald(self._solved.described.reported[tested], self._params_covariance()[np.ix_(tested, tested)])

    def _wald(self, value: np.ndarray, covariance: np.ndarray) -> WaldTest:
        test = wald_test(value, covariance, self._solved.degrees_of_freedom)
        if test is None:
            raise NmarError(
                f"The covariance of the {len(value)} tested quantities is singular: the solution is on the boundary, "
                f"or the design's {self._solved.degrees_of_freedom} degrees of freedom are too few. Use fewer terms."
            )
        return test


def solved_model(result: Estimands) -> SolvedModel:
    """What lies behind a fit or its replicates, for the rest of the package."""
    return result._solved  # noqa: SLF001
