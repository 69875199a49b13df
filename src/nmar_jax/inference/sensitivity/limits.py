"""The two limits on the nonrespondents that give bounds: on their odds of response, or on their values."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.bounds import OddsRatioBounds, ReachingRatio, Sorted, WorstCaseBounds
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Estimand, Statistic
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, ReplicateWarning, listing, require_integer, warn
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.adjusting import adjusted, default_interval
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.intervals import Spread, normal_spread
from nmar_jax.inference.replicates.bootstrap import DEFAULT_REPLICATES, checked_seed, default_kind, random_plan
from nmar_jax.inference.replicates.resampling_plans import ResamplingPlan, by_replicate_weights
from nmar_jax.inference.replicates.result import refit
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.running.runner import Options

LARGEST_ODDS_RATIO = 1e6
"""Beyond this, rounding in the running sums would show in the bounds."""


def finite_numbers(given: object) -> np.ndarray | None:
    """Return the numbers given as an array, or None unless there are some and all are finite."""
    try:
        values = np.asarray(given)
    except ValueError:
        return None
    return values.astype(float) if values.dtype.kind in "iuf" and values.size and np.isfinite(values).all() else None


def checked_threshold(threshold: object) -> float:
    values = finite_numbers(threshold)
    if values is None or values.ndim:
        raise NmarError(f"threshold must be a finite number, a value of what is estimated, not {threshold!r}.")
    return float(values)


class Limit(ABC):
    """An assumption that bounds a mean. Its arrays have the axes side (lower, upper), domain and ratio."""

    bounds: np.ndarray
    index: pd.Index | None
    """The labels of the domains and ratios together, or None if there is just the population and one limit."""
    assumption: str
    method: str
    """How the interval is made."""

    def __init__(self, solved: SolvedModel, of: str | None, by: By) -> None:
        # Bounds weight the respondents' own values, whatever the model estimates by.
        self.asked = EstimandBuilder(solved.sample, replace(solved.prepared, estimators=("weighting",), law=None), by)
        self.solved = solved
        self.expression = self.asked.expression(of)
        (self.query,) = queries.mean(self.asked, of).parts
        self.estimand = cast(Estimand, self.query.statistic)

    @abstractmethod
    def interval(self, level: float) -> np.ndarray:
        """Return the lower bounds' lower ends, and the upper bounds' upper ends."""

    def _outer_ends(
        self,
        statistic: Statistic,
        bounds: np.ndarray,
        se: np.ndarray,
        level: float,
        percentiles: np.ndarray | None = None,
        robust: RobustFit | None = None,
    ) -> np.ndarray:
        """Return each bound's outer end, by Student's t or any `percentiles` beyond it, adjusted as a fit's is."""
        solved, asked = self.solved, self.asked
        if asked.labels is not None:
            single = solved.design.freedom.has_one_unit(asked.codes[solved.sample.order], asked.domains)
            if single.any():
                warn(
                    f"The respondents in the domain {listing(asked.labels[single])} come from one first-stage unit, "
                    "so its interval is far too short. Merge it with another domain."
                )
        query = replace(self.query, statistic=statistic, entries=pd.RangeIndex(bounds.shape[2]))
        interval = default_interval(query, solved, level, robust)
        estimate = bounds.reshape(2, -1)
        usual = normal_spread(estimate, se.reshape(2, -1), interval)
        if percentiles is not None:
            ends = percentiles.reshape(2, -1)
            usual = Spread(usual.se, np.fmin(usual.ci_low, ends), np.fmax(usual.ci_high, ends))
        spread, _ = adjusted(query, solved, estimate, usual, interval, robust, only_widens=True)
        return np.where(np.isnan(spread.se), np.nan, [spread.ci_low[0], spread.ci_high[1]]).reshape(bounds.shape)


def _odds_of_dropped_rows(survey: CheckedSurvey) -> float:
    """Return the whole sample's odds of nonresponse over those of the rows that a model kept, and at least one."""
    if survey.untreated is None or not survey.sample.lists_every_unit:
        return 1.0

    def odds(sample: Sample) -> float:
        return float(sample.mass.sum() / (sample.mass @ sample.answered) - 1)

    kept = odds(survey.sample)
    return max(odds(survey.untreated.sample) / kept, 1.0) if kept > 0 else 1.0


def _sorted(rows: Rows, estimand: Estimand) -> Sorted:
    order = rows.xp.lexsort((estimand.values, estimand.domain))
    edges: Array = rows.xp.searchsorted(estimand.domain[order], rows.xp.arange(estimand.domains + 1))
    return Sorted(order.astype(np.int32), estimand.values[order], edges.astype(np.int32))


class OddsRatioLimit(Limit):
    """The marginal sensitivity model of Zhao, Small and Bhattacharya (2019)."""

    def __init__(
        self,
        solved: SolvedModel,
        of: str | None,
        by: By,
        odds_ratio: object,
        replicates: int | None,
        seed: int | None,
        robust: RobustFit | None,
    ) -> None:
        if not solved.prepared.has_probabilities:
            raise NmarError(
                "This model has no response probabilities for an odds ratio to change. Fit MarWeighting or "
                "Calibration, or give outcome_range= for the worst-case bounds."
            )
        ratios = finite_numbers(odds_ratio)
        if ratios is None or ratios.ndim > 1 or ratios.min() < 1 or ratios.max() > LARGEST_ODDS_RATIO:
            raise NmarError(
                f"odds_ratio must be a number from 1 to a million, or a list of them, not {odds_ratio!r}. It applies "
                "in both directions, so 2 allows half the fitted odds too."
            )
        super().__init__(solved, of, by)
        self.robust = robust
        self.unseen = _odds_of_dropped_rows(solved.survey)
        self.ratios = np.unique(ratios)
        self.kind = default_kind(solved)
        self.index = self.asked.index(pd.Index(self.ratios, name="odds_ratio") if ratios.ndim else None)
        factor = "each row's factor" if ratios.ndim else f"a factor of {ratios:g}"
        self.assumption = f"if the odds of response are within {factor} of the fitted ones"
        self._choose_replicates(replicates, seed)
        self.bounds = self._bounds_at(self.ratios)
        empty = np.isnan(self.bounds[0, :, 0])
        if self.asked.labels is not None and empty.any():
            warn(f"No respondent is in the domain {listing(self.asked.labels[empty])}, so its bounds are NaN.")

    def _choose_replicates(self, count: int | None, seed: int | None) -> None:
        self.seed: int | None = None
        given = self.solved.survey.replicate_weights
        if given is None:
            self.count = DEFAULT_REPLICATES if count is None else require_integer("replicates", count, 2)
            self.seed = checked_seed(seed)
            self.method = f"from {self.count:,} replicates of kind {self.kind!r}, seed {self.seed}"
        elif count in (None, len(given.scale)):
            self.method = f"from the survey's {len(given.scale):,} replicate weights"
        else:
            raise NmarError(
                f"The survey has {len(given.scale)} replicate weights, not {count!r}. Leave replicates= out."
            )

    def _statistic(self, ratios: np.ndarray) -> OddsRatioBounds:
        """Return the template of the bounds. `ratios` are the same for every domain, or have a row for each."""
        rows = templates.on("respondents", templates.derive(_sorted, self.estimand))
        by_domain = np.broadcast_to(ratios, (self.asked.domains, ratios.shape[-1]))
        return OddsRatioBounds(self.estimand, rows, templates.given(by_domain), self.unseen)

    def _bounds_at(self, ratios: np.ndarray) -> np.ndarray:
        return self.solved.evaluate(self._statistic(ratios)).reshape(2, self.asked.domains, -1)

    @in_float64
    def reaching(self, threshold: float) -> np.ndarray:
        """Return, per domain, the least ratio whose bounds hold the threshold."""
        return self.solved.evaluate(ReachingRatio(self.estimand, templates.given(np.asarray(threshold)), self.unseen))

    def _plan(self) -> ResamplingPlan:
        solved = self.solved
        if solved.survey.replicate_weights is not None:
            return by_replicate_weights(solved)
        return random_plan(solved, self.kind, self.count, checked_seed(self.seed))

    @in_float64
    def interval(self, level: float, ratios: np.ndarray | None = None) -> np.ndarray:
        """Return the outermost of the replicates' percentiles, the ends from their spread, and any robust ones.

        Percentiles alone are too short with few clusters, since a bound rests on the more extreme values.
        """
        bounds = self.bounds if ratios is None else self._bounds_at(ratios)
        plan = self._plan()
        statistic = self._statistic(self.ratios if ratios is None else ratios)
        results = refit(plan, statistic, Options())
        usable = results["status"] <= Status.BOUNDARY
        draws = results["values"][usable].reshape(-1, *bounds.shape)
        defined = np.asarray(np.isfinite(draws).all(axis=(1, 3)))
        percentiles = np.full(bounds.shape, np.nan)
        se = np.full(bounds.shape, np.nan)
        for domain in np.flatnonzero(defined.sum(axis=0) > 1):
            own = draws[defined[:, domain], :, domain]
            if plan.scale is None:
                tail = (1 - level) / 2
                percentiles[0, domain] = np.quantile(own[:, 0], tail, axis=0)
                percentiles[1, domain] = np.quantile(own[:, 1], 1 - tail, axis=0)
                se[:, domain] = own.std(axis=0, ddof=1)
            else:
                scale = plan.scale[usable][defined[:, domain]]
                squares = np.average((own - bounds[:, domain]) ** 2, axis=0, weights=scale)
                se[:, domain] = np.sqrt(squares * plan.scale.sum())
        ends = self._outer_ends(statistic, bounds, se, level, percentiles, self.robust)
        lacking = ~defined.all(axis=0) & np.isfinite(bounds[0, :, 0])
        if self.asked.labels is not None and lacking.any():
            warn(
                f"The domain {listing(self.asked.labels[lacking])} is empty in up to "
                f"{(~defined[:, lacking]).sum(axis=0).max():,} of {plan.count:,} replicates, so its interval comes "
                "from the others. Merge small domains.",
                ReplicateWarning,
            )
        return ends


class RangeLimit(Limit):
    """Manski's worst case. Each bound is a smooth ratio of totals, so has a linearised error."""

    method = "linearised"

    def __init__(self, solved: SolvedModel, of: str | None, by: By, outcome_range: object) -> None:
        ends = finite_numbers(outcome_range)
        if ends is None or ends.shape != (2,) or ends[0] >= ends[1]:
            raise NmarError(
                f"outcome_range must be the least and the greatest possible value, such as (0, 1), not "
                f"{outcome_range!r}. Without finite ends there are no worst-case bounds; use odds_ratio=."
            )
        super().__init__(solved, of, by)
        values = self.asked.numbers(self.expression)
        if values.min() < ends[0] or values.max() > ends[1]:
            raise DataError(
                f"The respondents' {self.expression.text!r} runs from {values.min():g} to {values.max():g}, beyond "
                f"outcome_range=({ends[0]:g}, {ends[1]:g}). Widen the range."
            )
        self.query = replace(self.query, is_share=self.query.is_share and ends.tolist() == [0, 1])
        self.statistic = WorstCaseBounds(self.estimand, self._everyone(), templates.given(ends))
        self.index = self.asked.labels
        self.assumption = f"if it lies between {ends[0]:g} and {ends[1]:g}"
        self.bounds = solved.evaluate(self.statistic).reshape(2, -1, 1)

    def _everyone(self) -> Estimand | None:
        """Return the template of every sampled unit's domain, or None for a file of respondents."""
        sample, asked = self.solved.sample, self.asked
        if asked.labels is not None:
            if not sample.lists_every_unit:
                raise DataError(
                    "Worst-case bounds by domain need each nonrespondent's domain, which a respondents-only file "
                    "lacks. Leave by= out, or use odds_ratio=."
                )
            for name in asked.labels.names:
                asked.expression(name).on(sample.table, sample.active, "worst-case bounds by domain")
        elif not sample.lists_every_unit:
            if sample.mass[sample.responding].sum() > sample.size * (1 + 1e-9):
                raise DataError(
                    "The respondents' weights add up to more than the population, which leaves no room for "
                    "nonrespondents. Give design weights that have not been adjusted for nonresponse."
                )
            return None
        return Estimand(templates.ZERO, asked.domain, asked.domains)

    @in_float64
    def interval(self, level: float) -> np.ndarray:
        variance = self.solved.variances(self.statistic, self.bounds.size).reshape(self.bounds.shape)
        ends = self._outer_ends(self.statistic, self.bounds, np.sqrt(variance), level)
        return np.clip(ends, *np.asarray(self.statistic.ends))
