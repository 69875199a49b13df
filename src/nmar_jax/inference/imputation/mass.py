"""Mass imputation gives a reference survey's units the outcome that only the volunteers were asked for.

A unit of the reference is any member of the population. So it takes the outcome of a volunteer with like covariates,
drawn in proportion to how many units that volunteer stands for, which allows for selection on the outcome.
"""

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.padding import GENEROUS, pad, padded_sizes
from nmar_jax.core.compile.programs import program
from nmar_jax.core.imputed_statistics import covariate_odds
from nmar_jax.data.design.volunteers import Volunteering
from nmar_jax.data.stacking import StackedTable
from nmar_jax.data.templates import realise
from nmar_jax.data.units import MOST_EXPANDED, table_rows
from nmar_jax.errors import DataError, NmarError
from nmar_jax.inference.imputation.donors import Match, candidates, draw_donors, matching_terms
from nmar_jax.inference.imputation.frames import FLAG
from nmar_jax.inference.imputation.from_law import LawDraws, Method
from nmar_jax.inference.imputation.refits import State
from nmar_jax.inference.imputation.shifts import imputes_from_law
from nmar_jax.inference.solved_model import SolvedModel


@program
def _final_weights(state: State) -> Array:
    return state.system.weights(state.params)


@program
def _chance_of_volunteering(state: State, volunteers: object, arrays: object) -> Array:
    """Return that chance given some rows' covariates, with odds scaled so that volunteers stand for the population."""
    system, params = state.system, state.params
    scale = (system.size - system.responded.sum()) / (system.responded @ covariate_odds(system, params, volunteers))
    return 1 / (1 + scale * covariate_odds(system, params, arrays))


class MassImputer:
    """A function that returns the reference's completed frame, with a row for each unit that a count stands for."""

    def __init__(self, solved: SolvedModel, method: Method, delta: object) -> None:
        if delta is not None:
            raise NmarError("delta shifts nonrespondents, and a reference has none. Use fit.delta_adjustment instead.")
        self.solved = solved
        sample = solved.sample
        assert isinstance(sample.table, StackedTable)
        self.table = sample.table
        self.wanted = sample.target_mass > 0
        if FLAG in self.table.reference.names:
            raise DataError(f"The completed data mark their imputed rows in a column {FLAG!r}. Rename that column.")
        copies = np.where(self.wanted, sample.counts, 1).astype(np.int64)[len(self.table.volunteers) :]
        if copies.sum() > MOST_EXPANDED:
            raise NmarError(f"Each copy would have over {MOST_EXPANDED:,} rows. Use the fit's estimates instead.")
        self.listed = np.repeat(np.arange(len(copies)), copies)
        self.is_imputed = self.wanted[len(self.table.volunteers) + self.listed]
        self.rows = len(self.table.volunteers) + self.listed[self.is_imputed]
        """The stacked table's row for each unit that is imputed."""
        self.law = LawDraws(solved, method) if imputes_from_law(solved.prepared) else None
        self.is_mixture = self.law is not None and "prediction" not in solved.prepared.estimators
        """Whether the law is only that of those who do not volunteer, so that donors must supply the rest."""
        if self.is_mixture and method == "expectation":
            raise NmarError("This model imputes a reference's outcome by draws alone. Leave method= out.")
        if self.law is not None:
            self.table.require_shared(self.law.recipe.variables)
            self.law.recipe.require_on(self.table, self.wanted)
        self.candidates = candidates(self.table, matching_terms(solved.prepared), sample.active)

    def __call__(self, state: State, rng: np.random.Generator) -> pd.DataFrame:
        frame = self.table.reference.frame.iloc[self.listed].copy()
        if len(frame) != len(self.table.reference):
            frame = frame.reset_index(drop=True)
        sampling = self.solved.survey.sampling
        assert isinstance(sampling, Volunteering)
        counts = sampling.reference.arguments["counts"]
        if counts is not None:
            frame[counts] = frame[counts].mask(self.is_imputed, 1)
        values = self._donated(state, rng) if self.law is None else self._drawn(self.law, state, rng)
        outcome = values.set_axis(np.flatnonzero(self.is_imputed)).reindex(range(len(frame)))
        return frame.assign(**{self.solved.sample.outcome: outcome.array, FLAG: self.is_imputed})

    def _drawn(self, law: LawDraws, state: State, rng: np.random.Generator) -> pd.Series:
        drawn = law(state, self.table, self.rows, rng, "missing" if self.is_mixture else "sampled")
        if self.is_mixture:
            (size,) = padded_sizes(self.solved.program, (len(self.rows),), GENEROUS)
            arrays = realise(law.recipe.arrays, table_rows(self.table, pad(self.rows, size, None)))
            chance = np.asarray(_chance_of_volunteering(state, law.on_respondents, arrays))[: len(drawn)]
            drawn = np.where(rng.random(len(drawn)) < chance, self._donated(state, rng).to_numpy(drawn.dtype), drawn)
        return pd.Series(drawn)

    def _donated(self, state: State, rng: np.random.Generator) -> pd.Series:
        sample = self.solved.sample
        own = sample.respondents
        pool = self.candidates.take(own, np.asarray(_final_weights(state))[: len(own)])
        wanted = self.candidates.take(self.rows, sample.weights[self.rows])
        match: Match = "nearest" if not state.problem.steps else "rank_across_classes"
        donors = draw_donors(rng, self.table.column(sample.outcome)[own], pool, wanted, match)
        return self.table.volunteers.series(sample.outcome).iloc[own[donors]]
