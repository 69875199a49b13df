"""The questions about a model's own parameters, which a fit and its replicates both answer."""

from abc import abstractmethod
from typing import Generic, Literal, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtri

from nmar_jax.errors import NmarError, require_choice, require_level
from nmar_jax.inference.estimands import leverage
from nmar_jax.inference.estimands.intervals import FROM_RANDOM_REPLICATES, Interval, IntervalKind, Spread, normal_spread
from nmar_jax.inference.estimands.likelihood_ratio import likelihood_ratio_ends
from nmar_jax.inference.estimands.linearised import variances_by_group
from nmar_jax.inference.estimands.term_tests import t_test
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.results import WaldTest, marked, wald_test
from nmar_jax.inference.sections import Displayed
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.sensitivity.robust_scan import require_robust_interval
from nmar_jax.inference.solved_model import SolvedModel

Solved = TypeVar("Solved", bound=SolvedModel | CompleteData)


class Parameters(Displayed, Generic[Solved]):
    """The part of a result that reports and tests the model's parameters."""

    _solved: Solved
    _intervals: tuple[str, ...] = ("normal",)
    """The kinds on offer, the default first."""

    @property
    def _robust(self) -> RobustFit | None:
        """The source of the intervals that allow for a weak instrument. A posterior needs none."""
        return None

    @abstractmethod
    def _params_covariance(self) -> np.ndarray: ...

    def _params_variances(self) -> np.ndarray:
        found = variances_by_group(self._solved) if isinstance(self._solved, SolvedModel) else None
        return np.diag(self._params_covariance()) if found is None else found

    def _params_spread(self, interval: Interval) -> Spread:
        return self._normal(self._solved.reported, self._params_variances(), interval)

    def _normal(self, estimate: np.ndarray, variance: np.ndarray, interval: Interval) -> Spread:
        return normal_spread(estimate, np.where(np.isnan(estimate), np.nan, np.sqrt(variance)), interval)

    def _interval(self, level: float, kind: str | None) -> Interval:
        """Check the interval that the user asked for, and choose its kind if that was left open."""
        level = require_level(level)
        robust = self._robust
        if kind == "studentized":
            kind = "studentised"
        if kind == "robust" and robust is not None:
            require_robust_interval(self._solved.prepared)
            return self._interval(level, None)._replace(is_robust=True)
        if isinstance(kind, str) and kind in FROM_RANDOM_REPLICATES and kind not in self._intervals:
            needed = "resampled units, not draws from the model" if len(self._intervals) > 1 else "random replicates"
            raise NmarError(
                f"{FROM_RANDOM_REPLICATES[kind]} intervals need {needed}. Use fit.bootstrap(2000), or 'normal' ones."
            )
        chosen = kind or self._intervals[0]
        require_choice("interval", chosen, self._intervals if robust is None else (*self._intervals, "robust"))
        is_robust = kind is None and robust is not None and robust.is_needed
        return Interval(level, chosen, self._solved.degrees_of_freedom, is_default=kind is None, is_robust=is_robust)

    @property
    def params(self) -> pd.Series:
        """The model's parameters on the scale of the data, indexed by (block, term)."""
        labels = self._solved.prepared.labels
        blocks = [block for block, _ in labels]
        terms = [term for _, term in labels]
        index = pd.MultiIndex.from_arrays([blocks, terms], names=["block", "term"])
        return pd.Series(self._solved.reported, index, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        index = self.params.index
        return pd.DataFrame(self._params_covariance(), index, index)

    def tidy(
        self, *, level: float = 0.95, interval: IntervalKind | Literal["likelihood_ratio"] | None = None
    ) -> pd.DataFrame:
        """Return `params` with standard errors, intervals, and two-sided p-values for zero.

        For a profile empirical likelihood, `interval` may also be "likelihood_ratio".
        """
        solved = self._solved
        if interval == "likelihood_ratio":
            chosen = Interval(require_level(level), interval, solved.degrees_of_freedom)
            spread = Spread(np.sqrt(np.diag(self._params_covariance())), *likelihood_ratio_ends(solved, level))
        else:
            chosen = self._interval(level, interval)
            spread = self._params_spread(chosen)
        p_values = t_test(solved.reported, spread, solved.degrees_of_freedom)
        reaches_end = False
        if chosen.is_robust:
            assert self._robust is not None
            spread, p_values, reaches_end = self._robust.of_parameters(spread, p_values, level)
        shrinkage = leverage.of_parameters(solved)
        if shrinkage is not None:
            p_values = leverage.p_values(shrinkage, solved.reported, spread.se, chosen, p_values)
            spread = leverage.allowing_for(shrinkage, solved.reported, spread, chosen, self.params.index)
        table = self.params.to_frame().assign(**spread._asdict(), p_value=p_values)
        return marked(table, chosen.is_robust, reaches_end)

    def test_mar(self) -> WaldTest:
        """Test that response does not depend on the outcome, given the response model's other terms.

        This is Wald's test, or with weak instruments the one that the robust interval inverts.

        Raises:
            NmarError: If the model assumes the answer, or is weakly identified and has no robust test.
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
        return self._wald(self._solved.reported[tested], self._params_covariance()[np.ix_(tested, tested)])

    def _wald(self, value: np.ndarray, covariance: np.ndarray) -> WaldTest:
        test = wald_test(value, covariance, self._solved.degrees_of_freedom)
        if test is None:
            raise NmarError(
                f"The covariance of the {len(value)} tested quantities is singular: the solution is on the boundary, "
                f"or the design's {self._solved.degrees_of_freedom} degrees of freedom are too few. Use fewer terms."
            )
        return test
