"""Reading a survey's own replicate weights, and turning them into multiplicities."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.data.inapplicable import applies
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing, warn

Scales = float | Sequence[float] | Mapping[str, float]

_SCALES = (
    "(R-1)/R for a jackknife without strata; (n-1)/n, column by column, for one that drops each of a stratum's n "
    "clusters (JKn), so 1/2 with two to a stratum; 1 for a paired one with a column per stratum (JK2); 1/(R(1-k)^2) "
    "for Fay's method; 4/R for successive differences; 1/R for the bootstrap and half-samples."
)


class ReplicateWeights(NamedTuple):
    multiplicities: np.ndarray
    """One row per replicate, one column per unit in the sample's order."""
    scale: np.ndarray


def read_replicate_weights(
    sample: Sample, names: Sequence[str] | None, scale: Scales | None
) -> ReplicateWeights | None:
    if names is None:
        if scale is not None:
            raise DataError("replicate_scale has no meaning without replicate_weights. Give those too.")
        return None
    columns = [] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if len(columns) < 2:
        raise DataError("replicate_weights must list at least two column names.")
    table, eligibility, usual = sample.table, sample.eligibility, sample.sampling_weights
    active = usual * sample.counts > 0
    weights = np.stack([_column(table, name) for name in columns])
    if sample.outcome and eligibility is None:
        weights *= applies(table, sample.outcome)
    stray = (usual == 0) & weights.any(axis=0)
    if stray.any():
        raise DataError(f"Replicate weights are not zero where the weight is zero, in {table.rows(stray)}. Zero them.")
    factors = np.divide(weights, usual, out=np.zeros_like(weights), where=usual > 0)
    level = float(np.average(factors.mean(axis=0), weights=usual * sample.counts))
    if not 0.8 < level < 1.25:
        raise DataError(
            f"The replicate weights are on average {level:.3g} times the design weights. Give the design weights in "
            "weights=, and whole replicate weights on the same scale: multiply replicate factors by the design weight."
        )
    if scale is None:
        scales = _default_scale(factors[:, active])
    else:
        scales = _given_scale(scale, columns)
        _warn_if_contradicted(factors[:, active], scales)
    multiplicities = (factors * sample.counts)[:, sample.order]
    sharing = None if eligibility is None else eligibility.sharing(sample.order)
    if sharing is not None:
        multiplicities *= [sharing.ratios(drawn) for drawn in multiplicities]
        stranded = np.isnan(multiplicities).any(axis=1)
        if stranded.any():
            raise DataError(
                f"Under {listing(np.array(columns)[stranded].tolist())}, a class has only units of unknown "
                "eligibility, so their weight has nowhere to go. Use larger eligibility_classes."
            )
    return ReplicateWeights(multiplicities, scales)


def _column(table: Table, name: str) -> np.ndarray:
    """Read a column of replicate weights. They may be negative, as successive differences and calibration give."""
    values = table.numbers(name)
    for fault, mask in (("missing", np.isnan(values)), ("infinite", np.isinf(values))):
        if mask.any():
            raise DataError(
                f"The replicate weights in {name!r} are {fault} in {table.rows(mask)}. Every row, nonrespondents "
                "included, needs a finite value."
            )
    return values


def _spread(factors: np.ndarray, scales: np.ndarray) -> float:
    """Return the mean over units of sum(scale * (factor - 1)^2), which is about one under every replication method.

    Units that no replicate changes were sampled with certainty, and say nothing about the scale.
    """
    by_unit = scales @ (factors - 1) ** 2
    varying = np.abs(factors - 1).max(axis=0) > 1e-9
    return float(by_unit[varying].mean()) if varying.any() else 0.0


def _default_scale(factors: np.ndarray) -> np.ndarray:
    """Return one over the number of replicates, after checking that the weights vary as that scale assumes."""
    replicates = len(factors)
    scales = np.full(replicates, 1 / replicates)
    spread = _spread(factors, scales)
    if not any(0.7 < found < 1.4 for found in (spread, np.mean((factors - 1) ** 2))):
        raise DataError(
            f"These replicate weights do not vary as bootstrap or half-sample weights do, so the default scale of "
            f"1/{replicates} would multiply variances by about {spread:.2g}. Give replicate_scale from the survey's "
            f"documentation: {_SCALES}"
        )
    return scales


def _warn_if_contradicted(factors: np.ndarray, scales: np.ndarray) -> None:
    spread = _spread(factors, scales)
    # Random replicates of few clusters miss one by chance. Those of a jackknife, which changes few units much, do not.
    chance = 0.0 if np.mean(np.abs(factors - 1) > 0.25) < 0.3 else 1 / np.sqrt(len(factors))
    if not 0.8 - chance < spread < 1.15 + chance:
        excuse = ", unless a finite-population correction of that size is meant" if spread < 1 else ""
        warn(
            f"The spread of the replicate weights contradicts replicate_scale: it multiplies variances by about "
            f"{spread:.3g}{excuse}. Check the survey's documentation. The scale is {_SCALES}"
        )


def _given_scale(scale: Scales, columns: list[str]) -> np.ndarray:
    """Return `replicate_scale` as one number for each column."""
    replicates = len(columns)
    if isinstance(scale, Mapping | pd.Series):
        by_label = dict(scale.items())
        if by_label.keys() == set(columns):
            scale = [by_label[name] for name in columns]
        elif list(by_label) in (list(range(replicates)), list(range(1, replicates + 1))):
            scale = list(by_label.values())
        else:
            unmatched = listing(sorted(map(str, by_label.keys() ^ set(columns))))
            raise DataError(
                f"The labels of replicate_scale differ from replicate_weights in {unmatched}. Label it by those "
                "columns, or give a list."
            )
    problem = DataError(f"replicate_scale must be one positive number, or {replicates}: one per replicate weight.")
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), replicates)
    except (TypeError, ValueError):
        raise problem from None
    if not (np.all(np.isfinite(scales) & (scales >= 0)) and scales.any()):
        raise problem
    return scales
