"""The probits, and the EM iteration within each stratum (Hinde and Chambers, eq. 4 to 24)."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasSurplus, Integrates, Staged
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions import normal, orthant
from nmar_jax.core.distributions.selected import UNBOUNDED, Selected, selected
from nmar_jax.core.small_jacobians import through_jacobian
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.solvers.fixed_point import follow
from nmar_jax.core.sums.group_terms import group_grams, group_indices, group_totals
from nmar_jax.core.sums.groups import group_sums, outer, solve_each
from nmar_jax.core.sums.index_sums import Columns, row_by_row
from nmar_jax.core.sums.terms import Block, Terms, joined
from nmar_jax.core.system import Multiplicity, Problem, Solutions
from nmar_jax.models.parts.grouping import Modelled
from nmar_jax.models.parts.outcome import BackTransform
from nmar_jax.models.parts.thresholds import ThresholdArrays, ThresholdSystem

Pooling = Literal["across", "within", "common_slopes"]

LARGEST_CORRELATION = 0.99
"""A cap on the outcome's correlation with its latent variables. In a small stratum EM often creeps toward one."""


@pytree
class StratifiedArrays(ThresholdArrays):
    """The probits' arrays, with the data of the regressions (eq. 20 to 22). `missing` marks the nonrespondents'."""

    respondents: Modelled
    missing_terms: Block
    missing_stratum: Array
    strata: int = static()
    causes: int = static()
    pooling: Pooling = static()
    exact: bool = static()
    df_correction: bool = static()
    weighted_probit: bool = static()
    weighted_em: bool = static()
    rho: Assumed | None = None
    """Fixed values of Heckman's rho, which all strata then share in place of an omega of their own."""
    to_causes: Array | None = None
    """The matrix that takes those values to each cause's rho."""


class ImputedRows(NamedTuple):
    """Both models' terms, the stratum and the cause of the rows that are to be imputed (eq. 24)."""

    response: Block
    terms: Block
    stratum: Array
    cause: Array
    back: BackTransform


def latent_moments(nodes: int, residual: Array, bounds: Array, correlations: Array) -> tuple[Array, Array]:
    """Return a respondent's latent means and covariance, given its scaled residual. No nodes gives eq. 7 and 8."""
    centre = correlations * residual[:, None]
    if nodes:
        mean, covariance = orthant.moments(*orthant.given_factor(bounds.T, correlations.T, residual), nodes)
        return centre + mean.T, covariance.T
    spread = jnp.sqrt(1 - correlations**2)
    limit = (bounds - centre) / spread
    ratio = normal.mills(limit)
    return centre - spread * ratio, (spread**2 * (1 - ratio * (ratio + limit)))[..., None] * jnp.eye(bounds.shape[1])


class HindeChambers(ThresholdSystem, Staged, Integrates, HasSurplus):
    """The probits, then eq. 20 to 22 in each stratum for beta, omega and log(sigma^2 - omega'omega) / 2."""

    # A stratum's equations often have several solutions, and the estimator is the one that EM reaches from omega = 0.
    solutions = Solutions(continued=False)
    arrays: StratifiedArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        kept, response, self.terms, self.values, self.stratum = self.arrays.respondents
        assert response is not None
        self.response = response
        self.columns = Columns((response,), {})
        self.is_wide = isinstance(response, Terms), isinstance(self.terms, Terms)
        self.weight = kept * self.responded / self.size
        self.missing_weight = self.missing_share
        self.share = self.weight
        if not self.arrays.weighted_probit:
            counts = self.multiplicity.sampled / self.multiplicity.sampled.sum()
            self.missing_share = counts.at[self.arrays.absent].get(mode="fill", fill_value=0.0)
            self.share = kept * multiplicity.responded / self.multiplicity.sampled.sum()
        if not self.arrays.weighted_em:
            self.weight, self.missing_weight = self.equal_within_strata(kept * multiplicity.responded)

        self.both = joined(self.terms, self.values[:, None])
        self.total, count = (self.sums(kept, weight) for weight in (self.weight, multiplicity.responded))
        self.products = (
            group_grams(self.weight, self.both, self.stratum, self.arrays.strata) / self.total[:, None, None]
        )
        self.inflation = count / (count - self.terms.shape[1]) if self.arrays.df_correction else 1.0
        self.early = self.arrays.causes * self.width
        # A simulated data set may have a stratum or a cause that the model lacks.
        strata = jnp.append(self.stratum, self.arrays.missing_stratum)
        causes = self.cause * (self.missing_share != 0)
        self.is_known = jnp.all(strata < self.arrays.strata) & jnp.all(causes < self.arrays.causes)

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return len(problem.arrays.respondents.kept) * problem.arrays.causes * 8 * max(1, problem.nodes // 4)

    def equal_within_strata(self, counts: Float[Array, " r"]) -> tuple[Array, Array]:
        """Return respondents' and nonrespondents' shares if each had its stratum's N_h / n_h (eq. 12 and 13)."""
        absent = self.multiplicity.sampled.at[self.arrays.absent].get(mode="fill", fill_value=0.0)
        stratum = jnp.append(self.stratum, self.arrays.missing_stratum)
        units, shares = jnp.append(counts, absent), jnp.append(self.weight, self.missing_weight)
        size, total = (jax.ops.segment_sum(part, stratum, self.arrays.strata) for part in (units, shares))
        equal = units * (total / jnp.where(size != 0, size, 1.0))[stratum]
        return equal[: len(counts)], equal[len(counts) :]

    def sums(self, values: Array, weight: Array) -> Array:
        return group_sums(weight, values, self.stratum, self.arrays.strata)

    def means(self, values: Float[Array, "r a b"]) -> Float[Array, "h a b"]:
        return self.sums(values, self.weight) / self.total[:, None, None]

    def split(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        return self.probits(params), params[self.early :].reshape(self.arrays.strata, -1)

    def probits(self, params: Array) -> Float[Array, "k columns"]:
        return jax.vmap(self.basis.whole)(params[: self.early].reshape(-1, self.width))

    def unpacked(self, theta: Float[Array, "h d"]) -> tuple[Array, Array, Array]:
        """Return each stratum's beta, omega and sigma."""
        beta, omega = jnp.split(theta[:, :-1], [self.terms.shape[1]], axis=1)
        return beta, omega, jnp.sqrt(jnp.sum(omega**2, axis=1) + jnp.exp(2 * theta[:, -1]))

    def latent_products(
        self, gamma: Float[Array, "k q"], theta: Float[Array, "h d"], nodes: int
    ) -> tuple[Array, Array]:
        """Return each stratum's expected products of the latent variables: with the terms and outcome, and together."""
        method = partial(HindeChambers._latent_products, nodes=nodes)
        return through_jacobian(method, self, gamma, theta, is_wide=self.is_wide)

    def _latent_products(self, gamma: Array, theta: Array, nodes: int) -> tuple[Array, Array]:
        beta, omega, sigma = self.unpacked(theta)
        residual = (self.values - group_indices(self.terms, beta, self.stratum)) / sigma[self.stratum]
        counted = self.weight != 0
        rows = jnp.where(counted, residual, 0.0), jnp.where(counted[:, None], self.response @ gamma.T, 1.0)
        mean, covariance = row_by_row(partial(latent_moments, nodes), *rows, (omega / sigma[:, None])[self.stratum])
        own = self.means(covariance + outer(mean, mean))
        if not isinstance(self.both, Terms):
            return self.means(outer(mean, self.both)), own
        totals = [group_totals(self.weight * cause, self.both, self.stratum, self.arrays.strata) for cause in mean.T]
        return jnp.stack(totals, axis=1) / self.total[:, None, None], own

    def surplus_gaps(self, params: Float[Array, " p"]) -> Float[Array, " 1"]:
        """With rho fixed, return its score: how far the residuals still go with the latent variables."""
        assert self.arrays.to_causes is not None
        gamma, theta = self.split(params)
        beta, omega, sigma = self.unpacked(theta)
        crossed, own = self.latent_products(gamma, theta, self.problem.nodes)
        fitted = jnp.einsum("hkb,hb->hk", crossed[..., :-1], beta) + jnp.einsum("hkl,hl->hk", own, omega)
        return self.total / sigma @ (crossed[..., -1] - fitted) @ self.arrays.to_causes

    def em_change(self, gamma: Float[Array, "k q"], theta: Float[Array, "h d"], nodes: int) -> Float[Array, "h d"]:
        """Return the change from one pass of eq. 20 to 22, a regression on the terms and the latent variables."""
        beta, omega, _ = self.unpacked(theta)
        crossed, own = self.latent_products(gamma, theta, nodes)
        if self.arrays.rho is not None:
            return self.with_rho_fixed(crossed, omega) - theta
        square = jnp.block([[self.products[:, :-1, :-1], crossed[..., :-1].mT], [crossed[..., :-1], own]])
        right = jnp.hstack([self.products[:, :-1, -1], crossed[..., -1]])
        slopes = solve_each(square, right)
        variance = self.inflation * (self.products[:, -1, -1] - jnp.sum(slopes * right, axis=1))
        least = (LARGEST_CORRELATION**-2 - 1) * jnp.sum(slopes[:, beta.shape[1] :] ** 2, axis=1)
        return jnp.column_stack([slopes, jnp.log(jnp.maximum(variance, least)) / 2]) - theta

    def with_rho_fixed(self, crossed: Float[Array, "h k b"], omega: Float[Array, "h k"]) -> Float[Array, "h d"]:
        """Return a pass of ECM in which omega is -rho sigma: beta given omega, and then sigma, by a quadratic."""
        assert self.arrays.rho is not None
        assert self.arrays.to_causes is not None
        rho = self.arrays.to_causes @ self.arrays.rho.values
        right = self.products[:, :-1, -1] - jnp.einsum("hk,hkb->hb", omega, crossed[..., :-1])
        beta = solve_each(self.products[:, :-1, :-1], right)
        residual = jnp.column_stack([-beta, jnp.ones(len(beta))])
        square = self.inflation * jnp.einsum("ha,hab,hb->h", residual, self.products, residual)
        shared = self.inflation * jnp.einsum("k,hkb,hb->h", rho, crossed, residual)
        left = 1 - rho @ rho
        sigma = (shared + jnp.sqrt(shared**2 + 4 * left * square)) / (2 * left)
        return jnp.column_stack([beta, -sigma[:, None] * rho, jnp.log(sigma * jnp.sqrt(left))])

    def starts(self) -> Float[Array, "1 early"]:
        return jnp.where(self.is_known, jnp.zeros((1, self.early)), jnp.nan)

    def all_probits(self, free: Float[Array, " early"]) -> Float[Array, " early"]:
        return jnp.concatenate([self.probit_equations(row, k) for k, row in enumerate(free.reshape(-1, self.width))])

    def objective(self, free: Float[Array, " early"], metric: Metric) -> Local:
        losses = [self.probit_loss(row, cause) for cause, row in enumerate(free.reshape(-1, self.width))]
        return newton_descent(jnp.array(losses).sum(), self.all_probits, free)

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        beta = solve_each(self.products[:, :-1, :-1], self.products[:, :-1, -1])
        variance = self.products[:, -1, -1] - jnp.sum(beta * self.products[:, :-1, -1], axis=1)
        start = jnp.column_stack([beta, jnp.zeros((len(beta), self.arrays.causes)), jnp.log(variance) / 2])
        change = partial(self.em_change, self.probits(params), nodes=self.problem.nodes)
        return jnp.append(params, follow(change, start))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        change = self.em_change(*self.split(params), self.problem.nodes)
        return jnp.append(self.all_probits(params[: self.early]), -change)

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        if not self.arrays.exact:
            return jnp.zeros(())
        few, many = (self.em_change(*self.split(params), times * self.problem.nodes) for times in (1, 2))
        return jnp.max(jnp.abs(few - many))

    def conditions(self, gamma: Array, omega: Array, response: Block, cause: Array) -> tuple[Array, Array]:
        """Return the bounds and loadings of eq. 24: a nonrespondent passed the earlier causes, but not its own."""
        order = jnp.arange(self.arrays.causes) - cause[:, None]
        sign = jnp.where(order == 0, -1.0, 1.0)
        return jnp.where(order > 0, UNBOUNDED, sign * (response @ gamma.T)), sign * omega

    def _filled_products(self, gamma: Array, theta: Array) -> Float[Array, "h b"]:
        """Return the totals of the nonrespondents' expected outcomes times their terms, and last times themselves."""
        beta, omega, _ = self.unpacked(theta)
        terms, stratum = self.arrays.missing_terms, self.arrays.missing_stratum
        bounds, loadings = self.conditions(gamma, omega[stratum], self.missing.blocks[0], self.cause)
        filled = group_indices(terms, beta, stratum) - jnp.sum(loadings * normal.mills(bounds), axis=1)
        return group_totals(self.missing_weight * filled, joined(terms, filled[:, None]), stratum, self.arrays.strata)

    def lines(self, params: Float[Array, " p"]) -> tuple[Float[Array, "h b"], Array]:
        """Return the lines that impute in each stratum (eq. 11), and the variance that pooling adds about them."""
        gamma, theta = self.split(params)
        beta, _, _ = self.unpacked(theta)
        if self.arrays.pooling == "within":
            return beta, jnp.zeros(())
        terms, stratum = self.arrays.missing_terms, self.arrays.missing_stratum
        last = through_jacobian(HindeChambers._filled_products, self, gamma, theta, is_wide=self.is_wide)
        square = group_grams(self.missing_weight, terms, stratum, self.arrays.strata)
        products = jnp.block([[square, last[:, :-1, None]], [last[:, None]]])
        products += self.products * self.total[:, None, None]
        if self.arrays.pooling == "across":
            whole = products.sum(axis=0)
            lines = jnp.broadcast_to(jnp.linalg.solve(whole[:-1, :-1], whole[:-1, -1]), beta.shape)
        else:
            means = products[:, 0, 1:] / products[:, 0, :1]
            within = jnp.sum(products[:, 1:, 1:] - outer(products[:, 0, 1:], means), axis=0)
            slopes = jnp.linalg.solve(within[:-1, :-1], within[:-1, -1])
            lines = jnp.column_stack([means[:, -1] - means[:, :-1] @ slopes, jnp.tile(slopes, (len(beta), 1))])
        misfit = jnp.sum(products[:, :-1, :-1] * outer(beta - lines, beta - lines))
        return lines, misfit / (self.total.sum() + self.missing_weight.sum())

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        gamma, theta = self.split(params)
        _, omega, sigma = self.unpacked(theta)
        lines = self.outcome.coefficients(self.lines(params)[0])
        varying = {"within": lines.shape[1], "common_slopes": 1, "across": 0}[self.arrays.pooling]
        parts = gamma @ self.basis.to_user_scale.T, lines[:, :varying], lines[0, varying:]
        return jnp.concatenate(jax.tree.map(jnp.ravel, (*parts, self.outcome.unit * sigma, self.outcome.unit * omega)))

    def law(self, params: Float[Array, " p"], rows: ImputedRows, given: Given) -> Selected:
        response, terms, stratum, cause, back = rows
        gamma, theta = self.split(params)
        _, omega, sigma = self.unpacked(theta)
        lines, misfit = self.lines(params)
        conditions = self.conditions(gamma, omega[stratum], response, cause)
        mean = group_indices(terms, lines, stratum)
        return selected(mean, jnp.sqrt(sigma**2 + misfit)[stratum], back, *conditions)
