"""Chang and Kott's (2008) calibration, as in Pfeffermann and Sikov (2011), section 3.5."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.descent import Local, downhill_step
from nmar_jax.core.index_sums import cross_product, index_gradient, index_sums, weighted
from nmar_jax.core.links import LINKS
from nmar_jax.core.newton import value_and_jacobian
from nmar_jax.data.sample import Sample
from nmar_jax.errors import require_choice
from nmar_jax.models.auxiliaries import AUXILIARY, AuxiliarySystem, Setup, set_up
from nmar_jax.models.base import Model, Prepared


@dataclass(frozen=True, kw_only=True)
class Calibration(Model):
    """Choose the response model so that the weighted respondents reproduce the auxiliaries' totals.

    Args:
        response: The terms of the response model, which may use the outcome.
        auxiliary: The terms to calibrate. With the constant, there must be at least as many as response parameters.
        link: "logit", "probit" or "cloglog".
        weighting: How to weigh the gaps when they cannot all be closed: by their inverse covariance ("optimal"),
            or equally, in the auxiliaries' own units ("identity").
    """

    response: str
    auxiliary: str
    link: str = "logit"
    weighting: str = "optimal"

    def __post_init__(self) -> None:
        require_choice("link", self.link, LINKS)
        require_choice("weighting", self.weighting, ("optimal", "identity"))

    def _prepare(self, sample: Sample) -> Prepared:
        setup = set_up(sample, self.response, self.auxiliary)
        if setup.surplus == 0:
            return setup.prepared(ExactCalibration, self.link)
        # Least squares would return a number even for totals that are out of all reach.
        setup.require_reachable()
        if self.weighting == "optimal":
            return setup.prepared(OptimalCalibration, self.link, respondents={"variance": _variance_factors(setup)})
        # The identity on the user's scale is diagonal in this basis, so that its entries, which differ by many
        # orders of magnitude, are never added to each other.
        _, singular, rotation = np.linalg.svd(setup.scaling.matrix)
        variances = (singular / singular[setup.surplus - 1]) ** 2
        return setup.prepared(IdentityCalibration, self.link, rotation=rotation.T, shared={"variances": variances})


def _variance_factors(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """A respondent adds (w / rho) (w odds + e) c c' to the gap's covariance; these are w and e, rescaled.

    Against the full sample's totals only response is random, and e = 0. Against the population's, sampling is too,
    and e = w - 1. Weights below one are not inverse probabilities, so they get the with-replacement limit e = w.
    """
    sample = setup.sample
    weights = sample.weights[sample.respondents]
    excess = weights - (weights.min() >= 1) if setup.auxiliaries.known.any() else np.zeros_like(weights)
    scale = sample.counts[sample.respondents].sum() / sample.size
    return scale * weights, scale * excess


class ExactCalibration(AuxiliarySystem):
    """As many totals as coefficients: close every gap."""

    def equations(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        return self.gap(params)

    def objective(self, free: Float[Array, " q"], metric: None) -> Local:
        gap, jacobian = value_and_jacobian(self.gap, free)
        # The ridge keeps the step finite where the Jacobian is singular; the search then reports that.
        step = -jnp.linalg.solve(jacobian + 1e-15 * jnp.eye(self.width), gap)
        return Local(gap @ gap / 2, gap @ jacobian, step, free)


class SurplusCalibration(AuxiliarySystem):
    """More totals than coefficients: solve H' V^-1 gap = 0, where H is the gap's Jacobian (eq. 19).

    The parameters are gamma and the multipliers V^-1 gap. With both, every equation is a plain sum over units.
    """

    @abstractmethod
    def metric(self, free: Float[Array, " q"]) -> Float[Array, "k k"]:
        """V^-1."""

    def objective(self, free: Float[Array, " q"], metric: Float[Array, "k k"]) -> Local:
        gap, jacobian = value_and_jacobian(self.gap, free)
        multipliers = metric @ gap
        gradient = multipliers @ jacobian
        step = downhill_step(gradient, jacobian.T @ metric @ jacobian)
        return Local(gap @ multipliers / 2, gradient, step, jnp.concatenate([free, multipliers]))

    def sums(self, params: Float[Array, " p"], variance_factors: Any) -> tuple[Array, Array]:
        """H' multipliers; and the gap, less V multipliers if the factors of V are given."""
        link = self.link

        def per_unit(indices: tuple[Array, ...], factors: Any) -> tuple[Array, Array]:
            index, projection = indices
            odds, (slope,) = link.odds(index), index_gradient(link.odds, index)
            variance = 0.0 if factors is None else factors[0] * odds + factors[1]
            return slope * projection, (1 + odds) * (1 - variance * projection)

        coefficients = (params[: self.width], params[self.width :])
        stationarity, means = index_sums(per_unit, coefficients, self.share, self.columns, variance_factors)
        return stationarity, means - self.means


class OptimalCalibration(SurplusCalibration):
    # A wild solution can look good merely by inflating V.
    objective_ranks_solutions = False

    def metric(self, free: Float[Array, " q"]) -> Float[Array, "k k"]:
        odds, (weight, excess) = self.response_odds(free), self.problem.respondents["variance"]
        variance = weighted(self.share, (1 + odds) * (weight * odds + excess))
        return jnp.linalg.inv(cross_product(variance, self.columns, AUXILIARY, AUXILIARY))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate(self.sums(params, self.problem.respondents["variance"]))


class IdentityCalibration(SurplusCalibration):
    def metric(self, free: Float[Array, " q"]) -> Float[Array, "k k"]:
        # Tempered, or the descent would crawl along a razor-thin valley. The equations have the exact values.
        return jnp.diag(1 / jnp.maximum(self.problem.shared["variances"], 1e-3))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        variances = self.problem.shared["variances"]
        stationarity, gap = self.sums(params, None)
        return jnp.concatenate([stationarity, (gap - variances * params[self.width :]) / (1 + variances)])
