"""A measure of inequality rests on a few large values, so its usual interval covers too rarely.

A sample that lacks them has both a low estimate and a small error. The first-stage units' influences show how much that
matters: their skewness lengthens the interval on its side, by the first term of Cornish and Fisher's expansion for a
studentised estimate (Hall 1992), and their kurtosis lowers its degrees of freedom (Satterthwaite 1946).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.programs import program
from nmar_jax.core.functionals import Functional
from nmar_jax.core.statistics import estimands_in
from nmar_jax.data import templates
from nmar_jax.inference.estimands.indicators import FunctionalQuery
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value


class Shape(NamedTuple):
    """Per estimate: its skewness, and the degrees of freedom of its variance."""

    skewness: np.ndarray
    degrees_of_freedom: np.ndarray


@program
def _by_weights(estimand: Functional, weights: Float[Array, " r"], entry: Array) -> Float[Array, " r"]:
    """Return the derivative of one entry of each row's own domain by that row's weight."""
    found, pull_back = jax.vjp(lambda at: estimand.under(at, at.sum()).reshape(estimand.domains, -1), weights)
    return pull_back(jnp.zeros_like(found).at[:, entry].set(1.0))[0]


def shape_of(query: Query, solved: ModelOnSurvey) -> Shape | None:
    """Return the shape of a function of weighted rows, with the weights taken as known. None for any other query."""
    asked, sample = query.asked, solved.sample
    if not isinstance(query, FunctionalQuery) or asked.imputes:
        return None
    (estimand,) = estimands_in(templates.realise(query.statistic, solved.arrangement))
    if estimand.has_steps:
        return None
    stage = solved.sampling_design().first
    codes = asked.codes[sample.respondents]
    rows = np.flatnonzero(codes >= 0)
    cells, cell = np.unique(codes[rows] * len(stage.copies) + stage.group[rows], return_inverse=True)
    domain, group = np.divmod(cells, len(stage.copies))

    def sums(by_cell: np.ndarray | float) -> np.ndarray:
        return np.bincount(domain, stage.copies[group] * by_cell, asked.domains)

    weights, units = solved.weights, sums(1.0)
    of_one_copy = (weights / sample.multiplicity.responded * stage.share[: len(weights)])[rows]
    padded = pad(weights, solved.sizes.respondents)
    found = []
    for entry in range(1 if query.entries is None else len(query.entries)):
        totals = np.bincount(cell, np.asarray(_by_weights(estimand, padded, entry))[rows] * of_one_copy)
        with np.errstate(divide="ignore", invalid="ignore"):
            totals -= (sums(totals) / units)[domain]
            scaled = totals / np.sqrt(sums(totals**2))[domain]
            found.append([sums(scaled**3), 2 / np.maximum(sums(scaled**4) - 1 / units, 0.0)])
    skewness, degrees_of_freedom = np.transpose(found, (1, 2, 0))
    return Shape(skewness.ravel(), degrees_of_freedom.ravel())


def allowing_for(shape: Shape | None, estimate: np.ndarray, usual: Spread, interval: Interval) -> Spread:
    """Widen the intervals where heavy tails make them too short."""
    if shape is None:
        return usual
    critical = critical_value(interval.level, interval.degrees_of_freedom)
    reach = critical_value(interval.level, np.fmin(shape.degrees_of_freedom, interval.degrees_of_freedom))
    lean = shape.skewness * (2 * critical**2 + 1) / 6
    low, high = estimate - (reach - np.minimum(lean, 0)) * usual.se, estimate + (reach + np.maximum(lean, 0)) * usual.se
    return Spread(usual.se, np.fmin(usual.ci_low, low), np.fmax(usual.ci_high, high))
