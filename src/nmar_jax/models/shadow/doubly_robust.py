"""Miao and Tchetgen Tchetgen's (2016) doubly robust estimator with a shadow variable."""

from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.sums.cross_products import gram
from nmar_jax.core.sums.rows import on_rows
from nmar_jax.core.sums.terms import Block, first_columns, joined, turned
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.core.variance.identification import first_stage_contrast
from nmar_jax.data import templates
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.gaps.indicators import without_indicators
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import with_constant
from nmar_jax.errors import DataError, IdentificationError, listing
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.outcome import instruments
from nmar_jax.models.parts.outcome_and_response import OUTCOME
from nmar_jax.models.parts.response import covariates
from nmar_jax.models.parts.split_response import split_response
from nmar_jax.models.shadow.system import AugmentedSystem, Models, Moments, ShadowArrays, read_models
from nmar_jax.models.shadow.tilting import TiltableFamily, Tilting


@dataclass(frozen=True, kw_only=True)
class DoublyRobust(Model):
    """Combine weights and an outcome model so that either may be wrong in the covariates, given a shadow variable.

    This is Miao and Tchetgen Tchetgen's estimator. The response model's terms in the outcome must be right.

    Args:
        outcome: The model for the respondents, without the shadow variable, as in "log(income) ~ members". Its terms
            and its left side also predict the shadow variable, by least squares.
        response: The terms of the logistic response model, which must be linear in the left side of `outcome`.
        shadow: A term that is related to the outcome, and has no effect of its own on response. Several terms, or a
            factor's levels, are combined into the one that best predicts the outcome.
        family: "normal", "bernoulli" (logit) or "poisson" (log).
            By default an outcome with two values is "bernoulli", and any other "normal".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.DoublyRobust(outcome="log(income) ~ members", response="log(income) + members", shadow="earners")
    """

    outcome: str
    response: str
    shadow: str
    family: TiltableFamily | None = None

    def _prepare(self, sample: Sample) -> Prepared:
        models = read_models(sample, "DoublyRobust", self.outcome, self.response, self.family)
        matrix = _shadow_matrix(models, self.shadow)
        scaling = sample.scaling(matrix, sample.respondents, "the respondents' shadow variable")
        scaling = scaling._replace(rotation=scaling.rotation[:, 1:])
        free = split_response(sample, models.response).free_values(sample.respondents)
        _require_own_variation(models, free, matrix, scaling)
        controls = free.shape[1] if models.response.in_outcome else None
        record = partial(
            DoublyRobustArrays, shadow=templates.by_level(templates.terms(matrix.coding, scaling)), controls=controls
        )
        return replace(
            models.prepared(ShadowEquations, record),
            estimators=("augmented", "weighting"),
            covariates=covariates(sample, models.response.matrix, models.outcome.matrix, matrix),
        ).advised(remedy="Choose a shadow= that predicts the outcome better, or drop a response term.")


def _shadow_matrix(models: Models, formula: str) -> Matrix:
    """Return the shadow terms, after a constant."""
    sample, outcome, response = models
    terms = with_constant(without_indicators(parse_terms(formula, sample.table, "shadow"), sample.table))
    if len(terms) == 1 or any(term.uses(sample.outcome) for term in terms):
        raise DataError(f"shadow= must name a covariate that is known for every unit, not {formula!r}.")
    matrix = sample.full_matrix(terms, "the shadow variable")
    for argument, other in (("response", split_response(sample, response).matrix), ("outcome", outcome.matrix)):
        shared = [name for name in matrix.variables if name in other.variables]
        if shared:
            raise DataError(
                f"The shadow variable {listing(shared)} is also in {argument}=. DoublyRobust models response and the "
                f"outcome without it, so remove it from {argument}=, or choose another shadow=."
            )
    if outcome.matrix.names[0] != "Intercept":
        raise DataError("DoublyRobust regresses the shadow variable on the terms of outcome=, so keep its intercept.")
    return matrix


def _require_own_variation(models: Models, free: Block, matrix: Matrix, scaling: Scaling) -> None:
    rows, outcome = models.sample.respondents, models.outcome
    terms, shadow = outcome.standardised(rows), matrix.standardised(scaling, rows)
    if instruments(joined(terms, free), shadow).shape[1] < shadow.shape[1]:
        raise IdentificationError(
            f"Among respondents the shadow terms {listing(matrix.names[1:])} are collinear with those of outcome= and "
            "response=, so say nothing more about the outcome. Choose another shadow=."
        )


@pytree
class DoublyRobustArrays(ShadowArrays):
    """The two models' arrays, with the shadow variable."""

    shadow: Block
    """Every row's standardised shadow terms."""
    controls: int | None = static()
    """How many response terms without the outcome are estimated. None if no term in the outcome is."""


def _least_squares(share: Float[Array, " r"], terms: Block, values: Float[Array, " r"]) -> Array:
    return jnp.linalg.solve(gram(share, terms), (share * values) @ terms)


class ShadowEquations(AugmentedSystem):
    """Equations that make the weights reproduce the totals of the response terms, and of z - E0[z | x].

    Here z is the shadow variable, and E0 is the expectation among nonrespondents.
    """

    arrays: DoublyRobustArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.lacks_instrument = False
        terms = self.respondents.columns.blocks[OUTCOME]
        own = slice(len(self.share))
        shadow = self.arrays.shadow @ jnp.eye(self.arrays.shadow.shape[1])[0]
        if self.arrays.shadow.shape[1] > 1:
            best = _least_squares(self.share, joined(terms, on_rows(self.arrays.shadow, own)), self.values)
            shadow = self.arrays.shadow @ best[terms.shape[1] :] / jnp.linalg.norm(best[terms.shape[1] :])
        slopes = _least_squares(self.share, joined(terms, self.values[:, None]), shadow[own])
        self.regression = shadow - self.everyone.columns.blocks[OUTCOME] @ slopes[:-1], slopes[-1]

    def known(self) -> tuple[Array, ...]:
        """Return the shadow variable less the covariates' part in its regression, and the left side's slope there."""
        return self.regression

    @staticmethod
    def moments(tilting: Tilting, known: tuple[Array, ...]) -> Moments:
        remainder, coefficient = known
        return Moments(free=1.0, slope=remainder - coefficient * tilting.mean(1))

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        if self.arrays.controls is None:
            return {}
        free, terms = self.respondents.columns.blocks
        controls = joined(first_columns(free, self.arrays.controls), turned(terms, self.arrays.instruments))
        shadow = on_rows(self.arrays.shadow, slice(len(self.share)))
        return {"identification": first_stage_contrast(self.first_stage_share(params), controls, shadow, self.values)}
