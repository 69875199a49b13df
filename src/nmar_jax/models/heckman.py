"""Heckman's (1979) selection model: a unit responds if w'gamma + v > 0, where v is correlated with its residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasOwnCovariance, HasOwnSlack, Staged
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.links import LINKS
from nmar_jax.core.distributions.selected import Selected, selected
from nmar_jax.core.solvers.descent import Local, minimise, newton_descent
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.sums.index_sums import Columns, index_sums, linear_indices, weighted
from nmar_jax.core.system import Multiplicity, Problem, RowUse, Solutions
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.errors import BoundaryWarning, require_choice, warn
from nmar_jax.models.abilities import Advice, Held, LawRecipe
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.outcome import Back, outcome_terms
from nmar_jax.models.parts.thresholds import (
    EXCLUSION,
    ThresholdArrays,
    ThresholdSystem,
    read_thresholds,
    require_full_sample,
    threshold_arrays,
)

STARTING_RHO = (0.0, -0.6, 0.6, -0.97, 0.97)
LARGEST_RHO = 0.995
"""A two-step rho is cut back to this where it has to be a correlation."""


@pytree
class HeckmanArrays(ThresholdArrays):
    """These arrays add the respondents' response terms and outcome terms, as two blocks, and their outcomes."""

    columns: Columns
    values: Array
    classical: bool = static()


class ImputedRows(NamedTuple):
    """These are the terms of both models on the rows that are to be imputed."""

    response: Array
    terms: Array
    back: Back


@dataclass(frozen=True, kw_only=True)
class Heckman(Model):
    """A linear outcome model and a probit response model whose residuals are jointly normal.

    Args:
        outcome: The model under full response, as in "log(wage) ~ exper + educ".
        response: The probit's terms, without the outcome. At least one should be absent from the outcome model.
        method: "ml" for the highest mode of the likelihood, or "two_step".
        errors: For the parameters: "design", or the "classical" ones that take the model to be true and the sample
            to be a simple random one.
    """

    outcome: str
    response: str
    method: str = "ml"
    errors: str = "design"

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("ml", "two_step"))
        require_choice("errors", self.errors, ("design", "classical"))

    def _prepare(self, sample: Sample) -> Prepared:
        require_full_sample(sample, "Heckman")
        outcome = outcome_terms(sample, self.outcome, "normal", sample.responding)
        passed = np.where(sample.active, sample.answered, -1)
        thresholds = read_thresholds(sample, "Heckman", self.response, passed, [None])
        response, by_likelihood = thresholds.response, self.method == "ml"
        arrays = HeckmanArrays(
            **vars(threshold_arrays(thresholds, outcome)),
            columns=templates.on("respondents", templates.blocks(response.terms, outcome.terms)),
            values=templates.on("respondents", outcome.values),
            classical=self.errors == "classical",
        )
        labels = [*response.labels, *outcome.labels, ("ancillary", "rho")]
        labels += [("ancillary", "inverse_mills")] * (not by_likelihood)
        log_likelihood = partial(_log_likelihood, sample, outcome.basis.unit)
        imputed = ImputedRows(response.terms, outcome.terms, outcome.back)
        return Prepared(
            pose(Likelihood if by_likelihood else TwoStep, arrays),
            labels,
            [len(labels) - 1],
            estimators=("imputation", "prediction", "weighting"),
            advice=Advice(
                EXCLUSION + " If rho runs to 1 or -1, try method='two_step'." * by_likelihood,
                explain_failure=thresholds.require_overlap,
                review=partial(_name_other_modes, log_likelihood) if by_likelihood else _check_rho,
                log_likelihood=log_likelihood if by_likelihood else None,
            ),
            law=LawRecipe(imputed, sample.outcome, outcome.left, (response.matrix, outcome.matrix)),
            bootstraps=("unconditional",),
            held=Held([labels.index(("ancillary", "rho"))], is_correlation=True),
        )


def _log_likelihood(sample: Sample, unit: float, solution: Solution) -> float:
    """Return the log-likelihood of the outcome model's left side, with the weights scaled to average one."""
    scale = sample.counts[sample.active].sum() / sample.mass.sum()
    return -scale * float(solution.value * sample.size + sample.mass[sample.responding].sum() * math.log(unit))


def _name_other_modes(log_likelihood: Callable[[Solution], float], _: np.ndarray, solutions: list[Solution]) -> None:
    def described(solution: Solution) -> str:
        return f"{log_likelihood(solution):.2f} (rho {math.tanh(solution.params[-1]):.2f})"

    best, *others = solutions
    if modes := [described(other) for other in others if other.usable]:
        warn(
            f"The likelihood has more than one mode. This fit is the highest, with log-likelihood {described(best)}; "
            f"there is also {' and '.join(modes)}. Several modes often mean that the residuals are far from normal."
        )
    if edges := [other for other in others if other.value < best.value - 1e-9 and abs(other.params[-1]) > 3]:
        warn(
            f"The log-likelihood rises to {described(edges[0])} at the edge, without a maximum there. This fit is the "
            f"highest mode inside, at {described(best)}. Check the outcome's scale, and compare method='two_step'.",
            BoundaryWarning,
        )


def _check_rho(reported: np.ndarray, _: list[Solution]) -> None:
    if abs(rho := float(reported[-2])) > 1:
        warn(
            f"The two-step rho is {rho:.6g}, outside [-1, 1], so the model fits badly. Imputations raise sigma until "
            f"rho is {LARGEST_RHO} in size. {EXCLUSION} Or use method='ml'.",
            BoundaryWarning,
        )


class HeckmanSystem(ThresholdSystem, HasOwnCovariance):
    """Both of Heckman's estimators have the parameters gamma, beta, log sigma, and one for the correlation."""

    watched = slice(-1, None)
    row_use = RowUse.MERGEABLE
    arrays: HeckmanArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.columns, self.values = self.arrays.columns, self.arrays.values
        self.share = self.responded / self.size
        self.units = multiplicity.sampled.sum()

    def coefficients(self, params: Float[Array, " p"]) -> tuple[Array, ...]:
        return params[: self.width], params[self.width : -2], params[-2], params[-1]

    def spread(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        """Return sigma, and a rho that is a correlation."""
        return jnp.exp(params[-2]), jnp.tanh(params[-1])

    def probit_objective(self, gamma: Float[Array, " q"], _: None = None) -> Local:
        return newton_descent(self.probit_loss(gamma), self.probit_equations, gamma)

    def second_step(self, gamma: Float[Array, " q"]) -> tuple[Array, Array, Array]:
        """Return the terms beside the inverse Mills ratio, their cross product, and minus the ratio's slope."""
        index = self.columns.blocks[0] @ gamma
        ratio = normal.mills(index)
        terms = jnp.column_stack([self.columns.blocks[1], ratio])
        return terms, (self.share * terms.T) @ terms, ratio * (ratio + index)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        index, mean, *_ = linear_indices(self.coefficients(params), self.columns)
        sigma, rho = self.spread(params)
        given_outcome = (index + rho * (self.values - mean) / sigma) / jnp.sqrt(1 - rho**2)
        return LINKS["probit"].odds(jnp.maximum(given_outcome, -30))

    def shared_parameters(self, params: Float[Array, " p"]) -> Array:
        gamma = self.basis.to_user_scale @ params[: self.width]
        return jnp.append(gamma, self.outcome.reported(params[self.width : -1]))

    def law(self, params: Float[Array, " p"], rows: ImputedRows, given: Given) -> Selected:
        (gamma, beta, *_), (sigma, rho), (response, terms, back) = self.coefficients(params), self.spread(params), rows
        if given == "sampled":
            return selected(terms @ beta, sigma, back)
        sign = 1.0 if given == "responded" else -1.0
        return selected(terms @ beta, sigma, back, sign * (response @ gamma)[:, None], -sign * rho * sigma)


def _respondent(values: Array, index: Array, mean: Array, log_sigma: Array, angle: Array) -> Array:
    """Return the log-likelihood, where rho is tanh(angle)."""
    residual = (values - mean) * jnp.exp(-log_sigma)
    selection = normal.log_cdf(index * jnp.cosh(angle) + residual * jnp.sinh(angle))
    return selection - residual**2 / 2 - log_sigma - normal.LOG_ROOT_TWO_PI


def _respondent_scores(values: Array, index: Array, mean: Array, log_sigma: Array, angle: Array) -> tuple[Array, ...]:
    """Return the scores of `_respondent`. They are written out, to stay small when differentiated again."""
    precision, cosh, sinh = jnp.exp(-log_sigma), jnp.cosh(angle), jnp.sinh(angle)
    residual = (values - mean) * precision
    ratio = normal.mills(index * cosh + residual * sinh)
    pull = residual - ratio * sinh
    return ratio * cosh, pull * precision, pull * residual - 1, ratio * (index * sinh + residual * cosh)


class Likelihood(HeckmanSystem):
    """This system maximises the joint normal likelihood of the responses and the observed outcomes."""

    solutions = Solutions(several_modes=True)

    def starts(self) -> Float[Array, "s p"]:
        """Return the probit, and for each rho the regression that it implies."""
        gamma = minimise(self.probit_objective, jnp.zeros(self.width), settled=self.settled, max_iterations=30).params
        terms, square, slope = self.second_step(gamma)
        plain = jnp.linalg.solve(square[:-1, :-1], (self.share * self.values) @ terms[:, :-1])
        variance = self.share @ (self.values - terms[:, :-1] @ plain) ** 2
        shift = jnp.linalg.solve(square[:-1, :-1], square[:-1, -1])

        def start(rho: Array) -> Array:
            sigma = jnp.sqrt(variance / (self.share @ (1 - rho**2 * slope)))
            return jnp.hstack([gamma, plain - rho * sigma * shift, jnp.log(sigma), jnp.arctanh(rho)])

        return jax.vmap(start)(jnp.array(STARTING_RHO))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        def scores(indices: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
            return _respondent_scores(values, *indices)

        sums = index_sums(scores, self.coefficients(params), self.share, self.columns, self.values, is_gradient=True)
        by_gamma = self.probit_equations(params[: self.width], sides=1) - sums[0]
        return jnp.concatenate([by_gamma, *(-s for s in sums[1:])])

    def objective(self, free: Float[Array, " p"], metric: Array | None) -> Local:
        own = weighted(self.share, _respondent(self.values, *linear_indices(self.coefficients(free), self.columns)))
        # Beyond this rho is one to within 1e-6, and a search that is still climbing has no maximum to find.
        value = jnp.where(jnp.abs(free[-1]) < 7.5, self.probit_loss(free[: self.width], sides=1) - own.sum(), jnp.inf)
        return newton_descent(value, self.equations, free)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.append(self.shared_parameters(params), jnp.tanh(params[-1]))

    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        if not self.arrays.classical:
            return None
        to_reported = jax.jacfwd(self.reported)(params)
        return to_reported @ jnp.linalg.solve(self.units * jax.jacfwd(self.equations)(params), to_reported.T)


class TwoStep(HeckmanSystem, Staged, HasOwnSlack):
    """This system fits the probit, then regresses on the inverse Mills ratio too, whose coefficient comes last."""

    def starts(self) -> Float[Array, "1 q"]:
        return jnp.zeros((1, self.width))

    def objective(self, free: Float[Array, " q"], metric: Array | None) -> Local:
        return self.probit_objective(free)

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        terms, square, slope = self.second_step(params)
        found = jnp.linalg.solve(square, (self.share * self.values) @ terms)
        variance = self.share @ ((self.values - terms @ found) ** 2 + found[-1] ** 2 * slope) / self.share.sum()
        return jnp.hstack([params, found[:-1], jnp.log(variance) / 2, found[-1]])

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        def per_unit(indices: tuple[Array, ...], values: Array) -> tuple[Array | None, ...]:
            index, mean, log_sigma, coefficient = indices
            ratio = normal.mills(index)
            residual = values - mean - coefficient * ratio
            variance = residual**2 + coefficient**2 * ratio * (ratio + index)
            return None, -residual, 1 - variance * jnp.exp(-2 * log_sigma), -residual * ratio

        sums = index_sums(per_unit, self.coefficients(params), self.share, self.columns, self.values)
        return jnp.concatenate([self.probit_equations(params[: self.width]), *sums])

    def slack(self, params: Float[Array, " p"], gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """With rho fixed, the inverse Mills ratio is an offset, and its normal equation is dropped."""
        return jnp.zeros_like(params).at[-1].set(1.0)

    def spread(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        sigma = jnp.maximum(jnp.exp(params[-2]), jnp.abs(params[-1]) / LARGEST_RHO)
        return sigma, params[-1] / sigma

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        rho = params[-1] * jnp.exp(-params[-2])
        return jnp.hstack([self.shared_parameters(params), rho, self.outcome.unit * params[-1]])

    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        """Return the covariance of Heckman (1979) and Greene (1981), who give none for sigma and rho."""
        if not self.arrays.classical:
            return None
        gamma, coefficient = params[: self.width], params[-1]
        terms, square, slope = self.second_step(gamma)
        probit = jnp.linalg.inv(self.units * jax.jacfwd(self.probit_equations)(gamma))
        bread, variance = jnp.linalg.inv(square), jnp.exp(2 * params[-2]) - coefficient**2 * slope
        through = coefficient * bread @ (self.share * slope * terms.T) @ self.columns.blocks[0]
        own = bread @ (self.share * variance * terms.T) @ terms @ bread / self.units + through @ probit @ through.T
        covariance = jnp.block([[probit, probit @ through.T], [through @ probit, own]])
        to_reported = jnp.delete(jax.jacfwd(self.reported)(params), len(params) - 2, axis=1)
        return (to_reported @ covariance @ to_reported.T).at[-3:-1].set(jnp.nan).at[:, -3:-1].set(jnp.nan)
