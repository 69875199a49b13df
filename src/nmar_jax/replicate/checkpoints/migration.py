"""Everything that lets a checkpoint from an earlier release open, without using a replicate that no longer holds.

Replicates that must be computed again go under another job number, so the old files are neither read nor changed. Two
things move a job. A `Revision` names a design that is known to have been mended. For any other change, `verified`
computes a few stored replicates again. That cannot replace the revisions: the centring of single_cluster="adjust"
changes only a few of a jackknife's replicates, and a Poisson sample may share a folder with a fixed one.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntFlag
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Problem, System
from nmar_jax.core.variance.sandwich import Design
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.units import Units
from nmar_jax.errors import warn
from nmar_jax.replicate.checkpoints.folder import FORMAT_VERSION, Checkpoint, Manifest, another_run, json_digest
from nmar_jax.replicate.checkpoints.stream import changed_since
from nmar_jax.replicate.refit import Refit, Remeasure
from nmar_jax.replicate.running.job import Collector, Job, Results, run_serially

EARLIER_DEFAULTS = {("Heckman", "family"): "normal", ("ClusterModel", "family"): "normal"}
"""By class and argument. A run's description leaves these values out, as it does today's defaults."""

VERSION_1_STREAM = {"bits": 9267848.168799823, "poisson": 12511.30738009764}
"""The stream of jax 0.10's default generator, for which version 1 was made. Poisson draws differ by jax 0.12."""

JOBS_PER_REVISION = 10**6

CHECKED = 8
"""How many of an older folder's replicates are computed again, to see that they still hold."""


def is_earlier_default(owner: type, argument: str, described: object) -> bool:
    keys = [(base.__name__, argument) for base in owner.__mro__]
    return any(EARLIER_DEFAULTS[key] == described for key in keys if key in EARLIER_DEFAULTS)


def described_default_kind(survey: CheckedSurvey, kind: str) -> str:
    """Return the name under which a manifest has a survey's default bootstrap.

    A scenario's unstructured Poisson sample once did not say that it was Poisson, and so had "units" as its default.
    """
    return kind if survey.sampling.has_structure else "units"


class Version1Manifest(Manifest):
    """Version 1 recorded no random stream, and had no checksums but ZIP's own."""

    has_sealed_parts = False

    @property
    def digest(self) -> str:
        return json_digest(self.run)

    def matches_file(self, raw: bytes, entries: dict[str, Any]) -> bool:
        return entries.keys() == {"format_version", "run", "probe"}

    def changed_draws(self, folder: Path) -> list[str]:
        names = ["bits", "poisson"] if "poisson" in str(self.run.get("model")) else ["bits"]
        changed = changed_since({name: VERSION_1_STREAM[name] for name in names})
        if changed != ["poisson"]:
            return changed
        warn(
            f"The checkpoint {folder} does not record its random stream, and JAX's Poisson draws have changed since "
            "jax 0.10. Unless this version of JAX made it, the results are wrong: give a new folder."
        )
        return []


def manifest_class(version: int) -> type[Manifest]:
    return Version1Manifest if version == 1 else Manifest


def may_be_read_differently(manifest: Manifest, differing: list[str]) -> bool:
    """Whether these parts of a run's description may differ only because an earlier release read the data otherwise."""
    return manifest.format_version < FORMAT_VERSION and set(differing) <= {"data", "design"}


class Revision(IntFlag):
    """What has been mended in a run's replicates. The values are part of the stored format."""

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


def _revised(checkpoint: Checkpoint, revision: Revision) -> Checkpoint:
    """Move a job to its revision's job number, and warn if stored replicates must be computed again."""
    moved = checkpoint.for_part(checkpoint.part + JOBS_PER_REVISION * revision.value)
    if checkpoint.files() and not moved.files():
        warn(
            f"The replicates in {checkpoint.folder} do not allow for "
            f"{' or '.join(_CAUSES[cause] for cause in revision)}, so they are computed again. The old files are kept."
        )
    return moved


def _holds_another(problem: Problem) -> bool:
    """Whether the model has another model's problem among its arrays."""
    parts = jax.tree.leaves(problem.arrays, is_leaf=lambda part: isinstance(part, Problem))
    return any(isinstance(part, Problem) for part in parts)


def for_resampling(
    checkpoint: Checkpoint, kind: str, survey: CheckedSurvey, problem: Problem, design: Design | None
) -> Checkpoint:
    """Return the job under which a fit's replicates are stored. `design` is the one that they follow, if any."""
    revision = Revision.NONE
    is_poisson = survey.sampling.is_poisson
    if survey.without_fpc is not None and not np.array_equal(survey.without_fpc[0], survey.sample.weights):
        revision |= Revision.IMPLIED_WEIGHTS
    if survey.sample.in_reference is not None and _holds_another(problem):
        revision |= Revision.REFERENCE_WEIGHTS
    if is_poisson and kind in ("units", "replicate_weights"):
        revision |= Revision.RANDOM_SIZE
    if design is not None:
        if is_poisson:
            revision |= Revision.POISSON_DRAWS
        stages = design.stages[1:] if is_poisson else design.stages
        if any(stage.centring is not None for stage in stages):
            revision |= Revision.OVERALL_CENTRING
    return _revised(checkpoint, revision)


def for_study(checkpoint: Checkpoint, first: Units, *, is_poisson: bool, has_implied_weights: bool) -> Checkpoint:
    """Return the job under which a study's replicates are stored. `first` is its first data set."""
    revision = Revision.NONE
    if is_poisson:
        revision |= Revision.POISSON_DRAWS
    if has_implied_weights:
        revision |= Revision.IMPLIED_WEIGHTS
    if np.any((first.weight == 0) & (first.count > 0)):
        revision |= Revision.ZERO_WEIGHTS
    return _revised(checkpoint, revision)


def _relative_errors(checkpoint: Checkpoint, job: Job, count: int) -> np.ndarray:
    """Compute a few stored replicates again, and return each one's largest relative difference."""
    stored = Collector(count)
    checkpoint.load(stored)
    if not stored.done.any():
        return np.zeros(0)
    chosen = np.flatnonzero(stored.done & (stored.results["status"] <= Status.BOUNDARY))[:CHECKED]
    errors = np.zeros(len(chosen))
    if not len(chosen):
        return errors
    found = run_serially(job, chosen)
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
    errors = _relative_errors(checkpoint, job, count)
    if checkpoint.doubted and not (len(errors) and np.mean(errors < 1e-5) >= 0.75):
        raise another_run(checkpoint.folder, list(checkpoint.doubted))
    # With a weak instrument, a replicate may now and then find another root, so the majority decides.
    if np.sum(errors > 1e-4) > len(errors) / 2:
        return _revised(checkpoint, Revision.OTHER_RESULTS)
    return checkpoint


def turned(params: AnyArray, basis: np.ndarray) -> Any:
    """Multiply the auxiliaries' multipliers, which end each row of parameters if there are any, by a matrix."""
    first = params.shape[-1] - len(basis)
    return np.concatenate([params[..., :first], params[..., first:] @ basis], axis=-1) if first else params


@pytree
class _InOtherBasis:
    """A job whose parameters are stored in another basis."""

    job: Refit
    basis: np.ndarray

    @property
    def chunk_size(self) -> int:
        return self.job.chunk_size

    @property
    def is_vast(self) -> bool:
        return self.job.is_vast

    def __call__(self, replicates: np.ndarray) -> Results:
        results = self.job(replicates)
        return results | {"params": turned(results["params"], self.basis)}


def in_stored_basis(
    run: Callable[[Job], Results],
    job: Refit,
    checkpoint: Checkpoint | None,
    triangular: Callable[[], np.ndarray] | None,
) -> Results:
    """Run a job whose model may absorb a factor. Up to version 2 none did, and such a folder stays in its basis."""
    if checkpoint is None or checkpoint.manifest.format_version > 2 or triangular is None:
        return run(job)
    basis = triangular()
    results = run(_InOtherBasis(job, basis.T))
    return results | {"params": turned(results["params"], basis)}


@pytree
class _IsAbsurd(Statistic):
    def __call__(self, system: System, params: Array) -> Array:
        return abilities.is_absurd(system, params)[None]


def mend_absurd(checkpoint: Checkpoint | None, job: Job, results: Results, only: np.ndarray | None = None) -> None:
    """Solve again, in place, the replicates with absurd weights that version 1 accepted. `only` is as in the run."""
    if checkpoint is None or checkpoint.manifest.format_version > 1 or not isinstance(job, Refit):
        return
    quick, careful = (replace(source, statistic=_IsAbsurd()) for source in (job.quick, job.careful))
    replicates = np.arange(len(results["status"])) if only is None else only
    row = np.searchsorted(replicates, np.arange(replicates[-1] + 1))
    check = Remeasure(quick, careful, results["params"][row], results["slow"][row], job.chunk_size, job.optimised)
    is_absurd = run_serially(check, replicates)["values"][:, 0]
    wrong = np.flatnonzero(is_absurd & (results["status"] <= Status.BOUNDARY))
    if len(wrong):
        warn(f"{len(wrong):,} replicates in {checkpoint.folder} have absurd weights, so they are computed again.")
        for name, values in run_serially(job, replicates[wrong]).items():
            results[name][wrong] = values
