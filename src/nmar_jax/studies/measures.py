"""Measures of an estimator's performance over a study's replicates, each with its Monte Carlo error."""

from collections.abc import Mapping

import numpy as np

Draws = Mapping[str, np.ndarray]


def _mean(values: np.ndarray) -> np.float64:
    """Average the values that are not NaN. Without any the result is NaN, where NumPy would also warn."""
    present = values[~np.isnan(values)]
    return present.mean() if len(present) else np.float64(np.nan)


def _spread(values: np.ndarray) -> np.float64:
    present = values[~np.isnan(values)]
    return present.std(ddof=1) if len(present) > 1 else np.float64(np.nan)


def share(hits: np.ndarray, known: bool = True) -> tuple[float, float]:
    """Return a share and its Monte Carlo error. Both are NaN unless the truth is `known`."""
    found = _mean(hits) if known else np.nan
    return found, np.sqrt(found * (1 - found) / max(len(hits), 1))


def _covers(draws: Draws, interval: str, value: np.ndarray) -> np.ndarray:
    return (draws[f"{interval}_low"] <= value) & (value <= draws[f"{interval}_high"])


def _length(draws: Draws, interval: str) -> tuple[float, float]:
    """Return the intervals' mean length and its Monte Carlo error."""
    lengths = draws[f"{interval}_high"] - draws[f"{interval}_low"]
    return _mean(lengths), _spread(lengths) / np.sqrt(np.sum(~np.isnan(lengths)))


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def summarised(draws: Draws) -> dict[str, float]:
    """Return a row of a study's table, with Monte Carlo errors by the delta method."""
    solved = ~np.isnan(draws["estimate"])
    known = not np.isnan(draws["truth"]).all()
    kept = {name: values[solved] for name, values in draws.items()}
    error = kept["estimate"] - kept["truth"]
    root = np.sqrt(max(int(solved.sum()), 1))
    # Where the truth changes from one replicate to the next, the spread that matters is that of the error.
    centred = error - _mean(error) if known else kept["estimate"] - _mean(kept["estimate"])
    spread = _spread(centred)
    rmse = np.sqrt(_mean(error**2))
    coverage = share(_covers(kept, "ci", kept["truth"]), known)
    summary: dict[str, float] = {
        "truth": _mean(draws["truth"]),
        "mean": _mean(kept["estimate"]),
        "bias": _mean(error),
        "empirical_se": spread,
        "mean_se": _mean(kept["se"]),
        "rmse": rmse,
        "coverage": coverage[0],
        "failed": int(np.sum(~solved)),
        "weak": int(kept["weak"].sum()),
    }
    if "bootstrap_se" in kept:
        summary["bootstrap_se"] = np.sqrt(_mean(kept["bootstrap_se"] ** 2))
        summary["bootstrap_coverage"] = share(_covers(kept, "bootstrap", kept["truth"]), known)[0]
    if "robust_low" in draws:
        # These need no fit, so every replicate counts, and an empty set is a miss.
        summary |= {
            "robust_coverage": share(_covers(draws, "robust", draws["truth"]), known)[0],
            "robust_length": _mean(draws["robust_high"] - draws["robust_low"]),
            "robust_open": int(np.nansum(draws["robust_open"])),
        }
    if "inner_failed" in kept:
        summary["inner_failed"] = int(np.nansum(kept["inner_failed"]))
    summary |= {
        "bias_mcse": spread / root,
        "empirical_se_mcse": _spread(centred**2) / (2 * spread * root),
        "rmse_mcse": _spread(error**2) / (2 * rmse * root),
        "coverage_mcse": coverage[1],
    }
    summary["length"], summary["length_mcse"] = _length(kept, "ci")
    # Bias-eliminated coverage is that of the truth plus the bias (Morris, White and Crowther 2019).
    eliminated = share(_covers(kept, "ci", kept["estimate"] - centred))
    summary["bias_eliminated_coverage"], summary["bias_eliminated_coverage_mcse"] = eliminated
    if "bootstrap_low" in kept:
        summary["bootstrap_length"], summary["bootstrap_length_mcse"] = _length(kept, "bootstrap")
    return summary | {"replicates": len(solved)}
