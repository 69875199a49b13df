"""Selection-model imputation within strata, with several causes of nonresponse (Hinde and Chambers)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions import normal, orthant
from nmar_jax.core.distributions.selected import UNBOUNDED, Selected, selected
from nmar_jax.core.solvers.descent import Local, newton_descent
from nmar_jax.core.solvers.fixed_point import follow
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.core.sums.groups import group_sums, outer, solve_each
from nmar_jax.core.sums.index_sums import Columns, row_by_row
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.errors import BoundaryWarning, DataError, NmarError, listing, require_choice, warn
from nmar_jax.models.base import LawRecipe, Model, Prepared, pose
from nmar_jax.models.parts.grouping import Grouping, in_model, modelled_respondents, read_grouping
from nmar_jax.models.parts.outcome import outcome_terms
from nmar_jax.models.parts.thresholds import (
    EXCLUSION,
    ThresholdSystem,
    read_thresholds,
    require_full_sample,
    threshold_arrays,
)
from nmar_jax.models.stratified_selection.causes import read_causes

LARGEST_CORRELATION = 0.99
"""Of the outcome with all its latent variables together. In a small stratum EM often creeps toward one for ever."""

MOST_EXACT_CAUSES = 5
LADDER = (8, 16, 48)


class Options(NamedTuple):
    strata: int
    causes: int
    pooling: str
    exact: bool
    df_correction: bool
    weighted_probit: bool
    weighted_em: bool
    lacks_instrument: bool


@dataclass(frozen=True, kw_only=True)
class StratifiedSelection(Model):
    """Fit probits for response, then a selection regression in each stratum, and impute from them.

    Args:
        outcome: The model under full response, as in "log(debt) ~ costs".
        response: The probits' terms, without the outcome. At least one should be absent from the outcome model.
        pooling: The regression line that imputes: one "across" all strata, one "within" each, or "common_slopes".
        cause: The column that gives each nonrespondent's cause.
        cause_order: The causes, in the order in which they can stop a unit from responding.
        integration: For several causes: "exact" conditional moments, or the paper's "first_order" ones.
        by: The column or columns of post-strata; by default the survey's strata.
        structural_zeros: Leave respondents whose outcome is zero out of both stages, but not out of estimates.
        df_correction: Divide each residual sum of squares by its degrees of freedom.
        weighted_probit: Use the design weights in the probits. The paper does not.
        weighted_em: Use the design weights in the regressions. False gives the paper's EM, in which a stratum's units
            count alike, and a pooled line weighs each by its stratum's mean weight.
    """

    outcome: str
    response: str
    pooling: str = "across"
    cause: str | None = None
    cause_order: Sequence[Any] | None = None
    integration: str = "exact"
    by: str | Sequence[str] | None = None
    structural_zeros: bool = False
    df_correction: bool = False
    weighted_probit: bool = False
    weighted_em: bool = True

    def __post_init__(self) -> None:
        require_choice("pooling", self.pooling, ("across", "within", "common_slopes"))
        require_choice("integration", self.integration, ("exact", "first_order"))
        if (self.cause is None) != (self.cause_order is None) or isinstance(self.cause_order, str):
            raise NmarError("cause names a column and cause_order lists its values in order. Give both or neither.")
        if self.cause_order is not None:
            object.__setattr__(self, "cause_order", tuple(self.cause_order))

    def _prepare(self, sample: Sample) -> Prepared:
        require_full_sample(sample, "StratifiedSelection")
        modelled = modelled_respondents(sample, self.structural_zeros)
        rows = modelled | (sample.active & ~sample.answered)
        # A pooled line is fitted to the completed data. The strata's own lines need the respondents' covariates alone.
        outcome = outcome_terms(
            sample, self.outcome, "normal", modelled if self.pooling == "within" else rows, modelled
        )
        causes = read_causes(sample, self.cause, self.cause_order)
        count, names = len(causes.labels), outcome.matrix.names
        exact = self.integration == "exact" and count > 1
        if exact and count > MOST_EXACT_CAUSES:
            raise NmarError(f"Exact moments take up to {MOST_EXACT_CAUSES} causes. Merge some, or use 'first_order'.")
        if self.pooling == "common_slopes" and names[0] != "Intercept":
            raise DataError("pooling='common_slopes' gives each stratum an intercept, so outcome= needs one.")
        passed = np.where(modelled, count, causes.codes)
        thresholds = read_thresholds(sample, "StratifiedSelection", self.response, passed, causes.labels)
        strata = read_grouping(sample, sample.strata if self.by is None else self.by, rows, "the strata")
        remedy = "Merge strata into a post-stratum column and name it in by=, or use fewer terms."
        strata.require_regressions(sample, outcome, modelled, count + 2, "stratum", remedy)

        response, lacks = thresholds.response, thresholds.lacks_instrument(outcome)
        weighting = self.weighted_probit, self.weighted_em
        options = Options(len(strata.labels), count, self.pooling, exact, self.df_correction, *weighting, lacks)
        own = (response.terms, outcome.terms, outcome.values, strata.template)
        law = (response.terms, outcome.terms, strata.template, causes.template, outcome.back)
        problem = pose(
            HindeChambers,
            options,
            nodes=LADDER[1] * exact,
            outcome=outcome.basis,
            respondents=in_model(sample, self.structural_zeros, *own),
            imputed=templates.on("nonrespondents", (outcome.terms, strata.template)),
            **threshold_arrays(thresholds, causes.template),
        )
        labels = [("response", name + causes.suffix(k)) for k in range(count) for name in response.matrix.names]
        varying = {"within": len(names), "common_slopes": 1, "across": 0}[self.pooling]
        labels += strata.each("outcome", names[:varying]) + [("outcome", name) for name in names[varying:]]
        labels += strata.each("ancillary", ["sigma"])
        omegas = [
            ("ancillary", strata.named("omega", stratum, *[str(cause)] * (count > 1)))
            for stratum in range(options.strata)
            for cause in causes.labels
        ]
        return Prepared(
            problem,
            labels + omegas,
            list(range(len(labels), len(labels) + len(omegas))),
            explain_failure=thresholds.require_overlap,
            cause=partial(_strata_without_limit, strata, count * len(response.matrix.names)),
            review=partial(_check_correlations, strata, count),
            estimators=("imputation",),
            law=LawRecipe(law, sample.outcome, outcome.left, (response.matrix, outcome.matrix)),
            ladder=LADDER * exact,
            remedy=f"{EXCLUSION} Or merge small strata.",
            has_probabilities=False,
            held=[],
            domains={} if self.cause is None else {self.cause: causes.domains(sample)},
        )


def _strata_without_limit(strata: Grouping, early: int, dead_end: Solution) -> str | None:
    """`early` is the number of the probits' coefficients, after which each stratum has its own parameters."""
    params = np.asarray(dead_end.params)
    unsolved = np.isnan(params[early:]).reshape(len(strata.labels), -1).any(axis=1)
    if dead_end.status != Status.INFEASIBLE or not unsolved.any():
        return None
    return (
        f"The EM iteration reaches no limit in the stratum {listing(strata.labels[unsolved])}. Merge it with another "
        "in a post-stratum column for by=, or use fewer terms or causes."
    )


def _check_correlations(strata: Grouping, causes: int, reported: Any, _: list[Solution]) -> None:
    count = len(strata.labels)
    sigma, omega = np.split(reported[-count * (causes + 1) :], [count])
    if (held := np.linalg.norm(omega.reshape(count, causes), axis=1) / sigma > LARGEST_CORRELATION - 1e-7).any():
        warn(
            f"In the stratum {listing(strata.labels[held])}, the outcome's correlation with nonresponse runs toward "
            f"one and is held at {LARGEST_CORRELATION}. Imputations there are unstable, and the standard errors too "
            "small. Merge small strata, or use the bootstrap.",
            BoundaryWarning,
        )


def latent_moments(nodes: int, residual: Array, bounds: Array, correlations: Array) -> tuple[Array, Array]:
    """A respondent's latent means and covariance, given its standardised residual. No nodes gives eq. 7 and 8."""
    centre = correlations * residual[:, None]
    if nodes:
        mean, covariance = orthant.moments(*orthant.given_factor(bounds.T, correlations.T, residual), nodes)
        return centre + mean.T, covariance.T
    spread = jnp.sqrt(1 - correlations**2)
    limit = (bounds - centre) / spread
    ratio = normal.mills(limit)
    return centre - spread * ratio, (spread**2 * (1 - ratio * (ratio + limit)))[..., None] * jnp.eye(bounds.shape[1])


class HindeChambers(ThresholdSystem):
    """After the probits' coefficients, each stratum has beta, omega, and log(sigma^2 - omega'omega) / 2."""

    # A stratum's equations often have several solutions, and the estimator is the one that EM reaches from omega = 0.
    follows_branch = False

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.options: Options = problem.options
        kept, self.response, self.terms, self.values, self.stratum = self.arrays["respondents"]
        self.columns = Columns((self.response,), {})
        self.weight, self.missing_weight = kept * self.responded / self.size, self.silent_share
        self.share = self.weight
        if not self.options.weighted_probit:
            counts = multiplicity.sampled / multiplicity.sampled.sum()
            self.silent_share = counts.at[self.arrays["absent"]].get(mode="fill", fill_value=0.0)
            self.share = kept * multiplicity.responded / multiplicity.sampled.sum()
        if not self.options.weighted_em:
            self.weight, self.missing_weight = self.equal_within_strata(kept * multiplicity.responded)

        self.both = jnp.column_stack([self.terms, self.values])
        self.total, count = (self.sums(kept, weight) for weight in (self.weight, multiplicity.responded))
        self.products = self.means(outer(self.both, self.both))
        self.inflation = count / (count - self.terms.shape[1]) if self.options.df_correction else 1.0
        self.early = self.options.causes * self.width
        # A simulated data set may have a stratum or a cause that the model lacks.
        strata, causes = jnp.append(self.stratum, self.arrays["imputed"][1]), self.cause * (self.silent_share != 0)
        self.is_known = jnp.all(strata < self.options.strata) & jnp.all(causes < self.options.causes)

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return len(problem.arrays["respondents"][0]) * problem.options.causes * 8 * max(1, problem.nodes // 4)

    def equal_within_strata(self, counts: Float[Array, " r"]) -> tuple[Array, Array]:
        """The respondents' and the nonrespondents' shares if each had its stratum's N_h / n_h (eq. 12 and 13)."""
        absent = self.multiplicity.sampled.at[self.arrays["absent"]].get(mode="fill", fill_value=0.0)
        stratum = jnp.append(self.stratum, self.arrays["imputed"][1])
        units, shares = jnp.append(counts, absent), jnp.append(self.weight, self.missing_weight)
        size, total = (jax.ops.segment_sum(part, stratum, self.options.strata) for part in (units, shares))
        equal = units * (total / jnp.where(size != 0, size, 1.0))[stratum]
        return equal[: len(counts)], equal[len(counts) :]

    def sums(self, values: Array, weight: Array) -> Array:
        return group_sums(weight, values, self.stratum, self.options.strata)

    def means(self, values: Float[Array, "r a b"]) -> Float[Array, "h a b"]:
        return self.sums(values, self.weight) / self.total[:, None, None]

    def split(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        gamma, theta = params[: self.early], params[self.early :]
        return gamma.reshape(-1, self.width), theta.reshape(self.options.strata, -1)

    def unpacked(self, theta: Float[Array, "h d"]) -> tuple[Array, Array, Array]:
        """Beta, omega and sigma."""
        beta, omega = jnp.split(theta[:, :-1], [self.terms.shape[1]], axis=1)
        return beta, omega, jnp.sqrt(jnp.sum(omega**2, axis=1) + jnp.exp(2 * theta[:, -1]))

    def em_change(self, gamma: Float[Array, "k q"], theta: Float[Array, "h d"], nodes: int) -> Float[Array, "h d"]:
        """What one pass through eq. 20 to 22 adds: they regress the outcome on its terms and the latent variables."""
        beta, omega, sigma = self.unpacked(theta)
        residual = (self.values - jnp.sum(self.terms * beta[self.stratum], axis=1)) / sigma[self.stratum]
        counted = self.weight != 0
        rows = jnp.where(counted, residual, 0.0), jnp.where(counted[:, None], self.response @ gamma.T, 1.0)
        mean, covariance = row_by_row(partial(latent_moments, nodes), *rows, (omega / sigma[:, None])[self.stratum])
        crossed, own = self.means(outer(mean, self.both)), self.means(covariance + outer(mean, mean))
        square = jnp.block([[self.products[:, :-1, :-1], crossed[..., :-1].mT], [crossed[..., :-1], own]])
        right = jnp.hstack([self.products[:, :-1, -1], crossed[..., -1]])
        slopes = solve_each(square, right)
        variance = self.inflation * (self.products[:, -1, -1] - jnp.sum(slopes * right, axis=1))
        least = (LARGEST_CORRELATION**-2 - 1) * jnp.sum(slopes[:, beta.shape[1] :] ** 2, axis=1)
        return jnp.column_stack([slopes, jnp.log(jnp.maximum(variance, least)) / 2]) - theta

    def starts(self) -> Float[Array, "1 early"]:
        return jnp.where(self.is_known, jnp.zeros((1, self.early)), jnp.nan)

    def all_probits(self, free: Float[Array, " early"]) -> Float[Array, " early"]:
        return jnp.concatenate([self.probit_equations(row, k) for k, row in enumerate(free.reshape(-1, self.width))])

    def objective(self, free: Float[Array, " early"], metric: None) -> Local:
        losses = [self.probit_loss(row, cause) for cause, row in enumerate(free.reshape(-1, self.width))]
        return newton_descent(jnp.array(losses).sum(), self.all_probits, free)

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        beta = solve_each(self.products[:, :-1, :-1], self.products[:, :-1, -1])
        variance = self.products[:, -1, -1] - jnp.sum(beta * self.products[:, :-1, -1], axis=1)
        start = jnp.column_stack([beta, jnp.zeros((len(beta), self.options.causes)), jnp.log(variance) / 2])
        change = partial(self.em_change, params.reshape(-1, self.width), nodes=self.problem.nodes)
        return jnp.append(params, follow(change, start))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        change = self.em_change(*self.split(params), self.problem.nodes)
        return jnp.append(self.all_probits(params[: self.early]), -change)

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        if not self.options.exact:
            return jnp.zeros(())
        few, many = (self.em_change(*self.split(params), times * self.problem.nodes) for times in (1, 2))
        return jnp.max(jnp.abs(few - many))

    def conditions(self, gamma: Array, omega: Array, response: Array, cause: Array) -> tuple[Array, Array]:
        """A nonrespondent is below the thresholds of earlier causes and above that of its own (eq. 24)."""
        order = jnp.arange(self.options.causes) - cause[:, None]
        sign = jnp.where(order == 0, -1.0, 1.0)
        return jnp.where(order > 0, UNBOUNDED, sign * (response @ gamma.T)), sign * omega

    def lines(self, params: Float[Array, " p"]) -> tuple[Float[Array, "h b"], Array]:
        """The coefficients that impute in each stratum (eq. 11), and the variance that pooling adds about them."""
        gamma, theta = self.split(params)
        beta, omega, _ = self.unpacked(theta)
        if self.options.pooling == "within":
            return beta, jnp.zeros(())
        terms, stratum = self.arrays["imputed"]
        bounds, loadings = self.conditions(gamma, omega[stratum], self.silent.blocks[0], self.cause)
        filled = jnp.sum(terms * beta[stratum], axis=1) - jnp.sum(loadings * normal.mills(bounds), axis=1)
        both = jnp.column_stack([terms, filled])
        products = group_sums(self.missing_weight, outer(both, both), stratum, self.options.strata)
        products += self.products * self.total[:, None, None]
        if self.options.pooling == "across":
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
        (_, omega, sigma), lines = self.unpacked(theta), self.outcome.coefficients(self.lines(params)[0])
        varying = {"within": lines.shape[1], "common_slopes": 1, "across": 0}[self.options.pooling]
        parts = gamma @ self.basis.to_user_scale.T, lines[:, :varying], lines[0, varying:]
        return jnp.concatenate(jax.tree.map(jnp.ravel, (*parts, self.outcome.unit * sigma, self.outcome.unit * omega)))

    def law(self, params: Float[Array, " p"], arrays: Any, given: str) -> Selected:
        response, terms, stratum, cause, back = arrays
        gamma, theta = self.split(params)
        (_, omega, sigma), (lines, misfit) = self.unpacked(theta), self.lines(params)
        conditions = self.conditions(gamma, omega[stratum], response, cause)
        return selected(
            jnp.sum(terms * lines[stratum], axis=1), jnp.sqrt(sigma**2 + misfit)[stratum], back, *conditions
        )
