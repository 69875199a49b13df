"""Completed data sets: from the model's law for nonrespondents, or from donors where it has none."""

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.padding import GENEROUS, pad, padded_sizes
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.imputed_statistics import covariate_odds
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.table import Coded, Table
from nmar_jax.data.targets import with_constant
from nmar_jax.data.templates import on, realise
from nmar_jax.data.units import table_rows
from nmar_jax.errors import ConvergenceError, DataError, NmarError, require_choice, require_integer
from nmar_jax.inference.imputation.donors import draw_donors
from nmar_jax.inference.imputation.frames import FrameFiller
from nmar_jax.inference.imputation.mass import MassImputer
from nmar_jax.inference.imputation.shifts import Shift, imputes_from_law, read_shift, require_shiftable
from nmar_jax.inference.replicates.bootstrap import checked_seed, default_kind, random_plan
from nmar_jax.inference.replicates.result import refit
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.resampling.schemes import seed_key
from nmar_jax.replicate.resampling.sources import draw_one
from nmar_jax.replicate.running.runner import Options

State = tuple[Problem, Multiplicity, Array]
"""A problem, a multiplicity, and the parameters that solve them."""


@program
def _donor_masses(problem: Problem, multiplicity: Multiplicity, params: Array, arrays: object) -> Array:
    """The nonrespondents' law over the respondents' rows: of their covariates if the model imputes the rest."""
    system = problem.bind(multiplicity)
    if arrays is None:
        return abilities.masses(system, params) * system.response_odds(params)[: len(multiplicity.responded)]
    return abilities.masses(system, params) * covariate_odds(system, params, arrays)


def _imputed(state: State, arrays: object, shift: Array | None, key: Array, method: str) -> Array | Coded:
    problem, multiplicity, params = state
    law = abilities.law(problem.bind(multiplicity), params, arrays, "missing")
    law = law if shift is None else law.shifted(shift)
    return law.mean() if method == "expectation" else law.outcome(law.draw(key))


_from_law = Program(_imputed, static=(4,))


def _states(solved: SolvedModel, count: int, seed: int, proper: bool) -> list[State]:
    if not proper:
        return [solved.point[:3]] * count
    kind = default_kind(solved)
    if kind == "replicate_weights":
        raise NmarError("proper=True resamples the design, so needs strata and clusters in place of replicate weights.")
    plan = random_plan(solved, kind, count + count // 4 + 2, seed)
    results, source = refit(plan, None, Options(progress=False)), plan.sources(None)[1]
    usable = np.flatnonzero(results["status"] <= Status.BOUNDARY)[:count]
    if len(usable) < count:
        raise ConvergenceError("Too many bootstrap replicates fail for proper imputation. Simplify the response model.")
    return [(*draw_one(source, replicate)[:2], results["params"][replicate]) for replicate in usable]


class _Imputer:
    def __init__(self, solved: SolvedModel, method: str, delta: Shift | None) -> None:
        self.solved, self.method, self.delta, sample = solved, method, delta, solved.sample
        prepared = solved.prepared
        self.law = prepared.law if imputes_from_law(prepared) else None
        self.completion = FrameFiller(solved.survey, solved.sampled - int(sample.counts.sum()))
        if self.law and not prepared.has_probabilities and "imputed_covariates" not in prepared.estimators:
            # Without response probabilities there is no law from which to draw covariates that nonrespondents lack.
            self.law.require_on(sample.table, sample.active & ~sample.answered)
        terms = prepared.covariates
        self.variables = (
            self.law.variables
            if self.law
            else list(dict.fromkeys(v for t in terms for f in t.factors for v in f.variables))
        )
        lacking = np.zeros(len(sample.table), bool)
        for name in self.variables:
            lacking |= sample.active & ~sample.answered & sample.table.categories(name).isna()
        self.lacking = np.append(lacking[self.completion.listed], np.zeros(self.completion.unlisted, bool))
        """Listed nonrespondents that lack a covariate, and so take them all from a donor."""
        self.needs_covariates = bool(self.lacking.any() or self.completion.unlisted)

    def __call__(self, state: State, rng: np.random.Generator) -> pd.DataFrame:
        solved, sample, completion = self.solved, self.solved.sample, self.completion
        mass = np.ones(solved.respondents)
        if self.law is None or self.needs_covariates:
            arrays = None if self.law is None else solved.realised(on("respondents", self.law.arrays))
            mass = np.maximum(np.asarray(_donor_masses(*state, arrays))[: solved.respondents], 1e-300)
        frame = completion.frame(rng.choice(sample.respondents, completion.unlisted, p=mass / mass.sum()))
        donors = rng.choice(sample.respondents, self.lacking.sum(), p=mass / mass.sum())
        for name in [*self.variables, sample.outcome] * bool(len(donors)):
            completion.put(frame, name, self.lacking, sample.table.series(name).iloc[donors].to_numpy())

        rows = completion.is_missing
        if self.law is None:
            rows = rows & ~self.lacking & (np.arange(len(frame)) < len(completion.listed))
        if rows.any():
            values = self._donated(rows, mass, rng) if self.law is None else self._modelled(frame, rows, state, rng)
            completion.put(frame, sample.outcome, rows, values)
        return frame

    def _modelled(self, frame: pd.DataFrame, rows: np.ndarray, state: State, rng: np.random.Generator) -> np.ndarray:
        assert self.law is not None
        table, count = Table(frame, self.solved.sample.table.faults), int(rows.sum())
        self.law.require_on(table, rows)
        (size,) = padded_sizes(self.solved.program, (count,), GENEROUS)
        shift = None if self.delta is None else read_shift(self.delta, "delta", table, rows, self.law.outcome)
        arrays, shift = realise((self.law.arrays, shift), table_rows(table, pad(np.flatnonzero(rows), size, None)))
        values = _from_law(state, arrays, shift, seed_key(int(rng.integers(2**63))), self.method)
        if isinstance(values, Coded):
            return np.array(values.categories, dtype=object)[np.asarray(values.codes)[:count]]
        if not np.isfinite(values := np.asarray(values)[:count]).all():
            raise DataError(
                "Some imputed values are not finite, because their covariates or any delta are extreme. Check those."
            )
        return values

    def _donated(self, rows: np.ndarray, mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        sample = self.solved.sample
        wanted = self.completion.listed[rows[: len(self.completion.listed)]]
        needed = sample.responding.copy()
        needed[wanted] = True
        columns = build_matrix(
            with_constant(self.solved.prepared.covariates), sample.table, lambda _: needed, "imputation"
        ).values
        # The weight may say something of the outcome that the covariates do not.
        columns = np.column_stack([columns, np.log(np.where(needed, sample.weights, sample.weights[wanted[0]]))])
        columns[:, 1:] = (columns[:, 1:] - columns[wanted[0], 1:]) / np.maximum(columns[:, 1:].std(axis=0), 1e-300)
        outcome = sample.table.column(sample.outcome)[sample.respondents]
        codes = outcome.codes.astype(int) if isinstance(outcome, pd.Categorical) else outcome
        donors = draw_donors(rng, mass, codes, columns[sample.respondents], columns[wanted])
        return sample.table.series(sample.outcome).iloc[sample.respondents[donors]].to_numpy()


@in_float64
def impute(
    solved: SolvedModel, count: int, seed: int | None, method: str, proper: bool, delta: Shift | None = None
) -> list[pd.DataFrame]:
    count, seed = require_integer("m", count, 1), checked_seed(seed)
    require_choice("method", method, ("draws", "expectation"))
    if delta is not None:
        require_shiftable(solved.prepared)
    has_law = imputes_from_law(solved.prepared)
    if not has_law and not solved.prepared.has_probabilities:
        raise NmarError("This model gives no law for the nonrespondents, so cannot impute. Fit SelectionModel.")
    if method == "expectation" and not has_law:
        raise NmarError("A weighting model imputes by draws alone. Use those, or fit RespondentsLikelihood.")
    if method == "expectation" and not solved.sample.outcome_is_numeric:
        raise NmarError("Categories have no expectation. Use method='draws'.")
    imputer = (_Imputer if solved.sample.in_reference is None else MassImputer)(solved, method, delta)
    draws = zip(_states(solved, count, seed, proper), np.random.default_rng(seed).spawn(count), strict=True)
    return [imputer(state, rng).drop(columns=solved.survey.added_columns, errors="ignore") for state, rng in draws]
