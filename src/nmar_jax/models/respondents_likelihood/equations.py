"""The equations of `RespondentsLikelihood`, for each way of determining the response coefficients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core import abilities
from nmar_jax.core.abilities import HasConditionalVariance, HasFreeWeights, HasOwnSlack
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.small_jacobians import jacobian_in_turn
from nmar_jax.core.solvers.descent import Local, Metric, minimise, newton_descent
from nmar_jax.core.sums.cross_products import crossed, gram
from nmar_jax.core.sums.index_sums import cross_product, index_sums, weighted
from nmar_jax.core.sums.terms import Block, first_columns, is_by_level, joined
from nmar_jax.core.system import Multiplicity, Problem, Solutions
from nmar_jax.data.targets import Targets
from nmar_jax.models.calibration import AfterCalibration
from nmar_jax.models.parts.auxiliaries import AUXILIARY, RESPONSE
from nmar_jax.models.parts.outcome_and_response import (
    FREE,
    OUTCOME,
    Indices,
    Observed,
    OutcomeResponseArrays,
    OutcomeResponseSystem,
)


@pytree
class ConstrainedArrays(OutcomeResponseArrays):
    """The two models' arrays, with the targets of the response covariates (18a) and the outcome's predictors (18b)."""

    free_targets: Targets
    predictor_targets: Targets
    to_terms: Array
    """The matrix from the standardised outcome terms to those in (18b). The next does the same for coefficients."""
    to_coefficients: Array


@pytree
class CalibratedArrays(OutcomeResponseArrays):
    """The two models' arrays, with Chang and Kott's problem for the response coefficients (section 3.5)."""

    calibration: Problem


class RespondentsSystem(OutcomeResponseSystem, HasConditionalVariance):
    """A system in which the outcome model's parameters maximise the respondents' likelihood (eq. 12)."""

    def log_likelihood(self) -> Callable[[Indices, Observed], Array]:
        """Return the log-likelihood of a respondent's outcome, given that it responded (eq. 11), as a function."""
        joint = self.observed_log_likelihood()
        chance = self.chance(responds=True)
        return lambda at, seen: joint(at, seen) - jnp.log(chance(at, seen.outcome_map))

    def loss(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return -self.total(self.log_likelihood(), params, self.share, self.respondents, self.seen)

    def theta_equations(self, params: Float[Array, " p"]) -> Float[Array, " t"]:
        return -self.gradient(self.log_likelihood(), params, self.share, self.respondents, self.seen, "theta")[1]

    def constrained_columns(self, params: Float[Array, " p"]) -> Block:
        """Return the columns whose totals the weights reproduce."""
        return jnp.ones((len(self.share), 1))

    def combined_constraints(self, params: Float[Array, " p"], jacobian: Float[Array, "k q"]) -> Float[Array, "k q"]:
        """Return the combinations of the constraints that the solution meets exactly, given their Jacobian by gamma."""
        return jacobian

    def instrumental_slopes(self, params: Float[Array, " p"], values: Float[Array, "r k"]) -> Float[Array, "c k"]:
        """Return how the values' means move with the targets, to which the weights respond through gamma."""
        columns = self.constrained_columns(params)

        def means(gamma: Array) -> Array:
            weights = weighted(self.share, self.response_odds(params.at[: self.width].set(gamma)))
            return jnp.append(weights @ columns, weights @ values)

        gamma = params[: self.width]
        jacobian = jacobian_in_turn(means, gamma) if is_by_level(self.problem) else jax.jacfwd(means)(gamma)
        of_columns, of_values = jnp.split(jacobian, [columns.shape[1]])
        met = self.combined_constraints(params, of_columns)
        return met @ jnp.linalg.solve(of_columns.T @ met, of_values.T)

    def conditional_variance(
        self, params: Float[Array, " p"], values: Float[Array, "r k"], instrumental: bool = False
    ) -> Float[Array, " k"]:
        """Return the variance of the values' Horvitz-Thompson means over responses and outcomes, given the totals.

        Eq. 29 takes the residuals of least squares on the constrained columns. The `instrumental` ones are those that
        the estimator's own error is a sum of.
        """
        variance = weighted(self.share, self.respondent_weight * (1 + self.response_odds(params)) ** 2) / self.size
        columns = self.constrained_columns(params)
        if instrumental:
            slopes = self.instrumental_slopes(params, values)
        else:
            slopes = jnp.linalg.solve(gram(variance, columns), crossed(variance, columns, values))
        return variance @ (values - columns @ slopes) ** 2


class Unconstrained(RespondentsSystem, HasFreeWeights):
    """The respondents' likelihood (eq. 12), maximised over the response coefficients too."""

    solutions = Solutions(several_modes=True)
    has_constraints = False
    # With errors from 0.35 to 1, the normal interval covered in 8 of 13 simulated samples.
    firm_error = 0.2

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        # Without totals, nothing but the law's shape fixes the other coefficients, and every weight rests on them.
        self.watched = slice(self.width)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return -jnp.concatenate(self.gradient(self.log_likelihood(), params, self.share, self.respondents, self.seen))

    def starts(self) -> Float[Array, "s p"]:
        # Where response does not depend on the outcome, this likelihood is flat in all the response coefficients.
        return super().starts()[1:]

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        return newton_descent(self.loss(free), self.equations, free)


class Constrained(RespondentsSystem):
    """The respondents' likelihood, with response coefficients that solve (18a) and (18b)."""

    solutions = Solutions(least=0.0)
    arrays: ConstrainedArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.free_means = self.arrays.free_targets.under(self.sampled, self.size)
        self.predictor_means = self.arrays.predictor_targets.under(self.sampled, self.size)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        link = self.link
        arrays = self.arrays
        coefficients = self.coefficients(params[: self.width], self.theta(params))
        slopes = coefficients[len(coefficients) - self.outcome_terms.shape[1] :]

        def per_unit(indices: tuple[Array, ...], terms: Array) -> tuple[Array, ...]:
            return (1 + link.odds(Indices(indices[FREE], indices[OUTCOME], 0.0, indices[2:]).response(terms)),) * 2

        sums = index_sums(
            per_unit, (coefficients[FREE], None, *slopes), self.share, self.respondents.columns, self.outcome_terms
        )
        free = self.free_means
        predictors = self.predictor_means
        gaps = sums[FREE][: len(free)] - free
        rows = np.arange(len(free))
        if arrays.estimated[1]:
            rows = np.append(rows, len(sums[FREE]))
            beta = arrays.to_coefficients @ coefficients[OUTCOME]
            gaps = jnp.append(gaps, beta @ (sums[OUTCOME] @ arrays.to_terms - predictors) / jnp.linalg.norm(beta))
        return jnp.concatenate([gaps @ arrays.split[rows], self.theta_equations(params)])

    def constrained_columns(self, params: Float[Array, " p"]) -> Block:
        free, terms = self.respondents.columns.blocks
        to_terms = self.arrays.to_terms
        beta = self.arrays.to_coefficients @ self.theta(params)[: terms.shape[1]]
        free = first_columns(free, self.arrays.estimated[0])
        return joined(free, (terms @ (to_terms @ beta))[:, None]) if self.arrays.estimated[1] else free


class Calibrated(AfterCalibration, RespondentsSystem, HasOwnSlack):
    """Chang and Kott's parameters first, and then the outcome model's (section 3.5)."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.lacks_instrument = False

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        def objective(theta: Array, _: None) -> Local:
            loss = self.loss(jnp.append(params, theta))
            return newton_descent(loss, lambda at: self.theta_equations(jnp.append(params, at)), theta)

        found = minimise(objective, self.outcome.start, settled=lambda local: jnp.abs(local.step).max() < 1e-7)
        return jnp.append(params, jnp.where(found.usable, found.params, jnp.nan))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate([self.first.equations(params[: -len(self.outcome.start)]), self.theta_equations(params)])

    def slack(self, params: Float[Array, " p"], gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """Without surplus totals, let the instrument's total give way, since the first equations are then no scores."""
        if len(self.first.means) > self.width:
            return gradient
        products = cross_product(jax.lax.stop_gradient(self.share), self.first.columns, RESPONSE, AUXILIARY)
        direction = jnp.linalg.solve(products[: self.width], gradient[: self.width])
        return gradient.at[: self.width].set(direction / jnp.linalg.norm(direction))

    def constrained_columns(self, params: Float[Array, " p"]) -> Block:
        return self.first.columns.blocks[AUXILIARY]

    def combined_constraints(self, params: Float[Array, " p"], jacobian: Float[Array, "k q"]) -> Float[Array, "k q"]:
        metric = abilities.metric(self.first, params[: self.width])
        return jacobian if metric is None else metric @ jacobian
