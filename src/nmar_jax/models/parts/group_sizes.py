"""Response rates by area (Korinek, Mistiaen and Ravallion 2007).

The coefficients minimise the sum over areas of (weighted respondents - sampled)^2 / sampled. That is Chang and Kott's
calibration on the areas' indicators, with the areas' sizes on the diagonal of V.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions.links import Link
from nmar_jax.core.solvers.bordered import Square, inverse, solve
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.errors import DataError, listing
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.auxiliaries import (
    AUXILIARY,
    Setup,
    WidensAuxiliaries,
)
from nmar_jax.models.parts.levels import named, spanned_partitions
from nmar_jax.models.parts.surplus_totals import SurplusCalibration


def by_group_sizes(setup: Setup, link: str | Link) -> Prepared:
    """Check that the auxiliaries are the areas' indicators, and that no area has more respondents than units."""
    sample, auxiliaries = setup.sample, setup.auxiliaries
    rows, matrix = sample.respondents, auxiliaries.matrix
    partitions = spanned_partitions(matrix, sample.active if sample.in_reference is None else sample.responding)
    areas = next((cells for cells in partitions if len(cells.labels) == len(matrix.names)), None)
    if areas is None:
        raise DataError(
            "weighting='group_sizes' needs one factor in auxiliary=, such as 'state', 'C(code)' or 'state:urban', and "
            f"nothing else. It has {listing(matrix.names[1:])}."
        )
    prepared = setup.prepared(GroupSizesCalibration, setup.arrays(link))
    # Under weights, a total may be the population's, from which the sample's differs by chance.
    if not auxiliaries.known[1:].any() or sample.in_reference is not None or np.any(sample.weights[rows] != 1):
        return prepared
    sampled = sample.size * areas.sums(rows, setup.totals.weights_giving(auxiliaries.means))
    excess = np.flatnonzero(areas.sums(rows, sample.mass[rows]) > sampled * (1 + 1e-9))
    if len(excess):
        raise DataError(
            f"More units responded than were sampled in {named(list(map(areas.cell, excess[:100])))}. The totals must "
            "count each area's respondents and nonrespondents together."
        )
    return replace(prepared, fixed_groups=areas.codes)


class GroupSizesCalibration(SurplusCalibration, WidensAuxiliaries):
    """V is the respondents' cross product of the indicators, once each area is raised to its size."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        slopes = solve(self.auxiliary_products(self.share), self.means).solution
        self.raising = self.columns.blocks[AUXILIARY] @ slopes
        """Per respondent: its area's total over that of the area's respondents."""

    def metric(self, free: Float[Array, " q"]) -> Square:
        return inverse(self.auxiliary_products(self.share * self.raising))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate(self.sums(params, lambda _, raising: raising, self.raising))
