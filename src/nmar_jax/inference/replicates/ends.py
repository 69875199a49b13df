"""The ends of bootstrap intervals. Draws have one row per replicate, and are NaN where it failed."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from nmar_jax.errors import ReplicateWarning, warn

NO_ERROR = 1e-7
"""A replicate's error below this share of the survey's is zero but for rounding."""

UNBOUNDED = 1e100
"""A stand-in for an infinite t, since a quantile cannot be interpolated between an infinite and a finite value."""


def _tails(level: float) -> np.ndarray:
    return np.array([1 - level, 1 + level]) / 2


def percentile_ends(draws: Float[np.ndarray, "b k"], level: float) -> Float[np.ndarray, "2 k"]:
    return np.nanquantile(draws, _tails(level), axis=0)


def studentised_ends(
    draws: Float[np.ndarray, "b k"],
    errors: Float[np.ndarray, "b k"],
    estimate: np.ndarray,
    se: np.ndarray,
    level: float,
) -> Float[np.ndarray, "2 k"]:
    """Return estimate - t se, at the upper and then the lower quantile of t = (draw - estimate) / the draw's error."""
    deviation = draws - estimate
    is_flat = errors <= NO_ERROR * se
    infinite = UNBOUNDED * np.sign(deviation) * (np.abs(deviation) > NO_ERROR * se)
    pivots = np.where(is_flat, infinite, deviation / np.where(is_flat, 1.0, errors))
    lacking = int(np.max(np.sum(np.isfinite(draws) & np.isnan(pivots), axis=0)))
    if lacking:
        warn(
            f"Up to {lacking:,} of {len(draws):,} replicates have no linearised error, so the studentised intervals "
            "come from the others. Compare them with interval='bca'.",
            ReplicateWarning,
        )
    some = ~np.isnan(pivots).all(axis=0)
    quantiles = np.full((2, len(estimate)), np.nan)
    quantiles[:, some] = percentile_ends(pivots[:, some], level)[::-1]
    unbounded = np.abs(quantiles) > np.sqrt(UNBOUNDED)
    if unbounded.any():
        warn(
            f"{unbounded.any(axis=0).sum()} of these studentised intervals are unbounded, since many replicates have "
            "an error of zero, as when a level or a domain is rare. Use interval='bca', or merge it with another.",
            ReplicateWarning,
        )
    return estimate - np.where(unbounded, np.copysign(np.inf, quantiles), quantiles) * se


def bca_ends(
    draws: Float[np.ndarray, "b k"], estimate: np.ndarray, acceleration: np.ndarray, level: float
) -> Float[np.ndarray, "2 k"]:
    """Return the percentiles at Phi(z0 + (z0 + z) / (1 - a (z0 + z))) (Efron 1987). A tie counts half towards z0."""
    count = np.isfinite(draws).sum(axis=0)
    tied = np.abs(draws - estimate) <= NO_ERROR * np.nanstd(draws, axis=0)
    below = (np.sum((draws < estimate) & ~tied, axis=0) + tied.sum(axis=0) / 2) / count
    usable = (below > 0) & (below < 1) & np.isfinite(acceleration)
    bias = ndtri(np.where(usable, below, 0.5))
    shifted = bias + ndtri(_tails(level))[:, None]
    # Past the formula's pole, the end stays at the most extreme draw.
    tails = ndtr(bias + shifted / np.maximum(1 - np.where(usable, acceleration, 0.0) * shifted, 1e-9))
    if not usable.all():
        warn(
            f"{np.sum(~usable)} of these estimates have no BCa interval, since all their draws lie to one side or "
            "their influences are not finite. Look at the draws, and use interval='normal'.",
            ReplicateWarning,
        )
    extreme = usable & (np.minimum(tails, 1 - tails).min(axis=0) * count < 1)
    if extreme.any():
        warn(
            f"{extreme.sum()} of these BCa intervals would end beyond the most extreme of {len(draws):,} replicates, "
            "so they are too short. Use more replicates.",
            ReplicateWarning,
        )
    ends = [np.nanquantile(column, own) for column, own in zip(draws.T, tails.T, strict=True)]
    return np.where(usable, np.transpose(ends), np.nan)
