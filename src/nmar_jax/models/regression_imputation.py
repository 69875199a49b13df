"""Imputation by a regression on the respondents: Hinde and Chambers, eq. 15 and 16."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.abilities import Given, HasLaw
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.selected import Selected, selected
from nmar_jax.core.sums.group_terms import group_grams, group_indices, group_totals
from nmar_jax.core.sums.groups import group_sums, is_regular, solve_each
from nmar_jax.core.sums.rows import masked
from nmar_jax.core.sums.terms import Block, joined
from nmar_jax.core.system import Correction, Multiplicity, Problem, System
from nmar_jax.core.variance.recounted import FitsByGroup
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.models.abilities import Advice, LawRecipe
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.grouping import Modelled, in_model, modelled_respondents, read_grouping
from nmar_jax.models.parts.outcome import BackTransform, OutcomeBasis, outcome_terms
from nmar_jax.models.respondent_mean import CommonRate

SMALLEST_ODDS = 1e-4
"""Smaller odds would pass for a solution on the boundary."""


@pytree
class RegressionArrays:
    """The data and options of eq. 15 and 16. Each nonrespondent has a `wanted` group and `wanted_terms`."""

    outcome: OutcomeBasis
    respondents: Modelled
    wanted: Array
    wanted_terms: Block
    absent: Array
    groups: int = static()
    weighted: bool = static()
    pools_small: bool = static()
    df_correction: bool = static()


class ImputedRows(NamedTuple):
    """The terms and the groups of the rows that are to be imputed."""

    terms: Block
    group: Array
    back: BackTransform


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

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.RegressionImputation(outcome="log(income) ~ age + earners", weighted=False)
    """

    outcome: str
    by: str | Sequence[str] | None = None
    weighted: bool = True
    small_groups: Literal["error", "pooled"] = "error"
    structural_zeros: bool = False
    df_correction: bool = False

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
        terms = templates.by_level(outcome.terms)
        arrays = RegressionArrays(
            outcome.basis,
            in_model(sample, self.structural_zeros, outcome, grouping.template, None),
            templates.on("nonrespondents", grouping.template),
            templates.on("nonrespondents", terms),
            templates.ABSENT,
            len(grouping.labels),
            self.weighted,
            self.small_groups == "pooled",
            self.df_correction,
        )
        imputed = ImputedRows(terms, grouping.template, outcome.back)
        labels = grouping.each("outcome", outcome.matrix.names) + grouping.each("ancillary", ["sigma"])
        advice = Advice("Merge groups, or use fewer terms.")
        predictors = outcome.matrix.within(self.by, keeps_zeros=self.structural_zeros, is_ignorable=True)
        law = LawRecipe(imputed, sample.outcome, outcome.left, (predictors,))
        return Prepared(pose(GroupRegressions, arrays), labels, estimators=("imputation",), advice=advice, law=law)


class GroupRegressions(CommonRate, HasLaw, FitsByGroup):
    """Each group's regression (eq. 15 and 16), and a last, pooled one, in closed form."""

    correction = Correction.SAMPLING
    arrays: RegressionArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        arrays = self.arrays
        kept, _, terms, values, group = arrays.respondents
        weight = kept * (self.responded if arrays.weighted else multiplicity.responded)
        width = terms.shape[1]

        def with_pooled(by_group: Array) -> Array:
            return jnp.concatenate([by_group, by_group.sum(axis=0, keepdims=True)])

        parts = multiplicity.responded, weight, self.present * 1.0
        count, total, rows = (with_pooled(group_sums(part, kept, group, arrays.groups)) for part in parts)
        products = with_pooled(group_grams(weight, joined(terms, values[:, None]), group, arrays.groups))
        products /= jnp.where(total > 0, total, 1.0)[:, None, None]
        # Counts are fractions in some replicates, where each row that is present still tells as much as one unit.
        count = jnp.maximum(count, rows)
        self.own = is_regular(products[:, :-1, :-1]) & (count > width + 0.5)
        products = jnp.where(self.own[:, None, None], products, products[-1])
        count = jnp.where(self.own, count, count[-1])
        self.squares = products[:, :-1, :-1] * jnp.where(self.own, total, total[-1])[:, None, None]
        self.slopes = solve_each(products[:, :-1, :-1], products[:, :-1, -1])
        variance = jnp.maximum(products[:, -1, -1] - jnp.sum(self.slopes * products[:, :-1, -1], axis=1), 1e-12)
        self.sigma = jnp.sqrt(variance * (count / (count - width) if arrays.df_correction else 1.0))

        served = jnp.append(self.own[:-1] | arrays.pools_small, False)[arrays.wanted]
        served |= self.absent(arrays.absent) == 0
        self.usable = self.own[-1] & jnp.all(served) & jnp.all((group < arrays.groups) | (weight == 0))

    def with_groups_on(self, multiplicity: Multiplicity) -> System:
        other = GroupRegressions(self.problem, multiplicity)
        is_own = self.own.at[-1].set(False)
        other.slopes = jnp.where(is_own[:, None], other.slopes, self.slopes)
        other.sigma = jnp.where(is_own, other.sigma, self.sigma)
        return other

    def equations(self, params: Float[Array, " 1"]) -> Float[Array, " 1"]:
        return super().equations(params) + jnp.where(self.usable, 0.0, jnp.nan)

    def response_odds(self, params: Float[Array, " 1"]) -> Float[Array, " r"]:
        """Return the odds that the regressions imply: how much of the imputed total rests on each respondent's value.

        They play no part in an estimate. They size the variance of nonresponse, which no fpc removes.
        """
        arrays = self.arrays
        own = self.own[:-1, None]
        kept, _, terms, _, group = arrays.respondents
        is_known = jnp.isfinite(arrays.wanted_terms @ jnp.ones(terms.shape[1]))
        wanted = masked(arrays.wanted_terms, is_known)
        totals = group_totals(self.absent(arrays.absent), wanted, arrays.wanted, arrays.groups)
        lines = solve_each(self.squares, jnp.vstack([totals * own, jnp.sum(totals * ~own, axis=0)]))
        odds = kept * group_indices(terms, lines + lines[-1], group)
        return jnp.maximum(jnp.abs(odds if arrays.weighted else odds / self.respondent_weight), SMALLEST_ODDS)

    def adjustments(self, params: Float[Array, " 1"]) -> Float[Array, " r"]:
        return 1 + super().response_odds(params)

    def reported(self, params: Float[Array, " 1"]) -> Float[Array, " reported"]:
        basis = self.arrays.outcome
        known = self.own[:-1] | self.arrays.pools_small
        coefficients = jnp.where(known[:, None], basis.coefficients(self.slopes[:-1]), jnp.nan)
        return jnp.append(coefficients, jnp.where(known, basis.unit * self.sigma[:-1], jnp.nan))

    @classmethod
    def reported_positions(cls, problem: Problem) -> Int[np.ndarray, "g k"]:
        groups, width = problem.arrays.groups, problem.arrays.wanted_terms.shape[1]
        coefficients = np.arange(groups * width).reshape(groups, width)
        return np.column_stack([coefficients, coefficients.size + np.arange(groups)])

    def law(self, params: Float[Array, " 1"], rows: ImputedRows, given: Given) -> Selected:
        return selected(group_indices(rows.terms, self.slopes, rows.group), self.sigma[rows.group], rows.back)
