"""The empirical likelihood of Qin, Leung and Shao (2002): Pfeffermann and Sikov (2011), eq. 9 and 10.

With design weights d, response probabilities rho, auxiliaries c (the constant first) and their means mu, eliminating
the masses and the overall response rate leaves the log-likelihood ratio

    N log(1 + b'mu) - sum over respondents of d log(1 + b'c / rho),

to be minimised over the multipliers b and maximised over the response coefficients. A respondent's weight is then
d (1 + b'mu) / (rho + b'c).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasOwnUnits, WarmStarts
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.solvers.descent import Local, WarmObjective, downhill_step
from nmar_jax.core.solvers.el_dual import solve_dual
from nmar_jax.core.solvers.elimination import eliminate
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.sums.index_sums import index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.system import Multiplicity, Problem, RowUse, Solutions
from nmar_jax.data.sample import Sample
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.auxiliaries import AUXILIARY, AuxiliarySystem, set_up
from nmar_jax.models.parts.response import as_link

MANY_CONSTRAINTS = 24

SLOWEST_RATE = 0.3
"""Steps with an old Jacobian are given up unless each is at most this share of the last."""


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
        setup = set_up(sample, self.response, self.auxiliary)
        return setup.prepared(QinLeungShao, setup.arrays(self.link))


class Hint(NamedTuple):
    """A hint is what one point of a descent tells the next about the multipliers."""

    slope: Float[Array, "k q"]
    """How they move with gamma."""
    curvature: Float[Array, "k k"]
    """Their own block of the Jacobian."""


def _predicted(gamma: Float[Array, " q"], near: Local) -> Float[Array, " k"]:
    return near.params[len(gamma) :] + near.hint.slope @ (gamma - near.params[: len(gamma)])


def along_profile(jacobian: Float[Array, "p p"], q: int) -> tuple[Float[Array, "k q"], Float[Array, "q q"]]:
    """Return the slopes by gamma of the multipliers, as they keep solving their equations, and of the first q."""
    slope = eliminate(jacobian[q:, q:], -jacobian[q:, :q]).solution
    return slope, jacobian[:q, :q] + jacobian[:q, q:] @ slope


class Profile(AuxiliarySystem):
    """This is the profile likelihood of eq. 9 and 10. Its parameters begin with gamma and end with the multipliers."""

    sample_means: Array | None = None
    counts_nonrespondents = True
    """If so, their mass makes 1 + b'mu positive. Otherwise it may be negative, along with every denominator."""
    solutions = Solutions(least=0.0)

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.constraints = sum(block.shape[1] for block in self.columns.blocks[AUXILIARY:])

    @property
    def likelihood_share(self) -> Float[Array, " r"]:
        return self.share

    @property
    def factor(self) -> float | Array:
        """Each respondent's 1 / rho is multiplied by this."""
        return 1.0

    def coefficients(self, params: Float[Array, " p"]) -> tuple[Array, ...]:
        gamma, multipliers = self.whole(params), params[-self.constraints :]
        if self.sample_means is None:
            return gamma, multipliers
        multipliers, more = jnp.split(multipliers, [len(self.means)])
        return gamma, multipliers, more, -more @ self.sample_means

    def stationarity(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        """Return the gradient of minus the log-likelihood ratio per unit: by gamma, and by the multipliers."""
        link, coefficients = self.link, self.coefficients(params)

        level = 1 + coefficients[AUXILIARY] @ self.means
        sign = 1.0 if self.counts_nonrespondents else jnp.where(level > 0, 1.0, -1.0)

        def gradient(indices: tuple[Array, ...], values: tuple[Array | float, Array | float]) -> tuple[Array, ...]:
            def log_denominator(*at: Array) -> Array:
                denominator = values[1] * _denominator(link, values[0], *at)
                # The derivative of a logarithm would not notice a negative mass.
                return jnp.log(denominator) * jnp.where(denominator > 0, 1.0, jnp.nan)

            return index_gradient(log_denominator, *indices)

        score, means, *more = index_sums(
            gradient, coefficients, self.likelihood_share, self.columns, (self.factor, sign), is_gradient=True
        )
        score, gaps = score[: self.width], means - self.means / level
        return score, gaps if self.sample_means is None else jnp.append(gaps, more[0] - more[1] * self.sample_means)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate(self.stationarity(params))

    def profiled(self, gamma: Float[Array, " q"], near: Local | None = None) -> tuple[Array, Array]:
        """Return minus the profile log-likelihood ratio (infinite if the constraints fail), and the multipliers.

        It is an ordinary empirical likelihood, with a convex dual, for the estimating functions (R / rho - 1) and
        R (c - mu) / rho, where R indicates response. All nonrespondents share one row. Given a point `near`, the
        dual starts from the multipliers that it predicts, and gives up once the value is above that point's.
        """
        inverse, share = 1 + self.response_odds(gamma), self.likelihood_share
        scaled, across = self.factor * inverse, self.columns.across
        rows = [scaled - 1, scaled * (across[AUXILIARY][1:] - self.means[1:, None])]
        if self.sample_means is not None:
            rows.append(inverse * (across[-1] - self.sample_means[:, None]))
        silent = jnp.where(share.sum() < 1 - 1e-12, 1 - share.sum(), 0.0)
        guess, floor = None, jnp.asarray(-jnp.inf)
        if near is not None:
            predicted = _predicted(gamma, near)
            level = predicted[: len(self.means)] @ self.means
            guess, floor = predicted.at[0].set(level) / (1 + level), -near.value - 1e-12
        functions = jnp.hstack([jnp.vstack(rows), -jnp.eye(self.constraints, 1)]).T
        dual = solve_dual(functions, jnp.append(share, silent), guess, floor)
        shifted = dual.params.at[0].add(-dual.params[1 : len(self.means)] @ self.means[1:])
        feasible = dual.usable & (share.sum() < 1 + 1e-12)
        return jnp.where(feasible, -dual.value, jnp.inf), shifted / (1 - dual.params[0])

    def objective(self, free: Float[Array, " q"], metric: Array | None) -> Local:
        return self.local(free, None)

    def local(self, free: Float[Array, " q"], near: Local | None) -> Local:
        return self.local_at(free, *self.profiled(free, near))

    def local_at(self, free: Float[Array, " q"], value: Array, multipliers: Float[Array, " k"]) -> Local:
        q, params = self.width, jnp.concatenate([free, multipliers])
        # At the dual's solution the profile's gradient needs no derivative of the multipliers.
        gradient, hessian = value_and_jacobian(self.equations, params)
        slope, curvature = along_profile(hessian, q)
        # The second term is zero but for the multipliers' error, which a flat profile would magnify.
        gradient = gradient[:q] + gradient[q:] @ slope
        step = downhill_step(gradient, curvature)
        return Local(value, gradient, step, params, Hint(slope, hessian[q:, q:]))

    def tilts(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return each respondent's mass over its share."""
        coefficients = self.coefficients(params)
        denominator = _denominator(self.link, self.factor, *linear_indices(coefficients, self.columns))
        return (1 + coefficients[AUXILIARY] @ self.means) / denominator

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self.tilts(params) * (1 + self.response_odds(params))


class MaximisedProfile(Profile, WarmStarts):
    """This profile's own maximum is the estimate, so each step of a descent can predict the multipliers."""

    def warm_objective(self) -> WarmObjective:
        q, k = self.width, self.constraints
        hint = Hint(jnp.zeros((k, q)), jnp.zeros((k, k)))
        blank = Local(jnp.zeros(()), jnp.zeros(q), jnp.zeros(q), jnp.zeros(q + k), hint)
        return WarmObjective(self.local, blank)


class QinLeungShao(MaximisedProfile, HasOwnUnits):
    """This system maximises the profile of eq. 9 and 10, with the design weights as its shares."""

    row_use = RowUse.MERGEABLE

    def balanced(self, jacobian: Float[Array, "p p"]) -> Float[Array, "p p"]:
        """The score and the multipliers are of the order of the response rate, which for volunteers is tiny."""
        scale = self.share.sum() ** jnp.where(jnp.arange(len(jacobian)) < self.width, -0.5, 0.5)
        return jacobian * jnp.outer(scale, scale)

    def warm_objective(self) -> WarmObjective:
        usual = super().warm_objective()
        return usual._replace(function=self.frugal_local) if self.constraints >= MANY_CONSTRAINTS else usual

    def frugal_local(self, free: Float[Array, " q"], near: Local) -> Local:
        """Do as `local`, but correct the multipliers by the last point's Jacobian, so the dual is rarely needed."""
        start, jacobian = _predicted(free, near), near.hint.curvature
        multipliers, solved = _chord(lambda at: self.equations(jnp.append(free, at))[self.width :], start, jacobian)

        def at_multipliers() -> tuple[Array, Array]:
            tilts, level = self.tilts(jnp.append(free, multipliers)), 1 + multipliers @ self.means
            return -weighted(self.share, jnp.log(tilts)).sum() - (1 - self.share.sum()) * jnp.log(level), multipliers

        return self.local_at(free, *jax.lax.cond(solved, at_multipliers, lambda: self.profiled(free, near)))


def _chord(gaps: Callable[[Array], Array], start: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return a root by steps with a fixed negative definite Jacobian, and whether it is reached."""
    # The ridge is for a rare level that a resample lacks, which makes the Jacobian singular.
    inverse = jnp.linalg.inv(jacobian - 1e-6 * jnp.eye(len(start)))

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, last, rate = state
        step = -inverse @ gaps(point)
        length = jnp.linalg.norm(step)
        return point + step, length, jnp.where(jnp.isfinite(length), jnp.maximum(rate, length / last), jnp.inf)

    # The first point of a descent has no Jacobian yet.
    first = start, jnp.asarray(jnp.inf), jnp.where(jnp.any(jacobian != 0), 0.0, jnp.inf)
    point, _, rate = jax.lax.while_loop(lambda state: (state[1] > 1e-7) & (state[2] < SLOWEST_RATE), iterate, first)
    return point, rate < SLOWEST_RATE


def _denominator(link: Link, factor: Array | float, index: Array, tilt: Array, *of_sample_means: Array) -> Array:
    return 1 + sum(of_sample_means, factor * tilt) * (1 + link.odds(index))
