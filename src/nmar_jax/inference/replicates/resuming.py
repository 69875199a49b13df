"""Opening the checkpoint of a fit's replicates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nmar_jax.inference.diagnosis.boundary import infinite_parameters
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model
from nmar_jax.models.chain.model import steps_of
from nmar_jax.models.chain.stored import stored_steps
from nmar_jax.replicate.checkpoints.fingerprint import CODE, describe, describe_survey
from nmar_jax.replicate.checkpoints.folder import Folder
from nmar_jax.replicate.checkpoints.migration import for_resampling
from nmar_jax.replicate.checkpoints.opening import open_checkpoint, saved_seed
from nmar_jax.replicate.running.runner import Options


def probe(model: Model, solve: Callable[[], SolvedModel]) -> np.ndarray:
    """Return the estimates of a model that holds functions, by which a checkpoint notices that those have changed."""
    if CODE not in str(describe(model)):
        return np.zeros(0)
    solved = solve()
    reported = np.where(infinite_parameters(solved), np.inf, solved.described.reported)
    return np.append(reported, solved.described.weights.sum())


@dataclass(frozen=True)
class Resumable:
    """Options whose checkpoint, if any, is opened once the run's kind and seed are known."""

    model: Model
    solved: SolvedModel
    options: Options
    folder: Folder | None

    def seed(self, given: int | None) -> int | None:
        return saved_seed(self.folder) if given is None else given

    def opened(self, scheme: str | None, **run: object) -> Options:
        """Return the options with their checkpoint. `scheme` is the kind of bootstrap or "jackknife", if either."""
        if self.folder is None:
            return self.options
        solved = self.solved
        run |= {"model": describe(self.model), **stored_steps(steps_of(solved.prepared))}
        run |= describe_survey(solved.survey)
        checkpoint = open_checkpoint(self.folder, run, probe(self.model, lambda: solved))
        if scheme is not None:
            design = solved.sampling_design() if scheme in ("rao_wu", "jackknife") else None
            checkpoint = for_resampling(checkpoint, scheme, solved.survey, solved.problem, design)
        return replace(self.options, checkpoint=checkpoint)
