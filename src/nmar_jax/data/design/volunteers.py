"""The design of volunteers and their reference survey: two independent samples, whose variances add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmar_jax.core.system import Correction
from nmar_jax.core.variance.design import Level, of_volunteers
from nmar_jax.core.variance.sandwich import Design
from nmar_jax.data.design.columns import read_labels
from nmar_jax.data.design.sampling import Labels
from nmar_jax.data.design.two_samples import TwoSamples
from nmar_jax.data.reference import CheckedReference
from nmar_jax.data.sample import Sample
from nmar_jax.data.stacking import StackedTable
from nmar_jax.errors import DataError

SCALED_WEIGHTS = 1.25
"""Weights with a smaller mean than this have most likely been scaled to the size of the sample."""

_ONLY_FOR_SAMPLES = ("strata", "stages", "fpc", "replicate_weights", "replicate_scale", "sample_size", "sample_means")


@dataclass(frozen=True, eq=False)
class Volunteering(TwoSamples):
    """Volunteers, or their clusters, select themselves independently of each other and of the reference."""

    @property
    def spare_groups(self) -> int:
        return self.reference.sampling.spare_groups

    def description(self) -> list[str]:
        clusters = [] if self.cluster is None else [f"{self.cluster.max():,} clusters"]
        return [*clusters, f"reference={self.reference}"]

    def design(self, odds: np.ndarray, correction: Correction) -> Design:
        sample = self.sample
        responded = sample.multiplicity.responded
        weights = sample.weights[sample.order]
        # A cluster's chance of volunteering is not modelled, so it is taken to be small.
        is_corrected = self.cluster is None and correction is not Correction.NONE
        reference = self.placed_reference(self.reference.sample.order)
        return of_volunteers(self.cluster, responded, weights, odds, is_corrected, np)._replace(reference=reference)


def require_volunteers_arguments(arguments: Mapping[str, object]) -> None:
    """Refuse those of a survey's arguments that describe a probability sample."""
    given = [name for name in _ONLY_FOR_SAMPLES if arguments[name] is not None]
    if given:
        raise DataError(
            f"Volunteers select themselves, so have no {given[0]}. Leave it out; a design belongs in Reference(...)."
        )
    if arguments["refreshment"] is not None:
        raise DataError("reference is for volunteers, and refreshment for a panel that was sampled. Give one of them.")
    if arguments["eligible"] is not None:
        raise DataError("eligible is for a probability sample. Take the ineligible rows out of the volunteers' file.")


def with_reference(
    volunteers: Sample, clusters: str | Sequence[str] | None, reference: CheckedReference
) -> Volunteering:
    """Stack the reference's rows under the volunteers', as rows that never respond, and return the joint design."""
    cluster = read_labels(volunteers.table, None, [(clusters, None)], is_poisson=True).levels[0].unit
    own = reference.sample
    listed = len(volunteers.table)
    _require_scale(volunteers, reference)
    sample = replace(
        volunteers,
        table=StackedTable(volunteers.table, own.table, volunteers.outcome),
        answered=np.pad(volunteers.answered, (0, len(own.table))),
        # To volunteer is to join and to answer, and the reference already stands for those who only joined.
        weights=np.append(volunteers.weights * volunteers.answered, own.weights),
        counts=np.append(volunteers.counts, own.counts),
        in_reference=np.arange(listed + len(own.table)) >= listed,
        most_freedom=reference.degrees_of_freedom,
    )
    if cluster is not None:
        if len(np.unique(cluster[volunteers.responding])) < 2:
            raise DataError("The volunteers have only one cluster, so no variance can be estimated. Check clusters=.")
        cluster = np.append(cluster, np.full(len(own.table), cluster.max() + 1))
    labels = Labels(np.zeros(len(sample.table), int), pd.Index(["all"]), (Level(cluster, None),))
    return Volunteering(sample, labels.take(sample.order), reference=reference)


def _require_scale(volunteers: Sample, reference: CheckedReference) -> None:
    """Refuse weights, of either sample, that do not seem to be on the population's scale."""
    own, size = reference.sample, volunteers.population_size
    total = own.mass.sum()
    units = own.counts[own.active].sum()
    fpc = reference.sampling.fpc
    is_near_census = fpc is not None and fpc.mean() >= 1 / SCALED_WEIGHTS and fpc.max() <= SCALED_WEIGHTS * units
    if size is None and total < SCALED_WEIGHTS * units and not is_near_census:
        raise DataError(
            f"The reference's weights add up to {total:,.0f} for {units:,.0f} units, so do not seem to give the "
            "population's size. Give the Survey population_size=, or the Reference weights that add up to it. For a "
            "census, give the Reference fpc=1."
        )
    mass = volunteers.mass[volunteers.responding].sum()
    if mass >= (size or total):
        raise DataError(
            f"The volunteers stand for {mass:,.0f} units already, and the population has {size or total:,.0f}. Give "
            "them no weights that were raised to the population, and check the reference's or population_size."
        )
