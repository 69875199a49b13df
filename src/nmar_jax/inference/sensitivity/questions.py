"""A question is an estimand to follow along a curve. Any of a fit's queries can be one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nmar_jax.data.sample import Sample
from nmar_jax.inference.estimands.builder import By, EstimandBuilder
from nmar_jax.inference.estimands.queries import QuantileQuery, Queries, Query
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Prepared


class Question(NamedTuple):
    """A question names a quantity and builds its queries, whose templates depend on how a model is laid out."""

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


def critical_values(query: Query, solved: SolvedModel, level: float) -> np.ndarray:
    """Give each entry the number of standard errors that its interval reaches to either side."""
    return np.broadcast_to(
        critical_value(level, query.degrees_of_freedom(solved)), 1 if query.index is None else len(query.index)
    )


def measure_of(query: Query, solved: SolvedModel, level: float) -> Measure:
    """Give the template of what a program is to compute at each point."""
    if not isinstance(query, QuantileQuery):
        return Measure(query.statistic)
    critical = critical_values(query, solved, level)
    return Measure(query.statistic, (query.shares_below(np.zeros(len(critical))), np.array(critical)))


def lacks_answer(query: Query, solved: SolvedModel) -> np.ndarray:
    """Make a fit's checks of the estimate, and say which entries have none."""
    query.require_usual_interval(solved)
    return np.isnan(query.estimate(solved))


def possible_range(query: Query) -> tuple[float, float]:
    return (0.0, 1.0) if query.is_share else (-np.inf, np.inf)
