"""Bounds on a mean that hold whatever the nonrespondents are like, within a stated limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import NmarError, require_choice, require_level
from nmar_jax.inference.estimands.builder import By
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.limits import Limit, OddsRatioLimit, RangeLimit, checked_threshold
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import prepare
from nmar_jax.models.respondent_mean import RespondentMean

Reaching = Literal["bounds", "ci"]

SEARCH_POINTS = 33
"""How many ratios are tried in search of the one at which the interval reaches a threshold."""

LARGEST_RATIO = 1000.0
"""The largest ratio that the search tries."""


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Displayed):
    """The result of `Fit.bounds`. Its interval is computed when it is first asked for.

    `lower` and `upper` are numbers and `ci` a pair. With several ratios or with domains they are Series and a
    DataFrame, indexed as `table` is.
    """

    _limit: Limit
    quantity: str
    level: float
    threshold: float | None

    @property
    def odds_ratios(self) -> np.ndarray | None:
        """The odds ratios that were asked for, or None for the worst-case bounds."""
        return self._limit.ratios if isinstance(self._limit, OddsRatioLimit) else None

    @property
    def seed(self) -> int | None:
        """The seed of the bootstrap, if the interval comes from one."""
        return self._limit.seed if isinstance(self._limit, OddsRatioLimit) else None

    def _shown(self, values: np.ndarray, name: str) -> float | pd.Series:
        index = self._limit.index
        return float(values.item()) if index is None else pd.Series(values.ravel(), index, name=name, copy=True)

    @property
    def lower(self) -> float | pd.Series:
        """The least mean that the assumption allows."""
        return self._shown(self._limit.bounds[0], "lower")

    @property
    def upper(self) -> float | pd.Series:
        """The greatest mean that the assumption allows."""
        return self._shown(self._limit.bounds[1], "upper")

    @cached_property
    def _ends(self) -> np.ndarray:
        return self._limit.interval(self.level)

    @property
    def ci(self) -> tuple[float, float] | pd.DataFrame:
        """An interval that holds both bounds with the chance `level`, and so the mean with at least that."""
        low, high = self._ends
        return (float(low.item()), float(high.item())) if self._limit.index is None else self.table.iloc[:, 2:]

    @property
    def table(self) -> pd.DataFrame:
        """The columns lower, upper, ci_low and ci_high, by domain and ratio."""
        values = np.concatenate([self._limit.bounds, self._ends]).reshape(4, -1).T
        index = self._limit.index
        if index is None:
            ratios = self.odds_ratios
            index = pd.Index([self.quantity]) if ratios is None else pd.Index(ratios, name="odds_ratio")
        return pd.DataFrame(values, index, ["lower", "upper", "ci_low", "ci_high"])

    def tipping_point(self, threshold: float | None = None, column: Reaching = "bounds") -> float | pd.Series | None:
        """Return the least odds ratio at which the "bounds", or the interval "ci", hold the threshold.

        It need not be among the ratios asked for. It is None if no ratio will do, or with domains NaN in a Series.
        """
        require_choice("column", column, get_args(Reaching))
        limit = self._limit
        if not isinstance(limit, OddsRatioLimit):
            raise NmarError("Worst-case bounds have no ratio to vary. Use bounds(odds_ratio=) for a tipping point.")
        threshold = checked_threshold(self.threshold if threshold is None else threshold)
        if (threshold, column) not in self._tipping_points:
            ratios = limit.reaching(threshold)
            if column == "ci":
                ratios = self._interval_reaching(limit, threshold, ratios)
            self._tipping_points[threshold, column] = np.where(np.isfinite(ratios), ratios, np.nan)
        found = self._tipping_points[threshold, column]
        if limit.asked.labels is not None:
            return pd.Series(found, limit.asked.labels, name="odds_ratio", copy=True)
        return None if np.isnan(found[0]) else float(found[0])

    @cached_property
    def _tipping_points(self) -> dict[tuple[float, str], np.ndarray]:
        return {}

    def _interval_reaching(self, limit: OddsRatioLimit, threshold: float, latest: np.ndarray) -> np.ndarray:
        """Return the ratios at which the intervals reach the threshold, which the bounds themselves do at `latest`."""
        logs = np.outer(np.log(np.fmin(latest, LARGEST_RATIO)), np.linspace(0, 1, SEARCH_POINTS))
        low, high = limit.interval(self.level, np.exp(logs))
        found = latest.copy()
        for domain, gaps in enumerate(np.maximum(low - threshold, threshold - high)):
            if (gaps <= 0).any():
                first = int(np.argmax(gaps <= 0))
                pair = [first, max(first - 1, 0)]
                found[domain] = np.exp(np.interp(0.0, gaps[pair], logs[domain, pair]))
        return found

    def _sections(self) -> list[Section]:
        sections = [Section(f"Bounds on the mean of {self.quantity}, {self._limit.assumption}", self.table)]
        facts = {"Interval": f"{100 * self.level:g}%, {self._limit.method}"}
        if self.threshold is not None and self.odds_ratios is not None:
            reached = {name: self.tipping_point(column=name) for name in get_args(Reaching)}
            if isinstance(reached["ci"], pd.Series):
                sections.append(Section(f"The odds ratio that reaches {self.threshold:g}", pd.DataFrame(reached), 4))
            else:
                for name, at in zip(("bounds reach", "interval reaches"), reached.values(), strict=True):
                    facts[f"The {name} {self.threshold:g}"] = "at no ratio" if at is None else f"at the ratio {at:.4g}"
        return [*sections, Section("", facts)]


@in_float64
def without_model(survey: CheckedSurvey) -> SolvedModel:
    """Solve the baseline on all of a survey's rows, which is all that worst-case bounds need."""
    whole = survey.untreated or survey
    return SolvedModel(prepare(RespondentMean(), whole.sample), whole, None)


@in_float64
def bounds(
    solved: SolvedModel,
    odds_ratio: float | Sequence[float] | None,
    outcome_range: Sequence[float] | None,
    of: str | None,
    by: By,
    threshold: float | None,
    level: float,
    replicates: int | None,
    seed: int | None,
    robust: RobustFit | None = None,
) -> Bounds:
    limit: Limit
    level = require_level(level)
    threshold = None if threshold is None else checked_threshold(threshold)
    if odds_ratio is not None and outcome_range is None:
        limit = OddsRatioLimit(solved, of, by, odds_ratio, replicates, seed, robust)
    elif outcome_range is not None and odds_ratio is None:
        if solved.survey.untreated is not None:
            # These bounds use no covariate, so must count the rows that a model set aside for lacking one.
            solved = without_model(solved.survey)
        limit = RangeLimit(solved, of, by, outcome_range)
    else:
        raise NmarError("Give either odds_ratio=, such as 2 or [1, 2, 3], or outcome_range=, such as (0, 1).")
    return Bounds(limit, of or solved.sample.outcome, level, threshold)
