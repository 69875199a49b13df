"""The equations of the selection model with bivariate t residuals (Marchenko and Genton 2012).

Given the outcome's residual e, that of response is rho e plus a t with one more degree of freedom, whose squared scale
is (1 - rho^2) (df + e^2) / (df + 1).
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given
from nmar_jax.core.distributions import student
from nmar_jax.core.distributions.laws import Tilted
from nmar_jax.core.distributions.quadrature import MOST_HERMITE
from nmar_jax.core.distributions.student import Student
from nmar_jax.core.sums.index_sums import index_sums, linear_indices, weighted
from nmar_jax.errors import NmarError
from nmar_jax.models.heckman.system import STARTING_RHO, ImputedRows, MaximumLikelihood
from nmar_jax.models.parts.outcome import BackTransform

STARTING_DF = 8.0

SMALLEST_DF, LARGEST_DF = 0.5, 1000.0
"""A search that leaves this range has no maximum to find."""

NODES = 192

LOWEST, HIGHEST = -25.0, 250.0
"""How far from its centre the log of an outcome may lie, short of rounding or overflow on the way there and back."""


def _bound(residual: Array, index: Array, df: Array, angle: Array) -> tuple[Array, Array]:
    """Return the response index given the outcome, in units of its scale, and the factor that heavy tails add."""
    factor = jnp.sqrt((df + 1) / (df + residual**2))
    return factor * (index * jnp.cosh(angle) + residual * jnp.sinh(angle)), factor


def _log_chance(values: Array, index: Array, mean: Array, log_sigma: Array, log_df: Array, angle: Array) -> Array:
    """Return the log of the chance of responding, given the outcome."""
    df = jnp.exp(log_df)
    return student.log_cdf(_bound((values - mean) * jnp.exp(-log_sigma), index, df, angle)[0], df + 1)


def _respondent_scores(indices: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
    index, mean, log_sigma, log_df, angle = indices
    precision = jnp.exp(-log_sigma)
    df = jnp.exp(log_df)
    cosh = jnp.cosh(angle)
    sinh = jnp.sinh(angle)
    residual = (values - mean) * precision
    bound, factor = _bound(residual, index, df, angle)
    spread = df + residual**2
    ratio, selection_by_df = student.cdf_scores(bound, df + 1)
    density_by_residual, density_by_df = student.density_scores(residual, df)
    pull = ratio * (bound * residual / spread - factor * sinh) - density_by_residual
    by_df = density_by_df + selection_by_df + ratio * bound * (1 / (df + 1) - 1 / spread) / 2
    by_angle = ratio * factor * (index * sinh + residual * cosh)
    return ratio * factor * cosh, pull * precision, pull * residual - 1, df * by_df, by_angle


def _nonrespondent_scores(indices: tuple[Array, ...], _: None) -> tuple[Array, ...]:
    index = indices[0]
    df = jnp.exp(indices[1])
    ratio, by_df = student.cdf_scores(-index, df)
    return -ratio, df * by_df


@dataclass(frozen=True, kw_only=True)
class SelectedStudent(Tilted):
    """A t law times the chance of responding, or of not responding. It has only the moments below `df`."""

    family: Student
    outcome: BackTransform
    is_exponential: bool
    selection: tuple[Array, Array] | None
    """The index and the angle of the event that the law is conditional on."""

    def untilted(self) -> "SelectedStudent":
        return replace(self, tilt=None, selection=None)

    def atoms(self, *, smooth: bool, at_least: int = MOST_HERMITE) -> tuple[Array, Array]:
        values, weights = super().atoms(smooth=smooth, at_least=at_least)
        if self.is_exponential:
            # The last atom stands for the whole tail, so that a mean which does not exist cannot look plausible.
            values = jnp.clip(values.at[-1].set(jnp.inf), LOWEST / self.outcome.unit, HIGHEST / self.outcome.unit)
        return values, weights

    def draw(self, key: Array) -> Array:
        """Draw the residual of response from its truncated law, and then the outcome's given that."""
        if self.selection is None:
            return super().draw(key)
        index, angle = self.selection
        df = self.family.df
        key, latent_key = jax.random.split(key)
        share = jax.random.uniform(latent_key, index.shape, minval=1e-17) * jnp.exp(student.log_cdf(index, df))
        latent = -self.family.quantile(share)
        scale = jnp.exp(self.extra)
        log_spread = self.extra + jnp.log((df + latent**2) / (df + 1)) / 2 - jnp.log(jnp.cosh(angle))
        return Student(df + 1).sample(key, self.index + scale * jnp.tanh(angle) * latent, log_spread)

    def mean(self) -> Array:
        if self.is_exponential:
            raise NmarError(
                "With t residuals on a log scale, the outcome itself has no finite expectation to impute. Use "
                "estimator='weighting', quantiles, the mean of its log, or imputation by draws."
            )
        df = self.family.df
        power = self.outcome.power
        if power != 1:
            return jnp.where(df > (power or 1), super().mean(), jnp.nan)
        shift = jnp.zeros(())
        if self.selection is not None:
            index, angle = self.selection
            ratio = jnp.exp(student.log_density(index, df) - student.log_cdf(index, df))
            shift = jnp.tanh(angle) * (df + index**2) / (df - 1) * ratio
        mean = self.outcome.centre + self.outcome.unit * (self.index + jnp.exp(self.extra) * shift)
        return jnp.where(df > 1, mean, jnp.nan)


class StudentLikelihood(MaximumLikelihood):
    """The likelihood with t residuals. The parameters are gamma, beta, log sigma, log df and arctanh(rho)."""

    def coefficients(self, params: Float[Array, " p"]) -> tuple[Array, ...]:
        return self.basis.whole(params[: self.width]), params[self.width : -3], params[-3], params[-2], params[-1]

    def starts(self) -> Float[Array, "s p"]:
        """Return the normal model's starts, scaled so that the residuals keep their variances."""
        gamma, beta, sigma = self.regressions(self.values)
        scale = math.sqrt(1 - 2 / STARTING_DF)
        last = np.full(len(STARTING_RHO), math.log(STARTING_DF)), np.arctanh(STARTING_RHO)
        return jnp.column_stack([gamma / scale, beta, jnp.log(scale * sigma), *last])

    def loss(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        indices = linear_indices(self.coefficients(params), self.columns)
        df = jnp.exp(params[-2])
        own = Student(df).log_density(self.values, indices[1], indices[2]) + _log_chance(self.values, *indices)
        missing = student.log_cdf(-linear_indices([self.basis.whole(params[: self.width])], self.missing)[0], df)
        return -weighted(self.share, own).sum() - weighted(self.missing_share, missing).sum()

    def overshoot(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        by_df = jnp.maximum(params[-2] - math.log(LARGEST_DF), math.log(SMALLEST_DF) - params[-2])
        return jnp.maximum(super().overshoot(params), by_df)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        coefficients = self.coefficients(params)
        own = index_sums(_respondent_scores, coefficients, self.share, self.columns, self.values, is_gradient=True)
        shared = coefficients[0], params[-2]
        by_gamma, by_df = index_sums(_nonrespondent_scores, shared, self.missing_share, self.missing, is_gradient=True)
        return -jnp.concatenate([(own[0] + by_gamma)[: self.width], own[1], own[2], own[3] + by_df, own[4]])

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        log_chance = _log_chance(self.values, *linear_indices(self.coefficients(params), self.columns))
        return jnp.expm1(-jnp.maximum(log_chance, -450.0))

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        gamma, outcome = self.basis.reported(params[: self.width]), self.outcome.reported(params[self.width : -2])
        return jnp.hstack([gamma, outcome, jnp.tanh(params[-1]), jnp.exp(params[-2])])

    def law(self, params: Float[Array, " p"], rows: ImputedRows, given: Given) -> SelectedStudent:
        gamma, beta, log_sigma, log_df, angle = self.coefficients(params)
        sign = 1.0 if given == "responded" else -1.0
        index = sign * (rows.response @ gamma)
        mean = rows.terms @ beta
        df = jnp.exp(log_df)

        def chance(values: Array) -> Array:
            bound = _bound((values - mean) * jnp.exp(-log_sigma), index, df, sign * angle)[0]
            log_cdf = student.tabulated_log_cdf if bound.size > student.TABLE_SIZE else student.log_cdf
            return jnp.exp(log_cdf(bound, df + 1))

        law = SelectedStudent(
            family=Student(df),
            index=mean,
            extra=log_sigma,
            tilt=chance,
            nodes=NODES,
            outcome=rows.back,
            is_exponential=rows.is_exponential,
            selection=(index, sign * angle),
        )
        return law.untilted() if given == "sampled" else law
