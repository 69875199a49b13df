"""`fit`, and the `Fit` that it returns."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd

from nmar_jax.core.abilities import CoversNonrespondents, HasConditionalVariance
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.optimisers import optimiser_for
from nmar_jax.core.statistics import ConditionalMean, Estimand, Statistic
from nmar_jax.core.weighting.distances import DistanceName
from nmar_jax.data.gaps.choosing import treating_gaps
from nmar_jax.data.survey import Known, Survey, checked
from nmar_jax.data.table import MissingValuesError
from nmar_jax.errors import NmarError, require_choice
from nmar_jax.inference.diagnosis.alternative import Compared, compared, warn_if_material
from nmar_jax.inference.diagnosis.diagnostics import diagnose, raise_warnings
from nmar_jax.inference.diagnosis.steps import warn_of_steps
from nmar_jax.inference.estimands import queries
from nmar_jax.inference.estimands.builder import By
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.linearised import linearised_covariance
from nmar_jax.inference.imputation.from_law import Method
from nmar_jax.inference.imputation.impute import impute
from nmar_jax.inference.imputation.shifts import Shift
from nmar_jax.inference.known_totals import require_totals_used
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.inference.replicates.bootstrap import BootstrapKind, WeightsKind, bootstrap, jackknife, replicate_weights
from nmar_jax.inference.replicates.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.inference.replicates.resuming import Resumable
from nmar_jax.inference.restoring.earlier import EarlierChains, EarlierSearch
from nmar_jax.inference.results import Diagnostics, Estimate, WaldTest, single
from nmar_jax.inference.sections import Section
from nmar_jax.inference.sensitivity.bounds import Bounds, bounds
from nmar_jax.inference.sensitivity.curve import Fitted
from nmar_jax.inference.sensitivity.grids import Axis, Request
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.sensitivity.shifters import LawShifter
from nmar_jax.inference.sensitivity.shifting import Shifting
from nmar_jax.inference.sensitivity.solved_grid import SolvedGrid, solve_grid
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.inference.steps_table import weights_by_step
from nmar_jax.inference.summary import diagnostic_sections, estimate_sections
from nmar_jax.models.base import Model, prepare
from nmar_jax.models.chain.model import Chain, steps_of, unchained, with_steps
from nmar_jax.models.chain.steps import first_steps, require_uncalibrated
from nmar_jax.models.respondent_mean import RespondentMean
from nmar_jax.replicate.checkpoints.folder import Folder
from nmar_jax.replicate.running.runner import Options

Residuals = Literal["instrumental", "least_squares"]


@in_float64
@treating_gaps
def fit(model: Model, survey: Survey, *, solver: object = "newton", trim: float | None = None) -> "Fit | ImputedFit":
    """Fit a model to a survey.

    Args:
        solver: What searches for the solution: "newton", "lbfgs", or a jaxopt solver's class. Newton's method always
            finishes and checks the result.
        trim: Cap the final weights at this multiple of their mean, and spread the excess over the others.

    Raises:
        NmarError: Rather than return a number that cannot be trusted.

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
        >>> fit = nj.fit(model, survey)
        >>> fit.params["response"].round(2).to_dict()
        {'Intercept': 7.19, 'log(income)': -0.92, 'members': -0.01}
    """
    if not isinstance(model, Model) or not isinstance(survey, Survey):
        raise NmarError(
            f"fit takes a model and then a Survey, as in fit(RespondentMean(), Survey(frame, 'income')), but got "
            f"a {type(model).__name__} and a {type(survey).__name__}."
        )
    model, steps = unchained(model if trim is None else Chain(model).trim(trim))
    optimiser = None if isinstance(solver, EarlierSearch | EarlierChains) else optimiser_for(solver)
    prepared = prepare(model, checked(survey).sample)
    if prepared.posterior is not None and (optimiser is not None or trim is not None):
        raise NmarError(f"{type(model).__name__} is sampled and imputes. Leave solver= and trim= out.")
    prepared = with_steps(model, prepared, checked(survey).sample, steps)
    require_totals_used(model, checked(survey), prepared)
    if prepared.posterior is not None:
        return ImputedFit(model, survey, solver.replayed(prepared) if isinstance(solver, EarlierChains) else prepared)
    if isinstance(solver, EarlierSearch):
        return Fit(model, survey, SolvedModel(prepared, checked(survey), solver))
    solved = SolvedModel(prepared, checked(survey), optimiser)
    result = Fit(model, survey, solved)
    raise_warnings(solved, result.diagnostics)
    warn_if_material(result._compared)  # noqa: SLF001
    return result


class Fit(Fitted[SolvedModel], Shifting):
    """A fitted model, with linearised, design-based standard errors. Made by `fit`."""

    def __init__(self, model: Model, survey: Survey, solved: SolvedModel) -> None:
        self.model = model
        self.survey = survey
        self.diagnostics: Diagnostics = diagnose(solved)
        self._solved = solved

    @cached_property
    def _robust(self) -> RobustFit:
        return RobustFit(self.model, self._solved)

    @cached_property
    def _compared(self) -> Compared | None:
        return compared(self.model, self._solved)

    def _spread(self, statistic: Statistic, estimate: np.ndarray, interval: Interval) -> Spread:
        return self._normal(estimate, self._solved.variances(statistic, len(estimate)), interval)

    def _params_covariance(self) -> np.ndarray:
        return self._solved.reported_covariance()

    def _covariance_of(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        return linearised_covariance(self._solved, statistic, len(estimate))

    def _grid(self, request: Request, axes: list[Axis], fitted: Estimate) -> SolvedGrid:
        solved = self._solved
        return solve_grid(self.model, solved.prepared, solved.survey, request, axes, solved, fitted)

    def _own(self, replicates: Replicates) -> Replicates:
        replicates.fit = self
        return replicates

    def _require_probabilities(self) -> None:
        if not self._solved.prepared.has_probabilities:
            raise NmarError(
                f"{type(self.model).__name__} has no response model, so no probabilities or weights. Fit Calibration, "
                "EmpiricalLikelihood or RespondentsLikelihood."
            )

    @property
    def weights(self) -> pd.Series:
        """Each unit's final weight, zero for nonrespondents. A row with a count stands for that many such units."""
        self._require_probabilities()
        sample = self._solved.sample
        weights = np.zeros(len(sample.table))
        weights[sample.respondents] = self._solved.weights / sample.multiplicity.responded
        return sample.by_row(weights, "weight")

    @property
    def response_probabilities(self) -> pd.Series:
        """Each respondent's fitted probability of responding. NaN for nonrespondents, unless the model gives theirs."""
        self._require_probabilities()
        solved, sample = self._solved, self._solved.sample
        rows = sample.order if issubclass(solved.problem.system, CoversNonrespondents) else sample.respondents
        probabilities = np.full(len(sample.table), np.nan)
        probabilities[rows] = 1 / (1 + solved.odds[: len(rows)])
        probabilities[~sample.active] = np.nan
        return sample.by_row(probabilities, "response_probability")

    @property
    def chain(self) -> Chain:
        """The model with this fit's steps, to fit to another survey or to study by `simulate`."""
        return Chain(self.model, steps_of(self._solved.prepared))

    @in_float64
    def _followed_by(self, chain: Chain) -> "Fit":
        """Return the fit of a chain that has one step more than this fit's."""
        solved = self._solved
        taken = len(solved.prepared.steps)
        try:
            prepared = with_steps(self.model, solved.prepared, solved.sample, chain.steps[taken:])
        except MissingValuesError:
            # Gaps are treated for the whole chain at once, as the survey says.
            return cast(Fit, fit(chain, self.survey))
        result = Fit(self.model, self.survey, solved.with_steps(prepared, taken))
        warn_of_steps(result._solved, taken)
        return result

    def calibrate(
        self,
        terms: str,
        *,
        totals: Known | None = None,
        means: Known | None = None,
        population_size: float | None = None,
        distance: DistanceName = "linear",
        bounds: tuple[float, float] | None = None,
        equal_within: str | list[str] | None = None,
    ) -> "Fit":
        """Return the fit with its weights calibrated to totals (Deville and Särndal 1992).

        The step is counted in every linearised error, and is taken again in every replicate.

        Args:
            terms: A formula, such as "age:sex + region". Margins may be crossed, or repeat each other.
            totals, means: Known values by term, as for `Survey`. A term that has none takes the survey's, or else the
                whole sample's design-weighted estimate.
            population_size: By default, the sum of a table of counts in `totals`, or else the survey's.
            distance: The factor on a weight is "linear" in the terms, which can make it negative; or their
                exponential, "raking"; or "logit", a smooth curve between the `bounds`.
            bounds: The least and the greatest factor, such as (0.5, 2). They cut off a linear or a raking factor.
            equal_within: The column or columns that identify households, whose members all get the same factor.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
            >>> final = nj.fit(model, survey).calibrate("age", means={"age": 50}, distance="raking")
            >>> round(final.mean("age").estimate, 6)
            50.0
        """
        known = {"totals": totals, "means": means, "population_size": population_size}
        return self._followed_by(
            self.chain.calibrate(terms, **known, distance=distance, bounds=bounds, equal_within=equal_within)  # type: ignore[arg-type]
        )

    def trim(self, multiple: float) -> "Fit":
        """Return the fit with its weights capped at this multiple of their mean, and the others raised to make up."""
        return self._followed_by(self.chain.trim(multiple))

    @in_float64
    def steps(self, of: str | None = None) -> pd.DataFrame:
        """Return a row for the design weights, for the adjustment for nonresponse, and for each step after it.

        The columns are the respondents' `total`, `least` and `greatest` weight; the `least_factor` and the
        `greatest_factor` by which the step multiplied one; Kish's design effect of weighting, `kish_deff`; and the
        weighted mean of `of` or of a numeric outcome, as `estimate`, with its linearised `se`.
        """
        self._require_probabilities()
        solved = self._solved
        table = weights_by_step(solved)
        if of is None and not solved.sample.outcome_is_numeric:
            return table
        unadjusted = SolvedModel(prepare(RespondentMean(), solved.sample), solved.survey, None, describing=False)
        prepared = solved.prepared
        stages = [unadjusted, *(solved.with_steps(first_steps(prepared, n), n) for n in range(len(prepared.steps) + 1))]
        fits = (Fit(self.model, self.survey, stage) for stage in stages)
        means = [one.mean(of, interval="normal", estimator="weighting") for one in fits]
        return table.assign(estimate=[mean.estimate for mean in means], se=[mean.se for mean in means])

    def test_overidentification(self) -> WaldTest:
        """Test that the response model can meet all the auxiliaries' totals, up to sampling error."""
        gaps, covariance = self._solved.surplus
        if not len(gaps):
            other = self._solved.prepared.advice.alternative
            remedy = (
                "Use Calibration or EmpiricalLikelihood with more auxiliaries than response parameters, or Callbacks "
                "with three phases=."
                if other is None
                else f"Fit {type(self.model).__name__} again with {other.label}, and test that fit."
            )
            raise NmarError(f"This model is not over-identified, so its fit cannot be tested. {remedy}")
        return self._wald(gaps, covariance)

    def _tests(self) -> dict[str, WaldTest]:
        """Return those of the tests that this fit allows."""
        tests = {}
        for name, test in (("mar", self.test_mar), ("overidentification", self.test_overidentification)):
            with suppress(NmarError):
                tests[name] = test()
        return tests

    def bootstrap(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        kind: BootstrapKind | None = None,
        checkpoint: Folder | None = None,
        executor: object = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Replicates:
        """Refit the model on resamples of the survey.

        Args:
            replicates: How many; 1,000 by default, or all of the survey's replicate weights.
            seed: Fixes the draws. Without one, a random seed is used and kept as the result's `seed`.
            kind: "units", "rao_wu" or "replicate_weights"; by default the first that respects the survey's design.
                Some models can also draw from themselves: "conditional", "unconditional" or "multinomial".
            checkpoint: A folder that keeps finished replicates, so that the same call resumes or extends the run.
            executor: A `dask.distributed.Client` whose workers do the refitting.
            chunk_size: How many replicates to solve at once. It changes speed and memory, not results.
            progress: Show or hide the progress bar. By default it shows on a screen during long runs.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
            >>> replicates = nj.fit(model, survey).bootstrap(200, seed=1)
            >>> round(replicates.mean().se)
            299
        """
        run = Resumable(self.model, self._solved, Options(chunk_size, progress, executor), checkpoint)
        return self._own(bootstrap(self._solved, replicates, seed, kind, run))

    def jackknife(
        self,
        *,
        checkpoint: Folder | None = None,
        executor: object = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Replicates:
        """Refit the model without each first-stage unit in turn."""
        run = Resumable(self.model, self._solved, Options(chunk_size, progress, executor), checkpoint)
        return self._own(jackknife(self._solved, run))

    def replicate_weights(
        self,
        replicates: int | None = None,
        *,
        seed: int | None = None,
        kind: WeightsKind | None = None,
        checkpoint: Folder | None = None,
        executor: object = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return weights for other software: a column per replicate, each adjusted for nonresponse as `weights` is.

        The arguments are those of `bootstrap`, and `kind` may also be "jackknife". The frame's `attrs` hold the scale,
        centre and degrees of freedom to use: see `Replicates.replicate_weights`.
        """
        run = Resumable(self.model, self._solved, Options(chunk_size, progress, executor), checkpoint)
        return replicate_weights(self._solved, replicates, seed, kind, run)

    def conditional_mean(
        self, of: str | None = None, *, level: float = 0.95, residuals: Residuals = "instrumental"
    ) -> Estimate:
        """Estimate the Horvitz-Thompson mean, with its variance given the constraints (Pfeffermann and Sikov 2011).

        That variance, from their section 5, takes units to be sampled and to respond independently, and the totals to
        be fixed. A model without constraints has nothing to condition on, and gets the linearised variance.

        Args:
            residuals: "instrumental" ones, which allow for the way in which the constraints determine the weights; or
                those of "least_squares", as printed in eq. 29, which are too small unless the instrument is strong.
        """
        require_uncalibrated(self._solved.prepared, "The conditional variance", ", or mean()")
        self._solved.sample.require_no_reference("conditional_mean()", "Use mean().")
        system = self._solved.problem.system
        if not issubclass(system, HasConditionalVariance):
            raise NmarError("This model has no conditional variance. Use mean(), or fit RespondentsLikelihood.")
        require_choice("residuals", residuals, get_args(Residuals))
        if residuals == "instrumental" and not system.has_constraints:
            return self.mean(of, horvitz_thompson=True, level=level)
        asked = self._builder(None, None)
        statistic = ConditionalMean(
            cast(Estimand, asked.statistic(Estimand, asked.expression(of))), residuals == "instrumental"
        )
        estimate, variance = in_float64(self._solved.evaluate)(statistic)[:, None]
        interval = self._interval(level, None)
        (query,) = queries.mean(asked, of, horvitz_thompson=True).parts
        return single(self._table(query, estimate, self._normal(estimate, variance, interval), interval), level)

    def impute(
        self,
        m: int = 1,
        *,
        seed: int | None = None,
        method: Method = "draws",
        proper: bool | None = None,
        delta: Shift | None = None,
    ) -> list[pd.DataFrame]:
        """Return `m` completed copies of the data, each with a column that marks the imputed rows.

        Args:
            seed: Fixes the draws.
            method: "draws" from the nonrespondents' law, or its "expectation".
            proper: Refit the model on a resample for each copy, as Rubin's rules require. By default draws do, and
                expectations use the fit's own parameters.
            delta: Add this to the nonrespondents' mean of the outcome model's left side, or to their log-odds or
                log-mean: a number, an expression of covariates, or numbers by level, as `{"arm": {"treated": -2}}`.
        """
        require_uncalibrated(self._solved.prepared, "Imputed values", ", or the calibrated fit's own estimates")
        return impute(self._solved, m, seed, method, proper, delta)

    def _shifter(self) -> LawShifter:
        return LawShifter(self._solved, self._robust)

    def bounds(
        self,
        odds_ratio: float | Sequence[float] | None = None,
        *,
        outcome_range: Sequence[float] | None = None,
        of: str | None = None,
        by: By = None,
        threshold: float | None = None,
        level: float = 0.95,
        replicates: int | None = None,
        seed: int | None = None,
    ) -> Bounds:
        """Bound the mean under a limit on how the nonrespondents may differ. Give one of the first two arguments.

        Args:
            odds_ratio: Each unit's true odds of response are within this factor of the fitted ones, whatever its
                outcome (Zhao, Small and Bhattacharya 2019). A list gives bounds at each.
            outcome_range: The least and the greatest value that `of` can have, for Manski's worst-case bounds.
            of, by: As for `mean`.
            threshold: A value of the mean. The ratio at which the bounds first reach it is shown.
            replicates, seed: As for `bootstrap`, which is run when the interval for an odds ratio is first used.

        Examples:
            >>> import nmar_jax as nj
            >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
            >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
            >>> bounds = nj.fit(model, survey).bounds(odds_ratio=2)
            >>> round(bounds.lower), round(bounds.upper)
            (4035, 5901)
        """
        if odds_ratio is not None:
            require_uncalibrated(self._solved.prepared, "Bounds under an odds ratio", ", or sensitivity()")
        return bounds(self._solved, odds_ratio, outcome_range, of, by, threshold, level, replicates, seed, self._robust)

    def goodness_of_fit(
        self,
        replicates: int = 1000,
        *,
        seed: int | None = None,
        checkpoint: Folder | None = None,
        executor: object = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> GoodnessOfFit:
        """Test the model that is implied for the respondents, by refitting it on data drawn from itself.

        For RespondentsEL the over-identification test comes first. Tests that cannot reject the model are left out.
        """
        require_uncalibrated(self._solved.prepared, "A test of the model's fit")
        run = Resumable(self.model, self._solved, Options(chunk_size, progress, executor), checkpoint)
        return goodness_of_fit(self._solved, replicates, seed, run)

    def _sections(self) -> list[Section]:
        titles = {"mar": "Missing at random", "overidentification": "Over-identification"}
        tests = {titles[name]: test for name, test in self._tests().items()}
        sections = estimate_sections(self, "linearised, 95% interval")
        if self._solved.prepared.is_calibrated:
            sections.append(Section("Weights, step by step", weights_by_step(self._solved), digits=4))
        sections += diagnostic_sections(self.diagnostics, tests, not self._robust.is_needed)
        if self._compared is not None:
            sections.append(Section("Another assumption", {self._compared.alternative.label: self._compared.finding}))
        return [Section(f"{self._described!r}\n{self.survey!r}"), *sections]

    @property
    def _described(self) -> Model:
        return self.chain if self._solved.prepared.steps else self.model

    def __repr__(self) -> str:
        return f"Fit({self._described!r}, {self.survey!r})"


def wald_tests(result: Fit | ImputedFit) -> dict[str, WaldTest]:
    """Return those of the tests "mar" and "overidentification" that a fit allows."""
    return result._tests()  # noqa: SLF001
