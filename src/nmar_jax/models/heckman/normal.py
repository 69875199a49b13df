"""The equations of Heckman's (1979) model with normal residuals, by likelihood and in two steps."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasOwnSlack, Staged
from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.links import LINKS
from nmar_jax.core.distributions.selected import Selected, selected
from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.sums.cross_products import crossed, gram
from nmar_jax.core.sums.index_sums import index_sums, linear_indices, weighted
from nmar_jax.models.heckman.system import STARTING_RHO, HeckmanSystem, ImputedRows, MaximumLikelihood

LARGEST_RHO = 0.995
"""A two-step rho is cut back to this where it has to be a correlation."""


class NormalSystem(HeckmanSystem):
    """What both estimators share. The parameters are gamma, beta, log sigma, and one for the correlation."""

    def coefficients(self, params: Float[Array, " p"]) -> tuple[Array, ...]:
        return self.basis.whole(params[: self.width]), params[self.width : -2], params[-2], params[-1]

    def spread(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        """Return sigma, and a rho that is a correlation."""
        return jnp.exp(params[-2]), jnp.tanh(params[-1])

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        index, mean, *_ = linear_indices(self.coefficients(params), self.columns)
        sigma, rho = self.spread(params)
        given_outcome = (index + rho * (self.values - mean) / sigma) / jnp.sqrt(1 - rho**2)
        return LINKS["probit"].odds(jnp.maximum(given_outcome, -30))

    def shared_parameters(self, params: Float[Array, " p"]) -> Array:
        gamma = self.basis.reported(params[: self.width])
        return jnp.append(gamma, self.outcome.reported(params[self.width : -1]))

    def law(self, params: Float[Array, " p"], rows: ImputedRows, given: Given) -> Selected:
        (gamma, beta, *_), (sigma, rho) = self.coefficients(params), self.spread(params)
        mean = rows.terms @ beta
        back = rows.back
        if given == "sampled":
            return selected(mean, sigma, back)
        sign = 1.0 if given == "responded" else -1.0
        return selected(mean, sigma, back, sign * (rows.response @ gamma)[:, None], -sign * rho * sigma)


def _respondent(values: Array, index: Array, mean: Array, log_sigma: Array, angle: Array) -> Array:
    """Return the log-likelihood, where rho is tanh(angle)."""
    residual = (values - mean) * jnp.exp(-log_sigma)
    selection = normal.log_cdf(index * jnp.cosh(angle) + residual * jnp.sinh(angle))
    return selection - residual**2 / 2 - log_sigma - normal.LOG_ROOT_TWO_PI


def _respondent_scores(values: Array, index: Array, mean: Array, log_sigma: Array, angle: Array) -> tuple[Array, ...]:
    """Return the scores of `_respondent`. They are written out, to stay small when differentiated again."""
    precision = jnp.exp(-log_sigma)
    cosh = jnp.cosh(angle)
    sinh = jnp.sinh(angle)
    residual = (values - mean) * precision
    ratio = normal.mills(index * cosh + residual * sinh)
    pull = residual - ratio * sinh
    return ratio * cosh, pull * precision, pull * residual - 1, ratio * (index * sinh + residual * cosh)


class NormalLikelihood(NormalSystem, MaximumLikelihood):
    """The joint normal likelihood of the responses and the observed outcomes."""

    def starts(self) -> Float[Array, "s p"]:
        gamma, beta, sigma = self.regressions(self.values)
        return jnp.column_stack([gamma, beta, jnp.log(sigma), jnp.arctanh(jnp.array(STARTING_RHO))])

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        def scores(indices: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
            return _respondent_scores(values, *indices)

        sums = index_sums(scores, self.coefficients(params), self.share, self.columns, self.values, is_gradient=True)
        by_gamma = self.probit_equations(params[: self.width], sides=1) - sums[0][: self.width]
        return jnp.concatenate([by_gamma, *(-s for s in sums[1:])])

    def loss(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        own = weighted(self.share, _respondent(self.values, *linear_indices(self.coefficients(params), self.columns)))
        return self.probit_loss(params[: self.width], sides=1) - own.sum()

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        # Beyond this rho is one to within 1e-6, and a search that is still climbing has no maximum to find.
        return newton_descent(jnp.where(jnp.abs(free[-1]) < 7.5, self.loss(free), jnp.inf), self.equations, free)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.append(self.shared_parameters(params), jnp.tanh(params[-1]))


class TwoStep(NormalSystem, Staged, HasOwnSlack):
    """The probit, and then a regression that includes the inverse Mills ratio, whose coefficient comes last."""

    def starts(self) -> Float[Array, "1 q"]:
        return jnp.zeros((1, self.width))

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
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
        bread = jnp.linalg.inv(square)
        variance = jnp.exp(2 * params[-2]) - coefficient**2 * slope
        through = coefficient * bread @ crossed(self.share * slope, terms, self.columns.blocks[0])[:, : self.width]
        own = bread @ gram(self.share * variance, terms) @ bread / self.units + through @ probit @ through.T
        covariance = jnp.block([[probit, probit @ through.T], [through @ probit, own]])
        to_reported = jnp.delete(jax.jacfwd(self.reported)(params), len(params) - 2, axis=1)
        return (to_reported @ covariance @ to_reported.T).at[-3:-1].set(jnp.nan).at[:, -3:-1].set(jnp.nan)
