"""Mass imputation gives a reference survey's units the outcome that only the volunteers were asked for.

A unit of the reference is any member of the population. So it takes the outcome of a volunteer with like covariates,
drawn in proportion to how many units that volunteer stands for, which allows for selection on the outcome.
"""

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Given
from nmar_jax.core.compile.padding import GENEROUS, pad, padded_sizes
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.imputed_statistics import covariate_odds
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.design.volunteers import Volunteering
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.stacking import StackedTable
from nmar_jax.data.table import Coded
from nmar_jax.data.targets import with_constant
from nmar_jax.data.templates import on, realise
from nmar_jax.data.units import MOST_EXPANDED, table_rows
from nmar_jax.errors import DataError, NmarError
from nmar_jax.inference.imputation.donors import draw_donors
from nmar_jax.inference.imputation.frames import FLAG
from nmar_jax.inference.imputation.shifts import imputes_from_law
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.resampling.schemes import seed_key


@program
def _final_weights(problem: Problem, multiplicity: Multiplicity, params: Array) -> Array:
    return problem.bind(multiplicity).weights(params)


def _modelled(
    problem: Problem, multiplicity: Multiplicity, params: Array, arrays: object, key: Array, method: str, given: Given
) -> Array | Coded:
    law = abilities.law(problem.bind(multiplicity), params, arrays, given)
    return law.mean() if method == "expectation" else law.outcome(law.draw(key))


_from_law = Program(_modelled, static=(5, 6))


@program
def _chance_of_volunteering(
    problem: Problem, multiplicity: Multiplicity, params: Array, volunteers: object, arrays: object
) -> Array:
    """Give it for some rows' covariates, with the odds scaled so that the volunteers stand for the population."""
    system = problem.bind(multiplicity)
    scale = (system.size - system.responded.sum()) / (system.responded @ covariate_odds(system, params, volunteers))
    return 1 / (1 + scale * covariate_odds(system, params, arrays))


class MassImputer:
    """This imputer returns the reference's frame, with a row for each unit that a count stands for."""

    def __init__(self, solved: SolvedModel, method: str, delta: object) -> None:
        if delta is not None:
            raise NmarError("delta shifts nonrespondents, and a reference has none. Use fit.delta_adjustment instead.")
        self.solved, self.method, sample = solved, method, solved.sample
        assert isinstance(sample.table, StackedTable)
        self.table, self.wanted = sample.table, sample.target_mass > 0
        if FLAG in self.table.reference.names:
            raise DataError(f"The completed data mark their imputed rows in a column {FLAG!r}. Rename that column.")
        copies = np.where(self.wanted, sample.counts, 1).astype(np.int64)[len(self.table.volunteers) :]
        if copies.sum() > MOST_EXPANDED:
            raise NmarError(f"Each copy would have over {MOST_EXPANDED:,} rows. Use the fit's estimates instead.")
        self.listed = np.repeat(np.arange(len(copies)), copies)
        self.is_imputed = self.wanted[len(self.table.volunteers) + self.listed]
        self.rows = len(self.table.volunteers) + self.listed[self.is_imputed]
        """The stacked table's row for each unit that is imputed."""
        self.law = solved.prepared.law if imputes_from_law(solved.prepared) else None
        self.is_mixture = self.law is not None and "prediction" not in solved.prepared.estimators
        """Whether the law is only that of those who do not volunteer, so that donors must supply the rest."""
        if self.is_mixture and method == "expectation":
            raise NmarError("This model imputes a reference's outcome by draws alone. Leave method= out.")
        if self.law is not None:
            self.table.require_shared(self.law.variables)
            self.law.require_on(self.table, self.wanted)

    def __call__(self, state: tuple[Problem, Multiplicity, Array], rng: np.random.Generator) -> pd.DataFrame:
        frame = self.table.reference.frame.iloc[self.listed].copy()
        if len(frame) != len(self.table.reference):
            frame = frame.reset_index(drop=True)
        sampling = self.solved.survey.sampling
        assert isinstance(sampling, Volunteering)
        if (name := sampling.reference.arguments["counts"]) is not None:
            frame[name] = frame[name].mask(self.is_imputed, 1)
        values = self._donated(state, rng) if self.law is None else self._drawn(state, rng)
        outcome = values.set_axis(np.flatnonzero(self.is_imputed)).reindex(range(len(frame)))
        return frame.assign(**{self.solved.sample.outcome: outcome.array, FLAG: self.is_imputed})

    def _drawn(self, state: tuple[Problem, Multiplicity, Array], rng: np.random.Generator) -> pd.Series:
        assert self.law is not None
        (size,) = padded_sizes(self.solved.program, (len(self.rows),), GENEROUS)
        arrays = realise(self.law.arrays, table_rows(self.table, pad(self.rows, size, None)))
        key, count = seed_key(int(rng.integers(2**63))), len(self.rows)
        values = _from_law(*state, arrays, key, self.method, "missing" if self.is_mixture else "sampled")
        if isinstance(values, Coded):
            drawn = np.array(values.categories, dtype=object)[np.asarray(values.codes)[:count]]
        elif not np.isfinite(drawn := np.asarray(values)[:count]).all():
            raise DataError("Some imputed values are not finite, because their covariates are extreme. Check those.")
        if self.is_mixture:
            volunteers = self.solved.realised(on("respondents", self.law.arrays))
            chance = np.asarray(_chance_of_volunteering(*state, volunteers, arrays))[:count]
            drawn = np.where(rng.random(count) < chance, self._donated(state, rng).to_numpy(drawn.dtype), drawn)
        return pd.Series(drawn)

    def _donated(self, state: tuple[Problem, Multiplicity, Array], rng: np.random.Generator) -> pd.Series:
        solved, sample = self.solved, self.solved.sample
        modelled = [] if self.law is None else list(dict.fromkeys(self.law.matrices[0].terms))
        shared = [
            term
            for term in solved.prepared.covariates or modelled
            if not any(
                pd.isna(self.table.series(name))[self.wanted].any() for f in term.factors for name in f.variables
            )
        ]
        columns = build_matrix(with_constant(shared), self.table, lambda _: sample.active, "imputation").values
        columns[:, 1:] = (columns[:, 1:] - columns[:, 1:].mean(axis=0)) / np.maximum(columns[:, 1:].std(axis=0), 1e-300)
        mass = np.maximum(np.asarray(_final_weights(*state))[: solved.respondents], 1e-300)
        outcome = self.table.column(sample.outcome)[sample.respondents]
        codes = outcome.codes.astype(int) if isinstance(outcome, pd.Categorical) else outcome
        donors = draw_donors(rng, mass, codes, columns[sample.respondents], columns[self.rows])
        return self.table.volunteers.series(sample.outcome).iloc[sample.respondents[donors]]
