"""The equations of the bivariate probit with selection (Van de Ven and Van Praag 1981).

The outcome is one if x'beta + e > 0, and is seen if w'gamma + v > 0. Both residuals are standard normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from nmar_jax.core.abilities import Given
from nmar_jax.core.distributions import bivariate_normal, normal
from nmar_jax.core.distributions.families import Bernoulli
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.sums.index_sums import index_sums, linear_indices, weighted
from nmar_jax.models.heckman.system import STARTING_RHO, ImputedRows, MaximumLikelihood


class Probit(Bernoulli):
    """The Bernoulli family with a probit link."""

    def link(self, mean: float) -> float:
        return float(ndtri(mean))

    def loss(self, index: Array, value: Array | np.ndarray) -> Array:
        return -normal.log_cdf(index * (2 * value - 1))

    def atoms(self, index: Array, extra: Array, nodes: int) -> tuple[Array, Array]:
        return jnp.arange(2.0)[:, None] + jnp.zeros_like(index), normal.cdf(jnp.stack([-index, index]))

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        return jax.random.bernoulli(key, normal.cdf(index)).astype(index.dtype)


def _respondent(values: Array, index: Array, mean: Array, angle: Array) -> Array:
    """Return the log of the chance of responding with this outcome."""
    sign = 2 * values - 1
    return bivariate_normal.log_cdf(index, sign * mean, sign * angle)


def _respondent_scores(indices: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
    index, mean, angle = indices
    sign = 2 * values - 1
    by_index, by_mean, by_angle = bivariate_normal.scores(index, sign * mean, sign * angle)
    return by_index, sign * by_mean, sign * by_angle


def _log_chance(values: Array, index: Array, mean: Array, angle: Array) -> Array:
    """Return the log of the chance of responding, given the outcome."""
    return _respondent(values, index, mean, angle) - normal.log_cdf((2 * values - 1) * mean)


class BernoulliLikelihood(MaximumLikelihood):
    """The bivariate probit's likelihood. The parameters are gamma, beta and the angle arctanh(rho)."""

    def coefficients(self, params: Float[Array, " p"]) -> tuple[Array, Array, Array]:
        return self.basis.whole(params[: self.width]), params[self.width : -1], params[-1]

    def starts(self) -> Float[Array, "s p"]:
        """Return the regressions of a linear probability model, on the scale of a probit."""
        share = self.share @ self.values / self.share.sum()
        threshold = jax.scipy.special.ndtri(share)
        height = normal.density(threshold)
        gamma, beta, _ = self.regressions(threshold + (self.values - share) / height)
        # A linear probability model's residuals are wider than the latent ones, and so are its corrections.
        beta += (beta - beta[0]) * (height / jnp.sqrt(share * (1 - share)) - 1)
        return jnp.column_stack([gamma, beta, np.arctanh(STARTING_RHO)])

    def loss(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        own = weighted(self.share, _respondent(self.values, *linear_indices(self.coefficients(params), self.columns)))
        return self.probit_loss(params[: self.width], sides=1) - own.sum()

    def overshoot(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        # Beyond a correlation of 0.999, this likelihood is flat but for kinks.
        return jnp.abs(params[-1]) - 3.8

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        coefficients = self.coefficients(params)
        sums = index_sums(_respondent_scores, coefficients, self.share, self.columns, self.values, is_gradient=True)
        by_gamma = self.probit_equations(params[: self.width], sides=1) - sums[0][: self.width]
        return jnp.concatenate([by_gamma, -sums[1], -sums[2]])

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        log_chance = _log_chance(self.values, *linear_indices(self.coefficients(params), self.columns))
        return jnp.expm1(-jnp.maximum(log_chance, -450.0))

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        gamma, beta, angle = self.coefficients(params)
        return jnp.hstack([self.basis.to_user_scale @ gamma, self.outcome.coefficients(beta), jnp.tanh(angle)])

    def law(self, params: Float[Array, " p"], rows: ImputedRows, given: Given) -> Tilted:
        gamma, beta, angle = self.coefficients(params)
        sign = 1.0 if given == "responded" else -1.0
        index = sign * (rows.response @ gamma)
        mean = rows.terms @ beta

        def chance(values: Array) -> Array:
            return jnp.exp(_log_chance(values, index, mean, sign * angle))

        return Tilted(Probit(), mean, jnp.zeros(()), None if given == "sampled" else chance, 2, rows.back)
