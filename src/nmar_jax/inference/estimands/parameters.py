"""The questions about a model's own parameters, which a fit and its replicates both answer."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtri, stdtr

from nmar_jax.errors import NmarError, require_choice, require_level
from nmar_jax.inference.estimands import leverage
from nmar_jax.inference.estimands.intervals import FROM_RANDOM_REPLICATES, Interval, Spread
from nmar_jax.inference.estimands.likelihood_ratio import likelihood_ratio_ends
from nmar_jax.inference.results import WaldTest, critical_value, marked, wald_test
from nmar_jax.inference.sections import Displayed
from nmar_jax.inference.solved_model import SolvedModel

if TYPE_CHECKING:
    from nmar_jax.inference.sensitivity.robust_fit import RobustFit


class Parameters(Displayed):
    """This is the part of a result that reports and tests the model's parameters."""

    _solved: SolvedModel
    _intervals: tuple[str, ...] = ("normal",)
    """The kinds on offer, the default first."""

    @property
    def _robust(self) -> "RobustFit | None":
        """What gives the intervals that allow for a weak instrument. A posterior needs none."""
        return None

    @abstractmethod
    def _params_covariance(self) -> np.ndarray: ...

    def _params_spread(self, interval: Interval) -> Spread:
        return self._normal(self._solved.described.reported, np.diag(self._params_covariance()), interval)

    def _normal(self, estimate: np.ndarray, variance: np.ndarray, interval: Interval) -> Spread:
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
        margin = critical_value(interval.level, interval.degrees_of_freedom) * se
        return Spread(se, estimate - margin, estimate + margin)

    def _interval(self, level: float, kind: str | None, of_parameters: bool = False) -> Interval:
        level, kind = require_level(level), "studentised" if kind == "studentized" else kind
        if kind == "robust" and self._robust is not None:
            self._robust.require_offered()
            return self._interval(level, None)._replace(is_robust=True)
        if kind == "likelihood_ratio" and of_parameters:
            return Interval(level, kind, self._solved.degrees_of_freedom)
        if isinstance(kind, str) and kind in FROM_RANDOM_REPLICATES and kind not in self._intervals:
            needed = "resampled units, not draws from the model" if len(self._intervals) > 1 else "random replicates"
            raise NmarError(
                f"{FROM_RANDOM_REPLICATES[kind]} intervals need {needed}. Use fit.bootstrap(2000), or 'normal' ones."
            )
        require_choice("interval", kind or self._intervals[0], (*self._intervals, *["robust"] * bool(self._robust)))
        is_robust = kind is None and self._robust is not None and self._robust.is_needed
        return Interval(level, kind or self._intervals[0], self._solved.degrees_of_freedom, kind is None, is_robust)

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
        estimate = self._solved.described.reported
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * stdtr(self._solved.degrees_of_freedom, -np.abs(estimate / spread.se))
        reaches_end = False
        if chosen.is_robust and self._robust is not None:
            spread, robust, holds_usual, reaches_end = self._robust.of_parameters(spread, level)
            p_values = np.fmax(p_values, robust) if holds_usual else robust
        shrinkage = None if self._robust is None else leverage.of_parameters(self._solved)
        usual, spread = spread, leverage.allowing_for(shrinkage, estimate, spread, chosen, self.params.index)
        if shrinkage is not None:
            p_values = leverage.p_values(shrinkage, estimate, usual, spread, p_values)
        table = self.params.to_frame().assign(**spread._asdict(), p_value=p_values)
        return marked(table, chosen.is_robust, reaches_end)

    def test_mar(self) -> WaldTest:
        """Test that response does not depend on the outcome, given the response model's other terms.

        This is Wald's test, or with weak instruments the one that the robust interval inverts.
        """
        tested = self._solved.prepared.nonignorable
        if not tested:
            raise NmarError(
                "This model takes the outcome to be missing at random, or fixes how response depends on it, so cannot "
                "test that. Fit Calibration or EmpiricalLikelihood with the outcome in the response model."
            )
        if self._robust is not None and self._robust.is_needed:
            p_value = self._robust.p_value_of_mar()
            return WaldTest(float(chdtri(len(tested), p_value)), len(tested), p_value, is_robust=True)
        return self._wald(self._solved.described.reported[tested], self._params_covariance()[np.ix_(tested, tested)])

    def _wald(self, value: np.ndarray, covariance: np.ndarray) -> WaldTest:
        test = wald_test(value, covariance, self._solved.degrees_of_freedom)
        if test is None:
            raise NmarError(
                f"The covariance of the {len(value)} tested quantities is singular: the solution is on the boundary, "
                f"or the design's {self._solved.degrees_of_freedom} degrees of freedom are too few. Use fewer terms."
            )
        return test
