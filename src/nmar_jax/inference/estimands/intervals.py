"""The interval that was asked for, and the one that was found."""

from typing import Literal, NamedTuple

import numpy as np

from nmar_jax.inference.results import critical_value

IntervalKind = Literal["normal", "robust", "percentile", "studentised", "studentized", "bca"]

FROM_RANDOM_REPLICATES = {"percentile": "Percentile", "studentised": "Studentised", "bca": "BCa"}
"""The kinds of interval that only a random bootstrap gives, with their names in a sentence."""


class Interval(NamedTuple):
    """The interval that the caller asked for."""

    level: float
    kind: str
    degrees_of_freedom: float | np.ndarray
    """One number, or one for each entry of a statistic."""
    is_default: bool = False
    """Whether the caller left the kind open."""
    is_robust: bool = False
    """Whether the interval that allows for a weak instrument replaces one of that kind."""


class Spread(NamedTuple):
    """The standard errors of some estimates, and the ends of their intervals."""

    se: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray


def normal_spread(estimate: np.ndarray, se: np.ndarray, interval: Interval) -> Spread:
    """Return the symmetric intervals from Student's t."""
    margin = critical_value(interval.level, interval.degrees_of_freedom) * se
    return Spread(se, estimate - margin, estimate + margin)


STEADY = 0.1
"""A divisor with a smaller relative error leaves the usual interval covering 94% or more."""


def allowing_for_divisor(
    estimate: np.ndarray, usual: Spread, relative_error: np.ndarray, critical: np.ndarray
) -> Spread:
    """Widen the intervals of estimates that divide by a number with this relative error, so that they hold Fieller's.

    They are unbounded if the data do not rule out a divisor of zero.
    """
    least_divisor = np.where(relative_error > STEADY, np.maximum(1 - critical * relative_error, 0.0), 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (estimate + (end - estimate) / least_divisor for end in (usual.ci_low, usual.ci_high))
    is_kept = (least_divisor == 1) | (usual.se == 0)
    return Spread(usual.se, np.where(is_kept, usual.ci_low, low), np.where(is_kept, usual.ci_high, high))
