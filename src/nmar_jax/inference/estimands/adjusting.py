"""The adjustments to intervals that would cover too rarely, for fits, curves, delta adjustments and bounds alike."""

import numpy as np

from nmar_jax.core.statistics import any_steps
from nmar_jax.inference.estimands import leverage, tails
from nmar_jax.inference.estimands.intervals import Interval, Spread, allowing_for_divisor
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.estimands.shares import for_few_cases
from nmar_jax.inference.estimands.term_tests import t_test
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.robust_fit import RobustFit
from nmar_jax.inference.solved_model import SolvedModel


def default_interval(query: Query, solved: ModelOnSurvey, level: float, robust: RobustFit | None = None) -> Interval:
    """Return the interval that a query gets when the user cannot choose its kind."""
    is_robust = robust is not None and robust.is_needed
    return Interval(level, "normal", query.degrees_of_freedom(solved), is_default=True, is_robust=is_robust)


def relative_error_of_divisor(solved: ModelOnSurvey) -> np.ndarray | None:
    """Return the relative error of the parameter by which a fit's estimates divide, or None if there is none."""
    unsteadiness = solved.prepared.advice.unsteadiness
    if unsteadiness is None or not isinstance(solved, SolvedModel):
        return None
    return unsteadiness(solved.reported, np.sqrt(np.diag(solved.reported_covariance())))


def adjusted(
    query: Query,
    solved: ModelOnSurvey,
    estimate: np.ndarray,
    spread: Spread,
    interval: Interval,
    robust: RobustFit | None = None,
    *,
    only_widens: bool = False,
    divisor_error: np.ndarray | None = None,
) -> tuple[Spread, bool]:
    """Allow in turn for a weak instrument, a rare share, heavy tails, an uncertain divisor and few clusters.

    Args:
        estimate, spread: Their last axis runs over the query's entries. An axis before it runs over a curve's points,
            or over the lower and the upper bound.
        only_widens: Keep the given intervals inside the new ones.
        divisor_error: The relative error of a parameter by which the model's estimates divide.

    Returns:
        The intervals, and whether a robust one reaches the end of the range allowed to the outcome's coefficient.
    """
    level = interval.level
    reaches_end = False
    if interval.is_robust:
        assert robust is not None
        # Where answers are heaped, a quantile's interval is lopsided, which only the usual one shows.
        holds_usual = only_widens or any_steps(query.statistic)
        flat = Spread(*map(np.ravel, spread))
        flat, reaches_end = robust.of_query(query, estimate.ravel(), flat, level, holds_usual=holds_usual)
        spread = Spread(*(part.reshape(estimate.shape) for part in flat))
    if interval.is_default:
        spread = for_few_cases(query, solved, estimate, spread, level, only_widens=only_widens or interval.is_robust)
        spread = tails.allowing_for(tails.shape_of(query, solved), estimate, spread, interval)
    if interval.is_default and divisor_error is not None:
        critical = critical_value(level, interval.degrees_of_freedom)
        spread = allowing_for_divisor(estimate, spread, divisor_error, critical)
    spread = leverage.allowing_for(leverage.of_query(query, solved), estimate, spread, interval, query.index)
    if query.is_share:
        spread = Spread(spread.se, *np.clip(spread[1:], *query.possible_range))
    return spread, reaches_end


def p_values(
    query: Query,
    solved: ModelOnSurvey,
    estimate: np.ndarray,
    usual: Spread,
    degrees_of_freedom: float | np.ndarray,
    interval: Interval,
    robust: RobustFit | None,
) -> np.ndarray:
    """Return the p-values for zero that go with a regression's adjusted intervals. The usual errors have these df."""
    found = t_test(estimate, usual, degrees_of_freedom)
    if interval.is_robust:
        assert robust is not None
        found = robust.p_values(query, found, interval.level)
    shrinkage = leverage.of_query(query, solved)
    return found if shrinkage is None else leverage.p_values(shrinkage, estimate, usual.se, interval, found)
