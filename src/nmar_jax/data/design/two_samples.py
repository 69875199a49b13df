"""The design of a survey that leans on a second, independent sample. The two samples' variances add up."""

from dataclasses import dataclass, field, replace

import numpy as np

from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign
from nmar_jax.data.design.sampling import Sampling
from nmar_jax.data.reference import CheckedReference


@dataclass(frozen=True, eq=False)
class TwoSamples(Sampling):
    """A survey's own design, with that of the second sample, whose rows come last."""

    reference: CheckedReference = field(kw_only=True)
    ignores_design: bool = False

    @property
    def has_structure(self) -> bool:
        return super().has_structure or self.reference.has_structure

    def as_simple(self) -> Sampling:
        return replace(self, labels=super().as_simple().labels, is_poisson=False, ignores_design=True)

    def placed_reference(self, positions: np.ndarray) -> Design | ReplicatedDesign:
        """Return the second sample's design, given its rows' positions among its own."""
        rows = self.sample.rows
        return self.reference.design(as_simple=self.ignores_design).placed(rows - len(positions) + positions, rows)
