"""`ImputedFit`: a posterior, and population quantities pooled over the data sets that it completes."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program, long_program, program
from nmar_jax.core.statistics import Estimand, Statistic
from nmar_jax.data.survey import Survey
from nmar_jax.errors import ConvergenceError, DataError, NmarError, listing, require_choice, require_integer, warn
from nmar_jax.inference.estimands.base import Interval, Spread
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.imputation.frames import FrameFiller
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.posterior.mixing import ChainDiagnostics, mixing
from nmar_jax.inference.replicates.bootstrap import checked_seed
from nmar_jax.inference.results import WaldTest
from nmar_jax.inference.sections import Section
from nmar_jax.inference.sensitivity.curve import Fitted
from nmar_jax.inference.summary import estimate_sections
from nmar_jax.models.abilities import Imputer
from nmar_jax.models.cluster.arrays import ClusterArrays, on_survey
from nmar_jax.models.cluster.model import ClusterModel
from nmar_jax.models.cluster.posterior import Members, State
from nmar_jax.replicate.resampling.schemes import seed_key

_gibbs, _reported = long_program(ClusterArrays.gibbs), program(ClusterArrays.reported)
_complete = Program(ClusterArrays.complete, static=(4,))


@long_program
def _refit_holding(recipe: ClusterArrays, members: Members, keys: Array, values: Array) -> tuple[Array, Array]:
    """The parameters' draws and the completed outcomes at each value of delta, all from the same random numbers."""

    def at(value: Array) -> tuple[Array, Array]:
        states = recipe.gibbs(members, keys[0], value)
        return recipe.reported(states), recipe.complete(members, states, keys[1], recipe.imputations)

    return jax.vmap(at)(values)


@in_float64
def fit_by_imputation(model: Imputer, survey: Survey) -> "ImputedFit":
    result = ImputedFit(model, survey)
    diagnostics = result.diagnostics
    if poor := [term for (_, term), slow in zip(result.params.index, result._mixing.is_poor, strict=True) if slow]:
        warn(
            f"The chains have not mixed in {listing(dict.fromkeys(poor))}: R-hat reaches {diagnostics.r_hat:.3g}, and "
            f"effective draws fall to {diagnostics.effective_draws:,.0f}. Raise warmup= and draws=. If that does not "
            "help, the data may say too little about the model: simplify it."
        )
    if diagnostics.divergences:
        warn(f"{diagnostics.divergences:,} transitions of NUTS diverged, which may bias it. Use sampler='gibbs'.")
    return result


class ImputedFit(Fitted):
    """A model fitted by Markov chains. Made by `fit`.

    Parameters have their posterior means, standard deviations and quantiles. Population quantities combine, by Rubin's
    rules, the design-based estimate and variance of each completed data set.
    """

    _solved: CompleteData

    def __init__(self, model: Imputer, survey: Survey) -> None:
        self.model, self.survey, self.seed = model, survey, checked_seed(model.seed)
        prepared = model._prepare(survey._sample)
        self._recipe, self._members, self._rows = on_survey(
            prepared.problem.arrays["recipe"], survey, padded=model.sampler == "gibbs"
        )
        self._keys = jax.random.split(seed_key(self.seed))
        self._states, divergences = self._sample_posterior()
        self._reported = np.asarray(_reported(self._recipe, self._states))
        if not np.isfinite(self._reported).all():
            raise ConvergenceError(
                "The chains ran off to infinity, so the posterior may be improper. Use fewer terms, or set "
                "prior_coefficient_sd."
            )
        solved = self._solved = CompleteData(
            survey, self._rows, self._outcomes(self._recipe.imputations, self._keys[1])
        )
        solved.prepared = replace(solved.prepared, labels=prepared.labels, nonignorable=prepared.nonignorable)
        solved.described = solved.described._replace(reported=self._reported.mean(axis=(0, 1)))
        self._held_label = prepared.labels[prepared.nonignorable[0]] if prepared.nonignorable else None
        self._mixing = mixing(self._reported)
        self.diagnostics = ChainDiagnostics(
            status="poorly_mixed" if self._mixing.is_poor.any() or divergences else "converged",
            r_hat=float(self._mixing.r_hat.max()),
            effective_draws=float(self._mixing.effective_draws.min()),
            divergences=divergences,
            degrees_of_freedom=solved.degrees_of_freedom,
        )

    def _sample_posterior(self) -> tuple[State, int]:
        if self.model.sampler == "gibbs":
            return jax.device_get(_gibbs(self._recipe, self._members, self._keys[0])), 0
        from nmar_jax.models.cluster.nuts import run_nuts

        model = self.model.numpyro_model(self.survey)
        return run_nuts(model, self._recipe, int(self._members.occupied.sum()), self._keys[0])

    def _outcomes(self, count: int, key: Array) -> np.ndarray:
        outcomes = np.asarray(_complete(self._recipe, self._members, self._states, key, count))[:, : len(self._rows)]
        if not np.isfinite(outcomes).all():
            raise DataError("Some imputed values overflow. Check the nonrespondents' covariates, and the transform.")
        return outcomes

    def _builder(self, by: By, estimator: str | None) -> EstimandBuilder:
        if estimator not in (None, "imputation"):
            raise NmarError(f"This model has only the estimator 'imputation'. For {estimator!r}, fit another model.")
        return super()._builder(by, None)

    def _spread(self, statistic: Statistic, estimate: np.ndarray, interval: Interval) -> Spread:
        pooled = self._solved.pooled(statistic, degrees_of_freedom=interval.degrees_of_freedom)
        return Spread(pooled.se, *pooled.ends(interval.level))

    def _params_covariance(self) -> np.ndarray:
        return np.cov(np.concatenate(self._reported), rowvar=False)

    def _params_spread(self, interval: Interval) -> Spread:
        ends = np.quantile(self._reported, [(1 - interval.level) / 2, (1 + interval.level) / 2], axis=(0, 1))
        return Spread(self._reported.std(axis=(0, 1), ddof=1), *ends)

    def tidy(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """`params` with posterior standard deviations and intervals, p-values for zero, R-hat and effective draws."""
        table = super().tidy(level=level, interval=interval)
        is_spread = [label[0] == "ancillary" and label != self._held_label for label in table.index]
        return table.assign(p_value=table["p_value"].mask(is_spread), **self._mixing._asdict())

    @property
    def converged(self) -> bool:
        """Whether the chains have mixed. `fit` warns if not."""
        return self.diagnostics.status == "converged"

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """By the paper's symbols, shaped (chain, draw, ...), as `arviz.from_dict(posterior=...)` reads them."""
        states, clusters = self._states, slice(int(self._members.occupied.sum()))
        chi = None if states.chi is None else states.chi[:, :, clusters]
        return self._recipe.named(states._replace(effects=states.effects[:, :, clusters], chi=chi))

    def cluster_residuals(self) -> pd.DataFrame:
        """Each cluster's response rate, beside its respondents' mean residual from the fit without cluster effects.

        A trend under `mechanism="ignorable"` is a sign of nonignorable response (Yuan and Little 2008, section 5).
        Clusters are numbered in the order of their strata and labels; `row` is the index of each one's first row.
        """
        recipe, states, units = self._recipe, self._states, len(self._rows)
        fitted = recipe.terms @ states.beta.mean(axis=(0, 1))
        if recipe.mechanism == "outcome":
            fitted = fitted + recipe.response_terms @ (states.delta[..., None] * states.gamma).mean(axis=(0, 1))
        residual = np.where(self._members.responded, recipe.basis.unit * (recipe.values - fitted), np.nan)
        frame = pd.DataFrame({"cluster": self._members.cluster, "residual": residual})[:units].assign(row=self._rows)
        table = frame.groupby("cluster").agg(
            row=("row", "min"),
            sampled=("row", "size"),
            respondents=("residual", "count"),
            residual=("residual", "mean"),
        )
        table.insert(3, "response_rate", table["respondents"] / table["sampled"])
        return table.assign(row=list(self.survey._sample.table.frame.index[table["row"]]))

    @in_float64
    def impute(
        self, m: int | None = None, *, seed: int | None = None, method: str = "draws", proper: bool = True
    ) -> list[pd.DataFrame]:
        """`m` completed copies of the data, each with a column that marks the imputed rows.

        Without arguments, they are those that the fit's own estimates pool. Each comes from its own draw of the
        parameters, so they are proper whatever `proper` says.
        """
        require_choice("method", method, ("draws",))
        recipe, sample = self._recipe, self.survey._sample
        count = recipe.imputations if m is None else require_integer("m", m, 1)
        if count > recipe.chains * recipe.draws:
            raise NmarError(f"{count:,} imputations need as many draws over all chains. Refit with more draws=.")
        outcomes = self._outcomes(count, self._keys[1] if seed is None else seed_key(checked_seed(seed)))
        silent = np.flatnonzero(~sample.responding[self._rows])
        completion, frames = FrameFiller(self.survey, 0), []
        for values in outcomes[:, silent[np.argsort(self._rows[silent], kind="stable")]]:
            frames.append(completion.frame(np.zeros(0, int)))
            completion.put(frames[-1], sample.outcome, completion.is_missing, values)
        return frames

    def _holding(self, asked: EstimandBuilder, of: str | None, level: float) -> "_HoldingDelta":
        if self.model.sampler == "nuts" and type(self.model).numpyro_model is not ClusterModel.numpyro_model:
            raise NmarError("An altered NumPyro model cannot be refitted in a batch. Fix delta in the model itself.")
        return _HoldingDelta(self, asked, of, level)

    def _lacks(self, what: str, models: str) -> NoReturn:
        raise NmarError(f"{type(self.model).__name__} pools imputations, so has no {what}. For that, fit {models}.")

    @property
    def weights(self) -> NoReturn:
        self._lacks("nonresponse weights", "Calibration or EmpiricalLikelihood")

    @property
    def response_probabilities(self) -> NoReturn:
        self._lacks("single set of response probabilities", "SelectionModel or Calibration")

    def bootstrap(self, *arguments: Any, **options: Any) -> NoReturn:
        self._lacks("bootstrap; its errors already allow for the design and the model", "SelectionModel")

    def jackknife(self, **options: Any) -> NoReturn:
        self._lacks("jackknife; its errors already allow for the design and the model", "SelectionModel")

    def goodness_of_fit(self, *arguments: Any, **options: Any) -> NoReturn:
        self._lacks("goodness-of-fit test beyond cluster_residuals()", "RespondentsLikelihood")

    def _tests(self) -> dict[str, WaldTest]:
        return {} if self._held_label is None else {"mar": self.test_mar()}

    def _sections(self) -> list[Section]:
        recipe, diagnostics = self._recipe, self.diagnostics
        facts: dict[str, object] = {"Missing at random": self.test_mar()} if self._held_label else {}
        facts |= {
            "Chains": f"{recipe.chains} of {recipe.draws:,} draws, {diagnostics.status.replace('_', ' ')}",
            "Largest R-hat": f"{diagnostics.r_hat:.3f}",
            "Fewest effective draws": f"{diagnostics.effective_draws:,.0f}",
            **({"Divergences": diagnostics.divergences} if self.model.sampler == "nuts" else {}),
            "Design degrees of freedom": f"{diagnostics.degrees_of_freedom:,}",
        }
        sections = estimate_sections(self, f"{recipe.imputations:,} imputations, 95% interval")
        return [Section(f"{self.model!r}\n{self.survey!r}"), *sections, Section("Diagnostics", facts)]

    def __repr__(self) -> str:
        return f"ImputedFit({self.model!r}, {self.survey!r})"


@dataclass(frozen=True)
class _HoldingDelta:
    fit: ImputedFit
    asked: EstimandBuilder
    of: str | None
    level: float
    points = 11

    @in_float64
    def __call__(self, positions: list[int], values: np.ndarray) -> pd.DataFrame:
        fit, grid = self.fit, values[:, 0]
        statistic = self.asked.statistic(Estimand, self.asked.expression(self.of))
        draws, outcomes = jax.device_get(_refit_holding(fit._recipe, fit._members, fit._keys, grid))
        if (poor := mixing(np.delete(np.moveaxis(draws, 0, 2), positions, axis=-1)).is_poor.any(axis=-1)).any():
            warn(f"The chains have not mixed with delta at {listing(grid[poor].tolist())}. Raise warmup= and draws=.")
        found = [fit._solved.pooled(statistic, copies[:, : len(fit._rows)]) for copies in outcomes]
        rows = [np.concatenate([pooled.estimate, pooled.se, *pooled.ends(self.level)]) for pooled in found]
        return pd.DataFrame(rows, columns=["estimate", *Spread._fields])
