"""The result of a bootstrap or a jackknife."""

from collections import Counter
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from nmar_jax.core.compile.cores import serial_blas
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Estimand, Quantiles, Statistic
from nmar_jax.core.variance.sandwich import Design
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.errors import ConvergenceError, ReplicateWarning, warn
from nmar_jax.inference.estimands.base import Estimands, Interval, Spread
from nmar_jax.inference.estimands.builder import EstimandBuilder, has_mean
from nmar_jax.inference.replicates.resampling_plans import ResamplingPlan
from nmar_jax.inference.sections import Section
from nmar_jax.inference.summary import estimate_sections
from nmar_jax.replicate.refit import Refit, Remeasure, is_long
from nmar_jax.replicate.resampling.sources import cells
from nmar_jax.replicate.running.job import Results
from nmar_jax.replicate.running.runner import Options, run_batches

FEW_DEGREES = 10
"""With fewer degrees of freedom, a 95% percentile interval covers less than 92% even of a normal estimate."""

DISAGREEMENT, ENOUGH = 2.0, 30
"""A replicated and a linearised error that differ by this factor warn, given at least this many random replicates."""


class Replicates(Estimands):
    """A fit's replicates. Estimates are the fit's own; standard errors and intervals come from the replicates.

    Attributes:
        kind: "units", "rao_wu", "replicate_weights", "conditional", "unconditional", "multinomial" or "jackknife".
        seed: The seed of a random bootstrap, else None.
        failed: How many replicates have no solution. They are NaN in `draws`, and left out of standard errors.
    """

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
        kinds = ("percentile", "normal") if plan.solved.degrees_of_freedom >= FEW_DEGREES else ("normal", "percentile")
        self._intervals = kinds if plan.scale is None else ("normal",)
        self._options = Options(options.chunk_size, options.progress)
        # Nearly everyone asks for the outcome's mean, so it is computed while each replicate's weights are at hand.
        self._mean = None
        if has_mean(plan.solved.sample, plan.solved.prepared):
            asked = self._builder(None, None)
            self._mean = asked.statistic(Estimand, asked.expression(None))
        self._results = refit(plan, self._mean, options, meanwhile=self._prepare_mean)
        self._usable = self._results["status"] <= Status.BOUNDARY
        self.failed = int(np.sum(~self._usable))

    def _prepare_mean(self) -> None:
        if self._mean is not None:
            self._solved.prepare(self._mean)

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

    @property
    def status(self) -> pd.Series:
        """Per replicate: "converged", "boundary", or the way in which it failed."""
        labels = pd.Categorical.from_codes(self._results["status"], [status.label for status in Status])
        return pd.Series(labels, pd.RangeIndex(len(self), name="replicate"), name="status")

    def _values(self, statistic: Statistic) -> np.ndarray:
        """A statistic in each replicate, NaN in those that failed."""
        results = self._results
        if self._mean is None or not _same(statistic, self._mean):
            quick, careful = self._plan.sources(statistic)
            slow = results["slow"] & self._usable
            size, params = cells(quick), results["params"]
            long = is_long(len(self), size, params.shape[1])
            job = Remeasure(quick, careful, params, slow, self._options.chunk_for(size, len(self)), long)
            results = run_batches(job, len(self), self._options, "Estimates")
        return np.where(self._usable[:, None], results["values"], np.nan)

    def _covariance(self, values: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """From the replicates in which all the values are defined."""
        defined = np.isfinite(values).all(axis=1)
        if defined.sum() < 2:
            return np.full((len(estimate),) * 2, np.nan)
        if self._scale is None:
            deviations = values[defined] - values[defined].mean(axis=0)
            return deviations.T @ deviations / (defined.sum() - 1)
        deviations, scale = values[defined] - estimate, self._scale[defined]
        return (deviations.T * scale) @ deviations * (self._scale.sum() / scale.sum())

    def _percentiles(self, values: np.ndarray, spread: Spread, interval: Interval) -> Spread:
        if interval.kind == "normal":
            return spread
        ends, defined = np.array([spread.ci_low, spread.ci_high]), np.isfinite(spread.se)
        few = defined & (interval.degrees_of_freedom < FEW_DEGREES)
        if interval.is_default:
            defined &= ~few
        elif few.any():
            warn(
                f"{np.count_nonzero(few)} of these estimates have fewer than {FEW_DEGREES} degrees of freedom, so "
                "their percentile intervals are too short. Use interval='normal', which allows for that."
            )
        if defined.any():
            ends[:, defined] = np.nanquantile(
                values[:, defined], [(1 - interval.level) / 2, (1 + interval.level) / 2], 0
            )
        return Spread(spread.se, *ends)

    def _spread(self, statistic: Statistic, estimate: np.ndarray, interval: Interval) -> Spread:
        values = self._values(statistic)
        undefined = np.isnan(values[self._usable][:, np.isfinite(estimate)]).sum(axis=0)
        if undefined.any():
            warn(
                f"{np.count_nonzero(undefined)} of these estimates are undefined in up to {undefined.max():,} of "
                f"{len(self):,} replicates, where a domain is empty or a regression has no solution. Their standard "
                "errors come from the other replicates. Merge small domains, or simplify the regression.",
                ReplicateWarning,
            )
        variance = np.array([self._covariance(values[:, [j]], estimate[[j]]).item() for j in range(len(estimate))])
        if self._omitted is not None:
            variance += self._solved.variances(statistic, len(estimate), self._omitted)
        if self._is_comparable and not _is_quantile(statistic):
            _warn_of_disagreement(estimate, variance, self._solved.variances(statistic, len(estimate)), "estimates")
        return self._percentiles(values, self._normal(estimate, variance, interval), interval)

    @property
    def _is_comparable(self) -> bool:
        """Whether the replicates are many enough, and of a kind, to measure what the linearised errors do."""
        survey = self._solved.survey
        designed = ("replicate_weights",) if survey.replicate_weights is not None else ("rao_wu", "jackknife")
        is_simple = self.kind == "units" and survey.sampling.is_simple and survey.replicate_weights is None
        return (is_simple or self.kind in designed) and (self._scale is not None or self._usable.sum() >= ENOUGH)

    def _quantile_spread(
        self,
        asked: EstimandBuilder,
        of: Expression,
        probabilities: np.ndarray,
        estimate: np.ndarray,
        interval: Interval,
    ) -> Spread:
        # The jackknife of a quantile is inconsistent, and a survey's replicate weights may well be a jackknife.
        if self._scale is not None:
            return super()._quantile_spread(asked, of, probabilities, estimate, interval)
        return self._spread(asked.quantiles(of, probabilities), estimate, interval)

    def _reported(self) -> np.ndarray:
        return np.where(self._usable[:, None], self._results["reported"], np.nan)

    @in_float64
    def _params_covariance(self) -> np.ndarray:
        if on_boundary := int(np.sum(self._results["status"] == Status.BOUNDARY)):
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
            _warn_of_disagreement(
                self._solved.described.reported, np.diag(covariance), np.diag(linearised), "parameters"
            )
        return np.where(np.isnan(linearised), np.nan, covariance)

    def _params_spread(self, interval: Interval) -> Spread:
        return self._percentiles(self._reported(), super()._params_spread(interval), interval)

    def _sections(self) -> list[Section]:
        return [Section(repr(self)), *estimate_sections(self, f"from replicates, 95% {self._intervals[0]} interval")]

    def __repr__(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"Replicates({len(self):,} of kind {self.kind!r}{seed}, {self.failed:,} failed)"


def _is_quantile(statistic: Statistic) -> bool:
    """A quantile has no derivative, and so no linearised variance of its own."""
    parts = jax.tree.leaves(statistic, is_leaf=lambda part: isinstance(part, Quantiles))
    return any(isinstance(part, Quantiles) for part in parts)


def _warn_of_disagreement(estimate: np.ndarray, replicated: np.ndarray, linearised: np.ndarray, what: str) -> None:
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
            "Look at the draws, and prefer the wider interval.",
            ReplicateWarning,
        )


def _same(one: Statistic, other: Statistic) -> bool:
    alike = len({jax.tree.structure(one), jax.tree.structure(other)}) == 1
    return alike and all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))


def refit(
    plan: ResamplingPlan, statistic: Statistic | None, options: Options, meanwhile: Callable[[], None] | None = None
) -> Results:
    """Solve every replicate, and report those that fail. `meanwhile` is called while the programs compile."""
    with serial_blas:
        (quick, careful), anchor = plan.sources(statistic), plan.anchor()
    size = cells(quick)
    long = is_long(plan.count, size, len(anchor.solution.params))
    job = Refit(quick, careful, anchor, options.chunk_for(size, plan.count), long=long)
    if meanwhile is not None and options.executor is None:
        job.prepare()
        meanwhile()
    results = run_batches(job, plan.count, options)
    job.mend(results, options.checkpoint)
    if account := failure_account(results["status"]):
        remedy = "Merge small categories, or use a simpler or better identified response model."
        if np.sum(results["status"] <= Status.BOUNDARY) < 2:
            raise ConvergenceError(f"{account} {remedy}")
        warn(f"{account} Results come from the others, and may be too hopeful. {remedy}", ReplicateWarning)
    return results


def failure_account(status: np.ndarray) -> str | None:
    causes = Counter(Status(int(code)) for code in status[status > Status.BOUNDARY])
    account = "; ".join(f"in {count:,}, {cause.explanation}" for cause, count in causes.most_common())
    return f"{causes.total():,} of {len(status):,} replicates have no solution: {account}." if causes else None
