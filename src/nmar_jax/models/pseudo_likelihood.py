"""The pseudo-likelihood of Tang, Little and Raghunathan: Pfeffermann and Sikov (2011), eq. 8."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasLaw, Identifiable, Integrates
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.families import Family, FamilyName
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.solvers.regression import fit_family
from nmar_jax.core.sums.index_sums import Columns, index_gradient, index_sums, weighted
from nmar_jax.core.sums.pairwise import BLOCK_CELLS, over_rows
from nmar_jax.core.system import Correction, Multiplicity, Problem, RowUse
from nmar_jax.core.variance.identification import first_stage_contrast
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.errors import IdentificationError, listing
from nmar_jax.models.abilities import Advice, LawRecipe
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.outcome import OutcomeBasis, formula_and_family, outcome_terms
from nmar_jax.models.parts.response import SettlesByStep, require_full_sample


@dataclass(frozen=True, kw_only=True)
class PseudoLikelihood(Model):
    """Fit an outcome model by the law of the covariates given the outcome, which is the same among respondents.

    Response may depend on the outcome in any way, but on nothing else. The work grows with respondents times rows.

    Args:
        outcome: The model under full response, as in "log(income) ~ age + members".
        family: "normal", "bernoulli" (logit), or "poisson", "gamma" or "exponential" (log).
            By default an outcome with two values is "bernoulli", and any other "normal".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.PseudoLikelihood(outcome="log(income) ~ age + earners")
    """

    outcome: str
    family: FamilyName | None = None

    def _prepare(self, sample: Sample) -> Prepared:
        require_full_sample(sample, "PseudoLikelihood")
        outcome = outcome_terms(sample, *formula_and_family(sample, self.outcome, self.family), sample.active)
        remedy = "Add a covariate that predicts the outcome well."
        if outcome.matrix.names[0] != "Intercept" or len(outcome.matrix.names) < 2:
            raise IdentificationError(f"PseudoLikelihood needs an intercept and at least one covariate. {remedy}")
        family = outcome.family
        values = templates.on("respondents", outcome.values)
        # Every respondent has a sum over all the rows, and those share one dense product.
        arrays = PseudoArrays(family, outcome.basis, templates.blocks(outcome.terms, as_arrays=True), values)
        weakest = f"{outcome.left.text!r} is hardly predicted by {listing(outcome.matrix.names[1:])}"
        problem = pose(Tang, arrays, nodes=family.usual_nodes, ladder=family.ladder)
        advice = Advice(remedy, cause=lambda _: outcome.separation(sample), weakest=lambda _: weakest)
        law = LawRecipe((outcome.terms, outcome.back), sample.outcome, outcome.left, (outcome.matrix,))
        return Prepared(problem, outcome.labels, estimators=("prediction",), advice=advice, law=law)


@pytree
class PseudoArrays:
    """The data of eq. 8: every row's terms, and the respondents' standardised left side."""

    family: Family = static()
    outcome: OutcomeBasis
    columns: Columns
    values: Array


class Tang(Identifiable, HasLaw, Integrates, SettlesByStep):
    """The pseudo-likelihood (eq. 8), as a function of the outcome model's parameters."""

    correction = Correction.NONE
    row_use = RowUse.PAIRWISE
    arrays: PseudoArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.family, self.columns, self.values = self.arrays.family, self.arrays.columns, self.arrays.values
        self.own = Columns((self.columns.blocks[0][: len(self.values)],), {})
        self.width = self.columns.blocks[0].shape[1]
        self.share = self.responded / self.responded.sum()
        self.everyone = self.sampled / self.sampled.sum()

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return min(len(problem.design_weight) * len(problem.arrays.values), BLOCK_CELLS)

    def starts(self) -> Float[Array, "1 p"]:
        return fit_family(self.family, self.arrays.outcome.start, self.responded, self.own, self.values)[None]

    def log_density(self, value: Array, index: Array, extra: Any = 0.0) -> Array:
        return self.family.log_density(value, index, extra)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        coefficients = (params[: self.width], *params[self.width :])

        def scores(indices: tuple[Array, ...], value: Array) -> tuple[Array, ...]:
            return index_gradient(lambda *at: self.log_density(value, *at), *indices)

        def mixed(indices: tuple[Array, ...], value: Array) -> tuple[Array, ...]:
            density = jnp.exp(self.log_density(value, *indices))
            return *(density * score for score in scores(indices, value)), density

        def marginal_score(value: Array) -> Array:
            sums = jnp.concatenate(index_sums(mixed, coefficients, self.everyone, self.columns, value))
            return sums[:-1] / jnp.where(sums[-1] > 0, sums[-1], 1.0)

        own = index_sums(scores, coefficients, self.share, self.own, self.values, is_gradient=True)
        return self.share @ over_rows(jax.vmap(marginal_score), self.values, len(self.everyone)) - jnp.concatenate(own)

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        index = self.columns.blocks[0] @ free[: self.width]
        extra = free[self.width :]

        def marginal(values: Array) -> Array:
            return jnp.exp(self.log_density(values[:, None], index, *extra)) @ self.everyone

        overall = jnp.log(over_rows(marginal, self.values, len(index)))
        ratios = overall - self.log_density(self.values, index[: len(self.values)], *extra)
        return newton_descent(weighted(self.share, ratios).sum(), self.equations, free)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.arrays.outcome.reported(params)

    def law(self, params: Float[Array, " p"], rows: tuple[Array, Callable[[Array], Array]], given: Given) -> Tilted:
        terms, back = rows
        nodes = self.problem.nodes
        return Tilted(self.family, terms @ params[: self.width], params[self.width :].sum(), None, nodes, back)

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return jnp.max(self.law(params, (self.columns.blocks[0], jnp.asarray), "sampled").error())

    def contrasts(self, params: Float[Array, " p"]) -> dict[str, Array]:
        terms = self.own.blocks[0]
        return {"identification": first_stage_contrast(self.share, terms[:, :1], terms[:, 1:], self.values)}
