"""The finite population correction (fpc) for a likelihood model's weighted estimates, which its design leaves out.

An fpc removes the sampling fraction times the variance that complete data would have. That does not depend on how the
parameters are estimated, so it is what the fpc removes from the same estimate with its weights taken as known.
"""

import numpy as np

from nmar_jax.core.system import Correction
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import QuantileQuery, Query
from nmar_jax.inference.solved_model import SolvedModel, variances_if_known


def leaves_out_fpc(solved: SolvedModel) -> bool:
    """Whether the survey has an fpc that this model's linearised variance ignores."""
    survey = solved.survey
    has_fpc = survey.sampling.fpc is not None and survey.replicate_weights is None
    return has_fpc and solved.problem.system.correction is Correction.NONE


def corrected(query: Query, solved: SolvedModel, estimate: np.ndarray, usual: Spread) -> Spread:
    """Shrink the errors and intervals of a query that weights. One that imputes has its own correction."""
    if any(asked.estimator != "weighting" for asked in query.builders) or not leaves_out_fpc(solved):
        return usual
    statistic = query.shares_below(estimate) if isinstance(query, QuantileQuery) else query.statistic
    sampling = solved.survey.sampling
    odds = solved.odds[: solved.respondents]
    count = len(estimate)
    without = variances_if_known(solved, statistic, count, sampling.design(odds, Correction.NONE))
    with_fpc = variances_if_known(solved, statistic, count, sampling.design(odds, Correction.SAMPLING))
    whole = solved.variances(statistic, count)
    sampled = solved.variances(statistic, count, sampling.design(odds, Correction.ALL))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A difference of two estimates could fall below the sampling variance, which is only a part of the whole.
        shrink = np.sqrt(np.clip(np.maximum(whole - without + with_fpc, sampled) / whole, 0.0, 1.0))
    shrink = np.nan_to_num(shrink, nan=1.0)
    return Spread(shrink * usual.se, *(estimate + shrink * (end - estimate) for end in usual[1:]))
