"""What ties a checkpoint to a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nmar_jax.inference.diagnosis.boundary import infinite_parameters
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model
from nmar_jax.replicate.checkpoints.fingerprint import CODE, describe, describe_survey
from nmar_jax.replicate.checkpoints.folder import Folder, open_checkpoint, saved_seed
from nmar_jax.replicate.running.runner import Options


def probe(model: Model, solve: Callable[[], SolvedModel]) -> np.ndarray:
    """For a model that holds functions, its estimates, by which a change in those is noticed."""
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

    def opened(self, **run: object) -> Options:
        if self.folder is None:
            return self.options
        solved = self.solved
        run |= {"model": describe(self.model), "trim": solved.prepared.problem.weight_cap}
        run |= describe_survey(solved.survey)
        return replace(self.options, checkpoint=open_checkpoint(self.folder, run, probe(self.model, lambda: solved)))
