"""Chang and Kott's equations for more totals than coefficients, under any matrix that weighs the gaps."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasFreeWeights, HasMetric
from nmar_jax.core.solvers.bordered import Square, bordered_jacobian
from nmar_jax.core.solvers.descent import Local, Metric
from nmar_jax.core.solvers.moments import weighted_gaps
from nmar_jax.core.sums.index_sums import index_gradient, index_sums, weighted
from nmar_jax.core.system import RowUse
from nmar_jax.models.parts.auxiliaries import (
    AuxiliarySystem,
)

ABSURD_EXCESS = 4.0
"""A root whose weights stand for this many times the nonrespondents that there are is no solution."""


class SurplusCalibration(AuxiliarySystem, HasMetric, HasFreeWeights):
    """Calibration with more totals than coefficients: H' V^-1 gap = 0, where H is the gap's Jacobian (eq. 19).

    The parameters are gamma and the multipliers V^-1 gap, as in `core.solvers.moments`.
    """

    row_use = RowUse.MERGEABLE

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        assert metric is not None
        return weighted_gaps(self.gap, free, metric)

    def is_absurd(self, params: Float[Array, " p"]) -> Array:
        """Detect a root at which a few huge weights inflate V until any gap looks small, so that no total is fitted."""
        implied = weighted(self.share, self.response_odds(params)).sum()
        missing = 1 - self.share.sum()
        allowance: float | Array = 0.02
        if self.problem.population_size is not None:
            # Against a known size, sampling error is part of what seems to be missing.
            allowance += 4 * jnp.sqrt(jnp.abs(self.share @ self.respondent_weight) / self.size)
        return implied > ABSURD_EXCESS * jnp.maximum(missing, 0.0) + allowance

    def linearised(self, params: Float[Array, " p"]) -> tuple[Array, Square]:
        if not self.levels:
            return super().linearised(params)
        return bordered_jacobian(self.equations, params, jnp.zeros((self.levels, 0)))

    def sums(self, params: Float[Array, " p"], variance: Callable[..., Array], *factors: Array) -> tuple[Array, Array]:
        """Return H' multipliers, and the gap less V multipliers. A respondent adds `variance(odds, *factors)` to V."""
        link = self.link

        def per_unit(indices: tuple[Array, ...], factors: tuple[Array, ...]) -> tuple[Array, Array]:
            index, projection = indices
            odds = link.odds(index)
            (slope,) = index_gradient(link.odds, index)
            return slope * projection, 1 + odds - variance(odds, *factors) * projection

        coefficients = (self.whole(params), params[self.width :])
        stationarity, means = index_sums(per_unit, coefficients, self.share, self.columns, factors)
        return stationarity[: self.width], self.holding_idle(means - self.means, params[self.width :])
