"""Weighting by response probabilities that depend on covariates alone."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import CoversNonrespondents
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.sums.index_sums import Columns, index_gradient, index_sums, weighted
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import blocks
from nmar_jax.errors import DataError, listing
from nmar_jax.models.abilities import Advice
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.outcome import names_in_outcome
from nmar_jax.models.parts.response import (
    ResponseArrays,
    ResponseSystem,
    as_link,
    covariates,
    require_levels_respond,
    require_nonresponse,
    response_terms,
)
from nmar_jax.models.parts.separation import explain_separation


@dataclass(frozen=True, kw_only=True)
class MarWeighting(Model):
    """Weight respondents by inverse response probabilities from a design-weighted binary regression.

    This is the baseline that takes the outcome to be missing at random.

    Args:
        response: The terms of the response model. They must be known for nonrespondents too.
        link: "logit", "probit" or "cloglog".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.MarWeighting(response="age + earners + members", link="probit")
    """

    response: str
    link: LinkName | Link = "logit"

    def _prepare(self, sample: Sample) -> Prepared:
        terms = parse_response(self.response, sample.table)
        others = "Calibration or EmpiricalLikelihood"
        in_outcome = names_in_outcome(sample, terms)
        if in_outcome:
            raise DataError(
                f"MarWeighting cannot let response depend on the outcome ({listing(in_outcome)}). Use {others}."
            )
        sample.require_every_unit("MarWeighting", others)
        require_nonresponse(sample)
        matrix = sample.full_matrix(terms, "the response model")
        require_levels_respond(sample, matrix)
        response = response_terms(sample, matrix, sample.order)
        problem = pose(BinaryRegression, RegressionArrays(as_link(self.link), response.basis, blocks(response.terms)))
        advice = Advice(explain_failure=partial(explain_separation, sample, response.matrix))
        return Prepared(problem, response.labels, covariates=covariates(sample, matrix), advice=advice)


@pytree
class RegressionArrays(ResponseArrays):
    """The response model's arrays, with every row's response terms as `columns`."""

    columns: Columns


class BinaryRegression(ResponseSystem, CoversNonrespondents):
    """The design-weighted likelihood of who responded."""

    arrays: RegressionArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        responded = jnp.pad(self.responded, (0, len(self.sampled) - len(self.responded)))
        self.share = self.sampled / self.sampled.sum()
        self.response_rate = responded / jnp.where(self.sampled != 0, self.sampled, 1.0)

    def deviance(self, index: Array, rate: Array) -> Array:
        return -rate * self.link.log_probability(index) - (1 - rate) * self.link.log_complement(index)

    def equations(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        def per_unit(indices: tuple[Array, ...], rate: Array) -> tuple[Array, ...]:
            return index_gradient(lambda index: self.deviance(index, rate), *indices)

        (score,) = index_sums(per_unit, (self.whole(params),), self.share, self.arrays.columns, self.response_rate)
        return score[: self.width]

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        index = self.arrays.columns.blocks[0] @ self.whole(free)
        value = weighted(self.share, self.deviance(index, self.response_rate)).sum()
        return newton_descent(value, self.equations, free)

    def response_odds(self, params: Float[Array, " q"]) -> Float[Array, " n"]:
        return self.link.odds(self.arrays.columns.blocks[0] @ self.whole(params))
