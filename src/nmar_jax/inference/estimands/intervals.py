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
