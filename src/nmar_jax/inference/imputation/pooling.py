"""Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from nmar_jax.errors import DataError, NmarError, require_level
from nmar_jax.inference.results import Estimate


class Pooled(NamedTuple):
    """The result of Rubin's rules, with one entry per quantity."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    missing_information: np.ndarray

    def ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        margin = np.where(self.se == 0, 0.0, stdtrit(self.df, (1 + level) / 2) * self.se)
        return self.estimate - margin, self.estimate + margin


def rubin(estimates: np.ndarray, variances: np.ndarray, complete_df: float | np.ndarray) -> Pooled:
    """Apply Rubin's rules. The first axis runs over the imputations."""
    count = len(estimates)
    within = variances.mean(axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = within + between
    share = between / np.where(total > 0, total, 1.0)
    observed = complete_df * (1 - 2 / (complete_df + 3))
    with np.errstate(divide="ignore", invalid="ignore"):
        # With no variance within imputations, as in a census, the design's degrees of freedom play no part.
        df = 1 / (share**2 / (count - 1) + np.where(share < 1, 1 / (observed * (1 - share)), 0.0))
    # The formula tends to zero as that variance vanishes, where an interval would have no ends.
    df = np.maximum(df, 1.0)
    return Pooled(estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def _stacked(parts: list[Any], argument: str) -> tuple[np.ndarray, pd.Index | None]:
    """Return a matrix with one row per imputation, and its columns' labels if the parts have any."""
    index = parts[0].index if isinstance(parts[0], pd.Series) else None
    if index is not None and not all(isinstance(part, pd.Series) and part.index.equals(index) for part in parts):
        raise DataError(f"The {argument} have different labels in different imputations. Run one analysis on all.")
    try:
        values = np.array(parts, dtype=float).reshape(len(parts), *np.shape(parts[0]) or [1])
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2:
        raise DataError(f"The {argument} must be one number per imputation, or one vector of the same length.")
    finite = np.isfinite(values).all(axis=1)
    if not finite.all():
        raise DataError(f"The {argument} of imputation {finite.argmin()} are not all finite. Check that analysis.")
    return values, index


def _by_imputation(given: object, argument: str) -> list[Any]:
    if isinstance(given, pd.DataFrame):
        given = [row for _, row in given.iterrows()]
    parts = list(given) if isinstance(given, Iterable) else []
    if len(parts) < 2:
        raise NmarError(f"Pooling needs the {argument} of at least two imputations. Analyse each of fit.impute(20).")
    return parts


def pool(
    estimates: Iterable[object], se: Iterable[object] | None = None, *, df: float | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Combine the analyses of several completed data sets by Rubin's rules.

    Args:
        estimates: One entry per imputation: a number, a vector or a Series; or, without `se`, an `Estimate` or a
            DataFrame with the columns estimate and se.
        se: The standard errors, in the same form.
        df: The degrees of freedom that complete data would have, such as clusters less strata. Infinite by default.

    Returns:
        One row per quantity, with columns estimate, se, ci_low, ci_high, df and missing_information.

    Examples:
        >>> import nmar_jax as nj
        >>> pooled = nj.pool([10.2, 9.7, 10.4, 10.1], se=[0.5, 0.6, 0.5, 0.4])
        >>> pooled[["estimate", "se", "missing_information"]].round(2)
           estimate   se  missing_information
        0      10.1  0.6                 0.34
    """
    level = require_level(level)
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise NmarError(f"df must be a positive number, not {df!r}.")
    parts = _by_imputation(estimates, "estimates")
    if se is not None:
        errors = _by_imputation(se, "standard errors")
    elif all(isinstance(part, Estimate) for part in parts):
        parts, errors = [part.estimate for part in parts], [part.se for part in parts]
    elif all(isinstance(part, pd.DataFrame) and {"estimate", "se"} <= set(part) for part in parts):
        parts, errors = [part["estimate"] for part in parts], [part["se"] for part in parts]
    else:
        raise NmarError("Pooling needs standard errors. Give se=, or Estimates, or frames with estimate and se.")
    values, index = _stacked(parts, "estimates")
    spreads, other = _stacked(errors, "standard errors")
    if values.shape != spreads.shape or (index is not None and other is not None and not index.equals(other)):
        raise DataError("The estimates and the standard errors differ in number or in labels. Give one for each.")
    if (spreads < 0).any():
        raise DataError("Some standard errors are negative. Give the estimates first, and then their errors.")
    pooled = rubin(values, spreads**2, np.inf if df is None else df)
    low, high = pooled.ends(level)
    columns = {"estimate": pooled.estimate, "se": pooled.se, "ci_low": low, "ci_high": high}
    return pd.DataFrame(columns | {"df": pooled.df, "missing_information": pooled.missing_information}, index)
