"""Several completed copies of a survey, on each of which a statistic gets its design-based analysis."""

import copy
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from nmar_jax.core.statistics import Statistic, estimands_in
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.table import Table
from nmar_jax.data.templates import realise
from nmar_jax.data.units import Arrangement
from nmar_jax.errors import DataError
from nmar_jax.inference.estimands.linearised import linearised_covariance
from nmar_jax.inference.imputation.pooling import Pooled, rubin
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared, prepare
from nmar_jax.models.respondent_mean import RespondentMean


def as_column(sample: Sample, values: np.ndarray) -> np.ndarray | pd.Categorical:
    """Return completed outcomes as the data have them. Categories come as their codes, with NaN for a gap."""
    if sample.outcome_is_numeric:
        return values
    codes = np.nan_to_num(values, nan=-1).astype(int)
    return pd.Categorical.from_codes(codes, dtype=sample.table.categories(sample.outcome).dtype)


def in_place_of(column: PyTree, values: Array | np.ndarray) -> PyTree:
    """Return completed outcomes in the form of the units' column, which holds numbers or is `Coded`."""
    return jax.tree.map(lambda old: values.astype(old.dtype), column)


def completed_survey(survey: CheckedSurvey, rows: np.ndarray, outcome: np.ndarray) -> CheckedSurvey:
    """Return the same design with a respondent for each of these table rows. Rows without weight come last."""
    sample = survey.sample
    units = len(rows)
    rows = np.append(rows, np.flatnonzero(~sample.active))
    frame = sample.table.frame.iloc[rows].copy()
    column = as_column(sample, np.append(outcome, np.full(len(rows) - units, np.nan)))
    frame.isetitem(sample.table.names.index(sample.outcome), column)
    answered = np.arange(len(rows)) < units
    place = np.argsort(sample.order)[rows]
    counts = np.where(answered, 1.0, sample.counts[rows])

    table = Table(frame, sample.table.faults)
    table.observed = sample.table
    filled = replace(sample, table=table, answered=answered, weights=sample.weights[rows], counts=counts)
    if sample.eligibility is not None:
        filled = replace(filled, eligibility=sample.eligibility.take(rows, counts))
    given = survey.replicate_weights
    if given is not None:
        given = given._replace(
            multiplicities=given.multiplicities[:, place] * counts / np.maximum(sample.counts[rows], 1.0)
        )
    sampling = replace(survey.sampling, sample=filled, labels=survey.sampling.labels.take(place))
    return replace(survey, sample=filled, sampling=sampling, replicate_weights=given)


class CompleteData(ModelOnSurvey):
    """A survey's imputed copies, with a row of `outcomes` for each, and the posterior means of the parameters.

    Complete data need no model, so the copies share the design and the solution of a `RespondentMean` on the first.
    """

    def __init__(
        self, prepared: Prepared, survey: CheckedSurvey, rows: np.ndarray, outcomes: np.ndarray, reported: np.ndarray
    ) -> None:
        completed = completed_survey(survey, rows, outcomes[0])
        self._first = SolvedModel(prepare(RespondentMean(), completed.sample), completed, None)
        super().__init__(replace(prepared, problem=self._first.prepared.problem), completed)
        self.design = self._first.design
        self.outcomes = outcomes
        self.reported = reported

    @property
    def odds(self) -> np.ndarray:
        return self._first.odds

    @property
    def weights(self) -> np.ndarray:
        return self._first.weights

    def with_outcomes(self, outcomes: np.ndarray) -> Self:
        """Return other copies of the same rows."""
        other = copy.copy(self)
        other.outcomes = outcomes
        return other

    def arranged_with(self, outcome: np.ndarray) -> Arrangement:
        """Return the padded rows with one copy's outcomes."""
        units = self._first.arrangement.units
        name = self.sample.outcome
        columns: Any = ChainMap({name: in_place_of(units.columns[name], outcome)}, units.columns)
        return replace(self._first.arrangement, units=replace(units, columns=columns))

    def _copies(self, statistic: Statistic) -> Iterator[SolvedModel]:
        for outcome in self.outcomes:
            one = copy.copy(self._first)
            one.arrangement = self.arranged_with(outcome)
            values = [part.values for part in estimands_in(realise(statistic, one.arrangement))]
            if not all(np.isfinite(column).all() for column in jax.tree.leaves(values)):
                raise DataError(
                    "The quantity is undefined at some imputed values, as a log is at a negative one. Model the "
                    "outcome on a scale that rules those out, or ask for another quantity."
                )
            yield one

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        return np.mean([one.evaluate(statistic) for one in self._copies(statistic)], axis=0)

    def variances(self, statistic: Statistic, count: int) -> np.ndarray:
        """Return the variances within the first copy. Those of `pooled` allow for the imputing too."""
        return self._first.variances(statistic, count)

    def pooled(self, statistic: Statistic, degrees_of_freedom: float | np.ndarray) -> Pooled:
        """Combine the copies' estimates by Rubin's rules, given the degrees of freedom of complete data."""
        estimates, variances = [], []
        for one in self._copies(statistic):
            estimates.append(one.evaluate(statistic))
            variances.append(one.variances(statistic, len(estimates[-1])))
        return rubin(np.array(estimates), np.array(variances), degrees_of_freedom)

    def pooled_covariance(self, statistic: Statistic, count: int) -> np.ndarray:
        """Return Rubin's total covariance of a statistic's `count` entries."""
        estimates = []
        within = np.zeros((count, count))
        for one in self._copies(statistic):
            estimates.append(one.evaluate(statistic))
            within += linearised_covariance(one, statistic, count)
        between = np.atleast_2d(np.cov(estimates, rowvar=False))
        return within / len(estimates) + (1 + 1 / len(estimates)) * between
