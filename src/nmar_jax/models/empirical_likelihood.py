"""The empirical likelihood of Qin, Leung and Shao (2002): Pfeffermann and Sikov (2011), eq. 9 and 10.

With design weights d, response probabilities rho, auxiliaries c (the constant first) and their means mu, eliminating
the masses and the overall response rate leaves the log-likelihood ratio

    N log(1 + b'mu) - sum over respondents of d log(1 + b'c / rho),

to be minimised over the multipliers b and maximised over the response coefficients. A respondent's weight is then
d (1 + b'mu) / (rho + b'c).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasOwnUnits, WarmStarts
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.bordered import Square, bordered_jacobian, solve, split
from nmar_jax.core.solvers.descent import Local, Metric, WarmObjective, downhill_step
from nmar_jax.core.solvers.el_dual import solve_dual
from nmar_jax.core.sums.cross_products import Centred, gram
from nmar_jax.core.sums.index_sums import index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.terms import Terms, joined, summed
from nmar_jax.core.system import Multiplicity, Problem, RowUse, Solutions
from nmar_jax.core.variance.recounted import SolvesByLevel
from nmar_jax.data.sample import Sample
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.auxiliaries import AUXILIARY, AuxiliarySystem, WidensAuxiliaries, set_up

MANY_CONSTRAINTS = 24
"""From this many constraints on, a descent tries the chord method for the multipliers before solving the dual."""

SLOWEST_RATE = 0.3
"""Steps with an old Jacobian are given up unless each is at most this share of the last."""


@dataclass(frozen=True, kw_only=True)
class EmpiricalLikelihood(Model):
    """Maximise the empirical likelihood of the respondents, given the auxiliaries' means and the response rate.

    This is Qin, Leung and Shao's (2002) estimator: eq. 9 and 10 of Pfeffermann and Sikov (2011).

    Args:
        response: The terms of the response model, which may use the outcome.
        auxiliary: The terms whose means the weights reproduce. With the constant, there must be at least as many as
            response parameters.
        link: "logit", "probit" or "cloglog".

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
        >>> round(nj.fit(model, survey).mean().estimate)
        4874
    """

    response: str
    auxiliary: str
    link: LinkName | Link = "logit"

    def _prepare(self, sample: Sample) -> Prepared:
        setup = set_up(sample, self.response, self.auxiliary, absorb=True)
        return setup.prepared(QinLeungShao, setup.arrays(self.link))


class Hint(NamedTuple):
    """What one point of a descent knows that helps the next to find its multipliers."""

    slope: Float[Array, "k q"]
    """The multipliers' derivative by gamma."""
    curvature: Any
    """The multipliers' own block of the Jacobian, if the chord method needs it, and otherwise None."""


def _predicted(gamma: Float[Array, " q"], near: Local) -> Float[Array, " k"]:
    """Predict the multipliers at gamma, linearly from a nearby point."""
    return near.params[len(gamma) :] + near.hint.slope @ (gamma - near.params[: len(gamma)])


def along_profile(jacobian: Square, q: int) -> tuple[Float[Array, "k q"], Float[Array, "q q"]]:
    """Return the derivatives by gamma of the multipliers and of the first q equations, as the others stay solved."""
    own, beside, below, of_multipliers = split(jacobian, q)
    slope = solve(of_multipliers, -below).solution
    return slope, own + beside @ slope


class Profile(AuxiliarySystem):
    """The profile likelihood of eq. 9 and 10. Its parameters begin with gamma and end with the multipliers."""

    sample_means: Array | None = None
    counts_nonrespondents = True
    """If true, the nonrespondents' mass makes 1 + b'mu positive. Otherwise it and every denominator may be negative."""
    solutions = Solutions(least=0.0)
    uses_chord = False

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.constraints = sum(block.shape[1] for block in self.columns.blocks[AUXILIARY:])

    @property
    def likelihood_share(self) -> Float[Array, " r"]:
        """Each respondent's weight in the log-likelihood."""
        return self.share

    @property
    def factor(self) -> float | Array:
        """The factor that multiplies each respondent's 1 / rho."""
        return 1.0

    def coefficients(self, params: Float[Array, " p"]) -> tuple[Array, ...]:
        """Return the coefficients of each block of columns, in the order that `index_sums` takes."""
        gamma = self.whole(params)
        multipliers = params[-self.constraints :]
        if self.sample_means is None:
            return gamma, multipliers
        multipliers, more = jnp.split(multipliers, [len(self.means)])
        return gamma, multipliers, more, -more @ self.sample_means

    def stationarity(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        """Return the gradient of minus the log-likelihood ratio per unit: by gamma, and by the multipliers."""
        link = self.link
        coefficients = self.coefficients(params)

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
        score = score[: self.width]
        gaps = self.holding_idle(means - self.means / level, coefficients[AUXILIARY])
        return score, gaps if self.sample_means is None else jnp.append(gaps, more[0] - more[1] * self.sample_means)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate(self.stationarity(params))

    def profiled(self, gamma: Float[Array, " q"], near: Local | None = None) -> tuple[Array, Array]:
        """Return minus the profile log-likelihood ratio (infinite if the constraints fail), and the multipliers.

        It is an ordinary empirical likelihood, with a convex dual, for the estimating functions R c / rho - mu, where R
        indicates response. Their multipliers are b / (1 + b'mu). Given a point `near`, the dual starts from the
        multipliers that it predicts, and gives up once the value is above that point's.
        """
        share = self.likelihood_share
        missing_share = jnp.where(share.sum() < 1 - 1e-12, 1 - share.sum(), 0.0)
        guess = None
        floor = jnp.asarray(-jnp.inf)
        if near is not None:
            predicted = _predicted(gamma, near)
            guess = predicted / (1 + predicted[: len(self.means)] @ self.means)
            floor = -near.value - 1e-12
        dual = solve_dual(
            self._estimating_functions(gamma), jnp.append(share, missing_share), guess, floor, self.arrays.idle
        )
        feasible = dual.usable & (share.sum() < 1 + 1e-12)
        multipliers = dual.params / (1 - dual.params[: len(self.means)] @ self.means)
        return jnp.where(feasible, -dual.value, jnp.inf), multipliers

    def _estimating_functions(self, gamma: Float[Array, " q"]) -> Array | Centred:
        """Return them with a row for each respondent, and a last one that all the nonrespondents share."""
        inverse = jnp.where(self.present, 1 + self.response_odds(gamma), 0.0)
        auxiliaries = self.columns.blocks[AUXILIARY]
        if isinstance(auxiliaries, Terms) and self.sample_means is None:
            return Centred(auxiliaries.scaled(self.factor * inverse).resized(len(inverse) + 1), self.means)
        if isinstance(auxiliaries, Terms):
            assert self.sample_means is not None
            sampled = self.columns.blocks[-1]
            centred = summed([sampled, Terms(jnp.ones((1, len(sampled))), (), -self.sample_means[None])])
            both = joined(auxiliaries.scaled(self.factor * inverse), centred.scaled(inverse))
            return Centred(both.resized(len(inverse) + 1), jnp.pad(self.means, (0, len(self.sample_means))))
        across = self.columns.across
        rows = jnp.pad(self.factor * inverse * across[AUXILIARY], ((0, 0), (0, 1))) - self.means[:, None]
        if self.sample_means is None:
            return rows.T
        return jnp.vstack([rows, jnp.pad(inverse * (across[-1] - self.sample_means[:, None]), ((0, 0), (0, 1)))]).T

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        return self.local(free, None)

    def local(self, free: Float[Array, " q"], near: Local | None) -> Local:
        return self.local_at(free, *self.profiled(free, near))

    def local_at(self, free: Float[Array, " q"], value: Array, multipliers: Float[Array, " k"]) -> Local:
        """Return the profile's value, gradient and Newton step, given the multipliers that solve the dual."""
        q = self.width
        params = jnp.concatenate([free, multipliers])
        # At the dual's solution the profile's gradient needs no derivative of the multipliers.
        gradient, hessian = self.linearised(params)
        slope, curvature = along_profile(hessian, q)
        # The second term is zero but for the multipliers' error, which a flat profile would magnify.
        gradient = gradient[:q] + gradient[q:] @ slope
        step = downhill_step(gradient, curvature)
        return Local(value, gradient, step, params, Hint(slope, split(hessian, q)[-1] if self.uses_chord else None))

    def tilts(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return each respondent's mass over its share."""
        coefficients = self.coefficients(params)
        denominator = _denominator(self.link, self.factor, *linear_indices(coefficients, self.columns))
        return (1 + coefficients[AUXILIARY] @ self.means) / denominator

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self.tilts(params) * (1 + self.response_odds(params))


class MaximisedProfile(Profile, WarmStarts, SolvesByLevel):
    """A profile whose maximum is the estimate, so that each step of a descent can predict the next multipliers."""

    def linearised(self, params: Float[Array, " p"]) -> tuple[Array, Square]:
        if not self.levels:
            return super().linearised(params)
        # The levels' multipliers meet only in log(1 + b'mu).
        coupling = self.means[-self.levels :, None] / (1 + params[self.width :] @ self.means)
        return bordered_jacobian(self.equations, params, coupling)

    def through_own_level(self, params: Array, by_params: Float[Array, " p"], by_scale: Array) -> Multiplicity:
        """Use the Jacobian's diagonal alone, and leave out 1 + b'mu, by which a multiplier scales every weight."""
        level = 1 + params[self.width :] @ self.means
        ratios = jnp.where(
            self.present, self.factor * self.tilts(params) * (1 + self.response_odds(params)) / level, 0.0
        )
        diagonal = gram(self.likelihood_share * ratios**2, self.columns.blocks[AUXILIARY]).diagonal
        slopes = by_params[-self.levels :] - by_scale * self.means[-self.levels :] / level
        direction = jnp.pad(slopes / jnp.where(diagonal > 0, diagonal, jnp.inf), (len(self.means) - self.levels, 0))
        counts = self.multiplicity.responded
        each = self.likelihood_share / jnp.where(counts != 0, counts, 1.0)
        targets = self.gap_derivative(params[: self.width])
        return targets._replace(responded=each * ratios, sampled=targets.sampled / level, centre=None).along(direction)

    def warm_objective(self) -> WarmObjective:
        q = self.width
        k = self.constraints
        hint = Hint(jnp.zeros((k, q)), jnp.zeros((k, k)) if self.uses_chord else None)
        blank = Local(jnp.zeros(()), jnp.zeros(q), jnp.zeros(q), jnp.zeros(q + k), hint)
        return WarmObjective(self.local, blank)


class QinLeungShao(MaximisedProfile, HasOwnUnits, WidensAuxiliaries):
    """The profile of eq. 9 and 10, with the design weights as the weights of the log-likelihood."""

    row_use = RowUse.MERGEABLE

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.uses_chord = self.constraints >= MANY_CONSTRAINTS and not self.levels

    def units(self, count: int) -> Float[Array, " count"]:
        """Rescale the score and the multipliers, which are as small as the response rate: tiny, for volunteers."""
        return self.share.sum() ** jnp.where(jnp.arange(count) < self.width, -0.5, 0.5)

    def warm_objective(self) -> WarmObjective:
        usual = super().warm_objective()
        return usual._replace(function=self.chord_local) if self.uses_chord else usual

    def chord_local(self, free: Float[Array, " q"], near: Local) -> Local:
        """Do as `local`, but correct the multipliers by the last point's Jacobian, so the dual is rarely needed."""
        start = _predicted(free, near)
        jacobian = near.hint.curvature
        multipliers, solved = _chord(lambda at: self.equations(jnp.append(free, at))[self.width :], start, jacobian)

        def at_multipliers() -> tuple[Array, Array]:
            tilts = self.tilts(jnp.append(free, multipliers))
            level = 1 + multipliers @ self.means
            return -weighted(self.share, jnp.log(tilts)).sum() - (1 - self.share.sum()) * jnp.log(level), multipliers

        return self.local_at(free, *jax.lax.cond(solved, at_multipliers, lambda: self.profiled(free, near)))


def _chord(gaps: Callable[[Array], Array], start: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return a root by the chord method, with a fixed negative definite Jacobian, and whether it is reached."""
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
    """Return 1 + b'c / rho, given the response index and the `tilt` b'c. Constraints on sample means add to b'c."""
    return 1 + sum(of_sample_means, factor * tilt) * (1 + link.odds(index))
