"""`ImputedFit`: a posterior, and population quantities pooled over the data sets that it completes."""

import math
from collections.abc import Sequence
from typing import Literal, NoReturn

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.core.statistics import Statistic
from nmar_jax.data.survey import Survey, checked
from nmar_jax.errors import NmarError, require_choice, require_integer, require_level, warn
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.intervals import Interval, IntervalKind, Spread
from nmar_jax.inference.imputation.frames import FrameFiller
from nmar_jax.inference.imputation.shifts import Shift
from nmar_jax.inference.posterior.complete_data import CompleteData, as_column
from nmar_jax.inference.posterior.shifting import DrawShifter
from nmar_jax.inference.replicates.bootstrap import checked_seed
from nmar_jax.inference.results import ChainDiagnostics, Estimate, WaldTest
from nmar_jax.inference.sections import Section
from nmar_jax.inference.sensitivity.bounds import Bounds, bounds, without_model
from nmar_jax.inference.sensitivity.curve import Fitted
from nmar_jax.inference.sensitivity.grids import Axis, Request
from nmar_jax.inference.sensitivity.posterior_grid import PosteriorGrid
from nmar_jax.inference.sensitivity.shifting import Shifting
from nmar_jax.inference.sensitivity.solved_grid import SolvedGrid
from nmar_jax.inference.summary import estimate_sections
from nmar_jax.models.abilities import PosteriorDraws
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.mixing import mixing
from nmar_jax.replicate.resampling.schemes import seed_key


@program
def _split(key: Array) -> tuple[Array, Array]:
    """Split a key. As a program it is stored, where JAX would compile three of its own in every process."""
    first, second = jax.random.split(key)
    return first, second


class ImputedFit(Fitted[CompleteData], Shifting):
    """A model fitted by Markov chains. Made by `fit`.

    Parameters have their posterior means, standard deviations and quantiles. Population quantities combine, by Rubin's
    rules, the design-based estimate and variance of each completed data set.
    """

    _grid_points = 11

    def __init__(self, model: Model, survey: Survey, prepared: Prepared) -> None:
        assert prepared.posterior is not None
        self.model = model
        self.survey = survey
        self.seed = checked_seed(prepared.posterior.seed)
        self._keys = _split(seed_key(self.seed))
        """The keys of the chains and of the imputations."""
        self._imputations = prepared.posterior.imputations
        chains = self._chains = prepared.posterior.sample(survey, self._keys[0])
        self._reported = chains.reported
        self._mixing = mixing(chains.reported)
        outcomes = chains.completed(self._imputations, self._keys[1])
        self._solved = CompleteData(prepared, checked(survey), chains.rows, outcomes, chains.reported.mean(axis=(0, 1)))
        self._arrays = prepared.problem.arrays
        self._held_label = prepared.labels[prepared.nonignorable[0]] if prepared.nonignorable else None
        self.diagnostics = ChainDiagnostics(
            status="poorly_mixed" if self._mixing.is_poor.any() or chains.divergences else "converged",
            r_hat=float(self._mixing.r_hat.max()),
            effective_draws=float(self._mixing.effective_draws.min()),
            divergences=chains.divergences or 0,
            degrees_of_freedom=self._solved.degrees_of_freedom,
        )
        if chains.divergences:
            warn(f"{chains.divergences:,} transitions of NUTS diverged, which may bias it. Use sampler='gibbs'.")

    def _builder(self, by: By, estimator: str | None) -> EstimandBuilder:
        if estimator not in (None, "imputation"):
            raise NmarError(f"This model has only the estimator 'imputation'. For {estimator!r}, fit another model.")
        return super()._builder(by, None)

    def _spread(self, statistic: Statistic, estimate: np.ndarray, interval: Interval) -> Spread:
        pooled = self._solved.pooled(statistic, interval.degrees_of_freedom)
        return Spread(pooled.se, *pooled.ends(interval.level))

    def _pooled_freedom(self, statistic: Statistic, degrees_of_freedom: float | np.ndarray) -> np.ndarray:
        return self._solved.pooled(statistic, degrees_of_freedom).df

    def _covariance_of(self, statistic: Statistic, estimate: np.ndarray) -> np.ndarray:
        return self._solved.pooled_covariance(statistic, len(estimate))

    def _params_covariance(self) -> np.ndarray:
        return np.cov(np.concatenate(self._reported), rowvar=False)

    def _params_spread(self, interval: Interval) -> Spread:
        ends = np.quantile(self._reported, [(1 - interval.level) / 2, (1 + interval.level) / 2], axis=(0, 1))
        return Spread(self._reported.std(axis=(0, 1), ddof=1), *ends)

    def tidy(
        self, *, level: float = 0.95, interval: IntervalKind | Literal["likelihood_ratio"] | None = None
    ) -> pd.DataFrame:
        """Return `params` with posterior standard deviations, intervals, p-values, R-hat and effective draws."""
        table = super().tidy(level=level, interval=interval)
        is_spread = [label[0] == "ancillary" and label != self._held_label for label in table.index]
        return table.assign(p_value=table["p_value"].mask(is_spread), **self._mixing._asdict())

    @property
    def converged(self) -> bool:
        """Whether the chains have mixed, and no transition diverged."""
        return self.diagnostics.status == "converged"

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The draws by the paper's symbols, shaped (chain, draw, ...) as `arviz.from_dict(posterior=...)` needs."""
        return self._chains.named()

    def cluster_residuals(self) -> pd.DataFrame:
        """Return each cluster's response rate, and its respondents' mean residual from a fit without cluster effects.

        A trend under `mechanism="ignorable"` is a sign of nonignorable response (Yuan and Little 2008, section 5).
        Clusters are numbered in the order of their strata and labels; `row` is the index of each one's first row.
        """
        return self._chains.cluster_residuals()

    @in_float64
    def cluster_means(self, *, sizes: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return each sampled cluster's mean outcome over all its units, with its posterior error and interval.

        For a binary outcome it is the share of ones, or of the second of two labels.

        Args:
            sizes: The column that holds how many units each cluster has, sampled or not. By default that comes from
                the second `fpc` of a survey with two stages. Without either, clusters are taken to be far larger than
                their samples, which makes the intervals of small ones too long.
        """
        return self._chains.cluster_means(sizes, require_level(level), jax.random.fold_in(self._keys[1], 2**31))

    @in_float64
    def impute(
        self,
        m: int | None = None,
        *,
        seed: int | None = None,
        method: Literal["draws"] = "draws",
        delta: Shift | None = None,
    ) -> list[pd.DataFrame]:
        """Return `m` completed copies of the data, each with a column that marks the imputed rows.

        Without arguments, they are those that the fit's own estimates pool. Each comes from its own draw of the
        parameters, as Rubin's rules require. `delta` is as for `Fit.impute`.
        """
        require_choice("method", method, ("draws",))
        sample = checked(self.survey).sample
        rows = self._chains.rows
        count = self._imputations if m is None else require_integer("m", m, 1)
        if count > math.prod(self._reported.shape[:2]):
            raise NmarError(f"{count:,} imputations need as many draws over all chains. Refit with more draws=.")
        outcomes = self._chains.completed(count, self._keys[1] if seed is None else seed_key(checked_seed(seed)))
        if delta is not None:
            shifter = self._shifter()
            outcomes = shifter.shifted(outcomes, shifter.read(delta, "delta"))
        filler = FrameFiller(checked(self.survey), 0, self._solved.prepared.covariates)
        no_donors = np.zeros(0, int)
        silent = np.flatnonzero(~filler.whole.answered[rows])
        rng = np.random.default_rng(self.seed if seed is None else seed)
        frames = []
        for values in outcomes[:, silent[np.argsort(rows[silent], kind="stable")]]:
            frame = filler.frame(no_donors)
            filler.put(frame, sample.outcome, filler.is_missing, np.asarray(as_column(sample, values)))
            frames.append(filler.finished(frame, no_donors, rng))
        return frames

    def _shifter(self) -> DrawShifter:
        return DrawShifter(self._solved, checked(self.survey).sample, self._chains.rows, self._arrays)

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
        """As `Fit.bounds`, for an `outcome_range`. An `odds_ratio` needs a fit with response probabilities."""
        if odds_ratio is not None:
            self._lacks("response probabilities for an odds ratio to change", "MarWeighting, or give outcome_range=")
        plain = without_model(checked(self.survey))
        return bounds(plain, None, outcome_range, of, by, threshold, level, replicates, seed)

    def _grid(self, request: Request, axes: list[Axis], fitted: Estimate) -> SolvedGrid:
        points = PosteriorGrid(self._solved, self._chains, self._keys, axes[0])
        return SolvedGrid(self.model, points, self._solved, fitted)

    def _lacks(self, what: str, models: str) -> NoReturn:
        raise NmarError(f"{type(self.model).__name__} pools imputations, so has no {what}. For that, fit {models}.")

    @property
    def weights(self) -> NoReturn:
        """Raises an `NmarError`: this fit imputes, and has no weights."""
        self._lacks("nonresponse weights", "Calibration or EmpiricalLikelihood")

    @property
    def response_probabilities(self) -> NoReturn:
        """Raises an `NmarError`: they differ from draw to draw."""
        self._lacks("single set of response probabilities", "SelectionModel or Calibration")

    def bootstrap(self, *arguments: object, **options: object) -> NoReturn:
        """Raises an `NmarError`: the errors already allow for the design and the model."""
        self._lacks("bootstrap; its errors already allow for the design and the model", "SelectionModel")

    def jackknife(self, **options: object) -> NoReturn:
        """Raises an `NmarError`: the errors already allow for the design and the model."""
        self._lacks("jackknife; its errors already allow for the design and the model", "SelectionModel")

    def replicate_weights(self, *arguments: object, **options: object) -> NoReturn:
        """Raises an `NmarError`: this fit imputes, and has no weights."""
        self._lacks("replicate weights", "Calibration or EmpiricalLikelihood")

    def goodness_of_fit(self, *arguments: object, **options: object) -> NoReturn:
        """Raises an `NmarError`: see `cluster_residuals`."""
        self._lacks("goodness-of-fit test beyond cluster_residuals()", "RespondentsLikelihood")

    def _tests(self) -> dict[str, WaldTest]:
        return {} if self._held_label is None else {"mar": self.test_mar()}

    def _sections(self) -> list[Section]:
        chains, draws, _ = self._reported.shape
        diagnostics = self.diagnostics
        facts: dict[str, object] = {"Missing at random": self.test_mar()} if self._held_label else {}
        facts |= {
            "Chains": f"{chains} of {draws:,} draws, {diagnostics.status.replace('_', ' ')}",
            "Largest R-hat": f"{diagnostics.r_hat:.3f}",
            "Fewest effective draws": f"{diagnostics.effective_draws:,.0f}",
            **({"Divergences": diagnostics.divergences} if self._chains.divergences is not None else {}),
            "Design degrees of freedom": f"{diagnostics.degrees_of_freedom:,}",
        }
        sections = estimate_sections(self, f"{self._imputations:,} imputations, 95% interval")
        return [Section(f"{self.model!r}\n{self.survey!r}"), *sections, Section("Diagnostics", facts)]

    def __repr__(self) -> str:
        return f"ImputedFit({self.model!r}, {self.survey!r})"


def parameter_draws(fit: ImputedFit) -> np.ndarray:
    """Return the draws of `params`, with the axes chain, draw and parameter."""
    return fit._reported  # noqa: SLF001


def chains_and_outcomes(fit: ImputedFit) -> tuple[PosteriorDraws, np.ndarray]:
    return fit._chains, fit._solved.outcomes  # noqa: SLF001
