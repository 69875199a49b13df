"""Replicate weights for other software: each replicate's final weights, and how to get a variance from them."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from nmar_jax.core.variance.design import beyond_jackknife
from nmar_jax.errors import NmarError, ReplicateWarning, listing, warn
from nmar_jax.inference.solved_model import SolvedModel


def require_weights(solved: SolvedModel, kind: str | None) -> None:
    """Check that replicates of a kind would have weights, and that those would give the right errors."""
    if not solved.prepared.has_probabilities:
        raise NmarError(
            "This model has no response model, so no weights to replicate. Fit Calibration, EmpiricalLikelihood or "
            "RespondentsLikelihood."
        )
    if kind in ("conditional", "unconditional"):
        raise NmarError(f"Replicates of kind {kind!r} are new data, so have no weights on these rows. Leave kind= out.")
    if kind == "jackknife" and beyond_jackknife(solved.sampling_design()) is not None:
        raise NmarError(
            "Under this design's finite-population correction or Poisson sampling, jackknife weights would leave out "
            "part of the variance due to nonresponse. Use the bootstrap's, which hold all of it."
        )


def weights_frame(
    solved: SolvedModel, weights: Float[np.ndarray, "b r"], usable: Bool[np.ndarray, " b"], scale: np.ndarray | None
) -> pd.DataFrame:
    """Lay out the usable replicates' weights on the data's rows. `scale` is None for random draws."""
    sample = solved.sample
    names = np.array([f"replicate_{number + 1}" for number in range(len(usable))])
    failed = names[~usable].tolist()
    if failed:
        warn(
            f"The weights have no column for the replicates without a solution: {listing(failed)}. The scale allows "
            "for that, and attrs['failed'] lists them.",
            ReplicateWarning,
        )
    values = np.zeros((len(sample.own_table), usable.sum()))
    values[sample.respondents] = (weights[usable, : solved.respondents] / sample.multiplicity.responded).T
    frame = pd.DataFrame(values, sample.own_table.frame.index, names[usable].tolist(), copy=False)
    scales = np.array([1 / (usable.sum() - 1)]) if scale is None else scale[usable] * scale.sum() / scale[usable].sum()
    frame.attrs = {
        "scale": float(scales[0]) if np.ptp(scales) == 0 else scales.tolist(),
        "centre": "mean" if scale is None else "estimate",
        "degrees_of_freedom": solved.degrees_of_freedom,
        "failed": failed,
    }
    return frame
