"""Several completed copies of a survey, on each of which a statistic gets its design-based analysis."""

import copy
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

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
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import prepare
from nmar_jax.models.respondent_mean import RespondentMean


def as_column(sample: Sample, values: np.ndarray) -> np.ndarray | pd.Categorical:
    """Give completed outcomes as the data have them. Categories come as their codes, with NaN for a gap."""
    if sample.outcome_is_numeric:
        return values
    codes = np.nan_to_num(values, nan=-1).astype(int)
    return pd.Categorical.from_codes(codes, dtype=sample.table.categories(sample.outcome).dtype)


def in_place_of(column: PyTree, values: Array | np.ndarray) -> PyTree:
    """Give completed outcomes in the form of the units' column, which holds numbers or is `Coded`."""
    return jax.tree.map(lambda old: values.astype(old.dtype), column)


def completed_survey(survey: CheckedSurvey, rows: np.ndarray, outcome: np.ndarray) -> CheckedSurvey:
    """The same design, with a unit that has answered for each of these table rows. Rows without weight come last."""
    sample, sampling, units = survey.sample, survey.sampling, len(rows)
    rows = np.append(rows, np.flatnonzero(~sample.active))
    frame = sample.table.frame.iloc[rows].copy()
    column = as_column(sample, np.append(outcome, np.full(len(rows) - units, np.nan)))
    frame.isetitem(sample.table.names.index(sample.outcome), column)
    answered, place = np.arange(len(rows)) < units, np.argsort(sample.order)[rows]
    counts = np.where(answered, 1.0, sample.counts[rows])

    table = Table(frame, sample.table.faults)
    table.observed = sample.table
    filled = replace(sample, table=table, answered=answered, weights=sample.weights[rows], counts=counts)
    if (given := survey.replicate_weights) is not None:
        given = given._replace(
            multiplicities=given.multiplicities[:, place] * counts / np.maximum(sample.counts[rows], 1.0)
        )
    sampling = replace(sampling, sample=filled, labels=sampling.labels.take(place))
    return replace(survey, sample=filled, sampling=sampling, replicate_weights=given)


class CompleteData(SolvedModel):
    """Complete data need no model, so the copies share one solution and one design, and differ only in the outcome."""

    def __init__(self, survey: CheckedSurvey, rows: np.ndarray, outcomes: np.ndarray) -> None:
        first = completed_survey(survey, rows, outcomes[0])
        super().__init__(prepare(RespondentMean(), first.sample), first, None)
        self.outcomes = outcomes

    def arranged_with(self, outcome: np.ndarray) -> Arrangement:
        units, name = self.arrangement.units, self.sample.outcome
        columns: Any = ChainMap({name: in_place_of(units.columns[name], outcome)}, units.columns)
        return replace(self.arrangement, units=replace(units, columns=columns))

    def _copies(self, statistic: Statistic, outcomes: np.ndarray) -> Iterator[SolvedModel]:
        for outcome in outcomes:
            one = copy.copy(self)
            one.arrangement = self.arranged_with(outcome)
            if not all(np.isfinite(part.values).all() for part in estimands_in(realise(statistic, one.arrangement))):
                raise DataError(
                    "The quantity is undefined at some imputed values, as a log is at a negative one. Model the "
                    "outcome on a scale that rules those out, or ask for another quantity."
                )
            yield one

    def evaluate(self, statistic: Statistic) -> np.ndarray:
        return np.mean([SolvedModel.evaluate(one, statistic) for one in self._copies(statistic, self.outcomes)], axis=0)

    def pooled(
        self,
        statistic: Statistic,
        outcomes: np.ndarray | None = None,
        degrees_of_freedom: float | np.ndarray | None = None,
    ) -> Pooled:
        """Over these copies, or over others of the same rows. The degrees of freedom default to the design's."""
        estimates, variances = [], []
        for one in self._copies(statistic, self.outcomes if outcomes is None else outcomes):
            estimates.append(SolvedModel.evaluate(one, statistic))
            variances.append(one.variances(statistic, len(estimates[-1])))
        complete = self.degrees_of_freedom if degrees_of_freedom is None else degrees_of_freedom
        return rubin(np.array(estimates), np.array(variances), complete)

    def pooled_covariance(self, statistic: Statistic, count: int) -> np.ndarray:
        """Rubin's total covariance of a statistic's `count` entries."""
        estimates, within = [], np.zeros((count, count))
        for one in self._copies(statistic, self.outcomes):
            estimates.append(SolvedModel.evaluate(one, statistic))
            within += linearised_covariance(one, statistic, count)
        return within / len(estimates) + (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(estimates, rowvar=False))
