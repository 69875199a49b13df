"""The selection models of Greenlees, Reece and Zieschang, and of Beaumont: Pfeffermann and Sikov (2011), section 2."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasFreeWeights
from nmar_jax.core.distributions.families import FamilyName
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.sums.index_sums import index_gradient, index_sums
from nmar_jax.core.system import Correction, Multiplicity, Problem, Solutions, System
from nmar_jax.data.sample import Sample
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.outcome import formula_and_family, outcome_terms
from nmar_jax.models.parts.outcome_and_response import (
    Indices,
    Observed,
    OutcomeMap,
    OutcomeResponseSystem,
    named_indices,
    prepare_outcome_and_response,
)
from nmar_jax.models.parts.response import as_link, full_response_terms
from nmar_jax.models.parts.separation import explain_separation

Sum = TypeVar("Sum")


def prepare_with_covariates(
    sample: Sample, model: "SelectionModel | ReweightedRegression", system: type[System], family: str | None
) -> Prepared:
    """Prepare a model with `outcome`, `response` and `link` that needs every unit's covariates."""
    response = full_response_terms(sample, type(model).__name__, model.response)
    outcome = outcome_terms(sample, *formula_and_family(sample, model.outcome, family), sample.active)
    link = as_link(model.link)
    prepared = prepare_outcome_and_response(sample, system, link, outcome, response, with_nonrespondents=True)
    explain = partial(explain_separation, sample, response.matrix)
    return prepared.advised(explain_failure=explain, cause=lambda _: outcome.separation(sample))


@dataclass(frozen=True, kw_only=True)
class SelectionModel(Model):
    """Maximise the full likelihood of outcomes and responses (eq. 3), and impute by the nonrespondents' law (eq. 5).

    This is Greenlees, Reece and Zieschang's model. The equations are those of Pfeffermann and Sikov (2011).

    Args:
        outcome: The model under full response, as in "log(income) ~ age + members".
        response: The terms of the response model, which may use the outcome.
        link: "logit", "probit" or "cloglog".
        family: "normal", "bernoulli" (logit), or "poisson", "gamma" or "exponential" (log).
            By default an outcome with two values is "bernoulli", and any other "normal".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.SelectionModel(outcome="log(income) ~ earners + members", response="log(income) + members")
    """

    outcome: str
    response: str
    link: LinkName | Link = "logit"
    family: FamilyName | None = None

    def _prepare(self, sample: Sample) -> Prepared:
        prepared = prepare_with_covariates(sample, self, Greenlees, self.family)
        return replace(prepared, estimators=("imputation", "weighting", "prediction"), bootstraps=("unconditional",))


@dataclass(frozen=True, kw_only=True)
class ReweightedRegression(Model):
    """Fit a linear outcome model by least squares with inverse response probabilities as weights (Beaumont 2000).

    A nonrespondent's chance of responding is taken at its predicted outcome. That needs no law for the residuals, but
    is consistent only as they become small.

    Args:
        outcome: The model under full response, as in "log(income) ~ age + members".
        response: The terms of the response model, which may use the outcome.
        link: "logit", "probit" or "cloglog".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.ReweightedRegression(outcome="log(income) ~ earners + members", response="log(income) + members")
    """

    outcome: str
    response: str
    link: LinkName | Link = "logit"

    def _prepare(self, sample: Sample) -> Prepared:
        prepared = prepare_with_covariates(sample, self, Beaumont, "normal")
        return replace(prepared, problem=replace(prepared.problem, ladder=()), law=None)


class FullSampleSystem(OutcomeResponseSystem):
    """A system that sums over the nonrespondents as well as the respondents."""

    correction = Correction.NONE

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        assert self.arrays.nonrespondents is not None
        assert self.arrays.absent is not None
        self.nonrespondents = self.arrays.nonrespondents
        self.missing_share = self.absent(self.arrays.absent) / self.size

    def both(
        self, apply: Callable[..., Sum], missing: Callable[[Indices, OutcomeMap], Array], params: Array
    ) -> list[Sum]:
        """Apply `total` or `gradient` to the log-likelihood, over respondents and over nonrespondents."""
        observed = apply(self.observed_log_likelihood(), params, self.share, self.respondents, self.seen)
        return [
            observed,
            apply(missing, params, self.missing_share, self.nonrespondents, self.nonrespondents.outcome_map),
        ]


class Greenlees(FullSampleSystem):
    """The full likelihood of outcomes and responses (eq. 3)."""

    def missing_log_likelihood(self) -> Callable[[Indices, OutcomeMap], Array]:
        chance = self.chance(responds=False)
        return lambda at, outcome_map: jnp.log(chance(at, outcome_map))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        observed, missing = self.both(self.gradient, self.missing_log_likelihood(), params)
        return -jnp.concatenate(observed) - jnp.concatenate(missing)

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        loss = -jnp.add(*self.both(self.total, self.missing_log_likelihood(), free))
        return newton_descent(loss, self.equations, free)


class Beaumont(FullSampleSystem, HasFreeWeights):
    """A reweighted regression, with each nonrespondent's chance taken at its predicted outcome (section 2)."""

    solutions = Solutions(least=0.0)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        link = self.link
        family = self.family

        def missing(at: Indices, outcome_map: OutcomeMap) -> Array:
            return link.log_complement(at.response_at(outcome_map, at.outcome))

        def reweighted(indices: tuple[Array, ...], seen: Observed) -> tuple[Array | None, ...]:
            at = named_indices(family, indices)
            scores = index_gradient(lambda *theta: family.log_density(seen.values, *theta), at.outcome, at.extra)
            return None, *((1 + link.odds(at.response(seen.terms))) * score for score in scores)

        observed, absent = self.both(partial(self.gradient, by="gamma"), missing, params)
        coefficients = self.coefficients(params[: self.width], self.theta(params))
        theta = index_sums(reweighted, coefficients, self.share, self.respondents.columns, self.seen)
        return -jnp.concatenate([observed[0] + absent[0], *theta])

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return jnp.zeros(())
