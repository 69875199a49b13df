"""The bootstrap and the jackknife, and the `Replicates` that they return."""

import secrets
from collections import Counter
from typing import Any

import jax
import numpy as np
import pandas as pd

from nmar_jax.core.padding import signature
from nmar_jax.core.precision import in_float64
from nmar_jax.core.sandwich import Design
from nmar_jax.core.solution import Status
from nmar_jax.core.statistics import Means, Statistic
from nmar_jax.errors import ConvergenceError, NmarError, ReplicateWarning, require_choice, require_integer, warn
from nmar_jax.inference import questions
from nmar_jax.inference.estimands import Estimands, Interval, Spread
from nmar_jax.inference.questions import Domains
from nmar_jax.inference.solved import Solved
from nmar_jax.inference.summary import estimate_sections
from nmar_jax.replicate.refit import Anchor, Refitter
from nmar_jax.replicate.runner import default_chunk_size
from nmar_jax.replicate.schemes import Plan, bootstrap_plan, given_plan, jackknife_plan

DEFAULT_REPLICATES = 1000


class Replicates(Estimands):
    """A fit's replicates. Estimates are the fit's own; standard errors and intervals come from the replicates.

    Attributes:
        kind: "units", "rao_wu", "replicate_weights" or "jackknife".
        seed: The seed of a random bootstrap, else None.
        failed: How many replicates have no solution. They are NaN in `draws`, and left out of standard errors.
    """

    def __init__(
        self,
        solved: Solved,
        plan: Plan,
        kind: str,
        *,
        chunk_size: int | None,
        progress: bool | None,
        seed: int | None = None,
        omitted: Design | None = None,
    ) -> None:
        """`omitted` describes variance that the replicates leave out, which is added in its linearised form."""
        self.kind, self.seed = kind, seed
        self._solved, self._scale, self._omitted = solved, plan.scale, omitted
        self._intervals = ("percentile", "normal") if plan.scale is None else ("normal",)
        sample = solved.sample
        chunk_size = (
            default_chunk_size(plan.rows) if chunk_size is None else require_integer("chunk_size", chunk_size, 1)
        )
        self._refitter = Refitter(solved.prepared.problem, plan, chunk_size, progress)
        # Nearly everyone asks for the outcome's mean, so it is computed while each replicate's weights are at hand.
        self._mean = None
        if sample.outcome_is_numeric:
            self._mean = Means(rows=questions.numbers(sample, None)[:, None], **questions.domains(sample, None).fields)
        influence = solved.described.influence[:, : len(sample.order)].T
        anchor = Anchor(solved.solution, sample.multiplicity.sampled, influence)
        self._draws = self._refitter.refit(anchor, self._mean, (solved.problem, solved.multiplicity))
        self._usable = self._draws.status <= Status.BOUNDARY
        self.failed = int(np.sum(~self._usable))
        if self.failed:
            self._report_failures()

    def _report_failures(self) -> None:
        causes = Counter(Status(int(status)) for status in self._draws.status[~self._usable])
        account = "; ".join(f"in {count:,}, {status.explanation}" for status, count in causes.most_common())
        message = f"{self.failed:,} of {len(self):,} replicates have no solution: {account}."
        remedy = "Merge small categories, or use a simpler or better identified response model."
        if len(self) - self.failed < 2:
            raise ConvergenceError(f"{message} {remedy}")
        warn(f"{message} Standard errors come from the others, and may be too small. {remedy}", ReplicateWarning)

    def __len__(self) -> int:
        return len(self._usable)

    @property
    def draws(self) -> pd.DataFrame:
        """One row per replicate: `mean`, if the outcome is numeric, and each parameter as `block/term`."""
        names = [f"{block}/{term}" for block, term in self._solved.prepared.labels]
        table = pd.DataFrame(self._draws.reported, pd.RangeIndex(len(self), name="replicate"), names, copy=True)
        if self._mean is not None:
            table.insert(0, "mean", self._draws.values[:, 0])
        table[~self._usable] = np.nan
        return table

    @property
    def status(self) -> pd.Series:
        """Per replicate: "converged", "boundary", or the way in which it failed."""
        labels = pd.Categorical.from_codes(self._draws.status, [status.label for status in Status])
        return pd.Series(labels, pd.RangeIndex(len(self), name="replicate"), name="status")

    def _values(self, statistic: Statistic) -> np.ndarray:
        """A statistic in each replicate, NaN in those that failed."""
        known = self._mean is not None and _same(statistic, self._mean)
        values = self._draws.values if known else self._refitter.evaluate(statistic, self._draws.params)
        return np.where(self._usable[:, None], values, np.nan)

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
        ends = np.full((2, values.shape[1]), np.nan)
        defined = np.isfinite(spread.se)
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
        return self._percentiles(values, self._normal(estimate, variance, interval), interval)

    def _quantile_spread(
        self, values: np.ndarray, within: Domains, probabilities: np.ndarray, estimate: np.ndarray, interval: Interval
    ) -> Spread:
        # The jackknife of a quantile is inconsistent, and a survey's replicate weights may well be a jackknife.
        if self._scale is not None:
            return super()._quantile_spread(values, within, probabilities, estimate, interval)
        return self._spread(questions.quantiles(values, within, probabilities), estimate, interval)

    def _reported(self) -> np.ndarray:
        return np.where(self._usable[:, None], self._draws.reported, np.nan)

    @in_float64
    def _params_covariance(self) -> np.ndarray:
        if on_boundary := int(np.sum(self._draws.status == Status.BOUNDARY)):
            warn(
                f"In {on_boundary:,} of {len(self):,} replicates some coefficients are infinite, so their standard "
                "errors are arbitrary. Estimates of population quantities are not affected.",
                ReplicateWarning,
            )
        covariance = self._covariance(self._reported(), self._solved.described.reported)
        if self._omitted is not None:
            covariance += self._solved.params_covariance(self._omitted)
        return np.where(np.isnan(self._solved.reported_covariance()), np.nan, covariance)

    def _params_spread(self, interval: Interval) -> Spread:
        return self._percentiles(self._reported(), super()._params_spread(interval), interval)

    def summary(self) -> str:
        """The estimate and the parameters as text."""
        return "\n\n".join(
            [repr(self), *estimate_sections(self, f"from replicates, 95% {self._intervals[0]} interval")]
        )

    def __repr__(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"Replicates({len(self):,} of kind {self.kind!r}{seed}, {self.failed:,} failed)"


def _same(one: Any, other: Any) -> bool:
    alike = len({jax.tree.structure(one), jax.tree.structure(other)}) == 1
    return alike and all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))


@in_float64
def bootstrap(
    solved: Solved, count: int | None, seed: int | None, kind: str | None, chunk_size: int | None, progress: bool | None
) -> Replicates:
    given, sampling = solved.survey._replicate_weights, solved.survey._sampling
    if kind is None:
        kind = "replicate_weights" if given is not None else "units" if sampling.is_simple else "rao_wu"
    require_choice("kind", kind, ("units", "rao_wu", "replicate_weights"))
    program = signature(solved.prepared.problem)
    if kind == "replicate_weights":
        if given is None:
            raise NmarError("This survey has no replicate weights. Name them in Survey(replicate_weights=[...]).")
        if count not in (None, len(given.scale)):
            raise NmarError(
                f"The survey has {len(given.scale)} replicate weights, not {count!r}. Call bootstrap() without a "
                "number to use them all."
            )
        plan = given_plan(given, solved.respondents, program)
        return Replicates(solved, plan, kind, chunk_size=chunk_size, progress=progress)

    count = DEFAULT_REPLICATES if count is None else require_integer("replicates", count, 2)
    seed = secrets.randbits(32) if seed is None else require_integer("seed", seed, 0)
    if seed >= 2**63:
        raise NmarError(f"seed must be below 2**63, not {seed}.")
    _warn_if_design_is_ignored(solved, kind)
    design = solved.first_stage(as_simple=kind == "units")
    plan = bootstrap_plan(design, solved.respondents, program, rescale=kind == "rao_wu", seed=seed, count=count)
    return Replicates(solved, plan, kind, chunk_size=chunk_size, progress=progress, seed=seed)


@in_float64
def jackknife(solved: Solved, chunk_size: int | None, progress: bool | None) -> Replicates:
    _warn_if_design_is_ignored(solved, "jackknife")
    design = solved.first_stage()
    plan = jackknife_plan(design, solved.respondents, signature(solved.prepared.problem))
    if plan.count < 2:
        raise NmarError("Every stratum was sampled in full, so the jackknife has nothing to drop. Use bootstrap().")
    # With every sampling fraction set to one, only the response variance is left.
    omitted = None if design.response_variance is None else design._replace(fraction=np.ones_like(design.fraction))
    return Replicates(solved, plan, "jackknife", chunk_size=chunk_size, progress=progress, omitted=omitted)


def _warn_if_design_is_ignored(solved: Solved, kind: str) -> None:
    simple, given = solved.survey._sampling.is_simple, solved.survey._replicate_weights
    if (kind == "units" and not simple) or (simple and given is not None):
        warn(
            f"Replicates of kind {kind!r} treat this survey as a simple random sample, so their standard errors may "
            "be wrong. Call bootstrap() without kind= to respect its design."
        )
