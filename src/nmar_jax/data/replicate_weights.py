"""A survey's own replicate weights, as multiplicities."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nmar_jax.data.sample import Sample
from nmar_jax.data.table import nonnegative
from nmar_jax.errors import DataError


class ReplicateWeights(NamedTuple):
    multiplicities: np.ndarray
    """One row per replicate, one column per unit in the sample's order."""
    scale: np.ndarray


def read_replicate_weights(
    sample: Sample, names: Sequence[str] | None, scale: float | Sequence[float] | None
) -> ReplicateWeights | None:
    if names is None:
        if scale is not None:
            raise DataError("replicate_scale has no meaning without replicate_weights. Give those too.")
        return None
    columns = [] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if len(columns) < 2:
        raise DataError("replicate_weights must list at least two column names.")
    table, active = sample.table, sample.active
    weights = np.stack([nonnegative(table, name, "replicate weights") for name in columns])
    if (stray := (sample.weights == 0) & weights.any(axis=0)).any():
        raise DataError(f"Replicate weights are positive where the weight is zero, in {table.rows(stray)}. Zero them.")
    factors = np.divide(weights, sample.weights, out=np.zeros_like(weights), where=sample.weights > 0)
    level = float(np.average(factors.mean(axis=0), weights=sample.mass))
    if not 0.8 < level < 1.25:
        raise DataError(
            f"The replicate weights are on average {level:.3g} times the design weights. Give the design weights in "
            "weights=, and whole replicate weights on the same scale: multiply replicate factors by the design weight."
        )
    scales = _default_scale(factors[:, active]) if scale is None else _given_scale(scale, len(columns))
    return ReplicateWeights((factors * sample.counts)[:, sample.order], scales)


def _default_scale(factors: np.ndarray) -> np.ndarray:
    # Under every replication method, a unit's scaled squared deviations from one add up to about one.
    replicates = len(factors)
    spread = float(np.mean((factors - 1) ** 2))
    if not 0.7 < spread < 1.4:
        raise DataError(
            f"These replicate weights do not vary as bootstrap or half-sample weights do, so the default scale of "
            f"1/{replicates} would multiply variances by about {spread:.2g}. Give replicate_scale from the survey's "
            "documentation: (R-1)/R for a jackknife, 1/(R(1-k)^2) for Fay's method, 4/R for successive differences."
        )
    return np.full(replicates, 1 / replicates)


def _given_scale(scale: float | Sequence[float], replicates: int) -> np.ndarray:
    problem = DataError(f"replicate_scale must be one positive number, or {replicates}: one per replicate weight.")
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), replicates)
    except (TypeError, ValueError):
        raise problem from None
    if not (np.all(np.isfinite(scales) & (scales >= 0)) and scales.any()):
        raise problem
    return scales
