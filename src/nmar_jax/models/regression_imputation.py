"""Imputation by a regression on the respondents: Hinde and Chambers, eq. 15 and 16."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions.selected import Selected, selected
from nmar_jax.core.sums.groups import group_sums, is_regular, outer, solve_each
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.errors import require_choice
from nmar_jax.models.base import LawRecipe, Model, Prepared, pose
from nmar_jax.models.parts.grouping import in_model, modelled_respondents, read_grouping
from nmar_jax.models.parts.outcome import outcome_terms
from nmar_jax.models.respondent_mean import CommonRate


class Options(NamedTuple):
    groups: int
    weighted: bool
    pools_small: bool
    df_correction: bool


@dataclass(frozen=True, kw_only=True)
class RegressionImputation(Model):
    """Impute from a linear regression on the respondents. This takes the outcome to be missing at random.

    Args:
        outcome: The regression, as in "log(debt) ~ costs".
        by: The column or columns whose groups each get their own regression.
        weighted: Use the design weights in the regression.
        small_groups: For a group that cannot fit its own regression: an "error", or the "pooled" regression.
        structural_zeros: Leave respondents whose outcome is zero out of the regression, but not out of estimates.
        df_correction: Divide the residual sum of squares by its degrees of freedom.
    """

    outcome: str
    by: str | Sequence[str] | None = None
    weighted: bool = True
    small_groups: str = "error"
    structural_zeros: bool = False
    df_correction: bool = False

    def __post_init__(self) -> None:
        require_choice("small_groups", self.small_groups, ("error", "pooled"))

    def _prepare(self, sample: Sample) -> Prepared:
        sample.require_every_unit("RegressionImputation")
        modelled = modelled_respondents(sample, self.structural_zeros)
        rows = modelled | (sample.active & ~sample.answered)
        # Nonrespondents' covariates are checked when something is imputed, since the parameters do without them.
        outcome = outcome_terms(sample, self.outcome, "normal", modelled, modelled)
        grouping = read_grouping(sample, self.by, rows, "the groups")
        if self.small_groups == "error":
            remedy = "Merge groups, use fewer terms, or set small_groups='pooled'."
            grouping.require_regressions(sample, outcome, modelled, 1, "group", remedy)
        options = Options(len(grouping.labels), self.weighted, self.small_groups == "pooled", self.df_correction)
        problem = pose(
            GroupRegressions,
            options,
            outcome=outcome.basis,
            respondents=in_model(sample, self.structural_zeros, outcome.terms, outcome.values, grouping.template),
            nonrespondents=(templates.on("nonrespondents", grouping.template), templates.ABSENT),
        )
        arrays = (outcome.terms, grouping.template, outcome.back)
        return Prepared(
            problem,
            grouping.each("outcome", outcome.matrix.names) + grouping.each("ancillary", ["sigma"]),
            estimators=("imputation",),
            law=LawRecipe(arrays, sample.outcome, outcome.left, (outcome.matrix,)),
            remedy="Merge groups, or use fewer terms.",
            has_probabilities=False,
        )


class GroupRegressions(CommonRate):
    """The regressions have closed forms, so are no parameters of the solver's. A last, extra one is pooled."""

    allows_fpc = False

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        options: Options = problem.options
        kept, terms, values, group = self.arrays["respondents"]
        weight, width = kept * (self.responded if options.weighted else multiplicity.responded), terms.shape[1]

        def sums(weight: Array, values: Array) -> Array:
            by_group = group_sums(weight, values, group, options.groups)
            return jnp.concatenate([by_group, by_group.sum(axis=0, keepdims=True)])

        both = jnp.column_stack([terms, values])
        count, total = (sums(part, kept) for part in (multiplicity.responded, weight))
        products = sums(weight, outer(both, both)) / jnp.where(total > 0, total, 1.0)[:, None, None]
        # Counts are fractions in some replicates, so the threshold lies between whole numbers.
        self.own = is_regular(products[:, :-1, :-1]) & (count > width + 0.5)
        products, count = (
            jnp.where(self.own[:, None, None], products, products[-1]),
            jnp.where(self.own, count, count[-1]),
        )
        self.slopes = solve_each(products[:, :-1, :-1], products[:, :-1, -1])
        variance = jnp.maximum(products[:, -1, -1] - jnp.sum(self.slopes * products[:, :-1, -1], axis=1), 1e-12)
        self.sigma = jnp.sqrt(variance * (count / (count - width) if options.df_correction else 1.0))

        wanted, positions = self.arrays["nonrespondents"]
        served = jnp.append(self.own[:-1] | options.pools_small, False)[wanted] | (self.absent(positions) == 0)
        self.usable = self.own[-1] & jnp.all(served) & jnp.all((group < options.groups) | (weight == 0))

    def equations(self, params: Float[Array, " 1"]) -> Float[Array, " 1"]:
        return super().equations(params) + jnp.where(self.usable, 0.0, jnp.nan)

    def reported(self, params: Float[Array, " 1"]) -> Float[Array, " reported"]:
        basis, known = self.arrays["outcome"], self.own[:-1] | self.problem.options.pools_small
        coefficients = jnp.where(known[:, None], basis.coefficients(self.slopes[:-1]), jnp.nan)
        return jnp.append(coefficients, jnp.where(known, basis.unit * self.sigma[:-1], jnp.nan))

    def law(self, params: Float[Array, " 1"], arrays: Any, given: str) -> Selected:
        terms, group, back = arrays
        return selected(jnp.sum(terms * self.slopes[group], axis=1), self.sigma[group], back)
