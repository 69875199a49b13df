"""The two limits on the nonrespondents that give bounds: on their odds of response, or on their values."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.bounds import OddsRatioBounds, ReachingRatio, Sorted, WorstCaseBounds
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Estimand
from nmar_jax.data import templates
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, ReplicateWarning, listing, require_integer, warn
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.domains import domain_degrees_of_freedom
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.estimands.shares import for_few_cases
from nmar_jax.inference.replicates.bootstrap import DEFAULT_REPLICATES, checked_seed, default_kind, random_plan
from nmar_jax.inference.replicates.resampling_plans import ResamplingPlan, resample
from nmar_jax.inference.replicates.result import refit
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.resampling.schemes import given_scheme
from nmar_jax.replicate.running.runner import Options

OUTWARD = np.array([-1.0, 1.0])[:, None, None]

LARGEST_ODDS_RATIO = 1e6
"""Beyond this, rounding in the running sums would show in the bounds."""


def finite_numbers(given: object) -> np.ndarray | None:
    """An array of the numbers given; None unless there are some, and all are finite."""
    try:
        values = np.asarray(given)
    except ValueError:
        return None
    return values.astype(float) if values.dtype.kind in "iuf" and values.size and np.isfinite(values).all() else None


def checked_threshold(threshold: object) -> float:
    values = finite_numbers(threshold)
    if values is None or values.ndim:
        raise NmarError(f"threshold must be a value of the mean, not {threshold!r}.")
    return float(values)


class Limit(ABC):
    """Arrays here have the axes side (lower, upper), domain and ratio."""

    bounds: np.ndarray
    index: pd.Index | None
    """Of the domains and ratios together; None if there is just the population and one limit."""
    assumption: str
    method: str
    """How the interval is made."""

    def __init__(self, solved: SolvedModel, of: str | None, by: By) -> None:
        # Bounds weight the respondents' own values, whatever the model estimates by.
        self.asked = EstimandBuilder(solved.sample, replace(solved.prepared, estimators=("weighting",), law=None), by)
        self.solved, self.expression = solved, self.asked.expression(of)
        (self.query,) = queries.mean(self.asked, of).parts
        self.estimand = cast(Estimand, self.query.statistic)

    def moved_out(self, bounds: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
        """Give each bound's outer end: by Student's t, or further where it is a share with few cases."""
        margin = critical_value(level, self.degrees_of_freedom()) * se
        query, ends = replace(self.query, entries=pd.RangeIndex(bounds.shape[2])), []
        for side, parts in enumerate(zip(bounds, se, bounds - margin, bounds + margin, strict=True)):
            estimate, *usual = map(np.ravel, parts)
            ends.append(for_few_cases(query, self.solved, estimate, Spread(*usual), level, only_widens=True)[1 + side])
        return np.clip(ends, *(0, 1) if query.is_share else (-np.inf, np.inf)).reshape(bounds.shape)

    @abstractmethod
    def interval(self, level: float) -> np.ndarray: ...

    def degrees_of_freedom(self) -> np.ndarray:
        """As a column, with a row per domain. It warns of domains that have no variance to estimate."""
        solved, asked = self.solved, self.asked
        if asked.labels is None:
            return np.full((1, 1), solved.degrees_of_freedom)
        if (single := solved.freedom.has_one_unit(asked.codes[solved.sample.order], asked.domains)).any():
            warn(
                f"The respondents in the domain {listing(asked.labels[single])} come from one first-stage unit, so its "
                "interval is far too short. Merge it with another domain."
            )
        return domain_degrees_of_freedom(solved, asked)[:, None]


@dataclass(frozen=True, eq=False)
class _BothBounds(Query):
    def degrees_of_freedom(self, solved: SolvedModel) -> float | np.ndarray:
        own = super().degrees_of_freedom(solved)
        return np.tile(own, 2) if np.ndim(own) else own


def _unseen(survey: CheckedSurvey) -> float:
    """Give the whole sample's odds of nonresponse over those of the rows that a model kept, or one if that is less."""
    if survey.untreated is None or not survey.sample.lists_every_unit:
        return 1.0
    whole, kept = (
        one.sample.mass.sum() / (one.sample.mass @ one.sample.answered) - 1 for one in (survey.untreated, survey)
    )
    return max(float(whole / kept), 1.0) if kept > 0 else 1.0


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
        self.robust, self.unseen = robust, _unseen(solved.survey)
        self.ratios, self.kind = np.unique(ratios), default_kind(solved)
        self.index = self.asked.index(pd.Index(self.ratios, name="odds_ratio") if ratios.ndim else None)
        factor = "each row's factor" if ratios.ndim else f"a factor of {ratios:g}"
        self.assumption = f"if the odds of response are within {factor} of the fitted ones"
        self._choose_replicates(replicates, seed)
        self.bounds = self._bounds_at(self.ratios)
        if self.asked.labels is not None and (empty := np.isnan(self.bounds[0, :, 0])).any():
            warn(f"No respondent is in the domain {listing(self.asked.labels[empty])}, so its bounds are NaN.")

    def _choose_replicates(self, count: int | None, seed: int | None) -> None:
        self.seed: int | None = None
        if (given := self.solved.survey.replicate_weights) is None:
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
        """`ratios` are the same for every domain, or have a row for each."""
        rows = templates.on("respondents", templates.derive(_sorted, self.estimand))
        by_domain = np.broadcast_to(ratios, (self.asked.domains, ratios.shape[-1]))
        return OddsRatioBounds(self.estimand, rows, templates.given(by_domain), self.unseen)

    def _bounds_at(self, ratios: np.ndarray) -> np.ndarray:
        return self.solved.evaluate(self._statistic(ratios)).reshape(2, self.asked.domains, -1)

    @in_float64
    def reaching(self, threshold: float) -> np.ndarray:
        """Per domain, the least ratio whose bounds hold the threshold."""
        return self.solved.evaluate(ReachingRatio(self.estimand, templates.given(np.asarray(threshold)), self.unseen))

    def _plan(self) -> ResamplingPlan:
        solved = self.solved
        if (given := solved.survey.replicate_weights) is not None:
            return resample(solved, given_scheme(given, solved.respondents, solved.program))
        return random_plan(solved, self.kind, self.count, checked_seed(self.seed))

    @in_float64
    def interval(self, level: float, ratios: np.ndarray | None = None) -> np.ndarray:
        """Take the outermost of the replicates' percentiles, the ends from their spread, and any robust ones.

        Percentiles alone are too short with few clusters, since a bound rests on the more extreme values.
        """
        bounds, plan = self.bounds if ratios is None else self._bounds_at(ratios), self._plan()
        statistic = self._statistic(self.ratios if ratios is None else ratios)
        results = refit(plan, statistic, Options())
        usable = results["status"] <= Status.BOUNDARY
        draws, (ends, se) = results["values"][usable].reshape(-1, *bounds.shape), np.full((2, *bounds.shape), np.nan)
        defined = np.asarray(np.isfinite(draws).all(axis=(1, 3)))
        for domain in np.flatnonzero(defined.sum(axis=0) > 1):
            own, estimate = draws[defined[:, domain], :, domain], bounds[:, domain]
            if plan.scale is None:
                tail = (1 - level) / 2
                ends[:, domain] = np.quantile(own[:, 0], tail, axis=0), np.quantile(own[:, 1], 1 - tail, axis=0)
                se[:, domain] = own.std(axis=0, ddof=1)
            else:
                scale = plan.scale[usable][defined[:, domain]]
                se[:, domain] = np.sqrt(np.average((own - estimate) ** 2, axis=0, weights=scale) * plan.scale.sum())
        ends = OUTWARD * np.fmax(OUTWARD * ends, OUTWARD * self.moved_out(bounds, se, level))
        if self.robust is not None and self.robust.is_needed:
            query = _BothBounds(self.asked, statistic, pd.RangeIndex(bounds.shape[2]))
            found = self.robust.of_query(query, bounds.ravel(), Spread(se.ravel(), ends.ravel(), ends.ravel()), level)[
                0
            ]
            low, high = np.reshape(found[1:], (2, *bounds.shape))
            ends = np.where(np.isnan(ends), np.nan, [np.fmin(low[0], ends[0]), np.fmax(high[1], ends[1])])
        if self.asked.labels is not None and (lacking := ~defined.all(axis=0) & np.isfinite(bounds[0, :, 0])).any():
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
        self.index, self.assumption = self.asked.labels, f"if it lies between {ends[0]:g} and {ends[1]:g}"
        self.bounds = solved.evaluate(self.statistic).reshape(2, -1, 1)

    def _everyone(self) -> Estimand | None:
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
        return np.clip(self.moved_out(self.bounds, np.sqrt(variance), level), *np.asarray(self.statistic.ends))
