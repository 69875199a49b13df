"""The means and quantiles inside an estimand's expressions, as in `y < 0.6 * median(y)`.

An estimand may jump as such a summary moves, so its slope is measured over a window around the summary's estimate.
"""

from collections.abc import Sequence

import numpy as np

from nmar_jax.data.formulas.transforms import Estimated
from nmar_jax.data.sample import Sample

SMOOTH = 1e-3
"""The factor by which a window narrows if the estimand has no jumps to average over."""


def grouped(estimated: Sequence[Estimated]) -> list[list[Estimated]]:
    """Return the distinct summaries in the groups that one statistic estimates: a mean, or a variable's quantiles."""
    groups: dict[tuple[str, bool], list[Estimated]] = {}
    for summary in dict.fromkeys(estimated):
        is_mean = summary.probability is None
        groups.setdefault((repr(summary) if is_mean else summary.meaning, is_mean), []).append(summary)
    return list(groups.values())


def _half_widths(sample: Sample, used: np.ndarray) -> np.ndarray:
    """Return two half-widths, in standard deviations: 2.5 standard errors, and Hall and Sheather's (1988) order."""
    size = sample.mass[used].sum() ** 2 / (sample.mass[used] @ sample.weights[used])
    return np.minimum([2.5 * size ** (-1 / 2), 2 * size ** (-1 / 3)], 0.4)


def mean_windows(sample: Sample, used: np.ndarray, values: np.ndarray, is_smooth: bool) -> np.ndarray:
    """Return the half-widths of the windows around the mean of `values`, which belong to the rows marked `used`."""
    mass = sample.mass[used]
    deviations = np.abs(values - np.average(values, weights=mass))
    # This is a normal law's standard deviation, but is never so large that a mean square's window passes zero.
    spread = 1.25 * np.average(deviations, weights=mass) or 1.0
    return spread * _half_widths(sample, used)[None] * (SMOOTH if is_smooth else 1)


def woodruff_windows(
    sample: Sample, used: np.ndarray, codes: np.ndarray, domains: int, shares: np.ndarray
) -> np.ndarray:
    """Return, by domain, the half-widths of windows of about two standard errors around quantiles' probabilities."""
    mass = sample.mass[used]
    total, squares = (np.bincount(codes[used], part, domains) for part in (mass, mass * sample.weights[used]))
    one_case = np.divide(squares, total**2, out=np.ones(domains), where=total > 0)
    return np.minimum(2 * np.sqrt(np.outer(one_case, shares * (1 - shares))), 0.9 * np.minimum(shares, 1 - shares))


def quantile_windows(sample: Sample, used: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the half-widths of the windows around a column of quantiles' probabilities, all within 0 and 1."""
    return np.minimum(_half_widths(sample, used) * np.sqrt(shares * (1 - shares)), 0.9 * np.minimum(shares, 1 - shares))
