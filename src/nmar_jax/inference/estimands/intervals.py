"""These records say which interval was asked for, and hold the one that was found."""

from typing import NamedTuple

import numpy as np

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
    """Whether the ends of that kind then give way to the robust interval's."""


class Spread(NamedTuple):
    se: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray


class Inverted(NamedTuple):
    """These are robust intervals, with the p-values for zero that go with them."""

    spread: Spread
    p_values: np.ndarray
    holds_usual: bool
    """Whether the intervals were joined with the usual ones, so that the larger p-value counts."""
    reaches_end: bool


STEADY = 0.1
"""A divisor with a smaller relative error leaves the usual interval covering 94% or more."""


def allowing_for_divisor(estimate: np.ndarray, usual: Spread, unsteadiness: np.ndarray, critical: np.ndarray) -> Spread:
    """Widen the intervals of estimates that divide by a number with this relative error, so that they hold Fieller's.

    They are unbounded if the data do not rule out a divisor of zero.
    """
    left = np.where(unsteadiness > STEADY, 1 - critical * unsteadiness, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (estimate + (end - estimate) / np.maximum(left, 0.0) for end in (usual.ci_low, usual.ci_high))
    is_kept = (left == 1) | (usual.se == 0)
    return Spread(usual.se, np.where(is_kept, usual.ci_low, low), np.where(is_kept, usual.ci_high, high))
