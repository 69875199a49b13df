"""The confidence set that inverts a test of the dropped equations, whose size does not depend on the instrument.

At each coefficient of the outcome, S is the squared length of the surplus gaps once they are whitened, and m and v are
the estimate and its variance given that those gaps are zero. The set is the union of m ± sqrt((bound - S) v) over the
coefficients at which S is below the bound (after Anderson and Rubin 1949, and Stock and Wright 2000).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtr, chdtri, fdtri, ndtr

MODEL_TEST_SHARE = 0.1
"""With several gaps, this share of the error rate goes to the test that some coefficient fits them all."""

FINE = 257
"""How many coefficients the interpolated statistics are read at, in each of two passes."""

HANDFUL = 10.0
"""With fewer effective respondents per gap than this standing for the nonrespondents, S is far from chi-square."""

SPIKE = 2.0
"""An error this many times its neighbours' is left out."""

_ANGLES, _ANGLE_WEIGHTS = np.polynomial.legendre.leggauss(32)

_DEVIATES = np.linspace(1e-3, 7.0, 29)
"""The normal deviates between which a p-value is interpolated."""

Curve = Callable[[np.ndarray], np.ndarray]


class Conditioned(NamedTuple):
    """What the test needs, with a row for each coefficient. Rows without a solution are NaN."""

    gaps: np.ndarray
    """The surplus gaps, whitened so that at the true coefficient they are independent standard normals."""
    estimate: np.ndarray
    """The estimate given that the gaps are zero, with a column for each entry of the statistic."""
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

    def holds(self, coefficient: float) -> bool:
        return any(first <= coefficient <= last for first, last in self.coefficients)

    def pieces(self, entry: int) -> list[tuple[float, float]]:
        """Return an entry's confidence set, as disjoint intervals from left to right."""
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
    """Return the quantile of S for this many gaps, whose covariance is estimated on these degrees of freedom."""
    if np.isinf(degrees_of_freedom):
        return float(chdtri(gaps, 1 - level))
    left = degrees_of_freedom - gaps + 1
    return float(degrees_of_freedom * gaps / left * fdtri(gaps, left, level))


def conditional_quantile(level: float, gaps: int, greatest: float) -> float:
    """Return the quantile of S less its least value, given its greatest (Moreira 2003; Mikusheva 2010).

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


def _runs(mask: np.ndarray) -> list[slice]:
    """Return the stretches over which a mask is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(first, after) for first, after in edges.reshape(-1, 2)]


def _around(at: np.ndarray, chosen: slice) -> np.ndarray:
    """Return a finer grid from one neighbour of a run to the other, since a large sample accepts only a sliver."""
    return np.linspace(at[max(chosen.start - 1, 0)], at[min(chosen.stop, len(at) - 1)], FINE)


def _curve(nodes: np.ndarray, values: np.ndarray) -> Curve:
    """Interpolate each column by pieces that one huge value cannot set swinging. A column without any value is NaN."""
    from scipy.interpolate import Akima1DInterpolator

    known = np.isfinite(values)
    filled = np.where(known, values, 0.0)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        filled[:, column] = np.interp(nodes, nodes[known[:, column]], filled[known[:, column], column])
    curve = Akima1DInterpolator(nodes, filled, method="makima")
    return lambda at: np.where(known.any(axis=0), curve(at), np.nan)


@dataclass(frozen=True, eq=False)
class Profile:
    """The test and a statistic as smooth functions of the coefficient."""

    at: np.ndarray
    """A fine grid over all the coefficients that have a solution."""
    span: tuple[float, float]
    """The part of it in which the true one is taken to lie."""
    is_given: bool
    """Whether the user chose that part."""
    gaps: int
    degrees_of_freedom: float
    statistic: Curve
    """The test statistic, S."""
    estimate: Curve
    se: Curve
    donors: Curve

    @cached_property
    def _inside(self) -> tuple[np.ndarray, np.ndarray]:
        """The grid within the span, and S there."""
        at = self.at[(self.span[0] <= self.at) & (self.at <= self.span[1])]
        return at, self.statistic(at)

    @cached_property
    def _extremes(self) -> tuple[float, float] | None:
        """The least and greatest S where it is steady. Leaving out the rest can only raise the bound."""
        steady = self.statistic(self.at)[self.donors(self.at) >= HANDFUL * self.gaps]
        return (steady.min(), steady.max()) if len(steady) and self.gaps > 1 else None

    def bound(self, level: float, tests_model: bool) -> float:
        """Return the largest S that is accepted. Several gaps need not all be paid for, since their least S is apart.

        That least S tests the model. Unless the set `tests_model`, the best coefficient in the span is always in it.
        """
        gaps = self.gaps
        freedom = self.degrees_of_freedom
        error = 1 - level
        floor = 0.0 if tests_model else self._inside[1].min()
        if self._extremes is None:
            return floor + hotelling_quantile(level, max(gaps, 1), freedom)
        least, greatest = self._extremes
        if tests_model:
            rejected = hotelling_quantile(1 - MODEL_TEST_SHARE * error, gaps, freedom)
            if least > rejected:
                return rejected
            level = 1 - (1 - MODEL_TEST_SHARE) * error
        left = freedom - gaps + 1
        # Rao's (1948) test for one more variable, given the others: S less its least value is a multiple of an F.
        widening = hotelling_quantile(level, 1, left) / chdtri(1, 1 - level) * (1 + (least + gaps - 1) / left)
        return max(least, floor) + widening * conditional_quantile(level, gaps, greatest)

    def _kept_runs(self, bound: float) -> list[slice]:
        """Return the accepted runs of the grid. Unless the user gave the span, some detached ones are left out.

        Those are where a few respondents stand for all the nonrespondents, which makes the gaps' variance so large that
        chance alone lets them pass.
        """
        at, statistic = self._inside
        runs = _runs(statistic <= bound)
        few = np.clip(self.donors(at).max() / 10, HANDFUL, 3 * HANDFUL)
        supported = [run for run in runs if self.donors(at[run]).max() >= few]
        return runs if self.is_given or not supported else supported

    def accepted(self, level: float, *, tests_model: bool = True) -> Accepted:
        """Return the coefficients that the test does not reject, and the estimates that they allow."""
        at, statistic = self._inside
        bound = self.bound(level, tests_model)
        coefficients, estimates = [], []
        for run in self._kept_runs(bound):
            fine = np.union1d(at[run], _around(at, run))
            slack = bound - self.statistic(fine)
            fine, slack = fine[slack >= 0], slack[slack >= 0]
            centre = self.estimate(fine)
            margin = np.sqrt(slack)[:, None] * np.abs(self.se(fine))
            coefficients.append(fine[[0, -1]])
            estimates.append(np.column_stack([np.min(centre - margin, axis=0), np.max(centre + margin, axis=0)]))
        entries = self.estimate(at[:1]).shape[1]
        return Accepted(
            np.reshape(coefficients, (-1, 2)), np.reshape(estimates, (-1, entries, 2)), self.span, statistic.min()
        )

    def p_values(self) -> np.ndarray:
        """Return, per entry, one less the level at which its set first holds zero, without the test of the model."""
        at, statistic = self._inside
        centre = self.estimate(at)
        se = np.abs(self.se(at))
        distance = np.where(np.abs(centre) < 1e-12, 0.0, centre / np.maximum(se, 1e-100)) ** 2
        needed = np.min(statistic[:, None] + distance, axis=0)
        bounds = [self.bound(2 * ndtr(deviate) - 1, False) for deviate in _DEVIATES]
        reach = np.sqrt(np.maximum([*bounds, *needed] - statistic.min(), 0.0))
        return 2 * ndtr(-np.interp(reach[len(bounds) :], reach[: len(bounds)], _DEVIATES))


def interpolated(
    nodes: np.ndarray, found: Conditioned, limits: tuple[float, float] | None, degrees_of_freedom: float
) -> Profile | None:
    """Interpolate the statistics between the nodes. Return None if too few are solved, or no test can be made."""
    from scipy.interpolate import CubicSpline

    solved = np.isfinite(found.gaps).all(axis=1) & np.isfinite(found.estimate + found.variance).any(axis=1)
    nodes = nodes[solved]
    gaps = found.gaps.shape[1]
    if len(nodes) < 4 or gaps > degrees_of_freedom:
        return None
    low, high = limits or (-np.inf, np.inf)
    span = float(max(low, nodes[0])), float(min(high, nodes[-1]))
    if span[0] > span[1]:
        return None
    whitened = CubicSpline(nodes, found.gaps[solved])

    def statistic(at: np.ndarray) -> np.ndarray:
        return np.sum(whitened(at) ** 2, axis=1)

    between = np.interp(np.linspace(0, len(nodes) - 1, 2 * FINE), np.arange(len(nodes)), nodes)
    at = np.union1d(between, [*nodes, *span])
    values = statistic(at)
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])) + 1
    at = np.unique(np.concatenate([at, *(_around(at, slice(dip, dip + 1)) for dip in dips)]))
    errors = np.sqrt(np.maximum(found.variance[solved], 0.0))
    # Beside a fold in the other equations' solutions, the derivatives are huge and say nothing of the spread.
    nearby = np.median(sliding_window_view(np.pad(errors, ((2, 2), (0, 0)), "edge"), 5, axis=0), axis=-1)
    is_spike = (errors > SPIKE * nearby) & (nearby > 1e-9 * np.abs(found.estimate[solved]))
    estimate, se = (_curve(nodes, np.where(is_spike, np.nan, part)) for part in (found.estimate[solved], errors))

    def donors(at: np.ndarray) -> np.ndarray:
        return np.interp(at, nodes, found.donors[solved])

    return Profile(at, span, limits is not None, gaps, degrees_of_freedom, statistic, estimate, se, donors)
