"""`Reference`: a probability survey that estimates the population's totals for volunteers, or for a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign
from nmar_jax.data.arguments import as_given, read_counts, read_freedom, read_table
from nmar_jax.data.design import columns as design_columns
from nmar_jax.data.design.freedom import Freedom
from nmar_jax.data.design.replicate_weights import ReplicateWeights, Scales, read_replicate_weights
from nmar_jax.data.design.sampling import Sampling, SamplingMethod, SingleCluster
from nmar_jax.data.frames import ForeignFrame
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Table, nonnegative
from nmar_jax.errors import DataError, require_choice


@dataclass(frozen=True, eq=False)
class CheckedReference:
    """What a `Reference` has read and checked. Every unit of its sample counts as having answered."""

    sample: Sample
    sampling: Sampling
    replicate_weights: ReplicateWeights | None
    degrees_of_freedom: float
    arguments: Mapping[str, object]
    """The constructor's arguments without the frame, so that `Reference(data, **arguments)` rebuilds it."""

    def __str__(self) -> str:
        parts = [f"{self.sample.counts.sum():,.0f} units", *self.sampling.description()]
        if self.replicate_weights is not None:
            parts.append(f"{len(self.replicate_weights.scale)} replicate weights")
        return f"Reference({', '.join(parts)})"

    @property
    def has_structure(self) -> bool:
        return not self.sampling.is_simple or self.replicate_weights is not None

    def design(self, *, as_simple: bool = False) -> Design | ReplicatedDesign:
        """Return the design in the sample's order, or that of a simple random sample of the same units."""
        given = self.replicate_weights
        if given is None or as_simple:
            return (self.sampling.as_simple() if as_simple else self.sampling).without_nonresponse()
        counts = self.sample.multiplicity.sampled
        return ReplicatedDesign((given.multiplicities - counts) * np.sqrt(given.scale)[:, None], counts)


class Reference:
    """A probability survey of the same population as a `Survey`, for its `reference=` or its `refreshment=`.

    Volunteers' reference needs the auxiliaries, and no outcome. A panel's refreshment sample needs the outcome. Either
    must name and code its columns as the `Survey` does.

    Args:
        data: A pandas or Polars frame or an Arrow table, with one row per responding unit.
        weights: The column of final weights, adjusted for the reference's own nonresponse.
        strata, clusters, stages, fpc, sampling, counts, replicate_weights, replicate_scale, single_cluster: As for a
            `Survey`.
        degrees_of_freedom: In place of this design's own.

    Examples:
        >>> import nmar_jax as nj
        >>> import pandas as pd
        >>> labour_force = pd.DataFrame({"age": [23, 37, 41, 58, 66], "weight": [900, 1100, 1000, 950, 1050]})
        >>> reference = nj.Reference(labour_force, weights="weight")
        >>> web_panel = pd.DataFrame({"age": [25, 31, 44], "income": [28.0, 35.0, 51.0]})
        >>> nj.Survey(web_panel, "income", reference=reference)
        Survey('income': 3 volunteers, reference=Reference(5 units))
    """

    def __init__(
        self,
        data: pd.DataFrame | Table | ForeignFrame,
        *,
        weights: str | None = None,
        counts: str | None = None,
        strata: str | Sequence[str] | None = None,
        clusters: str | Sequence[str] | None = None,
        stages: Sequence[str | Sequence[str]] | None = None,
        sampling: SamplingMethod = "fixed",
        fpc: str | float | Sequence[str | float | None] | None = None,
        single_cluster: SingleCluster = "error",
        replicate_weights: Sequence[str] | None = None,
        replicate_scale: Scales | None = None,
        degrees_of_freedom: float | None = None,
    ) -> None:
        arguments = as_given(locals())
        require_choice("sampling", sampling, get_args(SamplingMethod))
        require_choice("single_cluster", single_cluster, get_args(SingleCluster))
        table = read_table(data)
        is_poisson = sampling == "poisson"
        frequency = read_counts(table, counts)
        given = None if weights is None else nonnegative(table, weights, "weights")
        if not np.any(frequency if given is None else frequency * given):
            raise DataError(f"None of the reference's {len(table):,} rows has a positive weight. Check the frame.")

        arguments = design_columns.with_clusters_read(table, arguments)
        by_stage = design_columns.by_stage(arguments["clusters"], arguments["stages"], fpc)
        labels = design_columns.read_labels(table, strata, by_stage, is_poisson)
        design_columns.require_possible_fpc(table, labels, frequency, True)
        if given is None:
            given = design_columns.implied_weights(labels, frequency, True, None)
        elif not is_poisson and replicate_weights is None:
            labels = design_columns.with_subsampling(labels, given, frequency)
        if is_poisson and labels.levels[0].fpc is None:
            design_columns.require_poisson_weights(table, given)

        everyone = np.ones(len(table), bool)
        final_weights = np.ones(len(table)) if given is None else given
        sample = Sample(table, "", everyone, final_weights, frequency, lists_every_unit=True)
        design = Sampling(sample, labels.take(sample.order), single_cluster, is_poisson)
        replicated = read_replicate_weights(sample, replicate_weights, replicate_scale)
        freedom = Freedom(sample, replicated or design.without_nonresponse().first, read_freedom(degrees_of_freedom))
        self._checked = CheckedReference(sample, design, replicated, freedom.overall, arguments)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame."""
        return self._checked.sample.table.frame.copy()

    def __repr__(self) -> str:
        return str(self._checked)


def checked_reference(reference: Reference, argument: str = "reference") -> CheckedReference:
    if not isinstance(reference, Reference):
        raise DataError(
            f"{argument} must be a Reference, as in Reference(frame, weights='w'), not a {type(reference).__name__}."
        )
    return reference._checked  # noqa: SLF001
