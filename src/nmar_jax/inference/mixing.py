"""Whether Markov chains have mixed, by the rank-normalised R-hat and effective size of Vehtari and others (2021)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

LARGEST_R_HAT, FEWEST_DRAWS = 1.05, 100


@dataclass(frozen=True, kw_only=True)
class ChainDiagnostics:
    status: str
    """"converged", or "poorly_mixed" if R-hat is above 1.05, draws are below 100, or any transition diverged."""
    r_hat: float
    """The largest over the parameters."""
    effective_draws: float
    """The fewest over the parameters."""
    divergences: int
    """Of NUTS."""
    degrees_of_freedom: int
    """Of the design, for complete data."""


class Mixing(NamedTuple):
    r_hat: np.ndarray
    effective_draws: np.ndarray

    @property
    def is_poor(self) -> np.ndarray:
        return ~((self.r_hat <= LARGEST_R_HAT) & (self.effective_draws >= FEWEST_DRAWS))


def mixing(draws: np.ndarray) -> Mixing:
    """The axes are chain, draw, and then any others. Each chain is split in two, so that a drift shows."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = rankdata(halves.reshape(-1, *draws.shape[2:]), axis=0)
    scores = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        return Mixing(gelman_rubin(scores), effective_sample_size(scores))
