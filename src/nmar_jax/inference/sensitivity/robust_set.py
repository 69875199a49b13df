"""The confidence set that inverts a test of the surplus totals, whose size does not depend on the instrument.

At each coefficient of the outcome, S is the squared length of the surplus gaps once they are whitened, and m and v are
the estimate and its variance given that those gaps are zero. The set is the union of m ± sqrt((bound - S) v) over the
coefficients at which S is below the bound (after Anderson and Rubin 1949, and Stock and Wright 2000).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, fdtri

MODEL_TEST_SHARE = 0.1
"""With several gaps, this share of the error rate goes to the test that some coefficient fits them all."""

FINE = 257
"""How many coefficients the interpolated statistics are read at, in each of two passes."""

HANDFUL = 10.0
"""With fewer effective respondents per gap than this standing for the nonrespondents, S is far from chi-square."""

_ANGLES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(32)


class Conditioned(NamedTuple):
    """What the test needs, with a row for each coefficient. Rows without a solution are NaN."""

    gaps: np.ndarray
    """Whitened, so that at the true coefficient they are independent standard normals."""
    estimate: np.ndarray
    """One column for each entry of the statistic, as in the next."""
    variance: np.ndarray
    donors: np.ndarray
    """Kish's effective number of the respondents who stand for the nonrespondents."""


class Accepted(NamedTuple):
    """The coefficients that the test does not reject, in runs, and what each run allows of the statistic."""

    coefficients: np.ndarray
    """Per run: its first and last."""
    estimates: np.ndarray
    """Per run and entry: the least and the greatest."""
    span: tuple[float, float]
    """The coefficients that were tried and have a solution."""
    least: float
    """The smallest S among those."""

    @property
    def is_empty(self) -> bool:
        return not len(self.coefficients)

    @property
    def open_ends(self) -> list[float]:
        """The ends of the span that are accepted, so that the set may go on beyond them."""
        return [end for end in self.span if end in self.coefficients]

    def pieces(self, entry: int) -> list[tuple[float, float]]:
        """An entry's confidence set, as disjoint intervals from left to right."""
        merged: list[tuple[float, float]] = []
        for low, high in sorted(self.estimates[:, entry].tolist()):
            if merged and low <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], high)
            else:
                merged.append((low, high))
        return merged

    @property
    def hull(self) -> np.ndarray:
        """Per entry: the ends of the shortest interval that holds its set. NaN if that is empty."""
        if self.is_empty:
            return np.full(self.estimates.shape[1:], np.nan)
        return np.column_stack([self.estimates[..., 0].min(axis=0), self.estimates[..., 1].max(axis=0)])


def hotelling_quantile(level: float, gaps: int, degrees_of_freedom: float) -> float:
    """Of S for this many gaps, when their covariance is estimated on the design's degrees of freedom."""
    if np.isinf(degrees_of_freedom):
        return float(chdtri(gaps, 1 - level))
    left = degrees_of_freedom - gaps + 1
    return float(degrees_of_freedom * gaps / left * fdtri(gaps, left, level))


def conditional_quantile(level: float, gaps: int, greatest: float) -> float:
    """Of S less its least value, given its greatest (Moreira 2003, in the form of Mikusheva 2010).

    It solves P(A + B c / greatest <= c) = level, for chi-squares A on one degree of freedom and B on `gaps` - 1. So it
    falls from the quantile on `gaps` degrees of freedom to that on one as the instruments get stronger.
    """
    from scipy.optimize import brentq

    strong, useless = chdtri([1, gaps], 1 - level)
    if greatest <= useless:
        return float(useless)
    angles = np.pi / 4 * (_ANGLES + 1)

    def excess(quantile: float) -> float:
        # A is quantile * sin(angle)^2, which leaves a smooth integrand.
        density = np.sqrt(2 * quantile / np.pi) * np.cos(angles) * np.exp(-quantile * np.sin(angles) ** 2 / 2)
        return np.pi / 4 * _ANGLE_WEIGHTS @ (density * chdtr(gaps - 1, greatest * np.cos(angles) ** 2)) - level

    return float(brentq(excess, 0.99 * strong, 1.01 * useless, xtol=1e-8))


def _bound(statistic: np.ndarray, is_steady: np.ndarray, gaps: int, level: float, degrees_of_freedom: float) -> float:
    """The largest S that is accepted. Several gaps need not all be paid for, since their least S tests the model.

    The extremes of S are read only where it is steady, which can only raise the bound.
    """
    if gaps <= 1 or not is_steady.any():
        return hotelling_quantile(level, max(gaps, 1), degrees_of_freedom)
    error, least, greatest = 1 - level, statistic[is_steady].min(), statistic[is_steady].max()
    rejected = hotelling_quantile(1 - MODEL_TEST_SHARE * error, gaps, degrees_of_freedom)
    if least > rejected:
        return rejected
    level, left = 1 - (1 - MODEL_TEST_SHARE) * error, degrees_of_freedom - gaps + 1
    # Rao's (1948) test for one more variable, given the others: S less its least value is a multiple of an F.
    widening = hotelling_quantile(level, 1, left) / chdtri(1, 1 - level) * (1 + (least + gaps - 1) / left)
    return least + widening * conditional_quantile(level, gaps, greatest)


def _runs(mask: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(first, after) for first, after in edges.reshape(-1, 2)]


def _spline(nodes: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Through each column. One that lacks a value anywhere is NaN throughout."""
    from scipy.interpolate import CubicSpline

    known = np.isfinite(values).all(axis=0)
    spline = CubicSpline(nodes, np.where(known, values, 0.0))
    return lambda at: np.where(known, spline(at), np.nan)


def accepted(
    nodes: np.ndarray, found: Conditioned, limits: tuple[float, float] | None, level: float, degrees_of_freedom: float
) -> Accepted | None:
    """The set, from the statistics at some coefficients. None if too few of those `nodes` have a solution.

    Without `limits` it spans the nodes. It then leaves out a detached run in which a handful of respondents stand for
    all the nonrespondents: there the gaps' variance is so large that chance alone lets them pass.
    """
    solved = np.isfinite(found.gaps).all(axis=1) & np.isfinite(found.estimate + found.variance).any(axis=1)
    rows = max(_runs(solved), key=lambda run: run.stop - run.start, default=slice(0))
    nodes, count, (low, high) = nodes[rows], found.gaps.shape[1], limits or (-np.inf, np.inf)
    if len(nodes) < 4 or (span := (max(low, nodes[0]), min(high, nodes[-1])))[0] > span[1]:
        return None
    gaps, estimate = _spline(nodes, found.gaps[rows]), _spline(nodes, found.estimate[rows])
    se = _spline(nodes, np.sqrt(np.maximum(found.variance[rows], 0.0)))

    def with_statistic(*parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.unique(np.concatenate(parts))
        return at, np.sum(gaps(at) ** 2, axis=1)

    def around(at: np.ndarray, chosen: slice) -> np.ndarray:
        """In a large sample the accepted coefficients may all lie between two neighbours."""
        return np.linspace(at[max(chosen.start - 1, 0)], at[min(chosen.stop, len(at) - 1)], FINE)

    def donors(at: np.ndarray) -> np.ndarray:
        return np.interp(at, nodes, found.donors[rows])

    between = np.interp(np.linspace(0, len(nodes) - 1, 2 * FINE), np.arange(len(nodes)), nodes)
    at, statistic = with_statistic(between, np.array(span))
    dips = np.flatnonzero((statistic[1:-1] < statistic[:-2]) & (statistic[1:-1] <= statistic[2:])) + 1
    at, statistic = with_statistic(at, *(around(at, slice(dip, dip + 1)) for dip in dips))
    bound = _bound(statistic, donors(at) >= HANDFUL * count, count, level, degrees_of_freedom)
    inside = (span[0] <= at) & (at <= span[1])
    at, least, runs = at[inside], statistic[inside].min(), _runs(statistic[inside] <= bound)
    if limits is None:
        runs = [run for run in runs if donors(at[run]).max() >= HANDFUL] or runs

    coefficients, estimates = [], []
    for run in runs:
        fine, statistic = with_statistic(at[run], around(at, run))
        fine, slack = fine[statistic <= bound], bound - statistic[statistic <= bound]
        centre, margin = estimate(fine), np.sqrt(slack)[:, None] * np.abs(se(fine))
        coefficients.append(fine[[0, -1]])
        estimates.append(np.column_stack([np.min(centre - margin, axis=0), np.max(centre + margin, axis=0)]))
    return Accepted(
        np.reshape(coefficients, (-1, 2)),
        np.reshape(estimates, (-1, found.estimate.shape[1], 2)),
        (float(span[0]), float(span[1])),
        float(least),
    )
