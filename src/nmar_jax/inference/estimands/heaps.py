"""Many people report the same round amount. If an estimated line may fall on either side of one, the estimate jumps.

The linearised error takes the estimate to move with the line at one slope. Here it is followed across the line's own
interval, and where it departs from that slope by more than noise would, the error and the interval allow for it.
"""

import numpy as np

from nmar_jax.core.plug_in import Departures, Drivers, WithOneMoved, plug_ins
from nmar_jax.core.statistics import Statistic
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value

GRID = np.linspace(-1, 1, 21)
"""The points that are tried, across a line's interval."""

NOTICEABLE = 1.2
"""A departure of fewer standard errors is left alone, since values without ties often show that much."""


def _departures(
    statistic: Statistic, position: int, solved: ModelOnSurvey, estimate: np.ndarray, deviates: np.ndarray
) -> np.ndarray:
    """Return a statistic's departures, by summary, deviate and entry, through one of its `plug_ins`."""
    part = plug_ins(statistic)[position]
    count = len(part.names)
    errors = np.sqrt(solved.variances(Drivers(part.summaries), count))
    found = np.nan_to_num(solved.evaluate(Departures(part, np.outer(errors, deviates)))).reshape(count * len(GRID), -1)
    if part is not statistic:
        moved = solved.evaluate(WithOneMoved(statistic, position, found)).reshape(len(found), -1)
        found = np.nan_to_num(moved - estimate)
    return found.reshape(count, len(GRID), -1)


def allowing_for(
    statistic: Statistic, solved: ModelOnSurvey, estimate: np.ndarray, usual: Spread, interval: Interval
) -> Spread:
    """Widen the errors and intervals of the entries that jump as a mean or a quantile in them moves."""
    stepping = [position for position, part in enumerate(plug_ins(statistic)) if part.has_steps]
    if not stepping:
        return usual
    deviates = critical_value(interval.level, solved.degrees_of_freedom) * GRID
    departures = np.concatenate([_departures(statistic, position, solved, estimate, deviates) for position in stepping])
    jumps = np.abs(departures).max(axis=(0, 1)) > NOTICEABLE * usual.se
    chances = np.exp(-(deviates**2) / 2)
    centred = departures - np.average(departures, axis=1, weights=chances, keepdims=True)
    se = np.sqrt(usual.se**2 + np.average(centred**2, axis=1, weights=chances).sum(axis=0))
    # The line's error and the rest share one confidence ellipse. Without departures, its shadow is the usual interval.
    rest = np.sqrt(1 - GRID**2)[:, None]
    low = np.min(departures + rest * (usual.ci_low - estimate), axis=(0, 1))
    high = np.max(departures + rest * (usual.ci_high - estimate), axis=(0, 1))
    return Spread(*np.where(jumps, [se, estimate + low, estimate + high], usual))
