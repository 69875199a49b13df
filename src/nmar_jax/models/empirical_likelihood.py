"""The empirical likelihood of Qin, Leung and Shao (2002): Pfeffermann and Sikov (2011), eq. 9 and 10.

With design weights d, response probabilities rho, auxiliaries c (the constant first) and their means mu, eliminating
the masses and the overall response rate leaves the log-likelihood ratio

    N log(1 + b'mu) - sum over respondents of d log(1 + b'c / rho),

to be minimised over the multipliers b and maximised over the response coefficients. A respondent's weight is then
d (1 + b'mu) / (rho + b'c).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.descent import Local, downhill_step
from nmar_jax.core.el_dual import solve_dual
from nmar_jax.core.index_sums import index_gradient, index_sums
from nmar_jax.core.links import Link
from nmar_jax.core.newton import value_and_jacobian
from nmar_jax.data.sample import Sample
from nmar_jax.models.auxiliaries import AUXILIARY, AuxiliarySystem, set_up
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.response import as_link


@dataclass(frozen=True, kw_only=True)
class EmpiricalLikelihood(Model):
    """Maximise the empirical likelihood of the respondents, given the auxiliaries' means and the response rate.

    Args:
        response: The terms of the response model, which may use the outcome.
        auxiliary: The terms whose means the weights reproduce. With the constant, there must be at least as many as
            response parameters.
        link: "logit", "probit" or "cloglog".
    """

    response: str
    auxiliary: str
    link: str | Link = "logit"

    def __post_init__(self) -> None:
        as_link(self.link)

    def _prepare(self, sample: Sample) -> Prepared:
        return set_up(sample, self.response, self.auxiliary).prepared(QinLeungShao, self.link)


class QinLeungShao(AuxiliarySystem):
    """The parameters are gamma and b."""

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        """The gradient of minus the log-likelihood ratio, per unit of population."""
        link = self.link

        def log_denominator(index: Array, tilt: Array) -> Array:
            denominator = 1 + tilt * (1 + link.odds(index))
            # The derivative of a logarithm would not notice a negative mass.
            return jnp.log(denominator) * jnp.where(denominator > 0, 1.0, jnp.nan)

        gamma, multipliers = params[: self.width], params[self.width :]
        score, means = index_sums(
            lambda indices, _: index_gradient(log_denominator, *indices),
            (gamma, multipliers),
            self.share,
            self.columns,
            is_gradient=True,
        )
        return jnp.concatenate([score, means - self.means / (1 + multipliers @ self.means)])

    def objective(self, free: Float[Array, " q"], metric: None) -> Local:
        """Minus the profile log-likelihood ratio.

        It is an ordinary empirical likelihood, with a convex dual, for the estimating functions (R / rho - 1) and
        R (c - mu) / rho, where R indicates response. All nonrespondents share one row.
        """
        odds = self.response_odds(free)[:, None]
        respondents = jnp.hstack([odds, (1 + odds) * (self.columns.blocks[AUXILIARY] - self.means)[:, 1:]])
        nonrespondents = -jnp.eye(1, len(self.means))
        dual = solve_dual(jnp.vstack([respondents, nonrespondents]), jnp.append(self.share, 1 - self.share.sum()))
        multipliers = dual.params.at[0].add(-dual.params[1:] @ self.means[1:]) / (1 - dual.params[0])
        params = jnp.concatenate([free, multipliers])

        # At the dual's solution the profile's gradient needs no derivative of the multipliers.
        gradient, hessian = value_and_jacobian(self.equations, params)
        q = self.width
        curvature = hessian[:q, :q] - hessian[:q, q:] @ jnp.linalg.solve(hessian[q:, q:], hessian[q:, :q])
        value = jnp.where(dual.usable & (self.share.sum() < 1), -dual.value, jnp.inf)
        return Local(value, gradient[:q], downhill_step(gradient[:q], curvature), params)

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        multipliers, inverse = params[self.width :], 1 + self.response_odds(params)
        return inverse * (1 + multipliers @ self.means) / (1 + inverse * (self.columns.blocks[AUXILIARY] @ multipliers))
