"""The design of a panel and its refreshment sample: two independent samples, whose variances add up."""

from dataclasses import dataclass, field, replace

import numpy as np

from nmar_jax.core.system import Correction
from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign
from nmar_jax.data.design.sampling import Sampling
from nmar_jax.data.reference import CheckedReference
from nmar_jax.data.refreshment import read_refreshment


@dataclass(frozen=True, eq=False)
class Refreshing(Sampling):
    """A panel's own design, with that of a refreshment sample on the rows after the panel's."""

    reference: CheckedReference = field(kw_only=True)
    ignores_design: bool = False

    @property
    def has_structure(self) -> bool:
        return super().has_structure or self.reference.has_structure

    @property
    def first_sample(self) -> Sampling:
        return Sampling(self.sample, self.labels, self.single_cluster, self.is_poisson)

    @property
    def spare_groups(self) -> int:
        return max(super().spare_groups, self.reference.sampling.spare_groups)

    def as_simple(self) -> Sampling:
        return replace(self, labels=super().as_simple().labels, is_poisson=False, ignores_design=True)

    def description(self) -> list[str]:
        return [*super().description(), f"refreshment={self.reference}"]

    def second_design(self) -> Design | ReplicatedDesign:
        rows = self.sample.rows
        return self.reference.design(as_simple=self.ignores_design).placed(
            np.arange(len(self.sample.order), rows), rows
        )

    def design(self, odds: np.ndarray, correction: Correction) -> Design:
        return super().design(odds, correction)._replace(reference=self.second_design())


def with_refreshment(panel: Sampling, fresh: CheckedReference) -> Refreshing:
    """Return the joint design, whose sample is the panel's with the refreshment sample attached."""
    refreshment = read_refreshment(panel.sample, fresh.sample)
    sample = replace(panel.sample, refreshment=refreshment, most_freedom=fresh.degrees_of_freedom)
    return Refreshing(sample, panel.labels, panel.single_cluster, panel.is_poisson, reference=fresh)
