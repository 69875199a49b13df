"""Whether Markov chains have mixed, by the rank-normalised R-hat and effective size of Vehtari and others (2021)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

LARGEST_R_HAT, FEWEST_DRAWS = 1.05, 100


class Mixing(NamedTuple):
    """The convergence diagnostics of each parameter."""

    r_hat: np.ndarray
    effective_draws: np.ndarray

    @property
    def is_poor(self) -> np.ndarray:
        return ~((self.r_hat <= LARGEST_R_HAT) & (self.effective_draws >= FEWEST_DRAWS))


def mixing(draws: np.ndarray) -> Mixing:
    """Return the diagnostics of draws with the axes (chain, draw, ...). Each chain is halved, so that a drift shows.

    R-hat is the larger of that of the draws and that of their distances from the median, which shows chains that agree
    in location but not in spread.
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
        return Mixing(np.fmax(gelman_rubin(scores), gelman_rubin(folded)), effective_sample_size(scores))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.DataFrame(draws.reshape(draws.shape[0] * draws.shape[1], -1)).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
