"""A question is an estimand to follow along a curve. Any of a fit's queries can be one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmar_jax.data.sample import Sample
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.queries import QuantileQuery, Queries, Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.models.base import Prepared


class Question(NamedTuple):
    """The name of a quantity, and how to build its queries for any layout of the model."""

    estimand: str
    """What kind of quantity it is, such as "Mean"."""
    of: object
    """What it is about, as the user gave that. None is the outcome."""
    build: Callable[[EstimandBuilder], Queries]
    by: By
    estimator: str | None
    dropna: bool

    def queries(self, sample: Sample, prepared: Prepared) -> Queries:
        return self.build(EstimandBuilder(sample, prepared, None, self.estimator).within(self.by, self.dropna))


def critical_values(query: Query, solved: ModelOnSurvey, level: float) -> np.ndarray:
    """Return, per entry, the number of standard errors that its interval reaches to either side."""
    return np.broadcast_to(
        critical_value(level, query.degrees_of_freedom(solved)), 1 if query.index is None else len(query.index)
    )


def measure_of(query: Query, solved: ModelOnSurvey, level: float) -> Measure:
    """Return the template of what a program is to compute at each point."""
    if not isinstance(query, QuantileQuery):
        return Measure(query.statistic)
    critical = critical_values(query, solved, level)
    return Measure(query.statistic, (query.shares_below(np.zeros(len(critical))), np.array(critical)))


def lacks_answer(query: Query, solved: ModelOnSurvey) -> np.ndarray:
    """Make a fit's checks of the estimate, and return a mask of the entries that have none."""
    query.require_usual_interval(solved)
    return np.isnan(query.estimate(solved))
