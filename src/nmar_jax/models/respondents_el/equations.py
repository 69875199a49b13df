"""The equations of `RespondentsEL`, for each way of determining the response coefficients.

They have the form in `empirical_likelihood`, with equal shares for the r respondents, and with r / (N tau rho) in place
of 1 / rho. Each constraint on a sample mean adds its own multiplier.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasDeviance, HasOwnCovariance, HasOwnMasses
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.descent import Local, Metric
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.sums.index_sums import cross_product, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.smoothing import Smoother
from nmar_jax.core.system import PAIRS_PER_CELL, Multiplicity, Problem
from nmar_jax.data.targets import Targets
from nmar_jax.data.templates import Fixed
from nmar_jax.models.calibration import AfterCalibration
from nmar_jax.models.empirical_likelihood import MaximisedProfile, Profile, along_profile
from nmar_jax.models.parts.auxiliaries import AUXILIARY, RESPONSE, AuxiliaryArrays, HoldsVacantTotals
from nmar_jax.models.parts.response import respondents_score

BALANCING_STEPS = 6


@pytree
class ProfileArrays(AuxiliaryArrays):
    """The auxiliaries' arrays, with what the respondents' empirical likelihood needs for informative sampling."""

    smoother: Smoother | None
    """The kernel regression of the weights. None if they are used as they are."""
    is_shared: Fixed | None
    sample_targets: Targets | None
    calibration: Problem | None
    sample_size: Array | None
    """The size in eq. 3.14 if the design fixes it. Otherwise the size counts the listed and the `unlisted` units."""
    unlisted: Array | None
    profile_errors: bool = static()


class RespondentsProfile(Profile, HasOwnMasses):
    """The respondents' empirical likelihood, with its masses profiled out under (3.2) and (3.3)."""

    counts_nonrespondents = False
    arrays: ProfileArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        counts = multiplicity.responded
        smoother = self.arrays.smoother
        self.respondents = counts.sum()
        self.inverse_tau = self.respondent_weight
        if smoother is not None:
            self.inverse_tau = smoother.fitted(counts, self.respondent_weight)
        targets = self.arrays.sample_targets
        if targets is not None:
            self.sample_means = targets.under(self.multiplicity.sampled, 1.0)

    # These two are cheaper to compute in each step than to store for every replicate of a chunk.
    @property
    def likelihood_share(self) -> Float[Array, " r"]:
        return self.multiplicity.responded * (1 / self.respondents)

    @property
    def factor(self) -> Float[Array, " r"]:
        return self.inverse_tau * (self.respondents / self.size)

    @classmethod
    def cells(cls, problem: Problem) -> int:
        rows, smoother = len(problem.design_weight), problem.arrays.smoother
        if smoother is None:
            return rows
        # Replicates of the same rows share one kernel, and new data sets each have their own.
        is_shared = problem.arrays.is_shared
        if smoother.grid is None:
            return rows if is_shared else 32 * rows
        plan = smoother.grid.plan
        return max(rows if is_shared else 4 * rows, plan.cells * plan.nodes(len(smoother.points)) // 2)

    @classmethod
    def work(cls, problem: Problem) -> int:
        rows = len(problem.design_weight)
        return rows if problem.arrays.smoother is None else rows * max(1, rows // PAIRS_PER_CELL**2)

    def inverse_probabilities(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return weighted(self.multiplicity.responded, self.inverse_tau * (1 + self.response_odds(params)))

    def masses(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return weighted(self.likelihood_share, self.tilts(params))

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return the factors that give the weights of eq. 4.1, times the population size."""
        # The padding has later rows' weights, which may be zero.
        weight = jnp.where(self.respondent_weight > 0, self.respondent_weight, 1.0)
        return super().adjustments(params) * self.inverse_tau / weight


class Maximised(RespondentsProfile, MaximisedProfile, HoldsVacantTotals, HasOwnCovariance, HasDeviance):
    """The profile likelihood, maximised over the response coefficients (section 3.3.1)."""

    def starts(self) -> Float[Array, "s q"]:
        """Add a start further out on each side of the outcome's coefficient, at which the constraints can be met.

        At the plain starts they often can barely be met, or not at all, and a search then never sees that side.
        """
        plain = super().starts()
        return jnp.vstack([plain, jax.lax.map(self._balanced, 2 * plain[1:] - plain[0])])

    def _balanced(self, start: Float[Array, " q"]) -> Float[Array, " q"]:
        """Hold the outcome's terms, and let the others meet their own totals in (3.2) and (3.3) at equal masses."""
        link, width = self.link, self.width
        held = self.basis.in_outcome.T @ self.basis.in_outcome
        free = jnp.eye(width) - held
        projection = free @ cross_product(self.share, self.columns, RESPONSE, AUXILIARY)[:width]
        weight = self.likelihood_share * self.factor

        def gaps(gamma: Array) -> Array:
            sums = index_sums(lambda at, _: (None, 1 + link.odds(at[0])), (self.whole(gamma),), weight, self.columns)
            return projection @ (sums[0] - self.means)

        def step(_: int, gamma: Array) -> Array:
            value, jacobian = value_and_jacobian(gaps, gamma)
            change = -jnp.linalg.solve(jacobian @ free + held, value)
            return gamma + change / jnp.maximum(jnp.max(jnp.abs(change)), 1.0)

        found = jax.lax.fori_loop(0, BALANCING_STEPS, step, start)
        return jnp.where(jnp.isfinite(found).all(), found, start)

    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        if not self.arrays.profile_errors:
            return None
        inverse = jnp.linalg.inv(self.respondents * along_profile(self.linearised(params)[1], self.width)[1])
        to_user_scale = self.basis.to_user_scale[:, : self.width]
        return to_user_scale @ inverse @ to_user_scale.T

    def deviance(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        """Return minus twice the log-likelihood ratio, where the multipliers solve their equations."""
        return -2 * weighted(self.multiplicity.responded, jnp.log(self.tilts(params))).sum()


class Calibrated(AfterCalibration, RespondentsProfile):
    """Chang and Kott's parameters first, and then the multipliers (section 3.3.2)."""

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        value, multipliers = self.profiled(params[: self.width])
        return jnp.append(params, jnp.where(jnp.isfinite(value), multipliers, jnp.nan))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.append(self.first.equations(params[: -self.constraints]), self.stationarity(params)[1])


class ExpectedScoreProfile(RespondentsProfile, HoldsVacantTotals):
    """The missing-information equations (3.14), with the masses that meet the constraints at the same gamma."""

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        link = self.link
        gamma = self.whole(params)
        known = self.arrays.sample_size
        size = self.multiplicity.sampled.sum() + self.arrays.unlisted if known is None else known
        missing_per_respondent = size / self.respondents - 1
        (index,) = linear_indices((gamma,), self.columns)
        standing = weighted(self.masses(params), link.odds(index))
        (absent,) = index_gradient(link.log_complement, index)
        own = respondents_score(link, gamma, self.likelihood_share, self.columns)
        expected = weighted(standing, absent) @ self.columns.blocks[0] / standing.sum()
        return jnp.append((own + missing_per_respondent * expected)[: self.width], self.stationarity(params)[1])

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        value, multipliers = self.profiled(free)
        params = jnp.append(free, multipliers)
        gaps, jacobian = value_and_jacobian(self.equations, params)
        gaps = gaps[: self.width]
        slope = along_profile(jacobian, self.width)[1]
        length = jnp.where(jnp.isfinite(value), gaps @ gaps / 2, jnp.inf)
        return Local(length, gaps @ slope, -jnp.linalg.solve(slope, gaps), params)
