"""Reading numbers as the values that they show, which single precision and long IDs would otherwise lose."""

import numpy as np
import pandas as pd

EXACT = 2**53
"""Below this, a float holds every whole number."""


def as_floats(column: pd.Series) -> np.ndarray:
    """Return numbers as floats and durations as seconds. Single precision's 0.3 becomes 0.3, not 0.30000001."""
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if column.dtype == object:
        column = column.where(column.notna(), np.nan)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        if not np.array_equal(single, values, equal_nan=True):
            return values
        shown = values.copy()
        rows = np.flatnonzero(np.abs(values - np.round(values)) > 0)
        is_single = column.dtype.kind == "f" and column.dtype.itemsize == 4
        for digits in (6, 7, 8) if is_single else (6,):
            scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values[rows]))))
            rounded = np.round(values[rows] * scale) / scale
            fits = rounded.astype(np.float32) == single[rows]
            shown[rows[fits]], rows = rounded[fits], rows[~fits]
    # Other readers widen Stata's singles to doubles. Those are recognised by all being short decimals as singles.
    return shown if is_single or not len(rows) else values


def merges_ids(column: pd.Series, floats: np.ndarray) -> bool:
    """Return whether some different whole numbers of a column are one float."""
    return (
        column.dtype.kind != "f" and (np.abs(floats) >= EXACT).any() and column.nunique() > pd.Series(floats).nunique()
    )
