"""The means and quantiles inside an estimand's expressions, as in `y < 0.6 * median(y)`, become statistics here."""

import ast
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from nmar_jax.core.plug_in import SIDES, MeanSummary, PlugIn, QuantileSummaries, Summaries
from nmar_jax.core.statistics import Estimand, SharesBelow, Statistic
from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.data.formulas.transforms import Estimated

if TYPE_CHECKING:
    from nmar_jax.inference.estimands.builder import EstimandBuilder

SMOOTH = 1e-3
"""What shrinks a window in which a statistic has no jumps to average over."""


def _reaches(asked: "EstimandBuilder") -> np.ndarray:
    """Give two half-widths, in standard deviations: 2.5 standard errors, and Hall and Sheather's (1988) order."""
    sample, used = asked.sample, asked.informants
    size = sample.mass[used].sum() ** 2 / (sample.mass[used] @ sample.weights[used])
    return np.minimum([2.5 * size ** (-1 / 2), 2 * size ** (-1 / 3)], 0.4)


def _summaries(whole: "EstimandBuilder", alike: list[Estimated], is_smooth: bool) -> Summaries:
    tree, label = alike[0].of, alike[0].label
    of = column_expression(tree.id) if isinstance(tree, ast.Name) else Expression(label, tree)
    asked = whole.complete_in([of], repr(label))
    if alike[0].probability is None:
        values, mass = asked.numbers(of), asked.sample.mass[asked.informants]
        # This is a normal law's standard deviation, but is never so large that a mean square's window passes zero.
        spread = 1.25 * np.average(np.abs(values - np.average(values, weights=mass)), weights=mass) or 1.0
        return MeanSummary(asked.statistic(Estimand, of), spread * _reaches(asked)[None] * (SMOOTH if is_smooth else 1))
    shares = np.array([[summary.probability] for summary in alike])
    reaches = np.minimum(_reaches(asked) * np.sqrt(shares * (1 - shares)), 0.9 * np.minimum(shares, 1 - shares))
    ends = shares[..., None] + reaches[..., None] * SIDES
    below = asked.statistic(SharesBelow, of, np.zeros((1, len(alike))))
    return QuantileSummaries(asked.quantiles(of, shares.ravel()), asked.quantiles(of, ends.ravel()), below, reaches)


def plugged_in(
    statistic: Statistic, estimated: Sequence[Estimated], whole: "EstimandBuilder", is_smooth: bool
) -> PlugIn:
    """Give a statistic the summaries that it needs, from a builder for the whole population."""
    groups: dict[tuple[str, bool], list[Estimated]] = {}
    for summary in dict.fromkeys(estimated):
        is_mean = summary.probability is None
        groups.setdefault((repr(summary) if is_mean else summary.meaning, is_mean), []).append(summary)
    names = tuple(summary for alike in groups.values() for summary in alike)
    return PlugIn(statistic, tuple(_summaries(whole, alike, is_smooth) for alike in groups.values()), names)
