"""Cluster effects, for models that have none, so that a cluster's imputed values resemble its observed ones.

A unit's standard normal score is its cluster's effect plus noise. The effects have the variance rho, and the noise has
1 - rho.
"""

import numpy as np
from scipy.special import ndtr, ndtri

RHOS = np.sin((np.arange(200) + 0.5) * np.pi / 400)[:, None] ** 2
"""The values that rho may take. Equal prior weight on each gives the arcsine prior."""

SWEEPS = 50
"""How many Gibbs sweeps to run if the scores are known only to lie in intervals, as those of a binary outcome are."""

TINY = 1e-12


def draw_effects(
    rng: np.random.Generator, scores: np.ndarray, cluster: np.ndarray, clusters: int
) -> tuple[np.ndarray, float]:
    """Draw each cluster's effect, and rho, from their posterior given some units' scores."""
    counts, sums = np.bincount(cluster, minlength=clusters), np.bincount(cluster, scores, clusters)
    sizes, size_of = np.unique(counts, return_inverse=True)
    spreads = 1 - RHOS + sizes * RHOS
    explained = (RHOS / spreads) @ np.bincount(size_of, sums**2)
    log_determinant = (np.log(spreads) + (sizes - 1) * np.log1p(-RHOS)) @ np.bincount(size_of)
    log_likelihood = -(log_determinant + (scores @ scores - explained) / (1 - RHOS[:, 0])) / 2
    rho = float(RHOS[np.argmax(log_likelihood + rng.gumbel(size=len(RHOS))), 0])
    shrinkage = rho / (1 - rho + counts * rho)
    return rng.normal(shrinkage * sums, np.sqrt(shrinkage * (1 - rho))), rho


def effects_of_residuals(
    rng: np.random.Generator, residuals: np.ndarray, cluster: np.ndarray, clusters: int
) -> np.ndarray:
    """Draw each cluster's effect, in the units of the residuals."""
    spread = residuals.std() or 1.0
    return spread * draw_effects(rng, (residuals - residuals.mean()) / spread, cluster, clusters)[0]


def correlated_shares(
    rng: np.random.Generator, below: np.ndarray, upto: np.ndarray, own: np.ndarray, other: np.ndarray, mass: np.ndarray
) -> np.ndarray:
    """Draw a probability for each nonrespondent, at which to read its law's quantile: a Gaussian copula.

    Args:
        below, upto: Per respondent, its own law's probability below its value, and up to and including it.
        own, other: The respondents' clusters, and the nonrespondents'.
        mass: The nonrespondents' weights.
    """
    # A value that its law cannot give, such as a structural zero, says nothing of its cluster.
    possible = (upto > TINY) & (below < 1 - TINY)
    clusters = max(own.max(), other.max()) + 1
    below, upto, own = below[possible], upto[possible], own[possible]
    scores = ndtri((below + upto) / 2)
    if np.mean(below == upto) > 0.5:
        effects, rho = draw_effects(rng, (scores - scores.mean()) / (scores.std() or 1.0), own, clusters)
    else:
        edges = ndtri(np.clip([below, upto], TINY, 1 - TINY))
        for _ in range(SWEEPS):
            effects, rho = draw_effects(rng, scores - scores.mean(), own, clusters)
            centre = scores.mean() + effects[own]
            spread = np.sqrt(1 - rho)
            low, high = ndtr((edges - centre) / spread)
            scores = np.clip(centre + spread * ndtri(low + (high - low) * rng.random(len(own))), *edges)
    # The model already says how nonrespondents differ as a whole, so their clusters' effects must not say it again.
    centred = effects[other] - np.average(effects[other], weights=np.maximum(mass, TINY))
    return ndtr(rng.normal(centred, np.sqrt(1 - rho)))
