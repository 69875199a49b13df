"""Comparing two methods on the same replicates, so that what their errors share cancels."""

import numpy as np
import pandas as pd


def _influences(draws: pd.DataFrame) -> dict[str, tuple[float, pd.Series]]:
    """Return each measure, and the terms whose mean varies as it does, by the delta method."""
    error = draws["estimate"] - draws["truth"]
    known = draws["truth"].notna()
    varying = error if known.any() else draws["estimate"]
    spread = varying.std()
    rmse = np.sqrt((error**2).mean())
    length = draws["ci_high"] - draws["ci_low"]
    covered = draws["truth"].between(draws["ci_low"], draws["ci_high"]).astype(float).where(known)
    return {
        "bias": (error.mean(), error),
        "empirical_se": (spread, (varying - varying.mean()) ** 2 / (2 * spread)),
        "rmse": (rmse, error**2 / (2 * rmse)),
        "coverage": (covered.mean(), covered),
        "length": (length.mean(), length),
    }


def differences(first: pd.DataFrame, second: pd.DataFrame) -> dict[str, float]:
    """Subtract the second method's measures from the first's, over the replicates that both solved."""
    first_failed, second_failed = first["estimate"].isna(), second["estimate"].isna()
    solved = ~first_failed & ~second_failed
    ours, theirs = (
        _influences(draws[solved]) | {"failure_rate": (failed.mean(), failed.astype(float))}
        for draws, failed in ((first, first_failed), (second, second_failed))
    )
    counts = {
        "pairs": solved,
        "only_first_failed": first_failed & ~second_failed,
        "only_second_failed": second_failed & ~first_failed,
        "both_failed": first_failed & second_failed,
    }
    return (
        {name: ours[name][0] - theirs[name][0] for name in ours}
        | {name: int(flags.sum()) for name, flags in counts.items()}
        | {f"{name}_mcse": (ours[name][1] - theirs[name][1]).sem() for name in ours}
    )
