"""Keeping a checkpoint's replicates apart from those that an earlier release computed wrongly.

The run's description stays the same, so that its folder still opens. The corrected replicates go under other job
numbers, and so the old files are neither read nor changed.
"""

from enum import IntFlag

from nmar_jax.errors import warn
from nmar_jax.replicate.checkpoints.folder import Checkpoint

JOBS_PER_REVISION = 10**6


class Revision(IntFlag):
    """What has changed in a run's replicates. The values are part of the stored format."""

    NONE = 0
    IMPLIED_WEIGHTS = 1
    OVERALL_CENTRING = 2
    POISSON_DRAWS = 4
    RANDOM_SIZE = 8
    ZERO_WEIGHTS = 16
    REFERENCE_WEIGHTS = 32
    SUBSAMPLING = 64
    CORRECTED_IMPUTATION = 128


_CAUSES = {
    Revision.IMPLIED_WEIGHTS: "the design weights that fpc implies",
    Revision.OVERALL_CENTRING: "the centring of single_cluster='adjust'",
    Revision.POISSON_DRAWS: "Poisson sampling",
    Revision.RANDOM_SIZE: "the random size of a Poisson sample",
    Revision.ZERO_WEIGHTS: "zero weights in the degrees of freedom",
    Revision.REFERENCE_WEIGHTS: "the reference's weights under gamma='calibration'",
    Revision.SUBSAMPLING: "the subsampling that the weights show",
    Revision.CORRECTED_IMPUTATION: "the finite-population correction of a model that imputes",
}


def revised(checkpoint: Checkpoint | None, revision: Revision) -> Checkpoint | None:
    """Move a job to the place for its revision's replicates, and warn if stored ones must be computed again."""
    if checkpoint is None or not revision:
        return checkpoint
    moved = checkpoint.for_part(checkpoint.part + JOBS_PER_REVISION * revision.value)
    old, new = (any(checkpoint.folder.glob(f"part{job.part}-*")) for job in (checkpoint, moved))
    if old and not new:
        warn(
            f"The replicates in {checkpoint.folder} do not allow for "
            f"{' or '.join(_CAUSES[cause] for cause in revision)}, so they are computed again. The old files are kept."
        )
    return moved
