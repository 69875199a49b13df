"""The table of what each step of a weighting does to the weights."""

import numpy as np
import pandas as pd

from nmar_jax.inference.solved_model import SolvedModel


def _described(weights: np.ndarray, before: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    total, factors = counts @ weights, weights[before != 0] / before[before != 0]
    return {
        "total": total,
        "least": weights.min(),
        "greatest": weights.max(),
        "least_factor": factors.min(),
        "greatest_factor": factors.max(),
        "kish_deff": counts.sum() * (counts @ weights**2) / total**2,
    }


def weights_by_step(solved: SolvedModel) -> pd.DataFrame:
    """Describe the respondents' design weights, the model's, and those after each step."""
    sample = solved.sample
    counts = sample.multiplicity.responded
    later = [stage.weights[: len(counts)] for stage in solved.stages] or [solved.weights / counts]
    weights = [sample.weights[sample.respondents], *later]
    names = ["design", "nonresponse"]
    names += [f"{number}. {own.step.label}" for number, own in enumerate(solved.prepared.steps, 1)]
    rows = [_described(own, before, counts) for own, before in zip(weights, [weights[0], *weights], strict=False)]
    return pd.DataFrame(rows, pd.Index(names, name="step"))
