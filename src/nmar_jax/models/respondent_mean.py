"""The baseline that ignores nonresponse."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.solvers.descent import Local, Metric
from nmar_jax.core.system import Correction, System
from nmar_jax.data.sample import Sample
from nmar_jax.models.base import Model, Prepared, pose


@dataclass(frozen=True, kw_only=True)
class RespondentMean(Model):
    """Use the respondents' design weights, all raised by one factor so that they add up to the population size.

    This is the baseline that ignores nonresponse.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.RespondentMean()
        RespondentMean()
    """

    def _prepare(self, sample: Sample) -> Prepared:
        return Prepared(pose(CommonRate))


class CommonRate(System):
    """One response rate for all units. Its logarithm is the only parameter."""

    correction = Correction.ALL

    def starts(self) -> Float[Array, "1 1"]:
        return jnp.log(self.responded.sum() / self.size).reshape(1, 1)

    def equations(self, params: Float[Array, " 1"]) -> Float[Array, " 1"]:
        return params - self.starts()[0]

    def objective(self, free: Float[Array, " 1"], metric: Metric) -> Local:
        error = self.equations(free)
        return Local(error @ error / 2, error, -error, free)

    def response_odds(self, params: Float[Array, " 1"]) -> Float[Array, " r"]:
        return jnp.broadcast_to(jnp.expm1(-params), self.responded.shape)

    def reported(self, params: Float[Array, " 1"]) -> Float[Array, " 0"]:
        return params[:0]
