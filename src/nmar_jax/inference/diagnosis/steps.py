"""Warnings about the weights that a chain's steps give."""

import numpy as np
import pandas as pd

from nmar_jax.errors import listing, warn
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.chain.calibrate import Calibrate


def _rows(solved: SolvedModel, chosen: np.ndarray) -> str:
    mask = np.zeros(len(solved.sample.table), bool)
    mask[solved.sample.respondents[chosen]] = True
    return solved.sample.table.rows(mask)


def warn_of_steps(solved: SolvedModel, first: int) -> None:
    """Warn of weights that a user would not expect from a calibration, from the step at this position on."""
    sample = solved.sample
    for own, stage in zip(solved.prepared.steps[first:], solved.stages[first + 1 :], strict=True):
        step, weights = own.step, stage.weights[: solved.respondents]
        if not isinstance(step, Calibrate):
            continue
        if weights.min() < 0:
            warn(
                f"Calibrating to {step.terms!r} leaves negative weights in {_rows(solved, weights < 0)}. Means and "
                "totals are valid, but quantiles may not be, and other software may refuse them. Use "
                "distance='raking', or give bounds=."
            )
        if step.equal_within:
            labels = [np.asarray(sample.table.series(name))[sample.respondents] for name in step.equal_within]
            differs = np.abs(weights / pd.Series(weights).groupby(labels).transform("first").to_numpy() - 1) > 1e-9
            if differs.any():
                warn(
                    f"The weights differed within {listing(step.equal_within)} before this calibration, as in "
                    f"{_rows(solved, differs)}, so only its factor is equal. Averaging them would undo part of the "
                    "adjustment for nonresponse. For one weight, model response by the household's own variables."
                )
