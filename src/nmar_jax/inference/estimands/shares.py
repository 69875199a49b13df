"""A share that rests on few cases is far from normal, so it gets an interval of Clopper and Pearson's kind."""

import numpy as np
from scipy.special import betaincinv, ndtri

from nmar_jax.inference.estimands.domains import ROUNDING
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value

MANY_CASES = 50
"""With this many effective cases on each side, the usual interval covers 94% or more."""


def _one_case(query: Query, solved: ModelOnSurvey) -> np.ndarray:
    """Return, per entry, the share of its domain that one more case would have: one over Kish's effective size."""
    sample, asked = solved.sample, query.asked
    codes = asked.codes[sample.respondents]
    weights = sample.weights[sample.respondents] * (1 + solved.odds[: solved.respondents])
    if solved.prepared.is_calibrated:
        weights = solved.weights / sample.multiplicity.responded
    counts = np.where(codes >= 0, sample.multiplicity.responded, 0.0)
    total, squares = (np.bincount(np.maximum(codes, 0), counts * weights**power, asked.domains) for power in (1, 2))
    return np.repeat(squares / total**2, 1 if query.entries is None else len(query.entries))


def _upper_end(share: np.ndarray, dispersion: np.ndarray, one_case: np.ndarray, level: float) -> np.ndarray:
    """Return the quantile of the beta law that has the share's mean and variance, once one more case is added."""
    size = (share + one_case) / (share * dispersion + one_case**2)
    return np.where(share < 1, betaincinv((share + one_case) * size, (1 - share) * size, (1 + level) / 2), 1.0)


def for_few_cases(
    query: Query, solved: ModelOnSurvey, estimate: np.ndarray, usual: Spread, level: float, *, only_widens: bool = False
) -> Spread:
    """Replace the ends of the shares that have few cases by those of Korn and Graubard (1998).

    As in Fay and Feuer (1997), the case that each end adds has a typical weight, which the few seen may not have.
    """
    if not query.is_share:
        return usual
    share = np.clip(estimate, 0.0, 1.0)
    stretch = critical_value(level, query.degrees_of_freedom(solved)) / ndtri((1 + level) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        one_case = _one_case(query, solved)
        is_extreme = np.minimum(share, 1 - share) < ROUNDING
        dispersion = np.where(is_extreme, one_case, usual.se**2 / (share * (1 - share)))
        is_rare = np.minimum(share, 1 - share) < MANY_CASES * np.maximum(dispersion, one_case)
        low = 1 - _upper_end(1 - share, dispersion * stretch**2, one_case, level)
        high = _upper_end(share, dispersion * stretch**2, one_case, level)
    # Known totals, or a census, leave a share with no error.
    is_rare &= (usual.se > 1e-9) | (is_extreme & (not query.may_be_known))
    if only_widens:
        low, high = np.fmin(low, usual.ci_low), np.fmax(high, usual.ci_high)
    return Spread(usual.se, np.where(is_rare, low, usual.ci_low), np.where(is_rare, high, usual.ci_high))
