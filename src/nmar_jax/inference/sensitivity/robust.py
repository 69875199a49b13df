"""The robust interval of a sensitivity curve, with the pieces of its set and the warnings about its shape."""

from typing import Self

import numpy as np
import pandas as pd

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.errors import ConvergenceError, NmarError, WeakIdentificationWarning, listing, warn
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import wald_p_value
from nmar_jax.inference.sensitivity.questions import Question, lacks_answer
from nmar_jax.inference.sensitivity.robust_scan import SolvedScan, require_robust_interval, scans
from nmar_jax.inference.sensitivity.robust_set import Accepted, interpolated
from nmar_jax.models.base import Model, prepare


class RobustInterval(tuple[float, float]):
    """The pair of ends of a robust confidence set. Both are NaN if it is empty.

    Attributes:
        pieces: The set itself, as disjoint pairs.
        coefficients: The same for the outcome's coefficient in the response model.
        reaches_end: Whether the data allow a coefficient at an end of the range, which then decides the interval.
    """

    pieces: list[tuple[float, float]]
    coefficients: list[tuple[float, float]]
    reaches_end: bool

    @classmethod
    def of(cls, found: Accepted, entry: int, limits: tuple[float, float]) -> Self:
        """Read one entry of a set, cut off at the `limits` that its quantity cannot pass."""
        interval = cls(np.clip(found.hull[entry], *limits).tolist())
        interval.pieces = [(low, high) for low, high in np.clip(found.pieces(entry), *limits).tolist()]
        interval.coefficients = [(low, high) for low, high in found.coefficients.tolist()]
        interval.reaches_end = bool(found.open_ends)
        return interval

    @property
    def is_empty(self) -> bool:
        return not self.pieces

    @property
    def has_gaps(self) -> bool:
        return len(self.pieces) > 1


@in_float64
def robust_interval(
    model: Model, held: ModelOnSurvey, question: Question, level: float, limits: tuple[float, float] | None
) -> RobustInterval | pd.DataFrame:
    """Return the interval of each entry for coefficients within `limits`, and warn of what the pair does not show."""
    sample, prepared = held.sample, held.prepared
    require_robust_interval(prepared)
    assert prepared.held is not None
    terms = [term for _, term in prepared.held.named(prepared.labels)]
    if len(terms) > 1 and prepared.held.estimates_others:
        raise NmarError(
            f"A curve's robust interval needs a response model with one term in the outcome, and this has "
            f"{listing(terms)}. Use a fit's own interval, or keep one term and fix the others by offset()."
        )
    lacking = np.concatenate([lacks_answer(query, held) for query in question.queries(sample, prepared).parts])
    if prepared.held.surplus is None:
        # The equation that tests the coefficient is among those of the free model.
        prepared = prepare(model, sample)
    (scan,) = scans(model, sample, prepared, held.degrees_of_freedom)
    asked = question.queries(sample, prepared)
    solved = SolvedScan(scan, held, limits)
    parts = [solved.answer(query, level) for query in asked.parts]
    ranges = [query.possible_range for query, part in zip(asked.parts, parts, strict=True) for _ in part.estimate.T]
    estimate = np.hstack([part.estimate for part in parts])
    variance = np.hstack([part.variance for part in parts])
    found = parts[0]._replace(estimate=estimate, variance=np.where(lacking, np.nan, variance))
    gaps = found.gaps.shape[1]
    if gaps > held.degrees_of_freedom:
        raise NmarError(
            f"The design's {held.degrees_of_freedom:g} degrees of freedom are too few to test {gaps} surplus totals. "
            "Use fewer auxiliaries."
        )
    profile = interpolated(solved.nodes, found, limits, held.degrees_of_freedom)
    if profile is None:
        raise ConvergenceError(
            f"No robust interval was found: at these values of {scan.label[1]!r} the model's other equations have no "
            "solution, or the test's covariance is singular. Merge rare levels."
        )
    allowed = profile.accepted(level)
    intervals = [RobustInterval.of(allowed, entry, ends) for entry, ends in enumerate(ranges)]
    _warn_of_shape(allowed, intervals, scan.label[1], gaps, held.degrees_of_freedom)
    if asked.index is None:
        return intervals[0]
    rows = [(*one, one.has_gaps, one.reaches_end) for one in intervals]
    return pd.DataFrame(rows, asked.index, ["ci_low", "ci_high", "has_gaps", "reaches_end"])


def open_end_message(allowed: Accepted, term: str) -> str:
    ends = " or ".join(f"{end:.4g}" for end in allowed.open_ends)
    return (
        f"The robust interval reaches the end of its range. The data do not rule out a coefficient of {term!r} at "
        f"{ends}, so the interval holds only if the true one lies from {allowed.span[0]:.4g} to {allowed.span[1]:.4g}."
    )


def _warn_of_shape(allowed: Accepted, intervals: list[RobustInterval], term: str, gaps: int, degrees: float) -> None:
    span = "from {:.4g} to {:.4g}".format(*allowed.span)
    if allowed.is_empty:
        warn(
            f"The robust set is empty, so its ends are NaN: the data reject the model at every coefficient of {term!r} "
            f"{span} (the largest p-value is {wald_p_value(allowed.least, gaps, degrees):.2g}). An auxiliary that "
            "response= leaves out may itself affect response, or a total may be wrong."
        )
    if allowed.open_ends:
        message = f"{open_end_message(allowed, term)} Give the range that you believe as values=."
        warn(message, WeakIdentificationWarning)
    broken = [interval.pieces for interval in intervals if interval.has_gaps]
    if broken:
        which = "for one entry " if len(intervals) > 1 else ""
        pieces = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in broken[0])
        warn(
            f"The robust set has gaps, since separate ranges of the coefficient of {term!r} fit the data: "
            f"{which}it is {pieces}. The interval spans them.",
            WeakIdentificationWarning,
        )
