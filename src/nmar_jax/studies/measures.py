"""Measures of an estimator's performance over a study's replicates, each with its Monte Carlo error."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Draws = Mapping[str, np.ndarray]

NORMAL_IQR = 1.3489795003921634
"""A normal law's interquartile range, in standard deviations."""


class Measure(NamedTuple):
    """A measure, and a term for each replicate whose mean varies as the measure does (the delta method)."""

    value: float
    influence: np.ndarray

    @property
    def mcse(self) -> float:
        return _spread(self.influence) / np.sqrt(np.sum(~np.isnan(self.influence)))

    def less(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence - other.influence)

    def over(self, other: "Measure") -> "Measure":
        ratio = self.value / other.value if other.value != 0 else np.nan
        return Measure(ratio, (self.influence - ratio * other.influence) / other.value)

    def to_power(self, power: float) -> "Measure":
        return Measure(self.value**power, power * self.value ** (power - 1) * self.influence)

    def times(self, factor: float, plus: float = 0.0) -> "Measure":
        return Measure(factor * self.value + plus, factor * self.influence)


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


def average(values: np.ndarray) -> Measure:
    return Measure(_mean(values), values)


def _quantile(values: np.ndarray, p: float) -> Measure:
    """Its error is Woodruff's: that of the share below it, times the quantile function's slope across 95% limits."""
    if not len(values) or np.isnan(values).any():
        return Measure(np.float64(np.nan), values * np.nan)
    reach = 1.96 * np.sqrt(p * (1 - p) / len(values))
    shares = np.clip([p - reach, p, p + reach], 0, 1)
    low, found, high = np.quantile(values, shares)
    return Measure(found, (p - (values <= found)) * (high - low) / (shares[2] - shares[0]))


def _centred(draws: Draws) -> np.ndarray:
    """Where the truth changes from one replicate to the next, the spread that matters is that of the error."""
    error = draws["estimate"] if np.isnan(draws["truth"]).all() else draws["estimate"] - draws["truth"]
    return error - _mean(error)


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def measures(draws: Draws) -> dict[str, Measure]:
    """Return the measures of replicates that all have a solution. Those that need an unstated truth are NaN."""
    truth = draws["truth"]
    error = draws["estimate"] - truth
    centred = _centred(draws)
    variance = Measure(_spread(centred) ** 2, centred**2)
    covered = np.where(np.isnan(truth), np.nan, _covers(draws, "ci", truth))
    # A truth that is zero but for rounding is no scale for a bias.
    scale = average(truth * (abs(_mean(truth)) > 1e-9 * _spread(centred)))
    found = {
        "bias": average(error),
        "empirical_se": variance.to_power(0.5),
        "rmse": average(error**2).to_power(0.5),
        "coverage": average(covered),
        "length": average(draws["ci_high"] - draws["ci_low"]),
        "relative_bias": average(error).over(scale),
        "variance_bias": average(draws["se"] ** 2).over(variance).times(1, plus=-1),
        "median_bias": _quantile(error, 0.5),
        "median_absolute_error": _quantile(np.abs(error), 0.5),
        "iqr_se": _quantile(centred, 0.75).less(_quantile(centred, 0.25)).times(1 / NORMAL_IQR),
        "median_se": _quantile(draws["se"], 0.5),
    }
    if "bootstrap_se" in draws:
        found["bootstrap_length"] = average(draws["bootstrap_high"] - draws["bootstrap_low"])
        found["bootstrap_variance_bias"] = average(draws["bootstrap_se"] ** 2).over(variance).times(1, plus=-1)
    return found


def among(draws: Draws, kept: np.ndarray) -> Draws:
    return {name: values[kept] for name, values in draws.items()}


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def summarised(draws: Draws) -> dict[str, float]:
    """Return a row of a study's table."""
    solved = ~np.isnan(draws["estimate"])
    known = not np.isnan(draws["truth"]).all()
    kept = among(draws, solved)
    found = measures(kept)
    summary: dict[str, float] = {
        "truth": _mean(draws["truth"]),
        "mean": _mean(kept["estimate"]),
        "bias": found["bias"].value,
        "empirical_se": found["empirical_se"].value,
        "mean_se": _mean(kept["se"]),
        "rmse": found["rmse"].value,
        "coverage": found["coverage"].value,
        "failed": int(np.sum(~solved)),
        "weak": int(kept["weak"].sum()),
    }
    errors = {"mean": average(kept["estimate"]).mcse, "mean_se": average(kept["se"]).mcse}
    if "bootstrap_se" in kept:
        bootstrap_se = average(kept["bootstrap_se"] ** 2).to_power(0.5)
        summary["bootstrap_se"], errors["bootstrap_se"] = bootstrap_se.value, bootstrap_se.mcse
        covered = share(_covers(kept, "bootstrap", kept["truth"]), known)
        summary["bootstrap_coverage"], errors["bootstrap_coverage"] = covered
    if "robust_low" in draws:
        # These need no fit, so every replicate counts, and an empty set is a miss.
        summary["robust_coverage"], errors["robust_coverage"] = share(_covers(draws, "robust", draws["truth"]), known)
        length = average(draws["robust_high"] - draws["robust_low"])
        summary["robust_length"], errors["robust_length"] = length.value, length.mcse
        summary["robust_open"] = int(np.nansum(draws["robust_open"]))
    if "inner_failed" in kept:
        summary["inner_failed"] = int(np.nansum(kept["inner_failed"]))
    for name, measure in found.items():
        summary[name], summary[f"{name}_mcse"] = measure.value, measure.mcse
    summary["coverage_mcse"] = share(_covers(kept, "ci", kept["truth"]), known)[1]
    # Bias-eliminated coverage is that of the truth plus the bias (Morris, White and Crowther 2019).
    eliminated = share(_covers(kept, "ci", kept["estimate"] - _centred(kept)))
    summary["bias_eliminated_coverage"], summary["bias_eliminated_coverage_mcse"] = eliminated
    return summary | {f"{name}_mcse": error for name, error in errors.items()} | {"replicates": len(solved)}
