"""The variance that an estimate would have from a simple random sample, with full response, of as many units.

With u for the derivative of an estimate by a respondent's final weight, and N and n for its domain's weight and
respondents, that is N^2 / n (1 - n / N) times the weighted variance of u. This is R survey's rule for a mean or total.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.programs import program
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.core.variance.sandwich import BLOCK, Design, total_derivative
from nmar_jax.errors import NmarError
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.estimands.variances import entry_variances
from nmar_jax.inference.solved_model import Point, SolvedModel, sample_size

LEAST_EXPANSION = 1.1
"""Weights that add up to less than this many times the sample are taken not to give the population's size."""


class _Population(System):
    """The population that some final weights describe: each respondent's multiplicity is its weight."""

    def starts(self) -> Array:
        return jnp.zeros((1, 1))

    def equations(self, params: Array) -> Array:
        return params

    def reported(self, params: Array) -> Array:
        return params

    def weights(self, params: Array) -> Array:
        return self.responded


@program
def _squares(point: Point, design: Design, statistic: Statistic, entries: Array) -> Array:
    return jnp.sum(design.root(total_derivative(statistic, *point, entries)[1]) ** 2, axis=1)


@program
def _sums(point: Point, statistic: Statistic) -> Array:
    """Return the weighted sum of u, which is the effect of raising all the weights alike."""
    counts = point.multiplicity
    return jax.jvp(lambda at: statistic(point.problem.bind(at), point.params), (counts,), (counts,))[1]


def simple_variances(query: Query, statistic: Statistic, solved: SolvedModel, *, replace: bool | None) -> np.ndarray:
    """Return the variances of a query's `statistic` under simple random sampling, with or without replacement."""
    asked, sample = query.asked, solved.sample
    if any(own.estimator != "weighting" or own.rakes for own in query.builders):
        offer = "Pass estimator='weighting'." if solved.prepared.has_probabilities else "Fit a model that weights."
        raise NmarError(f"A design effect compares with the population that the final weights describe. {offer}")
    rows, respondents, _ = solved.sizes
    weights = pad(solved.weights, respondents)
    ones, size, no_params = jax.device_put((np.ones(rows), np.asarray(sample.size, float), np.zeros(1)))
    problem = Problem(_Population, None, ones, size)
    point = Point(problem, Multiplicity(np.zeros(rows), weights), no_params, np.zeros((1, 1)))
    realised = solved.realised(statistic)
    sums = np.asarray(_sums(point, realised))

    def squares(weights: np.ndarray) -> np.ndarray:
        design = Design((), np.maximum(weights, 0.0))
        return entry_variances(_squares, point, design, realised, len(sums), BLOCK) if np.any(weights > 0) else 0 * sums

    codes = asked.codes[sample.respondents] + 1
    size, count = (
        np.repeat(np.bincount(codes, part, asked.domains + 1)[1:], len(sums) // asked.domains)
        for part in (solved.weights, sample.multiplicity.responded)
    )
    if replace is None:
        replace = solved.weights.sum() < LEAST_EXPANSION * sample_size(solved)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = squares(weights) - squares(-weights) - sums**2 / size
        return np.where(count > 1, spread * size / (count - 1) * (1 if replace else 1 - count / size), np.nan)
