"""The result of a bootstrap or a jackknife."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.pytrees import is_same
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Estimand, FinalWeights, Negated, Reported, Statistic, any_steps, estimands_in
from nmar_jax.core.variance.sandwich import Design, Stage
from nmar_jax.errors import ConvergenceError, NmarError, ReplicateWarning, warn
from nmar_jax.inference.estimands.base import Estimands
from nmar_jax.inference.estimands.builder import By, has_mean
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.linearised import acceleration, linearised_covariance
from nmar_jax.inference.estimands.queries import QuantileQuery, Query
from nmar_jax.inference.replicates.ends import bca_ends, percentile_ends, studentised_ends
from nmar_jax.inference.replicates.resampling_plans import ResamplingPlan
from nmar_jax.inference.replicates.studentising import replicate_variance
from nmar_jax.inference.replicates.weights import require_weights, weights_frame
from nmar_jax.inference.sections import Section
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.summary import estimate_sections
from nmar_jax.replicate.checkpoints.migration import in_stored_basis, mend_absurd
from nmar_jax.replicate.optimising import effort_for, is_long, is_vast
from nmar_jax.replicate.refit import Refit, Remeasure
from nmar_jax.replicate.resampling.sources import cells, most_held
from nmar_jax.replicate.running.job import Results
from nmar_jax.replicate.running.runner import Options, run_batches

FEW_DEGREES = 10
"""With fewer degrees of freedom, a 95% percentile interval covers less than 92% even of a normal estimate."""

FIXED = 1e-9
"""An estimate whose draws spread by less than this share of it has no error, and so no shape to correct for."""

MOST_TOTAL_SCALE = 12.0
"""Replicates stray by the error over the root of their scales' sum: 1 for a bootstrap, 11 for Fay's method at 0.7."""

DISAGREEMENT, ENOUGH = 2.0, 30
"""A replicated and a linearised error that differ by this factor warn, given at least this many random replicates."""


class Replicates(Estimands):
    """A fit's replicates. Estimates are the fit's own; standard errors and intervals come from the replicates.

    Attributes:
        kind: "units", "rao_wu", "replicate_weights", "conditional", "unconditional", "multinomial" or "jackknife".
        seed: The seed of a random bootstrap, else None.
        failed: How many replicates have no solution. They are NaN in `draws`, and left out of standard errors.
        fit: The `Fit` that they are replicates of.
    """

    fit: Any

    def __init__(
        self,
        plan: ResamplingPlan,
        kind: str,
        options: Options,
        *,
        seed: int | None = None,
        omitted: Design | None = None,
    ) -> None:
        """`omitted` describes variance that the replicates leave out, which is added in its linearised form."""
        self.kind, self.seed = kind, seed
        self._solved, self._plan, self._scale, self._omitted = plan.solved, plan, plan.scale, omitted
        self._intervals = _interval_kinds(plan, kind)
        self._options = Options(options.chunk_size, options.progress)
        # Nearly everyone asks for the outcome's mean, so it is computed while each replicate's weights are at hand.
        self._mean = None
        if has_mean(plan.solved.sample, plan.solved.prepared):
            asked = self._builder(None, None)
            self._mean = asked.statistic(Estimand, asked.expression(None))
        self._results = options.finished or refit(plan, self._mean, options)
        self._usable = self._results["status"] <= Status.BOUNDARY
        self.failed = int(np.sum(~self._usable))

    @property
    def _robust(self) -> RobustFit:
        return self.fit._robust  # noqa: SLF001

    def __len__(self) -> int:
        return len(self._usable)

    @property
    def draws(self) -> pd.DataFrame:
        """One row per replicate: `mean`, if the outcome is numeric, and each parameter as `block/term`."""
        names = [f"{block}/{term}" for block, term in self._solved.prepared.labels]
        table = pd.DataFrame(self._results["reported"], pd.RangeIndex(len(self), name="replicate"), names, copy=True)
        if self._mean is not None:
            table.insert(0, "mean", self._results["values"][:, 0])
        table[~self._usable] = np.nan
        return table

    @in_float64
    def draws_of(
        self,
        name: str = "mean",
        /,
        *arguments: object,
        by: By = None,
        estimator: str | None = None,
        dropna: bool = False,
        **options: object,
    ) -> pd.DataFrame:
        """Return another method's estimates in each replicate: a column for each, with NaN where there is none.

        The method's name comes first and then its arguments, as in `draws_of("mean", "income", by="region")`.
        """
        parts, estimates, index = self._named(name, arguments, options, self._asked(by, estimator, dropna))
        values = np.hstack([self._values(query.statistic) for query in parts])
        values[:, np.isnan(np.concatenate(estimates))] = np.nan
        return pd.DataFrame(values, pd.RangeIndex(len(self), name="replicate"), index)

    @in_float64
    def replicate_weights(self) -> pd.DataFrame:
        """Return each replicate's final weights, adjusted for nonresponse: a column for each, on the data's index.

        They go with the fit's `weights`. A variance is the sum over the columns of `attrs["scale"]` (one number, or one
        per column) times a squared deviation from `attrs["centre"]`: the replicates' "mean", or the full "estimate".
        `attrs` also has `degrees_of_freedom`, `kind`, `seed`, and the `failed` replicates, which have no column.
        """
        require_weights(self._solved, self.kind)
        frame = weights_frame(self._solved, self._values(FinalWeights()), self._usable, self._scale)
        frame.attrs |= {"kind": self.kind, "seed": self.seed}
        return frame

    @property
    def status(self) -> pd.Series:
        """Per replicate: "converged", "boundary", or the way in which it failed."""
        labels = pd.Categorical.from_codes(self._results["status"], [status.label for status in Status])
        return pd.Series(labels, pd.RangeIndex(len(self), name="replicate"), name="status")

    def _values(self, statistic: Statistic) -> np.ndarray:
        """Return a statistic in each replicate, NaN in those that failed."""
        results = self._results
        if self._mean is None or not is_same(statistic, self._mean):
            quick, careful = self._plan.sources(statistic)
            slow = results["slow"] & self._usable
            size = cells(quick)
            params = results["params"]
            optimised = is_long(len(self), size, params.shape[1])
            chunk_size = self._options.chunk_for(size, len(self), self._solved.dense_parameters, most_held(quick))
            job = Remeasure(quick, careful, params, slow, chunk_size, optimised, is_vast(len(self), size))
            results = run_batches(job, len(self), self._options, "Estimates")
        return np.where(self._usable[:, None], results["values"], np.nan)

    def _covariance(self, values: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Return the values' covariance, from the replicates in which all of them are defined."""
        defined = np.isfinite(values).all(axis=1)
        if defined.sum() < 2:
            return np.full((len(estimate),) * 2, np.nan)
        if self._scale is None:
            deviations = values[defined] - values[defined].mean(axis=0)
            return deviations.T @ deviations / (defined.sum() - 1)
        deviations, scale = values[defined] - estimate, self._scale[defined]
        return (deviations.T * scale) @ deviations * (self._scale.sum() / scale.sum())

    def _variances(self, statistic: Statistic, values: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Return each entry's variance, from the replicates in which it is defined, with any that they leave out."""
        defined = np.isfinite(values)
        count = defined.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._scale is None:
                centre = np.sum(values, axis=0, where=defined) / count
                found = np.sum((values - centre) ** 2, axis=0, where=defined) / (count - 1)
            else:
                squares = np.where(defined, (values - estimate) ** 2, 0.0)
                found = self._scale @ squares * (self._scale.sum() / (self._scale @ defined))
        found[count < 2] = np.nan
        if self._omitted is not None:
            found += self._solved.variances(statistic, len(estimate), self._omitted)
        return found

    def _variances_of(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        return self._variances(statistic, self._defined_values(statistic, estimate), estimate)

    def _covariance_of(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        if self._misses_steps(statistic):
            return linearised_covariance(self._solved, statistic, len(estimate))
        values = self._defined_values(statistic, estimate)
        defined = np.isfinite(estimate)
        found = np.full((len(estimate),) * 2, np.nan)
        found[np.ix_(defined, defined)] = self._covariance(values[:, defined], estimate[defined])
        if self._omitted is not None:
            found += linearised_covariance(self._solved, statistic, len(estimate), self._omitted)
        return found

    @property
    def _resampled_design(self) -> Design:
        return self._solved.sampling_design(as_simple=self.kind == "units")

    def _from_draws(
        self, statistic: Statistic, values: np.ndarray, estimate: np.ndarray, spread: Spread, interval: Interval
    ) -> Spread:
        """Replace the normal interval by the kind that was asked for. `statistic` gives the estimates' influences."""
        if interval.kind == "normal":
            return spread
        wanted = np.isfinite(spread.se)
        few = wanted & (interval.degrees_of_freedom < FEW_DEGREES)
        if interval.is_default:
            wanted &= ~few
        elif few.any() and interval.kind != "studentised":
            warn(
                f"{np.count_nonzero(few)} of these estimates have fewer than {FEW_DEGREES} degrees of freedom, so "
                f"their {interval.kind} intervals are too short. Use interval='normal', which allows for that."
            )
        if interval.kind != "percentile":
            self._solved.sample.require_no_reference(f"interval={interval.kind!r}", "Use 'percentile' or 'normal'.")
            # The draws of a quantity that known totals fix differ only by the solver's tolerance.
            wanted &= spread.se > FIXED * np.abs(estimate)
            _warn_of_pairs(self._resampled_design.first, interval.kind)
        if not wanted.any():
            return spread
        solved, level = self._solved, interval.level
        count = len(estimate)
        draws = values[:, wanted]
        ends = np.array([spread.ci_low, spread.ci_high])
        if interval.kind == "percentile":
            ends[:, wanted] = percentile_ends(draws, level)
        elif interval.kind == "bca":
            skew = acceleration(solved, statistic, count, self._resampled_design)
            ends[:, wanted] = bca_ends(draws, estimate[wanted], skew[wanted], level)
        else:
            design = self._resampled_design
            own = self._values(replicate_variance(statistic, count, design, rescaled=self.kind == "rao_wu"))
            se = np.sqrt(solved.variances(statistic, count, design))
            ends[:, wanted] = studentised_ends(draws, np.sqrt(own[:, wanted]), estimate[wanted], se[wanted], level)
        return Spread(spread.se, *ends)

    def _defined_values(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        """Return a statistic's values, with a warning if replicates that have a solution lack some."""
        values = self._values(statistic)
        undefined = np.isnan(values[self._usable][:, np.isfinite(estimate)]).sum(axis=0)
        if undefined.any():
            warn(
                f"{np.count_nonzero(undefined)} of these estimates are undefined in up to {undefined.max():,} of "
                f"{len(self):,} replicates, where a domain is empty, a denominator is zero or a regression has no "
                "solution. Their standard errors come from the other replicates. Merge small domains, or simplify "
                "the regression.",
                ReplicateWarning,
            )
        return values

    def _spread(
        self, statistic: Statistic, estimate: np.ndarray, interval: Interval, smooth: Statistic | None = None
    ) -> Spread:
        """Return errors and intervals. For a statistic with no derivative, `smooth` has proportional influences."""
        if self._misses_steps(statistic):
            return self._normal(estimate, self._solved.variances(statistic, len(estimate)), interval)
        values = self._defined_values(statistic, estimate)
        variance = self._variances(statistic, values, estimate)
        found = self._from_draws(
            smooth or statistic, values, estimate, self._normal(estimate, variance, interval), interval
        )
        if not self._is_comparable or _lacks_derivative(statistic):
            return found
        # Where the two errors disagree, neither is safe, so the default interval spans both of their intervals.
        linearised = self._solved.variances(statistic, len(estimate))
        apart = _disagreeing(estimate, variance, linearised, "estimates") & interval.is_default
        _, low, high = self._normal(estimate, np.where(apart, linearised, np.nan), interval)
        return Spread(found.se, np.fmin(found.ci_low, low), np.fmax(found.ci_high, high))

    def _misses_steps(self, statistic: Statistic) -> bool:
        """Whether the statistic has steps, and the replicates move too little to average over them."""
        is_local = self._scale is not None and (self.kind == "jackknife" or self._scale.sum() > MOST_TOTAL_SCALE)
        return is_local and any_steps(statistic)

    @property
    def _is_comparable(self) -> bool:
        """Whether the replicates are many enough, and of a kind, to measure what the linearised errors do."""
        survey = self._solved.survey
        designed = ("replicate_weights",) if survey.replicate_weights is not None else ("rao_wu", "jackknife")
        is_simple = self.kind == "units" and survey.sampling.is_simple and survey.replicate_weights is None
        return (is_simple or self.kind in designed) and (self._scale is not None or len(self) - self.failed >= ENOUGH)

    @property
    def _replicates_quantiles(self) -> bool:
        # The jackknife of a quantile is inconsistent, and a survey's replicate weights may well be a jackknife.
        return self._scale is None

    def _query_spread(self, query: Query, estimate: np.ndarray, interval: Interval) -> Spread:
        if self.kind in self._solved.prepared.bootstraps:
            for asked in query.builders:
                asked.require_drawable()
        return super()._query_spread(query, estimate, interval)

    def _quantile_spread(self, query: QuantileQuery, estimate: np.ndarray, interval: Interval) -> Spread:
        if not self._replicates_quantiles:
            return super()._quantile_spread(query, estimate, interval)
        if interval.kind == "studentised":
            raise NmarError("A quantile has no linearised error to studentise by. Use interval='bca' or 'percentile'.")
        return self._spread(query.statistic, estimate, interval, Negated(query.shares_below(estimate)))

    def _reported(self) -> np.ndarray:
        return np.where(self._usable[:, None], self._results["reported"], np.nan)

    @in_float64
    def _params_covariance(self) -> np.ndarray:
        on_boundary = int(np.sum(self._results["status"] == Status.BOUNDARY))
        if on_boundary:
            warn(
                f"In {on_boundary:,} of {len(self):,} replicates some coefficients are infinite, so their standard "
                "errors are arbitrary. Estimates of population quantities are not affected.",
                ReplicateWarning,
            )
        covariance = self._covariance(self._reported(), self._solved.described.reported)
        if self._omitted is not None:
            covariance += self._solved.reported_covariance(self._omitted)
        linearised = self._solved.reported_covariance()
        if self._is_comparable and not on_boundary:
            _disagreeing(self._solved.described.reported, np.diag(covariance), np.diag(linearised), "parameters")
        return np.where(np.isnan(linearised) & self._solved.on_boundary, np.nan, covariance)

    def _params_variances(self) -> np.ndarray:
        return np.diag(self._params_covariance())

    @in_float64
    def _params_spread(self, interval: Interval) -> Spread:
        normal = super()._params_spread(interval)
        return self._from_draws(Reported(), self._reported(), self._solved.described.reported, normal, interval)

    def _sections(self) -> list[Section]:
        kind = "robust" if self._robust.is_needed else self._intervals[0]
        return [Section(repr(self)), *estimate_sections(self, f"from replicates, 95% {kind} interval")]

    def __repr__(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"Replicates({len(self):,} of kind {self.kind!r}{seed}, {self.failed:,} failed)"


def _interval_kinds(plan: ResamplingPlan, kind: str) -> tuple[str, ...]:
    """Return the kinds of interval that replicates allow, with the default first."""
    if plan.scale is not None:
        return ("normal",)
    kinds = ("percentile", "normal") if plan.solved.degrees_of_freedom >= FEW_DEGREES else ("normal", "percentile")
    return (*kinds, "studentised", "bca") if kind in ("units", "rao_wu") else kinds


def plan_and_results(replicates: Replicates) -> tuple[ResamplingPlan, Results]:
    return replicates._plan, replicates._results  # noqa: SLF001


def _lacks_derivative(statistic: Statistic) -> bool:
    """A quantile has none, and so no linearised variance of its own. Nor has a user's function with steps."""
    return any(part.has_steps for part in estimands_in(statistic))


def _warn_of_pairs(stage: Stage, kind: str) -> None:
    """Warn if most strata have two units, which lie evenly about their mean, whatever the population's skewness."""
    varying = stage.copies * (stage.fraction < 1)
    if stage.stratum_size is not None and varying @ (stage.stratum_size <= 2) > varying.sum() / 2:
        warn(
            f"Most first-stage units are in strata of two, which show no skewness, so interval={kind!r} is no better "
            "than 'percentile' here. Prefer interval='normal', which allows for the degrees of freedom."
        )


def _disagreeing(estimate: np.ndarray, replicated: np.ndarray, linearised: np.ndarray, what: str) -> np.ndarray:
    """Mark the estimates whose two variances are far apart, and warn of them."""
    larger, smaller = np.sqrt(np.maximum(replicated, linearised)), np.sqrt(np.minimum(replicated, linearised))
    # A total that the weights reproduce has no error by either method, apart from rounding.
    apart = (larger > DISAGREEMENT * smaller) & (larger > 1e-6 * np.abs(estimate)) & (larger > 1e-10)
    if apart.any():
        worst = np.flatnonzero(apart)[np.argmin(smaller[apart] / larger[apart])]
        which = f"For {apart.sum()} of these {what}, as for the one" if len(apart) > 1 else "For the estimate"
        warn(
            f"{which} at {estimate[worst]:.4g}, the replicates' standard error is far from the linearised one: "
            f"{np.sqrt(replicated[worst]):.3g} against {np.sqrt(linearised[worst]):.3g}. The estimator is then far "
            "from linear, as with a weak instrument, a tiny domain or a few huge weights, and neither error is safe. "
            "Look at the draws.",
            ReplicateWarning,
        )
    return apart


def refit(plan: ResamplingPlan, statistic: Statistic | None, options: Options) -> Results:
    """Solve every replicate, and report those that fail."""
    quick, careful = plan.sources(statistic)
    anchor = plan.anchor()
    size = cells(quick)
    parameters = plan.solved.dense_parameters
    effort = effort_for(plan.count, size, len(anchor.solution.params))
    spread = float(np.sqrt(np.diag(plan.solved.covariance).max(initial=0.0)))
    chunk_size = options.chunk_for(size, plan.count, parameters, most_held(quick))
    job = Refit(quick, careful, anchor, chunk_size, effort=effort, spread=spread, is_vast=is_vast(plan.count, size))
    run = partial(run_batches, count=plan.count, options=options)
    results = in_stored_basis(run, job, options.checkpoint, plan.solved.prepared.triangular_basis)
    mend_absurd(options.checkpoint, job, results)
    account = failure_account(results["status"])
    if account:
        remedy = "Merge small categories, or use a simpler or better identified response model."
        if np.any(results["status"] == Status.UNCALIBRATED):
            remedy = "Merge small levels of the calibration's terms, or widen any bounds."
        if np.sum(results["status"] <= Status.BOUNDARY) < 2:
            raise ConvergenceError(f"{account} {remedy}")
        warn(f"{account} Results come from the others, and may be too hopeful. {remedy}", ReplicateWarning)
    return results


def failure_account(status: np.ndarray) -> str | None:
    """Return a sentence on how many replicates failed and why, or None if none did."""
    causes = Counter(Status(int(code)) for code in status[status > Status.BOUNDARY])
    account = "; ".join(f"in {count:,}, {cause.explanation}" for cause, count in causes.most_common())
    return f"{causes.total():,} of {len(status):,} replicates have no solution: {account}." if causes else None
