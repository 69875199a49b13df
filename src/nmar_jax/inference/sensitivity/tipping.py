"""Tipping points: where a curve of estimates reaches a threshold."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

Column = Literal["estimate", "ci_low", "ci_high"]

COLUMNS: tuple[Column, ...] = get_args(Column)

_IN_WORDS = {"estimate": "estimate", "ci_low": "lower limit", "ci_high": "upper limit"}


def nearest_root(gaps: pd.Series, mar: float) -> float | None:
    """Return where a curve is zero nearest to `mar`, by interpolating between its known points."""
    from scipy.interpolate import PchipInterpolator

    roots = list(gaps.index[gaps == 0])
    for _, run in gaps.dropna().groupby(gaps.isna().cumsum()):
        if len(run) > 1:
            roots += list(PchipInterpolator(run.index, run).roots(extrapolate=False))
    return min((float(root) for root in roots if np.isfinite(root)), key=lambda root: abs(root - mar), default=None)


def tipping_facts(threshold: float, points: dict[Column, float | pd.Series | None]) -> dict[str, object]:
    """Return a summary's line for each column of a single curve."""
    return {
        f"The {_IN_WORDS[column]} reaches {threshold:g}": "nowhere on the grid" if at is None else f"at {at:.4g}"
        for column, at in points.items()
    }
