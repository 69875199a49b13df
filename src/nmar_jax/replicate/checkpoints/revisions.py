"""Keeping a checkpoint's replicates apart from those that an earlier release computed wrongly.

The run's description stays the same, so that its folder still opens. The corrected replicates go under other job
numbers, and so the old files are neither read nor changed.
"""

from enum import IntFlag

import numpy as np

from nmar_jax.core.solvers.solution import Status
from nmar_jax.errors import warn
from nmar_jax.replicate.checkpoints.folder import Checkpoint, another_run
from nmar_jax.replicate.checkpoints.manifest import FORMAT_VERSION
from nmar_jax.replicate.running.job import Collector, Job, run_serially

JOBS_PER_REVISION = 10**6

CHECKED = 8
"""How many of an older folder's replicates are computed again, to see that they still hold."""


class Revision(IntFlag):
    """What has changed in a run's replicates. The values are part of the stored format."""

    NONE = 0
    IMPLIED_WEIGHTS = 1
    OVERALL_CENTRING = 2
    POISSON_DRAWS = 4
    RANDOM_SIZE = 8
    ZERO_WEIGHTS = 16
    REFERENCE_WEIGHTS = 32
    OTHER_RESULTS = 64


_CAUSES = {
    Revision.IMPLIED_WEIGHTS: "the design weights that fpc implies",
    Revision.OVERALL_CENTRING: "the centring of single_cluster='adjust'",
    Revision.POISSON_DRAWS: "Poisson sampling",
    Revision.RANDOM_SIZE: "the random size of a Poisson sample",
    Revision.ZERO_WEIGHTS: "zero weights in the degrees of freedom",
    Revision.REFERENCE_WEIGHTS: "the reference's weights under gamma='calibration'",
    Revision.OTHER_RESULTS: "this release's changes to the model or the design",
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


def _errors(checkpoint: Checkpoint, job: Job, count: int) -> np.ndarray:
    """Compute a few stored replicates again, and give each one's largest relative difference."""
    stored = Collector(count)
    checkpoint.load(stored)
    if not stored.done.any():
        return np.zeros(0)
    chosen = np.flatnonzero(stored.done & (stored.results["status"] <= Status.BOUNDARY))[:CHECKED]
    found, errors = run_serially(job, chosen) if len(chosen) else {}, np.zeros(len(chosen))
    # At a solution on the boundary, the infinite parameters are wherever the solver stopped.
    is_finite = stored.results["status"][chosen] == Status.CONVERGED
    for name in found.keys() & {"reported", "values", "estimate", "se"}:
        old, new = stored.results[name][chosen], found[name]
        if old.shape != new.shape:
            return errors + np.inf
        relative = np.nan_to_num(np.abs(new - old) / (np.abs(old) + 1e-3 * np.abs(old).max(axis=0) + 1e-12))
        errors = np.maximum(errors, relative.max(axis=1, initial=0.0) * (is_finite | (name == "values")))
    return errors


def verified(checkpoint: Checkpoint | None, job: Job, count: int) -> Checkpoint | None:
    """Use an earlier release's replicates only if this one reproduces them. If so, their data are the same too."""
    if checkpoint is None or checkpoint.manifest.format_version == FORMAT_VERSION:
        return checkpoint
    errors = _errors(checkpoint, job, count)
    if checkpoint.doubted and not (len(errors) and np.mean(errors < 1e-5) >= 0.75):
        raise another_run(checkpoint.folder, list(checkpoint.doubted))
    # With a weak instrument, a replicate may now and then find another root.
    return revised(checkpoint, Revision.OTHER_RESULTS) if np.sum(errors > 1e-4) > len(errors) / 2 else checkpoint
