"""The small records that a fit returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtrit

REACHES_END = "reaches the end of the range allowed to the outcome's coefficient"


@dataclass(frozen=True)
class Estimate:
    """One estimate, with its standard error `se`, and its interval `ci` at the confidence `level`."""

    estimate: float
    se: float
    ci: tuple[float, float]
    level: float
    is_robust: bool = False
    """Whether the interval is the one that allows for a weak instrument. A table has this and the next as `attrs`."""
    reaches_end: bool = False
    """Whether the range allowed to the outcome's coefficient, and not the data, decides an end of that interval."""

    def __float__(self) -> float:
        return self.estimate

    def __str__(self) -> str:
        low, high = self.ci
        kind = "robust interval" if self.is_robust else "interval"
        note = f", which {REACHES_END}" if self.reaches_end else ""
        return f"{self.estimate:.6g} (se {self.se:.4g}, {100 * self.level:g}% {kind} {low:.6g} to {high:.6g}{note})"


@dataclass(frozen=True)
class WaldTest:
    """A Wald statistic on `df` degrees of freedom, on the chi-square scale.

    The p-value comes from the F law that allows for the covariance being estimated from few clusters (Korn and
    Graubard 1990). With many it equals the chi-square one.
    """

    statistic: float
    df: int
    p_value: float
    is_robust: bool = False
    """Whether it is instead the test that allows for a weak instrument, put on the same scale."""

    def __str__(self) -> str:
        kind = "Robust" if self.is_robust else "Wald"
        return f"{kind} statistic {self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}"


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How far a fit can be trusted. These are a `Fit`'s `diagnostics`."""

    status: str
    """"converged", or "boundary" if some response probabilities are one."""
    iterations: int
    residual: float
    """The largest standardised estimating equation at the solution."""
    condition_number: float
    """The condition number of the equations' Jacobian, on standardised columns."""
    identification_f: float | None
    """How firmly the auxiliaries pin down the response model, read like a first-stage F: below 10 is weak."""
    weakly_identified: bool
    smallest_response_probability: float
    """NaN, as are the next two, for a model without response probabilities."""
    effective_sample_size: float
    """Kish's effective size, from the final weights."""
    largest_weight_ratio: float
    """The largest final weight over the mean one."""
    trimmed: int
    """How many respondents' weights were capped."""
    degrees_of_freedom: float
    """The design's degrees of freedom, for intervals and tests."""
    log_likelihood: float | None = None
    """Heckman's maximised log-likelihood, with the design weights scaled to average one."""
    bandwidths: dict[str, float] | None = None
    """A model's kernel bandwidths, by variable: a standard deviation, or the weight of a different category."""


@dataclass(frozen=True, kw_only=True)
class ChainDiagnostics:
    """How far Markov chains can be trusted. These are an `ImputedFit`'s `diagnostics`."""

    status: Literal["converged", "poorly_mixed"]
    """It is "poorly_mixed" if any transition diverged, or if the chains of a loaded fit have not mixed."""
    r_hat: float
    """The largest R-hat of any parameter."""
    effective_draws: float
    """The fewest effective draws of any parameter."""
    divergences: int
    """How many transitions of NUTS diverged."""
    degrees_of_freedom: float
    """The design's degrees of freedom, for complete data."""


def critical_value(level: float, degrees_of_freedom: float | np.ndarray) -> np.ndarray:
    """Return how many standard errors a two-sided interval from Student's t reaches to either side."""
    return stdtrit(degrees_of_freedom, (1 + level) / 2)


def wald_test(value: np.ndarray, covariance: np.ndarray, degrees_of_freedom: float) -> WaldTest | None:
    """Return the test that `value` estimates zero, or None if the covariance cannot support one."""
    df = len(value)
    se = np.sqrt(np.diag(covariance))
    if not 0 < df <= degrees_of_freedom or not np.all(se > 0):
        return None
    correlation = covariance / np.outer(se, se)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        return None
    statistic = float((value / se) @ np.linalg.solve(correlation, value / se))
    return WaldTest(statistic, df, float(wald_p_value(statistic, df, degrees_of_freedom)))


def wald_p_value(
    statistic: float | np.ndarray, df: int | np.ndarray, degrees_of_freedom: float | np.ndarray
) -> np.ndarray:
    """Return the p-value of a Wald statistic on `df`, given the design's degrees of freedom."""
    if np.all(np.isinf(degrees_of_freedom)):
        return chdtrc(df, statistic)
    denominator = degrees_of_freedom - df + 1
    return fdtrc(df, denominator, statistic * denominator / (degrees_of_freedom * df))


def single(table: pd.DataFrame, level: float) -> Estimate:
    """Return the first row of a table of estimates."""
    estimate, se, low, high = map(float, table.iloc[0, :4])
    flags = (bool(table.attrs.get(name)) for name in ("is_robust", "reaches_end"))
    return Estimate(estimate, se, (low, high), float(level), *flags)


def marked(table: pd.DataFrame, is_robust: bool, reaches_end: bool) -> pd.DataFrame:
    """Record in a table of estimates that its intervals are robust ones, if they are."""
    if is_robust:
        table.attrs |= {"is_robust": True, "reaches_end": reaches_end}
    return table


def as_table(found: Estimate | pd.DataFrame) -> pd.DataFrame:
    if isinstance(found, pd.DataFrame):
        return found
    table = pd.DataFrame([[found.estimate, found.se, *found.ci]], columns=["estimate", "se", "ci_low", "ci_high"])
    return marked(table, found.is_robust, found.reaches_end)
