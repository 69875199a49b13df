"""The arrays and the steps that every family of Heckman's model shares."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasOwnCovariance
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions import normal
from nmar_jax.core.solvers.descent import Local, Metric, minimise, newton_descent
from nmar_jax.core.sums.cross_products import gram
from nmar_jax.core.sums.index_sums import Columns
from nmar_jax.core.sums.terms import Block, joined
from nmar_jax.core.system import Multiplicity, Problem, RowUse, Solutions
from nmar_jax.models.parts.outcome import BackTransform
from nmar_jax.models.parts.thresholds import ThresholdArrays, ThresholdSystem

STARTING_RHO = (0.0, -0.6, 0.6, -0.97, 0.97)


@pytree
class HeckmanArrays(ThresholdArrays):
    """The probit's arrays, with the respondents' outcomes, and their response and outcome terms as two blocks."""

    columns: Columns
    values: Array
    classical: bool = static()


@pytree
class ImputedRows:
    """The terms of both models on the rows that are to be imputed."""

    response: Array
    terms: Array
    back: BackTransform
    is_exponential: bool = static()
    """Whether heavy tails meet an outcome that grows exponentially with the left side of its model."""


class HeckmanSystem(ThresholdSystem, HasOwnCovariance):
    """A system whose parameters are gamma, beta, any of the family's own, and last one for the correlation."""

    watched = slice(-1, None)
    row_use = RowUse.MERGEABLE
    arrays: HeckmanArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.columns, self.values = self.arrays.columns, self.arrays.values
        self.share = self.responded / self.size
        self.units = self.multiplicity.sampled.sum()

    def probit_objective(self, gamma: Float[Array, " q"], _: None = None) -> Local:
        return newton_descent(self.probit_loss(gamma), self.probit_equations, gamma)

    def second_step(self, gamma: Float[Array, " q"]) -> tuple[Block, Array, Array]:
        """Return the terms beside the inverse Mills ratio, their cross product, and minus the ratio's slope."""
        index = self.columns.blocks[0] @ self.basis.whole(gamma)
        ratio = normal.mills(index)
        terms = joined(self.columns.blocks[1], ratio[:, None])
        return terms, gram(self.share, terms), ratio * (ratio + index)


class MaximumLikelihood(HeckmanSystem):
    """The joint likelihood of the responses and the observed outcomes. The last parameter is the angle arctanh(rho)."""

    solutions = Solutions(several_modes=True)

    @abstractmethod
    def loss(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        """Return minus the log-likelihood per unit, whose gradient is `equations`."""

    def overshoot(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        """Return how far the parameters are beyond the edge, where a search that is still climbing has no maximum."""
        return jnp.abs(params[-1]) - 7.0

    def regressions(self, values: Float[Array, " r"]) -> tuple[Array, Array, Array]:
        """Return the probit's gamma, and for each starting rho the beta and sigma that it implies of normal values."""
        gamma = minimise(self.probit_objective, jnp.zeros(self.width), settled=self.settled, max_iterations=30).params
        _, square, slope = self.second_step(gamma)
        terms = self.columns.blocks[1]
        plain = jnp.linalg.solve(square[:-1, :-1], (self.share * values) @ terms)
        variance = self.share @ (values - terms @ plain) ** 2
        shift = jnp.linalg.solve(square[:-1, :-1], square[:-1, -1])

        def implied(rho: Array) -> tuple[Array, Array, Array]:
            sigma = jnp.sqrt(variance / (self.share @ (1 - rho**2 * slope)))
            return gamma, plain - rho * sigma * shift, sigma

        return jax.vmap(implied)(jnp.array(STARTING_RHO))

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        # A search ends once it is past the boundary. An infinite loss further out keeps one long step from ending it.
        overshoot = self.overshoot(free)
        local = newton_descent(jnp.where(overshoot < 0.4, self.loss(free), jnp.inf), self.equations, free)
        return local._replace(step=jnp.where(overshoot > 0, 0.0, local.step))

    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        if not self.arrays.classical:
            return None
        to_reported = jax.jacfwd(self.reported)(params)
        return to_reported @ jnp.linalg.solve(self.units * jax.jacfwd(self.equations)(params), to_reported.T)
