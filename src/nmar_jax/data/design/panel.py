"""The design of a panel and its refreshment sample: two independent samples, whose variances add up."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmar_jax.core.system import Correction
from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign
from nmar_jax.data.design.sampling import Sampling
from nmar_jax.data.design.two_samples import TwoSamples
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.reference import CheckedReference
from nmar_jax.data.refreshment import PANEL, Refreshment
from nmar_jax.data.sample import Sample
from nmar_jax.data.stacking import StackedTable
from nmar_jax.errors import DataError


@dataclass(frozen=True, eq=False)
class Refreshing(TwoSamples):
    """A panel's own design, with that of a refreshment sample on the rows after the panel's."""

    @property
    def first_sample(self) -> Sampling:
        return Sampling(self.sample, self.labels, self.single_cluster, self.is_poisson)

    @property
    def spare_groups(self) -> int:
        return max(super().spare_groups, self.reference.sampling.spare_groups)

    def description(self) -> list[str]:
        return [*super().description(), f"refreshment={self.reference}"]

    def second_design(self) -> Design | ReplicatedDesign:
        return self.placed_reference(np.arange(len(self.reference.sample.order)))

    def design(self, odds: np.ndarray, correction: Correction) -> Design:
        return super().design(odds, correction)._replace(reference=self.second_design())


def with_refreshment(panel: Sampling, fresh: CheckedReference) -> Refreshing:
    """Return the joint design, whose sample is the panel's with the refreshment sample attached."""
    refreshment = _stacked(panel.sample, fresh.sample)
    sample = replace(panel.sample, refreshment=refreshment, most_freedom=fresh.degrees_of_freedom)
    return Refreshing(sample, panel.labels, panel.single_cluster, panel.is_poisson, reference=fresh)


def _stacked(panel: Sample, fresh: Sample) -> Refreshment:
    """Stack a refreshment sample under its panel, and check that all its units have the outcome."""
    outcome, listed = panel.outcome, len(panel.table)
    table = StackedTable(panel.table, fresh.table, None, PANEL)
    if outcome not in fresh.table.names or fresh.table.series(outcome).isna().all():
        raise DataError(
            f"The refreshment sample has no values of {outcome!r}. It must ask the question that the panel's dropouts "
            "did not answer, and name its column as the panel does."
        )
    table.require_shared([outcome])
    weights, counts = (np.pad(part, (listed, 0)) for part in (fresh.weights, fresh.counts))
    refreshment = Refreshment(table, weights, counts, listed + fresh.order)
    gaps = refreshment.active & pd.isna(table.column(outcome))
    if gaps.any():
        raise DataError(
            f"{outcome!r} is missing in {table.rows(gaps)}. Those who did not answer there may be as unusual as the "
            "dropouts. If they can be taken as missing at random, give them no weight and adjust the others' weights."
        )
    column_expression(outcome).on(table, refreshment.active, "the outcome")
    return refreshment
