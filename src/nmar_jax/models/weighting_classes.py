"""Weighting by the observed response rate of each unit's class."""

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.system import Correction, Multiplicity, Problem, System
from nmar_jax.core.variance.recounted import FitsByGroup
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, parse_expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, listing
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.grouping import Classes
from nmar_jax.models.respondent_mean import CommonRate


@dataclass(frozen=True, kw_only=True)
class WeightingClasses(Model):
    """Divide each respondent's design weight by the weighted response rate of its class.

    With clusters as the classes, this is the estimator WT of Yuan and Little (2008).

    Args:
        by: The column, or an expression, whose values define the classes. Nonrespondents need it too.
        empty: What to do about a class without respondents: "error", or "spread" its weight over all the others.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.WeightingClasses(by="earners", empty="spread")
    """

    by: str
    empty: Literal["error", "spread"] = "error"

    def _prepare(self, sample: Sample) -> Prepared:
        sample.require_every_unit("WeightingClasses", "Calibration")
        classes = parse_expression(self.by, sample.table)
        if self.by in sample.table.names:
            sample.table.require_one_spelling(self.by)
        if sample.outcome in classes.variables:
            raise DataError("Classes cannot depend on the outcome, which nonrespondents lack. Use Calibration.")
        labels = np.asarray(classes.on(sample.table, sample.active, "weighting"))
        empty = set(labels[sample.active]) - set(labels[sample.responding])
        if empty and self.empty == "error":
            raise DataError(
                f"Nobody responded in the class {listing(sorted(empty))} of {self.by!r}. Merge it with another, or "
                "set empty='spread' to let all the other classes stand for it."
            )
        problem = pose(ClassRates, ClassArrays(templates.derive(_numbered, classes.without_coding), self.empty))
        return Prepared(problem, covariates=[Classes((classes,))])


def _numbered(rows: Rows, classes: Expression) -> Array:
    labels = classes.evaluate(rows, rows.xp)
    labels = rows.xp.broadcast_to(labels.codes if isinstance(labels, Coded) else labels, rows.shape)
    return rows.xp.searchsorted(rows.xp.sort(labels), labels)


@pytree
class ClassArrays:
    """The number of each row's class, and what to do about a class without respondents."""

    classes: Array
    empty: Literal["error", "spread"] = static()


class ClassRates(CommonRate, FitsByGroup):
    """A response rate for each class. The rates have a closed form, so need no parameters."""

    correction = Correction.SAMPLING
    arrays: ClassArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        classes = self.arrays.classes
        own = classes[: len(self.responded)]
        sampled = jax.ops.segment_sum(self.sampled, classes, len(classes))
        responded = jax.ops.segment_sum(self.responded, own, len(classes))
        heard = responded > 0
        factors = sampled / jnp.where(heard, responded, 1.0)
        if self.arrays.empty == "error":
            factors = jnp.where(jnp.any(~heard & (sampled > 0)), jnp.nan, factors)
        self.class_factors = factors[own]
        self.common_factor = self.size / jnp.where(heard, sampled, 0.0).sum()

    def response_odds(self, params: Float[Array, " 1"]) -> Float[Array, " r"]:
        return self.class_factors * self.common_factor - 1

    def with_groups_on(self, multiplicity: Multiplicity) -> System:
        other = ClassRates(self.problem, multiplicity)
        other.common_factor = self.common_factor
        return other

    def equations(self, params: Float[Array, " 1"]) -> Float[Array, " 1"]:
        # A replicate in which a class has emptied must count as failed.
        return super().equations(params) + 0 * jax.lax.stop_gradient(self.response_odds(params)[0])
