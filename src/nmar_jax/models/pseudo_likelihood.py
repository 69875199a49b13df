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
from nmar_jax.core.solvers.descent import Local, Metric, downhill_step
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.solvers.regression import fit_family
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.pairwise import BLOCK_CELLS, accumulate_rows, over_rows
from nmar_jax.core.sums.rows import on_rows
from nmar_jax.core.sums.terms import Block, first_columns, turned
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
        arrays = PseudoArrays(family, outcome.basis, templates.blocks(outcome.terms), values)
        weakest = f"{outcome.left.text!r} is hardly predicted by {listing(outcome.matrix.names[1:])}"
        problem = pose(Tang, arrays, nodes=family.usual_nodes, ladder=family.ladder)
        advice = Advice(remedy, cause=lambda _: outcome.separation(sample), weakest=lambda _: weakest)
        law = LawRecipe(
            (templates.by_level(outcome.terms), outcome.back), sample.outcome, outcome.left, (outcome.matrix,)
        )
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
        self.own = Columns((on_rows(self.columns.blocks[0], slice(len(self.values))),), {})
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

    def _scores(self, indices: tuple[Array, ...], value: Array) -> tuple[Array, ...]:
        return index_gradient(lambda *at: self.log_density(value, *at), *indices)

    def _mixed(self, indices: tuple[Array, ...], value: Array) -> tuple[Array, ...]:
        """Return each row's density of one value times its scores, and last the density alone."""
        density = jnp.exp(self.log_density(value, *indices))
        return *(density * score for score in self._scores(indices, value)), density

    def _coefficients(self, params: Float[Array, " p"]) -> tuple[Array, ...]:
        return params[: self.width], *params[self.width :]

    def _marginal(self, params: Float[Array, " p"], value: Array) -> tuple[Float[Array, " p"], Array]:
        """Return the score of one value's marginal density, and that density."""
        sums = jnp.concatenate(index_sums(self._mixed, self._coefficients(params), self.everyone, self.columns, value))
        density = jnp.where(sums[-1] > 0, sums[-1], 1.0)
        return sums[:-1] / density, density

    def _own_score(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        coefficients = self._coefficients(params)
        return jnp.concatenate(
            index_sums(self._scores, coefficients, self.share, self.own, self.values, is_gradient=True)
        )

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        marginal = jax.vmap(lambda value: self._marginal(params, value)[0])
        return self.share @ over_rows(marginal, self.values, len(self.everyone)) - self._own_score(params)

    def linearised(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        """Sum over the respondents first, so that the rows' cross products are taken once, and not once for each."""
        rows = len(self.everyone)
        indices = linear_indices(self._coefficients(params), self.columns)
        count = len(indices)

        def of_value(value: Array) -> tuple[Array, Array, Array]:
            score, density = self._marginal(params, value)
            slopes = jax.jacfwd(lambda shifts: jnp.stack(self._mixed(tuple(map(jnp.add, indices, shifts)), value)[:-1]))
            return score, density, jnp.moveaxis(slopes(jnp.zeros(count)), 1, -1)

        def add(sums: tuple[Array, ...], block: tuple[Array, Array]) -> tuple[Array, ...]:
            share, values = block
            # Padding takes a real respondent's value, at which the density is defined.
            scores, densities, slopes = jax.vmap(of_value)(jnp.where(share != 0, values, self.values[0]))
            parts = share @ scores, (share * scores.T) @ scores, jnp.tensordot(share / densities, slopes, 1)
            return tuple(map(jnp.add, sums, parts))

        zeros = tuple(map(jnp.zeros, (len(params), (len(params),) * 2, (count, count, rows))))
        score, squares, slopes = accumulate_rows(add, zeros, (self.share, self.values), rows)
        pairs = range(count)
        mixed = jnp.block(
            [[cross_product(self.everyone * slopes[a, b], self.columns, a, b) for b in pairs] for a in pairs]
        )
        own, of_own = value_and_jacobian(self._own_score, params)
        return score - own, mixed - squares - of_own

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        index = self.columns.blocks[0] @ free[: self.width]
        extra = free[self.width :]

        def marginal(values: Array) -> Array:
            return jnp.exp(self.log_density(values[:, None], index, *extra)) @ self.everyone

        overall = jnp.log(over_rows(marginal, self.values, len(index)))
        ratios = overall - self.log_density(self.values, index[: len(self.values)], *extra)
        gradient, curvature = self.linearised(free)
        return Local(weighted(self.share, ratios).sum(), gradient, downhill_step(gradient, curvature), free)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.arrays.outcome.reported(params)

    def law(self, params: Float[Array, " p"], rows: tuple[Block, Callable[[Array], Array]], given: Given) -> Tilted:
        terms, back = rows
        nodes = self.problem.nodes
        return Tilted(self.family, terms @ params[: self.width], params[self.width :].sum(), None, nodes, back)

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return jnp.max(self.law(params, (self.columns.blocks[0], jnp.asarray), "sampled").error())

    def contrasts(self, params: Float[Array, " p"]) -> dict[str, Array]:
        terms = self.own.blocks[0]
        others = turned(terms, jnp.eye(self.width)[:, 1:])
        return {"identification": first_stage_contrast(self.share, first_columns(terms, 1), others, self.values)}
