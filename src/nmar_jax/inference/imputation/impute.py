"""Completed data sets: from the model's law for nonrespondents, or from donors where it has none."""

from typing import cast, get_args

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.core.imputed_statistics import covariate_odds
from nmar_jax.data.gaps.indicators import lacking
from nmar_jax.data.table import Table
from nmar_jax.errors import NmarError, require_choice, require_integer
from nmar_jax.inference.imputation.cluster_effects import correlated_shares
from nmar_jax.inference.imputation.donors import (
    Candidates,
    Match,
    candidates,
    draw_donors,
    matching_terms,
)
from nmar_jax.inference.imputation.frames import FrameFiller
from nmar_jax.inference.imputation.from_law import LawDraws, Method
from nmar_jax.inference.imputation.mass import MassImputer
from nmar_jax.inference.imputation.refits import State, refitted_states
from nmar_jax.inference.imputation.shifts import Shift, imputes_from_law, read_shift, require_shiftable
from nmar_jax.inference.replicates.bootstrap import checked_seed
from nmar_jax.inference.solved_model import SolvedModel, sample_size


@program
def _masses_and_odds(state: State, arrays: object) -> tuple[Array, Array]:
    """Return the respondents' masses and odds of nonresponse. With a law's `arrays`, the odds are given covariates."""
    system, params = state.system, state.params
    if arrays is not None:
        return abilities.masses(system, params), covariate_odds(system, params, arrays)
    if not state.problem.steps:
        return abilities.masses(system, params), system.response_odds(params)[: len(system.responded)]
    return system.multiplicity.responded, system.weights(params) / system.responded - 1


class _Imputer:
    """A function from one refit and a random generator to one completed frame."""

    def __init__(self, solved: SolvedModel, method: Method, delta: Shift | None) -> None:
        self.solved, self.delta = solved, delta
        sample, prepared = solved.sample, solved.prepared
        self.law = LawDraws(solved, method) if imputes_from_law(prepared) else None
        terms = matching_terms(prepared)
        self.filler = FrameFiller(solved.survey, sample_size(solved) - int(sample.counts.sum()), terms)
        if self.law and not prepared.has_probabilities and "imputed_covariates" not in prepared.estimators:
            # Without response probabilities there is no law from which to draw covariates that nonrespondents lack.
            self.law.recipe.require_on(sample.table, sample.active & ~sample.answered)
        names = [name for term in terms for factor in term.factors for name in factor.variables]
        self.gaps = {name: lacking(sample.table, name) for name in (self.law.recipe.variables if self.law else names)}
        listed = self.filler.listed
        has_gaps = np.any([np.zeros(len(sample.table), bool), *self.gaps.values()], axis=0)[listed]
        self.takers = np.flatnonzero(self.filler.is_missing[: len(listed)] & (has_gaps | (self.law is None)))
        """The frame's rows that take the outcome, or the covariates that they lack, from a donor."""
        self.place = np.argsort(sample.order)
        """Per row of the table: its position in the solver's arrays."""
        cluster = solved.survey.sampling.cluster
        self.cluster = None if cluster is None or method == "expectation" else cluster[self.place]
        if len(self.takers):
            self._choose_match(candidates(sample.table, terms, sample.active))

    def _choose_match(self, found: Candidates) -> None:
        weights = self.solved.sample.weights
        self.match: Match = "nearest" if self.cluster is None else "rank"
        if self.solved.problem.steps:
            self.match = "rank_across_classes"
        if self.match == "nearest" and not found.classes.any():
            # The weight may say something of the outcome that the covariates do not.
            positive = np.where(self.solved.sample.active, weights, weights.max())
            self.candidates = found.with_covariate(np.log(positive))
        else:
            self.candidates = found._replace(
                mass=weights, cluster=found.cluster if self.cluster is None else self.cluster
            )

    def _donor_masses(self, state: State) -> np.ndarray:
        """Return how much of the nonrespondents' mass each respondent stands for."""
        sample, whole = self.solved.sample, self.filler.whole
        found = _masses_and_odds(state, None if self.law is None else self.law.on_respondents)
        masses, odds = (np.asarray(part)[: self.solved.respondents] for part in found)
        # Respondents that the fit counts as missing keep their answers, so donors must not stand for them too.
        unused = sample.mass @ (whole.answered & ~sample.answered) / (sample.mass @ whole.answered)
        remaining = np.nan_to_num(odds - unused * (1 + odds))
        return np.maximum(masses, 0.0) * np.maximum(remaining, 1e-300)

    def __call__(self, state: State, rng: np.random.Generator) -> pd.DataFrame:
        sample, filler = self.solved.sample, self.filler
        mass = self._donor_masses(state) if len(self.takers) or filler.unlisted else np.ones(self.solved.respondents)
        shares: np.ndarray = mass / mass.sum()
        copied: np.ndarray = rng.choice(sample.respondents, filler.unlisted, p=shares)
        frame = filler.frame(copied)
        rows: np.ndarray = np.append(filler.listed, copied)
        drawn = np.asarray(state.multiplicity.sampled)[self.place]
        copies = np.maximum(sample.counts, 1.0)
        row_mass = (drawn / copies * sample.weights)[rows]
        if len(self.takers):
            self._donate(frame, rng, mass, rows[self.takers], row_mass[self.takers])
        if self.law is not None and filler.is_missing.any():
            values = self._modelled(self.law, frame, state, rng, rows, row_mass)
            filler.put(frame, sample.outcome, filler.is_missing, values)
        return filler.finished(frame, copied, rng)

    def _donate(
        self, frame: pd.DataFrame, rng: np.random.Generator, donor_mass: np.ndarray, rows: np.ndarray, mass: np.ndarray
    ) -> None:
        """Fill in from donors what the takers lack, given their rows in the survey's table and their masses."""
        sample = self.solved.sample
        table, respondents = sample.table, sample.respondents
        pool = self.candidates.take(respondents, donor_mass * self.candidates.mass[respondents])
        outcome = table.column(sample.outcome)[respondents]
        donors = respondents[draw_donors(rng, outcome, pool, self.candidates.take(rows, mass), self.match)]
        for name, gaps in (self.gaps | {sample.outcome: ~sample.answered}).items():
            lacks = gaps[rows]
            if lacks.any():
                chosen = np.isin(np.arange(len(frame)), self.takers[lacks])
                self.filler.put(frame, name, chosen, table.series(name).iloc[donors[lacks]].to_numpy())

    def _modelled(
        self,
        law: LawDraws,
        frame: pd.DataFrame,
        state: State,
        rng: np.random.Generator,
        rows: np.ndarray,
        mass: np.ndarray,
    ) -> np.ndarray:
        """Impute a frame, given each of its rows' place in the survey's table, and mass in the resample."""
        sample, missing = self.solved.sample, self.filler.is_missing
        table = Table(frame, sample.table.faults)
        law.recipe.require_on(table, missing)
        shift = None if self.delta is None else read_shift(self.delta, "delta", table, missing, sample.outcome)
        noise: np.random.Generator | np.ndarray = rng
        if self.cluster is not None:
            below, upto = law.respondents_shares(state)
            own = self.cluster[sample.respondents]
            noise = correlated_shares(rng, below, upto, own, self.cluster[rows[missing]], mass[missing])
        return law(state, table, np.flatnonzero(missing), noise, shift=shift)


def _require_room_below_cap(solved: SolvedModel) -> None:
    sample = solved.sample
    if not solved.problem.steps or sample.in_reference is not None:
        return
    cap = np.max(solved.described.weights[: solved.respondents] / sample.multiplicity.responded)
    above = sample.responding & (sample.weights > cap * (1 + 1e-9))
    if above.any():
        raise NmarError(
            f"trim= cuts the design weights themselves in {sample.table.rows(above)}, which no imputed values can "
            "reproduce. Fit without trim=, or trim the design weights before making the Survey."
        )


@in_float64
def impute(
    solved: SolvedModel, count: int, seed: int | None, method: str, proper: bool | None, delta: Shift | None = None
) -> list[pd.DataFrame]:
    """Return `count` completed frames. `Fit.impute` describes the arguments."""
    count = require_integer("m", count, 1)
    seed = checked_seed(seed)
    require_choice("method", method, get_args(Method))
    if delta is not None:
        require_shiftable(solved.prepared)
    has_law = imputes_from_law(solved.prepared)
    if not has_law and not solved.prepared.has_probabilities:
        raise NmarError("This model gives no law for the nonrespondents, so cannot impute. Fit SelectionModel.")
    if method == "expectation" and not has_law:
        raise NmarError(
            "A fit that only weights, or is trimmed, imputes by draws alone. Use those, or fit RespondentsLikelihood "
            "without trim=."
        )
    if method == "expectation" and not solved.sample.outcome_is_numeric:
        raise NmarError("Categories have no expectation. Use method='draws'.")
    _require_room_below_cap(solved)
    imputer_class = _Imputer if solved.sample.in_reference is None else MassImputer
    imputer = imputer_class(solved, cast(Method, method), delta)
    refits = method == "draws" if proper is None else proper
    states = refitted_states(solved, count, seed) if refits else [State(*solved.point[:3])] * count
    return [imputer(*draw) for draw in zip(states, np.random.default_rng(seed).spawn(count), strict=True)]
