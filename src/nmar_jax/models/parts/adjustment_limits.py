"""Whether adjustments between a bounded link's limits can meet the totals, and what to say if they cannot."""

import math

import numpy as np

from nmar_jax.core.distributions.bounded_link import BoundedLink
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.errors import DataError, warn
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.levels import spanned_partitions
from nmar_jax.models.parts.totals import Totals


def least_upper_limit(totals: Totals, lower: float) -> float:
    """Return the least upper limit under which adjustments of at least `lower` meet the totals; infinity if none.

    A linear programme finds the largest multiple of what `lower` leaves unmet that excesses of at most one can add.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csc_array, hstack

    matrix, respondents = totals.auxiliaries.matrix, totals.sample.respondents
    # Numbers are centred. Indicators are not, so that they stay sparse.
    centre = np.zeros(len(matrix.names))
    centre[matrix.coding.numbers] = totals.auxiliaries.means[matrix.coding.numbers]
    columns = matrix.sparse(respondents, centre).multiply(1 / totals.spread).tocsr()
    # Equal rows are one unknown. They are found by their projection on an arbitrary direction.
    _, first, position = np.unique(columns @ np.sin(np.arange(len(centre))), return_index=True, return_inverse=True)
    parts = columns[first].T.multiply(np.bincount(position, totals.share) * len(first))
    unmet = len(first) * (totals.auxiliaries.means - centre) / totals.spread - lower * parts.sum(axis=1)
    limits = [(0, 1)] * len(first) + [(0, None)]
    cost = np.append(np.zeros(len(first)), -len(first))
    equalities = hstack([parts, csc_array(-unmet[:, None])])
    found = linprog(cost, A_eq=equalities, b_eq=0 * unmet, bounds=limits, method="highs-ipm")
    return lower + 1 / found.x[-1] if found.success and found.x[-1] > 1e-9 else math.inf


def _group_outside(totals: Totals, link: BoundedLink) -> str:
    """Return a sentence on the level, or the whole sample, whose mean adjustment is furthest outside the limits."""
    sample = totals.sample
    rows = sample.respondents
    exact = totals.weights_giving(totals.auxiliaries.means)
    groups = [("The respondents", exact.sum() / totals.share.sum())]

    def beyond(needed: np.ndarray) -> np.ndarray:
        return np.maximum(needed / link.upper, link.lower / needed)

    for cells in spanned_partitions(totals.auxiliaries.matrix, sample.responding):
        needed = cells.sums(rows, exact) / cells.sums(rows, totals.share)
        worst = int(beyond(needed).argmax())
        groups.append((f"Those with {cells.cell(worst).name}", needed[worst]))
    name, need = max(groups, key=lambda group: beyond(group[1]))
    return f" {name} need {need:.4g} on average." if beyond(need) > 1 else ""


def out_of_reach(totals: Totals, link: BoundedLink) -> str | None:
    """Return sentences on why no adjustments within the limits meet the totals, or None if some do."""
    least = least_upper_limit(totals, link.lower)
    if least < link.upper:
        return None
    if not math.isinf(least):
        remedy = f"With that lower limit, the upper must be above {least:.4g}. Raise it"
    elif link.lower > 1:
        remedy = "No upper limit would do. Reduce the lower one"
    else:
        remedy = "No limits would do. Check the totals"
    return (
        f"The respondents cannot reach the totals with every adjustment between {link.lower:g} and {link.upper:g}."
        f"{_group_outside(totals, link)} {remedy}, merge small categories, or drop an auxiliary."
    )


def advised_on_limits(prepared: Prepared, totals: Totals, link: Link) -> Prepared:
    """Return a prepared model whose errors and warnings allow for a link's limits, if it has any."""
    if not isinstance(link, BoundedLink):
        return prepared
    advice = prepared.advice

    def explain_failure() -> None:
        advice.explain_failure()
        reason = out_of_reach(totals, link)
        if reason:
            raise DataError(reason)

    def cause(dead_end: Solution) -> str:
        limits = (
            f"Some adjustments between {link.lower:g} and {link.upper:g} meet the totals, but none that this response "
            "model gives. Widen those limits, or fit without them to see the adjustments that it needs."
        )
        other = advice.cause(dead_end)
        return f"{limits} If that fails too: {other}" if other else limits

    def review(reported: np.ndarray, solutions: list[Solution]) -> None:
        advice.review(reported, solutions)
        # Surplus totals need not be met, so a solution is no proof that they could be.
        has_surplus = len(totals.auxiliaries.means) > len(totals.response.labels)
        reason = out_of_reach(totals, link) if has_surplus else None
        if reason:
            warn(f"{reason} This fit comes as near to the totals as it can.")

    return prepared.advised(explain_failure=explain_failure, cause=cause, review=review)
